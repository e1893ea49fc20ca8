"""What a run's directory says about its settings: `run.json` to resume it, and `resolved.yaml` to repeat it."""

import json
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import MISSING, OmegaConf

from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.runs.console import log
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.settings.files import option_named
from clsgd_lightning.sketching.sketch import Sketch

RUN_VERSION = 5
_LOCK = ".lock"
_NOT_SAVED = ("command", "directory", "resumed", "data", "callbacks", "loggers")
_PACKAGES = ("clsgd-lightning", "torch", "pytorch-lightning", "numpy")
_RESULTS = ["stages", "checkpoints", "figures", "metrics.json", "report.html", "run.json", "resolved.yaml"]
_RESULTS += ["prior.safetensors", "sketch.safetensors"]


def _version_of(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:  # a checkout on PYTHONPATH
        return None


def save_job(job: Job) -> None:
    kept = {key: value for key, value in vars(job).items() if key not in _NOT_SAVED}
    versions = {package: _version_of(package) for package in _PACKAGES}
    record = {"version": RUN_VERSION, "versions": versions, "written_in": str(job.directory), **kept}
    write_atomically(job.directory / "run.json", json.dumps(record, indent=2))


def save_resolved(job: Job) -> None:
    """Data in memory has no path. One must then be given, or the run would be repeated on the package's data."""
    path = job.directory / "resolved.yaml"
    if job.resumed and path.exists():
        return
    config = job.config
    if isinstance(job.data, Sketch):
        config.sketch.file = str(job.directory / "sketch.safetensors")
    elif job.data is not None:
        config.dataset.path = MISSING
    write_atomically(path, OmegaConf.to_yaml(config))


def choices_of(job: Job) -> dict[str, Any]:
    """The option of each config group, also where that was left to the run, or the config has no groups."""
    choices = {"experiment": None} | job.choices | {"recipe": job.settings["recipe"]}
    for group in ("algorithm", "features", "frequencies", "network", "sampler"):
        if choices.get(group, "auto") == "auto" or (group == "algorithm" and "synthesis" in job.settings["stages"]):
            choices[group] = option_named(group, job.settings[group])
    return choices | ({"dataset": "images"} if choices.get("dataset") == "auto" else {})


def summary_of(job: Job) -> dict[str, Any]:
    """What tells this run from others in a comparison."""
    config = job.config
    choices = choices_of(job)
    keys = ["seed", "sketch.size", "batch.points", "trainer.max_steps"]
    keys += [override.partition("=")[0].lstrip("+~") for override in job.overrides]
    values = {key: OmegaConf.select(config, key, default=None) for key in keys if key not in choices}
    plain = {key: str(value) if OmegaConf.is_config(value) else value for key, value in values.items()}
    return choices | {"experiment": choices["experiment"] or "default"} | plain


def _locked(directory: Path) -> FileLock | None:
    """None where the file system has no locks."""
    lock = FileLock(directory / _LOCK, timeout=0)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise UserError(f"Another run is at work in {directory}. Wait for it, or choose another directory.") from None
    except (OSError, NotImplementedError):
        return None
    return lock


def refuse_live_run(directory: Path) -> None:
    if (directory / _LOCK).exists() and (lock := _locked(directory)):
        lock.release()


@contextmanager
def sole_use_of(directory: Path) -> Iterator[None]:
    """The system frees the lock if the run is killed."""
    locks: list[FileLock | None] = []
    ranks.on_first_rank(lambda: locks.append(_locked(directory)))
    try:
        yield
    finally:
        for lock in filter(None, locks):
            lock.release()


def prepare_directory(job: Job) -> None:
    """An earlier run's results in the same directory must not pass for this one's."""
    if job.resumed:
        return
    if (job.directory / "run.json").exists():
        earlier = job.directory / f"replaced-{time.strftime('%Y%m%d-%H%M%S')}"
        earlier.mkdir(exist_ok=True)
        log.warning("This directory held a run, which is now in %s.", earlier)
        for name in _RESULTS:
            path = job.directory / name
            if path.exists():
                is_input = str(path) in job.config.sketch.values()
                (shutil.copy if is_input else shutil.move)(path, earlier / name)
    save_job(job)
