"""A run's directory: its lock, its log, run.json to resume it, and resolved.yaml to repeat it."""

import json
import logging
import shlex
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf import MISSING, OmegaConf

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.console import also_logging_to
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.runs.conf import option_named, plain, typed_values
from clsgd_lightning.runs.migrate import RUN_VERSION
from clsgd_lightning.runs.run import Run
from clsgd_lightning.schema import AUTO
from clsgd_lightning.sketching.sketch import Sketch

log = logging.getLogger(__name__)

_LOCK = ".lock"
_PACKAGES = ("clsgd-lightning", "torch", "pytorch-lightning", "numpy")
_RESULTS = ["stages", "checkpoints", "figures", "metrics.json", "report.html", "run.json", "resolved.yaml"]
_RESULTS += ["prior.safetensors", "sketch.safetensors"]


@contextmanager
def run_directory(run: Run) -> Iterator[None]:
    """Holds the directory for this run alone, and records the settings there. The system frees a killed run's lock."""
    with ExitStack() as held:
        ranks.on_first_rank(lambda: _take_over(run, held))
        try:
            yield
        except KeyboardInterrupt:
            log.warning("Stopped. Continue with: clsgd train %s", shlex.quote(f"resume={run.directory}"))
            raise


def _take_over(run: Run, held: ExitStack) -> None:
    if lock := _acquired_lock(run.directory):
        held.callback(lock.release)
    if not run.is_resumed and (run.directory / "run.json").exists():
        _put_aside_earlier_run(run)
    held.enter_context(also_logging_to(run.directory / "train.log"))
    versions = {name: found.version for name in _PACKAGES for found in distributions(name=name)}
    record = run.origin | {"version": RUN_VERSION, "versions": versions, "written_in": str(run.directory)}
    write_atomically(run.directory / "run.json", json.dumps(record | {"settings": plain(run.config)}, indent=2))
    resolved = run.directory / "resolved.yaml"
    if not run.is_resumed or not resolved.exists():
        config = run.config.copy()
        if isinstance(run.source, Sketch):
            config.sketch.file = str(run.directory / "sketch.safetensors")
        elif run.source is not None:  # a path must then be given, or the run would repeat on the package's data
            config.dataset.path = MISSING
        write_atomically(resolved, OmegaConf.to_yaml(config))
    log.info("Recipe: %s. The settings are in %s.", run.config.recipe, resolved)


def _acquired_lock(directory: Path) -> FileLock | None:
    """Returns None where the file system has no locks."""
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
    if (directory / _LOCK).exists() and (lock := _acquired_lock(directory)):
        lock.release()


def _put_aside_earlier_run(run: Run) -> None:
    """Its results must not pass for this run's."""
    earlier = run.directory / f"replaced-{time.strftime('%Y%m%d-%H%M%S')}"
    earlier.mkdir(exist_ok=True)
    log.warning("This directory held a run, which is now in %s.", earlier)
    for path in (run.directory / name for name in _RESULTS if (run.directory / name).exists()):
        is_input = str(path) in run.config.sketch.values()
        (shutil.copy if is_input else shutil.move)(path, earlier / path.name)


def labels_of(run: Run) -> dict[str, Any]:
    """Returns what tells this run from others in a comparison: its options, its sizes, and whatever was typed."""
    config, choices = run.config, run.origin["choices"]
    labels = {"experiment": choices.get("experiment") or "default", "recipe": choices.get("recipe", AUTO)}
    labels |= {"recipe": config.recipe} if labels["recipe"] == AUTO else {}
    for group in ("dataset", "algorithm", "features", "frequencies", "network", "sampler"):
        if group in config:
            labels[group] = choices[group] if choices.get(group, AUTO) != AUTO else option_named(group, config[group])
    requested = OmegaConf.create(run.origin["requested"] or {})
    typed = typed_values(run.origin["overrides"])
    for key in ("seed", "sketch.size", "batch.points", "trainer.max_steps", *typed):
        # A setting that only gives another its value is in the config as it was requested.
        value = OmegaConf.select(config, key, default=OmegaConf.select(requested, key))
        if key not in labels and (key in typed or value not in (None, AUTO)):
            labels[key] = choices.get(key) or (str(value) if OmegaConf.is_config(value) else value)
    return labels
