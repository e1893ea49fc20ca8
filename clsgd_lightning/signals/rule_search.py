"""Finds the rules that hold in all of some rows. A rule that tells of only a few rows is none."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from clsgd_lightning.formats.fields import OTHER, Field
from clsgd_lightning.signals.histograms import cuts_between
from clsgd_lightning.signals.marginals import Marginal
from clsgd_lightning.signals.rules import Lookup, Order, Rule, Sum

_MOST_COLUMNS = 300
_FEWEST_ROWS = 20  # that a rule must tell of, and at least twice `min_count`
_TRIED_ROWS = 400  # on which most candidates fail
_ROWS_FOR_SUMS = 20_000
_EXPLAINED = 1e-5  # the share of a column's variance that a sum may leave to rounding
_BY_CHANCE = 0.001  # an order that independent columns would break less often needs no rule
_NARROW = 0.15  # a difference's deviation, in that of its columns
_MOST_SPANS = 1500
_DAY = 86_400


def rules_of(rows: np.ndarray, marginals: Sequence[Marginal], min_count: int = 5) -> list[Rule]:
    """Returns the sums, the orders and the lookups of rows (n, d) with NaN for gaps."""
    fewest = max(_FEWEST_ROWS, 2 * min_count)
    varying = [p for p, x in enumerate(marginals) if (len(x.bins) > 1 or 0 < x.gaps < 1) and not x.field.is_made_up]
    varying = varying[:_MOST_COLUMNS] if len(rows) >= fewest else []
    scaled = [place for place in varying if not marginals[place].words and len(marginals[place].bins) > 1]
    rows = np.asfortranarray(rows)
    sums = {rule.key: rule for rule in _sums(rows, marginals, scaled, fewest)}
    orders = _orders(rows, marginals, scaled, fewest, min_count)
    return [*sums.values(), *_lookups(rows, marginals, varying, fewest, min_count), *orders]


def _uncommon(values: np.ndarray) -> int:
    """Returns how many values are not the commonest one."""
    return len(values) - np.unique(values, return_counts=True)[1].max(initial=0)


def _sums(rows: np.ndarray, marginals: Sequence[Marginal], places: list[int], fewest: int) -> Iterator[Sum]:
    """An exact sum is a column that regression on the earlier ones explains, in rows that have them all."""
    some = rows[:: 1 + len(rows) // _ROWS_FOR_SUMS]
    is_known = np.isfinite(some)
    groups = set()
    for seed in {is_known[:, place].tobytes(): place for place in places}.values():
        shared = is_known[is_known[:, seed]].sum(axis=0)
        group: list[int] = []
        complete = is_known[:, seed]
        for place in sorted(places, key=lambda place: -shared[place]):
            if (both := complete & is_known[:, place]).sum() >= max(fewest + 2 * len(group), 0.2 * shared[seed]):
                group, complete = [*group, place], both
        groups.add(tuple(sorted(group)))
    for group_places in sorted(group for group in groups if len(group) > 1):
        values = some[is_known[:, group_places].all(axis=1)][:, group_places]
        for support in _dependent_columns(values):
            rule = _sum_of(rows, marginals, [group_places[index] for index in support], fewest)
            yield from [rule] if rule else ()


def _dependent_columns(values: np.ndarray) -> Iterator[list[int]]:
    """Yields each column that earlier ones explain, after those. This is Cholesky's factorisation, column by column."""
    deviations = values.std(axis=0)
    standard = (values - values.mean(axis=0)) / np.where(deviations > 0, deviations, np.inf)
    correlations = standard.T @ standard / len(values)
    free: list[int] = []
    root = np.zeros_like(correlations)
    for column in np.flatnonzero(deviations).tolist():
        known = root[: len(free), : len(free)]
        row = solve_triangular(known, correlations[free, column], lower=True) if free else np.empty(0)
        if (left := 1 - row @ row) > _EXPLAINED:
            root[len(free), : len(free) + 1] = [*row, left**0.5]
            free.append(column)
        else:
            weights = solve_triangular(known.T, row)
            is_used = np.abs(weights) > 1e-9 + 10 * np.sqrt(
                max(left, 0) / len(values) * (np.linalg.inv(known) ** 2).sum(0)
            )
            yield [*np.array(free)[is_used].tolist(), column]


def _sum_of(rows: np.ndarray, marginals: Sequence[Marginal], places: list[int], fewest: int) -> Sum | None:
    """Returns the sum with the roundest weights that holds among those columns, if one does."""
    values = rows[:, places][np.isfinite(rows[:, places]).all(axis=1)]
    if len(places) < 2 or _uncommon(values[:, -1]) < fewest:
        return None
    centred = values - values.mean(axis=0)
    scales = centred.std(axis=0)
    fitted = np.append(-np.linalg.lstsq(centred[:, :-1] / scales[:-1], centred[:, -1])[0] / scales[:-1], 1)
    steps = np.array([marginals[place].steps.size for place in places])
    is_single = np.array_equal(values.astype(np.float32), values) and (values % 1).any()
    for digits in (1, 2, 3, 4, 6, 9, 15):
        weights = np.array([float(f"{weight:.{digits}g}") for weight in fitted])
        floats = (1e-6 if is_single else 1e-12) * float(np.abs(values).max(axis=0) @ np.abs(weights))
        rounding = steps @ np.abs(weights) / 2
        totals = values @ weights
        low, high = totals.min(), totals.max()
        if high - low <= 2 * floats + 2 * rounding * (rounding < 1e-3 * (scales * np.abs(weights)).max()):
            constant = float(np.median(totals))
            constant = 0.0 if abs(constant) <= floats + (high - low) else float(f"{constant:.12g}")
            # The column to derive comes first: one with fine steps, alone on its side, that varies most.
            is_alone = np.array([(np.sign(weights) == sign).sum() == 1 for sign in np.sign(weights)])
            is_coarse = steps * np.abs(weights) > 2.01 * (steps * np.abs(weights)).min() + rounding * (
                high > low + floats
            )
            order = np.lexsort([-np.arange(len(places)), -scales * np.abs(weights), ~is_alone, is_coarse])
            allowed = float(np.abs(totals - constant).max() + floats)
            return Sum(tuple(places[x] for x in order), tuple(weights[order].tolist()), constant, allowed)
    return None


