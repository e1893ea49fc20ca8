"""μ(x) = Π p(x_j | x_1 … x_{j−1}): a prior for tables that is normalised, and draws its own rows."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor, nn

from clsgd_lightning import schema
from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.conditioning import accumulated, cells_at, posterior_rows, rows_given
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.tables.columns import Column

_EMPTY_CELL = -30.0  # the logarithm of its share
_ROWS_AT_ONCE = 8192


class Conditional(nn.Module):
    """One column's p(cell | earlier columns) ∝ histogram × exp(features · h). It starts at h = 0."""

    features: Tensor
    log_shares: Tensor

    def __init__(self, column: Column, inputs: int, width: int) -> None:
        super().__init__()
        log_shares = np.log(column.shares.clip(math.exp(_EMPTY_CELL)))
        self.register_buffer("features", torch.from_numpy(column.features).float(), persistent=False)
        self.register_buffer("log_shares", torch.from_numpy(log_shares).float()[:, None], persistent=False)
        self.inputs = inputs
        if inputs:
            self.hidden = nn.ModuleList([nn.Linear(inputs, width), nn.Linear(width, width)])
            self.head = nn.Linear(width, column.feature_count)
            self.skip = nn.Linear(inputs, column.feature_count, bias=False)
            for parameter in (*self.head.parameters(), self.skip.weight):
                nn.init.zeros_(parameter)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs of all columns (K, n), of which it reads the earlier ones → the logits (cells, n), and h."""
        if not self.inputs:
            return self.log_shares.expand(-1, inputs.shape[1]), inputs.new_zeros(self.features.shape[1], 1)
        hidden = earlier = inputs[: self.inputs]
        for layer in self.hidden:
            hidden = torch.addmm(layer.get_parameter("bias")[:, None], layer.get_parameter("weight"), hidden).relu_()
        h = torch.addmm(torch.addmm(self.head.bias[:, None], self.head.weight, hidden), self.skip.weight, earlier)
        return torch.addmm(self.log_shares, self.features, h.float()).float(), h.float()


class AutoregressivePrior(Prior):
    """Each column falls into one of a few cells, with chances that a small network reads off the earlier columns.

    Within its cell, a value follows the column's histogram. A gap is a cell like any other. `log_prob` is exact.

    Parameters
    ----------
    layout
        The table's names and words.
    columns
        The cells of each column, as in a sketch's `products`.
    width
        The width of the two hidden layers of each column's network.

    Examples
    --------
    >>> sketch = sketch_dataset(np.random.rand(500, 3), 100, progress=False)
    >>> AutoregressivePrior(sketch.layout, sketch.products.columns).sample(5, given={0: 0.5})[:, 0]
    array([0.5, 0.5, 0.5, 0.5, 0.5])
    """

    scales: Tensor
    fills_gaps = True

    def __init__(self, layout: Layout, columns: Sequence[Column], width: int = schema.Autoregressive.width) -> None:
        super().__init__(layout, None)
        if len(columns) != layout.size:
            raise UserError(f"{layout} need {layout.size} columns, not {len(columns)}.")
        self.columns = tuple(columns)
        self.width = schema.Autoregressive(width).width
        self.starts = [0, *accumulate(column.feature_count for column in columns)]
        self.conditionals: Any = nn.ModuleList(
            Conditional(column, start, self.width) for column, start in zip(columns, self.starts, strict=False)
        )
        # The k-th cosine is read at k^−½, so that the networks start smooth.
        scales = [torch.arange(1, x.feature_count + 1) ** (0.0 if x.is_words else -0.5) for x in columns]
        self.register_buffer("scales", torch.cat(scales)[:, None], persistent=False)

    def describe(self) -> dict[str, Any]:
        columns = [column.as_dict() for column in self.columns]
        return {"model": "autoregressive", "arguments": {"width": self.width}, "cells": columns}

    @classmethod
    def restored(
        cls, tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any], network_class: type | None
    ) -> Self:
        columns = [Column.from_dict(column) for column in description["cells"]]
        prior = cls(layout, columns, len(tensors["conditionals.1.hidden.0.bias"]))
        prior.load_exactly(tensors)
        return prior

    def new_inputs(self, count: int) -> Tensor:
        """(K, count), for `enter` to fill column by column."""
        return self.scales.new_zeros(len(self.scales), count)

    def enter(self, inputs: Tensor, place: int, cells: Tensor) -> None:
        own = slice(*self.starts[place : place + 2])
        of_cells = self.conditionals[place].features.T.contiguous() * self.scales[own]
        # Through `data`: the networks of earlier columns have saved other rows of this tensor for their gradients.
        inputs.data[own] = of_cells.index_select(1, cells)

    def log_chances(self, cells: Tensor) -> Tensor:
        """log p of each cell, given those before it: (d, n) → (d, n)."""
        inputs = self.new_inputs(cells.shape[1])
        terms = []
        for place, (conditional, own) in enumerate(zip(self.conditionals, cells, strict=True)):
            terms.append(conditional(inputs)[0].log_softmax(0).gather(0, own[None])[0])
            self.enter(inputs, place, own)
        return torch.stack(terms)

    def cells_of(self, points: np.ndarray) -> Tensor:
        """(d, n), of rows (n, d) in the data's units."""
        cells = [column.cells_of(values) for column, values in zip(self.columns, points.T, strict=True)]
        return torch.from_numpy(np.stack(cells))

    def values_in(self, cells: Tensor, generator: Generator) -> np.ndarray:
        rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        pairs = zip(self.columns, cells.cpu().numpy(), strict=True)
        return np.stack([column.values_in(own, rng) for column, own in pairs], axis=1)

    @torch.no_grad()
    def points(self, count: int, generator: Generator, given: Mapping[int, float] | None = None) -> np.ndarray:
        if given:
            return rows_given(self, given, count, generator)
        parts = []
        for start in range(0, count, _ROWS_AT_ONCE):
            levels = torch.rand(len(self.columns), min(_ROWS_AT_ONCE, count - start), generator=generator)
            inputs = self.new_inputs(levels.shape[1])
            cells = []
            for place, conditional in enumerate(self.conditionals):
                chances = conditional(inputs)[0].softmax(0)
                cells.append(cells_at(accumulated(chances), levels[place].to(self.device)))
                self.enter(inputs, place, cells[-1])
            parts.append(self.values_in(torch.stack(cells), generator))
        return np.concatenate(parts)

    def denoising_method(self, asked: str) -> str:
        return "posterior"

    def posterior_rows(self, points: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        return posterior_rows(self, points, sigmas)

    def draw(self, count: int, generator: Generator) -> Tensor:
        return self.layout.to_vectors(self.points(count, generator)).to(self.device)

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
