"""Which recipe a job's settings ask for.

`recipe=` names the stages. A few other settings imply a recipe too, such as `warm_start.steps=0`. A named recipe
sets those that the user has not typed, and the two must not contradict each other.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.errors import UserError, require_choice
from clsgd_lightning.runs.building import target_of
from clsgd_lightning.runs.configs import defaults
from clsgd_lightning.runs.job import Job
from clsgd_lightning.runs.privacy import settle_privacy
from clsgd_lightning.sketching.frequencies import Windowed

RECIPES = ("auto", "mixture", "correction", "warm_start", "scratch", "synthesis", "direct")
CONVOLUTIONAL = ("synthesis", "direct")
# A network that already denoises well loses more to the noise of larger steps than it gains.
_FINE_TUNING_RATE = 5e-6
_OF_THE_MIXTURES_ROUTE = (
    *("mixture", "correction", "warm_start", "distillation", "batch", "optimizer", "scheduler"),
    *("algorithm", "sampler", "network", "frequencies", "trainer.max_steps", "denoiser.method"),
)


def has_mixtures_route_in_mind(typed: Collection[str]) -> bool:
    return any(key.startswith(_OF_THE_MIXTURES_ROUTE) for key in typed)


def uses_proposal(config: DictConfig) -> bool:
    """Whether CL-SGD draws its grids from the mixture."""
    is_regular = getattr(target_of(config.algorithm), "regular_grid", False)
    return not is_regular and getattr(target_of(config.sampler), "needs_proposal", False)


def implied_recipe(config: DictConfig) -> tuple[str, str]:
    """The recipe that the other settings allow, and the setting that decides it."""
    if config.algorithm._target_ is None:
        return "mixture", "algorithm=mixture"
    if config.dataset.get("vectors") == "pixels":
        return "direct" if config.recipe == "direct" else "synthesis", "dataset.vectors=pixels"
    if config.warm_start.steps == 0:
        return "scratch", "warm_start.steps=0"
    if config.correction.widths is None:
        return "warm_start", "correction.widths=null"
    if config.trainer.max_steps == 0:
        return "warm_start", "trainer.max_steps=0"
    if not uses_proposal(config):
        return "warm_start", "a grid that does not come from sampler=mixture"
    return "correction", "correction.widths and warm_start.steps"


def _convolutional_settings(config: DictConfig, typed: Collection[str]) -> dict[str, Any]:
    settings: dict[str, Any] = {
        "dataset.vectors": "pixels",
        "dataset.patch_size": 9,
        "dataset.symmetric": False,  # text, for one, is not
        "dataset.scales": 1,
        "dataset.patches": 400_000,
        "sketch.size": 20_000,
    }
    for group, usual, own in (("frequencies", "multiscale", "windowed"), ("network", "conditional", "convolutional")):
        is_usual = config[group] and config[group]._target_ == defaults(f"{group}/{usual}")["_target_"]
        if is_usual and group not in typed:
            kept = {key: value for key, value in config[group].items() if f"{group}.{key}" in typed}
            settings[group] = defaults(f"{group}/{own}") | kept
    if "algorithm" in typed:
        settings["synthesis.estimator"] = "unbiased" if "second_grid" in config.algorithm else "naive"
    if "trainer.max_steps" in typed:
        stage = "score_matching" if config.recipe == "direct" else "synthesis"
        settings[f"{stage}.steps"] = config.trainer.max_steps
    return settings


def _settings_of(config: DictConfig, typed: Collection[str]) -> dict[str, Any]:
    if config.recipe in CONVOLUTIONAL:
        return _convolutional_settings(config, typed)
    if config.recipe == "scratch":
        return {"warm_start.steps": 0}
    if config.recipe == "warm_start":
        settings: dict[str, Any] = {"correction.widths": None}
        if config.optimizer.learning_rate == defaults()["optimizer"]["learning_rate"]:
            settings["optimizer.learning_rate"] = _FINE_TUNING_RATE
        return settings
    return {}


def _asks_for_synthesis(config: DictConfig) -> bool:
    is_windowed = config.frequencies is not None and target_of(config.frequencies) is Windowed
    is_convolutional = getattr(target_of(config.network), "convolutional", False)
    return config.dataset.get("vectors") == "pixels" or is_windowed or is_convolutional


def _is_private_and_open(config: DictConfig, typed: Collection[str]) -> bool:
    """No trial may look at private images. Where a prior of one's own is worth having at all, synthesis wins."""
    is_open = config.dataset.get("patch_size") == "auto" and config.dataset.get("vectors") == "patches"
    is_private = config.privacy.epsilon is not None and config.sketch.like is None
    return is_private and is_open and not has_mixtures_route_in_mind(typed)


def _set_by_experiment(config: DictConfig) -> list[str]:
    """Those settings of the sketch that are not the usual ones."""
    usual = defaults("dataset/images")
    keys = [("dataset", "patch_size"), ("dataset", "patches"), ("dataset", "scales"), ("sketch", "size")]
    return [f"{group}.{key}" for group, key in keys if config[group].get(key) != usual[group][key]]


def settle_recipe(config: DictConfig, typed: Collection[str]) -> None:
    """Leaves the name of the recipe in `config.recipe`. `typed` are the keys of the user's overrides."""
    name = require_choice("recipe", config.recipe, RECIPES)
    if name == "auto" and (_asks_for_synthesis(config) or _is_private_and_open(config, typed)):
        config.recipe = "synthesis"
    if config.recipe == "mixture":
        config.algorithm = {"_target_": None}
    if config.recipe in CONVOLUTIONAL:
        if "patch_size" not in config.dataset or config.dataset.vectors == "cubes":
            raise UserError(f"recipe={config.recipe} is for flat images. Use recipe=auto.")
        if "recipe" not in typed:
            typed = [*typed, *_set_by_experiment(config)]
    for key, value in _settings_of(config, typed).items():
        if key not in typed:
            OmegaConf.update(config, key, value, merge=False)

    implied, reason = implied_recipe(config)
    if config.recipe == "synthesis" and implied != "mixture":
        implied = "synthesis"  # from a sketch of patches too
    if "recipe" in typed and name not in ("auto", implied):
        raise UserError(f"recipe={name} does not go with {reason}, which means recipe={implied}. Leave one out.")
    if config.dataset.get("vectors") == "pixels" and implied not in CONVOLUTIONAL:
        raise UserError(f"A sketch of pixels is for recipe=synthesis, and not for recipe={implied}.")
    config.recipe = implied


def with_settled_recipe(job: Job, recipe: str | None = None) -> Job:
    """`recipe` takes the place of the job's own, as if it had been typed."""
    config = job.config
    config.recipe = recipe or config.recipe
    settle_recipe(config, [*job.typed, "recipe"] if recipe else job.typed)
    settle_privacy(config, job.typed)
    if config.recipe not in CONVOLUTIONAL:
        return job.using(config)
    used = {"algorithm": config.synthesis.estimator, "frequencies": "windowed", "network": "convolutional"}
    choices = job.choices | {group: name for group, name in used.items() if group not in job.typed}
    return replace(job.using(config), choices=choices)
