"""A CSV log, and one W&B run or another logger for each job."""

import inspect
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.cache import cache_dir
from clsgd_lightning.errors import UserError, require_choice
from clsgd_lightning.reporting.html import Media
from clsgd_lightning.runs.directory.record import choices_of
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.settings.building import build, target_of
from clsgd_lightning.runs.settings.unknown_keys import refuse_unknown, refuse_unknown_arguments

_WANDB_KEYS = ("mode", "project", "entity", "name", "group")
_OLD_MODES = {"dryrun": "offline", "run": "online"}


class OneFileTensorBoardLogger(TensorBoardLogger):
    """Stays open between stages: a file is named by its second, so a short stage's would be written over."""

    def finalize(self, status: str) -> None:
        self.save()


def check_logger(settings: DictConfig) -> None:
    if "_target_" in settings:
        refuse_unknown_arguments("logger", (key for key in settings if key not in _WANDB_KEYS), target_of(settings))
    else:
        refuse_unknown("logger", settings, [*_WANDB_KEYS, "_target_"])
        _mode(settings)


def _mode(settings: DictConfig) -> Any:
    return require_choice(
        "logger.mode", _OLD_MODES.get(settings.mode, settings.mode), ("offline", "online", "disabled")
    )


def _named_logger(settings: DictConfig, directory: Path) -> Logger:
    """`+logger._target_` lands beside W&B's settings, of which it gets only those that it names."""
    parameters = inspect.signature(target_of(settings)).parameters
    keys = [str(key) for key, value in settings.items() if key not in _WANDB_KEYS or (key in parameters and value)]
    usual = {"save_dir": directory, "offline": settings.get("mode") != "online"}
    more = {key: value for key, value in usual.items() if key in parameters and key not in keys}
    return build(OmegaConf.masked_copy(settings, keys), **more)


class Tracker:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.loggers: list[Logger] = []
        self.run: Any = None
        self.is_guest = False  # in a process that has a W&B run of its own
        self.cleanup = ExitStack()

    def start(self) -> None:
        job = self.job
        settings = self.job.config.logger
        self.loggers += [CSVLogger(job.directory, name="csv"), *job.loggers]
        if "_target_" in settings:
            self.loggers.append(_named_logger(settings, job.directory))
        elif _mode(settings) != "disabled":
            self._start_wandb(settings)
        for logger in self._other_loggers():
            logger.log_hyperparams(job.settings)
            if isinstance(logger, OneFileTensorBoardLogger):
                self.cleanup.callback(logger.experiment.close)

    def _other_loggers(self) -> list[Logger]:
        return [logger for logger in self.loggers if not isinstance(logger, WandbLogger)]

    def _start_wandb(self, settings: DictConfig) -> None:
        job = self.job
        mode = _mode(settings)
        # W&B reads these as it is imported or starts its service. Its config folder holds the user's server: hands off.
        ours = {
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_DATA_DIR": str(job.directory / "wandb"),
            "WANDB_CACHE_DIR": str(cache_dir() / "wandb"),
        }
        for name in set(ours) - set(os.environ):
            os.environ[name] = ours[name]
            self.cleanup.callback(os.environ.pop, name, None)
        import wandb

        online = mode == "online"
        try:
            self.is_guest = wandb.setup().most_recent_active_run is not None
            # Started here, since WandbLogger passes W&B a setting that it warns about.
            self.run = wandb.init(
                name=settings.name or "/".join(job.directory.parts[-2:]),
                dir=job.directory,
                id=job.run_id,
                project=settings.project,
                entity=settings.entity,
                group=settings.group or job.group,
                config=job.settings | {"choices": choices_of(job)},
                mode=mode,
                reinit="create_new" if self.is_guest else "default",
                resume="allow" if online or job.resumed else None,
                settings=wandb.Settings(silent=not online, console="off", resumed=job.resumed and not online),
            )
        except wandb.Error as error:
            raise UserError(f"W&B did not start: {error} Run `wandb login`, or use logger.mode=offline.") from error
        self.run.define_metric("*", step_metric="trainer/global_step")
        self.loggers.append(WandbLogger(experiment=self.run, save_dir=job.directory))

    def record(self, metrics: Mapping[str, Any], media: list[Media]) -> None:
        figures = {"training_seconds": metrics["seconds"]["train"]}
        if metrics["validation_snr_gain_db"] is not None:
            figures["validation_snr_gain_db"] = metrics["validation_snr_gain_db"]
        for logger in self._other_loggers():
            if isinstance(logger, TensorBoardLogger):  # which shows settings only beside figures
                logger.log_hyperparams(self.job.settings, figures, 0)
            else:
                logger.log_metrics(figures, 0)
            logger.finalize("success")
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
                scores = {
                    key: value for key, value in entry.items() if key not in ("sigma", "column_sigmas", "examples")
                }
                summary |= {f"{method}/{key}@{entry['sigma']:.4g}": value for key, value in scores.items()}
        self.run.summary.update(summary)
        for name in ("sketch", "prior"):
            if (path := directory / f"{name}.safetensors").exists():
                self.run.log_artifact(str(path), name=f"{name}-{self.job.run_id}", type=name)

    def finish(self, succeeded: bool) -> None:
        if self.run is not None:
            import wandb

            self.run.finish(exit_code=0 if succeeded else 1)
            if not self.is_guest:
                wandb.teardown()  # the next job of a sweep starts a service of its own
        self.cleanup.close()


@contextmanager
def tracking(job: Job) -> Iterator[Tracker]:
    """Only rank 0 tracks."""
    tracker = Tracker(job)
    succeeded = False
    try:
        ranks.on_first_rank(tracker.start)
        yield tracker
        succeeded = True
    finally:
        tracker.finish(succeeded)
