"""Writes generated data for the manual's walk-throughs: python scripts/example_data.py FOLDER."""

import argparse
import csv
from pathlib import Path

import matplotlib
import numpy as np
import tifffile
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

FONTS = [
    Path(matplotlib.get_data_path(), "fonts", "ttf", f"DejaVu{name}.ttf") for name in ("Sans", "Serif", "SansMono")
]
RATE = 360
# A heartbeat's five waves: when each comes and how long it lasts in seconds, and its height in mV.
WAVES = [(-0.2, 0.025, 0.15), (-0.03, 0.01, -0.15), (0, 0.01, 1.2), (0.03, 0.01, -0.3), (0.25, 0.05, 0.3)]


def page(rng, side=256):
    """Random words in one font."""
    size = int(rng.integers(11, 18))
    font = ImageFont.truetype(FONTS[rng.integers(len(FONTS))], size)
    image = Image.new("L", (side, side), int(rng.integers(225, 250)))
    ink, letters = int(rng.integers(10, 50)), list("eeettaaooiinnsshrrdlcumwfgypbvk")
    for top in range(2, side, round(1.35 * size)):
        words = ("".join(rng.choice(letters, rng.integers(2, 9))) for _ in range(14))
        ImageDraw.Draw(image).text((3, top), " ".join(words), ink, font)
    return np.array(image)


def write_pages(folder, count, seed, side=256):
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(count):
        Image.fromarray(page(np.random.default_rng([seed, index]), side)).save(folder / f"{index:04}.png")


def write_images(folder, rng, small):
    write_pages(folder / "pages", 12 if small else 40, seed=0, side=48 if small else 256)
    clean = np.uint8(0.8 * page(rng, 64 if small else 256))  # on grey paper, so that the noise is not clipped
    Image.fromarray(clean).save(folder / "page.png")
    Image.fromarray(np.uint8(np.rint(rng.normal(clean, 20)).clip(0, 255))).save(folder / "noisy_page.png")


def heartbeats(time, rng):
    beats = np.cumsum(rng.normal(rng.uniform(0.7, 1), 0.04, 2 * int(time[-1]) + 2))
    since = time[:, None] - beats
    waves = (rng.uniform(0.7, 1.3) * size * np.exp(-(((since - at) / width) ** 2) / 2) for at, width, size in WAVES)
    return sum(waves).sum(axis=1)


def write_traces(folder, rng, small):
    time = np.arange((6 if small else 30) * RATE) / RATE

    def save(path, lead):
        np.savetxt(path, np.stack([time, lead], axis=1), "%.5f", ",", header="time,lead", comments="")

    (folder / "records").mkdir(exist_ok=True)
    for index in range(12):
        save(folder / "records" / f"{index:02}.csv", heartbeats(time, rng))
    clean = heartbeats(time, rng)
    save(folder / "ecg.csv", clean)
    save(folder / "noisy_ecg.csv", rng.normal(clean, 0.06) + 0.1 * np.sin(2 * np.pi * 50 * time))


def write_tables(folder, rng, small):
    """Two offices that differ, of which the southern one has the old and all the retired; and a shop's export."""
    count = 4000 if small else 20_000
    for name, (youngest, oldest) in {"north": (18, 55), "south": (40, 90)}.items():
        age = np.rint(youngest + (oldest - youngest) * rng.beta(2, 2, count)).astype(int)
        is_retired = (age > 58) & (rng.normal(age, 4) > 64)
        work = np.where(is_retired, "retired", rng.choice(["full", "part"], count, p=[0.7, 0.3]))
        pay = np.where(work == "full", 700 * age + 15_000, 400 * age + 6000)
        income = np.where(is_retired, "", np.rint(pay * rng.lognormal(0, 0.2, count)).astype(int).astype(str))
        with open(folder / f"{name}.csv", "w", newline="") as file:
            csv.writer(file).writerows([("age", "work", "income"), *zip(age, work, income, strict=True)])

    count //= 4
    age, customer = rng.integers(18, 90, count), rng.integers(0, count // 8, count)
    placed = np.datetime64("2024-01-01") + rng.integers(0, 700, count)
    is_member = rng.random(count) < age / 120
    goods = rng.lognormal(2.5 + age / 60, 0.6).round(2)
    postage = np.where(is_member, 0, rng.choice([3.9, 6.9], count))
    columns = {"order_id": 50_001 + np.arange(count), "email": [f"buyer{x}@shop.test" for x in customer], "age": age}
    columns |= {"member": is_member, "placed": placed, "shipped": placed + rng.integers(0, 4, count) + ~is_member}
    columns |= {"goods": goods, "postage": postage, "total": (goods + postage).round(2)}
    with open(folder / "orders.csv", "w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])


def write_stack(folder, rng, small):
    """Beads under a microscope, with shot noise on a camera's offset. The PSF widens out of focus."""
    z, y, x = np.mgrid[-7:8, -10:11, -10:11]
    widths = 1.2 * np.hypot(1, z / 2)
    psf = np.exp(-(y**2 + x**2) / (2 * widths**2) - z**2 / 32) / widths**2
    psf /= psf.sum()
    beads = gaussian_filter(1.0 * (rng.random((24, 48, 48) if small else (32, 128, 128)) < 5e-4), 1.2)
    beads *= 2000 / beads.max()
    stacks = {"beads": np.uint16(100 + beads), "psf": np.float32(psf)}
    stacks["stack"] = np.uint16(100 + rng.poisson(fftconvolve(beads, psf, "same").clip(0)))
    for name, stack in stacks.items():
        tifffile.imwrite(folder / f"{name}.tif", stack, imagej=True, metadata={"axes": "ZYX"})


def write_examples(folder, small=False):
    """`small` is for the tests."""
    folder.mkdir(parents=True, exist_ok=True)
    for seed, write in enumerate((write_images, write_traces, write_tables, write_stack)):
        write(folder, np.random.default_rng(seed), small)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new or empty folder")
    folder = parser.parse_args().folder
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        parser.error(f"{folder} is not an empty folder.")
    write_examples(folder)
    print(f"Wrote generated pages, heartbeats, tables and a stack to {folder}.")
