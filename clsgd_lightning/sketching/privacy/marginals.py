"""The private histogram of each column. Its bins move towards the column's quantiles, one noisy round at a time."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.fields import OTHER, Field
from clsgd_lightning.signals.histograms import Steps, denoised_counts, shares_of
from clsgd_lightning.signals.marginals import Marginal
from clsgd_lightning.sketching.privacy.budget import PrivacyWarning
from clsgd_lightning.sketching.privacy.mean import Batches, MeanEstimator, total_of
from clsgd_lightning.sketching.privacy.schema import BY_NAME, Schema
from clsgd_lightning.sketching.privacy.tables import UNREADABLE
from clsgd_lightning.sketching.tables.columns import MOST_VALUES

# Shares of the budget.
_FOR_THE_TYPES = 0.015
_FOR_REPEATED_VALUES = 0.07
_FOR_THE_BINS = (0.01, 0.015, 0.025)
_FOR_THE_HISTOGRAMS = 0.18
# In deviations of a count's noise.
_EMPTY_BELOW = 2.2
_CLEARLY_ABOVE = 4.2
_ROWS_IN_A_BIN = 7.0
_ROWS_OF_A_VALUE = 1.5
_BINS = (3, 96)  # the fewest and the most
_MOST_CANDIDATES = 12_000  # for the repeated values of a column
_MOST_SEARCHED = 12  # columns; with more, the noise would hide all
_SPIKE = 0.3  # of the rows
_LARGEST_TAIL = 0.15  # of the rows
_WIDEST_TAIL = 3.0  # in widths of the bin before it


@dataclass(frozen=True)
class _Column:
    low: float
    high: float
    is_whole: bool
    words: tuple[str, ...]
    repeated: tuple[float, ...] = ()
    few: float = MOST_VALUES  # whole numbers, which are each counted

    @property
    def likely_values(self) -> np.ndarray:
        """Those on which many rows may lie: the bounds, zero, and any that were found to repeat."""
        return np.array([self.low, self.high, *([0.0] if self.low < 0 < self.high else []), *self.repeated])

    @property
    def has_few_values(self) -> bool:
        return bool(self.words) or (self.is_whole and self.high - self.low < self.few)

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
        if self.has_few_values:
            return np.arange(math.ceil(self.low), math.floor(self.high) + 2) - 0.5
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
        kept = counts >= min(counts.max(), noise * _EMPTY_BELOW)
        if not self.words:  # far out, a faint bin is more likely noise, and would outweigh the rest in any moment
            clear = np.flatnonzero(counts >= min(counts.max(), _CLEARLY_ABOVE * noise))
            first, last = high[clear[0]], low[clear[-1]]
            reach = abs(last - first) or high[clear[-1]] - low[clear[0]]
            kept &= (low <= last + reach) & (high >= first - reach)
        return np.stack([low[kept], high[kept], shares_of(counts[kept].clip(1e-9), counts[low <= high].sum())], axis=1)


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
    is_spike = (bins[:, 1] - bins[:, 0] <= 1e-8 * np.ptp(bins[:, :2])) & (bins[:, 2] > _SPIKE)
    if is_spike.any() and not is_spike.all():  # which would take most of the quantiles
        rest = bins[~is_spike] / [1, 1, bins[~is_spike, 2].sum()]
        around = bins[is_spike, :2] + np.array([-0.5, 0.5]) * is_whole
        return np.append(_cuts(rest, rows * bins[~is_spike, 2].sum(), noise, is_whole), around)
    count = int(np.clip(rows / noise / _ROWS_IN_A_BIN, *_BINS))
    tail = 2.0 ** -np.arange(1, math.log2(max(1, rows / count / noise / _EMPTY_BELOW))) / count
    levels = np.concatenate([np.linspace(0, 1, count + 1), tail, 1 - tail])
    ends = _without_long_tails(bins.copy(), is_whole)[:, :2] + np.array([-0.5, 0.5]) * is_whole
    cumulative = bins[:, 2].cumsum()
    cuts = np.interp(levels, np.stack([cumulative - bins[:, 2], cumulative], axis=1).ravel(), ends.ravel())
    is_gap = ends[1:, 0] > ends[:-1, 1]
    return np.concatenate([cuts, ends[1:, 0][is_gap], ends[:-1, 1][is_gap]])


def _histograms(
    rows: Batches,
    columns: Mapping[int, _Column],
    edges: Mapping[int, np.ndarray],
    estimator: MeanEstimator,
    share: float,
) -> tuple[dict[int, np.ndarray], float]:
    """Returns those columns' noisy counts, with the gaps' last, and the noise. A cell adds 1 to one count."""

    def counted(batch: Tensor) -> Tensor:
        counts = []
        for place, column in columns.items():
            own, values = edges[place], batch[:, place].numpy()
            bins = np.searchsorted(own, column.held(values), "right").clip(1, len(own) - 1) - 1
            counts.append(np.bincount(np.where(np.isfinite(values), bins, len(own) - 1), minlength=len(own)))
        return torch.from_numpy(np.concatenate(counts))

    sizes, sensitivity = [len(edges[place]) for place in columns], math.sqrt(len(columns))
    noisy = estimator.accountant.release(total_of(rows, counted, sum(sizes)), sensitivity, share).split(sizes)
    return dict(zip(columns, (counts.numpy() for counts in noisy), strict=True)), estimator.accountant.deviation(
        sensitivity, share
    )


def _types(rows: Batches, schema: Schema, estimator: MeanEstimator) -> tuple[list[_Column], np.ndarray]:
    """Returns the columns, and each one's share that is clearly out of bounds. A cell adds 1 to one count at most."""
    places = [place for place, field in enumerate(schema.fields) if not field.words]
    low, high = torch.tensor(schema.low[places]), torch.tensor(schema.high[places])

    def counted(batch: Tensor) -> Tensor:
        cells = batch[:, places]
        is_inside, is_whole = (cells >= low) & (cells <= high), cells == cells.round()
        kinds = (
            cells == UNREADABLE,
            cells.isfinite() & ~is_inside,
            is_inside & ~is_whole,
            is_inside & is_whole & (cells != 0),
        )
        return torch.cat([kind.sum(dim=0) for kind in kinds])

    counts, noise = (
        np.zeros((4, len(schema.fields))),
        estimator.accountant.deviation(math.sqrt(len(places) or 1), _FOR_THE_TYPES),
    )
    if places:
        exact = total_of(rows, counted, 4 * len(places))
        counts[:, places] = (
            estimator.accountant.release(exact, math.sqrt(len(places)), _FOR_THE_TYPES).view(4, -1).numpy()
        )
    unreadable, beyond, fractional, whole = counts / noise
    for place in np.flatnonzero(unreadable > 5).tolist():
        _warn_of_text(schema, place, unreadable[place] * noise / estimator.count)
    has_room = (np.floor(schema.high) > np.ceil(schema.low)) & (np.abs([schema.low, schema.high]).max(axis=0) < 2**50)
    # Where noise hides both kinds, as in a column that is nearly all zeros, wide and whole bounds decide.
    suggests_whole = (schema.low % 1 == 0) & (schema.high % 1 == 0) & (schema.high - schema.low >= 100)
    is_whole = ((whole > 5) | suggests_whole) & (fractional < 4) & has_room
    bounded = zip(schema.low, schema.high, is_whole.tolist(), schema.fields, strict=True)
    columns = [_Column(low, high, whole or bool(field.words), field.words) for low, high, whole, field in bounded]
    return columns, np.where(beyond > 4.5, beyond * noise / estimator.count, 0)


