"""Algorithm 3, and the earlier method on a regular grid."""

from torch import Tensor

from clsgd_lightning.training.clsgd import CLSGD
from clsgd_lightning.training.datamodule import Batch


class NaiveCLSGD(CLSGD):
    """Descends H₁ = ‖α_p B_p μ_θ(p) − z‖², with one grid p in both factors of the gradient.

    That adds a bias of order 1/P. Under importance sampling it is a penalty Σ (w_i − 1/P)², which
    keeps the model where the proposal can see it.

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
        find_alpha = self.alpha is None and batch.control is None
        estimate = self.grid_sketch(batch.p, batch, self.alpha, hold_sum=find_alpha).values
        if find_alpha:
            # α_p = |⟨B_p μ, z⟩| / ‖B_p μ‖², held constant in the gradient.
            fixed = estimate.detach()
            estimate = estimate * (fixed.vdot(z).abs() / fixed.vdot(fixed).real)
        residual = estimate - z
        return residual.vdot(residual).real / len(z)


class GridDescent(NaiveCLSGD):
    """The method of Shi et al. (2023): the same loss on the fixed points of a `RegularSampler`."""

    regular_grid = True
    remedy = "raise batch.points_per_axis"
