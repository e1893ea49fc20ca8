"""What a release had, and the package no longer calls. moved.py leads the old names here."""

from collections.abc import Collection

from omegaconf import DictConfig
from torch import Tensor

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.restoration.image.convolution import joint_pass
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.settings.recipes import SETTINGS_OF_THE_MIXTURE_ROUTE, settle
from clsgd_lightning.schema import AUTO, MAX_SKETCH_SIZE
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout

DATASETS = {"images": "images", "audio": "audio", "points": "array"}
MAX_SIZE = MAX_SKETCH_SIZE


def convolution_pass(
    planes: Tensor, prior: ConvolutionalPrior, sigma: float, progress: Progress | None = None
) -> Tensor:
    """Planes (Z, H, W) with white noise σ, each on its own."""
    return joint_pass(planes[None], prior, [NoisePowerSpectrum.white(sigma)], progress)[0]


def dataset_like(layout: Layout, given: dict[str, str]) -> list[str]:
    wanted = {f"dataset.{key}": value for key, value in kind_of(layout).settings_like(layout).items()}
    return [f"{key}={value}" for key, value in ({"dataset": layout.dataset} | wanted).items() if key not in given]


def has_mixtures_route_in_mind(typed: Collection[str]) -> bool:
    return any(key.startswith(SETTINGS_OF_THE_MIXTURE_ROUTE) for key in typed)


def settle_recipe(config: DictConfig, typed: Collection[str]) -> None:
    settle(config, may_try=False)


def with_settled_recipe(job: Job, recipe: str | None = None) -> Job:
    config = job.config
    if recipe:
        config.recipe, config.stages = recipe, AUTO
    settle(config, may_try=False)
    return job.using(config)
