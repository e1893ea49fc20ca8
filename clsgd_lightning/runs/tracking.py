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
from clsgd_lightning.runs.building import build, class_of, refuse_unknown, refuse_unknown_arguments
from clsgd_lightning.runs.conf import plain
from clsgd_lightning.runs.directory import labels_of
from clsgd_lightning.runs.run import Run

_WANDB_KEYS = ("mode", "project", "entity", "name", "group")
_LABELS = ("tags", "job_type", "notes")  # null unless they are given
_OF_THE_LOGGER = ("log_model", "prefix", "checkpoint_name")
_OF_THE_RUN = (
    *("id", "dir", "config", "save_code", "force", "resume", "anonymous", "sync_tensorboard", "monitor_gym"),
    *("allow_val_change", "config_include_keys", "config_exclude_keys", "fork_from", "resume_from"),
)
_LOGGERS_WORDS = {"save_dir": "dir", "version": "id"}  # for arguments of wandb.init


class OneFileTensorBoardLogger(TensorBoardLogger):
    """Stays open between stages: a file is named by its second, so a short stage's would be written over."""

    def finalize(self, status: str) -> None:
        self.save()


def check_logger(settings: DictConfig) -> None:
    if "_target_" in settings:
        refuse_unknown_arguments("logger", _given(settings), class_of(settings))
    else:
        passed_on = [*_LABELS, *_OF_THE_LOGGER, *_OF_THE_RUN, *_LOGGERS_WORDS, "offline"]
        refuse_unknown("logger", settings, [*_WANDB_KEYS, *passed_on, "_target_"])
        _mode(settings)


def _given(settings: DictConfig) -> dict[str, Any]:
    """Returns the settings that go beyond those which every W&B run has."""
    others = {str(key): value for key, value in plain(settings).items() if key not in _WANDB_KEYS}
    return {key: value for key, value in others.items() if key not in _LABELS or value is not None}


def _mode(settings: DictConfig) -> Any:
    if settings.get("offline") is not None and settings.mode != "disabled":
        return "offline" if settings.offline else "online"
    return require_choice("logger.mode", settings.mode, ("offline", "online", "disabled"))


def _named_logger(settings: DictConfig, directory: Path) -> Logger:
    """`+logger._target_` lands beside W&B's settings, of which it gets only those that it names."""
    parameters = inspect.signature(class_of(settings)).parameters
    keys = [str(key) for key, value in settings.items() if key in _given(settings) or (key in parameters and value)]
    usual = {"save_dir": directory, "offline": settings.get("mode") != "online"}
    more = {key: value for key, value in usual.items() if key in parameters and key not in keys}
    return build(OmegaConf.masked_copy(settings, keys), **more)


