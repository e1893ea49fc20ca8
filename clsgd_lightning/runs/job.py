"""A job, which is a command with its settings, and the run that comes of it."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.priors.file import load_prior
from clsgd_lightning.priors.prior import Prior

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
_last_config: dict[str, bytes] = {}


@dataclass(frozen=True)
class Job:
    """settings: the config as plain values. Once the job is planned, none of them is `auto`.

    choices, overrides: the option taken in each config group, and the command line. They only label the run.
    requested: the settings before they were resolved. reason: what implied the recipe.
    trials: the gain on validation data of each candidate that was tried. swept: the overrides that a sweep varies.
    """

    command: str
    settings: dict[str, Any]
    directory: Path
    choices: dict[str, Any]
    overrides: list[str]
    group: str | None
    run_id: str
    resumed: bool = False
    slurm_job: str | None = None
    data: Any = None
    callbacks: Sequence[Any] = ()
    loggers: Sequence[Any] = ()
    requested: dict[str, Any] | None = None
    trials: dict[str, float] = field(default_factory=dict)
    reason: str = ""
    swept: Sequence[str] = ()

    def using(self, config: DictConfig) -> "Job":
        settings: Any = OmegaConf.to_container(config)
        return replace(self, settings=settings, requested=self.requested or self.settings)

    @property
    def config(self) -> DictConfig:
        """A fresh copy. A run asks for dozens, and unpickling one is four times as quick as building it."""
        key = repr(self.settings)
        if (pickled := _last_config.get(key)) is None:
            config = OmegaConf.create(self.settings)
            OmegaConf.set_struct(config, True)
            _last_config.clear()
            pickled = _last_config[key] = pickle.dumps(config)
        return pickle.loads(pickled)


@dataclass(frozen=True)
class Run:
    """What `train` returns. Its `prior` is read from the directory on first use.

    Parameters
    ----------
    directory
        The run's directory.
    metrics
        Its metrics.json. It is empty on every rank but the first.
    network_class
        The class of the network, to open the prior with.

    Examples
    --------
    >>> run = train("dataset=spiral", "dataset.points=9000", "recipe=mixture", "mixture.steps=20", "logger=csv")
    >>> run.prior.layout.dimension
    2
    """

    directory: Path
    metrics: dict[str, Any]
    network_class: type | None = None

    @cached_property
    def prior(self) -> Prior:
        return load_prior(self.directory / "prior.safetensors", self.network_class)
