"""`clsgd train` and `clsgd sketch` as Hydra applications."""

import json
import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from clsgd_lightning.cli.console import COMPLETION_FLAGS, exiting_on_mistakes
from clsgd_lightning.compute.console import set_up_console
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import write_atomically
from clsgd_lightning.reporting.runs import FAILURE_FILE
from clsgd_lightning.runs.conf import CONF, composed, explaining_hydra, plain, quoted, typed_values, with_quoted_path
from clsgd_lightning.runs.directory import refuse_live_run
from clsgd_lightning.runs.launch import requested_run

log = logging.getLogger(__name__)

_FLAGS_WITH_VALUE = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn")
_NO_OUTPUT = ["hydra.run.dir=.", "hydra.output_subdir=null"]


def launch(command: str, task: str, arguments: list[str]) -> None:
    """Has Hydra call the function that is named `task`, with the `Run` of each job that the arguments ask for."""
    is_completion = bool(COMPLETION_FLAGS & set(arguments))  # whose script is registered under the name clsgd
    words = arguments if is_completion else _hydra_arguments(command, arguments)
    job: Callable[[DictConfig], object] = partial(_run_job, task, words)
    options = _options_in(words)
    if "job" in (options.get("--cfg"), options.get("-c")) and not {"--package", "-p", "--help", "-h"} & set(options):
        job = partial(_show_settings, holds_out=command == "train")
        words = [word for word in words if word not in ("--cfg", "-c", "job", "--cfg=job", "--resolve")]
        words = [*_NO_OUTPUT, "hydra.mode=RUN", *(word for word in words if not word.startswith("hydra.run.dir"))]
    sys.argv = ["clsgd" if is_completion else f"clsgd {command}", *words]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, instead of Hydra's traceback printer
    with explaining_hydra(command):
        hydra.main(str(CONF), "config", version_base="1.3")(job)()


def _run_job(task: str, words: Sequence[str], config: DictConfig) -> float | None:
    """Returns the `objective`, for a sweeper. `words` are the command line."""
    from clsgd_lightning.reporting.report import stage_tables
    from clsgd_lightning.runs.processes import on_all_ranks
    from clsgd_lightning.runs.results import objective_of

    set_up_console()  # a launcher may have started this process
    hydra_config = HydraConfig.get()
    directory = Path(hydra_config.runtime.output_dir)
    sweep = Path(hydra_config.sweep.dir).resolve() if hydra_config.mode == RunMode.MULTIRUN else None
    # A sweep's launcher collects failures. A single run's would only have Hydra repeat the command line.
    with _recording_failure(directory) if sweep else exiting_on_mistakes():
        run = on_all_ranks(resolve_name(task), requested_run(config, directory, sweep, _swept(words) if sweep else ()))
        if not run.metrics:
            return None
        print(*stage_tables(run.metrics), f"Prior:  {run.directory / 'prior.safetensors'}", sep="\n")
        print(f"Report: {run.directory / 'report.html'}", flush=True)
        return objective_of(run.metrics, run.config.objective)


def _show_settings(config: DictConfig, holds_out: bool) -> None:
    """Prints the settings as the run would resolve them, in place of Hydra's `--cfg job`."""
    from clsgd_lightning.runs.data import open_data
    from clsgd_lightning.runs.settings import resolve

    with exiting_on_mistakes():
        run = requested_run(config, Path())
        try:
            run.data = open_data(run, holds_out)
        except UserError as error:
            log.warning("Warning: %s So the settings that are auto stay so here.", error)
        else:
            run.config = resolve(run)
        print(OmegaConf.to_yaml(run.config, resolve=True), end="")


@contextmanager
def _recording_failure(directory: Path) -> Iterator[None]:
    """A sweep's failed job is named at once, and leaves its cause for `clsgd compare`."""
    path, overrides = directory / FAILURE_FILE, list(HydraConfig.get().overrides.task)
    path.unlink(missing_ok=True)
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
        log.warning("Warning: job %s failed (%s): %s", directory.name, " ".join(overrides), cause)
        with suppress(UserError):
            write_atomically(path, json.dumps({"cause": cause, "overrides": overrides}, indent=2))
        raise


def _options_in(flags: list[str]) -> dict[str, str]:
    """Returns each flag with the word after it."""
    words = [word for flag in flags for word in (flag.split("=", 1) if flag.startswith("--") else [flag])]
    return dict(zip(words, [*words[1:], ""], strict=True)) if words else {}


def _hydra_arguments(command: str, arguments: list[str]) -> list[str]:
    """Returns the command line with its paths quoted, and with what Hydra is to write or leave unwritten."""
    flags: list[str] = []
    overrides: list[str] = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        is_flag = argument.startswith("-") or previous in _FLAGS_WITH_VALUE
        (overrides if not is_flag and ("=" in argument or argument.startswith("~")) else flags).append(argument)
    given = typed_values(overrides)
    multirun = bool({"-m", "--multirun"} & set(flags)) or "search" in given
    several = "SLURM_STEP_ID" in os.environ and os.environ.get("SLURM_NTASKS", "1") != "1"
    if multirun and (command == "sketch" or "resume" in given or "TORCHELASTIC_RUN_ID" in os.environ or several):
        raise UserError("A sweep (-m) works with `clsgd train` alone: not with resume= or under torchrun or srun.")
    if {"--cfg", "-c", "--info", "-i"} & set(flags):  # Hydra cannot show a config and sweep at once
        flags = [flag for flag in flags if flag not in ("-m", "--multirun")]
    overrides = [with_quoted_path(override, multirun) for override in overrides]

    options = _options_in(flags)
    name = options.get("--config-name") or options.get("-cn") or "config"
    if name.startswith("resolved") or ".hydra" in (options.get("--config-path") or options.get("-cp") or ""):
        usual = plain(composed().hydra)  # a saved run's settings say nothing of Hydra's own
        places = [f"hydra.{mode}.dir={quoted(usual[mode]['dir'])}" for mode in ("run", "sweep")]
        overrides = ["hydra/job_logging=none", *places, *overrides]
    rank = os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0"))
    if command == "sketch" or given.get("resume", "null") != "null" or rank != "0":
        overrides += _NO_OUTPUT
    elif directory := given.get("hydra.run.dir"):  # before Hydra writes its own files there
        refuse_live_run(Path(directory.strip("'\"")))
    return overrides + flags


def _swept(words: Sequence[str]) -> list[str]:
    """Returns this job's overrides that are not the same for all jobs. A sweeper may add some that were not typed."""
    typed = [word for word in words if "=" in word and not word.startswith("-")]
    fixed = {
        entry.key_or_group for entry in OverridesParser.create().parse_overrides(typed) if not entry.is_sweep_override()
    }
    return [word for word in HydraConfig.get().overrides.task if word.lstrip("+~").partition("=")[0] not in fixed]
