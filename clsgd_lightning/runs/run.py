"""A run: a config, and the directory that its results go to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.priors.file import load_prior
from clsgd_lightning.priors.prior import Prior

if TYPE_CHECKING:
    from clsgd_lightning.evaluation.validation import Validator
    from clsgd_lightning.runs.data import Data


@dataclass(eq=False)
class Run:
    """What `train` returns, and what each stage is given. Its `prior` is read from the directory on first use.

    Parameters
    ----------
    directory
        The run's directory.
    metrics
        Its metrics.json. It is empty on every rank but the first.
    network_class
        The class of the network, to open the prior with.
    config
        Its settings. Once the data is open, none of them is left to choose.
    origin
        How it was started, as in run.json: the `overrides`, the `choices` in the config groups, and its labels.
    source, callbacks, loggers
        The data in memory, and Lightning's objects, that the caller of `train` has given.
    is_resumed
        Whether it goes on from what its directory holds.

    Examples
    --------
    >>> run = train("dataset=spiral", "dataset.points=9000", "recipe=mixture", "mixture.steps=20", "logger=csv")
    >>> run.prior.layout.dimension
    2
    """

    directory: Path
    metrics: dict[str, Any] = field(default_factory=dict)
    network_class: type | None = None
    config: DictConfig = field(default_factory=OmegaConf.create, repr=False)
    origin: dict[str, Any] = field(default_factory=dict, repr=False)
    source: Any = field(default=None, repr=False)
    callbacks: Sequence[Any] = field(default=(), repr=False)
    loggers: Sequence[Any] = field(default=(), repr=False)
    is_resumed: bool = False

    # These are set while the run is at work, on each rank.
    device: torch.device = field(default=torch.device("cpu"), init=False, repr=False)
    data: Data = field(init=False, repr=False)
    validator: Validator = field(init=False, repr=False)
    fit: Callable[..., Any] = field(init=False, repr=False)  # trains the module of a stage; see `fitting.StageFit`

    @cached_property
    def prior(self) -> Prior:
        return load_prior(self.directory / "prior.safetensors", self.network_class)
