"""Drawn rows that keep a table's rules, and lie in given ranges.

A column that a rule fixes is computed from the others. A row that still breaks a rule is drawn again.
"""

import math
import warnings
from collections.abc import Callable, Mapping

import numpy as np

from clsgd_lightning.errors import DoubtfulResultWarning, UserError
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.rules import Lookup, derivations

_FEWEST_AT_ONCE = 1024  # rows, so that differences can be ranked among them
_MOST_AT_ONCE = 100_000
_TRIES_IN_A_CELL = 4
_HOPELESS = 0.01  # of the drawn rows, if fewer keep the rules


def _without_float_noise(values: np.ndarray) -> np.ndarray:
    return values.round(13 - math.ceil(math.log10(np.nanmax(np.abs(values), initial=1e-200))))


def _derive(rows: np.ndarray, layout: Layout, fixed: list[int]) -> np.ndarray:
    """Computes the columns that rules fix, in place. Returns which rows that takes out of a column's range."""
    is_outside = np.zeros(len(rows), bool)
    for rule, place in derivations(layout.rules, fixed):
        marginal, values = layout.marginals[place], rule.derived(rows, place)
        if not isinstance(rule, Lookup):
            values = np.where(np.isnan(rows[:, place]), np.nan, marginal.rounded(_without_float_noise(values)))
            is_outside |= (values < marginal.range[0]) | (values > marginal.range[1])
        rows[:, place] = values
    return is_outside


def _breaks_a_rule(rows: np.ndarray, layout: Layout) -> np.ndarray:
    is_broken = np.zeros(len(rows), bool)
    for rule in layout.rules:
        is_broken |= rule.broken(rows)
    return is_broken


def _is_as_given(rows: np.ndarray, given: Mapping[int, np.ndarray]) -> np.ndarray:
    is_so = np.ones(len(rows), bool)
    for place, ranges in given.items():
        values = rows[:, [place]]
        is_so &= ((values >= ranges[:, 0]) & (values <= ranges[:, 1]) | np.isnan(values) & np.isnan(ranges[:, 0])).any(
            1
        )
    return is_so


def ruled_rows(
    draw: Callable[[int], np.ndarray],
    layout: Layout,
    count: int,
    given: Mapping[int, np.ndarray],
    within_cells: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Returns that many rows of `draw`. `within_cells` draws other values in the same cells as those of some rows."""
    if not layout.rules and not given:
        return draw(count)
    kept: list[np.ndarray] = []
    tried = found = 0
    while found < count:
        size = int(np.clip(1.02 * (count - found) * (tried + 1) / (found + 1), _FEWEST_AT_ONCE, _MOST_AT_ONCE))
        drawn = np.asfortranarray(draw(size))
        for attempt in range(_TRIES_IN_A_CELL):
            rows = drawn.copy("F")
            is_wrong = _derive(rows, layout, list(given)) | _breaks_a_rule(rows, layout)
            if within_cells is None or attempt == _TRIES_IN_A_CELL - 1 or is_wrong.mean() < 0.005:
                break
            drawn[is_wrong] = within_cells(drawn[is_wrong])
        is_given = _is_as_given(rows, given)
        tried += size
        if tried >= 20 * _FEWEST_AT_ONCE and found < _HOPELESS * tried and found + (is_given & ~is_wrong).sum() < count:
            if given:
                raise UserError(
                    "Next to no row has the given values, and keeps the table's rules. Give fewer or wider ones."
                )
            message = "This prior draws hardly a row that keeps all of the table's rules. Train it for longer."
            warnings.warn(message, DoubtfulResultWarning, stacklevel=4)
            is_wrong[:] = False
        kept.append(rows[is_given & ~is_wrong])
        found += len(kept[-1])
    return np.concatenate(kept)[:count]


def with_derived_gaps(points: np.ndarray, filled: np.ndarray, layout: Layout) -> np.ndarray:
    """Returns `filled`, with the exact value in each gap of the `points` that a rule and the known cells fix."""
    for rule in (rule for rule in layout.rules if not hasattr(rule, "differences")):
        for place in rule.derivable:
            exact = layout.marginals[place].rounded(rule.derived(points, place))
            filled[:, place] = np.where(np.isnan(points[:, place]) & np.isfinite(exact), exact, filled[:, place])
    return filled
