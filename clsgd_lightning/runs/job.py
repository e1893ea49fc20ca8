"""One job's resolved settings, as `run.json` keeps them for a resume."""

import json
import os
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.priors.file import load_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.runs.configs import defaults

PATH_KEYS = (
    "dataset.path",
    "dataset.validation_path",
    "dataset.test_path",
    "sketch.file",
    "sketch.like",
    "sketch.cache",
    "output",
    "resume",
)
_CHANGEABLE_ON_RESUME = ("accelerator", "devices", "checkpoint_seconds", "timeout_seconds", "progress")
_RUN_VERSION = 3
_NOT_SAVED = ("command", "directory", "resumed", "data", "callbacks", "loggers")


@dataclass(frozen=True)
class Job:
    """settings: the config that the run uses, as plain values. choices: the option taken in each config group.

    requested: the config as it was composed, if the run has settled anything since, such as a recipe or a patch size.
    trials: the gain on validation data of each candidate that was tried for that.
    """

    command: str
    settings: dict[str, Any]
    directory: Path
    choices: dict[str, Any]
    overrides: list[str]
    group: str | None
    run_id: str
    resumed: bool = False
    slurm_job: str | None = None
    data: Any = None
    callbacks: Sequence[Any] = ()
    loggers: Sequence[Any] = ()
    requested: dict[str, Any] | None = None
    trials: dict[str, float] = field(default_factory=dict)

    @property
    def typed(self) -> list[str]:
        """The keys of the user's overrides."""
        return [override.partition("=")[0].lstrip("+~") for override in self.overrides]

    def using(self, config: DictConfig) -> "Job":
        settings: Any = OmegaConf.to_container(config)
        return replace(self, settings=settings, requested=self.requested or self.settings)

    @property
    def config(self) -> DictConfig:
        config = OmegaConf.create(self.settings)
        OmegaConf.set_struct(config, True)
        return config

    def save(self) -> None:
        kept = {key: value for key, value in vars(self).items() if key not in _NOT_SAVED}
        write_atomically(self.directory / "run.json", json.dumps({"version": _RUN_VERSION, **kept}, indent=2))

    def summary(self) -> dict[str, Any]:
        """What tells this run from others in a comparison."""
        config = self.config
        keys = ["recipe", "seed", "sketch.size", "batch.points", "trainer.max_steps", *self.typed]
        values = {key: OmegaConf.select(config, key, default=None) for key in keys if key not in self.choices}
        plain = {key: str(value) if OmegaConf.is_config(value) else value for key, value in values.items()}
        return self.choices | {"experiment": self.choices.get("experiment") or "default"} | plain


@dataclass(frozen=True)
class Run:
    """What `train` returns. Its `prior` is read from the directory on first use.

    Parameters
    ----------
    directory
        Of the run.
    metrics
        Its metrics.json. It is empty on every rank but the first.
    network_class
        The class of the network, to open the prior with.

    Examples
    --------
    >>> run = train("dataset=spiral", "dataset.points=9000", "recipe=mixture", "mixture.steps=20", "logger=csv")
    >>> run.prior.layout.dimension
    2
    """

    directory: Path
    metrics: dict[str, Any]
    network_class: type | None = None

    @cached_property
    def prior(self) -> Prior:
        return load_prior(self.directory / "prior.safetensors", self.network_class)


def new_job(
    command: str,
    settings: dict[Any, Any],
    directory: Path,
    choices: dict[str, Any],
    overrides: list[str],
    sweep: Path | None,
) -> Job:
    for key in PATH_KEYS:  # absolute, so that the run can be resumed from anywhere
        group, _, name = key.rpartition(".")
        section = settings[group] if group else settings
        if section.get(name) == "":
            raise UserError(f"{key} is empty. Give a path, or leave it out.")
        if section.get(name) is not None:
            section[name] = os.path.abspath(os.path.expanduser(str(section[name])))
    # A W&B sweep agent names the run itself.
    run_id = os.environ.get("WANDB_RUN_ID") if "WANDB_SWEEP_ID" in os.environ else None
    sweep_name = None if sweep is None else "/".join(sweep.parts[-2:])
    return Job(
        command,
        settings,
        directory,
        choices,
        overrides,
        sweep_name,
        run_id or uuid.uuid4().hex[:10],
        slurm_job=os.environ.get("SLURM_JOB_ID"),
    )


