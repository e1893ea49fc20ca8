"""Checkpoints at intervals and on a signal, written atomically."""

import io
import math
import pickle
import signal
import time
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.io import TorchCheckpointIO

from clsgd_lightning.compute.ranks import sum_over_ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.training.interrupts import call_handler, set_handlers, stop_signals
from clsgd_lightning.training.stage import CHECKPOINT_VERSION

_STEPS_BETWEEN_POLLS = 10


class StoppedError(Exception):
    """Training stopped on a signal, after saving a checkpoint."""


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_atomically(path, content.getvalue())


def checkpoint_stage(path: Path) -> str | None:
    """The stage that a checkpoint was saved in, or None if there is no checkpoint."""
    if not path.exists():
        return None
    try:
        header = torch.load(path, map_location="cpu", weights_only=True)["clsgd"]
        version = int(header["version"])
        stage = str(header["stage"])
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, TypeError, OSError) as error:
        raise UserError(f"{path} is damaged or foreign. Delete it to repeat the unfinished stage.") from error
    if version > CHECKPOINT_VERSION:
        raise UserError(f"{path} was written by a newer release. Upgrade clsgd-lightning.")
    return stage


class Checkpoints(Callback):
    """Saves between steps, where the state is whole, and only when all ranks agree to."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds = path, seconds
        self.stop_signal: int | None = None
        self.polled = -1
        self.earlier_seconds = 0.0
        self.started = self.saved_at = time.monotonic()
        self.handlers = {number: signal.getsignal(number) for number in (*stop_signals(), signal.SIGTERM)}

    @property
    def elapsed(self) -> float:
        """Seconds in this stage, including those before a resume."""
        return self.earlier_seconds + time.monotonic() - self.started

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.elapsed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.earlier_seconds = state_dict["seconds"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Where SIGTERM is no reason to stop, it is still a warning to save.
        handlers: dict[signal.Signals, Any] = {signal.SIGTERM: lambda *_: setattr(self, "saved_at", -math.inf)}
        set_handlers(handlers | dict.fromkeys(stop_signals(), lambda number, _: setattr(self, "stop_signal", number)))

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        if trainer.global_step % _STEPS_BETWEEN_POLLS or trainer.global_step == self.polled:
            return
        self.polled = trainer.global_step
        wishes = [bool(self.stop_signal), time.monotonic() - self.saved_at >= self.seconds]
        stop, due = sum_over_ranks(torch.tensor(wishes, dtype=torch.float32, device=pl_module.device)).tolist()
        if stop or due:
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved_at = time.monotonic()
        if stop:
            raise StoppedError

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)
        if sum_over_ranks(torch.tensor([float(bool(self.stop_signal))], device=pl_module.device)).item():
            raise StoppedError

    def restore_signals(self) -> None:
        """And passes on the signal that was held back until the checkpoint was saved."""
        set_handlers(self.handlers)
        if self.stop_signal:
            call_handler(self.stop_signal)
