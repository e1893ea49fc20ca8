"""The packaged prior against BM3D and non-local means, in colour, and on large photographs. Needs `peers`."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import bm3d
import numpy as np
from measuring import CLSGD, best_times, hardware, markdown, publish, run_measured
from PIL import Image
from skimage import data

from clsgd_lightning import denoise
from clsgd_lightning.reporting.metrics import add_noise, psnr
from clsgd_lightning.reporting.tuning import tuned_peers
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.images import image_examples
from clsgd_lightning.signals.photographs import bundled_photographs

SIGMA = 0.07


def speed_rows():
    clean = data.camera() / np.float32(255)
    noisy = add_noise(clean, SIGMA)
    peer = tuned_peers(image_examples(bundled_photographs("validation")), SIGMA)["non_local_means"]
    jobs = {f"ours, {quality}": partial(denoise, noisy, quality=quality) for quality in ("fast", "default", "best")}
    jobs |= {"non-local means": partial(peer, noisy, SIGMA), "BM3D": partial(bm3d.bm3d, noisy, SIGMA)}
    times = best_times(jobs, 2)
    return [
        [name, f"{psnr(clean, job()):.2f}", f"{times[name]:.2f}", f"{times['BM3D'] / times[name]:.1f}×"]
        for name, job in jobs.items()
    ]


def colour_rows():
    peer = tuned_peers([Example("coffee", data.coffee() / np.float32(255))], SIGMA)["non_local_means"]
    rows = []
    for name, photograph in (("chelsea", data.chelsea()), ("motorcycle", data.stereo_motorcycle()[0])):
        clean = photograph / np.float32(255)
        noisy = add_noise(clean, SIGMA)
        rows.append([name, f"{psnr(clean, peer(noisy, SIGMA)):.2f}", f"{psnr(clean, denoise(noisy)):.2f}"])
    return rows


def size_rows(folder):
    tile = np.uint8(np.rint(255 * add_noise(data.coffee() / 255, SIGMA).clip(0, 1)))
    rows = []
    for repeats in (3, 10):
        Image.fromarray(np.tile(tile, (repeats, repeats, 1))).save(folder / "large.jpg", quality=98, subsampling=0)
        seconds, peak = run_measured([*CLSGD, "denoise", folder / "large.jpg", "-o", folder / "clean.png"])
        megapixels = 0.24 * repeats**2
        rows.append([f"{megapixels:.1f}", f"{seconds:.0f}", f"{seconds / megapixels:.1f}", f"{peak:.2f}"])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", help="a docs page to update")
    page = parser.parse_args().page
    publish(
        page,
        "speed",
        markdown(["512×512, σ = 0.07", "PSNR, dB", "seconds", "against BM3D"], speed_rows()) + f"\n{hardware()}.\n",
    )
    publish(page, "colour", markdown(["colour, σ = 0.07", "non-local means, dB", "ours, dB"], colour_rows()))
    with tempfile.TemporaryDirectory() as scratch:
        publish(
            page,
            "size",
            markdown(
                ["colour megapixels", "seconds", "seconds per megapixel", "peak memory, GB"], size_rows(Path(scratch))
            ),
        )
