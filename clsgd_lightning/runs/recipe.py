"""The stages that a config asks for."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from clsgd_lightning.errors import UserError, require_choice, require_count, require_positive
from clsgd_lightning.priors.corrected import CorrectedPrior
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.runs import building
from clsgd_lightning.runs.recipe_choice import implied_recipe, uses_proposal
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.datamodule import SketchDataModule
from clsgd_lightning.training.mixture_fit import MixtureFit
from clsgd_lightning.training.particles import ParticleFit
from clsgd_lightning.training.samplers import RegularSampler, Sampler
from clsgd_lightning.training.score_matching import ScoreMatching
from clsgd_lightning.training.stage import Stage
from clsgd_lightning.training.synthesis import Synthesis
from clsgd_lightning.training.warm_start import Distillation, WarmStart

Priors = Mapping[str, Any]  # and the images of a synthesis
Built = tuple[Stage, SketchDataModule | None]
_PRECISIONS = ("32", "32-true", "bf16", "bf16-mixed", "16", "16-mixed")


@dataclass(frozen=True)
class Step:
    """One stage of a run: how to build it from the priors of the stages before, and how to get its own."""

    name: str
    steps: int
    points: int  # or frequencies, in each step
    build: Callable[[Priors], Built]
    result: Callable[[Any], Any] = attrgetter("prior")
    precision: str = "32-true"
    gives_image: bool = False


def _without_steps(section: DictConfig) -> dict[Any, Any]:
    return {key: value for key, value in section.items() if key != "steps"}


def _with_teacher(stage: WarmStart) -> Prior:
    """A prior of points keeps the density that it was taught."""
    prior = copy.deepcopy(stage.prior)
    if prior.layout.signal == "points":
        prior.teacher = stage.teacher if isinstance(stage, Distillation) else stage.mixture
    return prior


class Recipe:
    """`steps` lists the stages of `config.recipe` in order. `gain` scores a prior on validation data.

    Only recipe=direct has `raw_images`, in place of a sketch.
    """

    def __init__(
        self,
        config: DictConfig,
        sketch: Sketch | None,
        gain: Callable[[Prior], float] | None = None,
        raw_images: Sequence[Tensor] = (),
    ) -> None:
        self.config, self._sketch, self.raw_images = config, sketch, raw_images
        self.layout = sketch.layout if sketch else Layout("pixels", config.dataset.patch_size)
        self.sigma_range = building.sigma_range(config, self.layout)
        require_positive("trainer.checkpoint_seconds", config.trainer.checkpoint_seconds, allow_zero=True)
        precision = require_choice("trainer.precision", str(config.trainer.precision), _PRECISIONS)

        self.gain, self.precision = gain, precision
        self.network_class: type | None = None
        self.name = implied_recipe(config)[0] if config.recipe == "auto" else config.recipe
        recipes = {
            "mixture": self._mixture_recipe,
            "correction": self._correction_recipe,
            "warm_start": self._warm_start_recipe,
            "scratch": self._scratch_recipe,
            "synthesis": self._synthesis_recipe,
            "direct": self._direct_recipe,
        }
        self.steps = [step for step in recipes[self.name]() if step.steps]

    @property
    def sketch(self) -> Sketch:
        assert self._sketch is not None
        return self._sketch

    def _count(self, key: str, least: int = 1) -> int:
        return require_count(key, attrgetter(key)(self.config), least)

    def _mixture_recipe(self) -> list[Step]:
        steps = self._count("mixture.steps")
        return [Step("mixture", steps, self._count("mixture.frequencies"), self._mixture, self._fitted)]

    def _correction_recipe(self) -> list[Step]:
        self._prepare_network()
        correction = replace(self._clsgd_step(), build=self._correction, result=lambda stage: stage.settle(self.gain))
        return [*self._mixture_recipe(), correction, self._teaching_step("distillation", self._distillation)]

    def _warm_start_recipe(self) -> list[Step]:
        self._prepare_network()
        return [*self._mixture_recipe(), self._teaching_step("warm_start", self._warm_start), self._clsgd_step()]

    def _scratch_recipe(self) -> list[Step]:
        if self.config.trainer.max_steps == 0:
            raise UserError("trainer.max_steps and warm_start.steps are both 0, so nothing would be trained.")
        self._prepare_network()
        proposal = self._mixture_recipe() if self.importance else []
        return [*proposal, self._clsgd_step()]

    def _synthesis_recipe(self) -> list[Step]:
        patches = self._count("synthesis.side") ** 2
        steps = self._count("synthesis.steps")
        return [
            Step(
                "synthesis", steps, patches, self._synthesis, lambda stage: stage.image.detach().cpu(), gives_image=True
            ),
            *self._direct_recipe(),
        ]

    def _direct_recipe(self) -> list[Step]:
        self.network_class = building.target_of(self.config.network)
        pixels = self._count("score_matching.crops") * self._count("score_matching.crop_side") ** 2
        steps = self._count("score_matching.steps")
        return [Step("score_matching", steps, pixels, self._score_matching, precision=self.precision)]

    def _prepare_network(self) -> None:
        self.network = building.network_prior(self.config, self.sketch)
        self.network_class = type(self.network.network)
        building.estimator(self.config, self.network)
        self.regular = getattr(building.target_of(self.config.algorithm), "regular_grid", False)
        self.importance = uses_proposal(self.config)

    def _clsgd_step(self) -> Step:
        points = self._count("batch.points")
        if self.regular:
            points = self._count("batch.points_per_axis") ** self.sketch.dimension
        return Step("clsgd", self._count("trainer.max_steps", 0), points, self._clsgd, precision=self.precision)

    def _teaching_step(self, name: str, build: Callable[[Priors], Built]) -> Step:
        result = _with_teacher if name == "distillation" or not self.config.trainer.max_steps else attrgetter("prior")
        return Step(name, self._count(f"{name}.steps", 0), self._count(f"{name}.points"), build, result)

    def check(self) -> list[Stage]:
        """Building a stage checks its settings."""
        priors: dict[str, Any] = {}
        stages = []
        for step in self.steps:
            stage, _ = step.build(priors)
            stage.optimizer_and_schedule(step.steps)
            priors[step.name] = step.result(stage)
            stages.append(stage)
        return stages

    def _mixture(self, earlier: Priors) -> Built:
        settings = self.config.mixture
        if settings.components == "auto" and self.layout.signal == "points":
            return ParticleFit(self.sketch, settings.frequencies, settings.learning_rate, self.config.seed), None
        return MixtureFit(self.sketch, seed=self.config.seed, **_without_steps(self.config.mixture)), None

    def _fitted(self, fit: MixtureFit | ParticleFit) -> MixturePrior:
        return fit.to_prior(self.sigma_range)

    def _warm_start(self, earlier: Priors) -> Built:
        mixture = earlier["mixture"]
        assert isinstance(mixture, MixturePrior)
        return WarmStart(self.network, mixture, seed=self.config.seed, **_without_steps(self.config.warm_start)), None

    def _clsgd(self, earlier: Priors) -> Built:
        if "warm_start" in earlier:
            self.network.load_state_dict(earlier["warm_start"].state_dict())
        return self._fitting(self.network, earlier.get("mixture"))

    def _correction(self, earlier: Priors) -> Built:
        mixture = earlier["mixture"]
        assert isinstance(mixture, MixturePrior)
        torch.manual_seed(self.config.seed)
        return self._fitting(CorrectedPrior(mixture, self.config.correction.widths), mixture)

    def _distillation(self, earlier: Priors) -> Built:
        teacher = earlier["clsgd"]
        assert isinstance(teacher, CorrectedPrior)
        settings = _without_steps(self.config.distillation)
        return Distillation(self.network, copy.deepcopy(teacher), seed=self.config.seed, **settings), None

    def _synthesis(self, earlier: Priors) -> Built:
        settings = _without_steps(self.config.synthesis)
        frequencies = require_count("synthesis.frequencies", settings.pop("frequencies"))
        stage = Synthesis(self.sketch, seed=self.config.seed, **settings)
        return stage, SketchDataModule(self.sketch, frequencies=frequencies, seed=self.config.seed)

    def _score_matching(self, earlier: Priors) -> Built:
        prior = building.convolutional_prior(self.config, self.layout)
        is_synthetic = "synthesis" in earlier
        images = [earlier["synthesis"]] if is_synthetic else self.raw_images
        if is_synthetic:
            prior.image = images[0]
        settings = _without_steps(self.config.score_matching)
        return ScoreMatching(prior, images, is_synthetic, seed=self.config.seed, **settings), None

    def _fitting(self, prior: Prior, mixture: Prior | None) -> Built:
        rates = {key: self.config.optimizer[key] for key in building.RATES}
        stage = building.build(self.config.algorithm, prior, **rates)
        stage.optimizer_factory, stage.scheduler_factory = building.optimization(self.config)
        return stage, self._datamodule(prior, mixture)

    def _datamodule(self, prior: Prior, mixture: Prior | None) -> SketchDataModule:
        batch = self.config.batch
        smoothing = None
        if self.regular:
            sampler: Sampler = RegularSampler(batch.points_per_axis, self.sketch.dimension)
        elif self.importance:
            if self.config.algorithm.get("alpha") is not None:
                raise UserError("algorithm.alpha is for uniform grids. Use sampler=uniform, or algorithm.alpha=null.")
            sampler = building.build(self.config.sampler, mixture)
            smoothing = (self.sigma_range[0],) * 2  # a proposal without noise may be too thin to cover the model
        else:
            sampler = building.build(self.config.sampler)
        noise = prior.sigma_range or smoothing
        return SketchDataModule(self.sketch, sampler, batch.points, batch.frequencies, noise, self.config.seed)
