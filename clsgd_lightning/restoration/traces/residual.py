"""The check on what a denoiser has removed. It must look like white Gaussian noise, and the rest is given back.

With σ = 1, the removed part r of a trace y has E|r|² ≤ 1 and E[r·y*] = 1 at every time and frequency, if the estimate
is the posterior mean. Where either is larger by more than chance, a Wiener filter returns the excess.
"""

import math

import numpy as np
from scipy.ndimage import uniform_filter

from clsgd_lightning.noise.traces import between_events, floor_between_lines
from clsgd_lightning.restoration.traces.spectra import analysed, coverage_of, synthesised

# The length of a frame, and over how many frames and bins the powers are averaged.
_VIEWS = ((1024, 65, 1), (128, 65, 5), (128, 3, 3))  # for lines, for bands, and for chirps and bursts
_CHANCE = 4.2  # in deviations
_LOPSIDED, _HEAVY = 0.25, 0.9  # skewness, and excess kurtosis
_AGREES, _CLEAR = 0.2, 3.0  # in σ: the quiet steps, and the floor
_LARGEST = 4.5  # of one sample, in σ


def _beyond_chance(cells: np.ndarray) -> np.ndarray:
    """What a mean of that many exponential variables hardly ever passes (Wilson and Hilferty, 1931)."""
    return (1 - 1 / (9 * cells) + _CHANCE / np.sqrt(9 * cells)) ** 3


def _signal_in(removed: np.ndarray, noisy: np.ndarray, known: np.ndarray, view: tuple[int, int, int]) -> np.ndarray:
    length, frames, bins = view
    r, y = analysed(removed, length), analysed(noisy, length)
    coverage = uniform_filter(coverage_of(known, length), (frames, 1), mode="constant").clip(1e-3)
    cells = np.maximum(1, coverage * frames * max(1, 0.75 * bins) * 0.85)  # overlapping ones are not independent

    def mean(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        products = first.real * second.real + first.imag * second.imag
        return uniform_filter(products, (frames, bins), mode=("constant", "mirror")) / coverage

    limit = _beyond_chance(cells)
    power = mean(r, r)
    gains = np.where(power > limit, 1 - 1 / power.clip(1), 0)
    back = gains * r
    if frames > 3:
        whole = mean(y, y).clip(1)
        excess = (1 - gains) * mean(r, y) - 1
        is_excess = excess > np.maximum(limit - 1, _CHANCE * np.sqrt(whole / (2 * cells)))
        back += np.where(is_excess, excess / whole, 0) * y
    return synthesised(back, len(removed))


def is_like_pulses(removed: np.ndarray, noisy: np.ndarray) -> bool:
    """Dense pulses and brief bursts have the flat spectrum of noise, but are far more lopsided or heavy-tailed.

    They do no harm if σ was measured between them.
    """
    values = removed[:: max(1, len(removed) >> 14)].astype(np.float64)
    values = (values - values.mean()) / (values.std() or 1.0)
    squares, chance = values**2, 3 * math.sqrt(6 / len(values))
    is_lopsided = abs(np.mean(squares * values)) > max(_LOPSIDED, chance)
    is_heavy = np.mean(squares**2) - 3 > max(_HEAVY, 3 * chance)
    return bool(is_lopsided or is_heavy) and not _was_measured_between_pulses(noisy)


def _was_measured_between_pulses(noisy: np.ndarray) -> bool:
    """Whether the quiet steps show σ = 1, and the spectrum's floor is higher."""
    return abs(between_events(noisy, 1, 0.03)[0] ** 0.5 - 1) < _AGREES and floor_between_lines(noisy) > _CLEAR


def noise_in(removed: np.ndarray, noisy: np.ndarray, known: np.ndarray) -> np.ndarray:
    """What was rightly `removed` from a float32 trace with white noise of σ = 1."""
    removed = removed * known
    for view in _VIEWS:
        removed = (removed - _signal_in(removed, noisy, known, view)) * known
    return np.where(np.abs(removed) > _LARGEST, np.sign(removed), removed)