def _from_version_1(settings: dict[str, Any]) -> dict[str, Any]:
    """That release had no callbacks, scheduler or correction, and ignored the keys that it did not know."""
    known = {
        "trainer": (*_CHANGEABLE_ON_RESUME, "max_steps", "precision"),
        "logger": ("mode", "project", "entity", "name", "group"),
        "sketch": ("size", "seed", "file", "like", "cache"),
        "prior": ("sigma_range", "scale_invariant"),
        "batch": ("points", "frequencies", "background", "points_per_axis"),
        "denoiser": ("method", "strength", "quality", "whiten_bands"),
        "evaluation": ("sigmas", "baselines"),
    }
    kept = {
        group: {key: settings[group][key] for key in keys if key in settings[group]} for group, keys in known.items()
    }
    return settings | kept | {"callbacks": {}, "scheduler": {}, "correction": {"widths": None}}


def _from_version_2(settings: dict[str, Any]) -> dict[str, Any]:
    """That release left the recipe to other settings, and distilled with those of the warm start."""
    added = {key: value for key, value in defaults().items() if key not in (*settings, "defaults", "hydra")}
    return settings | added | {"distillation": settings["warm_start"]}


def _saved_job(directory: Path) -> Job:
    try:
        saved = json.loads((directory / "run.json").read_text(encoding="utf-8"))
        version = saved.pop("version")
        if version == 1:
            saved["settings"] = _from_version_1(saved["settings"])
        if version <= 2:
            saved["settings"] = _from_version_2(saved["settings"])
        if version <= _RUN_VERSION:
            return Job("train", directory=directory.resolve(), resumed=True, **saved)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(f"resume={directory} is not a run directory: it has no readable run.json.") from error
    raise UserError(f"{directory} was written by a newer release. Upgrade clsgd-lightning.")


def continued_after_requeue(job: Job) -> Job:
    """A requeued job starts as it did the first time, and must find the run that it had begun.

    That is in the job's directory, or else under outputs/, where the default name has moved on with the clock.
    """
    if job.resumed or job.command != "train" or int(os.environ.get("SLURM_RESTART_COUNT") or 0) < 1:
        return job
    elsewhere = sorted(path.parent for depth in ("*/*", "*/*/*") for path in Path("outputs").glob(f"{depth}/run.json"))
    for directory in (job.directory, *reversed(elsewhere)):
        with suppress(UserError):
            earlier = _saved_job(directory)
            same_job = directory is job.directory or (job.slurm_job and earlier.slurm_job == job.slurm_job)
            if same_job and (earlier.requested or earlier.settings) == json.loads(json.dumps(job.settings)):
                return replace(earlier, data=job.data, callbacks=job.callbacks, loggers=job.loggers)
    return job


def resumed_job(directory: Path, composed: dict[Any, Any], overrides: list[str]) -> Job:
    job = _saved_job(directory)
    trainer = dict(job.settings["trainer"])
    for override in overrides:
        key = override.partition("=")[0]
        if key == "trainer":
            trainer |= {name: composed["trainer"][name] for name in ("accelerator", "devices")}
        elif (name := key.removeprefix("trainer.")) in _CHANGEABLE_ON_RESUME:
            trainer[name] = composed["trainer"][name]
        elif key not in ("resume", "hydra.run.dir") and override not in job.overrides:
            allowed = ", ".join(f"trainer.{name}" for name in _CHANGEABLE_ON_RESUME)
            raise UserError(f"A resumed run keeps its settings, so {override} cannot apply. Only {allowed} may change.")
    logger = job.settings["logger"]
    if "WANDB_MODE" in os.environ and "project" in logger and not any("logger.mode=" in word for word in job.overrides):
        logger = logger | {"mode": os.environ["WANDB_MODE"]}
    return replace(job, settings=job.settings | {"trainer": trainer, "logger": logger})
