"""The bins of a column of numbers. None of their ends is a value that only a few rows have.

A value that many rows have is a bin by itself. The others lie in ranges, whose ends are means of several values.
"""

import math
from typing import NamedTuple

import numpy as np

from clsgd_lightning.formats.fields import OTHER, Field

_MOST_RANGES = 128  # beside those of the tails
_MOST_REPEATED = 1000  # values that are bins by themselves
_MOST_DECIMALS = 8
_MOSTLY = 0.95  # of the values keep to their decimals, where a program has left a few unrounded
_CLEAR = 3.0  # deviations of a private count's noise
_NEIGHBOURS = 5  # of a gap or an end
_WIDE_GAP = 3.0  # in spans of its neighbours


class Steps(NamedTuple):
    """Every value of a column is origin + k·size, such as cents or multiples of 25. A size of 0 is no such rule."""

    size: float = 0.0
    origin: float = 0.0

    @classmethod
    def of(cls, distinct: np.ndarray) -> "Steps":
        """Returns the steps of rising values. One that was held in float32 is the short one that it stands for."""
        largest = np.abs(distinct).max(initial=0)
        is_single = largest < 1e30 and np.array_equal(distinct.astype(np.float32), distinct)
        for decimals in (x for x in range(_MOST_DECIMALS + 1) if largest * 10.0**x < 2 ** (45 if x else 53)):
            rounded = distinct.round(decimals)
            rounded = rounded.astype(np.float32) if is_single and 0 < decimals < 7 else rounded
            is_round = np.abs(rounded - distinct) <= 2 * np.spacing(np.abs(distinct))  # as arithmetic leaves them
            if is_round.sum() >= _MOSTLY * len(distinct):
                whole = np.rint(distinct[is_round] * 10.0**decimals).astype(np.int64)
                common = int(np.gcd.reduce(np.diff(whole))) if len(whole) > 7 else 1  # of fewer, it would tell them
                return cls(common / 10**decimals, float(whole[:1].sum() % common) / 10**decimals)
        size = float(np.diff(distinct).min(initial=np.inf))
        counts = (distinct - distinct[0]) / size
        is_even = len(distinct) > 7 and counts[-1] < 1e5 and np.abs(counts - counts.round()).max() < 1e-4
        return cls(size, float(distinct[0] % size)) if is_even else cls()

    def at(self, counts: np.ndarray) -> np.ndarray:
        values = self.origin + self.size * counts
        digits = next((x for x in range(_MOST_DECIMALS + 2) if np.round(self, x).tolist() == list(self)), None)
        return values if digits is None else values.round(digits + 1)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return self.at(np.rint((values - self.origin) / self.size)) if self.size else values

    def halfway(self, values: np.ndarray, side: float = 0.5) -> np.ndarray:
        """Returns the point halfway between the nearest step and the next one, on that side."""
        return self.at(np.rint((values - self.origin) / self.size + 1e-4) + side) if self.size else values

    def first_and_count(self, lows: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns k of the first step in each range, and how many steps it has."""
        first = np.ceil((lows - self.origin) / self.size - 0.25)
        return first, np.maximum(1, np.floor((highs - self.origin) / self.size + 0.25) + 1 - first)

    def between(self, lows: np.ndarray, highs: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Returns the value at each level, from 0 to 1, of an even spread over its range."""
        if not self.size:
            return lows + levels * (highs - lows)
        first, count = self.first_and_count(lows, highs)
        return self.at(first + np.minimum(np.floor(levels * count), count - 1))


def cuts_between(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """Returns the points that give each value to the nearest bin."""
    return highs[:-1] / 2 + lows[1:] / 2


def repeated_among(counts: np.ndarray, min_count: int) -> np.ndarray:
    """Returns which of a column's distinct values are bins by themselves."""
    is_discrete = len(counts) <= min(_MOST_REPEATED, counts.sum() / 4)
    return counts >= max(min_count, 0 if is_discrete else max(3, counts.sum() / _MOST_REPEATED))


def _wide_gaps(distinct: np.ndarray) -> np.ndarray:
    """Returns, for each value but the last, whether a gap follows that is far wider than those round it."""
    gaps, padded = np.diff(distinct), np.pad(distinct, _NEIGHBOURS, constant_values=(-np.inf, np.inf))
    spans = padded[_NEIGHBOURS:] - padded[:-_NEIGHBOURS]
    low, high = np.quantile(distinct, [0.05, 0.95])
    around = np.maximum(spans[: len(gaps)], spans[_NEIGHBOURS + 1 :])
    return gaps > np.maximum(_WIDE_GAP * around, (high - low) / 300)


def _outer_end(values: np.ndarray, min_count: int) -> float:
    """Returns a mean of the first few values, as statistics offices code extremes. The very first may be far out."""
    count = min(min_count, len(values) // 3)
    if min_count < 2 or count > 1:
        return float(values[count > 3 :][: max(1, count)].mean())
    return float(0.7 * values[0] + 0.3 * values.mean())


def _quantile_places(counts: np.ndarray, min_count: int) -> np.ndarray:
    """Returns where ranges of about equal counts begin, with finer ones in the tails."""
    total = counts.sum()
    ranges = int(np.clip(min(math.sqrt(total), total / max(1, 2 * min_count)), 1, _MOST_RANGES))
    tail = 2.0 ** -np.arange(1, math.log2(max(1, total / ranges / max(2, min_count)))) / ranges
    levels = np.concatenate([np.arange(1, ranges) / ranges, tail, 1 - tail])
    return np.unique(np.searchsorted(counts.cumsum(), levels * total, "right"))


def bins_of(
    distinct: np.ndarray, counts: np.ndarray, is_repeated: np.ndarray, steps: Steps, min_count: int
) -> np.ndarray:
    """Returns (lowest, highest, share) of each bin. Values that are too few for a bin count with the nearest one."""
    if counts.sum() < min_count:  # all that is told is their size, to one digit
        unit = 10.0 ** math.floor(math.log10(np.abs(distinct).max() or 1))
        ends = np.array([math.floor(distinct[0] / unit - 0.01), math.ceil(distinct[-1] / unit + 0.01)]) * unit
        return np.array([[*steps.halfway(ends if distinct[0] < 0 else ends.clip(0), -0.5), 1.0]])
    is_apart = np.concatenate([[True], _wide_gaps(distinct), [True]])  # from the value before
    spans = [(value, value) for value in distinct[is_repeated]]
    rare = np.flatnonzero(~is_repeated)
    quantiles = rare[_quantile_places(counts[rare], min_count).clip(max=len(rare) - 1)] if len(rare) else rare
    for run in np.split(rare, np.flatnonzero((np.diff(rare) > 1) | is_apart[rare[1:]]) + 1) if len(rare) else ():
        values, before, after = distinct[run], run[0] - 1, run[-1] + 1
        if counts[run].sum() < min_count:
            continue
        low, high = _outer_end(values, min_count), _outer_end(values[::-1], min_count)
        low = (
            low if is_apart[run[0]] else min(low, distinct[before] + (steps.size or (values[0] - distinct[before]) / 2))
        )
        high = (
            high if is_apart[after] else max(high, distinct[after] - (steps.size or (distinct[after] - values[-1]) / 2))
        )
        ends = [float(steps.halfway(np.array(low), -0.5))]
        below = np.append(0, counts[run].cumsum())
        for place in quantiles[(quantiles > run[0] + 1) & (quantiles < run[-1])]:
            cut = float(steps.halfway(distinct[place - 2 : place + 2].mean() - steps.size / 4))
            within = np.diff(below[np.searchsorted(values, [ends[-1] if ends[1:] else -np.inf, cut, np.inf])])
            ends += [cut] * bool(within.min() >= min_count and ends[-1] < cut < high)
        spans += zip(ends, [*ends[1:], float(steps.halfway(np.array(high)))], strict=True)
    if not spans:
        return bins_of(distinct, counts, is_repeated, steps, math.ceil(counts.sum()) + 1)
    lows, highs = np.array(sorted(spans)).T
    shares = np.bincount(np.searchsorted(cuts_between(lows, highs), distinct, "right"), counts, len(lows))
    return np.stack([lows, highs, shares / shares.sum()], axis=1)


def denoised_counts(counts: np.ndarray, noise: float, field: Field) -> np.ndarray:
    """Returns private counts without their noise. Those that it hides are 0, unless together they stand out."""
    is_faint = (counts < _CLEAR * noise) & (counts < counts.max())
    is_alike = is_faint & (np.array(field.words or [""] * len(counts)) != OTHER)
    denoised, faint = np.where(is_faint, 0, counts.clip(1e-9)), counts[is_alike]
    if not field.words:  # a number's neighbours tell of it
        total, near = (np.convolve(x, np.ones(_NEIGHBOURS))[2:-2] for x in (counts * is_faint, is_faint))
        return np.where(is_faint & (total > 1.5 * noise * near**0.5), total / near.clip(1), denoised)
    if len(faint) > 1 and faint.sum() > _CLEAR * noise * len(faint) ** 0.5:
        trusted = max(0, 1 - noise**2 / faint.var())
        denoised[is_alike] = (faint.mean() + trusted * (faint - faint.mean())).clip(0)
    return denoised


def shares_of(counts: np.ndarray, total: float) -> np.ndarray:
    """Returns the shares of denoised counts. The rows that noise has hidden are not of a value that most rows have."""
    largest, others = counts.max(), counts.sum() - counts.max()
    if largest > total / 2 and others > 0:
        counts = np.where(counts == largest, counts, counts * np.clip((total - largest) / others, 0.5, 2))
    return counts / counts.sum()


def points_in(bins: np.ndarray, steps: Steps, count: int = 5000) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns about `count` values that stand for a histogram, with their shares, and the bin of each."""
    lows, highs, shares = bins.T
    most = steps.first_and_count(lows, highs)[1] if steps.size else np.where(lows < highs, np.inf, 1)
    sizes = np.minimum(most, 8 + np.ceil(count * shares.clip(0))).astype(int)
    owners = np.repeat(np.arange(len(bins)), sizes)
    levels = (np.arange(len(owners)) - (sizes.cumsum() - sizes)[owners] + 0.5) / sizes[owners]
    values = np.where(lows[owners] < highs[owners], steps.between(lows[owners], highs[owners], levels), lows[owners])
    return values, (shares / sizes)[owners], owners
