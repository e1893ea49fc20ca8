"""Objects from settings, with errors that a user can read."""

import inspect
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import fields
from difflib import get_close_matches
from functools import partial
from typing import Any, TypeVar

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from lightning_fabric.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig, OmegaConf

from clsgd_lightning import schema
from clsgd_lightning.errors import UserError

Checked = TypeVar("Checked", bound=schema.Section)


def refuse_unknown(group: str, keys: Iterable[Any], known: Collection[str]) -> None:
    for key in keys:
        if key not in known:
            nearest = get_close_matches(str(key), known, 1, 0)
            hint = f" Did you mean {group}.{nearest[0]}?" if nearest else ""
            raise UserError(f"Nothing reads the setting {group}.{key}.{hint}")


def refuse_unknown_arguments(group: str, keys: Iterable[Any], target: Callable[..., Any]) -> None:
    parameters = inspect.signature(target).parameters
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
        refuse_unknown(group, (key for key in keys if not re.fullmatch("_[a-z]+_", str(key))), parameters)


def class_of(node: Any) -> Any:
    """Returns the class or the function that a node of the config names as its `_target_`."""
    if not isinstance(node, DictConfig | dict) or not node.get("_target_"):
        raise UserError(f"The settings {node} need a _target_: the class to build.")
    try:
        return get_object(node["_target_"])
    except (ImportError, ValueError) as error:
        raise UserError(f"Cannot import {node['_target_']}. Install its package, or put it on PYTHONPATH.") from error


def build(node: DictConfig, *arguments: Any, **more: Any) -> Any:
    """Calls the node's `_target_` with its settings, and with these arguments."""
    target = class_of(node)
    refuse_unknown_arguments(node._get_full_key("") or node._target_, node, target)
    try:
        return instantiate(node, _partial_=True, _convert_="all")(*arguments, **more)
    except UserError:
        raise
    except (InstantiationException, TypeError, ValueError, MisconfigurationException) as error:
        raise UserError(f"The settings of {node._target_} do not fit it: {error}") from error


def section_of(config: DictConfig, section: type[Checked]) -> Checked:
    """Returns a section of the settings, checked. A setting that the run does not read has its default."""
    values: Any = OmegaConf.to_container(config[section.key])
    return section(**{entry.name: values[entry.name] for entry in fields(section) if entry.name in values})


def optimization(config: DictConfig) -> tuple[Callable[..., Any] | None, Callable[..., Any] | None]:
    """Returns the functions that make CL-SGD's optimiser and its scheduler. None stands for the built-in one."""
    settings = config.optimizer
    scheduler = partial(build, config.scheduler) if config.get("scheduler") else None
    if "_target_" not in settings:
        refuse_unknown("optimizer", settings, ["learning_rate", "matrix_rate", "_target_"])
        return None, scheduler
    own = OmegaConf.masked_copy(settings, [str(key) for key in settings if key != "learning_rate"])
    return partial(build, own, lr=own.get("lr", settings.learning_rate)), scheduler
