"""One column of a table on its own terms: its histogram, and the scale on which it is sketched."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

_MOST_BINS = 128  # beside those of the tails and of repeated values
_ROWS_IN_THE_LAST_BIN = 2
_NEARLY_LINEAR = 0.98  # the correlation of a column with its scores, from which it needs none
_OUTER_EDGES = 2 ** np.arange(-3, 9, 0.5)  # in deviations, for later data that lies beyond the first


def interpolated(x: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and the slopes of a broken line, whose end pieces go on for ever."""
    piece = np.searchsorted(xs, x, "right").clip(1, len(xs) - 1) - 1
    slopes = (np.diff(ys) / np.diff(xs))[piece]
    return ys[piece] + slopes * (x - xs[piece]), slopes


def edges_for(values: np.ndarray) -> np.ndarray:
    """Bins of about equal counts, finer in the tails. A value that often repeats gets a narrow bin of its own."""
    distinct, counts = np.unique(values, return_counts=True)
    total = len(values)
    bins = int(np.clip(math.sqrt(total), 2, _MOST_BINS))
    tail = 2.0 ** -np.arange(1, math.log2(max(1, total / bins / _ROWS_IN_THE_LAST_BIN))) / bins
    levels = np.concatenate([np.arange(bins) / bins, tail, 1 - tail])
    is_discrete = len(distinct) <= min(2 * _MOST_BINS, total / 4)
    repeats = (counts >= max(3, total / bins / 2)) | is_discrete
    starts = repeats.copy()
    starts[np.searchsorted(counts.cumsum(), levels * total, "right")] = True
    gaps = np.diff(distinct)
    step = float(np.median(gaps)) if len(gaps) else max(1.0, 1e-9 * abs(distinct[0]))
    left = distinct - np.append(step, gaps).clip(max=step) / 2
    right = distinct + np.append(gaps, step).clip(max=step) / 2
    meets_next = np.append(starts[1:] & (gaps < 1.001 * step), False)
    return np.unique(np.concatenate([left[starts], right[repeats & ~meets_next], right[-1:]]))


