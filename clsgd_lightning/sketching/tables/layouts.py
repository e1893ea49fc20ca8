"""The layout of several tables together, whatever their words, ranges and order of columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.fields import OTHER, Field
from clsgd_lightning.signals.histograms import Steps, bins_of, denoised_counts, points_in, shares_of
from clsgd_lightning.signals.layout import Layout, layout_of_table
from clsgd_lightning.signals.marginals import Marginal
from clsgd_lightning.signals.rules import Lookup, Order, Rule, moved

_MOST_REPEATED = 1000
_ROWS_TO_TRY_A_RULE = 2000
Recoding = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Fitting:
    """How one table fits into the pooled layout: for each pooled column its own place, and how its values change."""

    places: list[int]
    recodings: list[Recoding]


def places_in(layout: Layout, first: Layout) -> list[int] | None:
    """Returns where a table has the columns of the `first`, or None if it has others."""
    if not (layout.columns and first.columns) or layout.columns == first.columns:
        return list(range(first.size)) if layout.size == first.size else None
    for spelled in (str, str.casefold):
        names, wanted = (list(map(spelled, x.columns)) for x in (layout, first))
        if sorted(names) == sorted(wanted) and len(set(names)) == len(names):
            return list(map(names.index, wanted))
    return None


def _texts(values: np.ndarray, field: Field) -> "object":
    from clsgd_lightning.formats.cells.coding import written  # with Arrow, which training does not need

    return written(values, replace(field, gaps=(), numbering=""), np.random.default_rng(0)).fill_null("")


def _pooled_field(marginals: Sequence[Marginal], name: str) -> Field:
    """A site with few rows may take words for made-up text, or numbers for words. Then the richer type holds."""
    filled = [x for x in marginals if x.field.type != "empty"] or marginals
    scaled = [x for x in filled if not x.words]
    worded = [x for x in filled if x.words and not x.field.is_made_up]
    made_up = [x.field for x in filled if x.field.is_made_up]
    is_discrete = all(sum(share for low, high, share in x.bins if low == high) > 0.8 for x in scaled)
    if worded and is_discrete:
        repeated = (_texts(np.array([low for low, high, _ in x.bins if low == high]), x.field) for x in scaled)
        words = [word for x in worded for word in x.words] + [word for texts in repeated for word in texts.to_pylist()]  # type: ignore[attr-defined]
        words += [OTHER] * (bool(made_up) or any(low < high for x in scaled for low, high, _ in x.bins))
        field = replace(worded[0].field, words=tuple(dict.fromkeys(words)))
        is_plain = all((x.field.type, x.field.stored) == (field.type, field.stored) for x in filled)
        categories = tuple(dict.fromkeys([*field.categories, *words])) if field.categories else ()
        return replace(field, categories=categories) if is_plain else Field("words", field.words, gaps=field.gaps)
    if made_up:
        return replace(made_up[0], words=tuple(dict.fromkeys(word for field in made_up for word in field.words)))
    fields = [x.field for x in scaled]
    if len(types := sorted({field.type for field in fields})) > 1:
        raise UserError(
            f"The column {name!r} is a {types[0]} in one sketch, and a {types[1]} in another. Set dataset.types."
        )
    field = max(fields, key=lambda field: ("%M" in field.form, bool(field.form), field.decimals != 0))
    decimals = [own.decimals for own in fields]
    limits = tuple(dict(limit for own in fields for limit in own.limits).items())
    gaps = next((x.field.gaps for x in marginals if x.field.gaps), ())
    is_wider = field.stored.startswith(("int", "uint")) and any(own.stored != field.stored for own in fields)
    field = replace(field, stored="int64", dtype="") if is_wider else field
    is_nullable = any(x.gaps for x in marginals) and field.dtype.startswith(("int", "uint"))
    dtype = "" if is_nullable else field.dtype
    return replace(field, decimals=-1 if -1 in decimals else max(decimals), limits=limits, gaps=gaps, dtype=dtype)


def _recoding(own: Field, pooled: Field) -> Recoding:
    if own.words and pooled.words and own.is_made_up == pooled.is_made_up:
        codes = np.array([*map(pooled.words.index, own.words), np.nan])
        return lambda values: codes[np.nan_to_num(values, nan=-1).astype(int)]
    if own.type in (pooled.type, "empty"):
        return lambda values: values * (own.unit / pooled.unit) * (np.nan if own.type == "empty" else 1)
    from clsgd_lightning.formats.cells.coding import values_of

    return lambda values: values_of(_texts(values, own), pooled)


def _pooled_marginal(
    marginals: Sequence[Marginal], recodings: Sequence[Recoding], field: Field, counts: np.ndarray
) -> Marginal:
    parts, is_noisy = [], all(marginal.noisy for marginal in marginals)
    for marginal, recoding, count in zip(marginals, recodings, counts, strict=True):
        bins = np.array(marginal.bins)
        values, shares, owners = points_in(bins, marginal.steps)
        parts.append(np.c_[recoding(values), count * (1 - marginal.gaps) * shares, (bins[:, 0] == bins[:, 1])[owners]])
    values, weights, is_single = np.concatenate(parts).T
    gaps = round(1 - weights[np.isfinite(values)].sum() / counts.sum(), 12) + 0.0
    if is_noisy:
        released = zip((np.array(marginal.noisy).T for marginal in marginals), recodings, counts, strict=True)
        values, weights = np.hstack([[recoding(own), count * shares] for (own, shares), recoding, count in released])
        is_single = np.ones(len(values))
    is_known = np.isfinite(values) & ((weights > 0) | is_noisy)
    distinct, places = np.unique(values[is_known], return_inverse=True)
    weights, repeated = (np.bincount(places, x[is_known], len(distinct)) for x in (weights, weights * is_single))
    noise, noisy = float(np.linalg.norm(counts * [x.noise for x in marginals])), np.empty((0, 2))
    if is_noisy:
        noisy = np.c_[distinct, weights / counts.sum()]
        weights = counts.sum() * shares_of(denoised_counts(weights, noise, field), weights.sum())
        distinct, weights, repeated = distinct[weights > 0], weights[weights > 0], weights[weights > 0]
    if field.words or not len(distinct):
        codes = np.arange(max(1, len(field.words)))
        shares = np.bincount(distinct.astype(int), weights, len(codes)) + (not len(distinct))
        bins, steps = np.c_[codes, codes, shares / shares.sum()], Steps(1)
    else:
        is_stepped = all(x.steps.size or x.words or x.gaps == 1 for x in marginals)
        steps = Steps.of(distinct[~np.isin(distinct, [value for value, _ in field.limits])]) if is_stepped else Steps()
        is_repeated = repeated > np.sort(np.append(repeated, np.zeros(_MOST_REPEATED + 1)))[-_MOST_REPEATED - 1]
        bins = bins_of(distinct, weights, is_repeated, steps, min_count=0)
    bounds = np.array([x.bounds for x in marginals if x.bounds])
    covering = (bounds.min(), bounds.max()) if len(bounds) and not field.words else ()
    return replace(
        Marginal.of_bins(bins, steps, field), gaps=gaps, bounds=covering, noise=noise / counts.sum(), noisy=tuple(noisy)
    ).with_scale()


def _recoded(rule: Rule, own: Layout, fitting: Fitting, fields: Sequence[Field]) -> Rule | None:
    """Returns a table's rule in the pooled layout, unless the type or the unit of one of its columns has changed."""
    new = moved(rule, np.argsort(fitting.places).tolist())
    before, after = [own.fields[place] for place in rule.places], [fields[place] for place in new.places]
    if any((one.type, one.unit) != (other.type, other.unit) for one, other in zip(before, after, strict=True)):
        return None
    if not isinstance(new, Lookup):
        return new
    lows, highs, values = np.array(new.spans, float).T
    of_keys, of_values = (fitting.recodings[place] for place in new.places)
    spans = zip(of_keys(lows).tolist(), of_keys(highs).tolist(), of_values(values).tolist(), strict=True)
    return replace(new, spans=tuple((low, high, None if np.isnan(x) else x) for low, high, x in sorted(spans)))


