"""The part of a table's sketch that sees how two or three columns go together: mean products of their features.

They are Fourier moments of the columns' ranks, on a lattice. Like any sum over the rows, they merge.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.formats.fields import tupled
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.tables.columns import Column
from clsgd_lightning.sketching.tables.pairs import Pair, counted_pair, restored_tables, stored_tables, telling_pairs

USUAL_SIZE = 60_000
UNMEASURED = 1e6  # the variance of a moment that a private sketch left out
_BANDS = (3, 8, 24, 72)  # of the moments' orders, between which moments are of like size
_BEYOND_CHANCE = 2.0  # in deviations of a group's sum of squares
_FOR_PAIRS = 0.6  # of the size, at most
_COARSE = 12  # features of a column that triples are made of
_MOST_CANDIDATES = 20_000  # for contexts
_ROWS_TO_CHOOSE_BY = 8192
_ROWS_AT_ONCE = 2048
_CONTEXTS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class ProductMap:
    """Φ(x): f_a(x)·f_b(x) for every two features of different columns, and f_a·f_b·f_c for some of three columns.

    contexts: (C, 2), the features a and b of those triples, in the order of b. Each goes with the `coarse` first
    features c of every later column.
    tabled: the pairs of columns, the earlier one first, whose whole table of cells is counted too.
    """

    columns: tuple[Column, ...]
    contexts: Tensor
    coarse: int
    tabled: tuple[Pair, ...] = ()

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
    def spans(self) -> list[tuple[int, int, int]]:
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
        """Returns (K, n), of rows (n, d) with NaN for gaps."""
        return self.features_in([column.cells_of(x) for column, x in zip(self.columns, rows.T, strict=True)])

    def features_in(self, cells: Sequence[np.ndarray]) -> Tensor:
        pairs = zip(self._of_cells, cells, strict=True)
        return torch.cat([features.index_select(0, torch.from_numpy(own)) for features, own in pairs], 1).T.contiguous()

    @cached_property
    def _of_cells(self) -> list[Tensor]:
        return [torch.from_numpy(column.features).float() for column in self.columns]

    @cached_property
    def _pair_places(self) -> Tensor:
        return self.pairs.flatten().nonzero()[:, 0]

    def indices_on(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the places of the pairs in (K, K), the contexts (2, C) and the coarse features, sent only once."""
        sent = vars(self).setdefault("_sent", {})
        if device not in sent:
            sent[device] = tuple(
                x.to(device) for x in (self._pair_places, self.contexts.T.contiguous(), self.coarse_features)
            )
        return sent[device]

    def sums(self, earlier: Tensor, latest: Tensor) -> Tensor:
        """Σ Φ over the rows of features (K, n). In each product, the last column's factor comes from `latest`."""
        pair_places, contexts, coarse_features = self.indices_on(earlier.device)
        pairs = (earlier @ latest.T).flatten().index_select(0, pair_places)
        coarse = latest.index_select(0, coarse_features)
        triples = []
        for first, last, later in self.spans:
            products = earlier.index_select(0, contexts[0, first:last])
            products = products.mul_(earlier.index_select(0, contexts[1, first:last]))
            triples.append((products @ coarse[later:].T).flatten())
        return torch.cat([pairs, *triples])

    def equals(self, other: "ProductMap") -> bool:
        are_alike = len(self.columns) == len(other.columns) and all(
            map(Column.has_features_of, self.columns, other.columns)
        )
        return (
            are_alike
            and (self.coarse, self.tabled) == (other.coarse, other.tabled)
            and torch.equal(self.contexts, other.contexts)
        )


def with_room_for(columns: Sequence[Column], pairs: float) -> tuple[Column, ...] | None:
    """With as many features each as that many pairs allow."""
    wanted = np.array([column.feature_count for column in columns])
    for most in range(wanted.max(), 0, -1):
        counts = np.minimum(wanted, most)
        if (counts.sum() ** 2 - counts @ counts) / 2 <= pairs:
            return tuple(replace(x, feature_count=int(count)) for x, count in zip(columns, counts, strict=True))
    return None


def with_all_contexts(columns: Sequence[Column], size: int) -> ProductMap | None:
    """Returns the map among whose contexts `with_best_contexts` chooses. None if there is no room for all pairs."""
    if len(columns) < 2 or (fitting := with_room_for(columns, _FOR_PAIRS * size)) is None:
        return None
    for coarse in range(_COARSE, 0, -1):
        bare = ProductMap(fitting, torch.empty(0, 2, dtype=torch.long), coarse)
        features = bare.coarse_features
        has_later = bare.owners[features] < len(columns) - 1
        later, earlier = (bare.pairs[features][:, features] & has_later).T.nonzero().T
        if len(later) <= _MOST_CANDIDATES:
            break
    return replace(bare, contexts=torch.stack([features[earlier], features[later]], dim=1))


def best_contexts(full: ProductMap, moments: Tensor, size: int) -> Tensor:
    """Returns the places of the contexts whose `moments` (C, coarse features) are largest, as many as fit."""
    costs = full.triples.sum(dim=1)
    merits = ((moments * full.triples).square().sum(dim=1) / costs).log().round(decimals=2)  # whatever the threads
    order = merits.argsort(descending=True, stable=True)
    return order[costs[order].cumsum(0) <= size - full.pairs.sum()].sort().values


