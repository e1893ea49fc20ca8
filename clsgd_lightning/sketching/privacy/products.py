"""The private products of a table's pairs of columns, in two rounds.

The first measures a few features of every pair. The second measures more of them, in the pairs that showed most.
Of the very strongest pairs, the whole table is released instead.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.signals.marginals import Marginal
from clsgd_lightning.sketching.privacy.mean import Batches, MeanEstimator, Round, total_of
from clsgd_lightning.sketching.tables.columns import Column
from clsgd_lightning.sketching.tables.pairs import Pair, counted_pair
from clsgd_lightning.sketching.tables.products import UNMEASURED, ProductMap, Products, with_room_for

_FIRST_ROUND = Round(0.004, 0.18, 0.5)
_LEFT_FOR_THE_REST = 0.02  # of the budget: the mean, the covariance and the Fourier moments
_LARGE_NOISE = 0.01  # the norm of the noise on the mean products, in radii
_FIRST_ORDER = 8
_FOR_THE_WEIGHT = 0.1  # the length, in radii, of the entry that sums the rows' weights
_MOST_COSINES = 12
_MOST_PAIRS = 30_000
_ORDER_OF_A_STRONG_PAIR = 120.0  # times √s, for a pair whose first moments have the sum of squares s
_FOR_A_TABLE = 0.03
_MOST_TABLES = 4
_STRONG = 0.5  # the sum of squares of a pair's first moments
_ROWS_IN_A_CELL = 6.0  # along a table's longer side, in deviations of its noise
_EMPTY_BELOW = 2.5  # likewise
_MOSTLY = 0.85
_TRACE = 0.1
_ROWS_AT_ONCE = 2048


def _column(marginal: Marginal, rows: float) -> Column:
    column = Column.of(marginal, rows)
    return column if marginal.words else replace(column, feature_count=min(column.feature_count, _MOST_COSINES))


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


def _denoised_table(noisy: np.ndarray, first: Column, second: Column, noise: float) -> np.ndarray:
    """Returns counts with the released histograms as their margins. What noise explains is left with a trace."""
    independent = np.outer(first.counts.sum() * first.shares, second.shares)
    table = np.where(noisy > _EMPTY_BELOW * noise, noisy, _TRACE * np.minimum(independent, noise)) * (independent > 0)
    for _ in range(30):
        table *= independent.sum(axis=1, keepdims=True) / table.sum(axis=1, keepdims=True).clip(1e-30)
        table *= independent.sum(axis=0) / table.sum(axis=0).clip(1e-30)
    return table + 0.02 * (independent > 0)


def _released_tables(
    rows: Batches, columns: Sequence[Column], strengths: Tensor, estimator: MeanEstimator
) -> dict[Pair, np.ndarray]:
    """Releases the tables of the few discrete pairs that depend most. A row adds 1 to one cell of each."""
    noise = estimator.accountant.deviation(1, _FOR_A_TABLE)
    sizes = np.array([np.count_nonzero(column.shares) for column in columns])
    sizes = np.where([np.array_equal(column.lows, column.highs) for column in columns], sizes, np.inf)
    is_clear = torch.from_numpy(np.maximum.outer(sizes, sizes) * _ROWS_IN_A_CELL * noise < estimator.count)
    best, parents = (strengths * is_clear).max(dim=0)
    chosen = [place for place in best.argsort(descending=True)[:_MOST_TABLES].tolist() if best[place] > _STRONG]
    tables = {}
    for pair in sorted((int(parents[place]), place) for place in chosen):

        def counted(batch: Tensor, pair: Pair = pair) -> Tensor:
            cells = [column.cells_of(values) for column, values in zip(columns, batch.numpy().T, strict=True)]
            return torch.from_numpy(counted_pair(columns, cells, pair)).flatten()

        first, second = (columns[place] for place in pair)
        exact = total_of(rows, counted, len(first.shares) * len(second.shares))
        noisy = estimator.accountant.release(exact, 1, _FOR_A_TABLE).view(len(first.shares), -1).numpy()
        if noisy[noisy > _EMPTY_BELOW * noise].sum() > _MOSTLY * estimator.count:  # or else moments tell more
            tables[pair] = _denoised_table(noisy, first, second, noise)
    return tables


def private_products(rows: Batches, marginals: Sequence[Marginal], estimator: MeanEstimator) -> Products | None:
    """Releases the products, after the histograms. Returns None, at no cost, for one column or for too many."""
    columns = with_room_for([_column(marginal, estimator.count) for marginal in marginals], _MOST_PAIRS)
    if columns is None or len(columns) < 2:
        return None
    features = ProductMap(columns, torch.empty(0, 2, dtype=torch.long), 1)
    orders = features.orders
    first = _release(rows, features, features.pairs & (orders <= _FIRST_ORDER), estimator, _FIRST_ROUND)

    assert first.noise is not None
    squares = torch.where(first.noise < UNMEASURED, first.values**2 - first.noise, 0)
    pairs = (features.owners[:, None] * len(columns) + features.owners)[features.pairs]
    strengths = torch.bincount(pairs, squares, len(columns) ** 2).clamp_min(0).view(len(columns), -1)
    tables = _released_tables(rows, columns, strengths, estimator)
    for pair in tables:
        strengths[pair] = 0
    wanted = (_ORDER_OF_A_STRONG_PAIR * strengths.sqrt())[features.owners][:, features.owners]
    left = estimator.accountant.left - _FIRST_ROUND.for_radius - _LEFT_FOR_THE_REST
    last_round = _FIRST_ROUND._replace(for_sum=left)
    second = _release(rows, features, features.pairs & (orders <= wanted), estimator, last_round)
    assert second.noise is not None
    noise = 1 / (1 / first.noise + 1 / second.noise)
    values = (first.values / first.noise + second.values / second.noise) * noise
    noise = torch.where(noise < UNMEASURED / 4, noise, UNMEASURED)
    for (a, b), table in tables.items():  # which tells all moments of its pair, and better
        is_own = pairs == a * len(columns) + b
        values[is_own] = torch.from_numpy(columns[a].features.T @ table @ columns[b].features).flatten() / table.sum()
        noise[is_own] = 1 / estimator.count
    features = replace(features, tabled=tuple(tables))
    return Products(features, values, first.count, noise, tuple(tables.values()))
