"""Points from a density that is known by its value or by its score."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

_CANDIDATES = 1 << 16  # for a normaliser, and at least for resampling
_CANDIDATES_FOR_A_POINT = 8  # fewer would repeat points often
_LEVELS = 120  # of σ in a diffusion

Proposal = Callable[[int, Generator], tuple[Tensor, Tensor]]
"""(count, generator) → points (count, d), and the log of exp(−R) over their own density."""


def log_normaliser(proposal: Proposal) -> float:
    """log ∫ exp(−R), by importance sampling."""
    log_weights = proposal(_CANDIDATES, torch.Generator().manual_seed(0))[1]
    return float(log_weights.logsumexp(0)) - math.log(_CANDIDATES)


def resampled(proposal: Proposal, count: int, generator: Generator) -> Tensor:
    """Sampling and importance resampling, in rounds of bounded size."""
    rounds = []
    at_once = _CANDIDATES // _CANDIDATES_FOR_A_POINT
    for start in range(0, count, at_once):
        points, log_weights = proposal(_CANDIDATES, generator)
        chances = log_weights.softmax(0).cpu()
        chosen = torch.multinomial(chances, min(at_once, count - start), replacement=True, generator=generator)
        rounds.append(points[chosen])
    return torch.cat(rounds)


def diffused(
    gradient: Callable[[Tensor, float], Tensor], start: Tensor, high: float, low: float, generator: Generator
) -> Tensor:
    """Langevin steps along −∇R(x, σ), while σ falls from `high` to `low`."""
    points = start
    for sigma in torch.logspace(math.log10(high), math.log10(low), _LEVELS).tolist():
        for _ in range(3):
            step = 0.3 * sigma**2
            noise = torch.randn(points.shape, generator=generator).to(points)
            points = points - step * gradient(points, sigma) + math.sqrt(2 * step) * noise
    return points
