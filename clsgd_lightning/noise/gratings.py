"""Gratings, chirps and rings. Each is a narrow peak in the spectra of small tiles, which noise never has."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq
from scipy.ndimage import maximum_filter

from clsgd_lightning.noise.stabilisation import filled

_SIDE = 32
_HOP = _SIDE // 2
_TAPER = np.sin(np.pi * (np.arange(_SIDE) + 0.5) / _SIDE)
_WINDOW = np.float32(np.outer(_TAPER, _TAPER))
_RADII = np.hypot(fftfreq(_SIDE)[:, None], rfftfreq(_SIDE))
_IS_FINE = _RADII > 0.07  # in cycles a pixel; below it, every image has peaks
_RINGS = np.rint(_RADII * _SIDE / 2).astype(int)
_PROBES = 8  # along each axis
_PEAK = 40.0  # times the usual power at that radius
_IN_THE_PEAKS = 0.3  # of a tile's fine power
_SKIRT = 5.0  # times the usual power
_COMMON = 0.15  # of the tiles


def _spectra(tiles: np.ndarray) -> np.ndarray:
    return rfft2((tiles - tiles.mean(axis=(-2, -1), keepdims=True)) * _WINDOW)


def _peaks(spectra: np.ndarray) -> np.ndarray:
    """Returns the bins of spectra (n, side, side / 2 + 1) that hold a grating: a peak or two with much of the power."""
    powers = np.abs(spectra) ** 2 * _IS_FINE
    highest, totals = powers.max(axis=(1, 2)), powers.sum(axis=(1, 2))
    flags = np.zeros(powers.shape, bool)
    rows, columns = np.divmod(powers.reshape(len(powers), -1).argmax(axis=1), powers.shape[2])
    places = np.rint([fftfreq(_SIDE)[rows] * _HOP, columns / 2]).astype(int)
    halfway = np.abs(spectra[np.arange(len(spectra)), *places]) ** 2  # where an edge has more
    for index in np.flatnonzero(highest > np.maximum(0.1 * _IN_THE_PEAKS * totals, 4 * halfway)):
        tile = powers[index]
        ring = np.sort(tile[(_RINGS[rows[index], columns[index]] == _RINGS) & _IS_FINE])
        usual = ring[len(ring) * 3 // 5]
        if highest[index] > _PEAK * usual:
            near = maximum_filter(tile > 0.5 * highest[index], 5, mode=("wrap", "nearest")) & (tile > _SKIRT * usual)
            flags[index] = near & (tile[near].sum() > _IN_THE_PEAKS * totals[index])
    return flags


@np.errstate(over="ignore", invalid="ignore")  # a marker may be the largest float
def _share_of_gratings(plane: np.ndarray) -> float:
    """Returns their share of some tiles from all over a plane."""
    if min(plane.shape) < _SIDE:
        return 0.0
    tops, lefts = (np.linspace(0, n - _SIDE, min(_PROBES, n // _SIDE + 1), dtype=int) for n in plane.shape)
    tiles = sliding_window_view(plane, (_SIDE, _SIDE))[tops[:, None], lefts].reshape(-1, _SIDE, _SIDE)
    return float(_peaks(_spectra(np.nan_to_num(tiles.astype(np.float32), posinf=0, neginf=0))).any(axis=(1, 2)).mean())


def _at_gratings(plane: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """Returns what a plane has at the places and the frequencies of the gratings in a guide."""
    height, width = plane.shape
    total = np.zeros([_SIDE + length + -length % _HOP for length in plane.shape], np.float32)
    means = plane.mean(), guide.mean()

    def tiles_of(values: np.ndarray, mean: float, top: int) -> np.ndarray:
        """One row of them, since a copy of a large plane would take much memory."""
        band = np.zeros_like(total[:_SIDE])
        first, last = max(0, top - _HOP), min(height, top + _HOP)
        band[first + _HOP - top : last + _HOP - top, _HOP : _HOP + width] = values[first:last] - mean
        return sliding_window_view(band, (_SIDE, _SIDE))[0, ::_HOP]

    for top in range(0, len(total) - _HOP, _HOP):
        own, guiding = tiles_of(plane, means[0], top), tiles_of(guide, means[1], top)
        flags = _peaks(_spectra(guiding))
        for index in np.flatnonzero(flags.any(axis=(1, 2))):
            part = irfft2(_spectra(own[index]) * flags[index]) * _WINDOW
            total[top : top + _SIDE, index * _HOP : index * _HOP + _SIDE] += part
    return total[_HOP:, _HOP:][:height, :width]


def without_gratings(pixels: np.ndarray, invalid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns pixels (H, W, C) to measure the noise in, and `invalid` (C, H, W) for them.

    They are the same, unless gratings would pass for noise. At the borders, those cannot be taken out cleanly.
    """
    measured, unmeasured = pixels, invalid
    for channel, plane in enumerate(np.moveaxis(pixels, 2, 0)):
        if _share_of_gratings(plane) < _COMMON or invalid[channel].all():
            continue
        plane = filled(plane.astype(np.float64), ~invalid[channel])
        if _share_of_gratings(plane) >= _COMMON:
            if measured is pixels:
                measured, unmeasured = pixels.astype(np.float64), invalid.copy()
            measured[..., channel] -= _at_gratings(plane, plane) * ~invalid[channel]
            rim = min(_HOP, min(plane.shape) // 5)
            unmeasured[channel] |= np.pad(np.zeros(np.subtract(plane.shape, 2 * rim), bool), rim, constant_values=True)
    return measured, unmeasured


def give_back_gratings(change: np.ndarray, noisy: np.ndarray) -> None:
    """Takes out of a `change` (H, W) what it would do to the gratings of a `noisy` plane."""
    if _share_of_gratings(noisy) > 2 / _PROBES**2:
        change -= _at_gratings(change, noisy)
