"""Whether the rows that a prior draws are like a table's own."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
import scipy
import torch

from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import Sketch

_ROWS = 8192
_FEWEST_REAL_ROWS = 30
# Beyond what chance explains.
_MOST_DISTANCE = 0.08
_MOST_CORRELATION_ERROR = 0.15
_MOST_DEVIATION_RATIO = 1.5
_MOST_TOLD = 0.7  # the classifier's AUC
_MOST_OUT_OF_ORDER = 0.02  # of the drawn rows
_FEWEST_TO_TELL = 100  # rows
_MOST_TO_TELL = 5000
_NAMED_PAIRS = 3


@dataclass(frozen=True)
class Draws:
    """Rows (n, d), and the correlations of both. The sketch's stand in for those of `real` rows that are missing."""

    layout: Layout
    real: np.ndarray | None
    drawn: np.ndarray
    correlations: tuple[np.ndarray, np.ndarray]
    scores: dict[str, float]
    complaint: str | None
    furthest_pairs: Sequence[str] = ()


def _normalised(covariance: np.ndarray) -> np.ndarray:
    """A constant column is correlated with nothing."""
    variances = covariance.diagonal()
    deviations = np.sqrt(np.where(variances > 1e-12 * variances.max(), variances, np.inf))
    return covariance / np.outer(deviations, deviations)


def rank_correlations(rows: np.ndarray) -> np.ndarray:
    return _normalised(np.atleast_2d(np.cov(scipy.stats.rankdata(rows, axis=0).T)))


