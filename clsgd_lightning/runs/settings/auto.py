"""Filling in the settings that are `auto`. No other value is ever changed."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, fields
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from clsgd_lightning import schema
from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.network_prior import MAX_QUADRATURE_DIMENSION
from clsgd_lightning.runs.settings.building import target_of
from clsgd_lightning.runs.settings.files import defaults
from clsgd_lightning.schema import AUTO
from clsgd_lightning.signals.dataset import PER_FILE
from clsgd_lightning.signals.kind import kind_named, kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.training.mixture_fit import suited_to

_USUAL_OPTIONS = {"network": "conditional", "algorithm": "naive"}


def plain(config: DictConfig, resolve: bool = False) -> dict[Any, Any]:
    settings = OmegaConf.to_container(config, resolve=resolve, throw_on_missing=resolve)
    assert isinstance(settings, dict)
    return settings


def fill(config: DictConfig, values: Mapping[Any, Any]) -> None:
    """`values` are nested, or have dotted keys. A node whose `_target_` is auto gets the other keys of its class."""
    own = plain(config)
    takes_class = own.get("_target_") == AUTO and "_target_" in values
    with open_dict(config):
        for key, value in values.items():
            group, dot, rest = str(key).partition(".")
            if isinstance(own.get(group), dict) and (dot or isinstance(value, Mapping)):
                fill(config[group], {rest: value} if dot else value)
            elif own.get(key) == AUTO or (takes_class and key not in own):
                config[key] = value
        if "_target_" in values:
            for key in own.keys() - values.keys():
                if own[key] == AUTO:  # which this class does not take
                    del config[key]


def class_of(node: DictConfig | None) -> Any:
    """None while it is open."""
    return None if node is None or node.get("_target_") in (AUTO, None) else target_of(node)


def _defaults_of(node: DictConfig) -> dict[str, Any]:
    parameters = inspect.signature(target_of(node)).parameters
    return {name: entry.default for name, entry in parameters.items() if entry.default is not entry.empty}


def _fill_dataset(config: DictConfig) -> None:
    """From the kind of its vectors, and then from its class."""
    fill(config.dataset, {"hold_out": True, "noise_sigma": PER_FILE})
    usual = _defaults_of(config.dataset)
    if "vectors" in config.dataset and "vectors" in usual:
        fill(config.dataset, {"vectors": usual["vectors"]})
        with suppress(UserError):  # the dataset has the better message
            kind = kind_named(config.dataset.vectors)
            fill(config, {key: value for key, value in kind.usual.items() if key.startswith("dataset.")})
            usual = {key: value for key, value in usual.items() if key not in kind.left_to_the_data}
    fill(config.dataset, usual)


def _fill_from_schema(config: DictConfig, by_kind: bool) -> None:
    for section in schema.SECTIONS:
        entries = (entry for entry in fields(section) if entry.metadata.get("by_kind", False) == by_kind)
        fill(
            config[section.key], {entry.name: entry.default for entry in entries if AUTO not in entry.metadata["also"]}
        )


def fill_usual(config: DictConfig) -> None:
    """Whatever a recipe and its trials have left, and does not depend on the data."""
    _fill_dataset(config)
    fill(config, {"objective": "gain", "frequencies": defaults("frequencies/multiscale")})
    for group, name in _USUAL_OPTIONS.items():
        if not getattr(class_of(config[group]), "convolutional", False):  # whose size follows the kind of signal
            fill(config[group], defaults(f"{group}/{name}"))
    fill(config.synthesis, {"estimator": "unbiased" if "second_grid" in config.algorithm else "naive"})
    _fill_from_schema(config, by_kind=False)


def fill_from_layout(config: DictConfig, layout: Layout) -> None:
    """The rest, once it is known what the vectors are."""
    fill(config, kind_of(layout).usual_for(layout))
    fill(config.dataset, kind_of(layout).settings_like(layout))
    _fill_from_schema(config, by_kind=True)
    fill(config.network, _defaults_of(config.network))
    shape = {key: config.mixture[key] for key in ("components", "scales", "means")}
    fill(config.mixture, asdict(suited_to(layout, schema.Mixture(**shape))))
    network = target_of(config.network)
    knows_noise = getattr(network, "conditional", False) or getattr(network, "convolutional", False)
    is_tractable = knows_noise or layout.dimension <= MAX_QUADRATURE_DIMENSION
    fill(config.denoiser, {"method": "posterior" if is_tractable else "variational"})
