"""`train`: a run from Python, with the command line's overrides."""

import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf, open_dict

from clsgd_lightning.compute.cores import usable_cores
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.tables.frames import is_frame
from clsgd_lightning.runs.job import Job, Run
from clsgd_lightning.runs.settings.files import composed, quoted
from clsgd_lightning.runs.settings.overrides import completed, given_values
from clsgd_lightning.runs.settings.unknown_keys import explaining_hydra
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.streams import Stream, is_labelled, is_stream
from clsgd_lightning.sketching.sketch import Sketch

if TYPE_CHECKING:
    from pytorch_lightning import Callback
    from pytorch_lightning.loggers import Logger


def _job_of(overrides: list[str], layout: Layout | None) -> Job:
    """`HydraConfig` is a singleton too, which `${hydra:…}` reads."""
    from clsgd_lightning.runs.launching.jobs import job_from  # it imports Lightning, which must leave no trace

    current = HydraConfig.instance().cfg
    try:
        with explaining_hydra("train"):
            config = composed(completed(overrides, layout=layout))
            HydraConfig.instance().set_config(config)
            OmegaConf.clear_cache(config)
            directory = Path(config.hydra.run.dir).expanduser().resolve()
            with open_dict(config):
                del config["hydra"]
            return job_from("train", config, directory, layout=layout)
    finally:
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
    words = list(overrides)
    given = given_values(list(overrides))
    rivals = {"sketch.file"} if isinstance(data, Sketch) else {"sketch.file", "dataset.path"}
    if data is not None and rivals & set(given):
        raise UserError("Give the data once: as data=, or in the overrides.")
    if isinstance(data, str | os.PathLike):
        is_sketch = Path(data).suffix == ".safetensors"
        words = [*words, f"{'sketch.file' if is_sketch else 'dataset.path'}={quoted(data)}"]
        data = None
    elif is_stream(data):
        data = Stream(data)
    elif is_labelled(data):
        data = data[0]
    if not {"dataset", "experiment", "resume", "sketch.like"} & set(given) and _holds_rows(data):
        words.append("dataset=array")
    if directory is not None:
        words.append(f"hydra.run.dir={quoted(directory)}")
    with _leaving_no_trace():
        from clsgd_lightning.runs.launching.processes import execute

        torch.set_num_threads(min(torch.get_num_threads(), usable_cores()))
        job = _job_of(words, data.layout if isinstance(data, Sketch) else None)
        return execute(replace(job, data=data, callbacks=callbacks, loggers=loggers))
