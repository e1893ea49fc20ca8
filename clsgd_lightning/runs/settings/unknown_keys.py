"""Settings that nothing would read are refused, not dropped."""

import inspect
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from difflib import get_close_matches
from typing import Any

from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from clsgd_lightning import schema
from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.settings.files import config_dir, defaults

_OPEN_SECTIONS = (schema.Optimizer, schema.Trainer)  # which pass their other keys on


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


def check_groups(config: DictConfig) -> None:
    for section in schema.SECTIONS:
        if section not in _OPEN_SECTIONS:
            refuse_unknown(section.key, config.get(section.key, {}), [entry.name for entry in fields(section)])
    if config.algorithm._target_ is None:
        refuse_unknown("algorithm", set(config.algorithm) - {"_target_"}, [])


def _every_key() -> list[str]:
    keys = []
    for path in config_dir().glob("[!ehr]*/*.yaml"):
        content = OmegaConf.load(path)
        section = content.get(path.parent.name, content) if isinstance(content, DictConfig) else {}
        keys += [f"{path.parent.name}.{key!s}" for key in section]
    sections = ((group, section) for group, section in defaults().items() if isinstance(section, dict))
    return keys + [f"{group}.{key}" for group, section in sections for key in section]


@contextmanager
def explaining_hydra(command: str) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).partition("Config search path:")[0].strip() or str(error.__cause__)
        if (key := re.search("Could not override '(.+?)'", message)) and key[1] not in (keys := _every_key()):
            message += "".join(f"\nDid you mean {nearest}?" for nearest in get_close_matches(key[1], keys, 1, 0.75))
        raise UserError(f"{message}\n`clsgd {command} --help` lists the settings.") from error
