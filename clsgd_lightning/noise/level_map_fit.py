"""Whether the noise's level varies with position, and if so a model with a map of it.

Texture raises any local measure of noise. So only places whose spectrum is flat, as white noise's is, count as
evidence. Elsewhere the finest frequencies are an upper bound, and the level comes from the places around.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from clsgd_lightning.compute.dct import patch_basis
from clsgd_lightning.noise.blocks import FINEST, RADIUS
from clsgd_lightning.noise.estimate import estimate_from_tiles
from clsgd_lightning.noise.level_function import NoiseLevelFunction
from clsgd_lightning.noise.level_map import NoiseLevelMap
from clsgd_lightning.noise.model import NoiseModel
from clsgd_lightning.noise.power_spectrum import BLOCK_SIDE
from clsgd_lightning.noise.stabilisation import filled
from clsgd_lightning.noise.tiles import sample_tiles

_MIDDLE = (RADIUS > 3) & ~FINEST
_MOST_CELLS = 40_000  # in a plane; a larger image is measured in every second block, or fewer
_FLAT = 2.2  # the middle frequencies' power over the finest's, up to which a place holds only noise
_CLEARLY_FLAT = 1.7
_RESAMPLED = 5.0
_STEADY = 2.2  # between the quartiles of neighbouring cells; noise gives 1.5
_UNEVEN = 1.45  # in σ against the model, beyond which a place is evidence for a map
_ENOUGH_UNEVEN = 0.06  # of the places with a measurement
_FAINTEST = 0.02  # of the strongest noise; below it a place counts as clean
_LIKE_THE_REFERENCE = 1.4


class _Cells(NamedTuple):
    """The brightness, and the power at fine and middle frequencies, of blocks that tile the slices: (Z, h, w)."""

    means: Tensor
    finest: Tensor
    middle: Tensor


def _cells(planes: np.ndarray, invalid: np.ndarray) -> _Cells:
    """Planes (Z, H, W). Cells with an invalid pixel are NaN."""
    every = math.ceil(math.sqrt(planes[0].size / BLOCK_SIDE**2 / _MOST_CELLS))
    rows, columns = (side // BLOCK_SIDE for side in planes.shape[1:])

    def blocks(values: np.ndarray) -> np.ndarray:
        tiled = values[:, : rows * BLOCK_SIDE, : columns * BLOCK_SIDE].reshape(
            -1, rows, BLOCK_SIDE, columns, BLOCK_SIDE
        )
        return tiled[:, ::every, :, ::every].swapaxes(2, 3)

    pixels = torch.from_numpy(blocks(planes).astype(np.float64, "C")).flatten(3)
    pixels[torch.from_numpy(blocks(invalid).any(axis=(3, 4)))] = torch.nan
    means = pixels.mean(dim=3)
    power = (pixels @ patch_basis(BLOCK_SIDE).double().T).square_()
    finest, middle = (power @ torch.from_numpy(band / band.sum()) for band in (FINEST, _MIDDLE))
    return _Cells(means, finest, middle)


def _around(values: Tensor, side: int = 3) -> Tensor:
    """(Z, h, w) → (Z, h, w, n): the cells around each, in the neighbouring slices too. NaN beyond the border."""
    depth = 3 if len(values) > 2 else 1
    padded = pad(values, (side // 2,) * 4 + (depth // 2,) * 2, value=torch.nan)
    return padded.unfold(0, depth, 1).unfold(1, side, 1).unfold(2, side, 1).flatten(3)


def _local_variances(cells: _Cells, function: NoiseLevelFunction) -> tuple[Tensor, Tensor]:
    """The noise's variance over the level function's (Z, h, w), and how far from flat the spectrum is there."""
    expected = torch.from_numpy(function.variance(cells.means.nan_to_num().numpy()) * np.ones(cells.means.shape))
    around = _around(cells.finest / expected).sort(dim=3).values
    last = (around.isfinite().sum(dim=3, keepdim=True) - 1).clamp_min(0)
    low, median, high = (around.gather(3, (share * last).round().long())[..., 0] for share in (0.25, 0.5, 0.75))
    variances = median / 0.976  # the median keeps the border between two levels sharp
    tilts = _around(cells.middle / cells.finest.clamp_min(1e-300)).nanmedian(dim=3).values
    tilts[high > _STEADY * low] = torch.inf  # sharp edges have a flat spectrum too, but only in some of the cells
    return variances.where(cells.finest.isfinite(), torch.nan), tilts


def _finest_variance(model: NoiseModel, channel: int) -> float:
    powers = [spectrum.tables[0].ravel()[1:][FINEST].mean() for spectrum in model.spectra]
    return float(model.basis[:, channel] ** 2 @ powers)


def _tilt_of_overlooked_noise(variances: Tensor, tilts: Tensor, level: float) -> float:
    """Resampling smooths noise, and leaves a background that is nearly clean and sets the `level`. Otherwise 1."""
    is_strong = (variances > level / _FAINTEST**2) & (tilts < _RESAMPLED)
    if is_strong.sum() < max(24, 2 * _ENOUGH_UNEVEN * int(variances.isfinite().sum())):
        return 1.0
    tilt = float(tilts[is_strong].median())
    return tilt / 1.2 if tilt > _CLEARLY_FLAT else 1.0


def _needs_map(variances: Tensor, tilts: Tensor, level: float) -> bool:
    """Whether white noise is well above the model's `level` in some places, or well below in others than most."""
    measured = variances.isfinite()
    is_flat = measured & (tilts < _CLEARLY_FLAT)
    if is_flat.sum() < max(24, _ENOUGH_UNEVEN * int(measured.sum())):
        return False
    stronger = is_flat & (variances > _UNEVEN**2 * level)
    weaker = variances < level / _UNEVEN**2
    is_mostly_white = is_flat.sum() > 0.4 * measured.sum()
    uneven = stronger | weaker if is_mostly_white else stronger
    return bool(uneven.sum() > max(12, _ENOUGH_UNEVEN * int(measured.sum())))