def _joined(versions: Sequence[Rule]) -> Rule | None:
    """Returns the rule that all versions of it allow. Where two lookups reach over each other, neither holds."""
    first = versions[0]
    if isinstance(first, Order):
        return replace(first, is_strict=all(getattr(rule, "is_strict", False) for rule in versions))
    if not isinstance(first, Lookup):
        return max(versions, key=lambda rule: getattr(rule, "rounding", 0))
    spans = sorted({span for rule in versions for span in getattr(rule, "spans", ())}, key=lambda span: span[:2])
    if any(one[:2] == other[:2] for one, other in pairwise(spans)):
        return None
    kept = [spans[0]]
    for low, high, value in spans[1:]:
        if low > kept[-1][1] or value == kept[-1][2]:
            kept += [(low, high, value)] if low > kept[-1][1] else [(kept[-1][0], max(high, kept.pop()[1]), value)]
        elif high > kept[-1][1]:
            kept[-1:] = [
                (kept[-1][0], np.nextafter(low, -np.inf), kept[-1][2]),
                (np.nextafter(kept[-1][1], np.inf), high, value),
            ]
        else:
            return None
    return replace(first, spans=tuple(span for span in kept if span[0] <= span[1]))


def _pooled_rules(layouts: Sequence[Layout], fittings: Sequence[Fitting], fields: Sequence[Field]) -> list[Rule]:
    """A rule holds if each table has it, or cannot break it even with its columns shuffled."""
    own = [[_recoded(rule, *table, fields) for rule in table[0].rules] for table in zip(layouts, fittings, strict=True)]
    by_key = [{rule.key: rule for rule in rules if rule} for rules in own]
    rng = np.random.default_rng(0)

    def shuffled(marginal: Marginal) -> np.ndarray:
        levels, lots = rng.random((2, _ROWS_TO_TRY_A_RULE))
        return np.where(lots < marginal.gaps, np.nan, marginal.quantiles(levels))

    tried = [
        np.stack(
            [recode(shuffled(layout.marginals[place])) for place, recode in zip(x.places, x.recodings, strict=True)], 1
        )
        for layout, x in zip(layouts, fittings, strict=True)
    ]
    rules = []
    for key in dict.fromkeys(key for rules in by_key for key in rules):
        rule = _joined([rules[key] for rules in by_key if key in rules])
        if rule and all(key in rules or not rule.broken(rows).any() for rules, rows in zip(by_key, tried, strict=True)):
            rules.append(rule)
    return rules


def pooled_layout(layouts: Sequence[Layout], counts: Sequence[float]) -> tuple[Layout, list[Fitting]]:
    """Returns the layout of all rows, with the first one's order of columns, and how each table fits into it."""
    first = next((layout for layout in layouts if layout.columns), layouts[0])
    fittings = [Fitting(places_in(layout, first) or [], []) for layout in layouts]
    marginals = []
    for place, name in enumerate(first.labels):
        own = [layout.marginals[x.places[place]] for layout, x in zip(layouts, fittings, strict=True)]
        field = _pooled_field(own, name)
        for fitting, marginal in zip(fittings, own, strict=True):
            fitting.recodings.append(_recoding(marginal.field, field))
        marginals.append(_pooled_marginal(own, [x.recodings[place] for x in fittings], field, np.array(counts, float)))
    rules = _pooled_rules(layouts, fittings, [marginal.field for marginal in marginals])
    min_count = min(layout.min_count for layout in layouts)
    return layout_of_table(marginals, first.columns, rules=tuple(rules), min_count=min_count), fittings
