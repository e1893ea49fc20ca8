"""What holds in every row of a table, and so is to hold in drawn ones. Rows are (n, d), with NaN for gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from clsgd_lightning.formats.fields import tupled
from clsgd_lightning.signals.histograms import Steps
from clsgd_lightning.signals.marginals import Marginal


@dataclass(frozen=True)
class Rule:
    """A rule among the columns at those `places`. It says nothing of a row with a gap where it needs a value."""

    places: tuple[int, ...]

    @property
    def key(self) -> Any:
        """What two tables' versions of one rule have in common."""
        return type(self), self.places

    @property
    def derivable(self) -> tuple[int, ...]:
        """The columns that it can compute from the others, the best one first."""
        return ()

    def broken(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def derived(self, rows: np.ndarray, target: int) -> np.ndarray:
        """Returns the target column as the rule has it, and as it is where the rule says nothing."""
        raise NotImplementedError

    def text(self, names: Sequence[str]) -> str:
        raise NotImplementedError


@dataclass(frozen=True)
class Sum(Rule):
    """Σ weight·column = constant, but for the `rounding` of the columns."""

    weights: tuple[float, ...]
    constant: float
    rounding: float

    @property
    def key(self) -> Any:
        places, weights = np.array(sorted(zip(self.places, self.weights, strict=True))).T
        return Sum, tuple(places), tuple((np.append(weights, self.constant) / weights[0]).round(4))

    @property
    def derivable(self) -> tuple[int, ...]:
        return self.places

    def _excess(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, self.places] @ np.array(self.weights) - self.constant

    def broken(self, rows: np.ndarray) -> np.ndarray:
        return np.abs(self._excess(rows)) > self.rounding

    def derived(self, rows: np.ndarray, target: int) -> np.ndarray:
        without = rows[:, self.places].copy()
        without[:, (own := self.places.index(target))] = 0
        values = (self.constant - without @ np.array(self.weights)) / self.weights[own]
        return np.where(np.isnan(values), rows[:, target], values)

    def text(self, names: Sequence[str]) -> str:
        factors = [-weight / self.weights[0] for weight in self.weights[1:]]
        terms = [f"{factor:+g}·{names[place]}" for factor, place in zip(factors, self.places[1:], strict=True)]
        terms += [f"{self.constant / self.weights[0]:+g}"] * bool(self.constant)
        terms = [f"{'−' if term[0] == '-' else '+'} {term[1:].removeprefix('1·')}" for term in terms]
        return f"{names[self.places[0]]} = {' '.join(terms).removeprefix('+ ')}"


@dataclass(frozen=True)
class Order(Rule):
    """The first column is at most the second, or below it.

    differences: the bins of the second less the first, if those are so small that the columns' own bins hide them.
    """

    is_strict: bool
    differences: tuple[tuple[float, ...], ...] = ()
    steps: tuple[float, ...] = ()

    @property
    def derivable(self) -> tuple[int, ...]:
        return self.places[::-1] if self.differences else ()

    def broken(self, rows: np.ndarray) -> np.ndarray:
        first, second = (rows[:, place] for place in self.places)
        return first >= second if self.is_strict else first > second

    def derived(self, rows: np.ndarray, target: int) -> np.ndarray:
        """The differences keep their ranks, so that they still follow the other columns."""
        first, second = (rows[:, place] for place in self.places)
        known = np.flatnonzero(np.isfinite(second - first))
        ranked = known[np.argsort((second - first)[known], kind="stable")]
        histogram = Marginal((0, 1), bins=self.differences, steps=Steps(*self.steps))
        differences = histogram.quantiles((np.arange(len(ranked)) + 0.5) / max(1, len(ranked)))
        values = rows[:, target].copy()
        values[ranked] = first[ranked] + differences if target == self.places[1] else second[ranked] - differences
        return values

    def text(self, names: Sequence[str]) -> str:
        return f" {'<' if self.is_strict else '≤'} ".join(names[place] for place in self.places)


@dataclass(frozen=True)
class Lookup(Rule):
    """The first column fixes the second.

    spans: (lowest, highest, what the second column is for them), where None is a gap. Other values fix nothing.
    period: of a time whose weekday or hour counts alone, in its own unit.
    """

    spans: tuple[tuple[Any, ...], ...]
    period: float = 0.0

    @property
    def key(self) -> Any:
        return Lookup, self.places, self.period

    @property
    def derivable(self) -> tuple[int, ...]:
        return self.places[1:]

    def derived(self, rows: np.ndarray, target: int) -> np.ndarray:
        keys = rows[:, self.places[0]] % self.period if self.period else rows[:, self.places[0]]
        lows, highs, values = np.array(self.spans, float).T
        index = np.searchsorted(lows, keys, "right") - 1
        return np.where((index >= 0) & (keys <= highs[index]), values[index], rows[:, target])

    def broken(self, rows: np.ndarray) -> np.ndarray:
        target = self.places[1]
        return ~np.isclose(self.derived(rows, target), rows[:, target], rtol=2e-7, atol=0, equal_nan=True)

    def text(self, names: Sequence[str]) -> str:
        return f"{names[self.places[0]]} fixes {names[self.places[1]]}"


_RULES: dict[str, Any] = {kind.__name__: kind for kind in (Sum, Lookup, Order)}  # in the order in which they derive


def rule_from(described: Any, columns: int) -> Rule:
    """Returns the rule that a file describes, or the one that is given."""
    if not isinstance(described, Rule):
        described = _RULES[described["rule"]](**{key: tupled(x) for key, x in described.items() if key != "rule"})
    described.broken(np.zeros((1, columns)))  # which fails if it is damaged
    return described


def derivations(rules: Sequence[Rule], fixed: Sequence[int] = ()) -> list[tuple[Rule, int]]:
    """Returns the columns to compute from others, each with its rule, in an order in which none changes afterwards."""
    chosen: dict[int, Rule] = {}
    needs: dict[int, list[int]] = {}
    for rule in sorted(rules, key=lambda rule: list(_RULES).index(type(rule).__name__)):
        for target in (place for place in rule.derivable if place not in chosen and place not in fixed):
            tried = needs | {target: [place for place in rule.places if place != target]}
            try:
                TopologicalSorter(tried).prepare()
            except CycleError:
                continue
            chosen[target], needs = rule, tried
            break
    return [(chosen[place], place) for place in TopologicalSorter(needs).static_order() if place in chosen]


def moved(rule: Rule, places: Sequence[int]) -> Rule:
    """Returns the rule for a table that has the columns at other places."""
    return replace(rule, places=tuple(places[place] for place in rule.places))
