"""The noise power spectrum of each plane, from the power in its homogeneous blocks at several scales.

What is measured is noise plus texture. Texture rises towards low frequencies without end. Noise
that was smoothed, by demosaicing, compression or a slow amplifier, rises from the finest
frequencies and then levels off. Only such a plateau counts as evidence of correlated noise, and
nothing above its continuation is taken for noise.

Slopes are in log₂ of the deviation over an octave. Evidence is graded: each pair of constants below
holds the value at which it begins to count, and that at which it counts fully.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clsgd_lightning.noise.blocks import COLUMNS, FINEST, RADIUS, ROWS
from clsgd_lightning.noise.power_spectrum import BLOCK_SIDE, NoisePowerSpectrum

SHARES = (0.15, 0.3, 0.5)  # of the blocks, the most homogeneous first; see `_Power`
# Three rings of frequencies, an octave apart: coarse, middle and fine.
_RINGS = [(low <= RADIUS) & (high > RADIUS) for low, high in ((1.9, 2.9), (3.9, 5.1), (7, 11))]
_PLATEAU_RADIUS = 2.3
_PLATEAU_RISE = 0.3  # the exponent by which a plateau's variance may still grow towards lower frequencies
_CLEARLY_MORE = 1.3  # times the white noise's variance; a lower plateau is within the measurement's error

_SMOOTHED_SLOPE = (0.4, 0.8)  # at the finest octave, where white noise has none
_NEGLIGIBLE_WHITE = (100, 200)  # a plateau's variance over that of the finest frequencies
_BEND = (0.1, 0.25)  # how much flatter a plateau is than the steepest octave above it
_SHARP_BEND = (1.2, 2.2)  # a slope so steep that the plateau need not be quite flat yet
_UNEVEN = (0.9, 0.5)  # from surely texture to surely noise
# The steepest slope that is still a plateau. A higher one finds more noise, and takes more texture for noise.
_FLAT = 0.5
_FLAT_CHROMA = 0.7
_FLAT_TOLERANCE = 0.3

# Shares of the image's contrast: a plateau this faint does no visible harm if it was texture after all.
_FAINT = 0.016
_FAINT_CHROMA = 0.06
# Above white noise that can be seen, a coarse plateau is the scene, such as blotches of tissue, however high it is.
_STRONGEST_UNSEEN = 0.1
# JPEG wipes faint noise from just the blocks that are picked as homogeneous.
_FAINT_MARGIN = 1.6
# A camera's noise in brightness rises past the middle frequencies, with no plateau in sight. It is taken to reach this
# many times their deviation, but no more than this share of the variance of its noise in colour.
_CAMERA_MARGIN = 1.2
_CAMERA_REACH = 2.3
_SHARE_OF_CHROMA = 0.35
_RISE_IN_COLOUR = 0.55


class _Power(NamedTuple):
    """One plane's power (scales, 63) in each of `SHARES` of its blocks: for white, correlated and faint noise."""

    strict: np.ndarray
    usual: np.ndarray
    lenient: np.ndarray


class Plateau(NamedTuple):
    """Its variance, which is 0 if there is none, and the scale at which it shows."""

    variance: float
    scale: int


def _rings(power: np.ndarray) -> np.ndarray:
    """(scales, 63) → (scales, 3): log₂ of the deviation in each ring."""
    logs = 0.5 * np.log2(power + 1e-6 * power[0].mean() + 1e-30)
    return np.stack([logs[:, ring].mean(axis=1) for ring in _RINGS], axis=1)


def _white_variance(power: np.ndarray) -> float:
    return float(power[0, FINEST].mean())


def _evidence(value: float, none: float, full: float) -> float:
    """From 0 to 1."""
    return float(np.clip((value - none) / (full - none), 0, 1))


def _evidence_of_smoothing(power: np.ndarray, variance: float) -> float:
    """How unlike white noise the finest frequencies are, or else how negligible beside `variance`."""
    _, middle, fine = _rings(power)[0]
    falling = _evidence(middle - fine, *_SMOOTHED_SLOPE)
    negligible = _evidence(variance / (_white_variance(power) + 1e-30), *_NEGLIGIBLE_WHITE)
    return max(falling, negligible)


