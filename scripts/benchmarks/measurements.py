"""What denoising keeps of transients and faint stars, and how near a blind map of the noise comes to the true one."""

import argparse
from dataclasses import replace

import numpy as np
from measuring import markdown, publish
from skimage import data

from clsgd_lightning import NoiseModel, denoise
from clsgd_lightning.noise import NoiseLevelMap

RATIOS = (1, 2, 3, 5, 10, 20)


def gain(noisy, result, clean):
    return 10 * np.log10(np.mean((noisy - clean) ** 2) / np.mean((result - clean) ** 2))


def transients(ratio, decay):
    """The share of their height that is kept, and the traces' gain in dB. Cells are discs of 49 pixels."""
    rng = np.random.default_rng(1)
    y, x = np.indices((96, 96))
    cells = [np.hypot(y - row, x - column) <= 4 for row in range(12, 90, 18) for column in range(12, 90, 18)]
    starts = rng.integers(6, 40, len(cells))
    clean = np.zeros((48, 96, 96))
    for cell, start in zip(cells, starts, strict=True):
        age = np.arange(48) - start
        clean[:, cell] = (1.5 + ratio * (age >= 0) * np.exp(-age.clip(0) / decay))[:, None]
    noisy = rng.normal(clean)
    movies = noisy, denoise(noisy, axes="TYX"), clean
    traces = [np.array([movie[:, cell].mean(axis=1) for cell in cells]) for movie in movies]
    heights = [trace[start] - np.median(trace) for trace, start in zip(traces[1], starts, strict=True)]
    return f"{np.mean(heights) / ratio:.0%}, {gain(*traces):+.1f} dB"


def stars(ratio, width):
    """The share of their flux that is kept, in an aperture of two widths and a pixel."""
    y, x = np.indices((252, 252))
    distances = np.hypot(y % 28 - 14, x % 28 - 14)
    clean = ratio * np.exp(-4 * np.log(2) * (distances / width) ** 2)
    result = denoise(np.random.default_rng(1).normal(clean))
    aperture = distances <= width + 1
    return f"{(result - np.median(result))[aperture].sum() / clean[aperture].sum():.0%}"


def kept_table():
    rows = [
        ["a transient of one frame: height, and its trace", *(transients(ratio, 0.01) for ratio in RATIOS)],
        ["one that decays over 4 frames", *(transients(ratio, 4) for ratio in RATIOS)],
        *([f"a star {width} pixels wide: flux", *(stars(ratio, width) for ratio in RATIOS)] for width in (1.5, 3)),
    ]
    return markdown(["peak over a pixel's noise", *RATIOS], rows)


def map_table():
    clean = data.coins()[:300, :300] / 255
    y, x = np.indices(clean.shape)
    maps = {
        "a smooth bump": 0.02 + 0.1 * np.exp(-((y - 140) ** 2 + (x - 170) ** 2) / 8000),
        "tiles": np.where((y // 150 + x // 150) % 2, 0.02, 0.09),
        "a clean margin": 0.06 * (x > 70),
    }
    rows = []
    for name, sigmas in maps.items():
        noisy = np.random.default_rng(1).normal(clean, sigmas)
        true = replace(NoiseModel.white(1.0), level_map=NoiseLevelMap(sigmas[None, None], clean.shape))
        rows.append([name, *(f"{gain(noisy, denoise(noisy, noise=x), clean):.1f}" for x in ("white", "auto", true))])
    return markdown(["gain, dB", "one level", "no options", "the true map"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--page", help="a docs page to update")
    options = parser.parse_args()
    publish(options.page, "kept", kept_table())
    publish(options.page, "maps", map_table())
