"""Whether drawn rows are like a table's own. Rows are (n, d), with codes for words and NaN for gaps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.rule_search import rules_of
from clsgd_lightning.signals.rules import Lookup, Rule
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.sketching.tables.pooling import parts_in_cells
from clsgd_lightning.sketching.tables.products import Products

_ROWS = 8192
_FEWEST_REAL_ROWS = 30
# Beyond what chance explains.
_MOST_DISTANCE = 0.08
_MOST_CORRELATION_ERROR = 0.15
_MOST_DEVIATION_RATIO = 1.5
_MOST_TOLD = 0.7  # the classifier's AUC
_MOST_BROKEN = 0.005  # of the drawn rows
_MOST_MISSED = 0.15  # of a part's rows
_FEWEST_TO_TELL = 100  # rows
_MOST_TO_TELL = 5000
_NAMED_PAIRS = 3
_MOST_PAIRED = 100  # columns


@dataclass
class Draws:
    """Drawn rows beside `real` ones, if there are any, with what has been measured of them.

    correlations: the real ones, or else the sketch's, and the drawn ones.
    distances: of each column. pairs: (first, second, distance), the furthest first.
    rules: each with the share of the drawn rows that break it. parts: the share of each one's rows that is missed.
    """

    layout: Layout
    real: np.ndarray | None
    drawn: np.ndarray
    correlations: tuple[np.ndarray, np.ndarray] | None = None
    distances: Sequence[float] = ()
    pairs: Sequence[tuple[int, int, float]] = ()
    rules: Sequence[tuple[Rule, float]] = ()
    parts: list[dict[str, Any]] = field(default_factory=list)
    scores: dict[str, float] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    remedy: str = ""

    @property
    def names(self) -> list[str]:
        return [repr(name) for name in self.layout.columns] or [f"column {x}" for x in range(self.layout.size)]

    @property
    def furthest_pairs(self) -> list[str]:
        return [f"{self.names[first]} and {self.names[second]}" for first, second, _ in self.pairs[:_NAMED_PAIRS]]

    @property
    def complaint(self) -> str | None:
        return f"The drawn rows are off: {'; '.join(self.faults)}. {self.remedy}".strip() if self.faults else None


def _normalised(covariance: np.ndarray) -> np.ndarray:
    """A constant column is correlated with nothing."""
    variances = covariance.diagonal()
    deviations = np.sqrt(np.where(variances > 1e-12 * variances.max(), variances, np.inf))
    return covariance / np.outer(deviations, deviations)


def rank_correlations(rows: np.ndarray) -> np.ndarray:
    """Returns those of each two columns, over the rows that have both."""
    is_known = np.isfinite(rows) * 1.0
    ranks = np.nan_to_num(rankdata(rows, axis=0, nan_policy="omit") - (is_known.sum(axis=0) + 1) / 2)
    squares = (ranks**2).T @ is_known
    return ranks.T @ ranks / np.sqrt(squares * squares.T).clip(1e-9)


def _distance(real: np.ndarray, drawn: np.ndarray, are_words: bool) -> tuple[float, float]:
    """Returns the total variation of words or the Kolmogorov–Smirnov distance of numbers, and what chance explains."""
    codes = np.unique(np.append(real, drawn), return_inverse=True)[1]
    first, second = (np.bincount(x, minlength=codes.max() + 1) / len(x) for x in np.split(codes, [len(real)]))
    spread = math.sqrt(1 / len(real) + 1 / len(drawn))
    if are_words:
        return float(np.abs(first - second).sum() / 2), spread * (1.5 + 0.4 * np.sqrt((first + second) / 2).sum())
    return float(np.abs((first - second).cumsum()).max()), 2 * spread


def coarse_cells(real: np.ndarray, drawn: np.ndarray, layout: Layout) -> list[np.ndarray]:
    """Returns the cell of each real and then each drawn value: its word, its tenth of the real ones, or the gap."""
    cells = []
    for place, values in enumerate(np.vstack([real, drawn]).T):
        known = real[np.isfinite(real[:, place]), place]
        if place in layout.words or not len(known):
            cuts = np.arange(len(layout.words.get(place, [0])))
        else:
            cuts = np.unique(np.quantile(known, np.arange(1, 10) / 10, method="lower"))
        cells.append(np.where(np.isnan(values), len(cuts) + 1, np.searchsorted(cuts, values)))
    return cells


def _pairs(real: np.ndarray, drawn: np.ndarray, layout: Layout) -> list[tuple[int, int, float]]:
    """Returns the total variation of each pair's joint histogram. The furthest beyond chance comes first."""
    cells, found = coarse_cells(real, drawn, layout), []
    for a, b in combinations(range(min(layout.size, _MOST_PAIRED)), 2):
        joint = cells[a] * (cells[b].max() + 1) + cells[b]
        first, second = (np.bincount(x, minlength=joint.max() + 1) / len(x) for x in np.split(joint, [len(real)]))
        chance = np.sqrt((first + second) / math.pi * (1 / len(real) + 1 / len(drawn))).sum()
        distance = float(np.abs(first - second).sum())
        found.append((chance - distance, a, b, distance / 2))
    return [entry[1:] for entry in sorted(found)]


