"""The files in conf/, and composing them outside of a Hydra application."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf


def config_dir() -> Path:
    """`conf/` is inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def options_of(group: str) -> list[str]:
    return sorted(path.stem for path in (config_dir() / group).glob("*.yaml"))


def defaults(name: str = "config") -> dict[Any, Any]:
    """The settings in conf/NAME.yaml, with the files and the options of groups that it asks for."""
    settings = OmegaConf.to_container(OmegaConf.load(config_dir() / f"{name}.yaml"))
    assert isinstance(settings, dict)
    for entry in settings.pop("defaults", []):
        if isinstance(entry, str) and entry != "_self_":
            settings = defaults(str(Path(name).with_name(entry))) | settings
        elif isinstance(entry, dict):
            ((key, option),) = entry.items()
            if key.startswith("override /"):
                group = key.removeprefix("override /")
                settings[group] = defaults(f"{group}/{option}")
    return settings


def quoted(text: object) -> str:
    return QuotedString(str(text), Quote.single).with_quotes()


def composed(overrides: Sequence[str], folders: Sequence[str] = ()) -> DictConfig:
    """With its `hydra` node. Hydra keeps its state in a singleton, which the caller may be using."""
    search_path = ",".join(quoted(f"file://{Path(folder).resolve()}") for folder in folders)
    application = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(config_dir()), version_base="1.3"):
            return hydra.compose("config", [*overrides, f"hydra.searchpath=[{search_path}]"], return_hydra_config=True)
    finally:
        GlobalHydra.instance().hydra = application


def option_named(group: str, node: Any) -> str | None:
    """The option in conf/ that is most like these settings, or else the name of their class."""
    if not node:
        return None
    options = {name: defaults(f"{group}/{name}") for name in options_of(group)}
    likeness = {
        name: sum(node.get(key) == value for key, value in option.items()) / len(option)
        for name, option in options.items()
        if option.get("_target_") == node.get("_target_")
    }
    return max(likeness, key=likeness.__getitem__, default=str(node.get("_target_")).rpartition(".")[2])
