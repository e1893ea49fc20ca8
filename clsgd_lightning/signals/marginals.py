"""One column of a table on its own terms: its histogram, and the scale on which it is sketched."""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import norm
from scipy.special import ndtri

from clsgd_lightning.formats.fields import Field
from clsgd_lightning.signals.histograms import Steps, bins_of, cuts_between, repeated_among

_ENOUGH_FOR_STEPS = 100  # distinct values
_OUTSIDE = 0.03  # of a density's mass, which is spread over all bins, also those beyond the rounded-off ends
_NEARLY_LINEAR = 0.98  # the correlation of a column with its scores, from which it needs none
_OUTER_EDGES = 2 ** np.arange(-3, 9, 0.5)  # in deviations, for later data that lies beyond the first


def interpolated(x: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and the slopes of a broken line, whose end pieces go on for ever."""
    piece = np.searchsorted(xs, x, "right").clip(1, len(xs) - 1) - 1
    slopes = (np.diff(ys) / np.diff(xs))[piece]
    return ys[piece] + slopes * (x - xs[piece]), slopes


def _moments(values: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    mean = values[0] + shares @ (values - values[0])
    return float(mean), float(norm(np.sqrt(shares) * (values - mean)))  # whose squares cannot overflow


def _standardised(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    mean, deviation = _moments(values, shares)
    return (values - mean) / deviation


@dataclass(frozen=True)
class Marginal:
    """A column's type, its histogram and its scale. Two are equal if the Fourier moments on their scales add up.

    edges: of the histogram. A word is held as its place among the field's words.
    mean, deviation: the column's linear scale, which is (x − mean) / 2·deviation.
    knots: (x, coordinate) of a scale that follows the ranks, where a linear one would hide most rows in a corner.
    bounds: of a private table.
    bins: (lowest value, highest value, share) of each bin, among the rows that have a value.
    gaps: the share of the rows that have none.
    noise, noisy: of a private table, the deviation of a share's noise, and for words and few values each (value, share)
        as it was released. What the noise hides may stand out once several tables are pooled.
    """

    edges: tuple[float, ...] = field(compare=False)
    mean: float = 0.0
    deviation: float = 0.5
    knots: tuple[tuple[float, ...], ...] = ()
    bounds: tuple[float, ...] = field(default=(), compare=False)
    bins: tuple[tuple[float, ...], ...] = field(default=(), compare=False)
    steps: Steps = field(default=Steps(), compare=False)
    gaps: float = field(default=0.0, compare=False)
    noise: float = field(default=0.0, compare=False)
    noisy: tuple[tuple[float, ...], ...] = field(default=(), compare=False)
    field: Field = field(default=Field(), compare=False)

    def __post_init__(self) -> None:
        for name, width in (("edges", 0), ("bounds", 0), ("knots", 2), ("bins", 3), ("noisy", 2)):
            array = np.array(getattr(self, name), float).reshape(-1, width or 1)
            if not np.isfinite(array).all() or (np.diff(array[:, 0]) <= 0).any():
                raise ValueError(f"the {name} of a column do not rise")
            object.__setattr__(self, name, tuple(map(tuple, array.tolist()) if width else array[:, 0].tolist()))
        object.__setattr__(self, "steps", Steps(*map(float, self.steps)))
        is_sound = len(self.edges) > 1 and len(self.knots) != 1 and all(share >= 0 for *_, share in self.bins)
        if not is_sound or not math.isfinite(self.mean) or not 0 < self.deviation < math.inf:
            raise ValueError("a column has no histogram or no scale")

    @classmethod
    def of(cls, values: np.ndarray, field: Field, min_count: int = 5) -> "Marginal":
        """Returns the marginal of a column's values, with NaN for gaps."""
        known = values[np.isfinite(values)]
        if field.words or not len(known):
            codes = np.arange(max(1, len(field.words)))
            return cls.of_bins(np.c_[codes, codes, np.ones(len(codes))], Steps(1), field).counting(values).with_scale()
        distinct, counts = np.unique(known, return_counts=True)
        is_limit = np.isin(distinct, [value for value, _ in field.limits])
        is_repeated = repeated_among(counts, min_count) | is_limit
        # A value that stands for "more than that", such as 99999, may be off the steps of all others.
        steps = Steps.of(distinct[~is_repeated if (~is_repeated).sum() > _ENOUGH_FOR_STEPS else ~is_limit])
        bins = bins_of(distinct, counts, is_repeated, steps, min_count)
        marginal = replace(cls.of_bins(bins, steps, field), gaps=1 - len(known) / len(values)).with_scale()
        mean, deviation = _moments(known.clip(*marginal.range), np.full(len(known), 1 / len(known)))
        return replace(marginal, mean=mean, deviation=deviation).with_ranks() if len(bins) > 1 else marginal

    @classmethod
    def of_bins(cls, bins: np.ndarray, steps: Steps, field: Field) -> "Marginal":
        """Returns a marginal that has no scale yet. A bin of one value gets a narrow stretch between the edges."""
        lows, highs, _ = bins.T
        apart = np.diff(lows / 2 + highs / 2)
        width = steps.size or (float(np.median(apart)) / 4 if len(apart) else max(1.0, 1e-9 * abs(lows[0])))
        edges = np.unique(np.append(lows - width / 2 * (lows == highs), highs + width / 2 * (lows == highs)))
        edges = edges[np.append(True, np.diff(edges) > 1e-6 * min(width, np.ptp(edges)))]  # neighbours may share one
        return cls(tuple(edges), bins=tuple(map(tuple, bins)), steps=steps, field=field)

    @classmethod
    def from_dict(cls, described: dict[str, Any]) -> "Marginal":
        values = dict(described)
        if "field" in values:
            return cls(field=Field(**values.pop("field")), **values)
        earlier = Field.of_version_5(values.pop("words", ()), values.pop("date_format", ""))
        is_whole = values.pop("is_whole", False)
        is_counted = is_whole and earlier.type == "number"
        return cls(**values, steps=Steps(is_whole), field=replace(earlier, stored="int64") if is_counted else earlier)

    def as_dict(self) -> dict[str, Any]:
        usual = asdict(Field())
        own = {name: value for name, value in asdict(self.field).items() if value != usual[name]}
        return {name: getattr(self, name) for name in self.__dataclass_fields__} | {"field": own}

    @property
    def words(self) -> tuple[str, ...]:
        return self.field.words

    @property
    def is_whole(self) -> bool:
        return self.steps.size > 0 and not (self.steps.size % 1 or self.steps.origin % 1)

    @property
    def range(self) -> tuple[float, float]:
        return self.bins[0][0], self.bins[-1][1]

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """Returns the nearest steps, but for values that are bins by themselves."""
        is_repeated = np.isin(values, [low for low, high, _ in self.bins if low == high])
        return np.where(is_repeated, values, self.steps.nearest(values))

    def on_scale_of(self, other: "Marginal") -> "Marginal":
        return replace(self, mean=other.mean, deviation=other.deviation, knots=other.knots)

    def with_scale(self) -> "Marginal":
        """Returns it with the scale that its histogram suggests."""
        low, high, shares = np.array(self.bins).T
        mean, between = _moments((low + high) / 2, shares)
        deviation = math.hypot(between, norm(np.sqrt(shares / 12) * (high - low)))
        return replace(self, mean=mean, deviation=deviation or (self.edges[-1] - self.edges[0]) / 2).with_ranks()

    def with_ranks(self) -> "Marginal":
        """Returns it halfway between the linear scale and normal scores, if those differ much."""
        low, high, shares = np.array([entry for entry in self.bins if entry[2] > 1e-12]).T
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

    def _nearest_bins(self, values: np.ndarray) -> np.ndarray:
        return np.searchsorted(cuts_between(*np.array(self.bins).T[:2]), values, "right")

    def counting(self, values: np.ndarray) -> "Marginal":
        """Returns the same bins and scale, with the shares of these values."""
        known = values[np.isfinite(values)]
        counts = np.bincount(self._nearest_bins(known), minlength=len(self.bins)) + (not len(known))
        bins = np.c_[np.array(self.bins)[:, :2], counts / counts.sum()]
        return replace(self, bins=tuple(map(tuple, bins)), gaps=1 - len(known) / max(1, len(values)))

    def holds(self, values: np.ndarray) -> bool:
        """Whether next to none of these values lies outside its bins, or off its steps."""
        known = values[np.isfinite(values)]
        low, high, _ = np.array(self.bins)[self._nearest_bins(known)].T
        is_inside = np.isclose(known, self.steps.nearest(known.clip(low, high)), rtol=1e-7, atol=0) | (known == low)
        return bool((~is_inside).sum() <= 0.002 * len(known) + min(6, len(known) / 5)) and self.gaps < 1

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        low, high, shares = np.array([entry for entry in self.bins if entry[2]]).T
        ends = shares.cumsum()
        index = np.searchsorted(ends, levels).clip(max=len(ends) - 1)
        within = (1 - (ends[index] - levels) / shares[index]).clip(0, 1)
        return np.where(low[index] < high[index], self.steps.between(low[index], high[index], within), low[index])

    @property
    def is_constant(self) -> bool:
        return self.bins[0][0] == self.bins[-1][1]

    @property
    def has_ties(self) -> bool:
        return sum(share for low, high, share in self.bins if low == high) > 0.1

    def levels(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distribution function and the density, with each bin's share spread over it. No bin is quite empty."""
        edges = self.all_edges
        low, high, shares = np.array(self.bins).T
        places = np.searchsorted(edges, (low + high) / 2, "right").clip(1, len(edges) - 1)
        cumulative = (np.bincount(places, shares, len(edges)) + _OUTSIDE / len(edges)).cumsum()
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