def drawn_rows_auc(real: np.ndarray, drawn: np.ndarray, layout: Layout) -> float:
    """Returns the cross-validated AUC with which gradient boosting tells drawn rows from real ones. 0.5 is best."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.metrics import roc_auc_score
    from sklearn.model_selection import StratifiedKFold, cross_val_predict

    count, rng = min(len(real), len(drawn), _MOST_TO_TELL), np.random.default_rng(0)
    rows = np.vstack([rng.permutation(real)[:count], rng.permutation(drawn)[:count]])
    are_words = [0 < len(layout.words.get(place, ())) < 255 for place in range(layout.size)]
    rows = np.where(np.isnan(rows), np.where(are_words, 254, np.nanmin(rows, initial=0) - 1), rows)
    is_drawn = np.arange(2 * count) >= count
    # Splits among some of the columns also find what only three columns show together.
    judge = HistGradientBoostingClassifier(
        max_iter=80, max_features=0.5, min_samples_leaf=5, categorical_features=are_words, random_state=0
    )
    halves = StratifiedKFold(2, shuffle=True, random_state=0)
    decisions = cross_val_predict(judge, rows, is_drawn, cv=halves, method="decision_function")
    return float(roc_auc_score(is_drawn, decisions))


def _drawn_by(prior: Prior) -> np.ndarray | None:
    try:
        with torch.no_grad():
            return prior.points(_ROWS, torch.Generator().manual_seed(0))
    except NotImplementedError:
        return None


def classifier_auc(priors: Mapping[str, Prior], examples: list[Example]) -> dict[str, float]:
    """Returns each prior's AUC for separating its samples from real rows, if there are enough of those."""
    if sum(len(example.clean) for example in examples) < _FEWEST_TO_TELL:
        return {}
    real = np.vstack([example.clean for example in examples])
    draws = {name: _drawn_by(prior) for name, prior in priors.items()}
    return {name: drawn_rows_auc(real, x, priors[name].layout) for name, x in draws.items() if x is not None}


def _check_correlations(draws: Draws, wanted: np.ndarray, found: np.ndarray, chance: np.ndarray) -> None:
    draws.correlations = wanted, found
    errors = np.triu(np.abs(wanted - found), 1)
    draws.scores["correlation_error"] = float(errors.sum() / max(1, math.comb(len(errors), 2)))
    a, b = np.unravel_index((errors - chance).argmax(), errors.shape)
    if (errors - chance).max() > _MOST_CORRELATION_ERROR:
        draws.faults.append(
            f"{draws.names[a]} and {draws.names[b]} are correlated by {found[a, b]:.2f}, not {wanted[a, b]:.2f}"
        )


