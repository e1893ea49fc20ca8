"""The packaged prior, blind, on real and simulated noise. The table `baselines` needs the `baselines` extra."""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import simulated
from measuring import hardware, markdown, publish
from PIL import Image
from skimage import data

from clsgd_lightning import denoise, estimate_noise
from clsgd_lightning.evaluation.metrics import add_noise, psnr
from clsgd_lightning.noise.stabilisation import stabilise, unstabilise
from clsgd_lightning.signals.planes import central_crop


def pairs(folder, pattern="*"):
    files = sorted((options.data / folder / "noisy").glob(pattern))
    return [[np.array(Image.open(path)) for path in (file, file.parents[1] / "truth" / file.name)] for file in files]


def plain(truth, estimate):
    return min(99, psnr(truth / 255, estimate / 255))


def fitted(truth, estimate):
    """The two images of a microscopy pair were scaled apart."""
    return plain(truth, np.polyval(np.polyfit(estimate.ravel() * 1.0, truth.ravel() * 1.0, 1), estimate * 1.0))


def in_range(truth, estimate):
    return 10 * np.log10(np.ptp(truth) ** 2 / np.mean((estimate - truth) ** 2))


def blind_table():
    set12 = [np.array(Image.open(path)) / np.float32(255) for path in sorted((options.data / "Set12").glob("*"))]
    scenes = [central_crop(x, 300) for x in (data.coffee(), data.chelsea(), data.stereo_motorcycle()[0])]
    cells = central_crop(data.cell(), 400) / 255
    sets = {
        "widefield microscopy": (pairs("microscopy"), fitted),
        "camera JPEGs": (pairs("camera")[::2], plain),
        "high ISO": (pairs("high_iso"), plain),
        "Set12, white noise of 25/255": ([(add_noise(x, 25 / 255, i), x) for i, x in enumerate(set12)], psnr),
        "simulated camera, 100 electrons": ([simulated.camera(x / 255, 100) for x in scenes], plain),
        "the same, as JPEG of quality 85": ([simulated.camera(x / 255, 100, 85) for x in scenes], plain),
        "simulated counts, 2 photons at most": ([simulated.microscope(cells, 2, read_noise=0)], in_range),
        "simulated scanner, smeared lines": ([simulated.microscope(cells, 30, smear=0.8)], in_range),
    }
    rows = []
    for name, (items, score) in sets.items():
        started = time.perf_counter()
        results = [denoise(noisy) for noisy, _ in items]
        seconds = (time.perf_counter() - started) / len(items)
        before, after = (
            np.mean([score(truth, image) for (_, truth), image in zip(items, images, strict=True)])
            for images in ([noisy for noisy, _ in items], results)
        )
        shift = max(abs(result.mean() / noisy.mean() - 1) for (noisy, _), result in zip(items, results, strict=True))
        rows.append([name, len(items), f"{before:.2f}", f"{after:.2f}", f"{shift:.2%}", f"{seconds:.1f}"])
    header = ["data", "images", "noisy, dB", "denoised, dB", "largest change of the mean", "seconds an image"]
    return f"{markdown(header, rows)}\n{hardware()}.\n"


def clean_table():
    names = ("grass", "gravel", "brick", "camera", "coins", "chelsea", "coffee", "astronaut", "immunohistochemistry")
    images = [getattr(data, name)() for name in names]
    return markdown(["clean input", *names], [["dB against it", *(f"{plain(x, denoise(x)):.1f}" for x in images)]])


def stabilised_bm3d(noisy):
    import bm3d

    model, held, result = estimate_noise(noisy), np.zeros(noisy.shape, bool), noisy.astype(float)
    curve, sigma = model.level_functions[0].with_anscombe_offset(), model.stabilised_sigma(0)
    plane = stabilise(noisy, curve, held, sigma)
    span = np.ptp(plane)
    unstabilise(
        noisy, bm3d.bm3d((plane - plane.min()) / span, sigma / span) * span + plane.min() - plane, curve, held, result
    )
    return result


def baselines_table():
    """On central crops of some of the pairs, since BM3D is slow."""
    import bm3d

    def mean(method, items, score):
        crops = ([central_crop(image, options.crop) for image in pair] for pair in items)
        return np.mean([score(truth, method(noisy)) for noisy, truth in crops])

    def colour_bm3d(noisy, sigma):
        return 255 * bm3d.bm3d_rgb(noisy / 255, sigma / 255)

    def tuned(validation, sigmas):
        sigma = max(sigmas, key=lambda s: mean(partial(colour_bm3d, sigma=s), validation, plain))
        return f"colour BM3D, σ = {sigma}/255", partial(colour_bm3d, sigma=sigma)

    tasks = {
        "microscopy": (pairs("microscopy")[::5], fitted, "BM3D in our transform", stabilised_bm3d),
        "camera": (pairs("camera")[::8], plain, *tuned(pairs("camera", "Canon5D*")[1::14], (10, 15, 20, 27))),
        "high ISO": (pairs("high_iso"), plain, *tuned(pairs("high_iso"), (15, 22, 28, 35))),
    }
    rows = []
    for name, (items, score, baseline_name, baseline) in tasks.items():
        methods = (denoise, partial(denoise, quality="best"), baseline)
        rows.append([name, len(items), *(f"{mean(method, items, score):.2f}" for method in methods), baseline_name])
    return markdown([f"{options.crop}×{options.crop} crops", "images", "default", "best", "baseline", "which"], rows)


if __name__ == "__main__":
    tables = {"blind": blind_table, "clean": clean_table, "baselines": baselines_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, required=True, help="the folder with microscopy, camera, high_iso and Set12"
    )
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--crop", type=int, default=192, help="the side of the crops that the baselines are run on")
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    for name in options.only:
        publish(options.page, name, tables[name]())
