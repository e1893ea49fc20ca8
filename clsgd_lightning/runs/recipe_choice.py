"""Which recipe a job's settings ask for.

`recipe=` names the stages. A few other settings imply a recipe too, such as `warm_start.steps=0`. A named recipe
sets those that the user has not typed, and the two must not contradict each other.
"""

from collections.abc import Collection
from typing import Any

from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.errors import UserError, require_choice
from clsgd_lightning.runs.building import target_of
from clsgd_lightning.runs.settings import defaults

RECIPES = ("auto", "mixture", "correction", "warm_start", "scratch")
# A network that already denoises well loses more to the noise of larger steps than it gains.
_FINE_TUNING_RATE = 5e-6


def uses_proposal(config: DictConfig) -> bool:
    """Whether CL-SGD draws its grids from the mixture."""
    is_regular = getattr(target_of(config.algorithm), "regular_grid", False)
    return not is_regular and getattr(target_of(config.sampler), "needs_proposal", False)


def implied_recipe(config: DictConfig) -> tuple[str, str]:
    """The recipe that the other settings allow, and the setting that decides it."""
    if config.algorithm._target_ is None:
        return "mixture", "algorithm=mixture"
    if config.warm_start.steps == 0:
        return "scratch", "warm_start.steps=0"
    if config.correction.widths is None:
        return "warm_start", "correction.widths=null"
    if config.trainer.max_steps == 0:
        return "warm_start", "trainer.max_steps=0"
    if not uses_proposal(config):
        return "warm_start", "a grid that does not come from sampler=mixture"
    return "correction", "correction.widths and warm_start.steps"


def _settings_of(name: str, config: DictConfig) -> dict[str, Any]:
    usual = defaults()
    if name == "mixture":
        return {"algorithm": {"_target_": None}}
    if name == "scratch":
        return {"warm_start.steps": 0}
    if name == "warm_start":
        settings: dict[str, Any] = {"correction.widths": None}
        if config.optimizer.learning_rate == usual["optimizer"]["learning_rate"]:
            settings["optimizer.learning_rate"] = _FINE_TUNING_RATE
        return settings
    return {}


def settle_recipe(config: DictConfig, typed: Collection[str]) -> None:
    """Leaves the name of the recipe in `config.recipe`. `typed` are the keys of the user's overrides."""
    name = require_choice("recipe", config.recipe, RECIPES)
    for key, value in _settings_of(name, config).items():
        if key not in typed or name == "mixture":
            OmegaConf.update(config, key, value, merge=False)
    implied, reason = implied_recipe(config)
    if "recipe" in typed and name not in ("auto", implied):
        raise UserError(f"recipe={name} does not go with {reason}, which means recipe={implied}. Leave one out.")
    config.recipe = implied
