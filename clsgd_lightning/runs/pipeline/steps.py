"""The stages that the recipes in conf/ list. Each reads its own section of the settings."""

import copy
from dataclasses import asdict, replace
from operator import attrgetter
from typing import Any

import torch

from clsgd_lightning import schema
from clsgd_lightning.compute.threads import SMALL_STEP
from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.convolutional import ConvolutionalNetwork
from clsgd_lightning.priors.corrected import CorrectedPrior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.runs.pipeline.recipe import Built, Priors, Recipe, Step
from clsgd_lightning.runs.settings import building
from clsgd_lightning.runs.settings.building import section_of
from clsgd_lightning.runs.settings.recipes import uses_proposal
from clsgd_lightning.training.clsgd import CLSGD
from clsgd_lightning.training.datamodule import SketchDataModule
from clsgd_lightning.training.mixture_fit import MixtureFit
from clsgd_lightning.training.model import Model
from clsgd_lightning.training.particles import ParticleFit
from clsgd_lightning.training.score_matching import ScoreMatching
from clsgd_lightning.training.synthesis import Pixels
from clsgd_lightning.training.warm_start import Distillation, WarmStart


def _arguments(recipe: Recipe, settings: schema.Section, *others: str) -> dict[str, Any]:
    own = {key: value for key, value in asdict(settings).items() if key not in ("steps", *others)}
    return own | {"seed": recipe.config.seed}


def _needed(earlier: Priors, name: str) -> Any:
    if name not in earlier:
        raise UserError(f"This recipe needs a stage named {name}, before the stages that build on it.")
    return earlier[name]


def mixture(recipe: Recipe) -> Step:
    settings = section_of(recipe.config, schema.Mixture)

    def build(earlier: Priors) -> Built:
        if settings.components == schema.CROSS_VALIDATED:
            return ParticleFit(recipe.sketch, settings.frequencies, settings.learning_rate, recipe.config.seed), None
        return MixtureFit(recipe.sketch, **_arguments(recipe, settings)), None

    return Step("mixture", settings.steps, settings.frequencies, build, recipe.prior_of)


def proposal(recipe: Recipe) -> Step:
    """The mixture, if CL-SGD is to draw its grids from it."""
    if not recipe.trainer.max_steps:
        raise UserError("trainer.max_steps is 0 and there is no warm start, so nothing would be trained.")
    return mixture(recipe) if uses_proposal(recipe.config) else replace(clsgd(recipe), steps=0)


def estimator_of(recipe: Recipe, model: Prior | Model) -> CLSGD:
    """The `algorithm`, with the run's optimiser and scheduler."""
    rates = {key: recipe.config.optimizer[key] for key in building.RATES}
    stage = building.build(recipe.config.algorithm, model, **rates)
    stage.optimizer_factory, stage.scheduler_factory = building.optimization(recipe.config)
    return stage


def _fitting(recipe: Recipe, prior: Prior, earlier: Priors) -> Built:
    return estimator_of(recipe, prior), recipe.datamodule(prior, earlier.get("mixture"))


def clsgd(recipe: Recipe) -> Step:
    """CL-SGD on the network, from its warm start if it has had one."""

    def build(earlier: Priors) -> Built:
        if "warm_start" in earlier:
            recipe.network.load_state_dict(earlier["warm_start"].state_dict())
        return _fitting(recipe, recipe.network, earlier)

    batch = section_of(recipe.config, schema.Batch)
    points = batch.points_per_axis**recipe.sketch.dimension if recipe.has_regular_grid else batch.points
    return Step("clsgd", recipe.trainer.max_steps, points, build, precision=recipe.trainer.precision)


def correction(recipe: Recipe) -> Step:
    """CL-SGD on a correction of the mixture."""

    def build(earlier: Priors) -> Built:
        torch.manual_seed(recipe.config.seed)
        return _fitting(recipe, CorrectedPrior(_needed(earlier, "mixture"), recipe.config.correction.widths), earlier)

    def result(stage: CLSGD) -> Prior:
        return stage.select_correction_weight(recipe.gain) if recipe.config.fallback else stage.prior

    return replace(clsgd(recipe), build=build, result=result)


def _with_teacher(stage: WarmStart) -> Prior:
    """A prior of points keeps the density that it was taught."""
    prior = copy.deepcopy(stage.prior)
    if prior.layout.signal == "points":
        prior.teacher = stage.teacher if isinstance(stage, Distillation) else stage.mixture
    return prior


def warm_start(recipe: Recipe) -> Step:
    settings = section_of(recipe.config, schema.WarmStart)

    def build(earlier: Priors) -> Built:
        return WarmStart(recipe.network, _needed(earlier, "mixture"), **_arguments(recipe, settings)), None

    result = attrgetter("prior") if recipe.trainer.max_steps else _with_teacher
    return Step("warm_start", settings.steps, settings.points, build, result)


def distillation(recipe: Recipe) -> Step:
    settings = section_of(recipe.config, schema.Distillation)

    def build(earlier: Priors) -> Built:
        teacher = copy.deepcopy(_needed(earlier, "clsgd"))
        return Distillation(recipe.network, teacher, **_arguments(recipe, settings)), None

    is_of_use = recipe.layout.is_linear and not recipe.layout.words  # or else the network could denoise no row
    return Step("distillation", settings.steps if is_of_use else 0, settings.points, build, _with_teacher)


def synthesis(recipe: Recipe) -> Step:
    settings = section_of(recipe.config, schema.Synthesis)

    def build(earlier: Priors) -> Built:
        model = Pixels(recipe.sketch, settings.side, settings.every, recipe.config.seed)
        stage = building.build(recipe.config.algorithm, model, learning_rate=settings.learning_rate)
        return stage, SketchDataModule(recipe.sketch, frequencies=settings.frequencies, seed=recipe.config.seed)

    def image(stage: Any) -> torch.Tensor:
        return stage.image.detach().cpu()

    return Step("synthesis", settings.steps, settings.side**2, build, image, gives_image=True, has_own_threads=True)


def score_matching(recipe: Recipe) -> Step:
    settings = section_of(recipe.config, schema.ScoreMatching)

    def build(earlier: Priors) -> Built:
        prior = building.convolutional_prior(recipe.config, recipe.layout)
        is_synthetic = "synthesis" in earlier
        if is_synthetic:
            prior.image = earlier["synthesis"]
        images = [prior.image] if is_synthetic else recipe.raw_images
        return ScoreMatching(
            prior, images, is_synthetic, **_arguments(recipe, settings, "real_noise", "pretrained")
        ), None

    pixels = settings.crops * settings.crop_side**2
    precision = recipe.trainer.precision
    # Autocast holds for one thread, and a user's network may have state that threads would race for.
    may_divide = recipe.network_class is ConvolutionalNetwork and precision.startswith("32")
    divides = may_divide and settings.crop_side**2 <= SMALL_STEP
    return Step("score_matching", settings.steps, pixels, build, precision=precision, has_own_threads=divides)
