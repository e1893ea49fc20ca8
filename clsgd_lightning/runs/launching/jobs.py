"""From a config that Hydra has just composed to a job."""

import os
import uuid
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.directory.resuming import resumed_job
from clsgd_lightning.runs.job import PATH_KEYS, Job
from clsgd_lightning.runs.pipeline.inputs import given_sketch
from clsgd_lightning.runs.settings.auto import plain
from clsgd_lightning.runs.settings.plan import Facts, resolve
from clsgd_lightning.runs.settings.unknown_keys import check_groups
from clsgd_lightning.schema import AUTO
from clsgd_lightning.signals.layout import Layout


def _with_resolvers_called(written: Any, resolved: Any, key: str = "") -> Any:
    """A reference such as ${sketch.size} waits for the plan. A resolver such as ${now:…} needs Hydra, and cannot."""
    if isinstance(written, dict):
        found = resolved if isinstance(resolved, dict) else {}
        return {
            name: _with_resolvers_called(value, found.get(name, value), f"{key}.{name}".lstrip("."))
            for name, value in written.items()
        }
    return resolved if "${" in str(written) and (":" in str(written) or key in PATH_KEYS) else written


def job_from(
    command: str, config: DictConfig, directory: Path, sweep: Path | None = None, layout: Layout | None = None
) -> Job:
    """The job with its settings as they were asked for. `layout` is that of a sketch in memory."""
    hydra_config = HydraConfig.get()
    overrides = list(hydra_config.overrides.task)
    config = config.copy()
    if command == "train" and config.resume is not None:
        return resumed_job(Path(str(config.resume)).expanduser(), plain(config), overrides)
    choices = {group: name for group, name in hydra_config.runtime.choices.items() if not group.startswith("hydra/")}
    if config.get("stages", AUTO) != AUTO:  # the file that listed the stages names the recipe, whatever else does
        config.recipe = choices.get("recipe", "own" if config.recipe == AUTO else config.recipe)
    check_groups(config)
    written = plain(config)
    resolved = resolve(written, Facts(given_sketch(config))).settings if layout is None else written
    settings = _with_resolvers_called(written, plain(OmegaConf.create(resolved), resolve=True))
    return new_job(command, settings, directory, choices, overrides, sweep)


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