def compared(real: np.ndarray, drawn: np.ndarray, layout: Layout, rules: Sequence[Rule]) -> Draws:
    """Measures drawn rows against real ones, which keep those rules."""
    draws = Draws(layout, real, drawn)
    names = draws.names
    distances, chances = np.array([_distance(real[:, x], drawn[:, x], x in layout.words) for x in range(layout.size)]).T
    draws.distances, draws.scores["ks_distance"] = distances.tolist(), float(distances.mean())
    if (distances - chances).max() > _MOST_DISTANCE:
        worst = (distances - chances).argmax()
        draws.faults.append(f"{names[worst]} is at a distance of {distances[worst]:.2f} from the real column")

    draws.rules = sorted(((rule, float(rule.broken(drawn).mean())) for rule in rules), key=lambda entry: -entry[1])
    if draws.rules and draws.rules[0][1] > _MOST_BROKEN + 10 / len(real):
        draws.faults.append(f"{draws.rules[0][1]:.1%} of them break the rule {draws.rules[0][0].text(names)}")

    draws.pairs = _pairs(real, drawn, layout)
    if min(len(real), len(drawn)) >= _FEWEST_TO_TELL:
        told = draws.scores["told"] = drawn_rows_auc(real, drawn, layout)
        if told > _MOST_TOLD + 1 / math.sqrt(min(len(real), len(drawn))):
            worst_pair = f", and {draws.furthest_pairs[0]} are furthest off" if draws.pairs else ""
            draws.faults.append(f"a classifier tells them from real rows with an AUC of {told:.2f}{worst_pair}")

    # A few rows off a common value decide a column's correlations alone.
    fewer = min(real, drawn, key=len)
    is_known = np.isfinite(fewer)
    is_uncommon = is_known & np.stack([x != _commonest(x) for x in fewer.T], axis=1)
    telling = (is_uncommon * 1.0).T @ is_known
    # Words were put in the order that suits the real rows.
    of_order = np.sqrt([2 * len(field.words) / len(real) for field in layout.fields])
    chance = 4 / np.sqrt(np.minimum(telling, telling.T).clip(1)) + of_order + of_order[:, None]
    _check_correlations(draws, rank_correlations(real), rank_correlations(drawn), chance)
    return draws


def _commonest(values: np.ndarray) -> float:
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    return float(distinct[counts.argmax()]) if len(counts) else np.nan


def _against_the_products(draws: Draws, products: Products) -> Draws:
    """Compares the correlations of each column's first feature: about its rank, or whether it is its commonest word."""
    features = products.features
    firsts = (features.places == 0).nonzero()[:, 0]

    def of_firsts(values: Tensor) -> np.ndarray:
        upper = torch.zeros(features.pairs.shape).masked_scatter(features.pairs, values.float())
        return (upper + upper.T)[firsts][:, firsts].double().numpy()

    variances = np.array([column.shares @ column.features[:, 0] ** 2 for column in products.columns]).clip(1e-12)
    scales, varies = np.sqrt(np.outer(variances, variances)), np.diag(variances > 1e-12)
    wanted, found = (
        of_firsts(x) / scales + varies for x in (products.denoised(), Products.of(draws.drawn, features).values)
    )
    noise = 0 if products.noise is None else of_firsts(products.noise)
    _check_correlations(draws, wanted, found, 4 * np.sqrt(noise + 1 / products.count) / scales)
    return draws


