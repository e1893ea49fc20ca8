"""A table's column as a few cells, each with a few features, and as a finer histogram of the values in each cell."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from clsgd_lightning.signals.histograms import Steps, cuts_between
from clsgd_lightning.signals.marginals import Marginal

MOST_VALUES = 32  # that each get a cell of their own
_CELLS = 48
_ROWS_IN_A_CELL = 12  # at least, on average
_COSINES = 16
_LARGEST_FEATURE = 4.0
_RARE = 0.02  # added to a word's share as it is scaled, or the rarest words would take all the weight
_MOST_BREAKS = 32  # between cells, at the gaps in a column
_BEYOND_A_RANGE = 0.2  # of its density, since the most extreme rows lie there
_TRACE = 1e-3  # of a row, in every bin


@dataclass(frozen=True, eq=False)
class Column:
    """A value falls into a bin, and neighbouring bins form a cell. The last bin, and the last cell, is the gap.

    edges: between the B bins. The first and the last bin of values go on for ever.
    cell_of_bin: (B + 1,).
    first_shares: of the cells, in the rows that the features were made for.
    feature_count: K.
    counts, lows, highs: (B + 1,) each: how many values a bin has, and the range that they are drawn from.
    steps: that every value keeps to.
    """

    edges: np.ndarray
    cell_of_bin: np.ndarray
    first_shares: np.ndarray
    is_words: bool
    feature_count: int
    counts: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    steps: Steps

    @classmethod
    def of(cls, marginal: Marginal, rows: float) -> "Column":
        """Returns the cells and features that suit the histogram of that many rows."""
        lows, highs, shares = np.array(marginal.bins).T
        counts = rows * np.append(shares * (1 - marginal.gaps), marginal.gaps)
        is_words = bool(marginal.words)
        cells = np.arange(len(lows)) if is_words else _cells_of_bins(counts[:-1], _are_apart(lows, highs))
        cell_of_bin = np.append(cells, cells[-1] + 1)
        shares = np.bincount(cell_of_bin, counts) / counts.sum()
        filled = int(np.count_nonzero(shares))
        features = _COSINES + bool(marginal.gaps)
        if is_words or filled <= MOST_VALUES:
            features = filled if is_words and filled > 2 else max(1, filled - 1)
        ends = np.append(lows, 0), np.append(highs, 0)
        return cls(cuts_between(lows, highs), cell_of_bin, shares, is_words, features, counts, *ends, marginal.steps)

    @classmethod
    def from_dict(cls, described: dict[str, Any]) -> "Column":
        values: dict[str, Any] = {name: np.array(x) if isinstance(x, list) else x for name, x in described.items()}
        decimals = values.pop("decimals", -1)  # up to version 5
        values["steps"] = Steps(*map(float, values.get("steps", [10.0**-decimals * (decimals >= 0)])))
        column = cls(**values)
        bins = {len(column.edges) + 2, *map(len, (column.cell_of_bin, column.counts, column.lows, column.highs))}
        has_cells = np.array_equal(np.unique(column.cell_of_bin), np.arange(len(column.first_shares)))
        numbers = np.concatenate([column.edges, column.lows, column.highs, column.counts, column.first_shares])
        if len(bins) > 1 or not has_cells or not np.isfinite(numbers).all() or column.counts.min() < 0:
            raise ValueError("a column's bins and cells do not fit together")
        if not 0 < column.feature_count <= len(column.first_shares):
            raise ValueError("a column has more features than cells")
        return column

    def as_dict(self) -> dict[str, Any]:
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in values.items()}

    def has_features_of(self, other: "Column") -> bool:
        names = ("edges", "cell_of_bin", "first_shares", "is_words", "feature_count", "lows", "highs")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def bins_of(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), np.searchsorted(self.edges, values, "right"), len(self.edges) + 1)

    def cells_of(self, values: np.ndarray) -> np.ndarray:
        return self.cell_of_bin[self.bins_of(values)]

    def counting(self, bins: np.ndarray) -> "Column":
        """Returns the same cells and features, with the histogram of values in those bins."""
        return replace(self, counts=np.bincount(bins, minlength=len(self.cell_of_bin)).astype(float))

    def plus(self, other: "Column") -> "Column":
        return replace(self, counts=self.counts + other.counts)

    def suits(self, values: np.ndarray) -> bool:
        """Whether values are spread over the cells about as those were that the features were made for."""
        shares = np.bincount(self.cells_of(values), minlength=len(self.first_shares)) / len(values)
        distance = np.abs(shares - self.first_shares).sum() / 2
        return not shares[self.first_shares == 0].any() and distance < 0.05 + (len(shares) / len(values)) ** 0.5

    def within(self, ranges: np.ndarray) -> "Column":
        """Returns the part of the histogram that lies in any of those ranges (k, 2). NaN is the gap."""
        counts, lows, highs = np.zeros_like(self.counts), self.lows.copy(), self.highs.copy()
        for low, high in ranges:
            if np.isnan(low) or low == high:
                own = self.bins_of(np.array([low]))
                counts[own] = self.counts[own]
                continue
            lows, highs = lows.clip(low, None), highs.clip(None, high)
            is_inside = np.append((lows <= highs)[:-1], False)
            if self.steps.size:
                first, last = self.steps.first_and_count(lows, highs)[0], (highs - self.steps.origin) / self.steps.size
                is_inside &= (first <= last + 0.25) | (self.lows == self.highs)
            counts = np.where(
                is_inside, self.counts * self._widths(lows, highs) / self._widths(self.lows, self.highs), 0
            )
        return replace(self, counts=counts, lows=lows, highs=highs)

    def _widths(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """A single value is one step wide, or else as wide as the usual bin."""
        if self.steps.size:
            return self.steps.first_and_count(lows, highs)[1] * self.steps.size
        return np.where(
            self.lows < self.highs, highs - lows, np.median(np.diff(self.edges)) if len(self.edges) > 1 else 1
        )

    @cached_property
    def shares(self) -> np.ndarray:
        """The fraction of the rows in each cell."""
        return np.bincount(self.cell_of_bin, self.counts) / self.counts.sum()

    @property
    def range(self) -> tuple[float, float]:
        filled = np.flatnonzero(self.counts[:-1])
        return (self.lows[filled[0]], self.highs[filled[-1]]) if len(filled) else (0.0, 0.0)

    @cached_property
    def features(self) -> np.ndarray:
        """(cells, K), the coarsest first, with a mean of 0 under `first_shares`.

        For words they are indicators. For numbers, and for more words than features, they are cos(πku), where u is
        the mean of a cell's rank and its place. Those are made orthonormal, and a gap has an indicator of its own.
        """
        shares = self.first_shares
        filled = np.count_nonzero(shares)
        if filled < 2:
            return np.zeros((len(shares), self.feature_count))
        if self.is_words and self.feature_count >= filled - 1:
            commonest = np.argsort(-shares, kind="stable")[: self.feature_count]
            indicators = np.arange(len(shares))[:, None] == commonest
            return (indicators - shares[commonest]) / np.sqrt(shares[commonest] + _RARE)
        of_values = shares[:-1] / shares[:-1].sum()
        places = (np.cumsum(of_values > 0) - 0.5) / np.count_nonzero(of_values)
        u = (of_values.cumsum() - of_values / 2 + places) / 2
        cosines = np.cos(np.pi * np.outer(u, np.arange(self.feature_count + 1)))
        basis = np.vstack([cosines, of_values @ cosines])
        if shares[-1]:
            basis = np.insert(basis[:, :-1], 1, np.arange(len(shares)) == len(shares) - 1, axis=1)
        # A trace of weight on every cell keeps this well posed.
        weights = np.sqrt(shares + 1e-9)[:, None]
        orthonormal, triangle = np.linalg.qr(basis * weights)
        features = (orthonormal * np.sign(triangle.diagonal()) / weights)[:, 1:] * (shares > 0)[:, None]
        return features / np.maximum(1, np.abs(features).max(axis=0) / _LARGEST_FEATURE)

    def log_density_in_cell(self, values: np.ndarray) -> np.ndarray:
        """Each bin's share of its cell is spread evenly over it. For words, counts and gaps, that is a probability."""
        bins = self.bins_of(values)
        counts = self.counts + _TRACE
        shares = (counts / np.bincount(self.cell_of_bin, counts)[self.cell_of_bin])[bins]
        if self.is_words:
            return np.log(shares)
        # Outside the bins, the density falls as a Cauchy distribution's. That trace of mass is extra.
        widths = np.append(self._widths(self.lows, self.highs)[:-1], 1)[bins]
        beyond = np.nan_to_num(np.abs(values - values.clip(self.lows[bins], self.highs[bins]))) / widths
        is_inside = beyond <= 0.5 * (self.lows == self.highs)[bins]
        outside = np.where((self.lows == self.highs)[bins], _TRACE, _BEYOND_A_RANGE) / (1 + beyond**2)
        return np.log(shares / widths * np.where(is_inside, 1, outside))

    def values_in(self, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Returns a value in each of those cells, drawn from the histogram. It is NaN for the gap."""
        ends = self.counts.cumsum()
        of_cells = np.bincount(self.cell_of_bin, self.counts)
        places = of_cells.cumsum()[cells] - of_cells[cells] * (1e-9 + (1 - 2e-9) * rng.random(len(cells)))
        bins = np.searchsorted(ends, places).clip(max=len(ends) - 1)
        values = np.append(self.lows[:-1], np.nan)[bins]
        if len(ranged := np.flatnonzero((self.lows < self.highs)[bins] & ~np.isnan(values))):
            own = bins[ranged]
            values[ranged] = self.steps.between(
                self.lows[own], self.highs[own], (ends[own] - places[ranged]) / self.counts[own]
            )
        return values


def _are_apart(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """Returns which bins follow one of the widest gaps between ranges."""
    holes, widths = lows[1:] - highs[:-1], highs - lows
    sizes = np.where(np.maximum(widths[1:], widths[:-1]) > 0, holes - 2 * np.maximum(widths[1:], widths[:-1]), 0)
    return np.append(False, sizes > np.sort(np.append(sizes, np.zeros(_MOST_BREAKS + 1)))[-_MOST_BREAKS - 1])


def _cells_of_bins(counts: np.ndarray, is_apart: np.ndarray) -> np.ndarray:
    """Returns cells of about equal counts, finer in the tails. A bin with more is a cell, and a gap ends one."""
    is_filled = counts > 0
    if is_filled.sum() <= MOST_VALUES:
        return (is_filled.cumsum() - 1).clip(0)
    cells = int(np.clip(counts.sum() / _ROWS_IN_A_CELL, 4, _CELLS))
    # Beside a value that most rows have, the others still need their cells.
    weights = np.minimum(counts, counts.sum() / cells)
    for _ in range(8):
        weights = np.minimum(counts, weights.sum() / cells)
    ranks = (weights.cumsum() - weights / 2) / weights.sum()
    places = np.floor(cells * (ranks + np.arccos(1 - 2 * ranks) / np.pi) / 2)
    starts = np.diff(places[is_filled], prepend=-1) > 0
    is_heavy = counts[is_filled] > weights[is_filled]
    starts |= is_heavy | np.append(False, is_heavy[:-1]) | is_apart[is_filled]
    return (starts.cumsum() - 1)[(is_filled.cumsum() - 1).clip(0)]
