"""The spectrum of each plane, from the quiet blocks' power at several scales.

What is measured is noise plus texture. Texture rises towards low frequencies without end. Noise
that was smoothed, by demosaicing, compression or a slow amplifier, rises from the finest
frequencies and then levels off. Only such a plateau counts as evidence of correlated noise, and
nothing above its continuation is taken for noise.
"""

import math
from typing import NamedTuple

import numpy as np

from clsgd_lightning.noise.blocks import COLUMNS, FINEST, RADIUS, ROWS
from clsgd_lightning.noise.power_spectrum import BLOCK_SIDE, NoisePowerSpectrum

SHARES = (0.15, 0.3, 0.5)  # of the blocks: for white noise, for correlated noise, and for faint noise
# Three rings, an octave apart.
_RINGS = [(low <= RADIUS) & (high > RADIUS) for low, high in ((1.9, 2.9), (3.9, 5.1), (7, 11))]
_PLATEAU_RADIUS = 2.3
_CLEARLY_MORE = 1.3
_UNEVEN = 0.9, 0.5  # surely texture, and surely noise
# Shares of the image's contrast: a plateau this faint does no visible harm if it was texture after all.
_FAINT, _FAINT_CHROMA = 0.016, 0.06
# Above white noise that can be seen, a coarse plateau is the scene, such as a stain's blotches, however high it is.
_STRONGEST_UNSEEN = 0.1
# JPEG wipes faint noise, and most colour noise, from just the blocks that are picked as quiet.
_FAINT_MARGIN, _CHROMA_MARGIN = 1.6, 1.2


class Plateau(NamedTuple):
    """Its variance, which is 0 if there is none, and the scale at which it shows."""

    variance: float
    scale: int


def _rings(power: np.ndarray) -> np.ndarray:
    """(scales, 63) → (scales, 3): log₂ of the deviation in each ring."""
    logs = 0.5 * np.log2(power + 1e-6 * power[0].mean() + 1e-30)
    return np.stack([logs[:, ring].mean(axis=1) for ring in _RINGS], axis=1)


def _ramp(value: float, none: float, full: float) -> float:
    return float(np.clip((value - none) / (full - none), 0, 1))


def _smoothed(power: np.ndarray, variance: float) -> float:
    """From 0 to 1: how unlike white noise the finest frequencies are, or else how negligible beside `variance`."""
    _, middle, fine = _rings(power)[0]
    return max(_ramp(middle - fine, 0.4, 0.8), _ramp(variance / (power[0, FINEST].mean() + 1e-30), 100, 200))


def _along_lines(power: np.ndarray) -> Plateau:
    """A scanning microscope smooths its noise along the lines only, which leaves a plateau across them."""
    for along, across in ((ROWS, COLUMNS), (COLUMNS, ROWS)):
        near, far = (power[0, (across <= 1) & np.isin(along, band)].mean() for band in ((2, 3), (5, 6, 7)))
        if near < 1.5 * far and far > 2 * power[0, FINEST].mean():
            return Plateau(float(far), 0)
    return Plateau(0.0, 0)


def _own_plateau(power: np.ndarray, is_chroma: bool, alone: bool, contrast: float) -> Plateau:
    """The first octave that is flat, below one that is steeper. Colour differences level off much further down."""
    rings, white = _rings(power), float(power[0, FINEST].mean())
    steepest, best = rings[0, 1] - rings[0, 2], _along_lines(power)
    for scale, (coarse, middle, _) in enumerate(rings[: 4 if is_chroma else 2]):
        slope, flat = coarse - middle, 0.7 if is_chroma else 0.5 - 0.1 * scale
        # The sharper the bend, the less flat it need be yet. A colour has better evidence in its other planes.
        flat += 0.3 * alone * _ramp(steepest, 1.2, 2.2)
        trust = _ramp(slope, flat + 0.3, flat) * _ramp(steepest - slope, 0.1, 0.25)
        trust *= _smoothed(power, min(4**coarse, (_STRONGEST_UNSEEN * contrast) ** 2)) if scale else 1
        if (variance := white ** (1 - trust) * 4 ** (trust * coarse)) > max(best.variance, _CLEARLY_MORE * white):
            best = Plateau(variance, scale)
        if trust == 1:
            break
        steepest = max(steepest, slope)
    return best


