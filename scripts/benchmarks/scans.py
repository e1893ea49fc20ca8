"""MRI and CT: simulated on real images, and real measurements. Finished runs are reused."""

import argparse
import time
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from matplotlib.figure import Figure
from measuring import hardware, markdown, publish, train_on
from PIL import Image
from scipy.ndimage import uniform_filter
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg
from skimage.restoration import denoise_tv_chambolle

from clsgd_lightning import load_prior, restore
from clsgd_lightning.evaluation.metrics import psnr
from clsgd_lightning.restoration.inverse import pnp_admm

SIDE = 128


def projector(side, degrees, bins, axis):
    """Parallel rays. Each pixel is shared between the two nearest bins."""
    rows, columns = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    views = []
    for angle in np.radians(degrees):
        places = axis + columns * np.cos(angle) - rows * np.sin(angle)
        nearest = np.floor(places).astype(int) + np.array([[0], [1]])
        weights = (1 - np.abs(places - nearest)) * (nearest >= 0) * (nearest < bins)
        entries = nearest.clip(0, bins - 1).ravel(), np.tile(np.arange(side**2), 2)
        views.append(scipy.sparse.csr_array((np.float32(weights.ravel()), entries), (bins, side**2)))
    return scipy.sparse.vstack(views).tocsr()


def fourier_lines(side):
    """A quarter of the lines of k-space: the central 8%, and others that thin out."""
    distances = np.abs(np.fft.fftfreq(side))
    chances = np.random.default_rng(1).random(side) * np.sqrt(distances) * (distances > 0.04)
    is_kept = chances <= np.quantile(chances, 0.25)

    def sampled(image):
        return (np.fft.fft2(image.reshape(side, side), norm="ortho") * is_kept).ravel()

    def zero_filled(kspace):
        return np.fft.ifft2(kspace.reshape(side, side) * is_kept, norm="ortho").real.ravel()

    return LinearOperator((side**2, side**2), sampled, zero_filled, dtype=np.complex64)


def simulated(task, side=SIDE):
    """Returns the operator, and the deviation of its noise."""
    if task == "MRI":
        return fourier_lines(side), 0.01
    bins = round(1.45 * side)
    return aslinearoperator(projector(side, np.arange(30) * 6, bins, (bins - 1) / 2) / (30 * side) ** 0.5), 0.003


def total_variation(operator, y, start, weight):
    """Minimises ‖Au − y‖²/2 + weight·TV(u), for an operator with a norm of about 1."""
    pull = 10 * weight
    normal = LinearOperator((start.size,) * 2, lambda u: operator.rmatvec(operator @ u) + pull * u, dtype=start.dtype)
    gathered = operator.rmatvec(y)

    def fit(anchor, _, guess):
        return cg(normal, gathered + pull * anchor.ravel(), guess.ravel(), maxiter=5)[0].reshape(start.shape)

    def shrink(u, *_):
        if np.iscomplexobj(u):
            return shrink(u.real) + 1j * shrink(u.imag)
        return denoise_tv_chambolle(u, weight / pull, eps=1e-5, max_num_iter=30)

    return pnp_admm(fit, shrink, start, [0.0] * 60)


