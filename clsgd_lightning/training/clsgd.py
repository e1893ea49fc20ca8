"""The LightningModule that an estimator builds on: it joins a model to Lightning's loop."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from clsgd_lightning import schema
from clsgd_lightning.compute.ranks import on_first_rank
from clsgd_lightning.errors import TrainingError, UserError
from clsgd_lightning.priors.corrected import CorrectedPrior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.training.datamodule import Batch, Grid
from clsgd_lightning.training.densities import OwnDraws, WeightedPoints
from clsgd_lightning.training.model import STEPS_TO_JUDGE, GridSketch, Model
from clsgd_lightning.training.stage import Stage


class CLSGD(Stage):
    """Fits a model to the sketch of a `SketchDataModule`. A subclass gives the loss, from `grid_sketch`.

    The model's attributes, such as the `image` of a synthesis, can be read on this module too.

    Parameters
    ----------
    prior
        The `Prior` that is trained, or another `Model`.
    learning_rate
        The learning rate of Adam.
    matrix_rate
        The learning rate of Muon, for weight matrices. None leaves them to Adam too.
    alpha
        The paper's fixed normalisation of μ = exp(−R) on uniform grids. With None, the estimator normalises μ.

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
    regular_grid = False
    takes_precision = True
    sketched: Model

    def __init__(
        self,
        prior: Prior | Model,
        learning_rate: float = schema.Optimizer.learning_rate,
        matrix_rate: float | None = None,
        alpha: float | None = None,
    ) -> None:
        super().__init__(learning_rate, matrix_rate)
        if isinstance(prior, Model):
            self.sketched = prior
            self.name = prior.name
        else:
            self.prior = prior.train()
            self.sketched = OwnDraws(prior) if prior.draws_own_grid else WeightedPoints(prior)
        self.figures = self.sketched.figures
        self.rate_settings = self.sketched.rate_settings
        self.weight_decay = self.sketched.weight_decay
        self.matrix_decay = max(self.matrix_decay, min(1.0, self.weight_decay))
        self.learning_rate *= self.sketched.rate_factor
        self.alpha = schema.Algorithm(alpha).alpha
        self._held_back: Batch | None = None
        self._measured_on: Any = None

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            model = vars(self).get("_modules", {}).get("sketched")
            if model is None or name.startswith("_") or not hasattr(model, name):
                raise
            return getattr(model, name)

    @property
    def uses_sampler(self) -> bool:
        return self.sketched.uses_sampler

    # What an estimator is written in

    def grid_sketch(self, grid: Grid, batch: Batch, alpha: float | None = None, hold_sum: bool = False) -> GridSketch:
        """The model's sketch on that grid. For `hold_sum`, see `WeightedPoints.sketch`."""
        if isinstance(self.sketched, WeightedPoints):
            return self.sketched.sketch(grid, batch, alpha, hold_sum)
        return self.sketched.sketch(grid, batch, alpha)

    def inner_product(self, left: Tensor, right: Tensor, batch: Batch) -> Tensor:
        """Re⟨left, right⟩ / B, with the model's weights on the B moments."""
        return self.sketched.weighted(left, batch.target).vdot(right).real / len(left)

    def lacks_normaliser(self, batch: Batch) -> bool:
        """Whether μ = exp(−R) is on a uniform grid, and no α is given."""
        return isinstance(self.sketched, WeightedPoints) and self.alpha is None and batch.control is None

    def reference_log_mass(self, batch: Batch) -> Tensor | float:
        """The logarithm of the mean of μ over the batch's reference grid, or 0 if it has none."""
        assert isinstance(self.sketched, WeightedPoints)
        return 0.0 if batch.reference is None else self.sketched.log_mass(batch.reference, batch)

    # Lightning's loop

    def rate_at(self, progress: float) -> float:
        factor = self.sketched.rate_at(progress)
        return super().rate_at(progress) if factor is None else factor

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        self.sketched.before_update()

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        step = self.global_step + 1
        super().optimizer_step(*arguments, **options)
        with torch.no_grad():
            self.sketched.after_update(step)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if checkpoint["clsgd"]["version"] == 1 and isinstance(self.sketched, nn.Module):
            # In that version, a stage held its model's tensors itself.
            own = self.sketched.state_dict()
            saved = checkpoint["state_dict"].items()
            checkpoint["state_dict"] = {f"sketched.{name}" if name in own else name: tensor for name, tensor in saved}

    # Measuring the fit

    def held_back_batch(self) -> Batch:
        datamodule: Any = self.trainer.datamodule  # type: ignore[attr-defined]
        if datamodule is None:
            raise UserError("CL-SGD is measured against a sketch. Give the Trainer datamodule=SketchDataModule(…).")
        if self._held_back is None or self._measured_on is not datamodule:
            self._measured_on = datamodule
            self._held_back = self.transfer_batch_to_device(datamodule.held_back_batch(), self.device, 0)
        return self._held_back

    def measure(self) -> dict[str, float]:
        return self.sketched.measure(self.held_back_batch())

    def check_fit(self, finished: bool) -> None:
        step = self.global_step
        if not finished and (step < STEPS_TO_JUDGE or step < self.trainer.max_steps / 3):
            return
        if symptom := self.sketched.symptom_of_collapse(self.history, finished):
            remedies = [f"Lower {self.rate_settings}", *self.sketched.remedies()]
            if self.regular_grid:
                remedies = [remedies[0], "raise batch.points_per_axis"]
            elif hasattr(self, "trust") and self.held_back_batch().control is not None:
                remedies.append("raise algorithm.trust")
            if self.alpha is not None:
                remedies.append("set algorithm.alpha=null")
            raise TrainingError(f"CL-SGD collapsed by step {step}: {symptom}. {', or '.join(remedies)}.")

    @torch.no_grad()
    def select_correction_weight(self, gain: Callable[[Prior], float] | None = None) -> Prior:
        """Chooses w in {0, ½, 1} for μ = q·exp(−w·r), by the `gain` on validation data, or else by the sketch error.

        A w that fits the held-back frequencies worse than 0 is left out. Any other prior is returned as it is.
        """
        prior = self.prior
        if not isinstance(prior, CorrectedPrior) or self._held_back is None:
            return prior
        self.to(self.trainer.strategy.root_device)  # Lightning leaves a module on the CPU, where NCCL cannot sum
        figures = {}
        merits = {}
        for weight in (0.0, 0.5, 1.0):
            prior.share.fill_(weight)
            figures[weight] = self.measure()
            if figures[weight]["sketch_error"] <= figures[0.0]["sketch_error"]:
                merits[weight] = on_first_rank(lambda: gain(prior)) if gain else -figures[weight]["sketch_error"]
        best = max(merits, key=merits.__getitem__)
        prior.share.fill_(best)
        self.history.append(self.history[-1] | figures[best] | {"share": best})
        return prior