def _orders(
    rows: np.ndarray, marginals: Sequence[Marginal], places: list[int], fewest: int, min_count: int
) -> list[Order]:
    tried = rows[:: 1 + len(rows) // _TRIED_ROWS]
    shuffled = np.asfortranarray(np.random.default_rng(0).permutation(rows))
    orders: list[Order] = []
    narrowest: dict[int, tuple[float, int]] = {}
    for first in places:
        for second in np.array(places)[~(tried[:, [first]] > tried[:, places]).any(axis=0)].tolist():
            one, other = marginals[first], marginals[second]
            are_alike = (one.field.type, one.field.unit) == (other.field.type, other.field.unit)
            if first == second or not are_alike or (rows[:, first] >= shuffled[:, second]).mean() < _BY_CHANCE:
                continue
            differences = rows[:, second] - rows[:, first]
            differences = differences[np.isfinite(differences)]
            if len(differences) < fewest or differences.min() < 0 or not differences.any():
                continue
            if not differences.min() and (rows[:, first] > shuffled[:, second]).mean() < _BY_CHANCE:
                continue
            orders.append(Order((first, second), bool(differences.min() > 0)))
            width = differences.std() / np.nanstd(rows[:, second])
            if 0 < width < narrowest.get(second, (_NARROW,))[0] and (len(other.bins) > 100 or not other.has_ties):
                narrowest[second] = width, len(orders) - 1
    for _, index in narrowest.values():
        first, second = orders[index].places
        differences = rows[:, second] - rows[:, first]
        is_stepped = marginals[first].steps.size and marginals[second].steps.size
        histogram = Marginal.of(differences.round(6) if is_stepped else differences, Field(), min_count)
        orders[index] = replace(orders[index], differences=histogram.bins, steps=tuple(histogram.steps))
    return orders


def _lookups(
    rows: np.ndarray, marginals: Sequence[Marginal], places: list[int], fewest: int, min_count: int
) -> Iterator[Lookup]:
    values = np.nan_to_num(rows, nan=np.inf)  # a gap may be what is fixed
    targets = [place for place in places if len(np.unique(values[:, place])) <= _MOST_SPANS]
    for source in places if targets else ():
        marginal = marginals[source]
        is_keyed = np.isfinite(rows[:, source])
        if OTHER in marginal.words:
            is_keyed &= rows[:, source] != marginal.words.index(OTHER)
        found: set[int] = set()
        for period in (0.0, *(np.array([_DAY, 7 * _DAY]) / marginal.field.unit).tolist())[
            : 3 if marginal.field.type == "date" else 1
        ]:
            keys = rows[is_keyed, source] % period if period else rows[is_keyed, source]
            order = np.flatnonzero(is_keyed)[np.argsort(keys, kind="stable")]
            keys = np.sort(keys)
            # Most columns change within one key, or nearly from row to row.
            tried = np.arange(0, len(keys) - 1, 1 + len(keys) // _TRIED_ROWS)
            changes = values[order[tried]][:, targets] != values[order[tried + 1]][:, targets]
            is_hopeless = changes[keys[tried] == keys[tried + 1]].any(axis=0) | (changes.sum(axis=0) > 0.6 * len(tried))
            for target in set(np.array(targets)[~is_hopeless].tolist()) - {source, *found}:
                if spans := _spans(keys, values[order, target], bool(marginal.words), fewest, min_count):
                    found.add(target)
                    yield Lookup((source, target), spans, period)


def _spans(keys: np.ndarray, values: np.ndarray, are_words: bool, fewest: int, min_count: int) -> tuple[tuple, ...]:
    """Returns the runs of sorted keys over which the values stay the same, if they never change within a key."""
    is_new_key, changes = keys[1:] != keys[:-1], values[1:] != values[:-1]
    if (changes & ~is_new_key).any():
        return ()
    starts = np.append(0, np.flatnonzero(is_new_key if are_words else changes) + 1)
    lengths = np.diff(starts, append=len(keys))
    is_kept = lengths >= max(2, min_count)
    told = _uncommon(values[np.repeat(is_kept, lengths)])
    if told < max(fewest, 0.7 * _uncommon(values)) or is_kept.sum() > _MOST_SPANS:
        return ()
    lows, highs = keys[starts], keys[starts + lengths - 1]
    if not are_words:  # the ends of a run are somebody's values
        cuts = cuts_between(lows, highs)
        lows, highs = np.append(-1e300, np.nextafter(cuts, np.inf)), np.append(cuts, 1e300)
    spans = np.c_[lows, highs, values[starts]][is_kept].tolist()
    return tuple((low, high, value if np.isfinite(value) else None) for low, high, value in spans)
