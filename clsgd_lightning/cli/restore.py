"""`clsgd restore`."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from clsgd_lightning.cli.priors import prior_from, sigma_from
from clsgd_lightning.compute.console import log
from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.formats.atomic import refuse_overwriting
from clsgd_lightning.formats.provenance import require_replaceable
from clsgd_lightning.restoration.files import require_prior_for, signal_for, warn_of
from clsgd_lightning.restoration.inverse.files import read_kernel, read_mask, require_same_voxels, restore_file
from clsgd_lightning.restoration.options import checked_options


def _blur_from(text: str) -> np.ndarray | float:
    is_number = text.lstrip("-").replace(".", "", 1).isdigit()
    return require_positive("--blur", text) if is_number else read_kernel(Path(text))


def run(arguments: argparse.Namespace) -> None:
    (source,) = arguments.inputs
    sigma = sigma_from(arguments)
    prior = prior_from(arguments)
    if signal_for(source, prior, arguments.axes) != "images":
        raise UserError(f"clsgd restore works on images, and {source} is not one.")
    require_prior_for(source, "images", prior)
    inputs = (source, arguments.blur, arguments.mask, arguments.prior, arguments.noise)
    outputs = [path for path in (arguments.output, arguments.report) if path]
    refuse_overwriting(outputs, [Path(path) for path in inputs if path])
    if not arguments.overwrite:
        require_replaceable([arguments.output])

    if arguments.draws and (arguments.draws < 2 or not arguments.report):
        raise UserError("--draws shows the spread of two or more draws in a report. Give such a number, and --report.")
    blur = None if arguments.blur is None else _blur_from(arguments.blur)
    if isinstance(blur, np.ndarray):
        require_same_voxels(source, Path(arguments.blur))
    mask = None if arguments.mask is None else read_mask(arguments.mask)
    options = checked_options(prior, sigma, arguments.noise, 1.0, arguments.quality)
    if arguments.report:
        from clsgd_lightning.reporting.denoising import DenoisingReport  # Matplotlib is slow to import

        report = DenoisingReport(arguments.report, "Restoration report")
    damage = blur, mask, arguments.upscale
    findings, sample = restore_file(source, arguments.output, options, *damage, arguments.axes, arguments.draws)
    notes, doubts = list(dict.fromkeys(findings.notes)), list(dict.fromkeys(findings.doubts))
    for note in notes:
        log.info("%s", note)
    warn_of(doubts)
    print(f"{source} -> {arguments.output}")
    if arguments.report:
        report.add(str(source), replace(sample, noise=" ".join([f"{sample.noise}.", *notes])), doubts)
        report.write([])
        print(f"Report: {report.path}")