def _roughness(variances: Tensor, is_flat: Tensor) -> float:
    """A level function that is right leaves a smoother map than one that is wrong."""
    logs = variances.log().where(is_flat, torch.nan)
    steps = torch.cat([(logs[:, 3:] - logs[:, :-3]).flatten(), (logs[:, :, 3:] - logs[:, :, :-3]).flatten()])
    return float(steps[steps.isfinite()].abs().clamp_max(1.5).mean())


def _factors(variances: Tensor, tilts: Tensor) -> np.ndarray:
    """(Z, h, w), in deviations. Places with texture take the level from around them, if that is lower."""
    bound = variances.sqrt()
    is_flat = bound.isfinite() & (tilts < _FLAT)
    strongest = float(np.quantile(bound[is_flat].numpy(), 0.95))
    known = is_flat | (bound < _FAINTEST * strongest)
    everywhere = np.nanmedian(bound[is_flat].numpy())
    planes = [
        filled(plane.nan_to_num().numpy() / strongest, own.numpy()) * strongest
        if own.any()
        else np.full(plane.shape, everywhere)
        for plane, own in zip(bound, known, strict=True)
    ]
    factors = torch.fmin(torch.from_numpy(np.stack(planes)).double(), bound)
    # Averaged among like neighbours only, which steadies a smooth map and keeps the steps of a tiled one.
    around = _around(factors, 5)
    is_like = (around / factors[..., None]).log().abs() < math.log(1.25)
    factors = around.where(is_like, torch.nan).nanmean(dim=3).nan_to_num()
    return factors.where(factors > _FAINTEST * strongest, 0).numpy()


def _reference_region(variances: Tensor, tilts: Tensor, size: tuple[int, ...]) -> np.ndarray:
    """(Z, H, W): where the noise is near its most common level, among the places that clearly have some."""
    is_flat = variances.isfinite() & (tilts < _FLAT)
    levels = variances[is_flat].sqrt().numpy()
    usual = np.median(levels[levels >= 0.3 * np.quantile(levels, 0.9)])
    is_like = (variances.sqrt() / usual).log().abs() < math.log(_LIKE_THE_REFERENCE)
    return interpolate(is_like[None].float(), size)[0].numpy() > 0


def with_level_map(model: NoiseModel, slices: np.ndarray, invalid: np.ndarray) -> NoiseModel:
    """`model` was estimated from slices (Z, H, W, C) with `invalid` (C, Z, H, W), as if their noise were even."""
    size = slices.shape[1:3]
    if min(size) < 4 * BLOCK_SIDE:
        return model
    channels = [1] if model.colour else range(slices.shape[3])  # a colour's green speaks for all
    cells = {channel: _cells(slices[..., channel], invalid[channel]) for channel in channels}
    elsewhere = np.zeros(invalid.shape, bool)  # which takes no memory until it is written
    flat_channels = []
    uneven = []
    own_tilts = {}
    for channel, own in cells.items():
        function = model.level_functions[channel]
        variances, tilts = _local_variances(own, function)
        level = _finest_variance(model, channel)
        floor = 0.35**2 / function.variances[0] if slices.dtype.kind != "f" else 0.0  # of rounding
        own_tilts[channel] = _tilt_of_overlooked_noise(variances, tilts, max(level, floor))
        tilts /= own_tilts[channel]
        if not _needs_map(variances.clamp_min(floor), tilts, max(level, floor)):
            continue
        uneven.append(channel)
        plain = _local_variances(own, NoiseLevelFunction((0.0,), (1.0,)))[0]
        if not _roughness(variances, tilts < _FLAT) < 0.95 * _roughness(plain, tilts < _FLAT):
            variances = plain
            flat_channels.append(channel)
        elsewhere[slice(None) if model.colour else channel] = ~_reference_region(variances, tilts, size)
    if not uneven:
        return model

    # The uneven noise has misled the first estimate. So the model is that of a region where the noise is even.
    pixels = slices.reshape(-1, *slices.shape[2:])
    left_out = (invalid | elsewhere).reshape(len(invalid), -1, size[1])
    tiles = sample_tiles(pixels, invalid=left_out, borrowing=False)
    is_white = len(flat_channels) == len(uneven) and max(own_tilts.values()) == 1
    own_model = estimate_from_tiles(tiles, model.colour, False, is_white)
    if own_model.colour != model.colour or not all(map(own_model.stabilised_sigma, uneven)):
        return model
    maps = []
    for channel, own in cells.items():
        variances, tilts = _local_variances(own, own_model.level_functions[channel])
        variances /= _finest_variance(own_model, channel) or 1.0
        tilts /= own_tilts[channel]
        maps.append(_factors(variances, tilts) if channel in uneven else np.ones(variances.shape))
    return replace(own_model, level_map=NoiseLevelMap(np.stack(maps), size))