def cases(name, part, task, count=4):
    operator, sigma = simulated(task)
    rng = np.random.default_rng(0)
    for file in sorted((options.data / name / part).iterdir())[:count]:
        image = np.array(Image.open(file).convert("L")) / 255
        top, left = ((length - SIDE) // 2 for length in image.shape)
        clean = image[top : top + SIDE, left : left + SIDE]
        y = operator @ clean.ravel()
        real, imaginary = sigma * rng.standard_normal((2, len(y)))
        yield clean, y + ((real + 1j * imaginary) * (y != 0) if np.iscomplexobj(y) else real)


@cache
def learned(name, *settings):
    directory, _ = train_on(options.data, options.output, name, *settings)
    return load_prior(directory / "prior.safetensors")


def simulated_table():
    start, columns = np.zeros((SIDE, SIDE)), []
    for name, task in (("chest", "MRI"), ("chest", "CT"), ("print", "CT")):
        operator, sigma = simulated(task)
        clean, y = next(cases(name, "train", task))
        weight = max(np.geomspace(3e-5, 1e-2, 6), key=lambda w: psnr(clean, total_variation(operator, y, start, w)))
        test = list(cases(name, "test", task))
        results = [[total_variation(operator, y, start, weight) for _, y in test]]
        for prior in (None, learned(name), learned(name, "recipe=direct")):
            results.append([restore(y, prior, sigma, operator=operator, start=start) for _, y in test])
        columns.append([np.mean([psnr(case[0], x) for case, x in zip(test, row, strict=True)]) for row in results])
    titles = (
        "total variation, tuned",
        "`restore`, no training",
        "**with a prior from the sketch**",
        "from the raw images",
    )
    rows = [[title, *(f"{x:.2f}" for x in scores)] for title, *scores in zip(titles, *columns, strict=True)]
    lines = torch.rand(256) < 0.25
    y, started = torch.fft.fft2(torch.rand(256, 256))[:, lines], time.perf_counter()
    restore(y, sigma=1.0, operator=lambda u: torch.fft.fft2(u)[:, lines], start=torch.zeros(256, 256))
    cost = f"An MRI slice of 256×256 takes {time.perf_counter() - started:.1f} s. {hardware()}."
    return markdown(["PSNR, dB", "`chest`, MRI at 4×", "`chest`, CT of 30 views", "`print`, CT"], rows) + f"\n{cost}\n"


def draws_table():
    rows = []
    for task in ("MRI", "CT"):
        operator, sigma = simulated(task)
        errors, spreads = [], []
        for clean, y in cases("chest", "test", task):
            told = {"sigma": sigma, "operator": operator, "start": 0 * clean}
            errors.append(np.sqrt(uniform_filter((restore(y, **told) - clean) ** 2, 8)[4::8, 4::8]))
            spreads.append(np.sqrt(uniform_filter(restore(y, draws=4, **told).var(axis=0, ddof=1), 8)[4::8, 4::8]))
        correlation = np.corrcoef(np.ravel(errors), np.ravel(spreads))[0, 1]
        rows.append([task, f"{correlation:.2f}", f"{np.linalg.norm(spreads) / np.linalg.norm(errors):.2f}"])
    return markdown(["four draws on `chest`", "correlation of spread and error", "spread over error"], rows)


def brain():
    """Coil sensitivities come from the centre of k-space. A tenth of the other samples is held out."""
    kspace = np.fft.ifftshift(np.load(options.data / "scans" / "brain_kspace.npz")["kspace"], axes=(1, 2))
    shape = kspace.shape[1:]
    radii = np.hypot(*np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"))

    def images_of(k):
        return np.fft.fftshift(np.fft.ifft2(k, norm="ortho"), axes=(1, 2))

    coils = images_of(kspace * np.cos(np.pi / 2 * (radii / 13).clip(0, 1)))
    coils = np.complex64(coils / np.linalg.norm(coils, axis=0))
    is_held = (kspace[0] != 0) & (radii > 13) & (np.random.default_rng(0).random(shape) < 0.1)
    is_used = (kspace[0] != 0) & ~is_held

    def sampled(u, where=is_used):
        return np.fft.fft2(np.fft.ifftshift(coils * u.reshape(shape), axes=(1, 2)), norm="ortho")[:, where].ravel()

    def gathered(y):
        filled = np.zeros_like(kspace)
        filled[:, is_used] = y.reshape(len(coils), -1)
        return (coils.conj() * images_of(filled)).sum(axis=0).ravel()

    y, start = kspace[:, is_used].ravel(), np.zeros(shape, np.complex64)
    operator = LinearOperator((y.size, start.size), sampled, gathered, dtype=np.complex64)
    sigma = kspace[:, is_used & (radii > np.quantile(radii[is_used], 0.9))].real.std()  # an upper bound

    def score(u):
        return -20 * np.log10(
            np.linalg.norm(sampled(u, is_held) - kspace[:, is_held].ravel()) / np.linalg.norm(kspace[:, is_held])
        )

    tuned = max((total_variation(operator, y, start, weight) for weight in (0.001, 0.003, 0.01)), key=score)
    ours = restore(y, sigma=sigma, operator=operator, start=start)
    images = {"Zero-filled": gathered(y).reshape(shape), "Total variation": tuned, "restore": ours}
    return {title: (np.abs(image)[::-1].T, score(image)) for title, image in images.items()}


def tooth():
    """30 views at half the resolution, scored on the other views."""
    measured = np.load(options.data / "scans" / "tooth_sinogram.npz")
    sinogram, degrees, side = measured["sinogram"].reshape(181, -1, 2).mean(axis=2), measured["degrees"], 224
    bins = sinogram.shape[1]
    centres = sinogram @ np.arange(bins) / sinogram.sum(axis=1)  # they circle the axis
    waves = np.stack([np.ones(181), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], axis=1)
    axis = np.linalg.lstsq(waves, centres)[0][0]
    is_used = np.isin(np.arange(181), np.arange(30) * 6)
    used, others = (projector(side, degrees[views], bins, axis) for views in (is_used, ~is_used))
    y, start, norm = sinogram[is_used], np.zeros((side, side), np.float32), (30 * side) ** 0.5

    def score(u):
        return -20 * np.log10(
            np.linalg.norm(others @ u.ravel() - sinogram[~is_used].ravel()) / np.linalg.norm(sinogram[~is_used])
        )

    ramped = np.fft.irfft(np.fft.rfft(y, 4 * bins) * np.fft.rfftfreq(4 * bins))[:, :bins]
    filtered = (used.T @ ramped.ravel()).reshape(side, side) * np.pi / 30
    scaled = aslinearoperator(used / norm), 50 * y.ravel() / norm  # which brings the image to about [0, 1]
    tuned = max((total_variation(*scaled, start, weight) / 50 for weight in (3e-5, 1e-4, 3e-4, 1e-3)), key=score)
    ours = restore(y, sigma=y[:, :30].std(), operator=used, start=start)
    images = {"Filtered back-projection": filtered, "Total variation": tuned, "restore": ours}
    return {title: (image, score(image)) for title, image in images.items()}


def measured_table():
    results = {"a brain, from eight coils": brain(), "a tooth, from 30 views": tooth()}
    if options.pictures:
        figure = Figure((10, 6.6), layout="constrained")
        for row, images in zip(figure.subplots(2, 3, height_ratios=[4, 5]), results.values(), strict=True):
            for axes, (title, (image, _)) in zip(row, images.items(), strict=True):
                axes.imshow(image, cmap="gray", vmin=0, vmax=np.quantile(images["restore"][0], 0.998))
                axes.set(title=title, xticks=[], yticks=[])
        figure.savefig(options.pictures / "scans.jpg", dpi=100)
    rows = [[name, *(f"{score:.2f}" for _, score in images.values())] for name, images in results.items()]
    return markdown(
        ["SNR on held-out measurements, dB", "zero-filled, or back-projected", "total variation", "`restore`"], rows
    )


if __name__ == "__main__":
    tables = {"simulated": simulated_table, "draws": draws_table, "measured": measured_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with chest, print and scans")
    parser.add_argument("--only", nargs="*", choices=tables, default=list(tables))
    parser.add_argument("--output", type=Path, default=Path("outputs/real_signals"))
    parser.add_argument("--pictures", type=Path, help="a folder to draw the manual's picture in")
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    options.output = options.output.resolve()
    for name in options.only:
        publish(options.page, f"scans, {name}", tables[name]())
