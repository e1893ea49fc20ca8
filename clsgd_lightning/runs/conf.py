"""The files in conf/, and overrides as users type them."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from clsgd_lightning.errors import UserError
from clsgd_lightning.schema import AUTO

PATH_KEYS = (
    *("dataset.path", "dataset.validation_path", "dataset.test_path"),
    *("sketch.file", "sketch.like", "sketch.cache", "output", "resume"),
)
_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # in a wheel, or a checkout


def plain(config: DictConfig, resolve: bool = False) -> Any:
    return OmegaConf.to_container(config, resolve=resolve, throw_on_missing=resolve)


def flat(settings: Mapping[Any, Any]) -> dict[str, Any]:
    """Returns nested settings by keys such as "sketch.size". What lies deeper stays nested."""
    sections = {key: values for key, values in settings.items() if isinstance(values, dict)}
    nested = {f"{key}.{name}": value for key, values in sections.items() for name, value in values.items()}
    return {key: value for key, value in settings.items() if key not in sections} | nested


def nested(settings: Mapping[str, Any]) -> DictConfig:
    """Returns the config of `flat` settings."""
    tree: dict[str, Any] = {}
    for key, value in settings.items():
        section, dot, name = key.partition(".")
        (tree.setdefault(section, {}) if dot else tree)[name or key] = value
    return OmegaConf.create(tree, flags={"struct": True})


def given_settings(config: DictConfig) -> dict[str, Any]:
    """Returns the `flat` settings that are not left at `auto`. For the noise in the data, `auto` is a value."""
    return {key: value for key, value in flat(plain(config)).items() if value != AUTO or key == "dataset.noise_sigma"}


def options_of(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml") if path.stem != AUTO)


@cache
def option(group: str, name: str) -> dict[str, Any]:
    """Returns the `flat` settings in conf/GROUP/NAME.yaml. They are shared, so leave them as they are."""
    path = CONF / group / f"{name}.yaml"
    settings = plain(DictConfig(OmegaConf.load(path)))
    return flat(settings if path.read_text(encoding="utf-8").startswith("# @package _global_") else {group: settings})


def option_named(group: str, node: DictConfig) -> str:
    """Returns the option in conf/ that is most like these settings, or else the name of their class."""
    settings = flat({group: plain(node)})
    options = {name: option(group, name) for name in options_of(group)}
    likeness = {
        name: sum(settings.get(key) == value for key, value in values.items()) / len(values)
        for name, values in options.items()
        if values[f"{group}._target_"] == node._target_
    }
    return max(likeness, key=likeness.__getitem__, default=node._target_.rpartition(".")[2])


def composed(overrides: Sequence[str] = ()) -> DictConfig:
    """Returns the config, with its `hydra` node. Hydra's state is a singleton, which the caller may be using."""
    application = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            return hydra.compose("config", list(overrides), return_hydra_config=True)
    finally:
        GlobalHydra.instance().hydra = application


def quoted(text: object) -> str:
    return QuotedString(str(text), Quote.single).with_quotes()


def typed_values(overrides: Sequence[str]) -> dict[str, str]:
    """Returns the text of each override by its key, without the signs that add or delete it."""
    return dict(override.lstrip("+~").partition("=")[::2] for override in overrides)


def with_quoted_path(override: str, multirun: bool = False) -> str:
    """Hydra's grammar trips on spaces, commas and brackets, so paths are quoted for it."""
    key, _, value = override.partition("=")
    is_plain = value in ("", "null") or value[0] in "'\"" or (multirun and "," in value and not os.path.exists(value))
    is_path = key in (*PATH_KEYS, "hydra.run.dir", "hydra.sweep.dir")
    return f"{key}={quoted(value)}" if is_path and not is_plain else override


def _hint_for(message: str) -> str:
    """Returns a line with the override that may have been meant: a like key, or the same option of another group."""
    groups = [path.name for path in CONF.iterdir() if path.is_dir() and path.name != "experiment"]
    options = [(group, name) for group in groups for name in options_of(group)]
    meant = []
    if missing := re.search(r"Could not find '\w+/(\w+)'", message):
        meant = [f"{group}={name}" for group, name in options if name == missing[1]]
    elif unknown := re.search("Could not override '(.+?)'", message):
        keys = {*flat(plain(composed())), *(key for entry in options for key in option(*entry))}
        meant = [] if unknown[1] in keys else get_close_matches(unknown[1], keys, 1, 0.75)
    return f"\nDid you mean {meant[0]}?" if meant else ""


@contextmanager
def explaining_hydra(command: str) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).partition("Config search path:")[0].strip() or str(error.__cause__)
        raise UserError(f"{message}{_hint_for(message)}\n`clsgd {command} --help` lists the settings.") from error
