"""`train`: a run from Python, with the command line's overrides."""

import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
import torch
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf, open_dict

from clsgd_lightning.compute.cores import usable_cores
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.tables.frames import is_frame
from clsgd_lightning.runs.configs import config_dir
from clsgd_lightning.runs.job import Job, Run, new_job, resumed_job
from clsgd_lightning.runs.overrides import completed, dataset_like, given_values, quoted
from clsgd_lightning.runs.settings import explaining_hydra
from clsgd_lightning.signals.streams import Stream, is_stream
from clsgd_lightning.sketching.sketch import Sketch

if TYPE_CHECKING:
    from pytorch_lightning import Callback
    from pytorch_lightning.loggers import Logger


def job_from(command: str, config: DictConfig, directory: Path, sweep: Path | None = None) -> Job:
    """From a config that Hydra has just composed."""
    hydra_config = HydraConfig.get()
    overrides = list(hydra_config.overrides.task)
    settings = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    assert isinstance(settings, dict)
    if command == "train" and config.resume is not None:
        return resumed_job(Path(str(config.resume)).expanduser(), settings, overrides)
    choices = {group: name for group, name in hydra_config.runtime.choices.items() if not group.startswith("hydra/")}
    return new_job(command, settings, directory, choices, overrides, sweep)


def _composed(overrides: list[str]) -> Job:
    """Hydra keeps its state in singletons, which the caller may be using for an application of their own."""
    application = GlobalHydra.instance().hydra
    current = HydraConfig.instance().cfg
    GlobalHydra.instance().clear()
    try:
        with explaining_hydra("train"), hydra.initialize_config_dir(str(config_dir()), version_base="1.3"):
            config = hydra.compose("config", overrides, return_hydra_config=True)
            HydraConfig.instance().set_config(config)
            OmegaConf.clear_cache(config)
            directory = Path(config.hydra.run.dir).expanduser().resolve()
            with open_dict(config):
                del config["hydra"]
            return job_from("train", config, directory)
    finally:
        GlobalHydra.instance().hydra = application
        HydraConfig.instance().cfg = current


@contextmanager
def _leaving_no_trace() -> Iterator[None]:
    """Lightning and W&B set variables and add log handlers, some of them as they are imported."""
    environment = dict(os.environ)
    threads = torch.get_num_threads()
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
        for logger, (level, handlers, propagate) in zip(loggers, states, strict=True):
            logger.setLevel(level)
            logger.handlers[:] = handlers
            logger.propagate = propagate


def _holds_rows(data: Any) -> bool:
    if isinstance(data, Stream):
        return data.likely_signal() == "points"
    return is_frame(data[0] if isinstance(data, list) and data else data)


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
        Of the run. By default a new one under outputs/.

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
    words = list(overrides)
    given = given_values(list(overrides))
    rivals = {"sketch.file"} if isinstance(data, Sketch) else {"sketch.file", "dataset.path"}
    if data is not None and rivals & set(given):
        raise UserError("Give the data once: as data=, or in the overrides.")
    if isinstance(data, str | os.PathLike):
        is_sketch = Path(data).suffix == ".safetensors"
        words = [*words, f"{'sketch.file' if is_sketch else 'dataset.path'}={quoted(data)}"]
        data = None
    elif isinstance(data, Sketch) and "resume" not in given:
        words += dataset_like(data.layout, given)
    elif is_stream(data):
        data = Stream(data)
    if not {"dataset", "experiment", "resume", "sketch.like"} & set(given) and _holds_rows(data):
        words.append("dataset=array")
    if directory is not None:
        words.append(f"hydra.run.dir={quoted(directory)}")
    with _leaving_no_trace():
        from clsgd_lightning.runs.processes import execute

        torch.set_num_threads(min(torch.get_num_threads(), usable_cores()))
        return execute(replace(_composed(completed(words)), data=data, callbacks=callbacks, loggers=loggers))
