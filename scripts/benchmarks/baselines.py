"""Quality, cost and speed against the baselines: Train400 → Set12. Needs `baselines`. Finished runs are reused."""

import argparse
import time
from functools import partial
from pathlib import Path

import bm3d
import numpy as np
import tifffile
from measuring import hardware, markdown, publish, train
from PIL import Image
from scipy.ndimage import convolve
from skimage.restoration import inpaint_biharmonic, richardson_lucy, wiener

from clsgd_lightning import denoise, load_prior, load_sketch, restore
from clsgd_lightning.evaluation.baselines import tuned_baselines
from clsgd_lightning.evaluation.metrics import add_noise, psnr, score
from clsgd_lightning.restoration.inverse.operators import gaussian_kernel
from clsgd_lightning.signals.images import ImageDataset, image_examples
from clsgd_lightning.signals.kind import kind_named

SIGMAS = {"15/255": 15 / 255, "25/255": 25 / 255, "50/255": 50 / 255}


def run(name, *overrides):
    """The run's directory, and its metrics."""
    directory = options.output / name
    paths = [f"dataset.path={options.data / 'Train400'}", f"dataset.test_path={options.data / 'Set12'}"]
    return directory, train(directory, "experiment=images", *paths, "evaluation.baselines=false", *overrides)


def ours(prior, quality="default"):
    return lambda noisy, sigma: denoise(noisy, prior, sigma, quality=quality)


def mean_psnr(denoiser, sigma):
    return score(denoiser, test, sigma, kind_named("patches")).scores["psnr_db"]


def quality_table():
    baselines = {sigma: tuned_baselines(validation, sigma) for sigma in SIGMAS.values()}
    methods = {
        "total variation": (lambda noisy, sigma: baselines[sigma]["total_variation"](noisy, sigma), ""),
        "non-local means": (lambda noisy, sigma: baselines[sigma]["non_local_means"](noisy, sigma), ""),
        "BM3D": (bm3d.bm3d, ""),
    }
    directory, metrics = run("images-0")
    cost = f"{metrics['seconds']['sketch']:.0f} + {metrics['seconds']['train']:.0f}"
    methods["`experiment=images`"] = ours(load_prior(directory / "prior.safetensors")), cost
    methods["the packaged prior"] = ours(None), ""
    methods["the same, `--quality best`"] = ours(None, "best"), ""
    rows = []
    for name, (denoiser, cost) in methods.items():
        rows.append([name, *(f"{mean_psnr(denoiser, sigma):.2f}" for sigma in SIGMAS.values()), cost])
    return f"{markdown(['PSNR, dB, at σ =', *SIGMAS, 'sketch + training, s'], rows)}\n{hardware()}.\n"


def noisy_table():
    folder = options.output / "noisy-Train400"
    folder.mkdir(parents=True, exist_ok=True)
    for index, example in enumerate(image_examples(dataset.files)):
        tifffile.imwrite(folder / f"{index:03}.tif", add_noise(example.clean, 0.07, index, seed=2))
    directory, noisy = run("images-noisy", f"dataset.path={folder}", "dataset.noise_sigma=auto")
    found = load_sketch(directory / "sketch.safetensors").noise_sigma
    runs = {"clean images": run("images-0")[1], f"noisy images (σ estimated as {found:.4f})": noisy}
    rows = []
    for name, metrics in runs.items():
        scores = [entries[0]["psnr_db"] for entries in metrics["stages"].values()]
        rows.append([name, f"{scores[0]:.2f}", *(f"{step:+z.2f}" for step in np.diff(scores))])
    return markdown(["learned from", "the mixture, dB", "CL-SGD adds", "distillation adds"], rows)


def resized(image, factor):
    size = tuple(int(length * factor) for length in image.shape[::-1])
    return np.array(Image.fromarray(image).resize(size, Image.Resampling.BICUBIC))


def restoration_table():
    kernel = gaussian_kernel(1.6)

    def known(image):
        return np.random.default_rng(0).random(image.shape) < 0.5

    def lucy(y, iterations):  # padded periodically, as the blur was
        return richardson_lucy(np.pad(y.clip(1e-6), 32, "wrap"), kernel, iterations)[32:-32, 32:-32]

    # Each task: the damage, our arguments, and the baselines' settings to try. The blur is circular, as Wiener assumes.
    tasks = {
        "deblurring": (
            lambda x: add_noise(convolve(x, kernel, mode="wrap"), 0.01),
            lambda y: {"blur": kernel, "sigma": 0.01},
            {
                "Wiener": [partial(wiener, psf=kernel, balance=balance) for balance in np.geomspace(1e-3, 0.1, 13)],
                "Richardson–Lucy": [partial(lucy, iterations=count) for count in (5, 10, 15, 20, 30, 50)],
            },
        ),
        "inpainting": (
            lambda x: x * known(x),
            lambda y: {"mask": known(y)},
            {"biharmonic": [lambda y: inpaint_biharmonic(y, ~known(y))]},
        ),
        "2× upscaling": (
            partial(resized, factor=0.5),
            lambda y: {"upscale": 2},
            {"bicubic": [partial(resized, factor=2)]},
        ),
    }
    rows = []
    for task, (damage, arguments, baselines) in tasks.items():

        def quality(method, examples, damage=damage):
            return np.mean([psnr(example.clean, method(damage(example.clean))) for example in examples])

        methods = {
            name: max(candidates, key=partial(quality, examples=validation)) for name, candidates in baselines.items()
        }
        methods["`restore`"] = lambda y, arguments=arguments: restore(y, **arguments(y))
        for name, method in methods.items():
            started = time.perf_counter()
            rows.append([task, name, f"{quality(method, test):.2f}", f"{time.perf_counter() - started:.1f}"])
    return f"{markdown(['task', 'method', 'PSNR, dB', 'seconds for Set12'], rows)}\n{hardware()}.\n"


if __name__ == "__main__":
    tables = {
        "quality": quality_table,
        "noisy": noisy_table,
        "restoration": restoration_table,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with Train400 and Set12")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--output", type=Path, default=Path("outputs/baselines"))
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    dataset = ImageDataset(options.data / "Train400", test_path=options.data / "Set12", hold_out=True)
    validation, test = dataset.examples("validation"), dataset.examples("test")
    for name in options.only:
        publish(options.page, name, tables[name]())
