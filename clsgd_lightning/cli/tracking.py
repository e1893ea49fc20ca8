"""A CSV log, and one W&B run for each job."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from clsgd_lightning import ranks
from clsgd_lightning.cli.job import Job
from clsgd_lightning.errors import UserError, require_choice
from clsgd_lightning.files import cache_dir
from clsgd_lightning.reporting.html import Media


class Tracker:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.loggers: list[Logger] = []
        self.run: Any = None

    def start(self) -> None:
        job, settings = self.job, self.job.config.logger
        self.loggers.append(CSVLogger(job.directory, name="csv"))
        if require_choice("logger.mode", settings.mode, ("offline", "online", "disabled")) == "disabled":
            return
        # W&B reads these as it is imported or starts its service.
        os.environ.update(WANDB_ERROR_REPORTING="false", WANDB_DATA_DIR=str(job.directory), WANDB_MODE=settings.mode)
        for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR"):
            os.environ.setdefault(name, str(cache_dir() / "wandb"))
        import wandb

        online = settings.mode == "online"
        try:
            # Started here, since WandbLogger passes W&B a setting that it warns about.
            self.run = wandb.init(
                name=settings.name or "/".join(job.directory.parts[-2:]),
                dir=job.directory,
                id=job.run_id,
                project=settings.project,
                entity=settings.entity,
                group=settings.group or job.group,
                config=job.settings | {"choices": job.choices},
                mode=settings.mode,
                resume="allow" if online else None,
                settings=wandb.Settings(silent=not online, console="off"),
            )
        except wandb.Error as error:
            raise UserError(f"W&B did not start: {error} Run `wandb login`, or use logger.mode=offline.") from error
        self.run.define_metric("*", step_metric="trainer/global_step")
        self.loggers.append(WandbLogger(experiment=self.run, save_dir=job.directory))

    def record(self, metrics: Mapping[str, Any], media: list[Media]) -> None:
        if self.run is None:
            return
        import wandb

        directory = self.job.directory
        for item in media:
            kind = wandb.Audio if item.is_sound else wandb.Image
            self.run.log({f"figures/{item.name}": kind(str(directory / "figures" / item.name), caption=item.caption)})
        summary = {key: metrics[key] for key in ("status", "kept_stage", "validation_snr_gain_db")}
        summary |= {f"seconds/{stage}": seconds for stage, seconds in metrics["seconds"].items()}
        for method, entries in ({"test": metrics["evaluation"]} | metrics["stages"] | metrics["baselines"]).items():
            for entry in entries:
                scores = {key: value for key, value in entry.items() if key not in ("sigma", "examples")}
                summary |= {f"{method}/{key}@{entry['sigma']:.4g}": value for key, value in scores.items()}
        self.run.summary.update(summary)
        for name in ("sketch", "prior"):
            if (path := directory / f"{name}.safetensors").exists():
                self.run.log_artifact(str(path), name=f"{name}-{self.job.run_id}", type=name)

    def finish(self, succeeded: bool) -> None:
        if self.run is not None:
            import wandb

            self.run.finish(exit_code=0 if succeeded else 1)
            wandb.teardown()  # the next job of a sweep starts a service of its own


@contextmanager
def tracking(job: Job) -> Iterator[Tracker]:
    """Only rank 0 tracks."""
    tracker, succeeded = Tracker(job), False
    try:
        ranks.on_first_rank(tracker.start)
        yield tracker
        succeeded = True
    finally:
        tracker.finish(succeeded)
