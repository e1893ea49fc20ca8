"""The part of a table's sketch that sees how two or three columns go together: mean products of their features.

They are Fourier moments of the columns' ranks, on a lattice. Like any sum over the rows, they merge.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.sketching.tables.columns import Column

UNMEASURED = 1e6  # the variance of a moment that a private sketch left out
_BANDS = (3, 8, 24, 72)  # of the moments' orders, between which moments are of like size
_BEYOND_CHANCE = 2.0  # in deviations of a group's sum of squares
_FOR_PAIRS = 0.6  # of the size, at most
_COARSE = 12  # features of a column that triples are made of
_MOST_CANDIDATES = 20_000  # for contexts
_ROWS_TO_CHOOSE_BY = 8192
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class ProductMap:
    """Φ(x): f_a(x)·f_b(x) for every two features of different columns, and f_a·f_b·f_c for some of three columns.

    contexts: (C, 2), the features a and b of those triples, in the order of b. Each goes with the `coarse` first
    features c of every later column.
    """

    columns: tuple[Column, ...]
    contexts: Tensor
    coarse: int

    @cached_property
    def owners(self) -> Tensor:
        """(K,): the column of each feature."""
        return torch.repeat_interleave(torch.tensor([column.feature_count for column in self.columns]))

    @cached_property
    def places(self) -> Tensor:
        """(K,): the place of each feature in its column."""
        return torch.cat([torch.arange(column.feature_count) for column in self.columns])

    @property
    def orders(self) -> Tensor:
        """(K, K): the product of two features' places, from 1. Moments tend to shrink as it grows."""
        return (self.places[:, None] + 1) * (self.places + 1)

    @cached_property
    def coarse_features(self) -> Tensor:
        return (self.places < self.coarse).nonzero()[:, 0]

    @cached_property
    def pairs(self) -> Tensor:
        """(K, K): which products of two features are moments."""
        return self.owners[:, None] < self.owners

    @cached_property
    def triples(self) -> Tensor:
        """(C, coarse features): which products of a context and a feature are moments."""
        return self.owners[self.contexts[:, 1], None] < self.owners[self.coarse_features]

    @cached_property
    def _groups(self) -> list[tuple[int, int, int]]:
        """The spans of the contexts that end in one column, and the first coarse feature after that column."""
        owners, counts = self.owners[self.contexts[:, 1]].unique_consecutive(return_counts=True)
        later = torch.searchsorted(self.owners[self.coarse_features], owners, right=True)
        return list(zip((counts.cumsum(0) - counts).tolist(), counts.cumsum(0).tolist(), later.tolist(), strict=True))

    @property
    def groups(self) -> Tensor:
        """A number for each moment, which it shares with those of the same columns and of about the same order."""
        count, bands = len(self.columns), torch.tensor(_BANDS)
        pairs = self.owners[:, None] * count + self.owners
        first, second = self.contexts.T
        triples = (count**2 + pairs[first, second, None]) * count + self.owners[self.coarse_features]
        orders = self.orders[first, second, None] * (self.places[self.coarse_features] + 1)
        labels = torch.cat([pairs[self.pairs], triples[self.triples]])
        places = torch.bucketize(torch.cat([self.orders[self.pairs], orders[self.triples]]), bands)
        return (labels * (len(bands) + 1) + places).unique(return_inverse=True)[1]

    @property
    def chance_variances(self) -> Tensor:
        """The variance of each moment in one row, if the columns were independent."""
        own = torch.from_numpy(np.concatenate([column.shares @ column.features**2 for column in self.columns]))
        return self.sums(own[:, None], own[:, None])

    @property
    def size(self) -> int:
        return int(self.pairs.sum() + self.triples.sum())

    def features_of(self, rows: np.ndarray) -> Tensor:
        """(K, n), of rows (n, d) with NaN for gaps."""
        parts = [column.features[column.cells_of(x)].T for column, x in zip(self.columns, rows.T, strict=True)]
        return torch.from_numpy(np.concatenate(parts)).float()

    def sums(self, earlier: Tensor, latest: Tensor) -> Tensor:
        """Σ Φ over the rows of features (K, n). In each product, the last column's factor comes from `latest`."""
        pairs = (earlier @ latest.T).masked_select(self.pairs.to(earlier.device))
        contexts, coarse = self.contexts.to(earlier.device), latest[self.coarse_features.to(earlier.device)]
        triples = []
        for first, last, later in self._groups:
            products = earlier.index_select(0, contexts[first:last, 0]) * earlier.index_select(
                0, contexts[first:last, 1]
            )
            triples.append((products @ coarse[later:].T).flatten())
        return torch.cat([pairs, *triples])

    def equals(self, other: "ProductMap") -> bool:
        are_alike = len(self.columns) == len(other.columns) and all(
            map(Column.has_features_of, self.columns, other.columns)
        )
        return are_alike and self.coarse == other.coarse and torch.equal(self.contexts, other.contexts)


def with_room_for(columns: Sequence[Column], pairs: float) -> tuple[Column, ...] | None:
    """With as many features each as that many pairs allow."""
    wanted = np.array([column.feature_count for column in columns])
    for most in range(wanted.max(), 0, -1):
        counts = np.minimum(wanted, most)
        if (counts.sum() ** 2 - counts @ counts) / 2 <= pairs:
            return tuple(replace(x, feature_count=int(count)) for x, count in zip(columns, counts, strict=True))
    return None


