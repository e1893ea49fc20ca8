"""Synthesis against the mixture's route and against the raw images. Finished runs are reused."""

import argparse
from functools import partial
from pathlib import Path

import drawn
import numpy as np
from measuring import best_times, hardware, markdown, publish, spread, train
from PIL import Image

from clsgd_lightning import denoise, load_prior
from clsgd_lightning.evaluation.metrics import add_noise, psnr
from clsgd_lightning.reporting import figures
from clsgd_lightning.signals.images import central_crop

SIGMAS = (25, 10, 50)


def read(files):
    return [np.array(Image.open(file).convert("L")) / np.float32(255) for file in sorted(files)]


def kinds():
    """By name: the folder to learn from, and the test images."""
    found = {"pages": (options.data / "pages" / "train", read((options.data / "pages" / "test").iterdir()))}
    for draw in (drawn.drawing, drawn.grains):
        folder = drawn.write_images(options.output / draw.__name__, draw, 80, seed=0)
        found[draw.__name__] = folder, [draw(np.random.default_rng([1, n])) / np.float32(255) for n in range(4)]
    return found


def learned(name, folder, *settings):
    """The run's own test is one small image, since the scores come from `score`."""
    small = options.output / "small.png"
    Image.new("L", (16, 16), 99).save(small)
    scoring = [f"dataset.test_path={small}", "evaluation.baselines=false"]
    train(options.output / "runs" / name, f"dataset.path={folder}", *scoring, *settings)
    return load_prior(options.output / "runs" / name / "prior.safetensors")


def score(prior, images, sigma=25):
    results = (denoise(add_noise(x, sigma / 255, seed), prior, sigma / 255) for seed, x in enumerate(images))
    return np.mean([psnr(x, result.clip(0, 1)) for x, result in zip(images, results, strict=True)])


def quality_table():
    rows = []
    for kind, (folder, test) in kinds().items():
        own = [learned(f"{kind}-{seed}", folder, f"seed={seed}") for seed in range(options.seeds)]
        correction, direct = (learned(f"{kind}-{name}", folder, f"recipe={name}") for name in ("correction", "direct"))
        for sigma in SIGMAS if kind == "pages" else SIGMAS[:1]:
            others = [f"{score(prior, test, sigma):.2f}" for prior in (None, correction, direct)]
            default = spread([score(prior, test, sigma) for prior in own])
            rows.append([kind, f"{sigma}/255", *others[:2], default, others[2]])
    return markdown(["PSNR, dB", "σ", "packaged", "`correction`", "no options: `synthesis`", "`direct`"], rows)


def time_table():
    folder, pages = kinds()["pages"]
    directory = options.output / "runs" / "timed"
    seconds = best_times({"run": partial(train, directory, f"dataset.path={folder}", f"sketch.cache={directory}")}, 1)
    noisy = add_noise(np.tile(pages[0], (4, 4)), 25 / 255)
    priors = {"own": load_prior(directory / "prior.safetensors"), "packaged": None}
    times = best_times({name: partial(denoise, noisy, prior, 25 / 255) for name, prior in priors.items()})
    row = [
        f"{seconds['run']:.0f}",
        f"{times['own'] * 1e6 / noisy.size:.2f}",
        f"{times['own'] / times['packaged']:.1f}×",
    ]
    header = ["the whole run on `pages`, s", "denoising, s a megapixel", "against the packaged prior's time"]
    return f"{markdown(header, [row])}\n{hardware()}.\n"


def write_picture(path):
    folder, pages = kinds()["pages"]
    prior = learned("pages-0", folder, "seed=0")
    noisy = add_noise(pages[0], 25 / 255)
    panels = {"A page": central_crop(pages[0], 192), "From the sketch alone": prior.image.numpy()}
    results = {"Noisy": noisy, "Packaged prior": denoise(noisy), "Prior from the sketch": denoise(noisy, prior)}
    panels |= {title: central_crop(image, 72) for title, image in results.items()}
    figures.side_by_side(panels).savefig(path, dpi=90)


if __name__ == "__main__":
    tables = {"synthesis": quality_table, "synthesis time": time_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with pages")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--only", nargs="*", choices=tables, default=list(tables))
    parser.add_argument("--output", type=Path, default=Path("outputs/synthesis"), help="empty it to time a run")
    parser.add_argument("--picture", type=Path, help="for the README")
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        publish(options.page, name, tables[name]())
    if options.picture:
        write_picture(options.picture)