def _against_the_sketch(drawn: np.ndarray, layout: Layout, sketch: Sketch) -> Draws:
    draws = Draws(layout, None, drawn)
    if not sketch.size or (sketch.guarantee and sketch.products):  # whose covariance had next to none of the budget
        return _against_the_products(draws, sketch.products) if sketch.products else draws
    found = np.atleast_2d(np.cov(layout.to_vectors(layout.without_gaps(drawn)).double().numpy().T))
    wanted = (sketch.second_moment - sketch.mean.outer(sketch.mean)).numpy() - sketch.noise_sigma**2 * np.eye(
        layout.size
    )
    varies = _normalised(found).diagonal() > 0
    chance = np.where(np.outer(varies, varies), 2 / math.sqrt(sketch.count) + 10 * sketch.noise_variance**0.5, np.inf)
    ratios = np.sqrt(found.diagonal() / wanted.diagonal().clip(1e-30))
    if not layout.marginals and ratios.max() > _MOST_DEVIATION_RATIO:
        draws.faults.append(f"{draws.names[ratios.argmax()]} is {ratios.max():.2g} times too wide")
    _check_correlations(draws, _normalised(wanted), _normalised(found), chance)
    return draws


def _check_parts(draws: Draws, sketch: Sketch, prior: Prior) -> None:
    """The drawn rows are to hold each part: no group of its rows may be rarer among them than its share allows.

    The groups are those of every two columns, each cut in up to four.
    """
    assert sketch.products is not None
    columns, drawn = sketch.products.columns, draws.drawn
    if len(sketch.parts) > 3:  # each of which has only its share of the rows
        with torch.no_grad():
            drawn = prior.points(_ROWS * len(sketch.parts) // 3, torch.Generator().manual_seed(1))
    cells = [column.cells_of(values) for column, values in zip(columns, drawn.T, strict=True)]
    for number, part in enumerate(parts_in_cells(sketch.parts, columns), 1):
        weight, noise = part.part.products.count / sketch.products.count, part.part.layout.marginals[0].noise
        groups = [_groups(part.shares(place)) for place in range(min(len(columns), _MOST_PAIRED // 3))]
        missed = {}
        for a, b in combinations(range(len(groups)), 2):
            wanted = np.eye(5)[groups[a]].T @ part.table((a, b)) @ np.eye(5)[groups[b]]
            found = np.bincount(groups[a][cells[a]] * 5 + groups[b][cells[b]], minlength=25) / len(drawn) / weight
            missed[a, b] = float((wanted.ravel() - found - 2 * noise).clip(0).sum())
        a, b = max(missed, key=missed.__getitem__)
        where = f"{draws.names[a]} and {draws.names[b]}"
        draws.parts.append({"rows": part.part.products.count, "missed": missed[a, b], "in": where})
        if missed[a, b] > _MOST_MISSED + 2 / math.sqrt(min(weight * len(drawn), part.part.products.count)):
            draws.faults.append(f"they miss {missed[a, b]:.0%} of the rows of part {number}, in {where}")


def _groups(shares: np.ndarray) -> np.ndarray:
    """Returns each cell's quarter of a part's rows, and 4 for a cell that the part has no row in."""
    return np.where(shares > 1e-9, (4 * (shares.cumsum() - shares / 2)).astype(int).clip(0, 3), 4)


def checked_draws(prior: Prior, sketch: Sketch | None, examples: list[Example]) -> Draws | None:
    """Compares drawn rows with held-out ones, or else with the sketch. Returns None if the prior cannot draw."""
    layout = prior.layout
    if (drawn := _drawn_by(prior)) is None:
        return None
    real = np.vstack([drawn[:0], *(example.clean for example in examples)])
    if len(real) >= _FEWEST_REAL_ROWS:
        # A sketch that was not made to find rules has none. The ends of a lookup's spans need more rows than these.
        found = rules_of(real, layout.marginals) if layout.min_count == 1 else []
        draws = compared(real, drawn, layout, [*layout.rules, *(x for x in found if not isinstance(x, Lookup))])
    elif sketch is None:
        return None
    else:
        draws = _against_the_sketch(drawn, layout, sketch)
    if sketch is not None and sketch.parts:
        _check_parts(draws, sketch, prior)
    steps = "trainer.max_steps" if prior.fills_gaps else "mixture.steps"
    draws.remedy = (
        f"Raise {steps} or sketch.size." if layout.marginals else "All columns share one unit in this sketch."
    )
    return draws
