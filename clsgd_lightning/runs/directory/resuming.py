"""A saved job of any release, ready to go on."""

import json
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.directory.record import RUN_VERSION
from clsgd_lightning.runs.job import PATH_KEYS, Job
from clsgd_lightning.runs.settings.auto import plain
from clsgd_lightning.runs.settings.files import defaults

_CHANGEABLE_ON_RESUME = ("accelerator", "devices", "checkpoint_seconds", "timeout_seconds", "progress")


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
    added = {key: value for key, value in defaults().items() if key not in (*settings, "hydra")}
    return settings | added | {"recipe": "auto", "distillation": settings["warm_start"]}


def _from_version_3(settings: dict[str, Any]) -> dict[str, Any]:
    """That release did not list the stages, and those before it may not name every setting."""
    added: dict[str, Any] = {"mixture": {"means": False, "widening": 0}, "batch": {"background": 0}}
    added["score_matching"] = {"real_noise": False, "pretrained": False}
    sections = {key: values | settings[key] for key, values in added.items()}
    config = OmegaConf.create(settings | sections | {"stages": "auto", "mixture_route": {}})
    if "_target_" in config.logger:
        config.logger._target_ = config.logger._target_.replace("runs.tracking", "runs.directory.tracking")
    return plain(config)


def _earlier_place(directory: Path, saved: dict[str, Any]) -> str | None:
    """Before version 4, only Hydra noted it."""
    hydra_file = directory / ".hydra" / "hydra.yaml"
    noted = OmegaConf.select(OmegaConf.load(hydra_file), "hydra.runtime.output_dir") if hydra_file.exists() else None
    return saved.pop("written_in", noted)


def _with_moved_paths(settings: dict[str, Any], earlier: str, directory: Path) -> dict[str, Any]:
    """A path that is gone is looked for where it would be, had it moved together with the run."""
    config = OmegaConf.create(settings)
    for key in PATH_KEYS:
        if (path := OmegaConf.select(config, key)) and not os.path.exists(path):
            moved = os.path.normpath(directory / os.path.relpath(os.path.realpath(path), earlier))
            if os.path.exists(moved):
                OmegaConf.update(config, key, moved)
    return plain(config)


def _saved_job(directory: Path) -> Job:
    try:
        saved = json.loads((directory / "run.json").read_text(encoding="utf-8"))
        version = saved.pop("version")
        if version <= RUN_VERSION:
            saved.pop("versions", None)
            for migrate in (_from_version_1, _from_version_2, _from_version_3)[version - 1 :]:
                saved["settings"] = migrate(saved["settings"])
            if earlier := _earlier_place(directory, saved):
                saved["settings"] = _with_moved_paths(saved["settings"], earlier, directory.resolve())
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
