"""A blind estimate of the noise model, from one image or pooled over many."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.noise.curve import Curve
from clsgd_lightning.noise.curve_fit import Quiet, fit_curve, measure_bins, quiet_bins
from clsgd_lightning.noise.held import held_pixels
from clsgd_lightning.noise.model import NoiseModel, colour_basis
from clsgd_lightning.noise.spectrum import WINDOW, Spectrum
from clsgd_lightning.noise.spectrum_fit import SHARES, fit_spectra, white_level
from clsgd_lightning.noise.tiles import is_colour, normalised, sample_tiles
from clsgd_lightning.noise.windows import Windows, halved, loudness, product, quiet_power, windows_of, without_spikes

_WINDOWS = 6000
_SCALES = 4
_ROUNDING = 0.35  # rounding to integers alone leaves σ = 0.29


def _pyramid(tiles: list[np.ndarray]) -> list[Windows]:
    """Scaled so that white noise has the same power at every size."""
    levels = [without_spikes(windows_of(tiles, _WINDOWS))]
    for scale in range(1, _SCALES):
        tiles = [halved(tile) for tile in tiles]
        windows = windows_of(tiles, _WINDOWS // 3**scale)
        if windows.means.shape[1] < 12 * windows.overlap:
            break
        levels.append(windows._replace(coefficients=windows.coefficients * 2**scale))
    return levels


def _curves(channels: list[list[Quiet]], white: bool) -> list[Curve]:
    """One for each channel; none if a channel has no noise at all."""
    measured = [measure_bins(quiet, white) for quiet in channels]
    # Correlated noise is harder to tell from texture, and a camera's flat highlights only look free of it.
    spread = 30.0 if white else 3.0
    return [fit_curve(bins, spread) for bins in measured] if all(len(bins.levels) for bins in measured) else []


def _spectra(levels: list[Windows], curves: list[Curve], colour: bool, white: bool) -> list[Spectrum]:
    basis = colour_basis(len(curves), colour)
    measured = np.empty((len(SHARES), len(curves), len(levels), WINDOW**2 - 1))
    for scale, (means, coefficients, overlap) in enumerate(levels):
        variances = np.array([curve.variance(x) for curve, x in zip(curves, means, strict=True)], np.float32)
        planes = coefficients / np.sqrt(variances)[..., None]
        planes = product(basis, planes.reshape(len(basis), -1)).reshape(planes.shape) if colour else planes
        for index, power in enumerate(np.square(planes)):
            energies = loudness(power)
            energies[:, ~energies.any(axis=0)] = np.inf  # blank windows say nothing about the others
            measured[:, index, scale] = [quiet_power(power, energies, share, 12 * overlap)[0] for share in SHARES]
    if white:
        return [Spectrum.white(white_level(plane[0])) for plane in measured[0]]
    ends = np.quantile(levels[0].means, [0.01, 0.99], axis=1).T
    contrast = max(float(np.ptp(curve.stabilise(pair))) for curve, pair in zip(curves, ends, strict=True))
    return fit_spectra(measured, contrast, colour)


def _estimate_group(tiles: Sequence[np.ndarray], colour: bool, white: bool) -> NoiseModel:
    """The model of one channel, or of the three of a colour."""
    scaled, centre, unit = normalised(tiles)
    levels = _pyramid(scaled)
    silent = NoiseModel.white(0.0, len(tiles[0]), colour)
    means, coefficients, overlap = levels[0]
    quiet = [quiet_bins(*pair, overlap) for pair in zip(means, np.square(coefficients), strict=True) if means.size]
    if not (curves := _curves(quiet, white=False)):
        return silent
    typical = np.median(means, axis=1).astype(float)
    spectra = _spectra(levels, curves, colour, white)
    if spectra[0].is_white:
        curves = _curves(quiet, white=True) or curves
        if white:
            curves = [Curve((x,), (float(curve.variance(x)),)) for curve, x in zip(curves, typical, strict=True)]
        spectra = _spectra(levels if colour else levels[:1], curves, colour, white or not colour)
    in_units = [
        Curve(tuple(np.multiply(curve.levels, unit) + centre), tuple(np.multiply(curve.variances, unit**2)))
        for curve in curves
    ]
    return NoiseModel(tuple(in_units), tuple(spectra), colour, tuple(typical * unit + centre))


def estimate_from_tiles(tiles: Sequence[np.ndarray], colour: bool, integers: bool, white: bool = False) -> NoiseModel:
    """`colour`: whether the channels may be a colour's. `white`: one level for each channel, and no correlation."""
    if max(min(tile.shape[1:]) for tile in tiles) < WINDOW:
        raise UserError("The image is too small to estimate its noise. Give sigma.")
    colour = colour and is_colour(tiles)
    groups = [slice(0, 3)] * colour + [slice(channel, channel + 1) for channel in range(3 * colour, len(tiles[0]))]
    parts = []
    for group in groups:
        part = _estimate_group([tile[group] for tile in tiles], colour and not group.start, white)
        if integers and max(np.max(part.deviation(c, curve.levels)) for c, curve in enumerate(part.curves)) < _ROUNDING:
            part = replace(part, spectra=(Spectrum.white(0.0),) * len(part.curves))
        parts.append(part)
    curves, spectra = (c for part in parts for c in part.curves), (s for part in parts for s in part.spectra)
    return NoiseModel(tuple(curves), tuple(spectra), colour, tuple(x for part in parts for x in part.typical))


def distinct_channels(pixels: np.ndarray) -> np.ndarray:
    """Grey saved as RGB has one channel, and one channel's noise."""
    first = pixels[..., :1]
    for part in (np.s_[::16, ::16], np.s_[:]):
        if pixels.shape[2] == 1 or not ((pixels[part] == first[part]) | (first[part] != first[part])).all():
            return pixels
    return first


def estimate_image_noise(plane: np.ndarray, known: np.ndarray | None = None) -> float:
    """The σ of white noise in a grey plane (H, W), from windows that lie wholly in `known`; 0 if there are none."""
    held = held_pixels(plane[..., None]) | (False if known is None else ~known)
    return estimate_from_tiles(sample_tiles(plane[..., None], held=held), False, False, white=True).sigmas[0]
