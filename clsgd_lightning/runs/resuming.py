"""A saved run of any release, ready to go on."""

import json
import os
from contextlib import suppress
from pathlib import Path

from omegaconf import DictConfig

from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.conf import PATH_KEYS, nested
from clsgd_lightning.runs.migrate import RUN_VERSION, earlier_place, migrated_settings
from clsgd_lightning.runs.run import Run
from clsgd_lightning.training.checkpoints import checkpoint_stage

_CHANGEABLE = ("accelerator", "devices", "checkpoint_seconds", "timeout_seconds", "progress")
_OF_THE_ORIGIN = ("choices", "overrides", "group", "run_id", "slurm_job", "swept", "requested", "is_of_memory")


def _saved_run(directory: Path) -> Run:
    has_network = (directory / "stages" / "score_matching.json").exists()
    has_network = has_network or checkpoint_stage(directory / "checkpoints" / "last.ckpt") == "score_matching"
    try:
        record = json.loads((directory / "run.json").read_text(encoding="utf-8"))
        version = record["version"]
        settings = migrated_settings(record["settings"], version, has_network) if version <= RUN_VERSION else {}
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(f"resume={directory} is not a run directory: it has no readable run.json.") from error
    if not settings:
        raise UserError(f"{directory} was written by a newer release. Upgrade clsgd-lightning.")
    directory, earlier = directory.resolve(), earlier_place(directory, record)
    for key in PATH_KEYS:  # a path that is gone is looked for where it would be, had it moved together with the run
        if earlier and (path := settings.get(key)) and not os.path.exists(path):
            moved = os.path.normpath(directory / os.path.relpath(os.path.realpath(path), earlier))
            settings[key] = moved if os.path.exists(moved) else path
    origin = {key: record.get(key) for key in _OF_THE_ORIGIN}
    return Run(directory, config=nested(settings), origin=origin, is_resumed=True)


def resumed_run(config: DictConfig, overrides: list[str]) -> Run:
    """Returns the run in the directory `config.resume`. Of the `overrides`, only those of the hardware may be new."""
    run = _saved_run(Path(str(config.resume)).expanduser())
    for override in overrides:
        key = override.partition("=")[0]
        names = ("accelerator", "devices") if key == "trainer" else [key.removeprefix("trainer.")]
        if names[0] in _CHANGEABLE:
            run.config.trainer.update({name: config.trainer[name] for name in names})
        elif key not in ("resume", "hydra.run.dir") and override not in run.origin["overrides"]:
            allowed = ", ".join(f"trainer.{name}" for name in _CHANGEABLE)
            raise UserError(f"A resumed run keeps its settings, so {override} cannot apply. Only {allowed} may change.")
    is_mode_typed = any("logger.mode=" in override for override in run.origin["overrides"])
    if "WANDB_MODE" in os.environ and "project" in run.config.logger and not is_mode_typed:
        run.config.logger.mode = os.environ["WANDB_MODE"]
    return run


def continued_after_requeue(run: Run) -> Run:
    """A job that SLURM has requeued starts as it did the first time, and must find the run that it had begun.

    That is in the job's directory, or else under outputs/, where the default name has moved on with the clock.
    """
    if int(os.environ.get("SLURM_RESTART_COUNT") or 0) < 1:
        return run
    elsewhere = sorted(path.parent for depth in ("*/*", "*/*/*") for path in Path("outputs").glob(f"{depth}/run.json"))
    for directory in (run.directory, *reversed(elsewhere)):
        with suppress(UserError):
            earlier = _saved_run(directory)
            job = run.origin["slurm_job"]
            is_same_job = directory is run.directory or (job and earlier.origin["slurm_job"] == job)
            if is_same_job and earlier.origin["requested"] == json.loads(json.dumps(run.origin["requested"])):
                return earlier
    return run
