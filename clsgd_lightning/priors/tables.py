"""A prior of a table: its density says how the columns go together, and each column keeps its own histogram."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Generator, Tensor

from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.marginals import interpolated

Draw = Callable[[int, Generator], Tensor]

_RANKED_AT_ONCE = (8192, 100_000)  # the fewest and the most
_NEAR = 0.05  # of the drawn rows
_DRAWS_FOR_QUANTILES = 32_768
_SCORES = np.linspace(-3.3, 3.3, 89)  # at which those quantiles are taken


def drawn_points(draw: Draw, layout: Layout, count: int, generator: Generator) -> np.ndarray:
    """(count, d). Each coordinate of a draw becomes the value that has the same rank in its column."""
    if not layout.marginals:
        return layout.to_points(draw(count, generator))
    points = np.empty((count, layout.size))
    for part in np.array_split(points, math.ceil(count / _RANKED_AT_ONCE[1])):
        vectors = draw(max(len(part), _RANKED_AT_ONCE[0]), generator).cpu().numpy()
        for index, marginal in enumerate(layout.marginals):
            levels = np.empty(len(vectors))
            jitter = torch.rand(len(vectors), generator=generator, dtype=torch.float64).numpy()
            levels[np.argsort(vectors[:, index], kind="stable")] = (np.arange(len(vectors)) + jitter) / len(vectors)
            part[:, index] = marginal.quantiles(levels[: len(part)])
    return points


def with_gaps_and_given(
    points: np.ndarray, layout: Layout, given: Mapping[int, np.ndarray], generator: Generator
) -> np.ndarray:
    """Puts in each column's share of gaps, which a density knows nothing of, and a given number for those near it."""
    for place, marginal in enumerate(layout.marginals):
        if place in given and not marginal.words and (value := given[place][0, 0]) == given[place][0, 1]:
            distances = np.abs(points[:, place] - value)
            points[distances <= min(np.quantile(distances, _NEAR), marginal.deviation), place] = value
        elif marginal.gaps:
            points[torch.rand(len(points), generator=generator).numpy() < marginal.gaps, place] = np.nan
    return points


def vectors_and_log_slopes(draw: Draw, layout: Layout, points: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """The change of variables for a density: vectors (n, d), and the logarithm of its Jacobian (n,).

    Where values repeat, the density has spikes of a width that means nothing. There a value goes to the coordinate of
    the same rank, and its share is spread over its bin: a width of 1 for words and counts.
    """
    if not layout.marginals:
        return layout.to_vectors(points), np.full(len(points), -layout.size * math.log(layout.unit))
    has_ties = any(marginal.has_ties for marginal in layout.marginals)
    draws = draw(_DRAWS_FOR_QUANTILES, torch.Generator().manual_seed(0)).cpu().double().numpy() if has_ties else None
    vectors = np.empty_like(points)
    log_slopes = np.zeros(len(points))
    for index, marginal in enumerate(layout.marginals):
        if draws is not None and marginal.has_ties:
            levels, densities = marginal.levels(points[:, index])
            scores = ndtri(levels)
            vectors[:, index], slopes = interpolated(scores, _SCORES, np.quantile(draws[:, index], ndtr(_SCORES)))
            slopes = slopes * densities * math.sqrt(2 * math.pi) * np.exp(scores**2 / 2)
        else:
            vectors[:, index], slopes = marginal.coordinates(points[:, index])
        log_slopes += np.log(slopes.clip(1e-300))
    return torch.from_numpy(vectors).float(), log_slopes
