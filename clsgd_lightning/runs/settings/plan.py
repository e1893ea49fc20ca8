"""Settings + facts about the data → one frozen plan. Nothing here reads the data or changes its arguments.

Only a setting that is `auto` is filled in. It takes its value from the first of these that has one:

1. a sketch that is given;
2. privacy;
3. the candidate of a trial;
4. the recipe;
5. the kind of signal, and the layout that the data turns out to have;
6. the defaults of the schema and of the classes.
"""

import inspect
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from typing import Any

from omegaconf import DictConfig, OmegaConf

from clsgd_lightning import schema
from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.network_prior import MAX_QUADRATURE_DIMENSION
from clsgd_lightning.restoration.kind import kind_named, kind_of
from clsgd_lightning.runs.settings.auto import class_of, fill, plain
from clsgd_lightning.runs.settings.building import target_of
from clsgd_lightning.runs.settings.files import defaults
from clsgd_lightning.runs.settings.privacy import private_values, take_over_budget
from clsgd_lightning.runs.settings.recipes import chosen_recipe, has_open_patches, may_synthesise, recipe_values
from clsgd_lightning.schema import AUTO
from clsgd_lightning.signals.dataset import PER_FILE
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.estimators import ESTIMATORS
from clsgd_lightning.training.mixture_fit import suited_to

Values = Mapping[str, Any]
_USUAL_OPTIONS = {"network": "conditional", "algorithm": "naive"}


@dataclass(frozen=True)
class Facts:
    """What a plan depends on, besides the settings.

    sketch: the one that the run trains on, or follows. layout: of the vectors, once the dataset has been opened.
    device, ranks: where the run is. Without a layout, the settings that depend on the data stay `auto`.
    """

    sketch: Sketch | None = None
    is_sketch_given: bool = True  # and not a resumed run's own
    layout: Layout | None = None
    device: str | None = None
    ranks: int = 1


@dataclass(frozen=True)
class Plan:
    """reason: the setting that implied the recipe, if one did. open_choices: what trials may still decide."""

    text: str
    reason: str
    open_choices: tuple[str, ...]

    @property
    def settings(self) -> dict[str, Any]:
        """A fresh copy."""
        return json.loads(self.text)


def resolve(settings: Values, facts: Facts | None = None, candidate: Values | None = None) -> Plan:
    """The plan of a run. `candidate` holds values for its `open_choices`; without one, they take their defaults."""
    facts = facts or Facts()
    config = OmegaConf.create(dict(settings))
    _modernise(config)
    take_over_budget(config, facts.sketch)
    for values in (_of_given_sketch(config, facts.sketch), private_values(config), candidate or {}):
        fill(config, values)

    may_try = config.privacy.epsilon is None
    open_choices: tuple[str, ...] = ("recipe",) if may_try and may_synthesise(config) else ()
    config.recipe, reason = chosen_recipe(config, facts.sketch if facts.is_sketch_given else None)
    for values in recipe_values(config, facts.layout, facts.sketch):
        fill(config, values)
    open_choices += ("patch_size",) if may_try and has_open_patches(config) else ()

    for values in _defaults(config, facts):
        fill(config, values)
    _follow_synthesis_estimator(config)
    if facts.sketch is not None and facts.is_sketch_given:
        _describe_given_sketch(config, facts.sketch)
    return Plan(json.dumps(plain(config, resolve=facts.layout is not None)), reason, open_choices)


def _modernise(config: DictConfig) -> None:
    """Adds what the configs of earlier releases lack, and gives a moved class its present name."""
    for key, value in {"stages": AUTO, "mixture_route": {}, "fallback": True}.items():
        config.setdefault(key, value)
    config.setdefault("autoregressive", asdict(schema.Autoregressive()))
    config.setdefault("features", defaults("features/fourier"))
    for key in ("real_noise", "pretrained"):
        config.score_matching.setdefault(key, False)
    for module in ("naive", "unbiased"):
        old = f"clsgd_lightning.training.{module}."
        if str(config.algorithm._target_).startswith(old):
            config.algorithm._target_ = config.algorithm._target_.replace(old, "clsgd_lightning.training.estimators.")


