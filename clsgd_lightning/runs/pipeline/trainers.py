"""The Trainer of each stage. Every key under `trainer` that is not ours goes to it."""

import inspect
import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ModelSummary, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.loggers.logger import DummyLogger
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.progress import progress_bar
from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.pipeline.callbacks import UserCallbacks
from clsgd_lightning.runs.pipeline.cluster import JoinedRanks
from clsgd_lightning.runs.settings.building import build, built_value
from clsgd_lightning.runs.settings.unknown_keys import refuse_unknown
from clsgd_lightning.training.checkpoints import AtomicCheckpointIO
from clsgd_lightning.training.stage import Stage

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
    ".*Checkpoint directory .* exists and is not empty",  # and one folder of checkpoints
    ".*It is recommended to use `self.log\\(.*sync_dist=True",  # a stage's figures are already over all ranks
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
        "num_sanity_val_steps": 0,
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


def _strategy(asked: Any) -> Any:
    """None for ours. The ranks are already running, so it does not matter how Lightning would have started them."""
    if getattr(asked, "_start_method", "popen") != "popen":
        raise UserError("The run starts its own ranks, so the strategy needs no start_method. Use trainer.devices.")
    if not isinstance(asked, str):
        return asked
    name = re.sub("_(spawn|fork|notebook)", "", asked)
    return None if name in ("auto", "ddp") else name


class Trainers:
    def __init__(self, job: Job, device: torch.device) -> None:
        self.job = job
        self.device = device
        self.settings = job.config.trainer
        refuse_unknown("trainer", self.settings, [*_OURS, *inspect.signature(Trainer.__init__).parameters])
        callbacks = [build(node) for node in job.config.callbacks.values() if node is not None]
        if "callbacks" in self.settings:
            callbacks += _listed(built_value(self.settings, "callbacks"))
        self.callbacks = UserCallbacks([*callbacks, *job.callbacks])

    def check(self, stages: Sequence[Stage]) -> None:
        self.callbacks.require_monitored(stages)
        with quiet_lightning():
            self._trainer(1, "32-true", [], self.callbacks.callbacks)

    def for_stage(
        self, stage: Stage, steps: int, precision: str, loggers: list[Logger], own: list[Callback]
    ) -> Trainer:
        if ranks.rank() > 0:
            loggers = [DummyLogger()]  # monitors refuse to run without one
        return self._trainer(steps, precision, loggers, [*own, *self.callbacks.for_stage(stage)])

    def _trainer(self, steps: int, precision: str, loggers: list[Logger], callbacks: list[Callback]) -> Trainer:
        keys = (key for key in self.settings if key not in (*_OURS, *_PLACED_BY_US, "callbacks"))
        given: dict[Any, Any] = {key: built_value(self.settings, key) for key in keys}
        strategy = _strategy(given.pop("strategy", None))
        if strategy is not None:
            given["strategy"] = strategy
        loggers = [*loggers, *_listed(given.get("logger"))] if given.get("logger") is not False else []
        arguments: dict[str, Any] = _placement(self.device) | {"default_root_dir": self.job.directory}
        switches = {"checkpointing": Checkpoint, "progress_bar": ProgressBar, "model_summary": ModelSummary}
        for name, kind in switches.items():
            arguments[f"enable_{name}"] = any(isinstance(callback, kind) for callback in callbacks)
        arguments |= given
        if self.settings.progress and ranks.rank() == 0 and not arguments["enable_progress_bar"]:
            callbacks = [*callbacks, _Bar()]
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