def product_map(sample: np.ndarray, layout: Layout, size: int) -> ProductMap | None:
    """Returns at most `size` moments for a table like this sample, or None if its columns are too many."""
    full = with_all_contexts([Column.of(marginal, len(sample)) for marginal in layout.marginals], size)
    if full is None:
        return None
    moments = torch.zeros(full.triples.shape)
    rows = full.features_of(sample[:: -(-len(sample) // _ROWS_TO_CHOOSE_BY)])
    coarse = rows[full.coarse_features]

    def fill(group: tuple[int, int, int]) -> None:
        for start in range(group[0], group[1], _CONTEXTS_AT_ONCE):
            own = slice(start, min(group[1], start + _CONTEXTS_AT_ONCE))
            first, second = (rows.index_select(0, features) for features in full.contexts[own].T)
            moments[own, group[2] :] = first.mul_(second) @ coarse[group[2] :].T

    on_threads(fill, full.spans)
    contexts = full.contexts[best_contexts(full, moments, size)]
    return replace(full, contexts=contexts, tabled=telling_pairs(full.columns, sample))


@dataclass(frozen=True, eq=False)
class Products:
    """`values` are the means of `features` over `count` rows, gaps and all. Its columns hold those rows' histograms.

    noise: the variance that privacy has added to each value. A private sketch has pairs alone.
    tables: the counts of the cells of each tabled pair.
    between: of pooled private parts, the share of each value that their histograms give, which has next to no noise.
    """

    features: ProductMap
    values: Tensor
    count: int
    noise: Tensor | None = None
    tables: tuple[np.ndarray, ...] = ()
    between: Tensor | None = None

    @classmethod
    def of(cls, rows: np.ndarray, features: ProductMap) -> "Products":
        columns = features.columns
        bins = on_threads(lambda place: columns[place].bins_of(rows[:, place]), range(len(columns)))
        cells = [column.cell_of_bin[own] for column, own in zip(columns, bins, strict=True)]

        def sums_from(start: int) -> Tensor:
            some = features.features_in([own[start : start + _ROWS_AT_ONCE] for own in cells])
            return features.sums(some, some).double()

        total = torch.stack(on_threads(sums_from, range(0, len(rows), _ROWS_AT_ONCE))).sum(dim=0)
        tables = tuple(counted_pair(columns, cells, pair) for pair in features.tabled)
        counted = replace(features, columns=tuple(map(Column.counting, columns, bins)))
        return cls(counted, total / len(rows), len(rows), tables=tables)

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.features.columns

    @property
    def pair_tables(self) -> dict[Pair, np.ndarray]:
        return dict(zip(self.features.tabled, self.tables, strict=True))

    def plus(self, other: "Products") -> "Products":
        """Returns the products of the rows of both, which are exact and have the same features."""
        count = self.count + other.count
        features = replace(self.features, columns=tuple(map(Column.plus, self.columns, other.columns)))
        tables = tuple(map(np.add, self.tables, other.tables))
        return Products(features, self.values.lerp(other.values, other.count / count), count, tables=tables)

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
        between = torch.zeros_like(self.values) if self.between is None else self.between
        within = self.values - between
        weights = (self.noise + self.noise[self.noise < UNMEASURED].median()) ** -2
        powers = torch.bincount(groups, weights * (within**2 - self.noise)) / torch.bincount(groups, weights)
        signal = powers[groups].clamp_min(0)
        return between + within * signal / (signal + self.noise)

    def tensors(self) -> dict[str, Tensor]:
        private = {"product_noise": self.noise, "product_between": self.between}
        tensors = {"products": self.values.float(), "contexts": self.features.contexts.int()}
        return tensors | {name: x.float() for name, x in private.items() if x is not None} | stored_tables(self.tables)

    def description(self) -> dict[str, Any]:
        columns = [column.as_dict() for column in self.columns]
        return {"count": self.count, "coarse": self.features.coarse, "columns": columns, "tabled": self.features.tabled}

    @classmethod
    def restored(cls, tensors: dict[str, Tensor], description: dict[str, Any]) -> "Products":
        """Takes its own out of the `tensors`. Raises ValueError or IndexError for what cannot be."""
        values, noise, between = (tensors.pop(name, None) for name in ("products", "product_noise", "product_between"))
        columns, tabled = tuple(map(Column.from_dict, description["columns"])), tupled(description.get("tabled", ()))
        features = ProductMap(columns, tensors.pop("contexts").long(), int(description["coarse"]), tabled)
        shapes = {tuple(tensor.shape) for tensor in (values, noise, between) if tensor is not None}
        if (
            values is None
            or shapes != {(features.size,)}
            or description["count"] < 1
            or (noise is not None and noise.min() <= 0)
        ):
            raise ValueError("its products do not fit its columns")
        noise, between = (None if tensor is None else tensor.double() for tensor in (noise, between))
        return cls(
            features,
            values.double(),
            int(description["count"]),
            noise,
            restored_tables(tensors, columns, tabled),
            between,
        )
