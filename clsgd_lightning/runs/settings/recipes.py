"""Which recipe a config asks for, by name or by its other values, and the defaults that come with it."""

import copy
from functools import cache
from typing import Any

from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.errors import UserError, require_choice
from clsgd_lightning.runs.settings.auto import class_of, fill, fill_usual, plain
from clsgd_lightning.runs.settings.building import target_of
from clsgd_lightning.runs.settings.files import composed, defaults
from clsgd_lightning.runs.settings.privacy import settle_privacy
from clsgd_lightning.schema import AUTO
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.frequencies import Windowed

# Settings imply a recipe later in this list by leaving out a part of those before it.
_MIXTURE_ROUTE = ("correction", "warm_start", "scratch", "mixture")
CONVOLUTIONAL = ("synthesis", "direct")
RECIPES = (AUTO, *_MIXTURE_ROUTE, *CONVOLUTIONAL)
SETTINGS_OF_THE_MIXTURE_ROUTE = (
    *("mixture", "correction", "warm_start", "distillation", "batch", "optimizer", "scheduler"),
    *("algorithm", "sampler", "network", "frequencies", "trainer.max_steps", "denoiser.method"),
)


def _is_of_traces(config: DictConfig) -> bool:
    return "taps" in config.dataset


def uses_proposal(config: DictConfig) -> bool:
    """Whether CL-SGD draws its grids from the mixture."""
    is_regular = getattr(class_of(config.algorithm), "regular_grid", False)
    return not is_regular and getattr(target_of(config.sampler), "needs_proposal", False)


def implied_recipe(config: DictConfig) -> tuple[str, str]:
    """The recipe that the other settings allow, and the setting that decides it, if there is one."""
    if config.algorithm._target_ is None:
        return "mixture", "algorithm=mixture"
    if config.dataset.get("vectors") == "pixels":
        return "synthesis", "dataset.vectors=pixels"
    if _is_of_traces(config):
        return "synthesis", "dataset=traces"
    if class_of(config.frequencies) is Windowed:
        return "synthesis", "frequencies=windowed"
    if getattr(class_of(config.network), "convolutional", False):
        return "synthesis", "a convolutional network"
    if config.warm_start.steps == 0:
        return "scratch", "warm_start.steps=0"
    if config.correction.widths is None:
        return "warm_start", "correction.widths=null"
    if config.trainer.max_steps == 0:
        return "warm_start", "trainer.max_steps=0"
    if not uses_proposal(config):
        return "warm_start", "a grid that does not come from sampler=mixture"
    return "correction", ""


def _check_named(config: DictConfig) -> None:
    name = config.recipe
    implied, reason = implied_recipe(config)
    if name in CONVOLUTIONAL:
        is_possible = implied != "mixture"
    else:
        is_possible = implied in _MIXTURE_ROUTE[: _MIXTURE_ROUTE.index(name) + 1]
    if not is_possible:
        raise UserError(f"recipe={name} does not go with {reason}, which means recipe={implied}. Leave one out.")


@cache
def _usual_config() -> DictConfig:
    return composed([])


def may_synthesise(config: DictConfig) -> bool:
    """Whether the recipe is open, and synthesis would neither drop nor misread a setting that is not at its default."""

    def is_usual(value: Any, usual: Any) -> bool:
        if isinstance(value, DictConfig) and isinstance(usual, DictConfig):
            return all(key in usual and is_usual(value[key], usual[key]) for key in value)
        return value in (usual, AUTO)

    usual = OmegaConf.masked_copy(_usual_config(), [str(key) for key in _usual_config() if key != "hydra"])
    settled = usual.copy()
    fill_usual(settled)
    return config.recipe == AUTO and all(
        any(is_usual(OmegaConf.select(config, key), OmegaConf.select(other, key)) for other in (usual, settled))
        for key in SETTINGS_OF_THE_MIXTURE_ROUTE
    )


def has_open_patches(config: DictConfig) -> bool:
    return config.dataset.get("patch_size") == AUTO and config.dataset.get("vectors") in (AUTO, "patches")


def take_recipe(config: DictConfig, name: str) -> None:
    """Its stages, and its defaults for whatever is `auto`."""
    config.recipe = name
    if name in CONVOLUTIONAL:
        is_flat = "patch_size" in config.dataset and config.dataset.get("vectors") != "cubes"
        if not is_flat and not _is_of_traces(config):
            raise UserError(f"recipe={name} is for flat images and traces. Use recipe=auto.")
        fill(config.dataset, {"vectors": "pixels"})
    else:
        if config.dataset.get("vectors") == "pixels" or _is_of_traces(config):
            raise UserError(f"A sketch of pixels or traces is for recipe=synthesis, and not for recipe={name}.")
        fill(config, plain(config.mixture_route))
    fill(config, defaults(f"recipe/{name}"))


def settle(config: DictConfig, given: Layout | None = None, may_try: bool = True) -> str:
    """Fills in what needs no data, and leaves open what trials will choose. `given` is that of a sketch at hand.

    Returns the setting that implied the recipe, if one did.
    """
    if given is not None and config.dataset.get("_target_") == _dataset_class(given):
        fill(config.dataset, kind_of(given).settings_like(given))
    settle_privacy(config)
    is_private = config.privacy.epsilon is not None
    name, reason = config.recipe, ""
    if name == AUTO and config.stages == AUTO:
        name, reason = implied_recipe(config)
        if has_open_patches(config) and may_synthesise(config):
            if is_private:  # no trial may look. Where a prior of one's own is worth having at all, synthesis wins
                name, reason = "synthesis", "privacy.epsilon"
            elif may_try:
                return ""
    elif config.stages == AUTO or name in RECIPES:
        require_choice("recipe", name, RECIPES)
        _check_named(config)
    if name in RECIPES:
        take_recipe(config, name)
    elif getattr(class_of(config.network), "convolutional", False):
        fill(config.dataset, {"vectors": "pixels"})
    is_tried = may_try and not is_private and has_open_patches(config)
    frequencies = copy.deepcopy(config.frequencies)
    fill_usual(config)
    if is_tried:
        config.dataset.patch_size, config.frequencies = AUTO, frequencies
    return reason


def _dataset_class(layout: Layout) -> str:
    return defaults(f"dataset/{layout.dataset}")["dataset"]["_target_"]
