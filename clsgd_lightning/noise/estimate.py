"""A blind estimate of the noise model, from tiles of one image or of many."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.noise.blocks import (
    Blocks,
    bin_2x2,
    blocks_of,
    homogeneous_power,
    product,
    texture_energy,
    without_spikes,
)
from clsgd_lightning.noise.level_function import NoiseLevelFunction
from clsgd_lightning.noise.level_function_fit import HomogeneousBin, fit_level_function, homogeneous_bins, measure_bins
from clsgd_lightning.noise.model import NoiseModel, colour_basis
from clsgd_lightning.noise.power_spectrum import BLOCK_SIDE, NoisePowerSpectrum
from clsgd_lightning.noise.power_spectrum_fit import SHARES, fit_spectra, white_level
from clsgd_lightning.noise.tiles import is_colour, normalised

_BLOCKS = 6000  # measured at full size; more are steadier and slower
_SCALES = 4
# How far a free level function may stray from its median. Correlated noise is harder to tell from texture,
# and a camera's flat highlights only look free of it.
_WHITE_SPREAD = 30.0
_CORRELATED_SPREAD = 3.0
_SPREAD_IN_COLOUR = 1.4
_ROUNDING = 0.35  # rounding to integers alone leaves σ = 0.29


def _pyramid(tiles: list[np.ndarray]) -> list[Blocks]:
    """Scaled so that white noise has the same power at every size."""
    levels = [without_spikes(blocks_of(tiles, _BLOCKS))]
    for scale in range(1, _SCALES):
        tiles = [bin_2x2(tile) for tile in tiles]
        blocks = blocks_of(tiles, _BLOCKS // 3**scale)
        if blocks.means.shape[1] < 12 * blocks.overlap:
            break
        levels.append(blocks._replace(coefficients=blocks.coefficients * 2**scale))
    return levels


def _level_functions(channels: list[list[HomogeneousBin]], white: bool) -> list[NoiseLevelFunction]:
    """One for each channel; none if a channel has no noise at all."""
    measured = [measure_bins(bins, white) for bins in channels]
    if not all(len(bins.levels) for bins in measured):
        return []
    spread = _WHITE_SPREAD if white else _CORRELATED_SPREAD if len(channels) == 1 else _SPREAD_IN_COLOUR
    return [fit_level_function(bins, spread) for bins in measured]


def _spectra(
    pyramid: list[Blocks], functions: list[NoiseLevelFunction], colour: bool, white: bool
) -> list[NoisePowerSpectrum]:
    """Returns the noise spectrum of each plane, once its variance is stabilised by the level functions."""
    basis = colour_basis(len(functions), colour)
    measured = np.empty((len(SHARES), len(functions), len(pyramid), BLOCK_SIDE**2 - 1))
    for scale, (means, coefficients, overlap) in enumerate(pyramid):
        variances = np.array([f.variance(x) for f, x in zip(functions, means, strict=True)], np.float32)
        planes = coefficients / np.sqrt(variances)[..., None]
        if colour:
            planes = product(basis, planes.reshape(len(basis), -1)).reshape(planes.shape)
        for index, power in enumerate(np.square(planes)):
            energies = texture_energy(power)
            energies[:, ~energies.any(axis=0)] = np.inf  # blank blocks say nothing about the others
            measured[:, index, scale] = [homogeneous_power(power, energies, share, 12 * overlap)[0] for share in SHARES]
    if white:
        return [NoisePowerSpectrum.white(white_level(plane[0])) for plane in measured[0]]
    ends = np.quantile(pyramid[0].means, [0.01, 0.99], axis=1).T
    contrast = max(float(np.ptp(f.stabilise(pair))) for f, pair in zip(functions, ends, strict=True))
    return fit_spectra(measured, contrast, colour)


def _constant_at(function: NoiseLevelFunction, brightness: float) -> NoiseLevelFunction:
    return NoiseLevelFunction((brightness,), (float(function.variance(np.asarray(brightness))),))


def _in_stored_units(function: NoiseLevelFunction, centre: float, unit: float) -> NoiseLevelFunction:
    levels = np.multiply(function.levels, unit) + centre
    variances = np.multiply(function.variances, unit**2)
    return NoiseLevelFunction(tuple(levels), tuple(variances))


def _estimate_group(tiles: Sequence[np.ndarray], colour: bool, white: bool) -> NoiseModel:
    """The model of one channel, or of the three of a colour."""
    scaled, centre, unit = normalised(tiles)
    pyramid = _pyramid(scaled)
    means, coefficients, overlap = pyramid[0]
    bins = [homogeneous_bins(*pair, overlap) for pair in zip(means, np.square(coefficients), strict=True) if means.size]
    functions = _level_functions(bins, white=False)
    if not functions:
        return NoiseModel.white(0.0, len(tiles[0]), colour)
    typical = np.median(means, axis=1).astype(float)
    spectra = _spectra(pyramid, functions, colour, white)
    if spectra[0].is_white:  # so measure again, at the finest frequencies
        functions = _level_functions(bins, white=True) or functions
        if white:
            functions = [_constant_at(f, x) for f, x in zip(functions, typical, strict=True)]
        spectra = _spectra(pyramid if colour else pyramid[:1], functions, colour, white or not colour)
    functions = [_in_stored_units(function, centre, unit) for function in functions]
    return NoiseModel(tuple(functions), tuple(spectra), colour, tuple(typical * unit + centre))


def _is_only_rounding(model: NoiseModel) -> bool:
    deviations = (model.deviation(channel, f.levels) for channel, f in enumerate(model.level_functions))
    return max(map(np.max, deviations)) < _ROUNDING


def estimate_from_tiles(tiles: Sequence[np.ndarray], colour: bool, integers: bool, white: bool = False) -> NoiseModel:
    """`colour`: whether the channels may be a colour's. `white`: one level for each channel, and no correlation."""
    if max(min(tile.shape[1:]) for tile in tiles) < BLOCK_SIDE:
        raise UserError("The image is too small to estimate its noise. Give sigma.")
    colour = colour and is_colour(tiles)
    groups = [slice(channel, channel + 1) for channel in range(len(tiles[0]))]
    if colour:
        groups[:3] = [slice(0, 3)]
    functions: list[NoiseLevelFunction] = []
    spectra: list[NoisePowerSpectrum] = []
    typical: list[float] = []
    for group in groups:
        part = _estimate_group([tile[group] for tile in tiles], colour and group.start == 0, white)
        if integers and _is_only_rounding(part):
            part = replace(part, spectra=(NoisePowerSpectrum.white(0.0),) * len(part.spectra))
        functions += part.level_functions
        spectra += part.spectra
        typical += part.typical
    return NoiseModel(tuple(functions), tuple(spectra), colour, tuple(typical))


def distinct_channels(pixels: np.ndarray) -> np.ndarray:
    """Grey saved as RGB has one channel, and one channel's noise."""
    first = pixels[..., :1]
    for part in (np.s_[::16, ::16], np.s_[:]):
        if pixels.shape[2] == 1 or not ((pixels[part] == first[part]) | (first[part] != first[part])).all():
            return pixels
    return first
