"""Algorithm 4."""

import torch
from torch import Tensor

from clsgd_lightning import schema
from clsgd_lightning.priors.corrected import CorrectedPrior
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.training.clsgd import CLSGD
from clsgd_lightning.training.datamodule import Batch


class UnbiasedCLSGD(CLSGD):
    """Descends H₂ = 2 Re⟨B_p α μ_θ(p), l_q⟩, where the residual l_q comes from a second grid.

    Parameters
    ----------
    prior, learning_rate, matrix_rate, alpha
        As for `CLSGD`.
    alpha_ramp
        The share of the run over which a fixed α rises geometrically from 1. At its full value from the start, the
        density is pushed to zero everywhere and seldom recovers.
    second_grid
        "previous" reuses the last step's grid, as the paper does, although θ already depends on it. "fresh" draws
        another.
    trust
        The weight of Σ (w_i − 1/P)² under importance sampling. Without it the model escapes the proposal; 1 is about as
        much as the naive estimator's bias.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> prior = NetworkPrior.for_sketch(ReluNetwork(2, [16]), sketch)
    >>> Trainer(max_steps=5, barebones=True).fit(UnbiasedCLSGD(prior), datamodule=SketchDataModule(sketch))
    """

    remedy = "raise batch.points or algorithm.trust"

    def __init__(
        self,
        prior: NetworkPrior | CorrectedPrior,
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
        assert batch.q is not None
        z = batch.target.values
        alpha = self._current_alpha()
        with torch.no_grad():
            l_q = self.grid_sketch(batch.q, batch, alpha).values - z
        estimate = self.grid_sketch(batch.p, batch, alpha)
        # Subtracting z leaves the gradient alone, and makes the value an estimate of 2‖Sμ − z‖²/m.
        loss = 2 * (estimate.values - z).vdot(l_q).real / len(z)
        if batch.control is not None:
            loss = loss + self.trust * (estimate.square_weights - 1 / batch.p.total)
        return loss

    def _current_alpha(self) -> float | None:
        if self.alpha is None or self.alpha_ramp == 0:
            return self.alpha
        return float(self.alpha ** min(1.0, self.global_step / (self.alpha_ramp * self.trainer.max_steps)))
