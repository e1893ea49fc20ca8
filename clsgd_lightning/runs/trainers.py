"""The Trainer of each stage. Every key under `trainer` that is not ours goes to it."""

import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ModelSummary, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.progress import progress_bar
from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.building import build, built_value
from clsgd_lightning.runs.cluster import JoinedRanks
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.settings import refuse_unknown
from clsgd_lightning.training.checkpoints import AtomicCheckpointIO

_OURS = ("checkpoint_seconds", "timeout_seconds", "progress")
_PLACED_BY_US = ("accelerator", "devices", "num_nodes", "max_steps", "precision")
# Each of these was judged. Any other warning of Lightning's is shown.
_HIDDEN_WARNINGS = (
    ".*does not have many workers",  # a batch is a random grid, not data
    ".*GPU available but not used",  # trainer=cpu is a choice
    ".*The `srun` command is available",  # one process in a batch script is fine
    ".*resuming from a checkpoint that ended before the epoch ended",  # a batch is a function of the step
    ".*`isinstance\\(treespec, LeafSpec\\)` is deprecated",  # between Lightning and torch
    ".*module\\(s\\) in eval mode at the start of training",  # a proposal or teacher is frozen
    ".*Experiment logs directory .* exists and is not empty",  # the stages share one log
)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without the banners that each new Trainer prints. A profiler's report is not one of them."""
    names = ("lightning_fabric.utilities.rank_zero", "pytorch_lightning.utilities.rank_zero")
    levels = {logging.getLogger(name): logging.getLogger(name).level for name in names}
    with warnings.catch_warnings():
        for message in _HIDDEN_WARNINGS:
            warnings.filterwarnings("ignore", message)
        try:
            for logger in levels:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)


class _Bar(Callback):
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        name = str(pl_module.name).replace("_", " ")
        self.bar = progress_bar(name, trainer.max_steps, initial=trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        if "sketch_error" in pl_module.history[-1]:
            self.bar.set_postfix_str(f"sketch error {pl_module.history[-1]['sketch_error']:.2%}", refresh=False)
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [value] if value and value is not True else []


def _placement(device: torch.device) -> dict[str, Any]:
    # Buffers are the same on every rank. Torch has renamed the switch.
    renamed = "forward_sync_buffers" in inspect.signature(torch.nn.parallel.DistributedDataParallel).parameters
    unsynced: dict[str, Any] = {"forward_sync_buffers" if renamed else "broadcast_buffers": False}
    return {
        "accelerator": device.type,
        "devices": [device.index] if device.type == "cuda" else 1,
        "num_nodes": ranks.world_size(),
        "strategy": DDPStrategy(**unsynced) if ranks.world_size() > 1 else "auto",
        "use_distributed_sampler": False,
    }


def pilot_trainer(steps: int, device: torch.device, progress: bool = False) -> Trainer:
    """For a trial that leaves no log and no file."""
    off: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    callbacks: list[Callback] = [_Bar()] if progress else []
    return Trainer(
        max_steps=steps, limit_val_batches=0, callbacks=callbacks, plugins=[JoinedRanks()], **off, **_placement(device)
    )


class Trainers:
    """The user's callbacks are built once, and see every stage."""

    def __init__(self, job: Job, device: torch.device) -> None:
        self.job = job
        self.device = device
        self.settings = job.config.trainer
        refuse_unknown("trainer", self.settings, [*_OURS, *inspect.signature(Trainer.__init__).parameters])
        self.callbacks = [build(node) for node in job.config.callbacks.values() if node is not None]
        self.callbacks += job.callbacks
        if strays := [type(callback).__name__ for callback in self.callbacks if not isinstance(callback, Callback)]:
            raise UserError(f"{strays[0]} is not a pytorch_lightning.Callback.")

    def check(self) -> None:
        with quiet_lightning():
            self.for_stage(1, "32-true", [], [])

    def for_stage(self, steps: int, precision: str, loggers: list[Logger], own: list[Callback]) -> Trainer:
        keys = (key for key in self.settings if key not in _OURS + _PLACED_BY_US)
        given: dict[Any, Any] = {key: built_value(self.settings, key) for key in keys}
        callbacks = [*own, *self.callbacks, *_listed(given.pop("callbacks", None))]
        loggers = [*loggers, *_listed(given.get("logger"))] if given.get("logger") is not False else []
        arguments: dict[str, Any] = _placement(self.device) | {"default_root_dir": self.job.directory}
        switches = {"checkpointing": Checkpoint, "progress_bar": ProgressBar, "model_summary": ModelSummary}
        for name, kind in switches.items():
            arguments[f"enable_{name}"] = any(isinstance(callback, kind) for callback in callbacks)
        arguments |= given
        if self.settings.progress and ranks.rank() == 0 and not arguments["enable_progress_bar"]:
            callbacks.append(_Bar())
        arguments |= {
            "max_steps": steps,
            "precision": precision,
            "logger": loggers or False,
            "callbacks": callbacks,
            "plugins": [AtomicCheckpointIO(), JoinedRanks(), *_listed(given.get("plugins"))],
        }
        try:
            return Trainer(**arguments)
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise UserError(f"Lightning refuses the settings under trainer: {error}") from error
