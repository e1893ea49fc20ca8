"""The steps that a config lists under `stages`."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

from omegaconf import DictConfig, OmegaConf
from pytorch_lightning.utilities.model_helpers import is_overridden
from torch import Tensor

from clsgd_lightning import schema
from clsgd_lightning.compute.threads import serial_torch, threads_for_steps_of
from clsgd_lightning.errors import UserError, require_count
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.runs.settings import building
from clsgd_lightning.runs.settings.recipes import uses_proposal
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.datamodule import SketchDataModule
from clsgd_lightning.training.samplers import RegularSampler, Sampler
from clsgd_lightning.training.stage import Stage

Priors = Mapping[str, Any]  # and the images of a synthesis
Built = tuple[Stage, SketchDataModule | None]


@dataclass(frozen=True)
class Step:
    """One stage of a run: how to build it from the priors of the stages before, and how to get its own."""

    name: str
    steps: int
    points: int  # how many points or frequencies a step works on, which sets the number of threads
    build: Callable[[Priors], Built]
    result: Callable[[Any], Any] = attrgetter("prior")
    precision: str = "32-true"
    gives_image: bool = False
    has_own_threads: bool = False  # and torch's would only spin beside them

    def threads(self) -> AbstractContextManager[Any]:
        return serial_torch() if self.has_own_threads else threads_for_steps_of(self.points)

    def built(self, earlier: Priors) -> Built:
        stage, datamodule = self.build(earlier)
        stage.name = self.name
        return stage, datamodule


class Recipe:
    """`steps` lists the stages in order, and the rest is what they share. `gain` scores a prior on validation data.

    The `_target_` of a stage is a subclass of `Stage`, or a function from this recipe to a `Step`, as in steps.py.
    Only recipe=direct has `raw_images` and their `layout`, in place of a sketch.
    """

    def __init__(
        self,
        config: DictConfig,
        sketch: Sketch | None,
        gain: Callable[[Prior], float] | None = None,
        raw_images: Sequence[Tensor] = (),
        layout: Layout | None = None,
    ) -> None:
        self.config, self._sketch, self.gain, self.raw_images = config, sketch, gain, raw_images
        self.name = config.recipe
        self.layout = sketch.layout if sketch else layout or Layout("pixels", config.dataset.patch_size)
        self.sigma_range = building.sigma_range(config, self.layout)
        self.trainer = building.section_of(config, schema.Trainer)
        self.network_class = building.target_of(config.network)
        listed = [self._step(str(name), node) for name, node in config.stages.items() if node is not None]
        self.steps = [step for step in listed if step.steps]
        if not self.steps:
            raise UserError(f"Every stage of recipe={self.name} has 0 steps, so nothing would be trained.")

    @property
    def sketch(self) -> Sketch:
        assert self._sketch is not None
        return self._sketch

    @cached_property
    def network(self) -> Any:
        """The prior that the `network` group names. All the stages that train it share it."""
        prior = building.network_prior(self.config, self.sketch)
        building.estimator(self.config, prior)
        return prior

    @property
    def has_regular_grid(self) -> bool:
        return getattr(building.target_of(self.config.algorithm), "regular_grid", False)

    def datamodule(self, prior: Prior | None, mixture: Prior | None) -> SketchDataModule:
        """The grids and frequencies that CL-SGD fits a prior on."""
        batch = self.config.batch
        smoothing = None
        if getattr(prior, "draws_own_grid", False):
            return SketchDataModule(self.sketch, None, batch.points, batch.frequencies, seed=self.config.seed)
        if self.has_regular_grid:
            sampler: Sampler = RegularSampler(batch.points_per_axis, self.sketch.dimension)
        elif uses_proposal(self.config):
            if self.config.algorithm.get("alpha") is not None:
                raise UserError("algorithm.alpha is for uniform grids. Use sampler=uniform, or algorithm.alpha=null.")
            if mixture is None:
                raise UserError("sampler=mixture needs a stage named mixture before it. Add one, or use sampler=sobol.")
            sampler = building.build(self.config.sampler, mixture)
            smoothing = (self.sigma_range[0],) * 2  # a proposal without noise may be too thin to cover the model
        else:
            sampler = building.build(self.config.sampler)
        noise = getattr(prior, "sigma_range", None) or smoothing
        return SketchDataModule(self.sketch, sampler, batch.points, batch.frequencies, noise, self.config.seed)

    def _step(self, name: str, node: DictConfig) -> Step:
        if not name.isidentifier() or name in ("sketch", "train"):
            raise UserError(f"A stage cannot be named {name}. Choose a plain word other than sketch or train.")
        target = building.target_of(node)
        if not (inspect.isclass(target) and issubclass(target, Stage)):
            return replace(building.build(node, self), name=name)
        steps = require_count(f"stages.{name}.steps", node.get("steps"), 0)
        settings = OmegaConf.masked_copy(node, [str(key) for key in node if key != "steps"])
        return Step(name, steps, self.config.batch.points, partial(self._stage_of_class, settings), self.prior_of)

    def _stage_of_class(self, settings: DictConfig, earlier: Priors) -> Built:
        """Its constructor gets, by their names, the arguments that the run has and its settings do not give."""
        wanted = set(inspect.signature(building.target_of(settings)).parameters) - set(settings)
        at_hand: dict[str, Any] = {"sketch": self._sketch, "layout": self.layout, "sigma_range": self.sigma_range}
        at_hand |= {"dimension": self.layout.dimension, "seed": self.config.seed} | copy.deepcopy(dict(earlier))
        if "prior" in wanted:
            at_hand["prior"] = at_hand[list(earlier)[-1]] if earlier else self.network
        stage = building.build(settings, **{name: at_hand[name] for name in wanted & set(at_hand)})
        if is_overridden("train_dataloader", stage):
            return stage, None
        return stage, self.datamodule(getattr(stage, "prior", None), earlier.get("mixture"))

    def prior_of(self, stage: Any) -> Prior:
        return stage.to_prior(self.sigma_range) if hasattr(stage, "to_prior") else stage.prior

    def check(self) -> list[Stage]:
        """Building a stage checks its settings."""
        priors: dict[str, Any] = {}
        stages = []
        for step in self.steps:
            stage, datamodule = step.built(priors)
            if datamodule is not None:
                datamodule.held_back_batch()
            stage.optimizer_and_schedule(step.steps)
            priors[step.name] = step.result(stage)
            stages.append(stage)
        return stages
