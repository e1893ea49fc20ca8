"""One job's resolved settings, as `run.json` keeps them for a resume."""

import json
import os
import uuid
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.errors import UserError
from clsgd_lightning.files import write_atomically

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
_RUN_VERSION = 1


@dataclass(frozen=True)
class Job:
    """settings: the config as plain values. choices: the option taken in each config group."""

    command: str
    settings: dict[str, Any]
    directory: Path
    choices: dict[str, Any]
    overrides: list[str]
    group: str | None
    run_id: str
    resumed: bool = False

    @property
    def config(self) -> DictConfig:
        config = OmegaConf.create(self.settings)
        OmegaConf.set_struct(config, True)
        return config

    def save(self) -> None:
        kept = {key: value for key, value in asdict(self).items() if key not in ("command", "directory", "resumed")}
        write_atomically(self.directory / "run.json", json.dumps({"version": _RUN_VERSION, **kept}, indent=2))

    def summary(self) -> dict[str, Any]:
        """What tells this run from others in a comparison."""
        config = self.config
        keys = ["seed", "sketch.size", "batch.points", "trainer.max_steps"]
        keys += [override.partition("=")[0].lstrip("+~") for override in self.overrides]
        values = {key: OmegaConf.select(config, key, default=None) for key in keys if key not in self.choices}
        plain = {key: str(value) if OmegaConf.is_config(value) else value for key, value in values.items()}
        return self.choices | {"experiment": self.choices.get("experiment") or "default"} | plain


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
    return Job(command, settings, directory, choices, overrides, sweep_name, run_id or uuid.uuid4().hex[:10])


def resumed_job(directory: Path, composed: dict[Any, Any], overrides: list[str]) -> Job:
    try:
        saved = json.loads((directory / "run.json").read_text(encoding="utf-8"))
        newer = saved.pop("version") > _RUN_VERSION
        job = None if newer else Job("train", directory=directory.resolve(), resumed=True, **saved)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(f"resume={directory} is not a run directory: it has no readable run.json.") from error
    if job is None:
        raise UserError(f"{directory} was written by a newer release. Upgrade clsgd-lightning.")
    trainer = dict(job.settings["trainer"])
    for override in overrides:
        key = override.partition("=")[0]
        if key == "trainer":
            trainer |= {name: composed["trainer"][name] for name in ("accelerator", "devices")}
        elif (name := key.removeprefix("trainer.")) in _CHANGEABLE_ON_RESUME:
            trainer[name] = composed["trainer"][name]
        elif key != "resume" and override not in job.overrides:
            allowed = ", ".join(f"trainer.{name}" for name in _CHANGEABLE_ON_RESUME)
            raise UserError(f"A resumed run keeps its settings, so {override} cannot apply. Only {allowed} may change.")
    return replace(job, settings=job.settings | {"trainer": trainer})
