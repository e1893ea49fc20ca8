"""The products of several tables together, each of which has chosen its own cells and features.

The pooled histograms give new cells. In each part, a new feature is its mean there plus about a sum of the part's own
features, so the mean products of the new features follow from the part's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.signals.histograms import points_in
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.tables.columns import Column
from clsgd_lightning.sketching.tables.layouts import Fitting, pooled_layout
from clsgd_lightning.sketching.tables.pairs import Pair
from clsgd_lightning.sketching.tables.products import (
    UNMEASURED,
    USUAL_SIZE,
    ProductMap,
    Products,
    best_contexts,
    with_all_contexts,
)

MOST_PARTS = 16  # that a sketch keeps apart
_RIDGE = 1e-4
_LEAST_MEASURED = 0.2  # of a private moment's weight, over the parts


class Part(NamedTuple):
    """What one owner's sketch tells of a table."""

    layout: Layout
    products: Products


@dataclass(frozen=True)
class PartInCells:
    """A part's histograms, tables and moments, in other `columns`."""

    part: Part
    fitting: Fitting
    columns: Sequence[Column]

    @cached_property
    def _own(self) -> list[Column]:
        return [self.part.products.columns[place] for place in self.fitting.places]

    @cached_property
    def transitions(self) -> list[np.ndarray]:
        """For each column, the chance of each new cell, given each of the part's own."""
        transitions = []
        for own, recoding, new in zip(self._own, self.fitting.recodings, self.columns, strict=True):
            values, shares, bins = points_in(np.c_[own.lows, own.highs, own.counts / own.counts.sum()][:-1], own.steps)
            joint = np.zeros((len(own.first_shares), len(new.first_shares)))
            np.add.at(joint, (own.cell_of_bin[bins], new.cells_of(recoding(values))), shares)
            joint[-1, -1] = 1
            joint[:, new.shares == 0] = 0  # a word that only this part's noise has made up
            transitions.append(joint / joint.sum(axis=1, keepdims=True).clip(1e-300))
        return transitions

    def shares(self, place: int) -> np.ndarray:
        return self._own[place].shares @ self.transitions[place]

    @cached_property
    def means(self) -> Tensor:
        """(K,): the means of the new features."""
        return torch.from_numpy(
            np.concatenate([self.shares(place) @ x.features for place, x in enumerate(self.columns)])
        )

    @cached_property
    def _own_means(self) -> Tensor:
        return torch.from_numpy(np.concatenate([x.shares @ x.features for x in self.part.products.columns]))

    @cached_property
    def change(self) -> Tensor:
        """(own K, new K): the regression of the new features on the part's own."""
        owners = self.part.products.features.owners
        blocks = []
        for place, own, transition, new in zip(
            self.fitting.places, self._own, self.transitions, self.columns, strict=True
        ):
            centred = own.features - own.shares @ own.features
            weighted = centred.T * own.shares
            covariance = weighted @ centred + _RIDGE * np.eye(own.feature_count)
            block = torch.zeros(len(owners), new.feature_count, dtype=torch.float64)
            block[owners == place] = torch.from_numpy(np.linalg.solve(covariance, weighted @ transition @ new.features))
            blocks.append(block)
        return torch.cat(blocks, dim=1)

    def _symmetric(self, values: Tensor) -> Tensor:
        pairs = self.part.products.features.pairs
        upper = torch.zeros(pairs.shape, dtype=torch.float64).masked_scatter(pairs, values[: int(pairs.sum())])
        return upper + upper.T

    @cached_property
    def _own_covariance(self) -> Tensor:
        products = self.part.products
        is_measured = (
            torch.ones_like(products.values) if products.noise is None else (products.noise < UNMEASURED) * 1.0
        )
        return (self._symmetric(products.values) - self._own_means.outer(self._own_means)) * self._symmetric(
            is_measured.double()
        )

    @cached_property
    def covariance(self) -> Tensor:
        """(K, K): that of the new features of different columns."""
        return self.change.T @ self._own_covariance @ self.change

    def noise(self) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the variance of a private `covariance`, how much of it was measured, and how much could have been."""
        noise, squares = self.part.products.noise, self.change**2
        assert noise is not None
        is_measured = (noise < UNMEASURED).double()
        variance, measured = (squares.T @ self._symmetric(x) @ squares for x in (noise * is_measured, is_measured))
        return variance, measured, squares.T @ self._symmetric(torch.ones_like(noise)) @ squares

    def third_moments(self, new: ProductMap) -> Tensor:
        """Returns E[abc] for the `new` contexts and coarse features. Own ones that were not chosen count as 0."""
        own, values = self.part.products.features, self.part.products.values
        size, mean, covariance = len(own.coarse_features), self._own_means, self._own_covariance
        a, b, c = own.contexts[:, :1], own.contexts[:, 1:], own.coarse_features
        raw = torch.zeros(own.triples.shape, dtype=torch.float64).masked_scatter(
            own.triples, values[int(own.pairs.sum()) :]
        )
        central = (raw - _of_lower_moments(mean, covariance, a, b, c)) * own.triples
        cube = torch.zeros(size, size, size)
        cube[torch.searchsorted(c, a[:, 0].contiguous()), torch.searchsorted(c, b[:, 0].contiguous())] = central.float()
        cube = cube + cube.transpose(0, 1)
        cube = cube + cube.permute(1, 2, 0) + cube.permute(2, 0, 1)
        change = self.change[own.coarse_features][:, new.coarse_features].float()
        for _ in range(3):
            cube = torch.tensordot(cube, change, ([0], [0]))
        a, b, c = new.contexts[:, :1], new.contexts[:, 1:], new.coarse_features
        central = cube[torch.searchsorted(c, a[:, 0].contiguous()), torch.searchsorted(c, b[:, 0].contiguous())]
        return central + _of_lower_moments(self.means, self.covariance, a, b, c)

    @cached_property
    def _denoised(self) -> Tensor:
        return self.part.products.denoised()

    @property
    def tabled(self) -> list[Pair]:
        places = np.argsort(self.fitting.places).tolist()
        return [(min(places[a], places[b]), max(places[a], places[b])) for a, b in self.part.products.features.tabled]

    def table(self, pair: Pair) -> np.ndarray:
        """Returns the shares of a pair's new cells: from the part's own table, or else as its moments have them."""
        first, second = (self.fitting.places[place] for place in pair)
        products = self.part.products
        table = products.pair_tables.get((min(first, second), max(first, second)))
        if table is not None:
            shares = (table if first < second else table.T) / products.count
        else:
            owners, (one, other) = products.features.owners, (products.columns[place] for place in (first, second))
            moments = self._symmetric(self._denoised)[owners == first][:, owners == second].numpy()
            shares = (np.outer(one.shares, other.shares) + _duals(one) @ moments @ _duals(other).T).clip(0)
            shares = (shares + 0.01 * np.outer(one.shares, other.shares) * (shares < 1e-9)) / shares.sum()
        return self.transitions[pair[0]].T @ shares @ self.transitions[pair[1]]


def _duals(column: Column) -> np.ndarray:
    """Returns (cells, K): how the shares of the cells change for a unit change in the mean of each feature."""
    centred = column.features - column.shares @ column.features
    weighted = centred * column.shares[:, None]
    return weighted @ np.linalg.inv(weighted.T @ centred + _RIDGE * np.eye(column.feature_count))


def _of_lower_moments(mean: Tensor, covariance: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """Returns what E[abc] is if the central third moment is 0."""
    crossed = mean[a] * covariance[b, c] + mean[b] * covariance[a, c] + mean[c] * covariance[a, b]
    return mean[a] * mean[b] * mean[c] + crossed


def parts_in_cells(parts: Sequence[Part], columns: Sequence[Column]) -> list[PartInCells]:
    """Returns each part in the columns of their pooled products."""
    fittings = pooled_layout([part.layout for part in parts], [part.products.count for part in parts])[1]
    return [PartInCells(part, fitting, columns) for part, fitting in zip(parts, fittings, strict=True)]


def pooled(parts: Sequence[Part]) -> Part:
    """Returns the layout and the products of all rows. Each part counts by its rows, whatever its noise."""
    if len(parts) == 1:
        return parts[0]
    counts = [part.products.count for part in parts]
    layout, fittings = pooled_layout([part.layout for part in parts], counts)
    size = max(USUAL_SIZE, *(part.products.features.size for part in parts))
    full = with_all_contexts(
        [Column.of(marginal, sum(counts)) for marginal in layout.marginals], max(size, layout.size**2)
    )
    assert full is not None
    own = [PartInCells(part, fitting, full.columns) for part, fitting in zip(parts, fittings, strict=True)]
    weighted = list(zip(np.divide(counts, sum(counts)).tolist(), own, strict=True))
    between, within = (torch.zeros(int(full.pairs.sum()), dtype=torch.float64) for _ in range(2))
    for weight, part in weighted:
        between += weight * part.means.outer(part.means)[full.pairs]
        within += weight * part.covariance[full.pairs]

    tabled = tuple(sorted({pair for part in own for pair in part.tabled}))
    tables = tuple(sum(counts) * np.sum([weight * x.table(pair) for weight, x in weighted], axis=0) for pair in tabled)
    if parts[0].products.noise is not None:
        noises = torch.stack([torch.stack(part.noise())[:, full.pairs] for part in own])
        weights = torch.tensor([weight for weight, _ in weighted])[:, None]
        variance, (measured, whole) = (weights**2 * noises[:, 0]).sum(0), (weights[:, None] * noises[:, 1:]).sum(0)
        share = (measured / whole.clamp_min(1e-12)).clamp(_LEAST_MEASURED, 1)
        is_measured = (share > _LEAST_MEASURED) & (variance > 0)
        noise = torch.where(is_measured, variance / share**2, UNMEASURED)
        features = replace(full, contexts=full.contexts[:0], tabled=tabled)
        return Part(
            layout, Products(features, between + within / share * is_measured, sum(counts), noise, tables, between)
        )

    moments = torch.zeros(full.triples.shape, dtype=torch.float64)
    for weight, part in weighted:
        moments += weight * part.third_moments(full)
    chosen = best_contexts(full, moments, size)
    features = replace(full, contexts=full.contexts[chosen], tabled=tabled)
    values = torch.cat([between + within, moments[chosen][features.triples]])
    return Part(layout, Products(features, values, sum(counts), tables=tables))


def fewer(parts: Sequence[Part]) -> list[Part]:
    """Returns the same rows in `MOST_PARTS` at most. Those with equal features add up, and the least are pooled."""
    kept: list[Part] = []
    for part in parts:
        for index, other in enumerate(kept):
            are_exact = part.products.noise is None and part.layout.labels == other.layout.labels
            if (
                are_exact
                and part.layout.fields == other.layout.fields
                and part.products.features.equals(other.products.features)
            ):
                kept[index] = _sum_of_alike(other, part)
                break
        else:
            kept.append(part)
    if len(kept) <= MOST_PARTS:
        return kept
    smallest = np.sort(np.argsort([part.products.count for part in kept], kind="stable")[: len(kept) - MOST_PARTS + 1])
    kept[smallest[0]] = pooled([kept[index] for index in smallest])
    return [part for index, part in enumerate(kept) if index not in smallest[1:]]


def _sum_of_alike(first: Part, second: Part) -> Part:
    products = first.products.plus(second.products)
    return Part(summed_layout([first.layout, second.layout], [first.products.count, second.products.count]), products)


def summed_layout(layouts: Sequence[Layout], counts: Sequence[float]) -> Layout:
    """Returns the layout of tables that share their scales. Where they share their bins too, these stay."""
    layout = pooled_layout(layouts, counts)[0]
    marginals = []
    for place, marginal in enumerate(layout.marginals):
        own = [x.marginals[place] for x in layouts]
        if len({tuple(entry[:2] for entry in x.bins) for x in own}) == 1 and marginal.gaps < 1:
            bins = np.array(own[0].bins)
            bins[:, 2] = np.average(
                [np.array(x.bins)[:, 2] for x in own], 0, [n * (1 - x.gaps) for n, x in zip(counts, own, strict=True)]
            )
            marginal = replace(own[0], bins=tuple(map(tuple, bins)), gaps=marginal.gaps)
        marginals.append(marginal.on_scale_of(own[0]))
    return replace(layout, marginals=tuple(marginals))
