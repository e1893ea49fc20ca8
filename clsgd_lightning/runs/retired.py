"""What a release had, and the package no longer calls. moved.py leads the old names here."""

from collections.abc import Collection

from omegaconf import DictConfig, OmegaConf, open_dict
from torch import Tensor

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.restoration.image.convolution import joint_pass
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.pipeline.trials import MIXTURES
from clsgd_lightning.runs.settings.auto import fill, plain
from clsgd_lightning.runs.settings.plan import resolve
from clsgd_lightning.runs.settings.privacy import private_values
from clsgd_lightning.runs.settings.recipes import SETTINGS_OF_THE_MIXTURE_ROUTE
from clsgd_lightning.schema import AUTO, MAX_SKETCH_SIZE
from clsgd_lightning.signals.layout import Layout

DATASETS = {"images": "images", "audio": "audio", "points": "array"}
MAX_SIZE = MAX_SKETCH_SIZE


def convolution_pass(
    planes: Tensor, prior: ConvolutionalPrior, sigma: float, progress: Progress | None = None
) -> Tensor:
    """Planes (Z, H, W) with white noise σ, each on its own."""
    return joint_pass(planes[None], prior, [NoisePowerSpectrum.white(sigma)], progress)[0]


def dataset_like(layout: Layout, given: dict[str, str]) -> list[str]:
    wanted = {f"dataset.{key}": value for key, value in layout.cut.settings_like(layout).items()}
    return [f"{key}={value}" for key, value in ({"dataset": layout.dataset} | wanted).items() if key not in given]


def has_mixtures_route_in_mind(typed: Collection[str]) -> bool:
    return any(key.startswith(SETTINGS_OF_THE_MIXTURE_ROUTE) for key in typed)


def settle_recipe(config: DictConfig, typed: Collection[str] = ()) -> None:
    settings = resolve(plain(config)).settings
    with open_dict(config):
        for key, value in settings.items():
            config[key] = value


def settle_privacy(config: DictConfig) -> None:
    fill(config, private_values(config))


def with_settled_recipe(job: Job, recipe: str | None = None) -> Job:
    named = {"recipe": recipe, "stages": AUTO} if recipe else {}
    return job.using(OmegaConf.create(resolve(job.settings | named).settings))


def needs_trials(job: Job) -> bool:
    return bool(resolve(job.settings).open_choices)


def with_patch_size(job: Job, size: int) -> DictConfig:
    return OmegaConf.create(resolve(job.settings, None, MIXTURES.get(str(size), {"dataset.patch_size": size})).settings)