def product_map(sample: np.ndarray, words: Mapping[int, Sequence[str]], size: int) -> ProductMap | None:
    """At most `size` moments for a table like this sample. None if it has too many columns for all their pairs.

    Where not all triples fit, it takes the contexts whose moments are largest in the sample.
    """
    if sample.shape[1] < 2 or not np.isfinite(sample).any(axis=0).all():
        return None
    columns = with_room_for(
        [Column.of(x, len(words.get(place, ()))) for place, x in enumerate(sample.T)], _FOR_PAIRS * size
    )
    if columns is None:
        return None
    for coarse in range(_COARSE, 0, -1):
        bare = ProductMap(columns, torch.empty(0, 2, dtype=torch.long), coarse)
        features = bare.coarse_features
        has_later = bare.owners[features] < len(columns) - 1
        later, earlier = (bare.pairs[features][:, features] & has_later).T.nonzero().T
        if len(later) <= _MOST_CANDIDATES:
            break
    full = replace(bare, contexts=torch.stack([features[earlier], features[later]], dim=1))
    costs = full.triples.sum(dim=1)
    moments = torch.zeros(full.triples.shape)
    for rows in full.features_of(sample[:: -(-len(sample) // _ROWS_TO_CHOOSE_BY)]).split(_ROWS_AT_ONCE // 4, dim=1):
        moments.addmm_(rows[full.contexts[:, 0]] * rows[full.contexts[:, 1]], rows[features].T)
    merits = ((moments * full.triples).square().sum(dim=1) / costs).log().round(decimals=2)  # whatever the threads
    order = merits.argsort(descending=True, stable=True)
    chosen = order[costs[order].cumsum(0) <= size - bare.size]
    return replace(bare, contexts=full.contexts[chosen.sort().values])


@dataclass(frozen=True, eq=False)
class Products:
    """`values` are the means of `features` over `count` rows, gaps and all. Its columns hold those rows' histograms.

    noise: the variance that privacy has added to each value. A private sketch has pairs alone, and no gaps.
    """

    features: ProductMap
    values: Tensor
    count: int
    noise: Tensor | None = None

    @classmethod
    def of(cls, rows: np.ndarray, features: ProductMap) -> "Products":
        total = torch.zeros(features.size, dtype=torch.float64)
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = features.features_of(rows[start : start + _ROWS_AT_ONCE])
            total += features.sums(some, some)
        columns = tuple(column.counting(values) for column, values in zip(features.columns, rows.T, strict=True))
        return cls(replace(features, columns=columns), total / len(rows), len(rows))

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.features.columns

    def plus(self, other: "Products") -> "Products":
        count = self.count + other.count
        columns = tuple(map(Column.plus, self.columns, other.columns))
        features = replace(self.features, columns=columns)
        if self.noise is None or other.noise is None:
            return Products(features, self.values.lerp(other.values, other.count / count), count)
        own, others = self.noise + 1 / self.count, other.noise + 1 / other.count
        weights = own / (own + others)
        noise = (1 - weights) ** 2 * self.noise + weights**2 * other.noise
        return Products(features, self.values.lerp(other.values, weights), count, noise)

    def denoised(self) -> Tensor:
        """The values without their noise, as far as each group of like moments tells it.

        Under privacy that is a Wiener filter. Otherwise, a group that the rows' own chance explains becomes 0.
        """
        groups = self.features.groups
        if self.noise is None:
            sizes = torch.bincount(groups)
            squares = torch.bincount(
                groups, self.count * self.values**2 / self.features.chance_variances.clamp_min(1e-30)
            )
            return self.values * (squares > sizes + _BEYOND_CHANCE * (2 * sizes).sqrt())[groups]
        weights = self.noise**-2
        powers = torch.bincount(groups, weights * (self.values**2 - self.noise)) / torch.bincount(groups, weights)
        signal = powers[groups].clamp_min(0)
        return self.values * signal / (signal + self.noise)

    def strangeness(self, first: "Products") -> tuple[int, float]:
        """The column with the most rows that are beyond the range or the cells of the `first`, and their fraction."""
        fractions = []
        for own, other in zip(self.columns, first.columns, strict=True):
            low, high = other.range
            margin = 0.05 * (high - low)
            is_beyond = np.append(((own.lows < low - margin) | (own.highs > high + margin))[:-1], False)
            fractions.append(own.counts[is_beyond | (other.first_shares[other.cell_of_bin] == 0)].sum() / self.count)
        return int(np.argmax(fractions)), float(max(fractions))

    def tensors(self) -> dict[str, Tensor]:
        noise = {} if self.noise is None else {"product_noise": self.noise}
        return {"products": self.values, "contexts": self.features.contexts, **noise}

    def description(self) -> dict[str, Any]:
        return {"count": self.count, "coarse": self.features.coarse, "columns": [x.as_dict() for x in self.columns]}

    @classmethod
    def restored(cls, tensors: dict[str, Tensor], description: dict[str, Any]) -> "Products":
        """Takes its own out of the `tensors`. Raises ValueError or IndexError for what cannot be."""
        values, noise = tensors.pop("products").double(), tensors.pop("product_noise", None)
        columns = tuple(map(Column.from_dict, description["columns"]))
        features = ProductMap(columns, tensors.pop("contexts").long(), int(description["coarse"]))
        is_noise_sound = noise is None or (noise.shape == values.shape and noise.min() > 0)
        if values.shape != (features.size,) or description["count"] < 1 or not is_noise_sound:
            raise ValueError("its products do not fit its columns")
        return cls(features, values, int(description["count"]), noise)