def _moments(values: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    mean = values[0] + shares @ (values - values[0])
    return float(mean), math.sqrt(shares @ (values - mean) ** 2)


def _standardised(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    mean, deviation = _moments(values, shares)
    return (values - mean) / deviation


@dataclass(frozen=True)
class Marginal:
    """Sketches merge if all is equal but their `bins` and `is_whole`, which tell of their own rows.

    edges: of the histogram. A word is held as its place among the `words`.
    mean, deviation: the column's linear scale, which is (x − mean) / 2·deviation.
    knots: (x, coordinate) of a scale that follows the ranks, where a linear one would hide most rows in a corner.
    bounds: of a private table.
    bins: (lowest value, highest value, share of the rows) of each bin that has any.
    date_format: for `strftime`, if the values are days or seconds since 1970.
    """

    edges: tuple[float, ...]
    mean: float = 0.0
    deviation: float = 0.5
    knots: tuple[tuple[float, ...], ...] = ()
    words: tuple[str, ...] = ()
    bounds: tuple[float, ...] = ()
    bins: tuple[tuple[float, ...], ...] = field(default=(), compare=False)
    is_whole: bool = field(default=False, compare=False)
    date_format: str = ""

    def __post_init__(self) -> None:
        for name, width in (("edges", 0), ("bounds", 0), ("knots", 2), ("bins", 3)):
            array = np.array(getattr(self, name), float).reshape(-1, width or 1)
            if not np.isfinite(array).all() or (np.diff(array[:, 0]) <= 0).any():
                raise ValueError(f"the {name} of a column do not rise")
            object.__setattr__(self, name, tuple(map(tuple, array.tolist()) if width else array[:, 0].tolist()))
        object.__setattr__(self, "words", tuple(map(str, self.words)))
        is_sound = len(self.edges) > 1 and len(self.knots) != 1 and all(share > 0 for *_, share in self.bins)
        if not is_sound or not math.isfinite(self.mean) or not 0 < self.deviation < math.inf:
            raise ValueError("a column has no histogram or no scale")

    @classmethod
    def of(cls, values: np.ndarray, words: tuple[str, ...] = ()) -> "Marginal":
        edges = np.arange(len(words) + 1) - 0.5 if words else edges_for(values)
        mean, deviation = _moments(values, np.full(len(values), 1 / len(values)))
        counted = cls(tuple(edges), mean, deviation or 0.5, words=words).counting(values)
        return counted.with_ranks()

    def with_scale(self) -> "Marginal":
        """From its histogram alone."""
        low, high, shares = np.array(self.bins).T
        mean, between = _moments((low + high) / 2, shares)
        deviation = math.sqrt(between**2 + shares @ (high - low) ** 2 / 12)
        return replace(self, mean=mean, deviation=deviation or (self.edges[-1] - self.edges[0]) / 2).with_ranks()

    def with_ranks(self) -> "Marginal":
        """Halfway between the linear scale and normal scores, if that differs much from the linear scale."""
        low, high, shares = np.array(self.bins).T
        if len(shares) < 3:
            return self
        centres = (low + high) / 2
        linear = _standardised(centres, shares)
        scores = _standardised(_standardised(ndtri(shares.cumsum() - shares / 2), shares) + linear.clip(-3, 3), shares)
        if shares @ (linear * scores) >= _NEARLY_LINEAR:
            return self
        # A few far values must not set the scale at which the rest is denoised.
        trimmed = _moments(centres.clip(*self.quantiles(np.array([0.002, 0.998]))), shares)
        mean, deviation = trimmed if trimmed[1] else (self.mean, self.deviation)
        return replace(self, mean=mean, deviation=deviation, knots=tuple(zip(centres, scores / 2, strict=True)))

    @cached_property
    def all_edges(self) -> np.ndarray:
        reach = self.deviation * _OUTER_EDGES
        return np.unique(np.concatenate([self.edges[0] - reach, self.edges, self.edges[-1] + reach]))

    def _with_bins(self, low: np.ndarray, high: np.ndarray, shares: np.ndarray, is_whole: bool) -> "Marginal":
        """Those that share a bin are joined."""
        order = np.argsort(low, kind="stable")
        starts = np.unique(np.searchsorted(self.all_edges, low[order], "right"), return_index=True)[1]
        bins = low[order][starts], np.maximum.reduceat(high[order], starts), np.add.reduceat(shares[order], starts)
        return replace(self, bins=tuple(zip(*bins, strict=True)), is_whole=is_whole)

    def counting(self, values: np.ndarray) -> "Marginal":
        """The same scale, with the histogram of these values."""
        return self._with_bins(values, values, np.full(len(values), 1 / len(values)), not (values % 1).any())

    def plus(self, other: "Marginal", share: float) -> "Marginal":
        """The histogram of both, of which the other has that share."""
        if other is self:
            return self
        bins = np.vstack([np.array(self.bins) * [1, 1, 1 - share], np.array(other.bins) * [1, 1, share]])
        return self._with_bins(bins[:, 0], bins[:, 1], bins[:, 2], self.is_whole and other.is_whole)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        low, high, shares = np.array(self.bins).T
        ends = shares.cumsum()
        index = np.searchsorted(ends, levels).clip(max=len(ends) - 1)
        within = (1 - (ends[index] - levels) / shares[index]).clip(0, 1)
        offsets = within * (high[index] - low[index] + self.is_whole)
        return np.minimum(low[index] + (np.floor(offsets) if self.is_whole else offsets), high[index])

    @property
    def is_constant(self) -> bool:
        return self.bins[0][0] == self.bins[-1][1]

    @property
    def has_ties(self) -> bool:
        return sum(share for low, high, share in self.bins if low == high) > 0.1

    def levels(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distribution function and the density, with each bin's share spread over it. No bin is quite empty."""
        edges = self.all_edges
        low, _, shares = np.array(self.bins).T
        places = np.searchsorted(edges, low, "right").clip(1, len(edges) - 1)
        cumulative = (np.bincount(places, shares, len(edges)) + 1e-3 / len(edges)).cumsum()
        levels, densities = interpolated(values, edges, cumulative / (cumulative[-1] + cumulative[0]))
        return levels.clip(1e-12, 1 - 1e-12), densities

    def coordinates(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the scale of the sketch, and their slopes."""
        if not self.knots:
            return (values - self.mean) / (2 * self.deviation), np.full(len(values), 0.5 / self.deviation)
        xs, ys = np.array(self.knots).T
        inside = values.clip(xs[0], xs[-1])
        coordinates, slopes = interpolated(inside, xs, ys)
        beyond = (values - inside) / self.deviation
        slopes = np.where(np.abs(beyond) > 1e-9, 0.25 / self.deviation / np.hypot(1, beyond), slopes)
        return coordinates + 0.25 * np.arcsinh(beyond), slopes

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        if not self.knots:
            return self.mean + 2 * self.deviation * coordinates
        xs, ys = np.array(self.knots).T
        beyond = (coordinates - coordinates.clip(ys[0], ys[-1])).clip(-100, 100)
        return np.interp(coordinates, ys, xs) + self.deviation * np.sinh(4 * beyond)
