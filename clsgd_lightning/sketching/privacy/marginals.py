"""The private histogram of each column. Its bins move towards the column's quantiles, one noisy round at a time."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.signals.marginals import Marginal
from clsgd_lightning.sketching.privacy.budget import PrivacyWarning
from clsgd_lightning.sketching.privacy.mean import Batches, MeanEstimator, total_of
from clsgd_lightning.sketching.privacy.tables import Schema
from clsgd_lightning.sketching.tables.columns import MOST_VALUES

# Shares of the budget.
_FOR_THE_TYPES = 0.015
_FOR_REPEATED_VALUES = 0.05
_FOR_THE_BINS = (0.01, 0.015, 0.025)
_FOR_THE_HISTOGRAMS = 0.18
# In deviations of a count's noise.
_EMPTY_BELOW = 2.2
_CLEARLY_ABOVE = 4.2
_ROWS_IN_A_BIN = 9.0
_BINS = (6, 96)  # the fewest and the most
_MOST_CANDIDATES = 12_000  # for the repeated values of a column
_MOST_SEARCHED = 12  # columns; with more, the noise would hide all
_LARGEST_TAIL = 0.15  # of the rows
_WIDEST_TAIL = 3.0  # in widths of the bin before it


@dataclass(frozen=True)
class _Column:
    low: float
    high: float
    is_whole: bool
    words: tuple[str, ...]
    repeated: tuple[float, ...] = ()

    @property
    def likely_values(self) -> np.ndarray:
        """Those on which many rows may lie: the bounds, zero, and any that were found to repeat."""
        return np.array([self.low, self.high, *([0.0] if self.low < 0 < self.high else []), *self.repeated])

    @property
    def has_few_values(self) -> bool:
        return bool(self.words) or (self.is_whole and self.high - self.low < MOST_VALUES)

    @property
    def round_values(self) -> np.ndarray:
        """Between the bounds, to as many decimals as keeps them few."""
        decimals = math.floor(math.log10(_MOST_CANDIDATES / (self.high - self.low)))
        steps = np.arange(math.ceil(self.low * 10.0**decimals), math.floor(self.high * 10.0**decimals) + 1)
        return np.round(steps / 10.0**decimals, decimals)

    @property
    def first_cuts(self) -> np.ndarray:
        """Even ones, and ever finer ones towards zero, where a generous bound leaves most rows."""
        steps = (self.high - self.low) * 4.0 ** -np.arange(2, 12)
        return np.append(
            np.linspace(self.low, self.high, 9), np.clip(0, self.low, self.high) + np.append(steps, -steps)
        )

    @property
    def half_step(self) -> float:
        return 0.5 if self.is_whole else max(1e-9 * (self.high - self.low), 1e-14 * abs(self.high))

    def edges(self, cuts: np.ndarray) -> np.ndarray:
        if self.words:
            return np.arange(len(self.words) + 1) - 0.5
        around = self.likely_values[:, None] + [-self.half_step, self.half_step]
        edges = np.append(cuts[(cuts > self.low) & (cuts < self.high)], around)
        if self.is_whole:
            return np.unique(np.floor(edges).clip(math.ceil(self.low) - 1, math.floor(self.high)) + 0.5)
        is_near = (np.abs(edges[:, None] - self.likely_values) < 0.99 * self.half_step).any(axis=1)
        return np.unique(edges[~is_near])

    def held(self, values: np.ndarray) -> np.ndarray:
        if self.is_whole:
            return np.rint(values).clip(math.ceil(self.low), math.floor(self.high))
        return values.clip(self.low, self.high)

    def bins(self, edges: np.ndarray, counts: np.ndarray, noise: float) -> np.ndarray:
        """(lowest, highest, share) of the bins whose count stands out from the noise."""
        low, high = edges[:-1].copy(), edges[1:].copy()
        if self.is_whole:
            low, high = np.ceil(low), np.ceil(high) - 1
        for value in self.likely_values:
            is_its_own = (low <= value) & (value <= high) & (high - low < 2.1 * self.half_step) & (not self.is_whole)
            low[is_its_own] = high[is_its_own] = value
        counts = np.where(low <= high, counts, -np.inf)
        kept = counts >= min(counts.max(), noise * (1 if self.words else _EMPTY_BELOW))
        if not self.words:  # far out, a faint bin is more likely noise, and would outweigh the rest in any moment
            clear = np.flatnonzero(counts >= min(counts.max(), _CLEARLY_ABOVE * noise))
            first, last = high[clear[0]], low[clear[-1]]
            reach = abs(last - first) or high[clear[-1]] - low[clear[0]]
            kept &= (low <= last + reach) & (high >= first - reach)
        shares = counts[kept].clip(1e-9)
        return np.stack([low[kept], high[kept], shares / shares.sum()], axis=1)


def _without_long_tails(bins: np.ndarray, is_whole: bool) -> np.ndarray:
    """The rows of a last, wide bin lie near its inner end, and not all the way out to a generous bound."""
    widths = bins[:, 1] - bins[:, 0] + is_whole
    if len(bins) > 2 and bins[-1, 2] < _LARGEST_TAIL and (inner := max(bins[-1, 0] - bins[-3, 1], widths[-2])):
        bins[-1, 1] = min(bins[-1, 1], bins[-1, 0] + _WIDEST_TAIL * inner)
    if len(bins) > 2 and bins[0, 2] < _LARGEST_TAIL and (inner := max(bins[2, 0] - bins[0, 1], widths[1])):
        bins[0, 0] = max(bins[0, 0], bins[0, 1] - _WIDEST_TAIL * inner)
    return bins


def _cuts(bins: np.ndarray, rows: float, noise: float, is_whole: bool) -> np.ndarray:
    """Quantiles, for bins that will each stand well out from that noise, and the ends of what is not empty."""
    count = int(np.clip(rows / noise / _ROWS_IN_A_BIN, *_BINS))
    tail = 2.0 ** -np.arange(1, math.log2(max(1, rows / count / noise / _EMPTY_BELOW))) / count
    levels = np.concatenate([np.linspace(0, 1, count + 1), tail, 1 - tail])
    ends = _without_long_tails(bins.copy(), is_whole)[:, :2] + np.array([-0.5, 0.5]) * is_whole
    cumulative = bins[:, 2].cumsum()
    cuts = np.interp(levels, np.stack([cumulative - bins[:, 2], cumulative], axis=1).ravel(), ends.ravel())
    is_gap = ends[1:, 0] > ends[:-1, 1]
    return np.concatenate([cuts, ends[1:, 0][is_gap], ends[:-1, 1][is_gap]])


def _histograms(
    rows: Batches, columns: Sequence[_Column], edges: Sequence[np.ndarray], estimator: MeanEstimator, share: float
) -> list[np.ndarray]:
    """Their bins. A row adds 1 to one bin of each column."""

    def counted(batch: Tensor) -> Tensor:
        counts = []
        for column, own, values in zip(columns, edges, batch.numpy().T, strict=True):
            places = np.searchsorted(own, column.held(values), "right").clip(1, len(own) - 1) - 1
            counts.append(np.bincount(places, minlength=len(own) - 1))
        return torch.from_numpy(np.concatenate(counts))

    sizes = [len(own) - 1 for own in edges]
    sensitivity = math.sqrt(len(columns))
    noisy = estimator.accountant.release(total_of(rows, counted, sum(sizes)), sensitivity, share).split(sizes)
    noise = estimator.accountant.deviation(sensitivity, share)
    return [column.bins(own, counts.numpy(), noise) for column, own, counts in zip(columns, edges, noisy, strict=True)]


def _types(rows: Batches, schema: Schema, estimator: MeanEstimator) -> tuple[list[_Column], np.ndarray]:
    """The columns, and the share of each that is clearly beyond its bounds. A cell adds 1 to one count at most."""
    low, high = torch.tensor(schema.low), torch.tensor(schema.high)

    def counted(batch: Tensor) -> Tensor:
        beyond = (batch < low) | (batch > high)
        fractional = batch != batch.round()
        return torch.cat(
            [cells.sum(dim=0) for cells in (beyond, fractional & ~beyond, (batch != 0) & ~fractional & ~beyond)]
        )

    d = len(low)
    noisy = estimator.accountant.release(total_of(rows, counted, 3 * d), math.sqrt(d), _FOR_THE_TYPES)
    noise = estimator.accountant.deviation(math.sqrt(d), _FOR_THE_TYPES)
    beyond, fractional, whole = noisy.view(3, d).numpy() / noise
    has_room = (np.floor(schema.high) > np.ceil(schema.low)) & (np.abs([schema.low, schema.high]).max(axis=0) < 2**50)
    is_whole = (whole > 5) & (fractional < 4) & has_room
    columns = [
        _Column(
            schema.low[index],
            schema.high[index],
            bool(is_whole[index]) or index in schema.words,
            schema.words.get(index, ()),
        )
        for index in range(d)
    ]
    return columns, np.where(beyond > 4.5, beyond * noise / estimator.count, 0)


def _with_repeated_values(rows: Batches, columns: list[_Column], estimator: MeanEstimator) -> list[_Column]:
    """Finds the round values that many rows have, in the columns of fractions. A cell adds 1 to one count at most."""
    candidates = {place: column.round_values for place, column in enumerate(columns) if not column.is_whole}
    if not 0 < len(candidates) <= _MOST_SEARCHED:
        return columns

    def counted(batch: Tensor) -> Tensor:
        counts = []
        for place, values in candidates.items():
            cells = batch[:, place].numpy()
            nearest = np.searchsorted(values, cells).clip(max=len(values) - 1)
            counts.append(np.bincount(nearest[values[nearest] == cells], minlength=len(values)))
        return torch.from_numpy(np.concatenate(counts))

    sizes = [len(values) for values in candidates.values()]
    sensitivity = math.sqrt(len(candidates))
    noisy = estimator.accountant.release(total_of(rows, counted, sum(sizes)), sensitivity, _FOR_REPEATED_VALUES)
    threshold = _CLEARLY_ABOVE * estimator.accountant.deviation(sensitivity, _FOR_REPEATED_VALUES)
    found = dict(zip(candidates, noisy.split(sizes), strict=True))
    return [
        replace(column, repeated=tuple(candidates[place][found[place].numpy() > threshold]))
        if place in found
        else column
        for place, column in enumerate(columns)
    ]


def _warn_of_bounds(name: str, column: _Column, bins: np.ndarray, beyond: float) -> None:
    is_on_a_bound = not column.words and len(bins) == 1 and bins[0, 0] == bins[0, 1] in (column.low, column.high)
    if beyond > 0.05 or is_on_a_bound:
        amount = "Nearly all" if is_on_a_bound or beyond > 0.9 else f"About {beyond:.0%}"
        warnings.warn(
            f"{amount} of column {name} sits on or beyond its bounds, [{column.low:g}, {column.high:g}], and is "
            "clipped to them. Check privacy.bounds, and their order.",
            PrivacyWarning,
            stacklevel=6,
        )


def private_marginals(
    rows: Batches, schema: Schema, estimator: MeanEstimator, like: Sequence[Marginal] = (), is_fine: bool = False
) -> list[Marginal]:
    """Releases the histograms of rows without gaps. Those of another sketch, `like`, give their bins and scales.

    is_fine: in a table with a column of few values, also look for values that repeat.
    """
    columns, beyond = _types(rows, schema, estimator)
    if like:
        repeated = (tuple(low for low, high, _ in marginal.bins if low == high) for marginal in like)
        columns = [x if x.is_whole else replace(x, repeated=own) for x, own in zip(columns, repeated, strict=True)]
        edges = [column.edges(np.array(marginal.edges)) for column, marginal in zip(columns, like, strict=True)]
    else:
        if is_fine and any(column.has_few_values for column in columns):
            columns = _with_repeated_values(rows, columns, estimator)
        edges = [column.edges(column.first_cuts) for column in columns]
        for share, next_share in zip(_FOR_THE_BINS, (*_FOR_THE_BINS[1:], _FOR_THE_HISTOGRAMS), strict=True):
            noise = estimator.accountant.deviation(math.sqrt(len(columns)), next_share)
            found = zip(columns, _histograms(rows, columns, edges, estimator, share), strict=True)
            edges = [column.edges(_cuts(bins, estimator.count, noise, column.is_whole)) for column, bins in found]
    marginals = []
    for index, bins in enumerate(_histograms(rows, columns, edges, estimator, _FOR_THE_HISTOGRAMS)):
        column = columns[index]
        _warn_of_bounds(repr(schema.names[index]) if schema.names else str(index), column, bins, beyond[index])
        counted = {"bins": _without_long_tails(bins, column.is_whole).tolist(), "is_whole": column.is_whole}
        if like:
            marginals.append(replace(like[index], **counted))
        else:
            own = Marginal(tuple(edges[index]), words=column.words, bounds=(column.low, column.high), **counted)
            marginals.append(own.with_scale())
    return marginals