def _plateau_across_lines(power: np.ndarray) -> Plateau:
    """A scanning microscope smooths its noise along the lines only, which leaves a plateau across them."""
    for along, across in ((ROWS, COLUMNS), (COLUMNS, ROWS)):
        near = power[0, (across <= 1) & np.isin(along, (2, 3))].mean()
        far = power[0, (across <= 1) & np.isin(along, (5, 6, 7))].mean()
        if near < 1.5 * far and far > 2 * _white_variance(power):
            return Plateau(float(far), 0)
    return Plateau(0.0, 0)


def _measured_plateau(power: np.ndarray, is_chroma: bool, is_grey: bool, contrast: float) -> Plateau:
    """The first octave that is flat, below one that is steeper. Colour differences level off much further down."""
    rings = _rings(power)
    white = _white_variance(power)
    steepest = rings[0, 1] - rings[0, 2]
    best = _plateau_across_lines(power)
    for scale, (coarse, middle, _) in enumerate(rings[: 4 if is_chroma else 2]):
        slope = coarse - middle
        flat = _FLAT_CHROMA if is_chroma else _FLAT - 0.1 * scale
        if is_grey:  # a colour has better evidence in its other planes
            flat += _FLAT_TOLERANCE * _evidence(steepest, *_SHARP_BEND)
        trust = _evidence(slope, flat + _FLAT_TOLERANCE, flat) * _evidence(steepest - slope, *_BEND)
        if scale > 0:
            trust *= _evidence_of_smoothing(power, min(4**coarse, (_STRONGEST_UNSEEN * contrast) ** 2))
        variance = white ** (1 - trust) * 4 ** (trust * coarse)
        if variance > max(best.variance, _CLEARLY_MORE * white):
            best = Plateau(variance, scale)
        if trust == 1:
            break
        steepest = max(steepest, slope)
    return best


def _unless_texture(plateau: Plateau, power: _Power) -> Plateau:
    """Grass and gravel level off too. But noise is as strong in the most homogeneous blocks as in others.

    The more steeply the spectrum falls to the finest frequencies, the less a sharp scene can explain it.
    """
    strict = _rings(power.strict)[0]
    lenient = _rings(power.lenient)[0]
    unevenness = 2 * (lenient - strict)[:2].mean()
    steepness = lenient[1] - lenient[2]
    trust = _evidence(unevenness / max(steepness - _SMOOTHED_SLOPE[0], 0.1), *_UNEVEN)
    white = _white_variance(power.strict)
    variance = white ** (1 - trust) * plateau.variance**trust
    return Plateau(variance if variance > _CLEARLY_MORE * white else 0.0, plateau.scale)


def _plausible_plateau(power: np.ndarray, is_chroma: bool, variance: float) -> Plateau:
    """Up to `variance` is taken for noise without a plateau, if the spectrum falls off like smoothed noise."""
    scale = min(2, len(power) - 1) if is_chroma else 0
    variance = min(variance, 4 ** _rings(power)[scale, 0])
    variance *= _evidence_of_smoothing(power, variance)
    return Plateau(variance if variance > _CLEARLY_MORE * _white_variance(power) else 0.0, scale)


def _capped(power: np.ndarray, plateau: Plateau, exponent: float) -> NoisePowerSpectrum:
    """The measured power, but nowhere above the plateau's continuation."""
    radii = RADIUS / 2.0 ** np.arange(len(power))[:, None]
    rise = np.maximum(_PLATEAU_RADIUS / 2**plateau.scale / radii, 1) ** exponent
    tables = np.minimum(power, plateau.variance * rise)
    # The two lowest frequencies hold every gradient of light, and the constant one is not measured.
    lowest = RADIUS == 1
    tables[:, lowest] = np.minimum(tables[:, lowest], 1.5 * tables[:, _RINGS[0]].mean(axis=1, keepdims=True))
    constant = tables[:, lowest].mean(axis=1, keepdims=True)
    return NoisePowerSpectrum(np.hstack([constant, tables]).reshape(-1, BLOCK_SIDE, BLOCK_SIDE))


