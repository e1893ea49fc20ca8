"""The private products of a table's pairs of columns, in two releases.

The first measures a few features of every pair. The second measures more of them, in the pairs that showed most.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.signals.marginals import Marginal
from clsgd_lightning.sketching.privacy.mean import Batches, MeanEstimator, Round, total_of
from clsgd_lightning.sketching.tables.columns import MOST_VALUES, Column
from clsgd_lightning.sketching.tables.products import UNMEASURED, ProductMap, Products, with_room_for

_FIRST_ROUND = Round(0.004, 0.18, 0.6)
_LEFT_FOR_THE_REST = 0.07  # of the budget: the mean, the covariance and the Fourier moments
_LARGE_NOISE = 0.01  # the norm of the noise on the mean products, in radii
_FIRST_ORDER = 8
_FOR_THE_WEIGHT = 0.1  # the length, in radii, of the entry that sums the rows' weights
_MOST_COSINES = 12
_MOST_PAIRS = 30_000
_ORDER_OF_A_STRONG_PAIR = 120.0  # times √s, for a pair whose first moments have the sum of squares s
_ROWS_AT_ONCE = 2048


def suits_products(marginals: Sequence[Marginal]) -> bool:
    """Whether some column has words or few values. On measurements alone, Fourier moments do better in private."""
    are_few = (x.words or (x.is_whole and x.bins[-1][1] - x.bins[0][0] < MOST_VALUES) for x in marginals)
    return len(marginals) > 1 and any(are_few)


def _column(marginal: Marginal, rows: float, like: Column | None) -> Column:
    """From a released histogram, with the cells of `like` if there is one."""
    lows, highs, shares = np.array(marginal.bins).T
    if like is None:
        words = len(marginal.words)
        edges = np.arange(1, words) - 0.5 if words else (highs[:-1] + lows[1:]) / 2
        counts = np.bincount(np.searchsorted(edges, lows, "right"), rows * shares, len(edges) + 1)
        like = Column.for_histogram(edges, counts, 0, bool(words))
        like = like if words else replace(like, feature_count=min(like.feature_count, _MOST_COSINES))
    bins = like.bins_of((lows + highs) / 2)
    own_lows, own_highs = np.zeros((2, len(like.counts)))
    own_lows[bins[::-1]], own_highs[bins] = lows[::-1], highs
    counts = np.bincount(bins, rows * shares, len(like.counts))
    return replace(like, counts=counts, lows=own_lows, highs=own_highs, decimals=0 if marginal.is_whole else -1)


def _release(
    rows: Batches, features: ProductMap, chosen: Tensor, estimator: MeanEstimator, settings: Round
) -> Products:
    """Releases the products of the `chosen` (K, K) pairs. Each row's vector is clipped to a released radius."""
    mask = chosen.double()

    def with_norms() -> Iterator[Tensor]:
        """A row for each unit: its features, and last the norm of its chosen products."""
        for batch in rows():
            for some in batch.split(_ROWS_AT_ONCE) if len(batch) else ():
                own = features.features_of(some.numpy()).double().T
                yield torch.cat([own, ((own**2 @ mask) * own**2).sum(dim=1, keepdim=True).sqrt()], dim=1)

    # Clipping weighs rare rows down. That is worth it only as far as the noise is large.
    noise = estimator.accountant.deviation(math.sqrt(mask.sum()), settings.for_sum) / estimator.count
    settings = settings._replace(inside=1 - (1 - settings.inside) * min(1, noise / _LARGE_NOISE) ** 3)
    radius = estimator.radius(lambda: (x[:, -1:] for x in with_norms()), 16 * math.sqrt(1 + mask.sum()), settings)

    def clipped_sum(batch: Tensor) -> Tensor:
        own, norms = batch[:, :-1], batch[:, -1:]
        weights = (radius / norms).clamp_max(1)
        return torch.cat([((own * weights).T @ own)[chosen], _FOR_THE_WEIGHT * radius * weights.sum(dim=0)])

    sensitivity = radius * math.hypot(1, _FOR_THE_WEIGHT)
    exact = total_of(with_norms, clipped_sum, int(chosen.sum()) + 1)
    total = estimator.accountant.release(exact, sensitivity, settings.for_sum)
    # Clipping weighs the rows, so their mean divides by the sum of the weights.
    weight = float((total[-1] / (_FOR_THE_WEIGHT * radius)).clamp(estimator.count / 2, estimator.count))
    is_measured = chosen[features.pairs]
    values = torch.zeros(len(is_measured), dtype=torch.float64).masked_scatter(is_measured, total[:-1] / weight)
    variance = (estimator.accountant.deviation(sensitivity, settings.for_sum) / weight) ** 2
    return Products(features, values, round(estimator.count), torch.where(is_measured, variance, UNMEASURED).double())


def private_products(
    rows: Batches, marginals: Sequence[Marginal], estimator: MeanEstimator, like: ProductMap | None
) -> Products | None:
    """Releases the products, after the histograms. Returns None, at no cost, if the columns are too many."""
    earlier = like.columns if like else [None] * len(marginals)
    own = tuple(_column(marginal, estimator.count, x) for marginal, x in zip(marginals, earlier, strict=True))
    if (columns := own if like else with_room_for(own, _MOST_PAIRS)) is None:
        return None
    features = ProductMap(columns, torch.empty(0, 2, dtype=torch.long), 1)
    orders = features.orders
    first = _release(rows, features, features.pairs & (orders <= _FIRST_ORDER), estimator, _FIRST_ROUND)

    assert first.noise is not None
    squares = torch.where(first.noise < UNMEASURED, first.values**2 - first.noise, 0)
    pairs = (features.owners[:, None] * len(columns) + features.owners)[features.pairs]
    strengths = torch.bincount(pairs, squares, len(columns) ** 2).clamp_min(0).view(len(columns), -1)
    wanted = (_ORDER_OF_A_STRONG_PAIR * strengths.sqrt())[features.owners][:, features.owners]
    left = estimator.accountant.left - _FIRST_ROUND.for_radius - _LEFT_FOR_THE_REST
    last_round = _FIRST_ROUND._replace(for_sum=left)
    second = _release(rows, features, features.pairs & (orders <= wanted), estimator, last_round)
    return replace(first.plus(second), features=features, count=first.count)
