"""Runs a recipe's stages in turn. Each is saved when it ends, and can be resumed."""

import json

from pytorch_lightning.loggers import Logger

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.threads import threads_for_steps_of
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.priors.file import load_prior, save_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.recipe import Recipe, Step
from clsgd_lightning.runs.trainers import Trainers, quiet_lightning
from clsgd_lightning.training.checkpoints import Checkpoints, checkpoint_stage


class Stages:
    """`priors`, `histories` and `seconds` grow as stages finish, so they are whole after a collapse too."""

    def __init__(self, job: Job, trainers: Trainers, loggers: list[Logger]) -> None:
        self.job, self.trainers, self.loggers = job, trainers, loggers
        self.checkpoint = job.directory / "checkpoints" / "last.ckpt"
        self.priors: dict[str, Prior] = {}
        self.histories: dict[str, list[dict[str, float]]] = {}
        self.seconds: dict[str, float] = {}

    def train(self, recipe: Recipe) -> None:
        for step in recipe.steps:
            self._run(step, recipe.network_class)

    def _run(self, step: Step, network_class: type | None) -> None:
        path = self.job.directory / "stages" / f"{step.name}.safetensors"
        record = path.with_suffix(".json")
        if not ranks.on_first_rank(record.exists):
            result = self._fit(step)
            ranks.on_first_rank(lambda: save_prior(result, path))
            summary = json.dumps({"seconds": self.seconds[step.name], "history": self.histories[step.name]})
            ranks.on_first_rank(lambda: write_atomically(record, summary))
        # Always read back from the files, so that a resumed run goes on from the same bits.
        prior, saved = ranks.on_first_rank(lambda: (load_prior(path, network_class), json.loads(record.read_text())))
        self.priors[step.name] = prior
        self.seconds[step.name] = saved["seconds"]
        self.histories[step.name] = saved["history"]

    def _fit(self, step: Step) -> Prior:
        stage, datamodule = step.build(self.priors)
        checkpoints = Checkpoints(self.checkpoint, self.job.config.trainer.checkpoint_seconds)
        resuming = ranks.on_first_rank(lambda: checkpoint_stage(self.checkpoint)) == stage.name
        try:
            with quiet_lightning(), threads_for_steps_of(step.points):
                trainer = self.trainers.for_stage(step.steps, step.precision, self.loggers, [checkpoints])
                start = self.checkpoint if resuming else None
                trainer.fit(stage, datamodule=datamodule, ckpt_path=start, weights_only=True)
        finally:
            checkpoints.restore_signals()
            self.seconds[step.name] = checkpoints.elapsed
            if stage.history:
                self.histories[step.name] = stage.history
        return step.result(stage)
