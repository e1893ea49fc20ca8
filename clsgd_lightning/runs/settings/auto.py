"""Filling in the settings that are `auto`. No other value is ever changed."""

from collections.abc import Mapping
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from clsgd_lightning.runs.settings.building import target_of
from clsgd_lightning.schema import AUTO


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
    """The class that a node names, or None while that is `auto`."""
    return None if node is None or node.get("_target_") in (AUTO, None) else target_of(node)