def _of_given_sketch(config: DictConfig, sketch: Sketch | None) -> Values:
    if sketch is None:
        return {}
    layout = sketch.layout
    is_its_dataset = config.dataset.get("_target_") == defaults(f"dataset/{layout.dataset}")["dataset"]["_target_"]
    return {"dataset": layout.cut.settings_like(layout)} if is_its_dataset else {}


def _describe_given_sketch(config: DictConfig, sketch: Sketch) -> None:
    """The settings then say how it was made, and not how one would have been."""
    config.frequencies = None  # a sketch holds its frequencies, and not their law
    config.sketch.size = sketch.size
    config.sketch.seed = sketch.seed
    asked, described = class_of(config.features), sketch.features.describe()
    if asked not in (type(sketch.features), class_of(OmegaConf.create(defaults("features/fourier")))):
        raise UserError(f"The given sketch is of the features {sketch.features}. Leave out features=.")
    config.features = {"_target_": described["class"], **described["arguments"]}


def _follow_synthesis_estimator(config: DictConfig) -> None:
    """`synthesis.estimator` is a second way to name the algorithm of a synthesis."""
    name = schema.Synthesis(estimator=config.synthesis.estimator).estimator
    algorithm = class_of(config.algorithm)
    if "synthesis" in config.stages and algorithm in ESTIMATORS.values() and algorithm is not ESTIMATORS[name]:
        config.algorithm = defaults(f"algorithm/{name}")


def _defaults(config: DictConfig, facts: Facts) -> Iterator[Values]:
    """Each may depend on what those before it have filled in."""
    yield from _defaults_of_dataset(config)
    yield {"objective": "gain", "frequencies": defaults("frequencies/multiscale")}
    for group, name in _USUAL_OPTIONS.items():
        if not getattr(class_of(config[group]), "convolutional", False):  # whose size follows the kind of signal
            yield {group: defaults(f"{group}/{name}")}
    yield {"synthesis.estimator": "unbiased" if "second_grid" in config.algorithm else "naive"}
    yield _defaults_of_schema(by_kind=False)
    if facts.device is not None:
        yield {"trainer.accelerator": facts.device, "trainer.devices": facts.ranks}
    if (layout := facts.layout) is None:
        return
    yield kind_of(layout).usual_for(layout)
    yield {"dataset": layout.cut.settings_like(layout)}
    yield _defaults_of_schema(by_kind=True)
    yield {"network": _defaults_of_class(config.network)}
    shape = {key: config.mixture[key] for key in ("components", "scales", "means")}
    yield {"mixture": asdict(suited_to(layout, schema.Mixture(**shape)))}
    network = target_of(config.network)
    knows_noise = getattr(network, "conditional", False) or getattr(network, "convolutional", False)
    is_tractable = knows_noise or layout.dimension <= MAX_QUADRATURE_DIMENSION
    yield {"denoiser.method": "posterior" if is_tractable else "variational"}


def _defaults_of_dataset(config: DictConfig) -> Iterator[Values]:
    """From the kind of its vectors, and then from its class."""
    yield {"dataset": {"hold_out": True, "noise_sigma": PER_FILE}}
    usual = _defaults_of_class(config.dataset)
    if "vectors" in config.dataset and "vectors" in usual:
        yield {"dataset.vectors": usual["vectors"]}
        kind = None
        with suppress(UserError):  # the dataset has the better message
            kind = kind_named(config.dataset.vectors)
        if kind is not None:
            yield {key: value for key, value in kind.usual.items() if key.startswith("dataset.")}
            usual = {key: value for key, value in usual.items() if key not in kind.left_to_the_data}
    yield {"dataset": usual}


def _defaults_of_class(node: DictConfig) -> dict[str, Any]:
    parameters = inspect.signature(target_of(node)).parameters
    return {name: entry.default for name, entry in parameters.items() if entry.default is not entry.empty}


def _defaults_of_schema(by_kind: bool) -> Values:
    return {
        section.key: {
            entry.name: entry.default
            for entry in fields(section)
            if entry.metadata.get("by_kind", False) == by_kind and AUTO not in entry.metadata["also"]
        }
        for section in schema.SECTIONS
    }
