"""`clsgd denoise`."""

import argparse
import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from clsgd_lightning.cli.priors import prior_from, sigma_from
from clsgd_lightning.errors import UserError
from clsgd_lightning.files import refuse_overwriting
from clsgd_lightning.formats.folders import signal_of
from clsgd_lightning.formats.outputs import plan_outputs
from clsgd_lightning.restoration.denoising import checked_strength, require_image_prior
from clsgd_lightning.restoration.files import Request, denoise_file
from clsgd_lightning.restoration.noise_choice import checked_noise
from clsgd_lightning.runs.console import log


def run(options: argparse.Namespace) -> None:
    sigma, prior = sigma_from(options), prior_from(options)
    pairs, failures = plan_outputs(options.inputs, options.output, prior.layout.signal)
    request = Request(
        prior,
        sigma,
        checked_noise(options.noise, sigma),
        checked_strength(options.strength),
        options.quality,
        options.decimal,
        options.header,
    )
    require_image_prior(prior, request.noise)
    refuse_overwriting(
        [target for _, target in pairs] + [options.report] * bool(options.report),
        [source for source, _ in pairs] + [Path(path) for path in (options.prior, options.noise) if path],
    )
    report = None
    if options.report:
        from clsgd_lightning.reporting.denoising import DenoisingReport  # Matplotlib is slow to import

        report = DenoisingReport(options.report, prior.layout)
    if options.learn and pairs:
        if options.prior or any(signal_of(source) != "images" for source, _ in pairs):
            raise UserError("--learn makes a prior from images. It takes neither --prior nor other files.")
        from clsgd_lightning.runs.learning import learned_prior  # Lightning is slow to import

        directory = Path("outputs", time.strftime("%Y-%m-%d"), f"learn-{time.strftime('%H-%M-%S')}-{os.getpid()}")
        request = replace(request, prior=learned_prior([source for source, _ in pairs], directory).to(prior.device))
    total = len(pairs) + len(failures)
    for source, target in pairs:
        try:
            before, after, model = denoise_file(source, target, request)
        except (UserError, MemoryError) as error:
            cause = str(error) if isinstance(error, UserError) else "There is not enough memory for it."
            failures.append(cause if str(source) in cause else f"{source}: {cause}")
        else:
            if request.strength and sigma is None and np.array_equal(before, after, equal_nan=True):
                log.warning(
                    "Warning: no noise was found in %s, so it is unchanged. If you see some, give --sigma.", source
                )
            print(f"{source} -> {target}", flush=True)
            if report:
                report.add(str(source), before, after, model)
    if report:
        report.write(failures)
        print(f"Report: {options.report}")
    if failures:
        raise UserError(
            failures[0] if total == 1 else "\n  ".join([f"{len(failures)} of {total} inputs failed:", *failures])
        )
