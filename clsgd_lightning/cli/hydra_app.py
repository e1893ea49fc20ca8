"""`clsgd train` and `clsgd sketch` as Hydra applications."""

import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.cli.console import COMPLETION_FLAGS, exiting_on_mistakes
from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.console import set_up_console
from clsgd_lightning.runs.directory.record import refuse_live_run
from clsgd_lightning.runs.settings.files import config_dir, defaults, quoted
from clsgd_lightning.runs.settings.overrides import completed, given_values
from clsgd_lightning.runs.settings.unknown_keys import explaining_hydra
from clsgd_lightning.schema import AUTO

_FLAGS_WITH_VALUE = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn")
_NO_OUTPUT = ["hydra.run.dir=.", "hydra.output_subdir=null"]


def _options_in(flags: list[str]) -> dict[str, str]:
    """Each flag, and the word after it."""
    words = [word for flag in flags for word in (flag.split("=", 1) if flag.startswith("--") else [flag])]
    return dict(zip(words, [*words[1:], ""], strict=True)) if words else {}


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
    given = given_values(overrides)
    multirun = bool({"-m", "--multirun"} & set(flags)) or "search" in given
    several = "SLURM_STEP_ID" in os.environ and os.environ.get("SLURM_NTASKS", "1") != "1"
    if multirun and (command == "sketch" or "resume" in given or "TORCHELASTIC_RUN_ID" in os.environ or several):
        raise UserError("A sweep (-m) works with `clsgd train` alone: not with resume= or under torchrun or srun.")
    if {"--cfg", "-c", "--info", "-i"} & set(flags):  # Hydra cannot show a config and sweep at once
        flags = [flag for flag in flags if flag not in ("-m", "--multirun")]
    options = _options_in(flags)
    folder = options.get("--config-dir") or options.get("-cd")
    name = options.get("--config-name") or options.get("-cn") or "config"
    is_saved_run = name.startswith("resolved") or ".hydra" in (options.get("--config-path") or options.get("-cp") or "")
    overrides = completed(overrides, multirun, [folder] if folder else [], is_composed=is_saved_run)
    if is_saved_run:  # whose settings say nothing of Hydra's own
        places = [
            f"hydra.{mode}.dir={quoted(node['dir'])}" for mode, node in defaults()["hydra"].items() if "dir" in node
        ]
        overrides = ["hydra/job_logging=none", *places, *overrides]
    rank = os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0"))
    if command == "sketch" or given.get("resume", "null") != "null" or rank != "0":
        overrides += _NO_OUTPUT
    elif directory := given.get("hydra.run.dir"):  # before Hydra writes its own files there
        refuse_live_run(Path(directory.strip("'\"")))
    return overrides + flags


def _swept(typed: Sequence[str]) -> list[str]:
    """This job's overrides that are not the same for all jobs. A sweeper may add some that were not typed."""
    overrides = (word for word in typed if "=" in word and not word.startswith("-"))
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    fixed = {override.key_or_group for override in parsed if not override.is_sweep_override()}
    return [word for word in HydraConfig.get().overrides.task if word.lstrip("+~").partition("=")[0] not in fixed]


def _execute(command: str, config: DictConfig, typed: Sequence[str] = ()) -> float | None:
    from clsgd_lightning.reporting.report import stage_tables
    from clsgd_lightning.runs.directory.failures import recording_failure
    from clsgd_lightning.runs.launching.jobs import job_from
    from clsgd_lightning.runs.launching.processes import execute
    from clsgd_lightning.runs.pipeline.outcome import objective_of

    set_up_console()  # a launcher may have started this process
    hydra_config = HydraConfig.get()
    directory = Path(hydra_config.runtime.output_dir)
    sweep = Path(hydra_config.sweep.dir).resolve() if hydra_config.mode == RunMode.MULTIRUN else None
    # A sweep's launcher collects failures. A single run's would only have Hydra repeat the command line.
    with recording_failure(directory, list(hydra_config.overrides.task)) if sweep else exiting_on_mistakes():
        job = job_from(command, config, directory, sweep)
        run = execute(replace(job, swept=_swept(typed)) if sweep else job)
        if not run.metrics:
            return None
        print(*stage_tables(run.metrics), f"Prior:  {run.directory / 'prior.safetensors'}", sep="\n")
        print(f"Report: {run.directory / 'report.html'}", flush=True)
        return objective_of(run.metrics, config.objective)


def train(config: DictConfig, typed: Sequence[str] = ()) -> float | None:
    """Returns the `objective`, for a sweeper. `typed` is the command line."""
    return _execute("train", config, typed)


def sketch(config: DictConfig) -> None:
    _execute("sketch", config)


def _agreed(first: Any, *others: Any) -> Any:
    """The settings that all plans have in common, and `auto` for the rest."""
    if all(other == first for other in others):
        return first
    if not all(isinstance(node, dict) for node in (first, *others)):
        return AUTO
    shared = [key for key in first if all(key in other for other in others)]
    return {key: _agreed(first[key], *(other[key] for other in others)) for key in shared} or AUTO


def _show(command: str, config: DictConfig) -> None:
    """As `--cfg job`, with whatever is settled before the data is read."""
    from clsgd_lightning.runs.launching.jobs import job_from
    from clsgd_lightning.runs.pipeline.inputs import given_sketch
    from clsgd_lightning.runs.pipeline.trials import MIXTURES, SYNTHESIS
    from clsgd_lightning.runs.settings.plan import Facts, resolve

    with exiting_on_mistakes():
        job = job_from(command, config, Path())
        facts = Facts(None if job.resumed else given_sketch(job.config))
        plans = [resolve(job.settings, facts)]
        if command == "train" and plans[0].open_choices:
            candidates = [*MIXTURES.values(), *([SYNTHESIS] if "recipe" in plans[0].open_choices else [])]
            plans = [resolve(job.settings, facts, candidate) for candidate in candidates]
        print(OmegaConf.to_yaml(_agreed(*(plan.settings for plan in plans)), resolve=True), end="")


def launch(command: str, arguments: list[str]) -> None:
    is_completion = bool(COMPLETION_FLAGS & set(arguments))  # whose script is registered under this name
    words = arguments if is_completion else hydra_arguments(command, arguments)
    task: Callable[[DictConfig], object] = partial(train, typed=words) if command == "train" else sketch
    options = _options_in(words)
    if "job" in (options.get("--cfg"), options.get("-c")) and not {"--package", "-p", "--help", "-h"} & set(options):
        task = partial(_show, command)
        words = [word for word in words if word not in ("--cfg", "-c", "job", "--cfg=job", "--resolve")]
        words = [*_NO_OUTPUT, "hydra.mode=RUN", *(word for word in words if not word.startswith("hydra.run.dir"))]
    sys.argv = ["clsgd" if is_completion else f"clsgd {command}", *words]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, instead of Hydra's traceback printer
    with explaining_hydra(command):
        hydra.main(str(config_dir()), "config", version_base="1.3")(task)()
