"""Whether the rows that a prior draws are like a table's own."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
import torch

from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.priors.tables import drawn_points
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import Sketch

_ROWS = 8192
_FEWEST_REAL_ROWS = 30
# Beyond what chance explains.
_MOST_DISTANCE = 0.08
_MOST_CORRELATION_ERROR = 0.15
_MOST_DEVIATION_RATIO = 1.5


@dataclass(frozen=True)
class Draws:
    """Rows (n, d), and the correlations of both. The sketch's stand in for those of `real` rows that are missing."""

    layout: Layout
    real: np.ndarray | None
    drawn: np.ndarray
    correlations: tuple[np.ndarray, np.ndarray]
    figures: dict[str, float]
    complaint: str | None


def _normalised(covariance: np.ndarray) -> np.ndarray:
    """A constant column is correlated with nothing."""
    variances = covariance.diagonal()
    deviations = np.sqrt(np.where(variances > 1e-12 * variances.max(), variances, np.inf))
    return covariance / np.outer(deviations, deviations)


def rank_correlations(rows: np.ndarray) -> np.ndarray:
    return _normalised(np.atleast_2d(np.cov(scipy.stats.rankdata(rows, axis=0).T)))


def distances(real: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Kolmogorov and Smirnov's, of each column."""
    return scipy.stats.ks_2samp(real, drawn, axis=0, method="asymp").statistic


def checked_draws(prior: Prior, sketch: Sketch, examples: list[Example]) -> Draws | None:
    """Against held-out rows, or else against the sketch's moments. None for a prior that cannot draw."""
    layout = prior.layout
    names = [repr(name) for name in layout.columns] or [f"column {index}" for index in range(layout.size)]
    try:
        with torch.no_grad():
            drawn = drawn_points(prior.repeatable_draw, layout, _ROWS, torch.Generator().manual_seed(0))
    except NotImplementedError:
        return None
    real: np.ndarray | None = np.vstack([drawn[:0], *(example.clean for example in examples)])
    complaints, figures = [], {}
    if real is not None and len(real) >= _FEWEST_REAL_ROWS:
        # A few rows off a common value decide a column's correlations alone.
        rarer = np.array([len(real) - np.unique(column, return_counts=True)[1].max() for column in real.T])
        chance = 4 / np.sqrt(np.minimum.outer(rarer, rarer).clip(1))
        correlations = rank_correlations(real), rank_correlations(drawn)
        apart = distances(real, drawn)
        figures["ks_distance"] = float(apart.mean())
        if apart.max() > _MOST_DISTANCE + 2 / math.sqrt(len(real)):
            complaints.append(f"{names[apart.argmax()]} is at a Kolmogorov–Smirnov distance of {apart.max():.2f}")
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
        ratios = np.sqrt(found.diagonal() / wanted.diagonal().clip(1e-30))
        if not layout.marginals and ratios.max() > _MOST_DEVIATION_RATIO:
            complaints.append(f"{names[ratios.argmax()]} is {ratios.max():.2g} times too wide")
    errors = np.triu(np.abs(correlations[0] - correlations[1]), 1)
    figures["correlation_error"] = float(errors.sum() / max(1, math.comb(layout.size, 2)))
    first, second = np.unravel_index((errors - chance).argmax(), errors.shape)
    if (errors - chance).max() > _MOST_CORRELATION_ERROR:
        wanted_one, found_one = (matrix[first, second] for matrix in correlations)
        complaints.append(f"{names[first]} and {names[second]} are correlated by {found_one:.2f}, not {wanted_one:.2f}")
    if not complaints:
        return Draws(layout, real, drawn, correlations, figures, None)
    remedy = "Raise mixture.steps or sketch.size." if layout.marginals else "All columns share one unit in this sketch."
    return Draws(
        layout, real, drawn, correlations, figures, f"The drawn rows are off: {', and '.join(complaints)}. {remedy}"
    )