def _name(schema: Schema, place: int) -> str:
    return repr(schema.names[place]) if schema.names else str(place)


def _warn_of_text(schema: Schema, place: int, share: float) -> None:
    field = schema.fields[place]
    cause = f"About {min(1, share):.0%} of the column {_name(schema, place)} is text that is no {field}"
    if share > 0.5:
        raise UserError(f"{cause}. Give its words, or its dates as the table writes them, as in {BY_NAME}.")
    warnings.warn(f"{cause}, and counts as gaps. Check dataset.decimal.", PrivacyWarning, stacklevel=7)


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
    if column.words and (share := bins[column.words.index(OTHER), 2]) > 0.02:
        cause = f"About {share:.0%} of the column {name} has words that privacy.bounds does not list"
        warnings.warn(
            f"{cause}, and is drawn as {OTHER}. Check them, and dataset.encoding.", PrivacyWarning, stacklevel=6
        )
    is_on_a_bound = not column.words and len(bins) == 1 and bins[0, 0] == bins[0, 1] in (column.low, column.high)
    if beyond > 0.05 or is_on_a_bound:
        amount = "Nearly all" if is_on_a_bound or beyond > 0.9 else f"About {beyond:.0%}"
        warnings.warn(
            f"{amount} of column {name} sits on or beyond its bounds, [{column.low:g}, {column.high:g}], and is "
            "clipped to them. Check privacy.bounds, and their order.",
            PrivacyWarning,
            stacklevel=6,
        )


