"""The paper's Algorithms 1 to 4: two estimators of the gradient of G(θ) = ‖Sμ_θ − z‖².

That gradient, 2 Re⟨∇Sμ_θ, Sμ_θ − z⟩, is a product of two integrals. A random grid p estimates each of them by
B_p μ_θ = Σ_i w_i Φ(p_i). The feature map Φ belongs to the sketch, and the points and weights to the `Model`.

Shi, Traonmilin and Aujol (2024), doi:10.1007/s10851-024-01178-x.
"""

import torch
from torch import Tensor

from clsgd_lightning import schema
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.training.clsgd import CLSGD
from clsgd_lightning.training.datamodule import Batch
from clsgd_lightning.training.model import GridSketch, Model

_LARGEST_LOG_FACTOR = 20  # Adam squares the gradient in float32


class NaiveCLSGD(CLSGD):
    """Descends H₁ = ‖α B_p μ_θ − z‖², with one grid p in both factors of the gradient. That adds a bias of order 1/P.

    With α = 1 this is Algorithm 1. Without α it is Algorithm 3, which takes α_p = |⟨B_p μ_θ, z⟩| / ‖B_p μ_θ‖².
    Under importance sampling, the bias is a penalty Σ (w_i − 1/P)², which keeps the model near the proposal.

    Parameters
    ----------
    prior, learning_rate, matrix_rate, alpha
        As for `CLSGD`.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> prior = NetworkPrior.for_sketch(ReluNetwork(2, [16]), sketch)
    >>> Trainer(max_steps=5, barebones=True).fit(NaiveCLSGD(prior), datamodule=SketchDataModule(sketch))
    """

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        z = batch.target.values
        finds_alpha = self.lacks_normaliser(batch)
        on_p = self.grid_sketch(batch.p, batch, self.alpha, hold_sum=finds_alpha).values
        if finds_alpha:
            fixed = on_p.detach()
            on_p = on_p * (fixed.vdot(z).abs() / fixed.vdot(fixed).real)
        return self.inner_product(on_p - z, on_p - z, batch)


class UnbiasedCLSGD(CLSGD):
    """Descends H₂ = 2 Re⟨α B_p μ_θ, l_q⟩, where the residual l_q = α B_q μ_θ − z comes from an independent grid q.

    With α = 1 this is Algorithm 2, and with another α Algorithm 4. Without α, it is unbiased for the normalised μ_θ.
    Under importance sampling it is *self-normalised*, and so keeps a bias of order 1/P.

    Parameters
    ----------
    prior, learning_rate, matrix_rate, alpha
        As for `CLSGD`.
    alpha_ramp
        The fraction of the run over which a fixed α rises geometrically from 1. At its full value from the start, the
        density is pushed to zero everywhere and seldom recovers.
    second_grid
        "fresh" draws q anew. "previous" reuses the last step's p, as the paper does, although θ already depends on it.
    trust
        The weight of the penalty Σ (w_i − 1/P)² under importance sampling. Without it the model escapes the proposal.
        1 is about as much as the naive estimator's bias.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> prior = NetworkPrior.for_sketch(ReluNetwork(2, [16]), sketch)
    >>> Trainer(max_steps=5, barebones=True).fit(UnbiasedCLSGD(prior), datamodule=SketchDataModule(sketch))
    """

    def __init__(
        self,
        prior: Prior | Model,
        learning_rate: float = schema.Optimizer.learning_rate,
        matrix_rate: float | None = None,
        alpha: float | None = None,
        alpha_ramp: float = schema.Unbiased.alpha_ramp,
        second_grid: str = schema.Unbiased.second_grid,
        trust: float = schema.Unbiased.trust,
    ) -> None:
        super().__init__(prior, learning_rate, matrix_rate, alpha)
        settings = schema.Unbiased(alpha, alpha_ramp, second_grid, trust)
        self.alpha_ramp, self.second_grid, self.trust = settings.alpha_ramp, settings.second_grid, settings.trust

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        z = batch.target.values
        on_p, on_q = self.sketched.on_two_grids(batch, self._ramped_alpha())
        # Subtracting z on p leaves the gradient alone, and makes the value an estimate of 2‖Sμ − z‖²/m.
        loss = 2 * self.inner_product(on_p.values - z, on_q.values - z, batch)
        if self.lacks_normaliser(batch):
            return loss * self._cleared_denominators(on_p, on_q, batch)
        if batch.control is not None:
            return loss + self.trust * (on_p.square_weights - 1 / batch.p.total)
        return loss

    @torch.no_grad()
    def _cleared_denominators(self, on_p: GridSketch, on_q: GridSketch, batch: Batch) -> Tensor:
        """(αZ_p)²·αZ_q·P/(P − 1), which undoes the bias of dividing each grid's sketch by its own mass Z.

        ∇(B_p μ / Z_p) has the denominator Z_p², and over it a sample covariance. l_q has the denominator Z_q. Without
        them, the gradient's mean is exactly (αZ)³∇G. So α only sets the step's length. It is 1/Z on a fixed grid.
        """
        assert on_p.log_mass is not None and on_q.log_mass is not None
        log_factor = 2 * on_p.log_mass + on_q.log_mass - 3 * self.reference_log_mass(batch)
        return log_factor.clamp_max(_LARGEST_LOG_FACTOR).exp() * batch.p.total / (batch.p.total - 1)

    def _ramped_alpha(self) -> float | None:
        if self.alpha is None or self.alpha_ramp == 0:
            return self.alpha
        return float(self.alpha ** min(1.0, self.global_step / (self.alpha_ramp * self.trainer.max_steps)))


class GridDescent(NaiveCLSGD):
    """The earlier method of Shi et al. (2023): H₁ on the fixed points of a `RegularSampler`.

    Parameters
    ----------
    prior, learning_rate, matrix_rate, alpha
        As for `CLSGD`.

    Examples
    --------
    >>> GridDescent(NetworkPrior(ReluNetwork(2, [16]), Layout("points", 2))).regular_grid
    True
    """

    regular_grid = True


ESTIMATORS: dict[str, type[CLSGD]] = {"naive": NaiveCLSGD, "unbiased": UnbiasedCLSGD}
