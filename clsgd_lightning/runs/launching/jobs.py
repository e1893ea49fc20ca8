"""From a config that Hydra has just composed to a job."""

import os
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, open_dict

from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.directory.resuming import resumed_job
from clsgd_lightning.runs.job import PATH_KEYS, Job
from clsgd_lightning.runs.settings.auto import fill, plain
from clsgd_lightning.runs.settings.overrides import layout_of_sketch
from clsgd_lightning.runs.settings.recipes import settle
from clsgd_lightning.runs.settings.unknown_keys import check_groups
from clsgd_lightning.schema import AUTO
from clsgd_lightning.signals.layout import Layout


def _with_waiting_references(resolved: Any, written: Any, key: str = "") -> Any:
    """A reference such as ${sketch.size} stays one while its value is `auto`. Resolvers need Hydra, and cannot wait."""
    if isinstance(written, dict):
        return {
            name: _with_waiting_references(resolved[name], value, f"{key}.{name}".lstrip("."))
            for name, value in written.items()
        }
    return written if AUTO in str(resolved) and ":" not in str(written) and key not in PATH_KEYS else resolved


def job_from(
    command: str, config: DictConfig, directory: Path, sweep: Path | None = None, layout: Layout | None = None
) -> Job:
    """`layout` is that of a sketch in memory."""
    hydra_config = HydraConfig.get()
    overrides = list(hydra_config.overrides.task)
    config = config.copy()
    if command == "train" and config.resume is not None:
        return resumed_job(Path(str(config.resume)).expanduser(), plain(config), overrides)
    choices = {group: name for group, name in hydra_config.runtime.choices.items() if not group.startswith("hydra/")}
    with open_dict(config):  # a config that an earlier release composed lacks these
        config.setdefault("stages", AUTO)
        config.setdefault("mixture_route", {})
        for key in ("real_noise", "pretrained"):
            config.score_matching.setdefault(key, False)
    if config.stages != AUTO and "recipe" in choices:  # the file that listed the stages, whatever else names one
        config.recipe = choices["recipe"]
    elif config.stages != AUTO:
        fill(config, {"recipe": "own"})
    check_groups(config)
    reason = settle(config, layout or layout_of_sketch(config), may_try=command == "train")
    settings = _with_waiting_references(plain(config, resolve=True), plain(config))
    return replace(new_job(command, settings, directory, choices, overrides, sweep), reason=reason)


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
