"""Overrides as users type them → overrides that Hydra can compose."""

import os
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from clsgd_lightning.formats.container import read_description, reporting_damage
from clsgd_lightning.runs.job import PATH_KEYS
from clsgd_lightning.signals.layout import Layout


def quoted(text: object) -> str:
    return QuotedString(str(text), Quote.single).with_quotes()


def given_values(overrides: list[str]) -> dict[str, str]:
    return dict(override.partition("=")[::2] for override in overrides)


def _protect_path(override: str, multirun: bool) -> str:
    """Hydra's grammar trips on spaces, commas and brackets, so paths are quoted for it."""
    key, _, value = override.partition("=")
    plain = value in ("", "null") or value[0] in "'\"" or (multirun and "," in value and not os.path.exists(value))
    is_path = key in (*PATH_KEYS, "hydra.run.dir", "hydra.sweep.dir")
    return f"{key}={quoted(value)}" if is_path and not plain else override


def dataset_like(layout: Layout, given: dict[str, str]) -> list[str]:
    """Overrides that cut data as a sketch's was cut, where the user has not chosen otherwise."""
    if given.get("dataset", None if "experiment" in given else layout.dataset) != layout.dataset:
        return []
    by_kind: dict[str, dict[str, object]] = {
        "patches": {"patch_size": layout.size},
        "pixels": {"vectors": "pixels", "patch_size": layout.size},
        "cubes": {"vectors": "cubes", "patch_size": layout.size},
        "frames": {"frame_size": layout.size, "rate": layout.rate},
        "bands": {"vectors": "bands", "rate": layout.rate},
    }
    settings = by_kind.get(layout.kind, {})
    wanted = {"dataset": layout.dataset} | {f"dataset.{key}": value for key, value in settings.items()}
    return [f"{key}={value}" for key, value in wanted.items() if key not in given]


def completed(overrides: list[str], multirun: bool = False) -> list[str]:
    given = given_values(overrides)
    result = [_protect_path(override, multirun) for override in overrides]
    source = given.get("sketch.file", given.get("sketch.like", "null"))
    if source in ("", "null") or (multirun and "," in source):
        return result
    path = Path(source.strip("'\"")).expanduser()
    description = read_description(path)
    with reporting_damage(path):
        return result + dataset_like(Layout(**description["layout"]), given)
