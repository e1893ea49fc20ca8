"""What the CL-SGD algorithms share: the model's sketch on a grid, and the signs of a collapse."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from clsgd_lightning import schema
from clsgd_lightning.compute.ranks import logsumexp_over_ranks, on_first_rank, sum_over_ranks
from clsgd_lightning.errors import TrainingError, UserError
from clsgd_lightning.priors.corrected import CorrectedPrior
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.sketching.kernel import weighted_sketch
from clsgd_lightning.training.datamodule import Batch, Grid, SketchDataModule
from clsgd_lightning.training.stage import FIGURES, Stage
from clsgd_lightning.training.targets import relative_error

STEPS_TO_JUDGE = 200  # a shorter run may simply not have learned yet
POOR_SKETCH_ERROR = 0.5
_FEWEST_EFFECTIVE = 0.02


class GridSketch(NamedTuple):
    """values (B,), and Σ w² over the grid: for weights that sum to 1, one over the effective sample size."""

    values: Tensor
    square_weights: Tensor


class CLSGD(Stage):
    """Fits a prior to the sketch of a `SketchDataModule`. A subclass gives the loss, from `grid_sketch`.

    Parameters
    ----------
    prior
        What is trained.
    learning_rate
        Adam's.
    matrix_rate
        Muon's rate for weight matrices. None leaves them to Adam too.
    alpha
        The paper's fixed normalisation of μ = exp(−R) on uniform grids. None finds it at each step.

    References
    ----------
    Shi, Traonmilin and Aujol (2024), doi:10.1007/s10851-024-01178-x.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> prior = NetworkPrior.for_sketch(ReluNetwork(2, [16]), sketch)
    >>> class Absolute(CLSGD):
    ...     def training_step(self, batch, batch_idx):
    ...         return (self.grid_sketch(batch.p, batch).values - batch.target.values).abs().mean()
    >>> Trainer(max_steps=5, barebones=True).fit(Absolute(prior), datamodule=SketchDataModule(sketch))
    """

    name = "clsgd"
    figures = FIGURES
    rate_settings = "optimizer.learning_rate and optimizer.matrix_rate"
    remedy = "raise batch.points"
    second_grid: str | None = None

    def __init__(
        self,
        prior: NetworkPrior | CorrectedPrior,
        learning_rate: float = schema.Optimizer.learning_rate,
        matrix_rate: float | None = None,
        alpha: float | None = None,
    ) -> None:
        super().__init__(learning_rate, matrix_rate)
        self.prior = prior.train()
        self.alpha = schema.Algorithm(alpha).alpha
        self._held_back: Batch | None = None
        self._measured_on: SketchDataModule | None = None

    def _log_weights(self, grid: Grid, batch: Batch) -> Tensor:
        """log μ − log q. Where μ = q·exp(−r) for the same q, neither density is needed."""
        if isinstance(self.prior, CorrectedPrior) and batch.control is not None and grid.log_proposal is None:
            return -self.prior.correction(grid.points, batch.sigma)
        return -self.prior(grid.points, batch.sigma) - (0 if grid.log_proposal is None else grid.log_proposal)

    def grid_sketch(self, grid: Grid, batch: Batch, alpha: float | None = None, hold_sum: bool = False) -> GridSketch:
        """Σ_i w_i Φ(p_i) over the points of all ranks.

        With α, w = α·μ_θ(p)/P, which is the paper's B_p α μ_θ(p). Without, w is normalised to sum to 1,
        and `hold_sum` treats that normaliser as a constant in the gradient.
        Under importance sampling w ∝ μ_θ/q, and the proposal's known sketch is a control variate:
        Σ (w_i − 1/P) Φ(p_i) + S q.
        """
        log_weights = self._log_weights(grid, batch)
        if alpha is None or batch.control is not None:
            log_sum = logsumexp_over_ranks(log_weights.detach() if hold_sum else log_weights)
            weights = (log_weights - log_sum).clamp_min(-40).exp()
        else:
            weights = log_weights.clamp_min(-40).exp() * (alpha / grid.total)
        offset = 0 if batch.control is None else 1 / grid.total
        part = weighted_sketch(weights - offset, grid.points, batch.target.frequencies)
        total = sum_over_ranks(torch.cat([part, weights.square().sum()[None].to(part.dtype)]))
        values = total[:-1] if batch.control is None else total[:-1] + batch.control
        return GridSketch(values * batch.target.damping, total[-1].real)

    def measure(self) -> dict[str, float]:
        trainer: Any = self.trainer
        if trainer.datamodule is None:
            raise UserError("CL-SGD is measured against a sketch. Give the Trainer datamodule=SketchDataModule(…).")
        if self._held_back is None or self._measured_on is not trainer.datamodule:
            self._measured_on = trainer.datamodule
            self._held_back = self.transfer_batch_to_device(trainer.datamodule.held_back_batch(), self.device, 0)
        batch = self._held_back
        estimate = self.grid_sketch(batch.p, batch)
        size = 1 / float(estimate.square_weights)
        return {
            "sketch_error": relative_error(estimate.values, batch.target),
            "effective_sample_size": size,
            "effective_fraction": size / batch.p.total,
        }

    @torch.no_grad()
    def settle(self, gain: Callable[[Prior], float] | None = None) -> Prior:
        """The share of a correction that gains most, of those that fit the held-back frequencies no worse than none."""
        prior = self.prior
        if not isinstance(prior, CorrectedPrior) or self._held_back is None:
            return prior
        self.to(self.trainer.strategy.root_device)  # Lightning leaves a module on the CPU, where NCCL cannot sum
        figures = {}
        merits = {}
        for share in (0.0, 0.5, 1.0):
            prior.share.fill_(share)
            figures[share] = self.measure()
            if figures[share]["sketch_error"] <= figures[0.0]["sketch_error"]:
                merits[share] = on_first_rank(lambda: gain(prior)) if gain else -figures[share]["sketch_error"]
        best = max(merits, key=merits.__getitem__)
        prior.share.fill_(best)
        self.history.append(self.history[-1] | figures[best] | {"share": best})
        return prior

    def check_fit(self, finished: bool) -> None:
        first = self.history[0]
        last = self.history[-1]
        step = self.global_step
        recent = self.history[-1:] if finished else self.history[-4:]
        if not finished and (step < STEPS_TO_JUDGE or step < self.trainer.max_steps / 3):
            return
        importance = self._held_back is not None and self._held_back.control is not None
        few = _FEWEST_EFFECTIVE if importance else 3 / _grid_size(last)
        best = max(entry["effective_fraction"] for entry in self.history)
        # A warm start may begin with uneven weights and still denoise well; only a fall is a collapse.
        fallen = all(entry["effective_fraction"] < min(few, best / 3) for entry in recent)
        if fallen and (step >= STEPS_TO_JUDGE or importance):
            symptom = f"the effective sample size is {last['effective_sample_size']:.1f} of {_grid_size(last)} points"
        elif (
            finished
            and step >= STEPS_TO_JUDGE
            and last["sketch_error"] > max(POOR_SKETCH_ERROR, 0.9 * first["sketch_error"])
        ):
            symptom = f"the error on held-back frequencies is {last['sketch_error']:.0%} of the sketch"
        else:
            return
        remedies = [f"Lower {self.rate_settings}", self.remedy]
        if self.alpha is not None:
            remedies.append("set algorithm.alpha=null")
        if not importance:
            remedies.append("use sampler=mixture")
        raise TrainingError(f"CL-SGD collapsed by step {step}: {symptom}. {', or '.join(remedies)}.")


def _grid_size(entry: dict[str, float]) -> int:
    return round(entry["effective_sample_size"] / entry["effective_fraction"])
