"""The variance-stabilising transform: from pixels to planes whose noise has one variance, and back without bias."""

from collections.abc import Callable, Iterator
from itertools import compress

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from clsgd_lightning.compute.spans import Tile, overlapping_tiles
from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.formats.arrays import rounded
from clsgd_lightning.noise.invalid_pixels import sample_of
from clsgd_lightning.noise.level_function import NoiseLevelFunction

_CHUNK = 1 << 17  # pixels
_TILE = 640
_FILL_MARGIN = 64  # pixels; a hole is filled from no further away
_REACH = 1e6  # in σ; float32 cannot tell noise apart any further out
_HOT = 6.0  # σ beyond all neighbours; lower, and the noise's own peaks would be kept as hot pixels
_FAR = 12.0  # σ from its surroundings, beyond which an invalid pixel would leak into them
_STEPS_IN_A_SIGMA = 128  # of the inverse's lookup table; finer steps are lost in rounding
_MOST_STEPS = 1 << 20


def _chunks(plane: np.ndarray) -> Iterator[slice]:
    """Rows that fit the processor's cache."""
    rows = max(1, _CHUNK // plane.shape[1])
    return (slice(top, top + rows) for top in range(0, len(plane), rows))


def _tiles(shape: tuple[int, ...], margin: int) -> list[Tile]:
    return overlapping_tiles([[*range(0, length, _TILE), length] for length in shape], margin)


def _filled(plane: Tensor, known: Tensor) -> Tensor:
    """(1, 1, H, W), smoothly continued from where `known` is 1, through ever smaller copies of it."""
    if known.all() or plane.numel() == 1:
        return plane * known
    sums, weights = (avg_pool2d(pad(x, (0, x.shape[3] % 2, 0, x.shape[2] % 2)), 2) for x in (plane * known, known))
    coarse = _filled(sums / weights.clamp_min(1e-6), (weights > 0).float())
    guess = interpolate(coarse, scale_factor=2, mode="bilinear")[..., : plane.shape[2], : plane.shape[3]]
    return torch.where(known > 0, plane, guess)


def filled(plane: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A float32 plane (H, W), continued smoothly from where it is `known`."""
    values, weights = (torch.from_numpy(x)[None, None].float() for x in (np.where(known, plane, 0), known))
    return _filled(values, weights)[0, 0].numpy()


def _hot_pixels(plane: np.ndarray, sigma: float) -> tuple[np.ndarray, bool]:
    """Hot and dead pixels: those far above, or far below, all eight neighbours. And whether any would leak."""
    hot = np.zeros(plane.shape, bool)
    if min(plane.shape) < 3:
        return hot, False
    padded = np.pad(plane, 1, mode="reflect")
    rows, columns = np.divmod(np.flatnonzero(np.abs(plane - padded[1:-1, 2:]) > _HOT * sigma), plane.shape[1])
    around = np.stack([padded[rows + y, columns + x] for y in range(3) for x in range(3) if (y, x) != (1, 1)])
    top, bottom = around.max(axis=0), around.min(axis=0)
    gap = np.maximum(plane[rows, columns] - top, bottom - plane[rows, columns])
    hot[rows, columns] = is_hot = gap > np.maximum(_HOT * sigma, 0.5 * (top - bottom))
    distances = np.abs(plane[rows, columns] - around.mean(axis=0))
    return hot, bool((distances[is_hot] > _FAR * sigma).any())


def _tabulated(channel: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """A function of float64 values, for the channel's own. Short integers look it up in a table."""
    if channel.dtype.kind == "f" or channel.dtype.itemsize > 2:
        return lambda values: function(values.astype(np.float64))
    table = function(np.arange(256**channel.dtype.itemsize).astype(channel.dtype).astype(np.float64))
    return lambda values: table[values]  # negative ones count from the end


def stabilise(
    channel: np.ndarray,
    level_function: NoiseLevelFunction,
    invalid: np.ndarray,
    sigma: float,
    missing: np.ndarray | None = None,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """A channel (H, W) → float32 about 0, with noise σ throughout. Hot pixels are added to `invalid`.

    Invalid pixels that lie far from their surroundings are filled from them, so that they leak nothing.
    Those that are `missing` are always filled.
    """
    values = sample_of(channel)[~sample_of(invalid).astype(bool)]
    centre = level_function.stabilise(np.median(values)) if values.size else 0.0
    plane = np.empty(channel.shape, np.float32) if out is None else out

    @np.errstate(invalid="ignore", over="ignore")
    def centred(values: np.ndarray) -> np.ndarray:
        return (level_function.stabilise(values) - centre).clip(-_REACH, _REACH).astype(np.float32)

    forward = _tabulated(channel, centred)
    on_threads(lambda rows: np.copyto(plane[rows], forward(channel[rows])), _chunks(channel))
    if invalid.any():
        np.nan_to_num(plane, copy=False, nan=_REACH)
    if missing is not None:
        plane[missing] = _REACH

    def mark_hot(tile: Tile) -> bool:
        """Returns whether the tile may need filling."""
        had_invalid = bool(invalid[tile.kept].any())
        hot, leaks = _hot_pixels(plane[tile.wide], sigma)
        invalid[tile.kept] |= hot[tile.inner]
        return had_invalid or leaks

    def fill(tile: Tile) -> None:
        guess = filled(plane[tile.wide], ~invalid[tile.wide])[tile.inner]
        own = plane[tile.kept]
        np.copyto(own, guess, where=np.abs(own - guess) > _FAR * sigma)

    needs_filling = on_threads(mark_hot, _tiles(plane.shape, 2))
    on_threads(fill, compress(_tiles(plane.shape, _FILL_MARGIN), needs_filling))
    return plane


def _bias(
    channel: np.ndarray, change: np.ndarray, level_function: NoiseLevelFunction, invalid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Stabilised levels d, and what f⁻¹(d) lacks there.

    That is the mean of f⁻¹(d + r) over the residuals r, less its tangent at d. The image's own
    residuals are used, as in Duan's smearing estimate, so it holds for few photons and clipped noise too.
    The mean brightness is kept.
    """
    count = 1 << 16
    known = ~sample_of(invalid, count).astype(bool)
    values = sample_of(channel, count)[known]
    changes = sample_of(change, count)[known]
    levels = level_function.stabilise(values) + changes
    estimates = level_function.invert(levels)
    slopes = np.sqrt(level_function.variance(estimates))
    gaps = values - estimates + slopes * (changes - np.average(changes, weights=slopes))
    groups = np.array_split(np.argsort(levels), max(1, min(24, len(levels) // 500)))
    return np.array([levels[group].mean() for group in groups]), np.array([gaps[group].mean() for group in groups])


def unstabilise(
    channel: np.ndarray, change: np.ndarray, level_function: NoiseLevelFunction, invalid: np.ndarray, out: np.ndarray
) -> None:
    """Writes the channel (H, W) to `out`, after a `change` to its stabilised values."""
    if invalid.all():
        return
    bias = None if level_function.is_constant else _bias(channel, change, level_function, invalid)

    def inverse(levels: np.ndarray) -> np.ndarray:
        return rounded(level_function.invert(levels) + (0 if bias is None else np.interp(levels, *bias)), out.dtype)

    def exactly(rows: slice) -> np.ndarray:
        values = np.where(invalid[rows], 0, channel[rows]).astype(np.float64)
        if level_function.is_constant:
            return rounded(values + change[rows] * np.sqrt(level_function.variances[0]), out.dtype)
        return inverse(level_function.stabilise(values) + change[rows])

    result = exactly
    if channel.dtype.kind != "f" and channel.dtype.itemsize <= 2:
        low, high = level_function.stabilise(np.array([channel.min(), channel.max()], float)) + (-_FAR, _FAR)
        if (steps := round((high - low) * _STEPS_IN_A_SIGMA)) < min(_MOST_STEPS, channel.size):
            table = inverse(low + (np.arange(steps) + 0.5) / _STEPS_IN_A_SIGMA)
            forward = _tabulated(channel, lambda values: (level_function.stabilise(values) - low).astype(np.float32))

            def result(rows: slice) -> np.ndarray:
                places = (forward(channel[rows]) + change[rows]) * _STEPS_IN_A_SIGMA
                return table.take(places.astype(np.intp), mode="clip")

    on_threads(lambda rows: np.copyto(out[rows], result(rows), where=~invalid[rows]), _chunks(channel))
