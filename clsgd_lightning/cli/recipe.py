"""The stages that a config asks for."""

from typing import Any

from omegaconf import DictConfig

from clsgd_lightning.cli import building
from clsgd_lightning.errors import UserError, require_choice, require_count, require_positive
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.clsgd import CLSGD
from clsgd_lightning.training.datamodule import SketchDataModule
from clsgd_lightning.training.mixture_fit import MixtureFit
from clsgd_lightning.training.naive import GridDescent
from clsgd_lightning.training.samplers import MixtureSampler, RegularSampler, Sampler
from clsgd_lightning.training.warm_start import WarmStart

_PRECISIONS = ("32", "32-true", "bf16-mixed", "16-mixed")


class Recipe:
    """The modules that a config asks for. Building them checks their settings."""

    def __init__(self, config: DictConfig, sketch: Sketch) -> None:
        self.config, self.sketch = config, sketch
        self.sigma_range = building.sigma_range(config, sketch.layout)
        self.steps = {
            "mixture": require_count("mixture.steps", config.mixture.steps),
            "warm_start": require_count("warm_start.steps", config.warm_start.steps, 0),
            "clsgd": require_count("trainer.max_steps", config.trainer.max_steps, 0),
        }
        require_positive("trainer.checkpoint_seconds", config.trainer.checkpoint_seconds, allow_zero=True)
        self.precision: Any = require_choice("trainer.precision", str(config.trainer.precision), _PRECISIONS)
        self.network: NetworkPrior | None = None
        if config.algorithm._target_ is None:
            self.steps |= {"warm_start": 0, "clsgd": 0}
        else:
            self.network = building.network_prior(config, sketch)
            building.estimator(config, self.network)
            self.regular = isinstance(self.clsgd(), GridDescent)
            self.importance = not self.regular and config.sampler._target_.endswith(MixtureSampler.__name__)
            if not self.steps["warm_start"] and not self.steps["clsgd"]:
                raise UserError("trainer.max_steps and warm_start.steps are both 0, so nothing would be trained.")
            if not self.importance and not self.steps["warm_start"]:
                self.steps["mixture"] = 0

    def check(self) -> None:
        mixture = self.mixture_fit().to_prior(self.sigma_range)
        if self.network is not None:
            self.warm_start(mixture)
            self.datamodule(mixture)

    def mixture_fit(self) -> MixtureFit:
        settings = {key: value for key, value in self.config.mixture.items() if key != "steps"}
        return MixtureFit(self.sketch, seed=self.config.seed, **settings)

    def warm_start(self, mixture: MixturePrior) -> WarmStart:
        assert self.network is not None
        settings = {key: value for key, value in self.config.warm_start.items() if key != "steps"}
        return WarmStart(self.network, mixture, seed=self.config.seed, **settings)

    def clsgd(self) -> CLSGD:
        return building.build(self.config.algorithm, self.network, **self.config.optimizer)

    def datamodule(self, mixture: MixturePrior | None) -> SketchDataModule:
        assert self.network is not None
        batch, smoothing = self.config.batch, None
        if self.regular:
            sampler: Sampler = RegularSampler(batch.points_per_axis, self.sketch.dimension)
        elif self.importance:
            if self.config.algorithm.get("alpha") is not None:
                raise UserError("algorithm.alpha is for uniform grids. Use sampler=uniform, or algorithm.alpha=null.")
            sampler = building.build(self.config.sampler, mixture)
            smoothing = (self.sigma_range[0],) * 2  # a proposal without noise may be too thin to cover the model
        else:
            sampler = building.build(self.config.sampler)
        noise = self.network.sigma_range or smoothing
        return SketchDataModule(self.sketch, sampler, batch.points, batch.frequencies, noise, self.config.seed)