def distances(real: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Returns the Kolmogorov–Smirnov distance of each column."""
    return scipy.stats.ks_2samp(real, drawn, axis=0, method="asymp").statistic


def _whole_draws(prior: Prior) -> np.ndarray | None:
    """Returns drawn rows without gaps, as the held-out rows are, or None if the prior cannot draw."""
    try:
        with torch.no_grad():
            drawn = prior.points(_ROWS, torch.Generator().manual_seed(0))
    except NotImplementedError:
        return None
    drawn = drawn[np.isfinite(drawn).all(axis=1)]
    return drawn if len(drawn) >= _FEWEST_REAL_ROWS else None


def drawn_rows_auc(real: np.ndarray, drawn: np.ndarray, layout: Layout) -> float:
    """Returns the cross-validated AUC with which gradient boosting tells drawn rows from real ones. 0.5 is best."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.metrics import roc_auc_score
    from sklearn.model_selection import StratifiedKFold, cross_val_predict

    count = min(len(real), len(drawn), _MOST_TO_TELL)
    rows = np.vstack([real[np.linspace(0, len(real) - 1, count).astype(int)], drawn[:count]])
    is_drawn = np.arange(2 * count) >= count
    are_words = [0 < len(layout.words.get(place, ())) < 256 for place in range(layout.size)]
    # Splits among some of the columns also find what only three columns show together.
    judge = HistGradientBoostingClassifier(
        max_iter=80, max_features=0.5, min_samples_leaf=5, categorical_features=are_words, random_state=0
    )
    halves = StratifiedKFold(2, shuffle=True, random_state=0)
    return float(
        roc_auc_score(is_drawn, cross_val_predict(judge, rows, is_drawn, cv=halves, method="decision_function"))
    )


def classifier_auc(priors: Mapping[str, Prior], examples: list[Example]) -> dict[str, float]:
    """Returns each prior's AUC for separating its samples from real rows, if there are enough of those."""
    if sum(len(example.clean) for example in examples) < _FEWEST_TO_TELL:
        return {}
    real = np.vstack([example.clean for example in examples])
    draws = {name: _whole_draws(prior) for name, prior in priors.items()}
    return {
        name: drawn_rows_auc(real, drawn, priors[name].layout) for name, drawn in draws.items() if drawn is not None
    }


def furthest_pairs(real: np.ndarray, drawn: np.ndarray, layout: Layout) -> list[tuple[int, int]]:
    """The pairs of columns whose joint histograms differ most, beyond what chance explains. The worst comes first."""
    both = np.vstack([real, drawn])
    cuts = (
        np.unique(x if place in layout.words else np.quantile(x, np.arange(1, 10) / 10))
        for place, x in enumerate(both.T)
    )
    bins = [np.searchsorted(own, values) for own, values in zip(cuts, both.T, strict=True)]

    def excess(pair: tuple[int, int]) -> float:
        cells = bins[pair[0]] * (bins[pair[1]].max() + 1) + bins[pair[1]]
        first, second = (np.bincount(x, minlength=cells.max() + 1) / len(x) for x in np.split(cells, [len(real)]))
        chance = np.sqrt((first + second) / math.pi * (1 / len(real) + 1 / len(drawn)))
        return float((np.abs(first - second) - chance).sum())

    return sorted(combinations(range(min(layout.size, 100)), 2), key=excess, reverse=True)[:_NAMED_PAIRS]


def _broken_orders(real: np.ndarray, drawn: np.ndarray, layout: Layout, names: list[str]) -> list[str]:
    """Describes the order a ≤ b of two columns that holds in every real row, and that drawn rows break most."""
    numeric = [place for place in range(min(layout.size, 100)) if place not in layout.words]
    ordered = ((a, b) for a, b in permutations(numeric, 2) if (real[:, a] <= real[:, b]).all())
    broken = {(a, b): float((drawn[:, a] > drawn[:, b]).mean()) for a, b in ordered}
    (a, b), fraction = max(broken.items(), key=lambda entry: entry[1], default=((0, 0), 0.0))
    is_broken = fraction > _MOST_OUT_OF_ORDER + 5 / len(real)
    return [
        f"{names[a]} is above {names[b]} in {fraction:.0%} of them, and in no real row (learn their difference instead)"
    ] * is_broken


def checked_draws(prior: Prior, sketch: Sketch | None, examples: list[Example]) -> Draws | None:
    """Compares drawn rows with held-out ones, or else with the sketch. Returns None if the prior cannot draw."""
    layout = prior.layout
    names = [repr(name) for name in layout.columns] or [f"column {index}" for index in range(layout.size)]
    if (drawn := _whole_draws(prior)) is None:
        return None
    real: np.ndarray | None = np.vstack([drawn[:0], *(example.clean for example in examples)])
    pairs: list[str] = []
    complaints, scores = [], {}
    if real is not None and len(real) >= _FEWEST_REAL_ROWS:
        # A few rows off a common value decide a column's correlations alone.
        rarer = np.array([len(real) - np.unique(column, return_counts=True)[1].max() for column in real.T])
        chance = 4 / np.sqrt(np.minimum.outer(rarer, rarer).clip(1))
        correlations = rank_correlations(real), rank_correlations(drawn)
        apart = distances(real, drawn)
        scores["ks_distance"] = float(apart.mean())
        if apart.max() > _MOST_DISTANCE + 2 / math.sqrt(len(real)):
            complaints.append(f"{names[apart.argmax()]} is at a Kolmogorov–Smirnov distance of {apart.max():.2f}")
        complaints += _broken_orders(real, drawn, layout, names)
        pairs = [f"{names[a]} and {names[b]}" for a, b in furthest_pairs(real, drawn, layout)]
        if len(real) >= _FEWEST_TO_TELL:
            scores["told"] = drawn_rows_auc(real, drawn, layout)
        if scores.get("told", 0) > _MOST_TOLD + 1 / math.sqrt(len(real)):
            worst = f", and {pairs[0]} are furthest off" if pairs else ""
            complaints.append(f"a classifier tells them from real rows with an AUC of {scores['told']:.2f}{worst}")
    elif sketch is None:
        return None
    else:
        real = None
        found = np.atleast_2d(np.cov(layout.to_vectors(drawn).double().numpy().T))
        wanted = (sketch.second_moment - sketch.mean.outer(sketch.mean)).numpy()
        wanted = wanted - sketch.noise_sigma**2 * np.eye(layout.size)
        correlations = _normalised(wanted), _normalised(found)
        varies = correlations[1].diagonal() > 0
        chance = np.where(
            np.outer(varies, varies), 2 / math.sqrt(sketch.count) + 10 * sketch.noise_variance**0.5, np.inf
        )
        if sketch.guarantee and sketch.products:  # whose covariance had little of the budget
            chance += np.inf
        ratios = np.sqrt(found.diagonal() / wanted.diagonal().clip(1e-30))
        if not layout.marginals and ratios.max() > _MOST_DEVIATION_RATIO:
            complaints.append(f"{names[ratios.argmax()]} is {ratios.max():.2g} times too wide")
    errors = np.triu(np.abs(correlations[0] - correlations[1]), 1)
    scores["correlation_error"] = float(errors.sum() / max(1, math.comb(layout.size, 2)))
    first, second = np.unravel_index((errors - chance).argmax(), errors.shape)
    if (errors - chance).max() > _MOST_CORRELATION_ERROR:
        wanted_one, found_one = (matrix[first, second] for matrix in correlations)
        complaints.append(f"{names[first]} and {names[second]} are correlated by {found_one:.2f}, not {wanted_one:.2f}")
    remedy = (
        "Raise trainer.max_steps or sketch.size." if layout.marginals else "All columns share one unit in this sketch."
    )
    remedy = remedy if prior.fills_gaps else remedy.replace("trainer.max_steps", "mixture.steps")
    complaint = f"The drawn rows are off: {'; '.join(complaints)}. {remedy}" if complaints else None
    return Draws(layout, real, drawn, correlations, scores, complaint, pairs)
