"""Whether neighbouring slices show the same thing under different noise, so that each can help the other."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from clsgd_lightning.noise.invalid_pixels import without_outliers

_MOST_PIXELS = 1 << 18
_BIN = 4
_STRIP = 32
_LEAST_CORRELATION = 0.4  # of their structure; below it, filtering them together blurs more than it helps
_BRIGHTEST = 4.0  # in σ: the most that one place counts for, when a few bright ones hide a correlation
_LEAST_OWN_NOISE = 0.72  # as a share of the deviation; below it, the slices were copied or interpolated
_MOST_NOISE_RATIO = 1.6  # of their deviations, since one model serves them all


class Outline(NamedTuple):
    """A slice's structure between 4 and 16 pixels wide, and its finest grain: (n,) each, with unit gain."""

    structure: np.ndarray
    grain: np.ndarray


def _binned(plane: np.ndarray, side: int) -> np.ndarray:
    rows, columns = (length // side for length in plane.shape)
    return plane[: rows * side, : columns * side].reshape(rows, side, columns, side).swapaxes(1, 2)


def outline_of(pixels: np.ndarray) -> Outline:
    """Pixels (H, W, C). A large slice is seen through evenly spread strips."""
    every = math.ceil(pixels.shape[0] * pixels.shape[1] / _MOST_PIXELS)
    strips = pixels[np.arange(len(pixels)) // _STRIP % every == 0]
    with np.errstate(invalid="ignore", over="ignore"):
        plane = without_outliers(strips.mean(axis=2, dtype=np.float64))
    means = _binned(plane, _BIN).sum(axis=(2, 3)) / _BIN
    blocks = _binned(means, min(4, *means.shape) or 1)
    cells = _binned(plane, 2)
    grain = (cells[..., 0, 0] + cells[..., 1, 1] - cells[..., 0, 1] - cells[..., 1, 0]) / 2
    return Outline((blocks - blocks.mean(axis=(2, 3), keepdims=True)).ravel(), grain.ravel())


def _known(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(2, n): without NaN, and without what is blank in both."""
    pair = np.stack([first, second])
    return pair[:, np.isfinite(pair).all(axis=0) & pair.any(axis=0)]


def _shared_structure(structure: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, bool]:
    """The power of two slices' structure (2, n) beyond their noise, and whether enough of it is common to both."""
    signal = np.square(structure).mean(axis=1) - noise
    return signal, bool(structure.prod(axis=0).mean() > _LEAST_CORRELATION * signal.mean())


def are_correlated(first: Outline, second: Outline) -> bool:
    structure = _known(first.structure, second.structure)
    grain = _known(first.grain, second.grain)
    if structure.shape[1] < 16 or grain.shape[1] < 64:
        return False
    limit = np.quantile(np.abs(grain), 0.98)
    noise = np.square(grain.clip(-limit, limit)).mean(axis=1)
    if not 0 < noise.max() < _MOST_NOISE_RATIO**2 * noise.min():
        return False
    if np.square((grain[0] - grain[1]).clip(-2 * limit, 2 * limit)).mean() < _LEAST_OWN_NOISE**2 * noise.sum():
        return False
    doubt = (0.15 + 4 / math.sqrt(structure.shape[1])) * noise.mean()
    signal, is_shared = _shared_structure(structure, noise)
    if is_shared or signal.max() < doubt:
        return True
    # A cell that flashes can outweigh the whole scene, and is no cut.
    brightest = _BRIGHTEST * math.sqrt(noise.mean())
    signal, is_shared = _shared_structure(structure.clip(-brightest, brightest), noise)
    return is_shared and bool(signal.min() > doubt)


def correlated_runs(slices: Iterable[np.ndarray]) -> Iterator[range]:
    """The stretches of a sequence of slices (H, W, C) within which each is correlated with the one before."""
    start = 0
    count = 0
    previous = None
    for count, outline in enumerate(map(outline_of, slices), 1):
        if previous is not None and not are_correlated(previous, outline):
            yield range(start, count - 1)
            start = count - 1
        previous = outline
    yield range(start, count)
