"""μ(x) = Π p(x_j | x_1 … x_{j−1}): a prior for tables that is normalised, and draws its own rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import embedding_bag

from clsgd_lightning import schema
from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.compute.transfers import at_once
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.container import require_shapes
from clsgd_lightning.formats.fields import tupled
from clsgd_lightning.priors.conditioning import accumulated, cells_at, cells_given, columns_within, posterior_rows
from clsgd_lightning.priors.drawing import ruled_rows
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.rules import Order
from clsgd_lightning.sketching.tables.columns import Column
from clsgd_lightning.sketching.tables.pairs import Pair, log_factors, restored_tables, stored_tables

_EMPTY_CELL = -30.0  # the logarithm of its share
_RULED_OUT = -15.0  # likewise
_MOST_ORDERS = 6  # that a column's chances heed; rows that break others are drawn again
_ROWS_AT_ONCE = 3125
_MOST_TABULATED = 1 << 25  # numbers


class Conditional(nn.Module):
    """One column's p(cell | earlier columns) ∝ histogram × factors × exp(features · h). It starts at h = 0.

    factors: by earlier column, their logarithms (its cells, this one's). They are fixed.
    """

    features: Tensor
    log_shares: Tensor

    def __init__(self, column: Column, inputs: int, width: int, factors: Mapping[int, np.ndarray]) -> None:
        super().__init__()
        log_shares = np.log(column.shares.clip(math.exp(_EMPTY_CELL)))
        self.register_buffer("features", torch.from_numpy(column.features).float(), persistent=False)
        self.register_buffer("log_shares", torch.from_numpy(log_shares).float()[:, None], persistent=False)
        self.parents = list(factors)
        for place, factor in factors.items():
            self.register_buffer(f"factor_{place}", torch.from_numpy(factor).float(), persistent=False)
        self.inputs = inputs
        if inputs:
            self.hidden = nn.ModuleList([nn.Linear(inputs, width), nn.Linear(width, width)])
            self.head = nn.Linear(width, column.feature_count)
            self.skip = nn.Linear(inputs, column.feature_count, bias=False)
            for parameter in (*self.head.parameters(), self.skip.weight):
                nn.init.zeros_(parameter)

    def forward(self, inputs: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
        """All columns' inputs (K, n) and cells (d, n), of which it reads the earlier → the logits (cells, n), and h."""
        if not self.inputs:
            return self.log_shares.expand(-1, inputs.shape[1]), inputs.new_zeros(self.features.shape[1], 1)
        hidden = earlier = inputs[: self.inputs]
        for layer in self.hidden:
            hidden = torch.addmm(layer.get_parameter("bias")[:, None], layer.get_parameter("weight"), hidden).relu_()
        h = torch.addmm(torch.addmm(self.head.bias[:, None], self.head.weight, hidden), self.skip.weight, earlier)
        start = self.log_shares.T
        for place in self.parents:
            start = self.get_buffer(f"factor_{place}").index_select(0, cells[place]).add_(start)
        return torch.addmm(start.T, self.features, h.float()).float(), h.float()

    def tabulated(self, inputs: Tensor, firsts: Sequence[int]) -> Tensor:
        """Returns what each earlier cell adds to the first layer and to the logits, from its inputs (cells, K)."""
        if not self.inputs:
            return inputs
        earlier = inputs[:, : self.inputs]
        logits = earlier @ self.skip.weight.T @ self.features.T
        for place in self.parents:
            logits[firsts[place] : firsts[place + 1]] += self.get_buffer(f"factor_{place}")
        table = torch.cat([earlier @ self.hidden[0].get_parameter("weight").T, logits], dim=1)
        constant = [self.hidden[0].get_parameter("bias"), self.log_shares[:, 0] + self.features @ self.head.bias]
        table[: firsts[1]] += torch.cat(constant)  # every row has one cell of the first column
        return table

    def logits_from(self, sums: Tensor) -> Tensor:
        """Returns the logits (n, cells), from the sums (n, width + cells) of rows of `tabulated`."""
        first, logits = sums.tensor_split([self.head.in_features], dim=1)
        h = self.hidden[1](first.relu()).relu_() @ self.head.weight.T
        return torch.addmm(logits, h, self.features.T)


def _ruled_out(first: Column, second: Column, is_strict: bool) -> np.ndarray:
    """Returns which pairs of cells have no values in the order first ≤ second, or first < second."""
    lows, highs = np.full(len(first.shares), np.inf), np.full(len(second.shares), -np.inf)
    np.minimum.at(lows, first.cell_of_bin[:-1], first.lows[:-1])
    np.maximum.at(highs, second.cell_of_bin[:-1], second.highs[:-1])
    lows[-1], highs[-1] = -np.inf, np.inf
    return lows[:, None] >= highs if is_strict else lows[:, None] > highs


def _factors(
    layout: Layout, columns: Sequence[Column], tables: Mapping[Pair, np.ndarray], later: int
) -> dict[int, np.ndarray]:
    """Returns those of a column's tables, and of the orders that it would break most often if it were independent."""
    factors, penalties = log_factors(tables, later), {}
    for rule in layout.rules:
        if isinstance(rule, Order) and max(rule.places) == later:
            is_out = _ruled_out(columns[rule.places[0]], columns[rule.places[1]], rule.is_strict)
            penalties[min(rule.places)] = _RULED_OUT * (is_out if rule.places[1] == later else is_out.T)
    risks = {place: -columns[place].shares @ x @ columns[later].shares for place, x in penalties.items()}
    for place in sorted(risks, key=risks.__getitem__, reverse=True)[:_MOST_ORDERS]:
        factors[place] = factors.get(place, 0) + penalties[place]
    return factors


class AutoregressivePrior(Prior):
    """Each column falls into one of a few cells, with chances that a small network reads off the earlier columns.

    Within its cell, a value follows the column's histogram. A gap is a cell like any other. `log_prob` is exact, for
    the rows as they are before the layout's rules compute some of their columns.

    Parameters
    ----------
    layout
        The table's names and words.
    columns
        The cells of each column, as in a sketch's `products`.
    width
        The width of the two hidden layers of each column's network.
    tables
        The `pair_tables` of those products, from which the chances start. Without them, the columns start independent.

    Examples
    --------
    >>> sketch = sketch_dataset(np.random.rand(500, 3), 100, progress=False)
    >>> AutoregressivePrior(sketch.layout, sketch.products.columns).sample(5, given={0: 0.5})[:, 0]
    array([0.5, 0.5, 0.5, 0.5, 0.5])
    """

    scales: Tensor
    fills_gaps = True

    def __init__(
        self,
        layout: Layout,
        columns: Sequence[Column],
        width: int = schema.Autoregressive.width,
        tables: Mapping[Pair, np.ndarray] | None = None,
    ) -> None:
        super().__init__(layout, None)
        if len(columns) != layout.size:
            raise UserError(f"{layout} need {layout.size} columns, not {len(columns)}.")
        self.columns = tuple(columns)
        self.width = schema.Autoregressive(width).width
        self.starts = [0, *accumulate(column.feature_count for column in columns)]
        self.conditionals: Any = nn.ModuleList(
            Conditional(column, self.starts[place], self.width, _factors(layout, columns, tables or {}, place))
            for place, column in enumerate(columns)
        )
        self.tabled = list(tables or ())
        for name, tensor in stored_tables(list((tables or {}).values())).items():
            self.register_buffer(name, tensor)
        # The k-th cosine is read at k^−½, so that the networks start smooth.
        scales = [torch.arange(1, x.feature_count + 1) ** (0.0 if x.is_words else -0.5) for x in columns]
        self.register_buffer("scales", torch.cat(scales)[:, None], persistent=False)

    def describe(self) -> dict[str, Any]:
        columns = [column.as_dict() for column in self.columns]
        return {"model": "autoregressive", "arguments": {"width": self.width}, "cells": columns, "tabled": self.tabled}

    @classmethod
    def restored(
        cls, tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any], network_class: type | None
    ) -> Self:
        columns = [Column.from_dict(column) for column in description["cells"]]
        tabled, tensors = tupled(description.get("tabled", ())), dict(tensors)
        tables = dict(zip(tabled, restored_tables(tensors, columns, tabled), strict=True))
        prior = cls(layout, columns, len(tensors["conditionals.1.hidden.0.bias"]), tables)
        require_shapes(tensors, {name: tuple(x.shape) for name, x in prior.named_parameters()})
        prior.load_state_dict(tensors, strict=False)
        return prior

    def new_inputs(self, count: int) -> Tensor:
        """(K, count), for `enter` to fill column by column."""
        return self.scales.new_zeros(len(self.scales), count)

    def enter(self, inputs: Tensor, place: int, cells: Tensor) -> None:
        own = slice(*self.starts[place : place + 2])
        of_cells = self.conditionals[place].features * self.scales[own].T
        # Through `data`: the networks of earlier columns have saved other rows of this tensor for their gradients.
        inputs.data[own] = of_cells.index_select(0, cells).T

    def log_chances(self, cells: Tensor) -> Tensor:
        """log p of each cell, given those before it: (d, n) → (d, n)."""
        inputs = self.new_inputs(cells.shape[1])
        terms = []
        for place, (conditional, own) in enumerate(zip(self.conditionals, cells, strict=True)):
            terms.append(conditional(inputs, cells)[0].log_softmax(0).gather(0, own[None])[0])
            self.enter(inputs, place, own)
        return torch.stack(terms)

    def cells_of(self, points: np.ndarray) -> Tensor:
        """(d, n), of rows (n, d) in the data's units."""
        cells = [column.cells_of(values) for column, values in zip(self.columns, points.T, strict=True)]
        return torch.from_numpy(np.stack(cells))

    def _drawn_cells(self, levels: Tensor) -> Tensor:
        """Returns the cells (d, n) at those levels (d, n) of their conditional chances."""
        inputs, cells = self.new_inputs(levels.shape[1]), torch.zeros_like(levels, dtype=torch.long)
        for place, conditional in enumerate(self.conditionals):
            cells[place] = cells_at(accumulated(conditional(inputs, cells)[0].softmax(0)), levels[place])
            self.enter(inputs, place, cells[place])
        return cells.cpu()

    def _tabulated(self) -> Callable[[Tensor], Tensor]:
        """Returns a faster `_drawn_cells`, which looks up what each earlier cell adds to a layer and the logits."""
        inputs = torch.block_diag(*(x.features for x in self.conditionals)) * self.scales.T
        firsts = torch.tensor([0, *accumulate(len(x.features) for x in self.conditionals)], device=self.device)
        tables = [
            own.tabulated(inputs[:first], firsts.tolist())
            for own, first in zip(self.conditionals, firsts, strict=False)
        ]

        def drawn_cells(levels: Tensor) -> Tensor:
            rows = torch.zeros_like(levels.T, dtype=torch.long).contiguous()
            for place, (own, table) in enumerate(zip(self.conditionals, tables, strict=True)):
                logits = (
                    own.logits_from(embedding_bag(rows[:, :place], table, mode="sum")) if place else own.log_shares.T
                )
                cumulative = logits.expand(len(rows), -1).softmax(1).cumsum_(1)
                limits = (1e-7 + (1 - 2e-6) * levels[place, :, None]) * cumulative[:, -1:]  # as in `cells_at`
                rows[:, place] = firsts[place] + torch.searchsorted(cumulative, limits)[:, 0]
            return (rows - firsts[:-1]).T.cpu()

        return drawn_cells

    @torch.no_grad()
    def points(self, count: int, generator: Generator, given: Mapping[int, np.ndarray] | None = None) -> np.ndarray:
        given = given or {}
        columns = columns_within(self, given)
        rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))

        def values_in(cells: Tensor) -> np.ndarray:
            drawn = zip(columns, cells.numpy(), rng.spawn(len(columns)), strict=True)
            rows = np.stack(on_threads(lambda entry: entry[0].values_in(*entry[1:]), drawn)).T
            for place, ranges in given.items():
                if len(ranges) == 1 and ranges[0, 0] == ranges[0, 1]:
                    rows[:, place] = ranges[0, 0]
            return rows

        table_size = len(columns) * sum(len(x.shares) for x in columns) * self.width
        drawn_cells = self._tabulated() if count > _ROWS_AT_ONCE and table_size < _MOST_TABULATED else self._drawn_cells

        def draw(size: int) -> np.ndarray:
            if given:
                return values_in(cells_given(self, columns, size, generator))
            levels = torch.rand(len(columns), size, generator=generator).to(self.device)
            return values_in(
                torch.cat(on_threads(drawn_cells, levels.split(at_once(_ROWS_AT_ONCE, self.device), 1)), 1)
            )

        return ruled_rows(draw, self.layout, count, given, lambda rows: values_in(self.cells_of(rows)))

    def denoising_method(self, asked: str) -> str:
        return "posterior"

    def posterior_rows(self, points: np.ndarray, sigmas: np.ndarray, fills: bool = False) -> np.ndarray:
        return posterior_rows(self, points, sigmas, fills)

    def draw(self, count: int, generator: Generator) -> Tensor:
        return self.layout.to_vectors(self.layout.without_gaps(self.points(count, generator))).to(self.device)

    @torch.no_grad()
    def log_prob_of_points(self, points: np.ndarray) -> np.ndarray:
        chances = [
            self.log_chances(cells.to(self.device)).sum(0) for cells in self.cells_of(points).split(_ROWS_AT_ONCE, 1)
        ]
        within = sum(column.log_density_in_cell(values) for column, values in zip(self.columns, points.T, strict=True))
        has_strange_gap = (~np.isfinite(points) & [not column.shares[-1] for column in self.columns]).any(axis=1)
        return np.where(has_strange_gap, np.nan, torch.cat(chances).cpu().double().numpy() + within)

    def forward(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        return -torch.from_numpy(self.log_prob_of_points(self.layout.to_points(x.detach()))).to(x)

    def gradient(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        raise NotImplementedError("An autoregressive prior is constant in each bin. Use denoise(), or recipe=mixture.")
