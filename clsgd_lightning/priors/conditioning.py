"""An autoregressive prior, given what is known of a row: sequential Monte Carlo along the columns.

Each particle is extended by p(cell | its earlier cells) times the likelihood of what was seen in that column.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.compute.transfers import at_once
from clsgd_lightning.errors import DoubtfulResultWarning, UserError
from clsgd_lightning.formats.fields import OTHER
from clsgd_lightning.sketching.tables.columns import Column

_PARTICLES = 256  # for each row; twice as many gain under 0.1 dB
_FOR_AN_UNKNOWN = 64  # particles for each noisy cell of a row. A gap may be in any of its cells, and takes all
_PARTICLES_AT_ONCE = 4096  # for each thread
_FOR_A_DRAWN_ROW = 16  # particles; fewer would repeat rows
_FEWEST_FOR_DRAWING = 32_768
_MOST_FOR_DRAWING = 131_072
_UNEXPLAINED = 1e-3  # the share of the values that may lie anywhere
_NARROWEST = 0.01  # in σ: the width that a bin of one value is given
_ROWS_WORTH_A_LOOP = 2048
_IMPOSSIBLE = 1e-7


def accumulated(chances: Tensor) -> Tensor:
    """Running sums over the cells, in place. On the CPU, adding whole rows is much faster than `cumsum_(0)`."""
    if chances.device.type != "cpu" or chances[0].numel() < _ROWS_WORTH_A_LOOP:
        return chances.cumsum_(0)
    for earlier, own in pairwise(chances.unbind()):
        own += earlier
    return chances


def cells_at(cumulative: Tensor, levels: Tensor) -> Tensor:
    """The cells (n,) at those levels of the cumulative chances (cells, n). Rounding never picks an empty cell."""
    limits = (1e-7 + (1 - 2e-6) * levels) * cumulative[-1]
    return torch.lt(cumulative, limits, out=torch.empty_like(cumulative)).sum(0).long()  # floats add up faster


def _sweep(prior: Any, likelihoods: Sequence[Tensor], particles: int, generator: Generator) -> tuple[Tensor, ...]:
    """From each column's likelihoods (cells, n): cells (d, n, particles), their weights, and the evidence (n,)."""
    count = likelihoods[0].shape[1]
    device = prior.device
    inputs = prior.new_inputs(count * particles)
    cells = torch.zeros(len(likelihoods), count * particles, dtype=torch.long, device=device)
    weights = torch.full((count, particles), 1 / particles, device=device)
    evidence = torch.ones(count, dtype=torch.float32, device=device)
    places = torch.arange(particles, device=device)
    for place, likelihood in enumerate(likelihoods):
        chances = prior.conditionals[place](inputs, cells)[0].softmax(0).view(-1, count, particles)
        cumulative = accumulated(chances.mul_(likelihood.to(device)[:, :, None]))
        weights = weights * cumulative[-1].clamp_min(1e-30)
        evidence = evidence * weights.sum(1)
        weights = weights / weights.sum(1, keepdim=True)
        cumulative = cumulative.flatten(1)
        is_uneven = weights.square().sum(1, keepdim=True) > 2 / particles
        if is_uneven.any():
            levels = (places + torch.rand(count, 1, generator=generator).to(device)) / particles
            parents = torch.searchsorted(weights.cumsum(1), levels).clamp_max(particles - 1).where(is_uneven, places)
            parents = (parents + particles * torch.arange(count, device=device)[:, None]).flatten()
            earlier = prior.starts[place]
            inputs[:earlier] = inputs[:earlier].index_select(1, parents)
            cells, cumulative = cells.index_select(1, parents), cumulative.index_select(1, parents)
            weights = torch.where(is_uneven, 1 / particles, weights)
        # A level for each particle, evenly spread, or those with one parent would crowd into the same cells.
        levels = (
            torch.randperm(particles, generator=generator) + torch.rand(count, 1, generator=generator)
        ) / particles
        cells[place] = cells_at(cumulative, levels.flatten().to(device))
        prior.enter(inputs, place, cells[place])
    return cells.view(-1, count, particles).cpu(), weights.cpu(), evidence.cpu()


def _seen(column: Column, values: np.ndarray, sigma: float, fills: bool) -> tuple[np.ndarray, np.ndarray]:
    """Returns the likelihood (cells, n) of each value, and the posterior mean in each cell.

    A gap that is to be filled is some unknown value. Any other may also be a gap that the table has itself.
    """
    likelihoods, means = _seen_values(column, values, sigma)
    likelihoods = likelihoods.astype(float)
    likelihoods[-1, np.isnan(values)] = not fills or not column.counts[:-1].any()
    return likelihoods, means


