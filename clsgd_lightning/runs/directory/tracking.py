"""A CSV log, and one W&B run or another logger for each job."""

import hashlib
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
from clsgd_lightning.runs.settings.auto import plain
from clsgd_lightning.runs.settings.building import build, target_of
from clsgd_lightning.runs.settings.unknown_keys import refuse_unknown, refuse_unknown_arguments

_WANDB_KEYS = ("mode", "project", "entity", "name", "group")
_LABELS = ("tags", "job_type", "notes")  # null unless they are given
_OF_THE_LOGGER = ("log_model", "prefix", "checkpoint_name")
_OF_THE_RUN = (
    *("id", "dir", "config", "save_code", "force", "resume", "anonymous", "sync_tensorboard", "monitor_gym"),
    *("allow_val_change", "config_include_keys", "config_exclude_keys", "fork_from", "resume_from"),
)
_LOGGERS_WORDS = {"save_dir": "dir", "version": "id"}  # for arguments of wandb.init
_OLD_MODES = {"dryrun": "offline", "run": "online"}


class OneFileTensorBoardLogger(TensorBoardLogger):
    """Stays open between stages: a file is named by its second, so a short stage's would be written over."""

    def finalize(self, status: str) -> None:
        self.save()


def check_logger(settings: DictConfig) -> None:
    if "_target_" in settings:
        refuse_unknown_arguments("logger", _given(settings), target_of(settings))
    else:
        passed_on = [*_LABELS, *_OF_THE_LOGGER, *_OF_THE_RUN, *_LOGGERS_WORDS, "offline"]
        refuse_unknown("logger", settings, [*_WANDB_KEYS, *passed_on, "_target_"])
        _mode(settings)


def _given(settings: DictConfig) -> dict[str, Any]:
    """The settings that go beyond those which every W&B run has."""
    others = {str(key): value for key, value in plain(settings).items() if key not in _WANDB_KEYS}
    return {key: value for key, value in others.items() if key not in _LABELS or value is not None}


def _mode(settings: DictConfig) -> Any:
    if settings.get("offline") is not None and settings.mode != "disabled":
        return "offline" if settings.offline else "online"
    return require_choice(
        "logger.mode", _OLD_MODES.get(settings.mode, settings.mode), ("offline", "online", "disabled")
    )


def _named_logger(settings: DictConfig, directory: Path) -> Logger:
    """`+logger._target_` lands beside W&B's settings, of which it gets only those that it names."""
    parameters = inspect.signature(target_of(settings)).parameters
    keys = [str(key) for key, value in settings.items() if key in _given(settings) or (key in parameters and value)]
    usual = {"save_dir": directory, "offline": settings.get("mode") != "online"}
    more = {key: value for key, value in usual.items() if key in parameters and key not in keys}
    return build(OmegaConf.masked_copy(settings, keys), **more)


def _content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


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
        given = {_LOGGERS_WORDS.get(key, key): value for key, value in _given(settings).items() if key != "offline"}
        of_the_logger = {key: given.pop(key) for key in _OF_THE_LOGGER if key in given}
        if "tags" in given:
            given["tags"] = [
                str(tag) for tag in (given["tags"] if isinstance(given["tags"], list) else [given["tags"]])
            ]
        config = job.settings | {"choices": choices_of(job)} | (given.pop("config", None) or {})
        try:
            self.is_guest = wandb.setup().most_recent_active_run is not None
            usual: dict[str, Any] = {
                "name": settings.name or " ".join(job.swept) or "/".join(job.directory.parts[-2:]),
                "dir": job.directory,
                "id": job.run_id,
                "project": settings.project,
                "entity": settings.entity,
                "group": settings.group or job.group,
                "config": config,
                "mode": mode,
                "reinit": "create_new" if self.is_guest else "default",
                "resume": "allow" if online or job.resumed else None,
                "settings": wandb.Settings(silent=not online, console="off", resumed=job.resumed and not online),
            }
            # Started here, since WandbLogger passes W&B a setting that it warns about.
            self.run = wandb.init(**usual | given)
        except (TypeError, ValueError) as error:
            raise UserError(f"W&B refuses the settings under logger: {error}") from error
        except wandb.Error as error:
            raise UserError(f"W&B did not start: {error} Run `wandb login`, or use logger.mode=offline.") from error
        self.run.define_metric("*", step_metric="trainer/global_step")
        self.loggers.append(WandbLogger(experiment=self.run, save_dir=job.directory, **of_the_logger))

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
        summary = {key: metrics[key] for key in ("status", "kept_stage", "estimator", "validation_snr_gain_db")}
        summary |= {f"{stage}/validation_snr_gain_db": gain for stage, gain in metrics["validation"].items()}
        summary |= {"privacy": metrics["privacy"]} if "privacy" in metrics else {}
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
                # By its content, so that the runs which share a sketch share the artifact.
                label = _content_hash(path) if name == "sketch" else self.job.run_id
                self.run.log_artifact(str(path), name=f"{name}-{label}", type=name)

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
