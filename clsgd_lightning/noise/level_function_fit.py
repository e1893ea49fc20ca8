"""The noise level function of one channel, from its homogeneous blocks: the simplest one that they allow.

It is constant, a line (Poisson–Gaussian noise; Foi et al., 2008), a parabola (speckle), or a smooth free curve.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clsgd_lightning.noise.blocks import FINEST, RADIUS, homogeneous_power, texture_energy
from clsgd_lightning.noise.level_function import NoiseLevelFunction

_BINS = 10
_FEWEST_BLOCKS = 10  # in a bin, counted as if they did not overlap
_HOMOGENEOUS_SHARE = 0.3  # of a bin's blocks; fewer hold less texture, and give a noisier estimate
_GOOD_FIT = 2.0  # the reduced χ² below which the simpler function is kept
_SMOOTHING = 0.7  # the penalty on a free function's slope, against its fit
_SPECKLE_REACH = 6.0  # how much darker and brighter than any block its single pixels get
_MIDDLE = (RADIUS > 1.9) & (RADIUS < 6)
_COARSE = (RADIUS > 1.2) & (RADIUS < 3)


class HomogeneousBin(NamedTuple):
    """Blocks of like brightness: their mean, their power (63,), and how many they would be without overlap."""

    level: float
    power: np.ndarray
    blocks: float


class Bins(NamedTuple):
    """By rising brightness. `errors` are relative, and `texture` is how much more a variance may be too high."""

    levels: np.ndarray
    variances: np.ndarray
    errors: np.ndarray
    texture: np.ndarray


def _groups(means: np.ndarray, fewest: int) -> list[np.ndarray]:
    """Blocks of like brightness. Bins are narrow where blocks are many, and still reach into the sparse ends."""
    order = np.argsort(means, kind="stable")
    ranked = means[order]
    even = np.searchsorted(ranked, np.linspace(ranked[0], ranked[-min(fewest, len(ranked))], _BINS + 1)[1:-1])
    cuts = [0]
    for cut in np.union1d(even, np.arange(1, _BINS) * len(means) // _BINS):
        if cut - cuts[-1] >= max(fewest, len(means) // 200) and len(means) - cut >= fewest:
            cuts.append(cut)
    return np.split(order, cuts[1:])


def homogeneous_bins(means: np.ndarray, power: np.ndarray, overlap: float) -> list[HomogeneousBin]:
    """means (n,), power (n, 63) → the homogeneous blocks at each brightness."""
    found = []
    energies = texture_energy(power)
    for group in _groups(means, round(_FEWEST_BLOCKS * overlap)):
        mean_power, chosen = homogeneous_power(power, energies, _HOMOGENEOUS_SHARE, 6 * overlap, group)
        found.append(HomogeneousBin(means[chosen].mean(dtype=float), mean_power, len(chosen) / 2 / overlap))
    return found


def measure_bins(homogeneous: list[HomogeneousBin], white: bool) -> Bins:
    """White noise is measured at the finest frequencies, which hold the least texture. Other noise may lack them."""
    band, tolerance = (FINEST, 0.05) if white else (_MIDDLE, 0.15)
    levels, powers, counts = map(np.array, zip(*homogeneous, strict=True))
    columns = [
        levels,
        powers[:, band].mean(axis=1),
        np.sqrt(2 / (band.sum() * counts)),
        powers[:, _COARSE].mean(axis=1),
    ]
    table = np.stack(columns, axis=1)[np.unique(levels, return_index=True)[1]]
    levels, variances, errors, coarse = table[table[:, 1] > 0].T
    roughness = coarse / variances
    excess = (roughness / (1.0 if white else max(1.0, min(roughness, default=1))) - 1).clip(0)
    return Bins(levels, variances, np.hypot(errors, tolerance), 0.1 * excess)


def _fitted(bins: Bins, fit: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, float]:
    """fit(relative errors) → variances. Texture only adds, so it excuses only the bins above the fit."""
    errors = bins.errors + bins.texture
    for _ in range(4):
        variances = fit(errors)
        misfit = np.log(bins.variances / np.maximum(variances, 1e-3 * bins.variances))
        errors = bins.errors + np.where(misfit > 0, 1, 0.2) * bins.texture
        squares = (misfit / errors) ** 2
        errors = errors * np.sqrt(1 + squares / 9)  # iteratively reweighted: an outlier bin counts less
    return variances, float(squares.mean())


def _line_through(position: np.ndarray, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Least squares with relative `errors`."""
    design = np.stack([np.ones_like(position), position], axis=1)
    weights = 1 / (errors * values)
    return design @ np.linalg.lstsq(design * weights[:, None], values * weights)[0]


def fit_level_function(bins: Bins, spread: float) -> NoiseLevelFunction:
    """Constant, straight, a parabola or free. A free function stays within a factor `spread` of its median."""
    levels = bins.levels
    logs = np.log(bins.variances)
    level, level_misfit = _fitted(bins, lambda errors: np.full_like(logs, np.exp(np.average(logs, weights=errors**-2))))
    if len(levels) < 3 or level_misfit < _GOOD_FIT:
        return NoiseLevelFunction((float(np.median(levels)),), (level[0],))
    position = (levels - levels[0]) / np.ptp(levels)

    def straight(errors: np.ndarray) -> np.ndarray:
        return _line_through(position, bins.variances, errors)

    def smooth(errors: np.ndarray) -> np.ndarray:
        steps = np.diff(np.eye(len(logs)), axis=0) / np.sqrt(np.diff(position) + 0.01)[:, None]
        return np.exp(np.linalg.solve(np.diag(errors**-2) + _SMOOTHING * steps.T @ steps, logs / errors**2))

    line, line_misfit = _fitted(bins, straight)
    if line_misfit < _GOOD_FIT and line[-1] > line[0] > 0:
        # The darkest pixels lie below the darkest blocks.
        below = 0.3 * line[0] / (line[-1] - line[0]) * np.ptp(levels)
        return NoiseLevelFunction((levels[0] - below, levels[-1]), (0.7 * line[0], line[-1]))

    # Speckle's deviation, and not its variance, is a straight line, and spans any range.
    def squared(errors: np.ndarray) -> np.ndarray:
        return _line_through(position, np.sqrt(bins.variances), errors).clip(0) ** 2

    parabola, parabola_misfit = _fitted(bins, squared)
    if parabola_misfit < _GOOD_FIT and parabola[-1] > spread * parabola[0] > 0 and len(levels) >= _BINS // 2:
        dark, bright = np.sqrt(parabola[[0, -1]])
        deviations = np.geomspace(dark / _SPECKLE_REACH, bright * _SPECKLE_REACH, 24)
        knots = levels[0] + (deviations - dark) / (bright - dark) * np.ptp(levels)
        return NoiseLevelFunction(tuple(knots), tuple(deviations**2))
    middle = np.median(bins.variances)
    return NoiseLevelFunction(tuple(levels), tuple(_fitted(bins, smooth)[0].clip(middle / spread, middle * spread)))
