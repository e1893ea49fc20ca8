"""`clsgd train` and `clsgd sketch` as Hydra applications."""

import os
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from clsgd_lightning.cli.console import COMPLETION_FLAGS, exiting_on_mistakes
from clsgd_lightning.errors import UserError
from clsgd_lightning.runs.configs import config_dir
from clsgd_lightning.runs.console import set_up_console
from clsgd_lightning.runs.launch import job_from
from clsgd_lightning.runs.overrides import completed, given_values
from clsgd_lightning.runs.settings import explaining_hydra

_FLAGS_WITH_VALUE = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn")
_NO_OUTPUT = ["hydra.run.dir=.", "hydra.output_subdir=null"]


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
    overrides = completed(overrides, multirun)
    rank = os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0"))
    if command == "sketch" or given.get("resume", "null") != "null" or rank != "0":
        overrides += _NO_OUTPUT
    return overrides + flags


def _execute(command: str, config: DictConfig) -> float | None:
    from clsgd_lightning.reporting.report import stage_tables
    from clsgd_lightning.runs.failures import recording_failure
    from clsgd_lightning.runs.outcome import objective_of
    from clsgd_lightning.runs.processes import execute

    set_up_console()  # a launcher may have started this process
    hydra_config = HydraConfig.get()
    directory = Path(hydra_config.runtime.output_dir)
    sweep = Path(hydra_config.sweep.dir).resolve() if hydra_config.mode == RunMode.MULTIRUN else None
    # A sweep's launcher collects failures. A single run's would only have Hydra repeat the command line.
    with recording_failure(directory, list(hydra_config.overrides.task)) if sweep else exiting_on_mistakes():
        run = execute(job_from(command, config, directory, sweep))
        if not run.metrics:
            return None
        print(*stage_tables(run.metrics), f"Prior:  {run.directory / 'prior.safetensors'}", sep="\n")
        print(f"Report: {run.directory / 'report.html'}", flush=True)
        return objective_of(run.metrics, config.objective)


def train(config: DictConfig) -> float | None:
    """Returns the `objective`, for a sweeper."""
    return _execute("train", config)


def sketch(config: DictConfig) -> None:
    _execute("sketch", config)


def launch(command: str, arguments: list[str]) -> None:
    is_completion = bool(COMPLETION_FLAGS & set(arguments))  # whose script is registered under this name
    sys.argv = ["clsgd", *arguments] if is_completion else [f"clsgd {command}", *hydra_arguments(command, arguments)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, instead of Hydra's traceback printer
    with explaining_hydra(command):
        hydra.main(str(config_dir()), "config", version_base="1.3")(train if command == "train" else sketch)()
