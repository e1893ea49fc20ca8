"""What CL-SGD asks of a model: its sketch on a grid, with a gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from clsgd_lightning.training.datamodule import Batch, Grid
from clsgd_lightning.training.stage import FIGURES
from clsgd_lightning.training.targets import Target, relative_error

STEPS_TO_JUDGE = 200  # a shorter run may simply not have learned yet
POOR_SKETCH_ERROR = 0.5
History = list[dict[str, float]]


class GridSketch(NamedTuple):
    """A model's sketch, as one grid estimates it.

    Parameters
    ----------
    values
        Σ_i w_i Φ(p_i), of shape (B,).
    square_weights
        Σ_i w_i². For weights that sum to 1, this is one over the effective sample size.
    log_mass
        If the weights were divided by their own sum, the logarithm of their mean before that. It has no gradient.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> batch = SketchDataModule(sketch, frequencies=10).batch(step=0)
    >>> NaiveCLSGD(NetworkPrior.for_sketch(ReluNetwork(2, [16]), sketch)).grid_sketch(batch.p, batch).values.shape
    torch.Size([10])
    """

    values: Tensor
    square_weights: Tensor | float = 0.0
    log_mass: Tensor | None = None


class Model:
    """A distribution μ_θ whose sketch Sμ_θ can be estimated from a random grid.

    `NaiveCLSGD` and `UnbiasedCLSGD` fit any subclass that is also an `nn.Module`. It needs only `sketch`. They make
    the model of a `Prior` themselves: weights on the sampler's points, or its own draws.

    Examples
    --------
    >>> class OnePoint(Model, torch.nn.Module):
    ...     def __init__(self):
    ...         super().__init__()
    ...         self.point = torch.nn.Parameter(torch.zeros(1, 2))
    ...
    ...     def sketch(self, grid, batch, alpha=None):
    ...         return GridSketch(batch.target.sums(self.point, torch.ones(1)))
    >>> sketch = Sketch.of(0.5 + 0.01 * torch.randn(100, 2), torch.randn(100, 2))
    >>> model = OnePoint()
    >>> Trainer(max_steps=99, barebones=True).fit(NaiveCLSGD(model, 0.05), datamodule=SketchDataModule(sketch))
    >>> model.point.detach().round(decimals=1)
    tensor([[0.5000, 0.5000]])
    """

    name = "clsgd"  # of the stage that fits it
    figures: tuple[str, ...] = FIGURES[:2]
    rate_settings = "optimizer.learning_rate and optimizer.matrix_rate"
    rate_factor = 1.0  # on the learning rate
    weight_decay = 0.0  # decoupled, as in AdamW
    uses_sampler = False  # if not, a grid holds only a size and a seed

    def sketch(self, grid: Grid, batch: Batch, alpha: float | None = None) -> GridSketch:
        """Estimates Sμ_θ at the frequencies of `batch.target`, over all ranks. A normalised model ignores α."""
        raise NotImplementedError

    def on_two_grids(self, batch: Batch, alpha: float | None = None) -> tuple[GridSketch, GridSketch]:
        """The estimate on p, with a gradient, and the independent one on q, without."""
        if batch.q is None:
            raise ValueError("This batch has no second grid. Set `second_grid` on the module that asks for one.")
        with torch.no_grad():
            on_q = self.sketch(batch.q, batch, alpha)
        return self.sketch(batch.p, batch, alpha), on_q

    def weighted(self, residual: Tensor, target: Target) -> Tensor:
        """W·residual, for the positive matrix W that weighs the moments in the loss."""
        return residual

    def measure(self, batch: Batch) -> dict[str, float]:
        """Measures the fit on the held-back frequencies."""
        return {"sketch_error": relative_error(self.sketch(batch.p, batch).values, batch.target)}

    def symptom_of_collapse(self, history: History, finished: bool) -> str | None:
        """Describes what has gone wrong, if the measurements show a collapse."""
        error = history[-1]["sketch_error"]
        has_failed = error > max(POOR_SKETCH_ERROR, 0.9 * history[0]["sketch_error"])
        if finished and history[-1]["step"] >= STEPS_TO_JUDGE and has_failed:
            return f"the error on held-back frequencies is {error:.0%} of the sketch"
        return None

    def remedies(self) -> list[str]:
        """What may prevent a collapse, besides a lower learning rate."""
        return ["raise batch.points"]

    def rate_at(self, progress: float) -> float | None:
        """The factor on the learning rate, as `progress` goes from 0 to 1. None is a cosine."""
        return None

    def before_update(self) -> None:
        """May change the gradient, before the optimiser reads it."""

    def after_update(self, step: int) -> None:
        """May change the parameters, after the optimiser has taken that many steps."""
