"""Volumes and time series against BM4D, and memory against the number of slices. Needs `baselines` and `formats`."""

import argparse
import tempfile
import time
from importlib.metadata import files
from pathlib import Path

import nibabel
import numpy as np
import simulated
import soundfile
import tifffile
import zarr
from measuring import CLSGD, hardware, markdown, publish, run_measured
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve
from skimage import data
from skimage.restoration import richardson_lucy

from clsgd_lightning import denoise, restore, train
from clsgd_lightning.evaluation.metrics import add_noise, psnr

SIGMA = 25 / 255


def brain():
    """Another part of the template than the one that the settings were chosen on."""
    (path,) = (file for file in files("nilearn") if file.name.startswith("mni_icbm152_t1"))
    volume = np.asarray(nibabel.load(path.locate()).dataobj).T
    return np.float32(volume / volume.max())[90:122, 100:196, 50:146]


def quality_table(folder):
    import bm4d

    volumes = {
        "brain MRI template": brain(),
        "simulated membranes": simulated.membranes((32, 96, 96), 7),
        "still scene, moving particles": simulated.film(data.camera()[80:176, 190:286] / 255, 32, 5, 7),
    }
    columns = {}
    for name, clean in volumes.items():
        noisy, started = add_noise(clean, SIGMA), time.perf_counter()
        prior = train("experiment=noisy_volumes", "logger=csv", data=[noisy], directory=folder / name).prior
        learning = time.perf_counter() - started
        methods = {
            "slice by slice": {"axes": "SYX"},
            "no options": {"axes": "ZYX"},
            "`--quality best`": {"axes": "ZYX", "quality": "best"},
            "a prior of cubes, learned from the noisy volume": {"prior": prior},
            "BM4D, given σ": None,
        }
        for method, arguments in methods.items():
            started = time.perf_counter()
            result = bm4d.bm4d(noisy, SIGMA) if arguments is None else denoise(noisy, **arguments)
            seconds = f"{time.perf_counter() - started:.1f}"
            if "prior" in (arguments or ()):
                seconds += f" + {learning:.0f}"
            columns.setdefault(method, []).append(f"{psnr(clean, result):.2f} dB, {seconds} s")
    return f"{markdown(['32×96×96, σ = 25/255', *volumes], [[k, *v] for k, v in columns.items()])}\n{hardware()}.\n"


def memory_table(folder):
    rng, scene = np.random.default_rng(0), data.camera()[:384, :384] * 10.0 + 500

    def stack(count):
        return np.stack([np.uint16(scene + 100 * rng.standard_normal(scene.shape)) for _ in range(count)])

    def recording(path, count):
        soundfile.write(
            path, 0.2 * np.sin(np.arange(count * 44_100) / 20) + 0.02 * rng.standard_normal(count * 44_100), 44_100
        )

    kinds = {
        "TIFF, 60 slices of 384×384": (
            "tif",
            lambda path, count: tifffile.imwrite(path, stack(count), compression="zlib"),
        ),
        "Zarr, the same": (
            "zarr",
            lambda path, count: zarr.create_array(path, data=stack(count), chunks=(4, 384, 384)),
        ),
        "FLAC, 60 seconds": ("flac", recording),
    }
    rows = []
    for name, (suffix, write) in kinds.items():
        rows.append([name])
        for count in (60, 600):
            source = folder / f"{count}.{suffix}"
            write(source, count)
            seconds, peak = run_measured([*CLSGD, "denoise", source, "-o", folder / f"out.{suffix}"])
            rows[-1].append(f"{peak:.2f} GB, {seconds:.0f} s")
    return f"{markdown(['peak memory and time', 'as named', 'ten times as long'], rows)}\n{hardware()}.\n"


def microscope_psf():
    """It widens out of focus."""
    z, y, x = np.mgrid[-7:8, -10:11, -10:11]
    widths = 1.2 * np.hypot(1, z / 2)
    psf = np.exp(-(y**2 + x**2) / (2 * widths**2) - z**2 / 32) / widths**2
    return psf / psf.sum()


def beads(shape, rng):
    volume = gaussian_filter(np.float32(rng.random(shape) < 5e-4), 1.2)
    return volume / volume.max()


def imaged(scene, psf, rng):
    """Up to 2,000 photons on an offset of 100. The scene goes on beyond the stack, which is its middle."""
    inner = tuple(slice(size // 2, -(size // 2)) for size in psf.shape)
    return 100 + 2000 * scene[inner], 100.0 + rng.poisson(fftconvolve(2000 * scene, psf, "valid").clip(0))


def deconvolution_table(folder):
    psf, rng = microscope_psf(), np.random.default_rng(1)
    scenes = {"beads": beads((46, 96, 96), rng), "cells": simulated.membranes((46, 96, 96), 7), "brain": brain()}
    rows = []
    for name, scene in scenes.items():
        truth, stack = imaged(scene, psf, rng)

        def score(estimate, truth=truth):
            return 10 * np.log10(np.ptp(truth) ** 2 / np.mean((estimate - truth) ** 2))

        def lucy(margin, stack=stack):
            padded, inner = np.float32(np.pad(stack, margin, "symmetric")), (slice(margin, -margin or None),) * 3
            return max(score(richardson_lucy(padded, psf, n, clip=False)[inner]) for n in (1, 4, 10, 20, 40, 80, 160))

        scores = score(stack), lucy(0), lucy(14), score(restore(stack, blur=psf))
        rows.append([name, *(f"{value:.2f}" for value in scores)])
    tifffile.imwrite(
        folder / "stack.tif",
        np.uint16(imaged(beads((78, 532, 532), rng), psf, rng)[1]),
        imagej=True,
        metadata={"axes": "ZYX"},
    )
    np.save(folder / "psf.npy", psf)
    seconds, peak = run_measured(
        [*CLSGD, "restore", folder / "stack.tif", "-o", folder / "out.tif", "--blur", folder / "psf.npy"]
    )
    table = markdown(["PSNR, dB", "blurred", "Richardson–Lucy", "the same, on a mirrored stack", "`restore`"], rows)
    return f"{table}\nA stack of 64×512×512 takes {seconds:.0f} s and {peak:.1f} GB. {hardware()}.\n"


if __name__ == "__main__":
    tables = {"volumes": quality_table, "memory": memory_table, "deconvolution": deconvolution_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only:
            publish(options.page, name, tables[name](Path(scratch)))
