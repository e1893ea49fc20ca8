"""What every stage of training shares: the schedule, the curves and the check for divergence."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pytorch_lightning import LightningModule

from clsgd_lightning.errors import TrainingError, UserError, require_positive
from clsgd_lightning.training.muon import MuonAdam

CHECKPOINT_VERSION = 1
_MEASUREMENTS = 40
_WARM_UP_STEPS = 30


class Stage(LightningModule):
    """A LightningModule that runs for the trainer's `max_steps`, with a cosine schedule. `history` holds its curves.

    A subclass has a `name` and a `training_step`. Set `optimizer_factory(parameters)` or
    `scheduler_factory(optimizer)` to use others.

    Parameters
    ----------
    learning_rate
        Adam's.
    matrix_rate
        Muon's rate for weight matrices. None leaves them to Adam too.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> stage = MixtureFit(sketch, components=2)
    >>> Trainer(max_steps=5, barebones=True).fit(stage)
    >>> [entry["step"] for entry in stage.history]
    [0, 5]
    """

    name: str
    rate_settings: str
    optimizer_factory: Callable[..., torch.optim.Optimizer] | None = None
    scheduler_factory: Callable[..., Any] | None = None

    def __init__(self, learning_rate: float, matrix_rate: float | None = None) -> None:
        super().__init__()
        self.learning_rate = require_positive("learning_rate", learning_rate)
        self.matrix_rate = None if matrix_rate is None else require_positive("matrix_rate", matrix_rate)
        self.history: list[dict[str, float]] = []

    def measure(self) -> dict[str, float]:
        """Figures of the fit, the same on every rank."""
        return {}

    def check_fit(self, finished: bool) -> None:
        """Raises TrainingError if `history` shows a collapse."""

    def make_optimizer(self) -> torch.optim.Optimizer:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if self.optimizer_factory is not None:
            return self.optimizer_factory(parameters)
        if self.matrix_rate is not None:
            return MuonAdam(parameters, self.learning_rate, self.matrix_rate)
        return torch.optim.Adam(parameters, self.learning_rate, (0.9, 0.99), 1e-12)

    def rate_at(self, progress: float) -> float:
        """The share of the learning rate, as `progress` goes from 0 to 1."""
        return (1 + math.cos(math.pi * progress)) / 2

    def optimizer_and_schedule(self, steps: int) -> tuple[torch.optim.Optimizer, Any]:
        def factor(step: int) -> float:
            return min(1, (step + 1) / _WARM_UP_STEPS) * self.rate_at(min(1, step / steps))

        optimizer = self.make_optimizer()
        if self.scheduler_factory is not None:
            return optimizer, self.scheduler_factory(optimizer)
        return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, factor)

    def configure_optimizers(self) -> Any:
        if (steps := self.trainer.max_steps) < 1:
            raise UserError("Random grids never run out, so the Trainer needs max_steps.")
        optimizer, schedule = self.optimizer_and_schedule(steps)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": schedule, "interval": "step", "monitor": "step_loss"},
        }

    def on_before_backward(self, loss: torch.Tensor) -> None:
        if self.scheduler_factory is not None:  # ReduceLROnPlateau asks for it at every step
            self.trainer.callback_metrics["step_loss"] = loss.detach()

    def on_train_start(self) -> None:
        if not self.history:
            self._record({})

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        step = self.global_step
        steps = self.trainer.max_steps
        due = step % max(10, steps // _MEASUREMENTS) == 0 or step == steps
        if not due or step == self.history[-1]["step"]:  # a step may take several batches
            return
        figures = self._record({"loss": float(outputs["loss"]) * self.trainer.accumulate_grad_batches})
        self.log_dict(figures, logger=False, prog_bar=True, batch_size=1)
        weights_are_finite = all(parameter.isfinite().all() for parameter in self.parameters())
        if not weights_are_finite or not all(map(math.isfinite, figures.values())):
            raise TrainingError(f"The {self.name} stage diverged by step {step}. Lower {self.rate_settings}.")
        self.check_fit(finished=step == steps)

    @torch.no_grad()
    def _record(self, figures: dict[str, float]) -> dict[str, float]:
        figures = figures | self.measure()
        self.history.append({"step": self.global_step, **figures})
        for logger in self.loggers:
            logger.log_metrics({f"{self.name}/{key}": value for key, value in figures.items()}, self.global_step)
        return figures

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["clsgd"] = {"version": CHECKPOINT_VERSION, "stage": self.name, "history": self.history}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["clsgd"]["history"]
