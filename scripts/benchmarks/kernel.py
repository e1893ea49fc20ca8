"""The Fourier kernel against its baselines, a step at the paper's size, and growth with the data. Needs `baselines`."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch
from measuring import best_times, hardware, markdown, publish, train
from PIL import Image
from pycle.sketching import SimpleFeatureMap, computeSketch
from skimage import data

from clsgd_lightning.sketching.fourier.kernel import fourier_adjoint, fourier_gradient, fourier_sum
from clsgd_lightning.sketching.fourier.tiled import tiled_wave_gradients, tiled_wave_sums

N, M, PYCLE_N = 20_000, 10_000, 2000


def kernel_row(d):
    points, frequencies, ones = torch.randn(N, d), 3 * torch.randn(M, d) / d**0.5, torch.ones(N)
    residual, square = torch.randn(M, dtype=torch.complex64), torch.randn(2048, 2048)
    features = SimpleFeatureMap("complexExponential", frequencies.double().numpy().T)
    jobs = {
        "forward": lambda: fourier_sum(points, frequencies),
        "adjoint": lambda: fourier_adjoint(points, frequencies, residual),
        "tiled": lambda: tiled_wave_sums(frequencies, points, ones, ones),
        "gradient": lambda: fourier_gradient(points, frequencies, residual),
        "tiled gradient": lambda: tiled_wave_gradients(points, frequencies, residual),
        "pycle": lambda: computeSketch(points[:PYCLE_N].double().numpy(), features),
        "gemm": lambda: square @ square,
    }
    times = best_times(jobs, 4)
    fused = times["forward"]
    error = (
        fourier_sum(points, frequencies[:1000]) - fourier_sum(points.double(), frequencies[:1000].double())
    ).abs().max() / N
    gemm_rate = 2 * 2048**3 / times["gemm"]
    return [
        d,
        f"{N * M / fused / 1e9:.2f} / {N * M / times['adjoint'] / 1e9:.2f}",
        f"{times['tiled'] / fused:.0f}×",
        f"{N * M / times['gradient'] / 1e9:.2f}, {times['tiled gradient'] / times['gradient']:.1f}×",
        f"{times['pycle'] * N / PYCLE_N / fused:.0f}×",
        f"{2 * d * N * M / fused / gemm_rate:.0%} of {gemm_rate / 1e9:.0f} GFLOP/s",
        f"{error:.0e}",
    ]


def growth_rows(folder):
    rng, rows = np.random.default_rng(0), []
    for count in (20, 200):
        images = folder / f"images-{count}"
        images.mkdir()
        for index, (top, left) in enumerate(rng.integers(0, 312, (count, 2))):
            Image.fromarray(data.astronaut()[top : top + 200, left : left + 200]).save(images / f"{index}.png")
        settings = [
            "dataset.patches=null",
            "dataset.hold_out=false",
            "trainer.max_steps=500",
            "evaluation.baselines=false",
        ]
        run = train(
            folder / f"run-{count}",
            "experiment=images_3x3",
            f"dataset.path={images}",
            f"sketch.cache={folder}",
            *settings,
        )
        rows.append(
            [
                f"{run['sketch']['count']:,}",
                f"{run['seconds']['sketch']:.1f}",
                f"{run['seconds']['train']:.1f}",
                f"{run['peak_gb']:.2f}",
            ]
        )
    return rows


def paper_step_rows(folder):
    rows = []
    for algorithm in ("naive", "unbiased"):
        settings = [
            "dataset.patches=100000",
            "trainer.max_steps=5",
            "evaluation.baselines=false",
            "denoiser.strength=1",
            "denoiser.quality=fast",
        ]
        test = folder / "small.png"
        Image.fromarray(data.camera()[:64, :64]).save(test)
        examples = [f"dataset.test_path={test}", f"dataset.validation_path={test}"]
        run = train(folder / algorithm, "experiment=paper_images", f"algorithm={algorithm}", *settings, *examples)
        rows.append([algorithm, f"{run['peak_gb']:.2f}"])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", help="a docs page to update")
    parser.add_argument("--kernel-only", action="store_true")
    options = parser.parse_args()
    page = options.page
    header = [
        "d",
        "10⁹ pairs/s, forward / adjoint",
        "against tiled torch",
        "gradient in the points: 10⁹ pairs/s, and against tiled torch",
        "against pycle",
        "share of torch's GEMM",
        "error against float64",
    ]
    publish(page, "kernel", markdown(header, [kernel_row(d) for d in (9, 35, 63)]) + f"\n{hardware()}.\n")
    if options.kernel_only:
        raise SystemExit
    with tempfile.TemporaryDirectory() as scratch:
        publish(
            page,
            "growth",
            markdown(["3×3 patches", "sketch, s", "training, s", "peak memory, GB"], growth_rows(Path(scratch))),
        )
        publish(
            page, "paper step", markdown(["algorithm", "peak memory of the run, GB"], paper_step_rows(Path(scratch)))
        )
