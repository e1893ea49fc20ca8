"""A test of what was removed. Under a model that fits, it is noise, and stays so however it is smoothed."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from clsgd_lightning.compute.spans import Tile, even_cuts, overlapping_tiles
from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.noise.invalid_pixels import sample_of
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.restoration.image.filters import Filter, filtered
from clsgd_lightning.restoration.image.pyramid import PAIRS, downsample

_SOFTEN = Filter(((0.25, 0.5, 0.25),), (-1,), "constant")
_SOFTEN_GAIN = math.sqrt(0.375)  # on the deviation of white noise, along one axis
_SCALES = 3
_PIXELS_AT_ONCE = 2_000_000  # the test takes several copies of them
_PIXELS_IN_A_TILE = 450_000  # of a larger plane; these stay in the cache
_TILES_AT_ONCE = 8
_MARGIN = 16
_CLEAR = (3.9, 4.6)  # in σ: where giving back begins, and where it is whole; noise passes 4.2 once in 40,000
_CLEAR_IF_CORRELATED = (6.0, 8.0)  # a camera's noise has heavy tails of its own


def _deviation(values: Tensor) -> float:
    sample = np.abs(sample_of(values.numpy(), 4096))
    sample = sample[sample > 0]
    return float(np.quantile(sample, 0.8)) / 1.2816 if sample.size else 0.0


def _clear_part(removed: Tensor, scale: int, limits: tuple[float, float]) -> Tensor | None:
    """Returns, of `removed` (Z, H, W) in σ, binned `scale` times: what stands clear of the noise, on that grid."""
    smooth = filtered(removed, {-2: _SOFTEN, -1: _SOFTEN})
    deviation = max(_SOFTEN_GAIN**2 / 2**scale, _deviation(smooth))
    low, high = (limit * deviation for limit in limits)
    if max(smooth.max(), -smooth.min()) < low:
        return None
    places = (smooth > low).logical_or_(smooth < -low).nonzero()  # abs() would copy the whole plane
    shares = ((smooth[*places.T].abs() - low) / (high - low)).clamp_max(1)
    # What stands out is the top of something wider, so the places around it count too.
    steps = torch.cartesian_prod(*map(torch.tensor, ((0,), (-1, 0, 1), (-1, 0, 1))))
    wide = (places[:, None] + steps).flatten(0, 1).clamp_min(0).minimum(torch.tensor(removed.shape) - 1)
    flat = wide @ torch.tensor([removed[0].numel(), removed.shape[2], 1])
    weights = torch.zeros(removed.numel()).scatter_reduce_(0, flat, shares.repeat_interleave(len(steps)), "amax")
    return smooth.lerp_(removed, 0.6).mul_(weights.view_as(removed))


def give_back_signal(change: Tensor, noise: NoisePowerSpectrum) -> float:
    """Takes what is clearly signal out of a `change` (Z, H, W) with even noise. Returns the share of such pixels."""
    if not noise.sigma or min(change.shape[1:]) < 8:
        return 0.0
    if change.numel() <= _PIXELS_AT_ONCE:
        return _give_back(change, noise)
    side = max(8 * _MARGIN, math.isqrt(_PIXELS_IN_A_TILE // len(change)))
    cuts = [even_cuts(length, max(1, round(length / side)), multiple=2**_SCALES) for length in change.shape[1:]]
    tiles = overlapping_tiles([[0, len(change)], *cuts], _MARGIN)

    def tested(tile: Tile) -> tuple[Tensor, float]:
        part = change[tile.wide].clone()
        return part[tile.inner], _give_back(part, noise)

    shares = []
    for first in range(0, len(tiles), _TILES_AT_ONCE):  # none is written while its neighbour is read
        some = tiles[first : first + _TILES_AT_ONCE]
        for tile, (part, share) in zip(some, on_threads(tested, some), strict=True):
            change[tile.kept] = part
            shares.append(share)
    return float(np.mean(shares))


def _give_back(change: Tensor, noise: NoisePowerSpectrum) -> float:
    limits = _CLEAR if noise.is_white else _CLEAR_IF_CORRELATED
    touched = 0.0
    removed = change / noise.sigma
    for scale in range(_SCALES):
        if scale:
            removed = downsample(removed, PAIRS)
        part = _clear_part(removed, scale, limits)
        if part is not None:
            removed -= part
            touched += float(part.count_nonzero()) / part.numel()
            part = interpolate(part[None], scale_factor=2**scale, mode="bilinear")[0] if scale else part
            change.sub_(part[:, : change.shape[1], : change.shape[2]], alpha=noise.sigma)
    return touched


def misfit_of(change: Tensor, noise: NoisePowerSpectrum) -> float:
    """The skewness of a change. Gaussian noise has none, and strokes or spots that were taken for noise have much."""
    values = sample_of(change.numpy())
    values = values[values != 0]
    if len(values) < 2000 or not noise.sigma:
        return 0.0
    values = ((values - values.mean()) / (values.std() or 1.0)).clip(-4, 4)
    return abs(float((values**2 * values).mean()))
