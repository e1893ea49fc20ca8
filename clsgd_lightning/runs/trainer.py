"""The Trainer of each stage. Every key under `trainer` that is not ours goes to it."""

import inspect
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from omegaconf import DictConfig, ListConfig, OmegaConf
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint, ModelSummary, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.loggers.logger import DummyLogger
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.cluster import JoinedRanks
from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.building import build, refuse_unknown
from clsgd_lightning.runs.callbacks import Bar
from clsgd_lightning.runs.run import Run
from clsgd_lightning.training.checkpoints import AtomicCheckpointIO
from clsgd_lightning.training.stage import Stage

_OURS = ("checkpoint_seconds", "timeout_seconds", "progress")
_PLACED_BY_US = ("accelerator", "devices", "num_nodes", "max_steps", "precision", "callbacks")
_SWITCHES = {
    "enable_checkpointing": Checkpoint,
    "enable_progress_bar": ProgressBar,
    "enable_model_summary": ModelSummary,
}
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
    """Hides the banners that each new Trainer prints. A profiler's report is not one of them."""
    names = (
        "lightning_fabric.utilities.rank_zero",
        "pytorch_lightning.utilities.rank_zero",
        "pytorch_lightning.accelerators.cuda",
    )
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


def trainer_of(run: Run, module: Stage, steps: int, loggers: list[Logger], callbacks: list[Callback]) -> Trainer:
    """Returns the Trainer of one stage. The run's precision holds for the modules that can train in it."""
    settings = run.config.trainer
    refuse_unknown("trainer", settings, [*_OURS, *inspect.signature(Trainer.__init__).parameters])
    given = {str(key): _built(value) for key, value in settings.items() if key not in (*_OURS, *_PLACED_BY_US)}
    if (strategy := _strategy(given.pop("strategy", None))) is not None:
        given["strategy"] = strategy
    loggers = loggers if ranks.rank() == 0 else [DummyLogger()]  # monitors refuse to run without one
    switches = {name: any(isinstance(callback, kind) for callback in callbacks) for name, kind in _SWITCHES.items()}
    arguments: dict[str, Any] = _placement(run.device) | {"default_root_dir": run.directory} | switches | given
    has_our_bar = settings.progress and ranks.rank() == 0 and not arguments["enable_progress_bar"]
    arguments |= {
        "max_steps": steps,
        "precision": settings.get("precision", "32-true") if module.takes_precision else "32-true",
        "logger": given.get("logger") is not False and ([*loggers, *_listed(given.get("logger"))] or False),
        "callbacks": [*callbacks, Bar()] if has_our_bar else callbacks,
        "plugins": [AtomicCheckpointIO(), JoinedRanks(), *_listed(given.get("plugins"))],
    }
    try:
        return Trainer(**arguments)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise UserError(f"Lightning refuses the settings under trainer: {error}") from error


def bare_trainer(steps: int, device: torch.device, progress: bool = False) -> Trainer:
    """Returns a Trainer that leaves no log and no file."""
    off: dict[str, Any] = dict.fromkeys(("logger", *_SWITCHES), False) | {"limit_val_batches": 0}
    callbacks: list[Callback] = [Bar()] if progress else []
    return Trainer(max_steps=steps, callbacks=callbacks, plugins=[JoinedRanks()], **off, **_placement(device))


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


def _strategy(asked: Any) -> Any:
    """Returns None for ours. The ranks are already running, so how Lightning would start them does not matter."""
    if getattr(asked, "_start_method", "popen") != "popen":
        raise UserError("The run starts its own ranks, so the strategy needs no start_method. Use trainer.devices.")
    if not isinstance(asked, str):
        return asked
    name = re.sub("_(spawn|fork|notebook)", "", asked)
    return None if name in ("auto", "ddp") else name


def _built(value: Any) -> Any:
    """Returns a plain value as it is, and builds the objects that it names by `_target_`."""
    if isinstance(value, ListConfig):
        return [_built(item) for item in value]
    if isinstance(value, DictConfig):
        return build(value) if "_target_" in value else OmegaConf.to_container(value)
    return value


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [value] if value and value is not True else []
