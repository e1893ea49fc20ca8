"""Which recipe a config asks for, by name or by its other values, and the defaults that come with it."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any

from omegaconf import DictConfig, OmegaConf

from clsgd_lightning import schema
from clsgd_lightning.errors import UserError, require_choice
from clsgd_lightning.runs.settings.auto import class_of, plain
from clsgd_lightning.runs.settings.building import target_of
from clsgd_lightning.runs.settings.files import defaults
from clsgd_lightning.schema import AUTO
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.frequencies import Windowed
from clsgd_lightning.sketching.sketch import Sketch

# Settings imply a recipe later in this list by leaving out a part of those before it.
_MIXTURE_ROUTE = ("correction", "warm_start", "scratch", "mixture")
CONVOLUTIONAL = ("synthesis", "direct")
_SAME_AS = {"paper": "scratch"}
RECIPES = (AUTO, "paper", "autoregressive", *_MIXTURE_ROUTE, *CONVOLUTIONAL)
# Synthesis has no use for these. Of the groups, its own options would have implied it.
SETTINGS_OF_THE_MIXTURE_ROUTE = (
    *("mixture", "correction", "warm_start", "distillation", "batch", "optimizer", "scheduler"),
    *("sampler", "network", "frequencies", "denoiser.method"),
)
_FEWEST_TABLE_STEPS, _MOST_TABLE_STEPS, _COLUMN_STEPS = 300, 1400, 14_000
_UNUSED_ON_TABLES = (
    *("mixture", "correction", "warm_start", "distillation", "sampler", "network", "denoiser"),
    *("batch.frequencies", "batch.background", "prior"),
)


def _is_of_traces(config: DictConfig) -> bool:
    return "taps" in config.dataset


def draws_own_grid(config: DictConfig) -> bool:
    return getattr(class_of(config.network), "draws_own_grid", False)


def is_of_table(config: DictConfig) -> bool:
    return "categorical" in config.dataset


def uses_proposal(config: DictConfig) -> bool:
    """Whether CL-SGD draws its grids from the mixture."""
    is_regular = getattr(class_of(config.algorithm), "regular_grid", False)
    has_own_grid = draws_own_grid(config) or config.recipe == "autoregressive"
    return not is_regular and not has_own_grid and getattr(target_of(config.sampler), "needs_proposal", False)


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
    if draws_own_grid(config):
        return "scratch", "a prior that draws its own grid"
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
    if name in CONVOLUTIONAL or name == "autoregressive":
        is_possible = implied != "mixture"
    else:
        is_possible = implied in _MIXTURE_ROUTE[: _MIXTURE_ROUTE.index(_SAME_AS.get(name, name)) + 1]
    if not is_possible:
        raise UserError(f"recipe={name} does not go with {reason}, which means recipe={implied}. Leave one out.")


@cache
def _usual_settings(dataset: str) -> DictConfig:
    """Those of a run on such a dataset that is given no setting."""
    groups = {group: defaults(f"{group}/auto") for group in ("network", "frequencies")}
    usual = OmegaConf.merge(
        defaults(), groups, {"sampler": defaults("sampler/mixture")}, defaults(f"dataset/{dataset}")
    )
    assert isinstance(usual, DictConfig)
    return usual


def _is_usual(value: Any, usual: Any) -> bool:
    if isinstance(value, DictConfig) and isinstance(usual, DictConfig):
        return all(key in usual and _is_usual(value[key], usual[key]) for key in value)
    return value in (usual, AUTO)


def has_open_patches(config: DictConfig) -> bool:
    return config.dataset.get("patch_size") == AUTO and config.dataset.get("vectors") in (AUTO, "patches")


def _needs_no_mixture_route(config: DictConfig, dataset: str, keys: Iterable[str]) -> bool:
    """Whether the recipe is open, and those settings, which only that route reads, are at their defaults."""
    if (config.recipe, config.stages) != (AUTO, AUTO) or implied_recipe(config)[0] != "correction":
        return False
    is_trust_usual = config.algorithm.get("trust", schema.Unbiased.trust) == schema.Unbiased.trust
    usual = _usual_settings(dataset)
    return is_trust_usual and all(
        _is_usual(OmegaConf.select(config, key), OmegaConf.select(usual, key)) for key in keys
    )


def may_synthesise(config: DictConfig) -> bool:
    """Whether trials on images may choose synthesis."""
    return has_open_patches(config) and _needs_no_mixture_route(config, "images", SETTINGS_OF_THE_MIXTURE_ROUTE)


def chosen_recipe(config: DictConfig, sketch: Sketch | None) -> tuple[str, str]:
    """The recipe that is named or implied, and the setting that implied it, if one did. `sketch` is a given one."""
    has_products = is_of_table(config) and not config.dataset.noise_sigma
    if sketch is not None and not (config.sketch.like and config.recipe == "autoregressive"):
        has_products = sketch.products is not None
    if (config.recipe, config.stages) == (AUTO, AUTO):
        if config.privacy.epsilon is not None and may_synthesise(config):
            return "synthesis", "privacy.epsilon"  # no trial may look. Where a prior is worth having, synthesis wins
        if has_products and _needs_no_mixture_route(config, "array", _UNUSED_ON_TABLES):
            return "autoregressive", ""
        return implied_recipe(config)
    if config.stages == AUTO or config.recipe in RECIPES:
        require_choice("recipe", config.recipe, RECIPES)
        _check_named(config)
    if config.recipe == "autoregressive" and not has_products:
        raise UserError(
            "recipe=autoregressive needs the products in a table's sketch. This one has none, as it is of an "
            "earlier release, of noisy rows or private for a mixture. Use recipe=auto."
        )
    return config.recipe, ""


def recipe_values(config: DictConfig, layout: Layout | None, sketch: Sketch | None) -> Iterator[Mapping[str, Any]]:
    """The stages of `config.recipe`, and its defaults. A recipe of the user's own has brought both already."""
    name = config.recipe
    if name == "direct" and is_of_table(config):
        config.stages = {"likelihood": {"_target_": "clsgd_lightning.runs.pipeline.table_steps.likelihood"}}
        yield {"trainer.max_steps": 2000}
        return
    if name in CONVOLUTIONAL:
        is_flat = "patch_size" in config.dataset and config.dataset.get("vectors") != "cubes"
        if not is_flat and not _is_of_traces(config):
            raise UserError(f"recipe={name} is for flat images and traces. Use recipe=auto.")
    elif name in RECIPES:
        if config.dataset.get("vectors") == "pixels" or _is_of_traces(config):
            raise UserError(f"A sketch of pixels or traces is for recipe=synthesis, and not for recipe={name}.")
        yield plain(config.mixture_route)
    if name in CONVOLUTIONAL or getattr(class_of(config.network), "convolutional", False):
        yield {"dataset.vectors": "pixels"}
    if name == "autoregressive":
        # A step's time grows with the columns. More steps on a private sketch would only fit its noise.
        steps = _COLUMN_STEPS // (layout.size if layout else 1)
        is_private = config.privacy.epsilon is not None or (sketch is not None and sketch.guarantee is not None)
        yield {
            "trainer.max_steps": _FEWEST_TABLE_STEPS
            if is_private
            else min(_MOST_TABLE_STEPS, max(_FEWEST_TABLE_STEPS, steps))
        }
    if name in RECIPES:
        yield defaults(f"recipe/{name}")
