"""The two ways to sketch a prior: as weights on a sampler's points, which is the paper's, or by its own draws."""

import math

import torch
from torch import Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.spans import even_cuts
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.training.datamodule import Batch, Grid
from clsgd_lightning.training.model import STEPS_TO_JUDGE, GridSketch, History, Model
from clsgd_lightning.training.stage import FIGURES
from clsgd_lightning.training.targets import relative_error

_LOWEST_LOG_WEIGHT = -40  # smaller weights would be denormal numbers, which are slow
_MEASURED_DRAWS = 16_384  # their own noise adds about 1/√P to each value
_FEWEST_EFFECTIVE = 0.02  # of the points, under importance sampling


class WeightedPoints(Model):
    """Sμ ≈ Σ_i w_i Φ(p_i), where the points p_i come from a sampler, and μ = exp(−R) gives the weights.

    On a uniform grid, w_i = α·μ(p_i)/P, which is the paper's B_p α μ(p). Without α, the weights sum to 1.

    Under importance sampling from a proposal q, w_i ∝ μ(p_i)/q(p_i). These weights are always self-normalised, which
    leaves a bias of order 1/P in either estimator. The proposal's known sketch is a control variate:
    Sμ ≈ Σ_i (w_i − 1/P) Φ(p_i) + Sq.
    """

    figures = FIGURES
    uses_sampler = True

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self.is_importance_sampled = False

    def _log_weights(self, grid: Grid, batch: Batch) -> Tensor:
        """log μ − log q. If μ = q·exp(−r) for the same q, neither density is needed."""
        if batch.control is not None and grid.log_proposal is None:
            return self.prior.log_ratio_to_proposal(grid.points, batch.sigma)
        return -self.prior(grid.points, batch.sigma) - (0 if grid.log_proposal is None else grid.log_proposal)

    def log_mass(self, grid: Grid, batch: Batch) -> Tensor:
        """The logarithm of the mean of μ over a uniform grid."""
        return ranks.logsumexp_over_ranks(self._log_weights(grid, batch)) - math.log(grid.total)

    def sketch(self, grid: Grid, batch: Batch, alpha: float | None = None, hold_sum: bool = False) -> GridSketch:
        """With `hold_sum`, the sum that normalises the weights is a constant in the gradient."""
        log_weights = self._log_weights(grid, batch)
        log_mass = None
        if alpha is None or batch.control is not None:
            log_sum = ranks.logsumexp_over_ranks(log_weights.detach() if hold_sum else log_weights)
            weights = (log_weights - log_sum).clamp_min(_LOWEST_LOG_WEIGHT).exp()
            log_mass = log_sum.detach() - math.log(grid.total)
        else:
            weights = log_weights.clamp_min(_LOWEST_LOG_WEIGHT).exp() * (alpha / grid.total)
        offset = 0 if batch.control is None else 1 / grid.total
        own_sums = batch.target.sums(grid.points, weights - offset)
        totals = ranks.sum_over_ranks(torch.cat([own_sums, weights.square().sum()[None].to(own_sums.dtype)]))
        values = totals[:-1] if batch.control is None else totals[:-1] + batch.control
        return GridSketch(values * batch.target.damping, totals[-1].real, log_mass)

    def measure(self, batch: Batch) -> dict[str, float]:
        self.is_importance_sampled = batch.control is not None
        estimate = self.sketch(batch.p, batch)
        size = 1 / float(estimate.square_weights)
        return {
            "sketch_error": relative_error(estimate.values, batch.target),
            "effective_sample_size": size,
            "effective_fraction": size / batch.p.total,
        }

    def symptom_of_collapse(self, history: History, finished: bool) -> str | None:
        last = history[-1]
        points = round(last["effective_sample_size"] / last["effective_fraction"])
        fewest = _FEWEST_EFFECTIVE if self.is_importance_sampled else 3 / points
        best = max(entry["effective_fraction"] for entry in history)
        recent = history[-1:] if finished else history[-4:]
        # A warm start may begin with uneven weights and still denoise well. Only a fall is a collapse.
        has_fallen = all(entry["effective_fraction"] < min(fewest, best / 3) for entry in recent)
        if has_fallen and (last["step"] >= STEPS_TO_JUDGE or self.is_importance_sampled):
            return f"the effective sample size is {last['effective_sample_size']:.1f} of {points} points"
        return super().symptom_of_collapse(history, finished)

    def remedies(self) -> list[str]:
        return super().remedies() + ([] if self.is_importance_sampled else ["use sampler=mixture"])


class OwnDraws(Model):
    """Sμ ≈ (1/P) Σ_i Φ(p_i), where the prior draws the points p_i itself. It is normalised, so it needs no α.

    The gradient passes through the points if both `draw` and Φ have one. If not, it is the score function's:
    ∇Sμ = E[(Φ(p) − z) ∇log μ(p)].
    """

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self._features_are_smooth: bool | None = None

    def sketch(self, grid: Grid, batch: Batch, alpha: float | None = None) -> GridSketch:
        target = batch.target
        cuts = even_cuts(grid.total, ranks.world_size())
        points = self.prior.seeded_draw(cuts[ranks.rank() + 1] - cuts[ranks.rank()], grid.seed + ranks.rank())
        if self._features_are_smooth is None:
            self._features_are_smooth = target.features.has_gradient(points, target.frequencies)
        weights = points.new_full((len(points),), 1 / grid.total)
        if torch.is_grad_enabled() and not (points.requires_grad and self._features_are_smooth):
            points = points.detach()
            log_densities = self.prior.log_density(points)
            weights = weights * (log_densities - log_densities.detach()).exp()
        residual = ranks.sum_over_ranks(target.sums(points, weights) * target.damping - weights.sum() * target.values)
        return GridSketch(target.values + residual)

    def measure(self, batch: Batch) -> dict[str, float]:
        return super().measure(batch._replace(p=batch.p._replace(total=max(batch.p.total, _MEASURED_DRAWS))))
