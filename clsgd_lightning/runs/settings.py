"""The one merge that gives a run its settings.

Each source in this list overrides those before it:

1. the defaults of the schema;
2. those of the recipe's stages;
3. those of the kind of data;
4. what privacy and the hardware imply;
5. what is given: typed, or in a file, and not `auto`;
6. the facts of the data, and of a sketch that is given.

The result holds only what the run reads. A given setting that it lacks is refused.
"""

import re
from collections.abc import Iterable
from dataclasses import asdict, fields
from typing import Any

from omegaconf import DictConfig

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.prior import MAX_QUADRATURE_DIMENSION
from clsgd_lightning.runs.building import class_of, refuse_unknown, section_of
from clsgd_lightning.runs.conf import composed, flat, given_settings, nested, option, options_of, plain, typed_values
from clsgd_lightning.runs.run import Run
from clsgd_lightning.runs.stages import proposal, stage_function
from clsgd_lightning.schema import AUTO
from clsgd_lightning.signals.kind import Kind, Settings, kind_of, kinds_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.fourier.features import FOURIER
from clsgd_lightning.training.mixture_fit import suited_to

_USUAL_OPTIONS = {"frequencies": "multiscale", "network": "conditional", "algorithm": "naive", "sampler": "mixture"}
_OF_A_NEW_SKETCH = ("sketch.size", "sketch.seed", "sketch.min_count", "frequencies", "features")
# A run has these only if it reads them. It always has the others.
_OPTIONAL = (
    *(*_OF_A_NEW_SKETCH, *_USUAL_OPTIONS, "optimizer", "scheduler", "batch", "trainer.max_steps", "trainer.precision"),
    *("mixture", "correction", "warm_start", "distillation", "synthesis", "score_matching", "autoregressive"),
    "denoiser.method",
)


def resolve(run: Run) -> DictConfig:
    """Returns the run's settings, with none left at `auto`. `run.config` has them as given, and its data is open."""
    data, given = run.data, given_settings(run.config)
    kind = kind_of(data.layout)
    listed = _listed_stages(kind, data.recipe, given)
    stages = [stage_function(name, node) for name, node in listed.items() if node is not None]

    given = {key: value for key, value in given.items() if not _is_in(key, ["stages"])}
    facts = _facts(run) | flat({"recipe": data.recipe, "stages": listed})
    defaults = _defaults(kind, data.layout, data.recipe, stages, data.is_private)
    implied: Settings = {"trainer.accelerator": run.device.type, "trainer.devices": ranks.world_size()}
    implied |= {"sketch.size": None} if data.privacy else {}  # the budget decides
    settings = _merged([*defaults, implied, given, facts])
    settings |= _suited_to_each_other(run, settings)

    idle = _idle_settings(run, settings, stages)
    read = _keys_read_by(stages, data.recipe)
    unread = {key for key in settings if _is_in(key, _OPTIONAL) and (_is_in(key, idle) or not _is_in(key, read))}
    used = {key: value for key, value in settings.items() if key in facts or key not in unread}
    if not run.is_resumed:
        _refuse_ignored(run, given, used, idle)

    values = flat(plain(nested(settings), resolve=True))
    return _checked(nested({key: values[key] for key in used}))


def _merged(sources: Iterable[Settings]) -> Settings:
    """A source may name a group's option, as in {"network": "relu"}. A new class drops the arguments of the last."""
    settings: Settings = {}
    for source in sources:
        source = dict(source)
        for group in (*_USUAL_OPTIONS, "features"):
            name = source.pop(group, None)
            source = {key: x for key, x in (option(group, name) if name else {}).items() if x != AUTO} | source
            target = settings.get(f"{group}._target_")
            if source.get(f"{group}._target_", target) != target:
                settings = {key: value for key, value in settings.items() if not _is_in(key, [group])}
        settings |= source
    return settings


def _defaults(kind: Kind, layout: Layout, recipe: str, stages: list[Any], is_private: bool) -> list[Settings]:
    """Returns the defaults of the schema, of each stage and of the kind, in that order."""
    of_schema = {
        f"{section.key}.{entry.name}": entry.metadata.get("follows", entry.default)
        for section in schema.SECTIONS
        for entry in fields(section)
    }
    of_stages = [getattr(stage, "defaults", {}) for stage in stages]
    return [of_schema | _USUAL_OPTIONS | {"objective": "gain"}, *of_stages, kind.defaults(layout, recipe, is_private)]


def _listed_stages(kind: Kind, recipe: str, given: Settings) -> dict[str, Any]:
    """Returns the entries under `stages`: those of the recipe's file, and any that the user has added."""
    usual = option("recipe", recipe) if recipe in options_of("recipe") else {}
    own = {key: value for key, value in given.items() if key.startswith("stages.")}
    has_its_own = not usual or usual.keys() & own.keys()
    return kind.stages(recipe, plain(nested(own if has_its_own else usual | own))["stages"])


def _facts(run: Run) -> Settings:
    """Returns how the data is read. Beside a given sketch, the settings say how that was made."""
    data = run.data
    facts = flat({"dataset": {key: value for key, value in data.settings.items() if key != "min_count"}})
    if data.privacy is not None:
        facts |= {"privacy.epsilon": data.privacy.epsilon, "privacy.delta": data.privacy.delta}
    if (sketch := data.given_sketch) is not None:
        facts |= {"sketch.size": sketch.size or None, "sketch.seed": sketch.seed}
        described = sketch.features.describe()
        own = flat({"features": {"_target_": described["class"], **described["arguments"]}})
        facts |= option("features", "fourier") if sketch.features == FOURIER else own
    return facts