def _in_bins(lows: np.ndarray, highs: np.ndarray, values: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the density (bins, n) of a noisy value that is uniform in a bin, and how far its mean there lies."""
    margins = np.maximum(0, _NARROWEST * sigma - (highs - lows)) / 2
    ends = torch.from_numpy(np.stack([lows - margins - values, highs + margins - values]) / sigma)
    masses, heights = (x.diff(dim=0)[0].numpy() for x in (torch.special.ndtr(ends), ends.square().div(-2).exp()))
    return masses / (highs - lows + 2 * margins), -sigma / math.sqrt(2 * math.pi) * heights / masses.clip(1e-12)


def _seen_values(column: Column, values: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    if not column.counts[:-1].any():
        return np.ones((len(column.shares), len(values))), np.broadcast_to(values, (len(column.shares), len(values)))
    shares = column.counts[:-1] / np.bincount(column.cell_of_bin, column.counts).clip(1e-30)[column.cell_of_bin[:-1]]
    centres = ((column.lows + column.highs) / 2)[:-1, None]
    members = np.eye(len(column.shares))[column.cell_of_bin[:-1]].T * shares
    low, high = column.range
    has_values = members.sum(axis=1, keepdims=True) > 0
    if sigma:
        is_known = np.isfinite(values)
        densities, moves = _in_bins(
            column.lows[:-1, None], column.highs[:-1, None], np.where(is_known, values, low), sigma
        )
        # A histogram is not exact. A value that none of its bins explains tells nothing, and stays.
        likelihoods = members @ (densities * is_known) + _UNEXPLAINED / (high - low + sigma)
        means = np.where(is_known, values + members @ (densities * moves) / likelihoods, members @ centres)
        return has_values * likelihoods / likelihoods.max(axis=0), means
    beyond = np.abs(values - values.clip(low, high))
    own = np.arange(len(members))[:, None] == column.cells_of(values)
    is_familiar = (own & has_values).any(axis=0) & (beyond <= 0.1 * (high - low))
    return np.where(is_familiar, own, has_values), np.broadcast_to(members @ centres, own.shape)


@torch.no_grad()
def posterior_rows(prior: Any, points: np.ndarray, sigmas: np.ndarray, fills: bool) -> np.ndarray:
    """For rows (n, d) with noise σ (d,): the mean of each noisy or missing number, and a missing word's mode."""
    result = points.astype(np.float64)
    unknowns = (np.isnan(result) | (sigmas > 0)).sum(axis=1).max(initial=1)
    particles = _PARTICLES if fills else int(min(_PARTICLES, _FOR_AN_UNKNOWN * unknowns))
    count = at_once(_PARTICLES_AT_ONCE // particles, prior.device)
    others = [field.words.index(OTHER) if OTHER in field.words else None for field in prior.layout.fields]

    def restore(start: int) -> None:
        rows, generator = result[start : start + count], torch.Generator().manual_seed(start)
        seen = [_seen(*arguments, fills) for arguments in zip(prior.columns, rows.T, sigmas, strict=True)]
        cells, weights, _ = _sweep(prior, [torch.from_numpy(x).float() for x, _ in seen], particles, generator)
        for place, (column, (_, means)) in enumerate(zip(prior.columns, seen, strict=True)):
            chances = torch.zeros(len(rows), len(means)).scatter_add_(1, cells[place], weights).double().numpy()
            chances /= chances.sum(axis=1, keepdims=True)
            if others[place] is not None:  # which is nobody's word
                chances[:, others[place]] = -1
            estimates = chances[:, :-1].argmax(axis=1) if column.is_words else (chances * means.T).sum(axis=1)
            is_gap = ~np.isfinite(rows[:, place])
            can_fill = fills and column.counts[:-1].any() and prior.layout.fields[place].words != (OTHER,)
            filled = column.steps.nearest(estimates) if can_fill else np.nan
            rows[:, place] = np.where(is_gap, filled, estimates if sigmas[place] else rows[:, place])

    on_threads(restore, range(0, len(points), count))
    return result


def columns_within(prior: Any, given: Mapping[int, np.ndarray]) -> list[Column]:
    """Returns the prior's columns, with only those values that lie in the given ranges."""
    columns = list(prior.columns)
    for place, ranges in given.items():
        low, high = columns[place].range
        margin = 0.1 * (high - low)  # the ends of a histogram lie a little inside the table's own
        is_far = (ranges[:, 0] > high + margin) | (ranges[:, 1] < low - margin)
        columns[place] = columns[place].within(ranges)
        if is_far.any() or not columns[place].counts.any():
            field = prior.layout.fields[place]
            limits = f" Its values go from about {low:g} to {high:g}." if field.type == "number" else ""
            raise UserError(f"The table had no such value in the column {prior.layout.labels[place]!r}.{limits}")
    return columns


def cells_given(prior: Any, columns: Sequence[Column], count: int, generator: Generator) -> Tensor:
    """Draws the cells (d, count) of rows whose values lie in those parts of the prior's columns."""
    shares = (
        np.bincount(own.cell_of_bin, own.counts) / np.bincount(own.cell_of_bin, whole.counts).clip(1e-30)
        for own, whole in zip(columns, prior.columns, strict=True)
    )
    likelihoods = [torch.from_numpy(share).float()[:, None] for share in shares]
    parts = []
    for start in range(0, count, most := _MOST_FOR_DRAWING // _FOR_A_DRAWN_ROW):
        size = min(most, count - start)
        particles = max(_FEWEST_FOR_DRAWING, _FOR_A_DRAWN_ROW * size)
        cells, weights, evidence = _sweep(prior, likelihoods, particles, generator)
        parts.append(cells[:, 0, torch.multinomial(weights[0].clamp_min(1e-30), size, generator=generator)])
    if evidence < _IMPOSSIBLE * math.prod(float(x.max()) for x in likelihoods):
        message = "The given values hardly ever go together, so the other columns are a guess."
        warnings.warn(message, DoubtfulResultWarning, stacklevel=6)
    return torch.cat(parts, dim=1)
