"""The files in conf/."""

from pathlib import Path
from typing import Any

from omegaconf import OmegaConf


def config_dir() -> Path:
    """`conf/` is inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def defaults(name: str = "config") -> dict[Any, Any]:
    """The settings in conf/NAME.yaml."""
    settings = OmegaConf.to_container(OmegaConf.load(config_dir() / f"{name}.yaml"))
    assert isinstance(settings, dict)
    return settings
