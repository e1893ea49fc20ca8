"""A blind estimate of the noise model, from one image or pooled over many."""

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
from clsgd_lightning.noise.invalid_pixels import invalid_pixels
from clsgd_lightning.noise.level_function import NoiseLevelFunction
from clsgd_lightning.noise.level_function_fit import HomogeneousBin, fit_level_function, homogeneous_bins, measure_bins
from clsgd_lightning.noise.model import NoiseModel, colour_basis
from clsgd_lightning.noise.power_spectrum import BLOCK_SIDE, NoisePowerSpectrum
from clsgd_lightning.noise.power_spectrum_fit import SHARES, fit_spectra, white_level
from clsgd_lightning.noise.tiles import is_colour, normalised, sample_tiles

_BLOCKS = 6000
_SCALES = 4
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
    measured = [measure_bins(quiet, white) for quiet in channels]
    # Correlated noise is harder to tell from texture, and a camera's flat highlights only look free of it.
    spread = 30.0 if white else 3.0
    return [fit_level_function(bins, spread) for bins in measured] if all(len(bins.levels) for bins in measured) else []


def _spectra(
    levels: list[Blocks], level_functions: list[NoiseLevelFunction], colour: bool, white: bool
) -> list[NoisePowerSpectrum]:
    basis = colour_basis(len(level_functions), colour)
    measured = np.empty((len(SHARES), len(level_functions), len(levels), BLOCK_SIDE**2 - 1))
    for scale, (means, coefficients, overlap) in enumerate(levels):
        variances = np.array(
            [level_function.variance(x) for level_function, x in zip(level_functions, means, strict=True)], np.float32
        )
        planes = coefficients / np.sqrt(variances)[..., None]
        planes = product(basis, planes.reshape(len(basis), -1)).reshape(planes.shape) if colour else planes
        for index, power in enumerate(np.square(planes)):
            energies = texture_energy(power)
            energies[:, ~energies.any(axis=0)] = np.inf  # blank blocks say nothing about the others
            measured[:, index, scale] = [homogeneous_power(power, energies, share, 12 * overlap)[0] for share in SHARES]
    if white:
        return [NoisePowerSpectrum.white(white_level(plane[0])) for plane in measured[0]]
    ends = np.quantile(levels[0].means, [0.01, 0.99], axis=1).T
    contrast = max(
        float(np.ptp(level_function.stabilise(pair)))
        for level_function, pair in zip(level_functions, ends, strict=True)
    )
    return fit_spectra(measured, contrast, colour)


def _estimate_group(tiles: Sequence[np.ndarray], colour: bool, white: bool) -> NoiseModel:
    """The model of one channel, or of the three of a colour."""
    scaled, centre, unit = normalised(tiles)
    levels = _pyramid(scaled)
    silent = NoiseModel.white(0.0, len(tiles[0]), colour)
    means, coefficients, overlap = levels[0]
    quiet = [
        homogeneous_bins(*pair, overlap) for pair in zip(means, np.square(coefficients), strict=True) if means.size
    ]
    if not (level_functions := _level_functions(quiet, white=False)):
        return silent
    typical = np.median(means, axis=1).astype(float)
    spectra = _spectra(levels, level_functions, colour, white)
    if spectra[0].is_white:
        level_functions = _level_functions(quiet, white=True) or level_functions
        if white:
            level_functions = [
                NoiseLevelFunction((x,), (float(level_function.variance(x)),))
                for level_function, x in zip(level_functions, typical, strict=True)
            ]
        spectra = _spectra(levels if colour else levels[:1], level_functions, colour, white or not colour)
    in_units = [
        NoiseLevelFunction(
            tuple(np.multiply(level_function.levels, unit) + centre),
            tuple(np.multiply(level_function.variances, unit**2)),
        )
        for level_function in level_functions
    ]
    return NoiseModel(tuple(in_units), tuple(spectra), colour, tuple(typical * unit + centre))


def estimate_from_tiles(tiles: Sequence[np.ndarray], colour: bool, integers: bool, white: bool = False) -> NoiseModel:
    """`colour`: whether the channels may be a colour's. `white`: one level for each channel, and no correlation."""
    if max(min(tile.shape[1:]) for tile in tiles) < BLOCK_SIDE:
        raise UserError("The image is too small to estimate its noise. Give sigma.")
    colour = colour and is_colour(tiles)
    groups = [slice(0, 3)] * colour + [slice(channel, channel + 1) for channel in range(3 * colour, len(tiles[0]))]
    parts = []
    for group in groups:
        part = _estimate_group([tile[group] for tile in tiles], colour and not group.start, white)
        if (
            integers
            and max(
                np.max(part.deviation(c, level_function.levels))
                for c, level_function in enumerate(part.level_functions)
            )
            < _ROUNDING
        ):
            part = replace(part, spectra=(NoisePowerSpectrum.white(0.0),) * len(part.level_functions))
        parts.append(part)
    level_functions, spectra = (
        (c for part in parts for c in part.level_functions),
        (s for part in parts for s in part.spectra),
    )
    return NoiseModel(tuple(level_functions), tuple(spectra), colour, tuple(x for part in parts for x in part.typical))


def distinct_channels(pixels: np.ndarray) -> np.ndarray:
    """Grey saved as RGB has one channel, and one channel's noise."""
    first = pixels[..., :1]
    for part in (np.s_[::16, ::16], np.s_[:]):
        if pixels.shape[2] == 1 or not ((pixels[part] == first[part]) | (first[part] != first[part])).all():
            return pixels
    return first


def estimate_image_noise(plane: np.ndarray, known: np.ndarray | None = None) -> float:
    """The σ of white noise in a grey plane (H, W), from blocks that lie wholly in `known`; 0 if there are none."""
    invalid = invalid_pixels(plane[..., None]) | (False if known is None else ~known)
    return estimate_from_tiles(sample_tiles(plane[..., None], invalid=invalid), False, False, white=True).sigmas[0]
