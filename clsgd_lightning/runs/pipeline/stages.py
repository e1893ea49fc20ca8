"""Runs a recipe's stages in turn. Each is saved when it ends, and can be resumed."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import Timer
from pytorch_lightning.loggers import Logger
from torch import Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.formats.atomic import atomic_path, write_atomically
from clsgd_lightning.priors.file import load_prior, save_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.runs.directory.snapshots import Snapshots
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.pipeline.recipe import Recipe, Step
from clsgd_lightning.runs.pipeline.trainers import Trainers, quiet_lightning
from clsgd_lightning.runs.pipeline.validation_curve import ValidationCurve
from clsgd_lightning.training.checkpoints import Checkpoints, checkpoint_stage


def _save_image(image: Tensor, path: Path) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.save(file, image.numpy())


def _is_time_up(trainer: Any) -> bool:
    remaining = (callback.time_remaining() for callback in trainer.callbacks if isinstance(callback, Timer))
    return any(seconds is not None and seconds <= 0 for seconds in remaining)


class Stages:
    """`priors`, `histories` and `seconds` grow as stages finish, so they are whole after a collapse too."""

    def __init__(self, job: Job, trainers: Trainers, loggers: list[Logger]) -> None:
        self.job, self.trainers, self.loggers = job, trainers, loggers
        self.checkpoint = job.directory / "checkpoints" / "last.ckpt"
        self.priors: dict[str, Prior] = {}
        self.images: dict[str, Tensor] = {}
        self.histories: dict[str, list[dict[str, float]]] = {}
        self.seconds: dict[str, float] = {}
        self.out_of_time: dict[str, bool] = {}

    def train(self, recipe: Recipe) -> None:
        for step in recipe.steps:
            self._run(step, recipe)

    def _run(self, step: Step, recipe: Recipe) -> None:
        record = self.job.directory / "stages" / f"{step.name}.json"
        path = record.with_suffix(".npy" if step.gives_image else ".safetensors")
        if not ranks.on_first_rank(record.exists):
            result = self._fit(step, recipe)
            ranks.on_first_rank(lambda: (_save_image if step.gives_image else save_prior)(result, path))
            summary = {
                "seconds": self.seconds[step.name],
                "history": self.histories[step.name],
                "out_of_time": self.out_of_time[step.name],
            }
            ranks.on_first_rank(lambda: write_atomically(record, json.dumps(summary)))

        # Always read back from the files, so that a resumed run goes on from the same bits.
        if step.gives_image:
            self.images[step.name] = ranks.on_first_rank(lambda: torch.from_numpy(np.load(path)))
        else:
            self.priors[step.name] = ranks.on_first_rank(lambda: load_prior(path, recipe.network_class))
        saved = ranks.on_first_rank(lambda: json.loads(record.read_text()))
        self.seconds[step.name] = saved["seconds"]
        self.histories[step.name] = saved["history"]
        self.out_of_time[step.name] = saved.get("out_of_time", False)

    def _fit(self, step: Step, recipe: Recipe) -> Any:
        stage, datamodule = step.built(self.images | self.priors)
        checkpoints = Checkpoints(self.checkpoint, self.job.config.trainer.checkpoint_seconds)
        own: list[Callback] = [checkpoints]
        if step.gives_image:
            own.append(Snapshots(self.job.directory))
        elif recipe.gain is not None:
            own.append(ValidationCurve(recipe.gain))
        resuming = ranks.on_first_rank(lambda: checkpoint_stage(self.checkpoint)) == stage.name
        try:
            with quiet_lightning(), step.threads():
                trainer = self.trainers.for_stage(stage, step.steps, step.precision, self.loggers, own)
                start = self.checkpoint if resuming else None
                trainer.fit(stage, datamodule=datamodule, ckpt_path=start, weights_only=True)
        finally:
            checkpoints.restore_signals()
            self.seconds[step.name] = checkpoints.elapsed
            if stage.history:
                self.histories[step.name] = stage.history
        self.out_of_time[step.name] = trainer.global_step < step.steps and _is_time_up(trainer)
        return step.result(stage)
