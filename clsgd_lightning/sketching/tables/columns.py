"""A table's column as a few cells, each with a few features, and as a finer histogram of the values in each cell."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from clsgd_lightning.signals.marginals import edges_for

MOST_VALUES = 32  # that each get a cell of their own
_CELLS = 48
_ROWS_IN_A_CELL = 12  # at least, on average
_COSINES = 16
_LARGEST_FEATURE = 4.0
_RARE = 0.02  # added to a word's share as it is scaled, or the rarest words would take all the weight
_MOST_DECIMALS = 6
_TRACE = 1e-3  # of a row, in every bin


@dataclass(frozen=True, eq=False)
class Column:
    """A value falls into a bin, and neighbouring bins form a cell. The last bin, and the last cell, is the gap.

    Sketches merge if all is equal but `counts`, `lows`, `highs` and `decimals`, which tell of their own rows.

    edges: between the B bins. The first and the last bin of values go on for ever.
    cell_of_bin: (B + 1,).
    first_shares: of the cells, in the rows that the features were made for.
    feature_count: K.
    counts, lows, highs: (B + 1,) each: how many values a bin has, and the least and greatest of them.
    decimals: that every value keeps to, or −1.
    """

    edges: np.ndarray
    cell_of_bin: np.ndarray
    first_shares: np.ndarray
    is_words: bool
    feature_count: int
    counts: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    decimals: int

    @classmethod
    def of(cls, values: np.ndarray, words: int = 0) -> "Column":
        """From a sample with NaN for gaps. `words` is how many there are, if the values are their codes."""
        known = values[np.isfinite(values)]
        edges = np.arange(1, words) - 0.5 if words else edges_for(known)[1:-1]
        counts = np.bincount(np.searchsorted(edges, known, "right"), minlength=len(edges) + 1)
        return cls.for_histogram(edges, counts, len(values) - len(known), bool(words)).counting(values)

    @classmethod
    def for_histogram(cls, edges: np.ndarray, counts: np.ndarray, gaps: int, is_words: bool) -> "Column":
        """The cells and features that suit those counts of the bins. It has counted no rows yet."""
        cells = np.arange(len(counts)) if is_words else _cells_of_bins(counts)
        cell_of_bin = np.append(cells, cells[-1] + 1)
        shares = np.bincount(cell_of_bin, np.append(counts, gaps)) / (counts.sum() + gaps)
        filled = int(np.count_nonzero(shares))
        features = _COSINES + bool(gaps)
        if is_words or filled <= MOST_VALUES:
            features = filled if is_words and filled > 2 else max(1, filled - 1)
        empty = np.zeros(len(cell_of_bin))
        return cls(edges, cell_of_bin, shares, is_words, features, empty, empty, empty, 0)

    @classmethod
    def from_dict(cls, described: dict[str, Any]) -> "Column":
        values: dict[str, Any] = {name: np.array(x) if isinstance(x, list) else x for name, x in described.items()}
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
        names = ("edges", "cell_of_bin", "first_shares", "is_words", "feature_count")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def bins_of(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), np.searchsorted(self.edges, values, "right"), len(self.edges) + 1)

    def cells_of(self, values: np.ndarray) -> np.ndarray:
        return self.cell_of_bin[self.bins_of(values)]

    def counting(self, values: np.ndarray) -> "Column":
        """The same cells and features, with the histogram of these values."""
        counts = np.bincount(self.bins_of(values), minlength=len(self.cell_of_bin))
        known = np.sort(values[np.isfinite(values)])
        filled = np.flatnonzero(counts[:-1])
        ends = counts.cumsum()[filled]
        lows, highs = np.zeros((2, len(counts)))
        lows[filled], highs[filled] = known[ends - counts[filled]], known[ends - 1]
        return replace(self, counts=counts.astype(float), lows=lows, highs=highs, decimals=_decimals_of(known))

    def plus(self, other: "Column") -> "Column":
        def joined(pick: Any, own: np.ndarray, others: np.ndarray) -> np.ndarray:
            return np.where(self.counts == 0, others, np.where(other.counts == 0, own, pick(own, others)))

        decimals = -1 if -1 in (self.decimals, other.decimals) else max(self.decimals, other.decimals)
        lows, highs = joined(np.minimum, self.lows, other.lows), joined(np.maximum, self.highs, other.highs)
        return replace(self, counts=self.counts + other.counts, lows=lows, highs=highs, decimals=decimals)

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
        low, high = self.range
        step = 1.0 if self.decimals == 0 else np.diff([low, *self.edges, high]).clip(0).mean() or 1.0
        ends = np.array([low - step / 2, *self.edges, high + step / 2])
        # Beyond the table's range, the density falls as a Cauchy distribution's. That trace of mass is extra.
        beyond = np.nan_to_num(np.abs(values - values.clip(ends[0], ends[-1]))) / step
        widths = np.diff(np.ceil(ends)) if self.decimals == 0 else np.diff(ends)
        return np.log(shares / np.append(widths.clip(1e-300), 1)[bins] * np.where(beyond, _TRACE / (1 + beyond**2), 1))

    def values_in(self, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A value in each of those cells, drawn from the histogram. It is NaN for the gap."""
        ends = self.counts.cumsum()
        cell_ends = np.bincount(self.cell_of_bin, self.counts).cumsum()
        places = cell_ends[cells] - (1 - rng.random(len(cells))) * self.shares[cells] * ends[-1]
        bins = np.searchsorted(ends, places + 1e-9, "right").clip(max=len(ends) - 1)
        half_step = 0.0 if self.decimals < 0 else 0.5 * 10.0**-self.decimals
        values = rng.uniform(self.lows[bins] - half_step, self.highs[bins] + half_step)
        values = values if self.decimals < 0 else values.round(self.decimals)
        return np.where(bins == len(ends) - 1, np.nan, values.clip(self.lows[bins], self.highs[bins]))


def _cells_of_bins(counts: np.ndarray) -> np.ndarray:
    """Cells of about equal counts, finer in the tails. A bin with more than that is a cell by itself."""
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
    starts |= is_heavy | np.append(False, is_heavy[:-1])
    return (starts.cumsum() - 1)[(is_filled.cumsum() - 1).clip(0)]


def _decimals_of(values: np.ndarray) -> int:
    """A number that was held in float32 counts as the short one that it stands for."""
    is_single = np.array_equal(values.astype(np.float32), values) if np.abs(values).max(initial=0) < 1e30 else False
    for decimals in range(_MOST_DECIMALS + 1):
        rounded = values.round(decimals)
        if np.array_equal(rounded.astype(np.float32) if is_single and decimals else rounded, values):
            return decimals
    return -1
