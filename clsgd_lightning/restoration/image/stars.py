"""Faint spots on a flat ground. Each pixel of one is near the noise, but a matched filter finds it.

Noise has such peaks too, so the threshold is lowered only as far as there are many more than noise would give
(Benjamini and Hochberg, 1995, doi:10.1111/j.2517-6161.1995.tb02031.x).
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from clsgd_lightning.restoration.image.filters import Filter, filtered

_WIDTHS = (0.7, 1.25, 2.2, 0.1)  # of the Gaussians that are matched, in pixels. The last is a hot pixel's
_BLOCK = 8
_FLAT = 0.25  # in σ: the deviation of the estimate in most blocks around a spot
_LOWEST, _SURE = 3.0, 4.8  # thresholds, in σ
_FALSE = 0.4  # the share of the spots that may be noise
_RARE = 0.4  # peaks of noise in a whole image, which a lone spot must stand above
_FEWEST = 5  # spots, for the threshold to fall
_CLEAR = 0.38  # the share of the spots that pass the threshold by a whole σ
_NOTICED = 2.0  # by the filter that finds the places
_CORE = 5.5  # the radius beyond which the estimate round a spot is level
_ALONE = 0.2  # in σ
_RADIUS = 9


def _middle(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return c.clamp(torch.minimum(a, b), torch.maximum(a, b))


def _ground(estimate: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the level of each block of a plane, which a spot does not raise, and whether it is flat there."""
    means, squares = (avg_pool2d(x[None], _BLOCK // 2, ceil_mode=True) for x in (estimate, estimate.square()))
    levels, variances = pad(torch.cat([means, squares - means**2]), (1, 1, 1, 1), "replicate")
    for axis in (0, 1):  # the median of three, along each axis in turn
        levels, variances = (_middle(*x.unfold(axis, 3, 1).unbind(dim=2)) for x in (levels, variances))
    return levels, variances < _FLAT**2


def _bell(width: float, radius: int) -> Tensor:
    taps = torch.exp(-0.5 * (torch.arange(-radius, radius + 1) / width) ** 2)
    return taps / taps.norm()


def _threshold(heights: Tensor, width: float, area: int) -> float:
    """Returns the least height of a spot, among those of all peaks.

    Noise has (2π)^(−3/2)·t·exp(−t²/2) / 2w² peaks above t in each pixel (Adler, 1981). A faint texture lifts more of
    them over any threshold, but unlike spots, hardly any far over it.
    """
    peaks = heights[heights > _LOWEST].sort().values
    counts, clear_counts = (len(peaks) - torch.searchsorted(peaks, peaks + margin) for margin in (0, 1))
    of_noise = area * peaks * torch.exp(-(peaks**2) / 2) / (2 * width**2 * (2 * math.pi) ** 1.5)
    is_fit = (of_noise <= _FALSE * (counts - _FEWEST)) & (clear_counts >= _CLEAR * counts)
    is_fit |= of_noise <= _RARE
    return min(_SURE, float(peaks[is_fit].min())) if is_fit.any() else _SURE


def _candidates(change: Tensor, noisy: Tensor) -> tuple[Tensor, int]:
    """Returns the places (n, 2) of peaks on flat ground, by one filter at half the size, and that area."""
    levels, is_flat = _ground(noisy[::2, ::2] + change[::2, ::2])
    bell = Filter((tuple(_bell(_WIDTHS[1], 3).tolist()),), (-3,), "edge", step=2)
    halves = {axis: (length + 1) // 2 for axis, length in enumerate(noisy.shape)}
    matched = filtered(noisy, {0: bell, 1: bell}, halves).numpy()
    ground = (levels * sum(bell.phases[0]) ** 2).masked_fill(~is_flat, torch.nan).numpy()
    matched -= ground.repeat(_BLOCK // 2, 0).repeat(_BLOCK // 2, 1)[: halves[0], : halves[1]]
    peaks, pits = np.count_nonzero(matched > _LOWEST), np.count_nonzero(matched < -_LOWEST)
    # With hardly more peaks than pits, only a sure spot can count, and the others would take time.
    least = _NOTICED if peaks > 1.5 * pits + 2 * math.sqrt(pits) else _SURE - 1.3
    own = torch.from_numpy(np.stack(np.divmod(np.flatnonzero(matched > least), halves[1]), axis=1))
    heights = torch.from_numpy(matched)
    is_top = heights[*own.T] >= heights[_squares(own, 1, heights.shape)].nan_to_num().amax(dim=(1, 2))
    return 2 * own[is_top], int(is_flat.sum()) * _BLOCK**2


def give_back_stars(change: Tensor, noisy: Tensor) -> None:
    """Takes faint bright spots out of a `change` (H, W) to a `noisy` plane. Both are in σ, and the noise is white."""
    if min(change.shape) < 4 * _BLOCK:
        return
    places, area = _candidates(change, noisy)
    if not len(places):
        return
    squares = _squares(places, _RADIUS - 2, noisy.shape)
    patches, distances = noisy[squares], torch.arange(2.0 - _RADIUS, _RADIUS - 1)
    ring = (patches + change[squares])[:, torch.hypot(distances[:, None], distances) > _CORE]
    level = ring.mean(dim=1)
    is_alone = (ring - level[:, None]).square().mean(dim=1) < _ALONE**2
    places, patches = places[is_alone], ((patches - level[:, None, None]) * _is_inside(squares))[is_alone]
    found = []
    for width in _WIDTHS:
        shifted = torch.stack([_bell(width, _RADIUS - 2).roll(shift) for shift in (-1, 0, 1)])
        responses = (shifted @ patches @ shifted.T).flatten(1)
        heights, best = responses.max(dim=1)
        is_spot = heights >= _threshold(heights, width, area)
        found.append(((places + torch.stack([best // 3, best % 3], dim=1) - 1)[is_spot], width, heights[is_spot]))
    # One lens made them all, so they have the width that finds the most.
    places, width, _ = max(found, key=lambda spots: float(spots[2].sum()))
    if width == _WIDTHS[-1]:
        return
    squares = _squares(places, _RADIUS, change.shape)
    # What a denoiser takes from a spot, it partly leaves around it. A second, wider bell takes that back.
    bells = torch.stack([torch.outer(*[_bell(own, _RADIUS)] * 2).flatten() for own in (width, 2 * width)], dim=1)
    shapes = torch.linalg.qr(bells).Q
    is_inside = _is_inside(squares)
    lost = (change[squares] * is_inside).flatten(1) @ shapes @ shapes.T
    change.index_put_(squares, -lost.view(is_inside.shape) * is_inside, accumulate=True)


def _is_inside(squares: tuple[Tensor, Tensor]) -> Tensor:
    """Returns false where a square reaches over the border, and so repeats a pixel."""
    rows, columns = squares
    return (rows.diff(dim=1, prepend=rows[:, :1] - 1) > 0) & (columns.diff(dim=2, prepend=columns[..., :1] - 1) > 0)


def _squares(places: Tensor, radius: int, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """Returns the index (n, side, side) of the squares around places (n, 2)."""
    steps = torch.arange(-radius, radius + 1)
    rows, columns = ((places[:, axis, None] + steps).clamp(0, shape[axis] - 1) for axis in (0, 1))
    return rows[:, :, None], columns[:, None]
