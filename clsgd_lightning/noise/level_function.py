"""The noise level function (variance against brightness), and its variance-stabilising transform."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_SPECKLE_BEND = 0.02  # the first slope over the mean one, below which the variance does not come from counting


@dataclass(frozen=True)
class NoiseLevelFunction:
    """Variance against brightness: straight between its knots, constant before the first, and continued past the
    last if it rises there. One knot is noise of one level, and two are Poisson–Gaussian noise.

    Parameters
    ----------
    levels
        The brightness at each knot, rising.
    variances
        The variance there.

    Examples
    --------
    >>> NoiseLevelFunction((0, 10), (1, 21)).variance(np.array([5.0]))
    array([11.])
    """

    levels: tuple[float, ...]
    variances: tuple[float, ...]

    def __post_init__(self) -> None:
        levels = np.asarray(self.levels, float)
        variances = np.asarray(self.variances, float)
        if levels.ndim != 1 or not levels.size or levels.shape != variances.shape:
            raise ValueError("a level function needs as many variances as levels")
        if not np.isfinite([levels, variances]).all() or (np.diff(levels) <= 0).any() or (variances <= 0).any():
            raise ValueError("a level function needs rising levels and positive variances")
        object.__setattr__(self, "levels", tuple(levels.tolist()))
        object.__setattr__(self, "variances", tuple(variances.tolist()))

    @property
    def is_constant(self) -> bool:
        return len(self.levels) == 1

    def with_anscombe_offset(self) -> "NoiseLevelFunction":
        """With Anscombe's 3/8 at the dark end, or the step from no photon to one is stretched far too much."""
        if self.is_constant:
            return self
        gain = (self.variances[-1] - self.variances[0]) / np.ptp(self.levels)
        first_gain = (self.variances[1] - self.variances[0]) / (self.levels[1] - self.levels[0])
        if gain <= 0 or 0 < first_gain < _SPECKLE_BEND * gain:
            return self
        photons = np.array(self.variances) / gain**2
        return NoiseLevelFunction(self.levels, tuple(gain**2 * (photons + 0.375 * np.exp(-photons / 2))))

    @cached_property
    def _segments(self) -> np.ndarray:
        """(4, knots + 1): each segment's starting level, stabilised level, deviation and slope."""
        levels = np.array(self.levels)
        deviations = np.sqrt(self.variances)
        slopes = np.diff(self.variances) / np.diff(levels)
        stabilised = np.cumsum([0, *(2 * np.diff(levels) / (deviations[1:] + deviations[:-1]))])
        starts = [np.insert(values, 0, values[0]) for values in (levels, stabilised, deviations)]
        return np.stack([*starts, [0, *slopes, max([0, *slopes[-1:]])]])

    def _segment_of(self, values: np.ndarray, row: int) -> list[np.ndarray]:
        if self.is_constant:
            return list(self._segments[:, 0])
        index = np.zeros(np.shape(values), np.int8 if len(self.levels) < 128 else np.intp)
        for knot in self._segments[row, 1:]:  # for a few knots, several times faster than a search
            index += values > knot
        index = index.astype(np.intp)
        return [column.take(index) for column in self._segments]

    def variance(self, values: np.ndarray) -> np.ndarray:
        level, _, deviation, slope = self._segment_of(values, 0)
        return deviation**2 + slope * (values - level)

    def stabilise(self, values: np.ndarray) -> np.ndarray:
        """f(x) = ∫ dx / √variance(x), in float64. For a straight line, the generalised Anscombe transform."""
        level, start, deviation, slope = self._segment_of(values, 0)
        step = values - level
        if self.is_constant:
            return step / deviation
        return start + 2 * step / (deviation + np.sqrt(deviation**2 + slope * step))

    def invert(self, stabilised: np.ndarray) -> np.ndarray:
        """f⁻¹. Of a mean of f, it is biased by the curvature of f: see `stabilisation.unstabilise`."""
        level, start, deviation, slope = self._segment_of(stabilised, 1)
        step = stabilised - start
        return level + step * (deviation + slope * step / 4)