def _if_even(plateau: Plateau, quietest: np.ndarray, calm: np.ndarray) -> Plateau:
    """Grass and gravel level off too. But noise is as strong in the quietest blocks as in calm ones, and they are not.

    The more steeply the spectrum falls to the finest frequencies, the less a sharp scene can explain it.
    """
    (quietest_rings, *_), (calm_rings, *_) = _rings(quietest), _rings(calm)
    unevenness, steepness = 2 * (calm_rings - quietest_rings)[:2].mean(), calm_rings[1] - calm_rings[2]
    trust, white = _ramp(unevenness / max(steepness - 0.4, 0.1), *_UNEVEN), float(quietest[0, FINEST].mean())
    variance = white ** (1 - trust) * plateau.variance**trust
    return plateau._replace(variance=variance if variance > _CLEARLY_MORE * white else 0.0)


def _plausible_plateau(power: np.ndarray, is_chroma: bool, variance: float) -> Plateau:
    """Up to `variance` is taken for noise without a plateau, if the spectrum falls off like smoothed noise."""
    scale = min(2, len(power) - 1) if is_chroma else 0
    variance = min(variance, 4 ** _rings(power)[scale, 0])
    variance *= _smoothed(power, variance)
    return Plateau(variance if variance > _CLEARLY_MORE * power[0, FINEST].mean() else 0.0, scale)


def _capped(power: np.ndarray, plateau: Plateau) -> NoisePowerSpectrum:
    radii = RADIUS / 2.0 ** np.arange(len(power))[:, None]
    tables = np.minimum(power, plateau.variance * np.maximum(_PLATEAU_RADIUS / 2**plateau.scale / radii, 1) ** 0.3)
    # The two lowest frequencies hold every gradient of light, and the constant one is not measured.
    tables[:, RADIUS == 1] = np.minimum(tables[:, RADIUS == 1], 1.5 * tables[:, _RINGS[0]].mean(axis=1, keepdims=True))
    constant = tables[:, RADIUS == 1].mean(axis=1, keepdims=True)
    return NoisePowerSpectrum(np.hstack([constant, tables]).reshape(-1, BLOCK_SIDE, BLOCK_SIDE))


def white_level(power: np.ndarray) -> float:
    """σ from the power (63,) at full size: that of the finest frequencies, less the tail of the texture."""
    coarse, middle, fine = (float(power[ring].mean()) for ring in (*_RINGS[:2], FINEST))
    rise = max(middle - fine, 0.0)
    texture = 1.3 * rise / max(3.0, (coarse - middle) / (rise + 1e-30) - 1)
    # A lens may end the tail sooner. Then the finest frequencies are level among themselves.
    fall = power[FINEST & (RADIUS < 7.2)].mean() - power[FINEST & (RADIUS > 7.7)].mean()
    return math.sqrt(max(fine - np.clip(2 * fall, 0, texture), fine / 4))


def fit_spectra(measured: np.ndarray, contrast: float, colour: bool) -> list[NoisePowerSpectrum]:
    """The power (3, planes, scales, 63) in each of `SHARES` of the blocks; `contrast` is a channel's range.

    In a `colour`, planes 1 and 2 are the differences between the colours.
    """
    quietest, quiet, calm = measured
    own = [_own_plateau(plane, colour and index > 0, not colour, contrast) for index, plane in enumerate(quiet)]
    spectra = []
    for index, plateau in enumerate(own):
        is_chroma = colour and index > 0
        faint = ((_FAINT_CHROMA if is_chroma else _FAINT * (3**0.5 if colour else 1)) * contrast) ** 2
        generous = calm[index] * (1 if is_chroma else _FAINT_MARGIN**2)
        candidates = [
            (plateau, calm[index]) if is_chroma else (_if_even(plateau, quietest[index], calm[index]), quiet[index])
        ]
        candidates.append((_plausible_plateau(generous, is_chroma, faint), generous))
        if colour and not is_chroma:  # demosaicing leaves about as much noise in brightness as in colour
            shown = 0.5 * min(own[1].variance, own[2].variance)
            candidates.append((_plausible_plateau(quiet[0], False, shown), quiet[0]))
        plateau, power = max(candidates, key=lambda candidate: candidate[0])
        if plateau.variance:
            spectra.append(_capped(power, plateau).scaled(_CHROMA_MARGIN if is_chroma else 1.0))
        else:
            spectra.append(NoisePowerSpectrum.white(white_level(quietest[index, 0])))
    return spectra