def _marginal(
    column: _Column, field: Field, edges: np.ndarray, counts: np.ndarray, noise: float, rows: float
) -> Marginal:
    """Returns the marginal of noisy counts, in which a word or a gap that the noise could explain has no share."""
    counts = counts + (rows - counts.sum()) / len(counts)  # their sum is known better than each of them
    bins = _without_long_tails(column.bins(edges, counts[:-1], noise), column.is_whole)
    gaps = float(np.clip(counts[-1] / rows, 0, 0.999)) if counts[-1] > _CLEARLY_ABOVE * noise else 0.0
    noisy = np.c_[edges[:-1] + 0.5, counts[:-1] / rows] if column.has_few_values else ()
    if column.has_few_values:
        values, denoised = edges[:-1] + 0.5, denoised_counts(counts[:-1], noise, field)
        bins = np.c_[values, values, shares_of(denoised, counts[:-1].sum())][(denoised > 0) | bool(column.words)]
    if field.type == "number" and column.is_whole:
        field = replace(field, stored="int64")
    marginal = Marginal.of_bins(bins, Steps(float(column.is_whole)), field)
    told = {"gaps": gaps, "bounds": (column.low, column.high), "noisy": noisy, "noise": noise / rows}
    return replace(marginal, **told).with_scale()  # type: ignore[arg-type]


def private_marginals(rows: Batches, schema: Schema, estimator: MeanEstimator, is_fine: bool = False) -> list[Marginal]:
    """Releases the histogram of each column. With `is_fine`, it also looks for fractions that repeat."""
    columns, beyond = _types(rows, schema, estimator)
    if is_fine and any(column.has_few_values for column in columns):
        columns = _with_repeated_values(rows, columns, estimator)
    last_noise = estimator.accountant.deviation(math.sqrt(len(columns)), _FOR_THE_HISTOGRAMS)
    columns = [
        replace(x, few=np.clip(estimator.count / last_noise / _ROWS_OF_A_VALUE, MOST_VALUES, 128)) for x in columns
    ]
    edges = {place: column.edges(column.first_cuts) for place, column in enumerate(columns)}
    moving = {place: column for place, column in enumerate(columns) if not column.has_few_values}
    next_noises = [estimator.accountant.deviation(math.sqrt(len(moving) or 1), share) for share in _FOR_THE_BINS[1:]]
    for share, next_noise in zip(_FOR_THE_BINS, (*next_noises, last_noise), strict=True) if moving else ():
        counts, noise = _histograms(rows, moving, edges, estimator, share)
        for place, column in moving.items():
            filled = max(noise, estimator.count - max(0, counts[place][-1]))
            bins = column.bins(edges[place], counts[place][:-1], noise)
            edges[place] = column.edges(_cuts(bins, filled, next_noise, column.is_whole))
    counts, noise = _histograms(rows, dict(enumerate(columns)), edges, estimator, _FOR_THE_HISTOGRAMS)
    marginals = []
    for place, (column, field) in enumerate(zip(columns, schema.fields, strict=True)):
        marginals.append(_marginal(column, field, edges[place], counts[place], noise, estimator.count))
        _warn_of_bounds(_name(schema, place), column, np.array(marginals[-1].bins), beyond[place])
    return marginals
