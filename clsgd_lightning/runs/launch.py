"""From a config that Hydra has composed to a run, for the command line and for `train` in Python."""

import logging
import os
import re
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.compute.cores import usable_cores
from clsgd_lightning.errors import UserError
from clsgd_lightning.runs import conf
from clsgd_lightning.runs.migrate import RUN_VERSION, migrated_settings
from clsgd_lightning.runs.resuming import continued_after_requeue, resumed_run
from clsgd_lightning.runs.run import Run
from clsgd_lightning.schema import AUTO
from clsgd_lightning.signals.streams import Stream, is_labelled, is_stream
from clsgd_lightning.sketching.sketch import Sketch

if TYPE_CHECKING:
    from pytorch_lightning import Callback
    from pytorch_lightning.loggers import Logger


def requested_run(config: DictConfig, directory: Path, sweep: Path | None = None, swept: Sequence[str] = ()) -> Run:
    """Returns the run that Hydra's current job asks for. `swept` are the overrides that differ among a sweep's jobs."""
    overrides = list(HydraConfig.get().overrides.task)
    if config.resume is not None:
        return resumed_run(config, overrides)
    choices = {group: name for group, name in HydraConfig.get().runtime.choices.items() if "hydra/" not in group}
    written = {key: value for key, value in conf.plain(config).items() if key != "hydra"}
    version = written.get("version", RUN_VERSION - 1)  # the resolved.yaml of an earlier release states none
    typed = conf.typed_values(overrides)
    settings = migrated_settings(written, version) | {key: x for key, x in conf.flat(written).items() if key in typed}

    for key, value in settings.items():
        # A reference such as ${sketch.size} waits for the merge. A resolver such as ${now:…} needs Hydra, and cannot.
        if key in conf.PATH_KEYS or re.search(r"\$\{(?!oc\.)[\w.]+:", str(value)):
            value = OmegaConf.select(config, key, throw_on_missing=True)
            settings[key] = conf.plain(value, resolve=True) if OmegaConf.is_config(value) else value
        if key in conf.PATH_KEYS and value == "":
            raise UserError(f"{key} is empty. Give a path, or leave it out.")
        if key in conf.PATH_KEYS and value is not None:  # absolute, so that the run can be resumed from anywhere
            settings[key] = os.path.abspath(os.path.expanduser(str(value)))

    if settings["recipe"] == AUTO:  # the file of the user's own recipe need not repeat its name
        settings["recipe"] = choices.get("recipe", AUTO)
    requested = conf.nested(settings)
    agents_id = os.environ.get("WANDB_RUN_ID") if "WANDB_SWEEP_ID" in os.environ else None
    origin = {"choices": choices, "overrides": overrides, "requested": conf.plain(requested), "swept": list(swept)}
    origin |= {"run_id": agents_id or uuid.uuid4().hex[:10], "slurm_job": os.environ.get("SLURM_JOB_ID")}
    origin |= {"group": sweep and "/".join(sweep.parts[-2:]), "is_migrated": version < RUN_VERSION}
    run = Run(directory, config=requested, origin=origin)
    return run if config.output else continued_after_requeue(run)


def train(
    *overrides: str,
    data: Any = None,
    callbacks: Sequence["Callback"] = (),
    loggers: Sequence["Logger"] = (),
    directory: str | os.PathLike[str] | None = None,
) -> Run:
    """Sketches, trains and reports, as `clsgd train` does.

    Parameters
    ----------
    overrides
        As on the command line.
    data
        A path, a `Sketch`, a data frame, an array or a sequence of arrays; or any iterable of batches, such as a
        generator or a DataLoader, which is read once in flat memory. Arrays are images, unless `dataset=` says
        otherwise or a stream's batches can only be rows.
    callbacks, loggers
        Lightning's, for the Trainer of every stage, beside those in the settings.
    directory
        The run's directory. By default a new one under outputs/.

    Returns
    -------
    Run
        With its `prior`, `metrics` and `directory`.

    Examples
    --------
    >>> run = train("dataset=spiral", "dataset.points=9000", "recipe=mixture", "mixture.steps=20", "logger=csv")
    >>> run.metrics["kept_stage"]
    'mixture'
    """
    if not all(isinstance(override, str) for override in overrides):
        raise UserError('Overrides are text, such as "seed=1". Pass arrays as data=.')
    words = [conf.with_quoted_path(override) for override in overrides]
    rivals = {"sketch.file"} if isinstance(data, Sketch) else {"sketch.file", "dataset.path"}
    if data is not None and rivals & set(conf.typed_values(overrides)):
        raise UserError("Give the data once: as data=, or in the overrides.")
    if isinstance(data, str | os.PathLike):
        words.append(f"{'sketch.file' if Path(data).suffix == '.safetensors' else 'dataset.path'}={conf.quoted(data)}")
        data = None
    elif is_stream(data):
        data = Stream(data)
    elif is_labelled(data):
        data = data[0]
    if directory is not None:
        words.append(f"hydra.run.dir={conf.quoted(directory)}")

    with _leaving_no_trace(), conf.explaining_hydra("train"):
        from clsgd_lightning.runs.processes import on_all_ranks  # importing Lightning leaves a trace too
        from clsgd_lightning.runs.train import execute

        torch.set_num_threads(min(torch.get_num_threads(), usable_cores()))
        config = conf.composed(words)
        HydraConfig.instance().set_config(config)
        OmegaConf.clear_cache(config)
        run = requested_run(config, Path(config.hydra.run.dir).expanduser().resolve())
        run.origin.setdefault("is_of_memory", data is not None)
        return on_all_ranks(execute, replace(run, source=data, callbacks=callbacks, loggers=loggers))


@contextmanager
def _leaving_no_trace() -> Iterator[None]:
    """Lightning and W&B set variables and add log handlers, and Hydra keeps its config in a singleton."""
    environment = dict(os.environ)
    threads = torch.get_num_threads()
    hydra_config = HydraConfig.instance().cfg
    loggers = [logging.getLogger(name) for name in ("", "clsgd_lightning", "pytorch_lightning", "lightning_fabric")]
    states = [(logger.level, list(logger.handlers), logger.propagate) for logger in loggers]
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            yield
    finally:
        for name in set(os.environ) - set(environment):
            del os.environ[name]
        os.environ.update(environment)
        torch.set_num_threads(threads)
        HydraConfig.instance().cfg = hydra_config
        for logger, (level, handlers, propagate) in zip(loggers, states, strict=True):
            logger.setLevel(level)
            logger.handlers[:] = handlers
            logger.propagate = propagate