def _suited_to_each_other(run: Run, settings: Settings) -> Settings:
    """Returns the values of the settings whose `auto` depends on other settings."""
    layout = run.data.layout
    suited = flat({"mixture": asdict(suited_to(layout, schema.Mixture(AUTO, AUTO, settings["mixture.means"])))})
    knows_noise = any(getattr(_class_in(settings, "network"), x, False) for x in ("conditional", "convolutional"))
    is_tractable = knows_noise or layout.dimension <= MAX_QUADRATURE_DIMENSION
    suited["denoiser.method"] = "posterior" if is_tractable else "variational"
    return {key: value for key, value in suited.items() if settings[key] == AUTO}


def _idle_settings(run: Run, settings: Settings, stages: list[Any]) -> dict[str, str]:
    """Returns the settings that the recipe would read but for another setting, each with the reason."""
    idle: dict[str, str] = {}
    if run.data.given_sketch is not None:
        idle |= dict.fromkeys(_OF_A_NEW_SKETCH, "the given sketch decides it")
    if "min_count" not in run.data.settings or run.data.privacy:
        idle["sketch.min_count"] = "it is for a table without privacy.epsilon"
    if "optimizer._target_" in settings:
        idle["optimizer.matrix_rate"] = "it is the rate of Muon, and optimizer._target_ names another optimiser"
    if getattr(_class_in(settings, "algorithm"), "regular_grid", False):
        idle |= dict.fromkeys(("sampler", "batch.points"), "algorithm=grid has batch.points_per_axis fixed points")
    else:
        idle["batch.points_per_axis"] = "only algorithm=grid reads it"
    idle["batch.background"] = "only sampler=mixture reads it"  # by a reference
    if getattr(_class_in(settings, "network"), "draws_own_grid", False):
        idle["sampler"] = "this network draws its own grid"
    has_proposal = "sampler" not in idle and getattr(_class_in(settings, "sampler"), "needs_proposal", False)
    if proposal in stages and not has_proposal:
        idle["mixture"] = "this recipe fits a mixture only for sampler=mixture"
    return idle


def _refuse_ignored(run: Run, given: Settings, used: Settings, idle: dict[str, str]) -> None:
    """Refuses a given setting that the run would ignore, unless it comes from one of the package's own files."""
    typed, choices = typed_values(run.origin["overrides"]), run.origin["choices"]
    heeded = ["recipe", "dataset", "privacy", *re.findall(r"\$\{([\w.]+)\}", str(used))]
    ignored = [key for key, value in given.items() if used.get(key, AUTO) != value and not _is_in(key, heeded)]
    if run.origin["is_migrated"]:  # an earlier release saved every setting, read or not
        ignored = [key for key in ignored if key in typed]
    presets = [f"{key}={choices[key]}" for key in ("dataset", "experiment") if choices.get(key) in options_of(key)]
    packaged = given_settings(composed(presets)) if ignored else {}
    for key in ignored:
        if key.removesuffix("._target_") in typed or packaged.get(key, AUTO) != given[key]:
            raise UserError(_refusal(run, key, idle))


def _refusal(run: Run, key: str, idle: dict[str, str]) -> str:
    name, readers = key.removesuffix("._target_"), _recipes_that_read(key, run)
    if readers and run.data.recipe not in readers:
        others = [f"recipe={recipe}" for recipe in readers if recipe != "scratch"]
        return f"recipe={run.data.recipe} does not read {name}. Leave it out, or use {' or '.join(others)}."
    reasons = [reason for entry, reason in idle.items() if _is_in(key, [entry])]
    reasons.append("another setting takes its place" if readers else "no recipe for such data reads it")
    return f"{name} would have no effect: {reasons[0]}. Leave it out."


def _recipes_that_read(key: str, run: Run) -> list[str]:
    """Returns the package's recipes for such data that read a setting, or take a default from it."""
    readers, layout = [], run.data.layout
    for kind in kinds_of(layout.signal):
        for recipe in kind.recipes:
            stages = [stage_function(*entry) for entry in _listed_stages(kind, recipe, {}).items()]
            read = _keys_read_by(stages, recipe)
            defaults = _merged(_defaults(kind, layout, recipe, stages, is_private=False))
            if _is_in(key, read) or f"${{{key}}}" in [value for name, value in defaults.items() if _is_in(name, read)]:
                readers.append(recipe)
    return list(dict.fromkeys(readers))


def _keys_read_by(stages: Iterable[Any], recipe: str) -> list[str]:
    """A function that does not declare what it reads may read anything."""
    of_stages = [key for stage in stages for key in getattr(stage, "reads", _OPTIONAL)]
    return of_stages if recipe == "direct" else [*of_stages, *_OF_A_NEW_SKETCH]


def _is_in(key: str, keys_and_sections: Iterable[str]) -> bool:
    return any(entry in (key, key.partition(".")[0]) for entry in keys_and_sections)


def _class_in(settings: Settings, group: str) -> Any:
    return class_of({"_target_": settings[f"{group}._target_"]})


def _checked(config: DictConfig) -> DictConfig:
    config.seed = schema.checked_seed(config.seed)
    for section in (section for section in schema.SECTIONS if section.key in config):
        if section not in (schema.Optimizer, schema.Trainer):  # which pass their other keys on
            refuse_unknown(section.key, config[section.key], [entry.name for entry in fields(section)])
        section_of(config, section)
    return config
