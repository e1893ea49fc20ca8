"""The callbacks of a stage: the user's, the progress bar, and those that show how training goes."""

import copy
import io
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger, WandbLogger

from clsgd_lightning.compute.progress import progress_bar
from clsgd_lightning.errors import UserError
from clsgd_lightning.evaluation.validation import Validator
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.runs.building import build
from clsgd_lightning.runs.run import Run
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.training.stage import FIGURES, Stage

_SNAPSHOTS_AT = (0.02, 0.1, 0.3, 0.6, 1.0)  # of the stage's steps
_VALIDATIONS = 4
_FEWEST_STEPS_BETWEEN_VALIDATIONS = 100


class UserCallbacks:
    """The callbacks in the settings and from the caller. They are built once, and meet every stage."""

    def __init__(self, run: Run) -> None:
        of_trainer = run.config.trainer.get("callbacks") or []
        nodes = [*run.config.get("callbacks", {}).values(), *([of_trainer] if "_target_" in of_trainer else of_trainer)]
        self.callbacks = [*(build(node) for node in nodes if node is not None), *run.callbacks]
        if strays := [type(callback).__name__ for callback in self.callbacks if not isinstance(callback, Callback)]:
            raise UserError(f"{strays[0]} is not a pytorch_lightning.Callback.")
        self.first_states = [_copied(vars(callback)) for callback in self.callbacks]

    def require_monitored(self, modules: Sequence[Stage]) -> None:
        for callback in self.callbacks:
            if not any(_applies(callback, module) for module in modules):
                raise UserError(f"{type(callback).__name__} monitors {callback.monitor}, which no stage here reports.")

    def for_stage(self, module: Stage) -> list[Callback]:
        """Returns those that apply to a stage. One stage's best score says nothing about the next, so it is reset."""
        chosen = []
        for callback, state in zip(self.callbacks, self.first_states, strict=True):
            if not _applies(callback, module):
                continue
            if isinstance(callback, EarlyStopping | ModelCheckpoint):
                vars(callback).update(_copied(state))
            if isinstance(callback, ModelCheckpoint) and callback.filename is None:
                callback.filename = f"{module.name}-{{step}}"
            chosen.append(callback)
        return chosen


def _copied(state: dict[str, Any]) -> dict[str, Any]:
    return {key: copy.copy(value) if isinstance(value, dict | list) else value for key, value in state.items()}


def _applies(callback: Callback, module: Stage) -> bool:
    monitored = str(getattr(callback, "monitor", None))
    return module.reports(monitored) or monitored.rpartition("/")[2] not in FIGURES


class Bar(Callback):
    """A progress bar that stays short in a log file."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar = progress_bar(pl_module.name.replace("_", " "), trainer.max_steps, initial=trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        if "sketch_error" in pl_module.history[-1]:
            self.bar.set_postfix_str(f"sketch error {pl_module.history[-1]['sketch_error']:.2%}", refresh=False)
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class ValidationCurve(Callback):
    """Logs the prior's gain on validation data a few times in a stage. It changes nothing."""

    def __init__(self, validator: Validator) -> None:
        self.validator = validator
        self.logged_step = 0

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        step = trainer.global_step
        interval = max(_FEWEST_STEPS_BETWEEN_VALIDATIONS, trainer.max_steps // _VALIDATIONS)
        is_due = step % interval == 0 and step != self.logged_step and trainer.is_global_zero
        if not is_due or not self.validator.has_data or not hasattr(pl_module, "prior"):
            return
        self.logged_step = step
        # A prior that has diverged cannot be scored. The stage itself says why.
        with suppress(ValueError), torch.random.fork_rng(devices=[]), torch.no_grad():
            gain = self.validator.quick_gain(copy.deepcopy(pl_module.prior).eval())
            for logger in trainer.loggers:
                logger.log_metrics({f"{pl_module.name}/validation_gain_db": gain}, step)


class Snapshots(Callback):
    """Saves and logs pictures of a synthesis as it forms."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        step = trainer.global_step
        is_due = step in (max(1, round(share * trainer.max_steps)) for share in _SNAPSHOTS_AT)
        if not is_due or not trainer.is_global_zero or not hasattr(pl_module, "image"):
            return
        picture = kind_of(pl_module.layout).preview(pl_module.image.detach().cpu().numpy())
        grey = np.rint(255 * np.nan_to_num(picture)).astype(np.uint8)
        content = io.BytesIO()
        Image.fromarray(grey).save(content, "PNG")
        write_atomically(self.directory / "figures" / f"synthesis_{step:06}.png", content.getvalue())
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                logger.log_image("synthesis/image", [Image.fromarray(grey)], step)
            elif isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image("synthesis/image", grey, step, dataformats="HWC"[: grey.ndim])


def snapshots_in(directory: Path) -> dict[str, np.ndarray]:
    """Returns the pictures that `Snapshots` has saved, by their titles, with values from 0 to 1."""
    paths = sorted((directory / "figures").glob("synthesis_[0-9]*.png"))
    return {f"Step {int(path.stem.partition('_')[2]):,}": np.asarray(Image.open(path)) / 255 for path in paths}