def white_level(power: np.ndarray) -> float:
    """σ from the power (63,) at full size: that of the finest frequencies, less the tail of the texture."""
    coarse, middle, fine = (float(power[ring].mean()) for ring in (*_RINGS[:2], FINEST))
    rise = max(middle - fine, 0.0)
    texture = 1.3 * rise / max(3.0, (coarse - middle) / (rise + 1e-30) - 1)
    # A lens may end the tail sooner. Then the finest frequencies are level among themselves.
    fall = power[FINEST & (RADIUS < 7.2)].mean() - power[FINEST & (RADIUS > 7.7)].mean()
    return math.sqrt(max(fine - np.clip(2 * fall, 0, texture), fine / 4))


def _spectrum_under(candidates: list[tuple[Plateau, np.ndarray]], power: _Power, exponent: float) -> NoisePowerSpectrum:
    """From the highest of the plateaus, each with the power that it caps. Without any, the noise is white."""
    plateau, measured = max(candidates, key=lambda candidate: candidate[0])
    if plateau.variance:
        return _capped(measured, plateau, exponent)
    return NoisePowerSpectrum.white(white_level(power.strict[0]))


def _chroma_spectrum(power: _Power, plateau: Plateau, contrast: float) -> NoisePowerSpectrum:
    faint = _plausible_plateau(power.lenient, True, (_FAINT_CHROMA * contrast) ** 2)
    return _spectrum_under([(plateau, power.lenient), (faint, power.lenient)], power, _RISE_IN_COLOUR)


def _brightness_spectrum(
    power: _Power, plateau: Plateau, contrast: float, in_chroma: float = 0.0, chroma: Sequence[NoisePowerSpectrum] = ()
) -> NoisePowerSpectrum:
    """`in_chroma` is the variance of the plateau in the colour differences, whose spectra are `chroma`."""
    generous = power.lenient * _FAINT_MARGIN**2
    candidates = [
        (_unless_texture(plateau, power), power.usual),
        (_plausible_plateau(generous, False, (_FAINT * contrast) ** 2), generous),
        # Demosaicing leaves about as much noise in brightness as in colour.
        (_plausible_plateau(power.usual, False, 0.5 * in_chroma), power.usual),
    ]
    if chroma:
        coarse = np.mean([spectrum.tables[:3][-1].ravel()[1:][_RINGS[0]] for spectrum in chroma])
        reach = min(_SHARE_OF_CHROMA * float(coarse), _CAMERA_REACH**2 * 4 ** _rings(power.usual)[0, 1])
        lenient = power.lenient * _CAMERA_MARGIN**2
        candidates.append((_plausible_plateau(lenient, False, reach), lenient))
    return _spectrum_under(candidates, power, _RISE_IN_COLOUR if chroma else _PLATEAU_RISE)


def fit_spectra(measured: np.ndarray, contrast: float, colour: bool) -> list[NoisePowerSpectrum]:
    """The power (3, planes, scales, 63) in each of `SHARES` of the blocks; `contrast` is a channel's range.

    In a `colour`, planes 1 and 2 are the differences between the colours.
    """
    powers = [_Power(*plane) for plane in measured.swapaxes(0, 1)]
    if not colour:
        plateaus = [_measured_plateau(power.usual, False, True, contrast) for power in powers]
        return [_brightness_spectrum(*pair, contrast) for pair in zip(powers, plateaus, strict=True)]
    plateaus = [_measured_plateau(power.usual, index > 0, False, contrast) for index, power in enumerate(powers)]
    in_chroma = min(plateaus[1].variance, plateaus[2].variance)
    chroma = [_chroma_spectrum(powers[index], plateaus[index], contrast) for index in (1, 2)]
    return [_brightness_spectrum(powers[0], plateaus[0], 3**0.5 * contrast, in_chroma, chroma), *chroma]
