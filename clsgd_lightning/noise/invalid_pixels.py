"""Pixels that measure nothing, and so carry no noise: NaN, no-data regions and saturated areas."""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from clsgd_lightning.compute.threads import on_threads

_SIDE = 5  # of a constant area at either end of the range; noise makes smaller ones by chance
_WIDE_SIDE = 20  # for values inside the range, which JPEG's flat blocks have too
_BAND = 64  # rows
_SAMPLE = 1 << 14


@lru_cache(8)
def _places(shape: tuple[int, ...], count: int) -> tuple[np.ndarray, ...]:
    return np.unravel_index(np.sort(np.random.default_rng(0).integers(math.prod(shape), size=count)), shape)


def sample_of(values: np.ndarray, count: int = _SAMPLE) -> np.ndarray:
    """About `count` values from all over an array, in float64."""
    if values.size <= count:
        return values.astype(np.float64).ravel()
    return values[_places(values.shape, count)].astype(np.float64)


def _range(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.ptp(np.quantile(values, [0.005, 0.995]))) if values.size else 0.0


def contrast_of(plane: np.ndarray, sigma: float = math.inf) -> float:
    """The range of planes (…, H, W), whatever its noise, its NaN and its few brightest and darkest pixels.

    It is that of block means. Those blur thin strokes, so where the noise σ is known, single pixels count too.
    """
    plane = plane.reshape(-1, plane.shape[-1])
    side = min(4, *plane.shape)
    step = max(side, round(math.sqrt(plane.size / _SAMPLE)))
    means = sliding_window_view(plane, (side, side))[::step, ::step].mean(axis=(2, 3), dtype=np.float64)
    return max(_range(means), _range(sample_of(plane)) - 3.5 * sigma)


def _runs(flags: np.ndarray, length: int, axis: int) -> np.ndarray:
    """Whether `length` flags in a row are all set, from each position."""
    flags = flags.swapaxes(0, axis)
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        flags = flags[step:] & flags[:-step]
        covered = covered + step
    return flags.swapaxes(0, axis)


def _squares(flags: np.ndarray, side: int) -> np.ndarray:
    """Whether a square of flags is all set, from each corner."""
    return _runs(_runs(flags, side, 0), side, 1)


def _has_square(plane: np.ndarray, value: float, side: int) -> bool:
    """In bands that fit the cache. Most planes have none, and then nothing of their size is made."""
    bands = (plane[top : top + _BAND + side - 1] for top in range(0, len(plane), _BAND))
    return any(_squares(band == value, side).any() for band in bands)


def _in_squares(flags: np.ndarray, side: int) -> np.ndarray:
    """The flags that belong to a square of set ones."""
    return ~_squares(np.pad(~_squares(flags, side), side - 1, constant_values=True), side)


def _is_speckled(equal: np.ndarray) -> bool:
    """Few photons leave a constant background too, but with single counts all over it."""
    single = ~equal[1:-1, 2:-2] & equal[:-2, 2:-2] & equal[2:, 2:-2] & equal[1:-1, :-4] & equal[1:-1, 4:]
    return bool(np.count_nonzero(single) > 1e-3 * np.count_nonzero(equal))


def _stands_apart(plane: np.ndarray, value: float) -> bool:
    """Whether a value is much further from all the others than they are from each other, as −9999 is."""
    others = sample_of(plane)
    others = np.unique(others[np.isfinite(others) & (others != value)])
    if len(others) < 16:
        return False
    low, high = np.quantile(others, [0.02, 0.98])
    return bool(np.abs(others - value).min() > 3 * (high - low))


def _mark_invalid(plane: np.ndarray, invalid: np.ndarray) -> None:
    finite = plane
    if plane.dtype.kind == "f":
        invalid |= ~np.isfinite(plane)
        finite = plane[~invalid] if invalid.any() else plane
    if not finite.size or min(plane.shape) < _SIDE:
        return
    lowest, highest = finite.min(), finite.max()
    corner = plane[:-4:4, :-4:4]
    flat = corner[(corner == plane[4::4, 4::4]) & (corner == plane[2:-2:4, 2:-2:4]) & (corner == plane[:-4:4, 4::4])]
    values, counts = np.unique(flat[np.isfinite(flat)], return_counts=True)
    for value in {lowest, highest, *values[np.argsort(counts)[-2:]]}:
        side = _SIDE if value in (lowest, highest) else _WIDE_SIDE
        if value in (lowest, highest) and _stands_apart(plane, float(value)):
            invalid |= plane == value
        elif _has_square(plane, value, side):
            equal = plane == value
            if value == highest or not _is_speckled(equal):
                squares = _in_squares(equal, side)
                # The same value elsewhere is most likely a thin part of the same region.
                invalid |= equal if np.count_nonzero(squares) > 0.8 * np.count_nonzero(equal) else squares


def invalid_pixels(pixels: np.ndarray) -> np.ndarray:
    """Pixels (H, W, C) of any type → (C, H, W): where they must come back as they are."""
    planes = np.moveaxis(pixels, 2, 0)
    invalid = np.zeros(planes.shape, bool)
    on_threads(lambda index: _mark_invalid(np.ascontiguousarray(planes[index]), invalid[index]), range(len(planes)))
    return invalid


def without_outliers(plane: np.ndarray) -> np.ndarray:
    """A float plane with NaN for hot pixels, stars and no-data values: all that lies far outside the bulk of it."""
    plane = np.where(np.isfinite(plane), plane, np.nan)
    values = sample_of(plane)
    values = np.unique(values[np.isfinite(values)])  # a no-data region counts once
    if len(values) < 16:
        return plane
    low, high = np.quantile(values, [0.02, 0.98])
    return np.where(np.abs(plane - (low + high) / 2) < 8 * (high - low), plane, np.nan)
