"""What every stage of training shares: the schedule, the curves, validation and the check for divergence."""

import math
import sys
from collections.abc import Callable
from typing import Any, Self

import torch
from pytorch_lightning import Callback, LightningModule
from pytorch_lightning.utilities.parsing import collect_init_args
from torch import nn
from torch.utils.data import DataLoader

from clsgd_lightning.errors import TrainingError, UserError, require_positive
from clsgd_lightning.training.arguments import restored_argument, stored_arguments
from clsgd_lightning.training.muon import WEIGHT_DECAY, MuonAdam
from clsgd_lightning.training.steps import validation_loader

CHECKPOINT_VERSION = 2
_MEASUREMENTS = 40
_WARM_UP_STEPS = 30
FIGURES = ("loss", "sketch_error", "effective_sample_size", "effective_fraction")


def checkpoint_header(file: Any, weights_only: bool = True) -> dict[str, Any]:
    """What `Stage.on_save_checkpoint` wrote."""
    header = torch.load(file, "cpu", weights_only=weights_only).get("clsgd", {})
    if hasattr(file, "seek"):
        file.seek(0)
    return header


class Stage(LightningModule):
    """A LightningModule that runs for the trainer's `max_steps`, with a cosine schedule. `history` holds its curves.

    A subclass has a `name` and a `training_step`. Set `optimizer_factory(parameters)` or
    `scheduler_factory(optimizer)` to use others.

    Its validation loop reports `measure`, forty times in a run unless the Trainer has a `val_check_interval`. Callbacks
    can monitor a figure as "sketch_error", or in one stage alone as "clsgd/sketch_error". `load_from_checkpoint` needs
    only the path, and a `network_class` if the network is your own.

    Parameters
    ----------
    learning_rate
        The learning rate of Adam.
    matrix_rate
        The learning rate of Muon, for weight matrices. None leaves them to Adam too.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> stage = MixtureFit(sketch, components=2)
    >>> Trainer(max_steps=5, barebones=True).fit(stage)
    >>> [entry["step"] for entry in stage.history]
    [0, 5]
    """

    name: str
    rate_settings = "its learning_rate"  # what the user is told to lower after a divergence
    figures: tuple[str, ...] = ("loss",)  # the names that it reports
    second_grid: str | None = None  # "fresh" or "previous" asks a `SketchDataModule` for `batch.q`
    takes_precision = False  # whether a run's trainer.precision holds for it; if not, it trains in float32
    weight_decay = 0.0
    matrix_decay = WEIGHT_DECAY
    optimizer_factory: Callable[..., torch.optim.Optimizer] | None = None
    scheduler_factory: Callable[..., Any] | None = None

    def __init__(self, learning_rate: float, matrix_rate: float | None = None) -> None:
        super().__init__()
        self.learning_rate = require_positive("learning_rate", learning_rate)
        self.matrix_rate = None if matrix_rate is None else require_positive("matrix_rate", matrix_rate)
        self.history: list[dict[str, float]] = []
        self._arguments = collect_init_args(sys._getframe(), [], classes=(Stage,))[-1]

    def reports(self, name: str) -> bool:
        return name.removeprefix(f"{self.name}/") in self.figures

    def measure(self) -> dict[str, float]:
        """Measures the fit. The figures must be the same on every rank."""
        return {}

    def check_fit(self, finished: bool) -> None:
        """Raises TrainingError if `history` shows a collapse."""

    def make_optimizer(self) -> torch.optim.Optimizer:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if self.optimizer_factory is not None:
            return self.optimizer_factory(parameters)
        if self.matrix_rate is not None:
            return MuonAdam(parameters, self.learning_rate, self.matrix_rate, self.matrix_decay)
        return torch.optim.Adam(
            parameters,
            self.learning_rate,
            (0.9, 0.99),
            1e-12,
            min(self.weight_decay, 0.1 / self.learning_rate),
            decoupled_weight_decay=True,
            fused=all(parameter.is_cpu and parameter.is_contiguous() for parameter in parameters) or None,
        )

    def rate_at(self, progress: float) -> float:
        """The factor on the learning rate, as `progress` goes from 0 to 1."""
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
        name = f"{self.name}/lr-{type(optimizer).__name__}"
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": schedule, "interval": "step", "monitor": "step_loss", "name": name},
        }

    @property
    def _steps_between_measurements(self) -> int:
        return max(10, self.trainer.max_steps // _MEASUREMENTS)

    def configure_callbacks(self) -> list[Callback]:
        # The one epoch never ends, so validation goes by steps. No later hook comes before the callbacks look.
        trainer = self.trainer
        if trainer.val_check_interval == 1 and isinstance(trainer.val_check_interval, float):
            trainer.val_check_interval = self._steps_between_measurements * trainer.accumulate_grad_batches
        trainer.check_val_every_n_epoch = None
        return []

    def val_dataloader(self) -> DataLoader[Any]:
        return validation_loader()

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        is_measured = self.trainer.state.fn == "fit" and self.history and self.history[-1]["step"] == self.global_step
        self._show(self.history[-1] if is_measured else self.measure())

    def _show(self, figures: dict[str, float]) -> None:
        """Shows figures to callbacks and the progress bar. During a fit, loggers get them from `_record`."""
        figures = {key: value for key, value in figures.items() if key != "step"}
        named = {f"{self.name}/{key}": value for key, value in figures.items()}
        is_fitting = self.trainer.state.fn == "fit"
        self.log_dict(figures, logger=False if is_fitting else None, prog_bar=True, batch_size=1)
        self.log_dict(named, logger=False, batch_size=1)

    def on_before_backward(self, loss: torch.Tensor) -> None:
        if self.scheduler_factory is not None:  # ReduceLROnPlateau asks for it at every step
            self.trainer.callback_metrics["step_loss"] = loss.detach()

    def on_train_start(self) -> None:
        if not self.history:
            self._record({})

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._loss = outputs["loss"]
        step = self.global_step
        steps = self.trainer.max_steps
        due = step % self._steps_between_measurements == 0 or step == steps
        if not due or step == self.history[-1]["step"]:  # a step may take several batches
            return
        self._show(self._record_and_check(finished=step == steps))

    def on_train_end(self) -> None:
        if self.global_step != self.history[-1]["step"] and hasattr(self, "_loss"):  # something stopped it early
            self._record_and_check(finished=False)

    def _record_and_check(self, finished: bool) -> dict[str, float]:
        figures = self._record({"loss": float(self._loss) * self.trainer.accumulate_grad_batches})
        weight_norm = float(torch.nn.utils.get_total_norm(self.parameters()))
        if not all(map(math.isfinite, [weight_norm, *figures.values()])):
            raise TrainingError(
                f"The {self.name} stage diverged by step {self.global_step}. Lower {self.rate_settings}."
            )
        self.check_fit(finished)
        return figures

    @torch.no_grad()
    def _record(self, figures: dict[str, float]) -> dict[str, float]:
        figures = figures | self.measure()
        self.history.append({"step": self.global_step, **figures})
        for logger in self.loggers:
            logger.log_metrics({f"{self.name}/{key}": value for key, value in figures.items()}, self.global_step)
        return figures

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["clsgd"] = {
            "version": CHECKPOINT_VERSION,
            "stage": self.name,
            "history": self.history,
            "class": type(self).__name__,
            "kind": getattr(type(self), "name", None),  # a recipe may give the stage another name
            "arguments": stored_arguments(self._arguments),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["clsgd"]["history"]

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, *arguments: Any, network_class: type[nn.Module] | None = None, **given: Any
    ) -> Self:
        """`given` are Lightning's options, or arguments of the constructor in place of the saved ones."""
        saved = checkpoint_header(checkpoint_path, given.setdefault("weights_only", True))
        if saved and saved.get("class") != cls.__name__ and saved.get("kind", saved["stage"]) != cls.name:
            kind = saved.get("class", "that stage's class")
            raise UserError(f"{checkpoint_path} is of the {saved['stage']} stage. Open it with {kind}.")
        for name, stored in saved.get("arguments", {}).items():
            if name not in given:
                given[name] = restored_argument(stored, str(checkpoint_path), network_class)
        stage = super().load_from_checkpoint(checkpoint_path, *arguments, **given)
        if saved:
            stage.name = saved["stage"]
        return stage
