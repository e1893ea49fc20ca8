"""`clsgd denoise`."""

import argparse
from dataclasses import replace
from pathlib import Path

from clsgd_lightning.cli.priors import prior_from, sigma_from
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import refuse_overwriting
from clsgd_lightning.formats.folders import SOUND_SUFFIXES, suffix_of
from clsgd_lightning.formats.outputs import plan_outputs
from clsgd_lightning.formats.provenance import require_replaceable
from clsgd_lightning.restoration.batches import denoise_files
from clsgd_lightning.restoration.options import checked_options
from clsgd_lightning.restoration.files import Request
from clsgd_lightning.runs.console import log


def run(arguments: argparse.Namespace) -> None:
    sigma, prior = sigma_from(arguments), prior_from(arguments)
    signals = [prior.layout.signal] if arguments.prior else ["images", "audio"]
    pairs, failures = plan_outputs(arguments.inputs, arguments.output, *signals)
    sounds = {pair for pair in pairs if suffix_of(pair[0]) in SOUND_SUFFIXES and pair[0] not in arguments.inputs}
    if 0 < len(sounds) < len(pairs) and (sigma is not None or arguments.noise != "auto" or arguments.learn):
        log.warning("Warning: %d sounds are skipped, since the options are taken to be for the images.", len(sounds))
        pairs = [pair for pair in pairs if pair not in sounds]
    options = checked_options(prior, sigma, arguments.noise, arguments.strength, arguments.quality)
    refuse_overwriting(
        [target for _, target in pairs] + [arguments.report] * bool(arguments.report),
        [source for source, _ in pairs] + [Path(path) for path in (arguments.prior, arguments.noise) if path],
    )
    if not arguments.overwrite:
        require_replaceable(target for _, target in pairs)
    report, total = None, len(pairs) + len(failures)
    if arguments.report:
        from clsgd_lightning.reporting.denoising import DenoisingReport  # Matplotlib is slow to import

        report = DenoisingReport(arguments.report)
    if arguments.learn and pairs:
        if arguments.prior:
            raise UserError("--learn makes a prior, so it takes no --prior.")
        from clsgd_lightning.runs.learning import learned_prior  # Lightning is slow to import

        learned = learned_prior([source for source, _ in pairs], arguments.axes)
        options = replace(options, prior=learned.to(prior.device))
    request = Request(options, bool(arguments.prior), arguments.axes, arguments.decimal, arguments.header)
    for task, failure in denoise_files(pairs, request):
        if failure:
            failures.append(failure)
            continue
        if sigma is None:
            log.info("%s: %s", task.source, task.found)
        if options.strength and sigma != 0 and not task.changed:
            advice = "If you see some, give --sigma." if sigma is None else "Check --sigma."
            log.warning("Warning: no noise was found in %s, so it is unchanged. %s", task.source, advice)
        print(f"{task.source} -> {task.target}", flush=True)
        if report:
            report.add(str(task.source), task.sample())
    if report:
        report.write(failures)
        print(f"Report: {arguments.report}")
    if failures:
        raise UserError(
            failures[0] if total == 1 else "\n  ".join([f"{len(failures)} of {total} inputs failed:", *failures])
        )
