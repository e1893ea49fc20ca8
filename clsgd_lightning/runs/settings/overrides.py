"""Overrides as users type them → overrides that Hydra can compose."""

import os
from collections.abc import Sequence
from pathlib import Path

from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from clsgd_lightning.formats.container import read_description, reporting_damage
from clsgd_lightning.runs.job import PATH_KEYS
from clsgd_lightning.runs.settings.files import composed, quoted
from clsgd_lightning.schema import AUTO
from clsgd_lightning.signals.layout import Layout


def given_values(overrides: list[str]) -> dict[str, str]:
    return dict(override.partition("=")[::2] for override in overrides)


def _protect_path(override: str, multirun: bool) -> str:
    """Hydra's grammar trips on spaces, commas and brackets, so paths are quoted for it."""
    key, _, value = override.partition("=")
    plain = value in ("", "null") or value[0] in "'\"" or (multirun and "," in value and not os.path.exists(value))
    is_path = key in (*PATH_KEYS, "hydra.run.dir", "hydra.sweep.dir")
    return f"{key}={quoted(value)}" if is_path and not plain else override


def layout_of_sketch(config: DictConfig) -> Layout | None:
    """Of `sketch.file` or `sketch.like`."""
    source = config.sketch.file or config.sketch.like
    if not source:
        return None
    path = Path(str(source)).expanduser()
    description = read_description(path)
    with reporting_damage(path):
        return Layout(**description["layout"])


def completed(
    overrides: list[str],
    multirun: bool = False,
    folders: Sequence[str] = (),
    layout: Layout | None = None,
    is_composed: bool = False,
) -> list[str]:
    """With the dataset of a given sketch, if the dataset is `auto`. `layout` is that of a sketch in memory.

    Only Hydra can swap a group, so this looks ahead at the settings that name the two. A config that `is_composed`
    has no groups to swap.
    """
    result = [_protect_path(override, multirun) for override in overrides]
    keys = ("experiment", "recipe", "sketch.file", "sketch.like")
    deciding = [word for word in result if word.partition("=")[0] in keys]
    if multirun:  # the first job speaks for all
        deciding = [word if word.endswith("'") else word.partition(",")[0] for word in deciding]
    given = given_values(overrides).keys()
    may_name_sketch = layout or folders or given & {"sketch.file", "sketch.like"}
    if is_composed or given & {"resume", "dataset"} or not may_name_sketch:
        return result
    try:
        config = composed(deciding, folders)
        is_open = config.hydra.runtime.choices.dataset == AUTO
        layout = layout or layout_of_sketch(config)
    except (HydraException, OmegaConfBaseException):  # composing them all will say what is wrong
        return result
    return [*result, f"dataset={layout.dataset}"] if layout and is_open else result
