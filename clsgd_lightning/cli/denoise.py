"""`clsgd denoise`."""

import argparse
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from clsgd_lightning.cli.file_ranks import shares_of, sharing_files
from clsgd_lightning.cli.priors import prior_from
from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.console import log
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import refuse_overwriting
from clsgd_lightning.formats.folders import IMAGE_SUFFIXES, SOUND_SUFFIXES, TRACE_SUFFIXES, files_below, suffix_of
from clsgd_lightning.formats.outputs import plan_outputs
from clsgd_lightning.formats.provenance import require_replaceable
from clsgd_lightning.formats.traces.edf import holds_only_annotations
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.batches import denoise_files
from clsgd_lightning.restoration.files import FileTask, warn_of
from clsgd_lightning.restoration.options import Options, Request, checked_options
from clsgd_lightning.restoration.points import checked_sigma

if TYPE_CHECKING:
    from clsgd_lightning.reporting.denoising import DenoisingReport

Pairs = list[tuple[Path, Path]]
_MOST_NAMED = 10


def run(arguments: argparse.Namespace) -> None:
    are_several = len(arguments.inputs) > 1 or arguments.inputs[0].is_dir()
    with sharing_files(f"{Path.cwd()} {arguments}", are_several) as place:
        if arguments.device == "cuda" and torch.cuda.is_available():
            arguments.device = f"cuda:{place % torch.cuda.device_count()}"
        _denoise(arguments)


def _denoise(arguments: argparse.Namespace) -> None:
    options = ranks.agreeing(lambda: _options(arguments))
    pairs, failures = ranks.on_first_rank(lambda: _plan(arguments, options))
    total = len(pairs) + len(failures)
    report = ranks.agreeing(lambda: _new_report(arguments.report)) if arguments.report else None
    if arguments.learn and pairs:
        options = replace(options, prior=_learn(pairs, arguments).to(options.prior.device))

    shares = ranks.on_first_rank(lambda: shares_of([source for source, _ in pairs], ranks.world_size()))
    is_chosen = bool(arguments.prior) or options.prior.layout.signal == "traces"
    request = Request(
        options,
        is_chosen,
        arguments.axes,
        arguments.decimal,
        arguments.header,
        rate=arguments.rate,
        encoding=arguments.encoding,
        columns=arguments.columns,
    )
    own_failures = []
    own_doubtful = []
    for task, failure in denoise_files([pairs[index] for index in shares[ranks.rank()]], request):
        if failure:
            own_failures.append(failure)
            continue
        _announce(task, options)
        if task.doubts:
            own_doubtful.append(str(task.source))
        if report:
            report.add(str(task.source), task.sample(), task.doubts)
    failures += chain.from_iterable(ranks.on_every_rank(lambda: own_failures))
    doubtful = list(chain.from_iterable(ranks.on_every_rank(lambda: own_doubtful)))

    if report:
        parts = ranks.on_every_rank(lambda: report)
        ranks.on_first_rank(lambda: _write_report(parts, failures))
    if ranks.world_size() > 1 and ranks.rank() == 0:
        print(f"{total - len(failures)} of {total} files were denoised, on {ranks.world_size()} ranks.", flush=True)
    if doubtful and total > 1 and ranks.rank() == 0:
        names = ", ".join(doubtful[:_MOST_NAMED]) + (", …" if len(doubtful) > _MOST_NAMED else "")
        log.warning("Warning: %d of %d results are doubtful: %s", len(doubtful), total, names)
    if failures and total == 1:
        raise UserError(failures[0])
    if failures:
        raise UserError("\n  ".join([f"{len(failures)} of {total} inputs failed:", *failures]))


def _options(arguments: argparse.Namespace) -> Options:
    prior = prior_from(arguments)
    sigma = None if arguments.sigma is None else checked_sigma(arguments.sigma, prior.layout, "--sigma")
    options = checked_options(prior, sigma, arguments.noise, arguments.strength, arguments.quality, fill=arguments.fill)
    dtype = np.dtype(arguments.dtype) if arguments.dtype else None
    return replace(options, dtype=dtype, hum=arguments.hum)


def _plan(arguments: argparse.Namespace, options: Options) -> tuple[Pairs, list[str]]:
    """(input, output) pairs, and the inputs that cannot be found."""
    signals = [options.prior.layout.signal] if arguments.prior else ["images", "audio"]
    if not arguments.prior and any(_holds_only_traces(path) for path in arguments.inputs):
        signals.append("traces")
    pairs, failures = plan_outputs(arguments.inputs, arguments.output, *signals)
    if arguments.sigma is not None or arguments.noise != "auto" or arguments.learn:
        pairs = _without_stray_sounds(pairs, arguments.inputs)
    for pair in [pair for pair in pairs if pair[0] not in arguments.inputs and holds_only_annotations(pair[0])]:
        log.info("%s holds only annotations, and is skipped.", pair[0])
        pairs.remove(pair)
    _check_outputs(pairs, arguments)
    return pairs, failures


def _holds_only_traces(folder: Path) -> bool:
    """Beside images and sounds, a .txt or .csv file is more often a note."""
    suffixes = {suffix_of(file) for file in files_below(folder)} if folder.is_dir() else set()
    return bool(suffixes & set(TRACE_SUFFIXES)) and not suffixes & {*IMAGE_SUFFIXES, *SOUND_SUFFIXES}


def _write_report(parts: list["DenoisingReport"], failures: list[str]) -> None:
    report, *others = parts
    for other in others:
        report.extend(other)
    report.write(failures)
    print(f"Report: {report.path}")


def _without_stray_sounds(pairs: Pairs, named: list[Path]) -> Pairs:
    """Options for noise suit one kind of signal. In a mixed folder they are taken to be for the images."""
    others = [pair for pair in pairs if suffix_of(pair[0]) not in SOUND_SUFFIXES or pair[0] in named]
    if not 0 < len(others) < len(pairs):
        return pairs
    skipped = len(pairs) - len(others)
    log.warning("Warning: %d sounds are skipped, since the options are taken to be for the images.", skipped)
    return others


def _check_outputs(pairs: Pairs, arguments: argparse.Namespace) -> None:
    inputs = [source for source, _ in pairs]
    inputs += [Path(path) for path in (arguments.prior, arguments.noise) if path]
    targets = [target for _, target in pairs]
    refuse_overwriting([*targets, arguments.report] if arguments.report else targets, inputs)
    if not arguments.overwrite:
        require_replaceable(targets)


def _new_report(path: Path) -> "DenoisingReport":
    from clsgd_lightning.reporting.denoising import DenoisingReport  # Matplotlib is slow to import

    return DenoisingReport(path)


def _learn(pairs: Pairs, arguments: argparse.Namespace) -> Prior:
    if arguments.prior:
        raise UserError("--learn makes a prior, so it takes no --prior.")
    if ranks.world_size() > 1:
        raise UserError("--learn takes one process. First `clsgd train experiment=noisy`, and then give its --prior.")
    from clsgd_lightning.cli.learning import learned_prior  # Lightning is slow to import

    sources = [source for source, _ in pairs]
    return learned_prior(sources, arguments.axes, arguments.rate, arguments.device, arguments.columns)


def _announce(task: FileTask, options: Options) -> None:
    if options.sigma is None:
        log.info("%s: %s", task.source, task.found)
    if task.left_alone:
        log.info("%s: left alone: %s. --columns chooses others.", task.source, ", ".join(task.left_alone))
    warn_of(task.doubts)
    print(f"{task.source} -> {task.target}", flush=True)