def _content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _summary(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """Returns W&B's summary: the prior's own scores, and beside them those of its blend, its rows and the baselines."""
    keys = ("objective", "validation_snr_gain_db", "status", "kept_stage", "estimator", "privacy")
    summary = {key: metrics[key] for key in keys if key in metrics}
    blend = metrics["blend"] or {}
    summary |= {f"blend/{key}": blend[key] for key in ("share", "validation_snr_gain_db") if blend}
    summary |= {f"samples/{key}": value for key, value in metrics.get("samples", {}).items()}
    summary |= {f"{stage}/validation_snr_gain_db": gain for stage, gain in metrics["validation"].items()}
    summary |= {f"seconds/{stage}": seconds for stage, seconds in metrics["seconds"].items()}
    evaluations = {"test": metrics["evaluation"], "blend": blend.get("evaluation", [])}
    for method, entries in (evaluations | metrics["stages"] | metrics["baselines"]).items():
        for entry in entries:
            scores = {key: value for key, value in entry.items() if key not in ("sigma", "column_sigmas", "examples")}
            summary |= {f"{method}/{key}@{entry['sigma']:.4g}": value for key, value in scores.items()}
    return summary


class Tracker:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.loggers: list[Logger] = []
        self.wandb_run: Any = None
        self.is_guest = False  # in a process that has a W&B run of its own
        self.cleanup = ExitStack()

    def start(self) -> None:
        run = self.run
        settings = self.run.config.logger
        self.loggers += [CSVLogger(run.directory, name="csv"), *run.loggers]
        if "_target_" in settings:
            self.loggers.append(_named_logger(settings, run.directory))
        elif _mode(settings) != "disabled":
            self._start_wandb(settings)
        for logger in self._other_loggers():
            logger.log_hyperparams(plain(run.config))
            if isinstance(logger, OneFileTensorBoardLogger):
                self.cleanup.callback(logger.experiment.close)

    def _other_loggers(self) -> list[Logger]:
        return [logger for logger in self.loggers if not isinstance(logger, WandbLogger)]

    def _start_wandb(self, settings: DictConfig) -> None:
        run = self.run
        mode = _mode(settings)
        # W&B reads these as it is imported or starts its service. Its config folder holds the user's server: hands off.
        ours = {
            "WANDB_ERROR_REPORTING": "false",
            "WANDB_DATA_DIR": str(run.directory / "wandb"),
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
            tags = given["tags"] if isinstance(given["tags"], list) else [given["tags"]]
            given["tags"] = [str(tag) for tag in tags]
        config = plain(run.config) | {"choices": labels_of(run)} | (given.pop("config", None) or {})
        try:
            self.is_guest = wandb.setup().most_recent_active_run is not None
            usual: dict[str, Any] = {
                "name": settings.name or " ".join(run.origin["swept"] or ()) or "/".join(run.directory.parts[-2:]),
                "dir": run.directory,
                "id": run.origin["run_id"],
                "project": settings.project,
                "entity": settings.entity,
                "group": settings.group or run.origin["group"],
                "config": config,
                "mode": mode,
                "reinit": "create_new" if self.is_guest else "default",
                "resume": "allow" if online or run.is_resumed else None,
                "settings": wandb.Settings(silent=not online, console="off", resumed=run.is_resumed and not online),
            }
            # Started here, since WandbLogger passes W&B a setting that it warns about.
            self.wandb_run = wandb.init(**usual | given)
        except (TypeError, ValueError) as error:
            raise UserError(f"W&B refuses the settings under logger: {error}") from error
        except wandb.Error as error:
            raise UserError(f"W&B did not start: {error} Run `wandb login`, or use logger.mode=offline.") from error
        self.wandb_run.define_metric("*", step_metric="trainer/global_step")
        self.loggers.append(WandbLogger(experiment=self.wandb_run, save_dir=run.directory, **of_the_logger))

    def record(self, metrics: Mapping[str, Any], media: list[Media]) -> None:
        """Logs the run's final scores, and in W&B also its pictures, its sketch and its prior."""
        figures = {key: metrics[key] for key in ("objective", "validation_snr_gain_db") if metrics.get(key) is not None}
        figures["training_seconds"] = metrics["seconds"]["train"]
        for logger in self._other_loggers():
            if isinstance(logger, TensorBoardLogger):  # which shows settings only beside figures
                logger.log_hyperparams(plain(self.run.config), figures, 0)
            else:
                logger.log_metrics(figures, 0)
            logger.finalize("success")
        if self.wandb_run is None:
            return
        import wandb

        directory = self.run.directory
        for item in media:
            kind = wandb.Audio if item.is_sound else wandb.Image
            name = f"figures/{item.name}"
            self.wandb_run.log({name: kind(str(directory / name), caption=item.caption)})
        self.wandb_run.summary.update(_summary(metrics))
        for name in ("sketch", "prior"):
            if (path := directory / f"{name}.safetensors").exists():
                # By its content, so that the runs which share a sketch share the artifact.
                label = _content_hash(path) if name == "sketch" else self.run.origin["run_id"]
                self.wandb_run.log_artifact(str(path), name=f"{name}-{label}", type=name)

    def finish(self, succeeded: bool) -> None:
        if self.wandb_run is not None:
            import wandb

            self.wandb_run.finish(exit_code=0 if succeeded else 1)
            if not self.is_guest:
                wandb.teardown()  # the next job of a sweep starts a service of its own
        self.cleanup.close()


@contextmanager
def tracking(run: Run) -> Iterator[Tracker]:
    """Yields the run's tracker, which logs on rank 0 alone."""
    tracker = Tracker(run)
    succeeded = False
    try:
        ranks.on_first_rank(tracker.start)
        yield tracker
        succeeded = True
    finally:
        tracker.finish(succeeded)
