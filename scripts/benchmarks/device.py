"""Every recipe on a device and on the CPU, and the Fourier kernels beside plain torch and the card's limit."""

import argparse
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from measuring import best_times, hardware, markdown, publish
from skimage import data

import clsgd_lightning as clsgd
from clsgd_lightning.sketching.fourier.kernel import SlowKernelWarning, fourier_adjoint, fourier_gradient, fourier_sum
from clsgd_lightning.sketching.fourier.tiled import tiled_wave_gradients, tiled_wave_sums

sys.path.append(str(Path(__file__).parents[1]))
from example_data import write_examples  # noqa: E402

WAVES_PER_CYCLE = 16  # sines or cosines of one multiprocessor, from Ampere to Hopper
LARGEST_GAP_DB = 0.3  # rounding differs between devices, and training amplifies it
SPIRAL = ["dataset=spiral", "dataset.points=40000", "dataset.test_points=500", "sketch.size=500"]
PAGES = ["dataset.path={data}/pages", "dataset.patches=20000", "sketch.size=2000"]
CLSGD = "trainer.max_steps={steps}"
MIXTURE = "mixture.steps={steps}"
TAUGHT = [CLSGD, MIXTURE, "warm_start.steps={steps}"]
CONVOLUTIONAL = [CLSGD, "score_matching.steps={steps}"]
RECIPES = {
    "correction, images": ["recipe=correction", *PAGES, "dataset.patch_size=4", *TAUGHT],
    "warm_start, spiral": ["recipe=warm_start", *SPIRAL, "algorithm=unbiased", *TAUGHT],
    "scratch, spiral": ["experiment=spiral", *SPIRAL, "algorithm=unbiased", CLSGD],
    "mixture, table": ["recipe=mixture", "dataset=array", "dataset.path={data}/north.csv", "sketch.size=2000", MIXTURE],
    "autoregressive, table": ["dataset=array", "dataset.path={data}/north.csv", CLSGD, MIXTURE],
    "synthesis, images": ["recipe=synthesis", *PAGES, *CONVOLUTIONAL],
    "synthesis, traces": ["dataset=traces", "dataset.path={data}/records", "sketch.size=2000", *CONVOLUTIONAL],
    "direct, images": ["recipe=direct", PAGES[0], "score_matching.steps={steps}"],
}
QUIET = ["logger=csv", "trainer.progress=false", "evaluation.baselines=false"]


def finished(device, job):
    job()
    if device.type == "cuda":
        torch.cuda.synchronize()


def pairs_limit(device):
    """Pairs of a point and a frequency in a second, if the card did nothing but their sines and cosines."""
    if device.type != "cuda":
        return None
    card = torch.cuda.get_device_properties(device)
    return card.multi_processor_count * WAVES_PER_CYCLE * card.clock_rate * 1e3 / 2


def kernel_row(device, count, size, dimension):
    points = torch.randn(count, dimension, device=device)
    frequencies = 3 * torch.randn(size, dimension, device=device) / dimension**0.5
    ones = torch.ones(count, device=device)
    residual = torch.randn(size, dtype=torch.complex64, device=device)
    jobs = {
        "sum": partial(fourier_sum, points, frequencies),
        "adjoint": partial(fourier_adjoint, points, frequencies, residual),
        "gradient": partial(fourier_gradient, points, frequencies, residual),
        "plain sum": partial(tiled_wave_sums, frequencies, points, ones, ones),
        "plain adjoint": partial(tiled_wave_sums, points, frequencies, residual.real, residual.imag),
        "plain gradient": partial(tiled_wave_gradients, points, frequencies, residual),
    }
    times = best_times({name: partial(finished, device, job) for name, job in jobs.items()}, 5)
    rates = {name: count * size / seconds for name, seconds in times.items()}
    cells = [f"{rates[name] / 1e9:,.1f}, {rates[name] / rates[f'plain {name}']:.1f}×" for name in list(jobs)[:3]]
    limit = pairs_limit(device)
    some = frequencies[:500]
    error = (fourier_sum(points, some) - fourier_sum(points.double(), some.double())).abs().max() / count
    return [dimension, *cells, f"{rates['sum'] / limit:.0%}" if limit else "–", f"{error:.0e}"]


def gain_and_seconds(settings, device, folder):
    place = [f"trainer.accelerator={device.type}", f"sketch.cache={folder}/cache"]
    metrics = clsgd.train(*settings, *QUIET, *place, directory=folder).metrics
    return metrics["evaluation"][0]["snr_gain_db"], metrics["seconds"]["train"]


def recipe_row(name, device, steps, folder):
    """The row, and by how many dB the two results differ."""
    settings = [word.format(data=folder / "data", steps=steps) for word in RECIPES[name]]
    gain, seconds = gain_and_seconds(settings, device, folder / name / "device")
    cpu_gain, cpu_seconds = gain_and_seconds(settings, torch.device("cpu"), folder / name / "cpu")
    return [name, f"{gain:.2f} / {cpu_gain:.2f}", f"{seconds:.1f} / {cpu_seconds:.1f}"], abs(gain - cpu_gain)


def image_row(name, restore, device, side):
    clean = torch.from_numpy(np.tile(data.camera(), (4, 4))[:side, :side] / 255).float()
    noisy = clean + 0.08 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    gains, times = [], []
    for place in (device, torch.device("cpu")):
        restore(noisy.to(place))
        started = time.perf_counter()
        error = restore(noisy.to(place)).cpu() - clean
        times.append(time.perf_counter() - started)
        gains.append(20 * np.log10(float((noisy - clean).norm() / error.norm())))
    return [name, "{:.2f} / {:.2f}".format(*gains), "{:.1f} / {:.1f}".format(*times)], abs(gains[0] - gains[1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu", type=torch.device)
    parser.add_argument("--page", help="a docs page to update")
    parser.add_argument("--recipes", nargs="*", choices=RECIPES, default=RECIPES, metavar="NAME")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to see that it runs")
    options = parser.parse_args()
    device = options.device
    is_card = device.type == "cuda"
    warnings.simplefilter("error", SlowKernelWarning)

    count, size = (500, 200) if options.small else (400_000, 20_000) if is_card else (20_000, 10_000)
    header = ["d", "sum", "adjoint", "gradient in the points", "the sum, of the card's limit", "error against float64"]
    table = markdown(header, [kernel_row(device, count, size, dimension) for dimension in (9, 81, 147)])
    publish(options.page, "device kernels", table)

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_examples(folder / "data", small=True)
        side = 32 if options.small else 2048
        results = [
            image_row("`denoise`", clsgd.denoise, device, side),
            image_row('`denoise`, `quality="best"`', partial(clsgd.denoise, quality="best"), device, side),
            image_row("`restore`", partial(clsgd.restore, blur=0.5, sigma=0.08), device, side // 2),
        ]
        results += [recipe_row(name, device, 5 if options.small else 150, folder) for name in options.recipes]
        table = markdown(["", "gain in dB, device / CPU", "seconds, device / CPU"], [row for row, _ in results])
    publish(options.page, "device recipes", f"{table}\n{hardware()}.\n")
    if unlike := [row[0] for row, gap in results if not gap <= LARGEST_GAP_DB]:
        sys.exit(f"The device and the CPU disagree on: {'; '.join(unlike)}.")


if __name__ == "__main__":
    main()
