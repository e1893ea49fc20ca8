"""The user's callbacks, which are built once and meet every stage."""

import copy
from collections.abc import Sequence
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint

from clsgd_lightning.errors import UserError
from clsgd_lightning.training.stage import FIGURES, Stage


def _copied(state: dict[str, Any]) -> dict[str, Any]:
    return {key: copy.copy(value) if isinstance(value, dict | list) else value for key, value in state.items()}


class UserCallbacks:
    def __init__(self, callbacks: Sequence[Any]) -> None:
        if strays := [type(callback).__name__ for callback in callbacks if not isinstance(callback, Callback)]:
            raise UserError(f"{strays[0]} is not a pytorch_lightning.Callback.")
        self.callbacks = list(callbacks)
        self.first_states = [_copied(vars(callback)) for callback in callbacks]

    def require_monitored(self, stages: Sequence[Stage]) -> None:
        for callback in self.callbacks:
            if not any(_applies(callback, stage) for stage in stages):
                raise UserError(f"{type(callback).__name__} monitors {callback.monitor}, which no stage here reports.")

    def for_stage(self, stage: Stage) -> list[Callback]:
        """Those that apply to it. One stage's best score says nothing about the next, so those start afresh."""
        chosen = []
        for callback, state in zip(self.callbacks, self.first_states, strict=True):
            if not _applies(callback, stage):
                continue
            if isinstance(callback, EarlyStopping | ModelCheckpoint):
                vars(callback).update(_copied(state))
            if isinstance(callback, ModelCheckpoint) and callback.filename is None:
                callback.filename = f"{stage.name}-{{step}}"
            chosen.append(callback)
        return chosen


def _applies(callback: Callback, stage: Stage) -> bool:
    monitored = str(getattr(callback, "monitor", None))
    return stage.reports(monitored) or monitored.rpartition("/")[2] not in FIGURES
