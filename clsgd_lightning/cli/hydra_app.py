"""`clsgd train` and `clsgd sketch` as Hydra applications."""

import os
import sys
from contextlib import nullcontext
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from clsgd_lightning.cli.console import exiting_on_mistakes
from clsgd_lightning.cli.job import PATH_KEYS, Job, new_job, resumed_job
from clsgd_lightning.errors import UserError

_FLAGS_WITH_VALUE = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn")
_NO_OUTPUT = ["hydra.run.dir=.", "hydra.output_subdir=null"]


def config_dir() -> Path:
    """`conf/` is inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _protect_path(override: str, multirun: bool) -> str:
    """Hydra's grammar trips on spaces, commas and brackets, so paths are quoted for it."""
    key, _, value = override.partition("=")
    plain = value in ("", "null") or value[0] in "'\"" or (multirun and "," in value and not os.path.exists(value))
    return (
        f"{key}={_quoted(value)}" if key in (*PATH_KEYS, "hydra.run.dir", "hydra.sweep.dir") and not plain else override
    )


def _dataset_of(sketch_file: str, given: dict[str, str]) -> list[str]:
    """Overrides that cut data as the sketch's was cut, where the user has not chosen otherwise."""
    from clsgd_lightning.cli.priors import dataset_for
    from clsgd_lightning.sketching.sketch import load_sketch

    layout = load_sketch(Path(sketch_file.strip("'\"")).expanduser()).layout
    name = dataset_for(layout.signal)
    if given.get("dataset", None if "experiment" in given else name) != name:
        return []
    by_kind: dict[str, dict[str, object]] = {
        "patches": {"patch_size": layout.size},
        "frames": {"frame_size": layout.size, "rate": layout.rate},
        "bands": {"vectors": "bands", "rate": layout.rate},
    }
    settings = by_kind.get(layout.kind, {})
    wanted = {"dataset": name} | {f"dataset.{key}": value for key, value in settings.items()}
    return [f"{key}={value}" for key, value in wanted.items() if key not in given]


def hydra_arguments(command: str, arguments: list[str]) -> list[str]:
    flags: list[str] = []
    overrides: list[str] = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        is_override = (
            not argument.startswith("-")
            and previous not in _FLAGS_WITH_VALUE
            and ("=" in argument or argument.startswith("~"))
        )
        (overrides if is_override else flags).append(argument)
    given = dict(override.partition("=")[::2] for override in overrides)
    multirun = bool({"-m", "--multirun"} & set(flags)) or "search" in given
    if multirun and (command == "sketch" or "resume" in given or "TORCHELASTIC_RUN_ID" in os.environ):
        raise UserError("A sweep (-m) works with `clsgd train` alone: not with resume= or under torchrun.")
    if {"--cfg", "-c", "--info", "-i"} & set(flags):  # Hydra cannot show a config and sweep at once
        flags = [flag for flag in flags if flag not in ("-m", "--multirun")]
    overrides = [_protect_path(override, multirun) for override in overrides]
    source = given.get("sketch.file", given.get("sketch.like", "null"))
    if source not in ("", "null") and not (multirun and "," in source):
        overrides += _dataset_of(source, given)
    if command == "sketch" or given.get("resume", "null") != "null" or os.environ.get("RANK", "0") != "0":
        overrides += _NO_OUTPUT
    return overrides + flags


def _job(command: str, config: DictConfig) -> Job:
    hydra_config = HydraConfig.get()
    overrides = list(hydra_config.overrides.task)
    settings = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    assert isinstance(settings, dict)
    if command == "train" and config.resume is not None:
        return resumed_job(Path(str(config.resume)).expanduser(), settings, overrides)
    sweep = Path(hydra_config.sweep.dir).resolve() if hydra_config.mode == RunMode.MULTIRUN else None
    choices = {
        group: choice for group, choice in hydra_config.runtime.choices.items() if not group.startswith("hydra/")
    }
    return new_job(command, settings, Path(hydra_config.runtime.output_dir), choices, overrides, sweep)


def _execute(command: str, config: DictConfig) -> float | None:
    from clsgd_lightning.cli.processes import execute

    # A sweep's launcher collects failures. A single run's would only have Hydra repeat the command line.
    with nullcontext() if HydraConfig.get().mode == RunMode.MULTIRUN else exiting_on_mistakes():
        return execute(_job(command, config))


def train(config: DictConfig) -> float | None:
    """Returns the SNR gain on validation data in dB, for a sweeper to maximise."""
    return _execute("train", config)


def sketch(config: DictConfig) -> None:
    _execute("sketch", config)


def launch(command: str, arguments: list[str]) -> None:
    sys.argv = [f"clsgd {command}", *hydra_arguments(command, arguments)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, instead of Hydra's traceback printer
    try:
        hydra.main(str(config_dir()), "config", version_base="1.3")(train if command == "train" else sketch)()
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).partition("Config search path:")[0].strip() or str(error.__cause__)
        raise UserError(f"{message}\n`clsgd {command} --help` lists the settings.") from error
