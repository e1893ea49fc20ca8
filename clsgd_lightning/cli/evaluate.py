"""`clsgd evaluate`."""

import argparse
import json
from pathlib import Path

import numpy as np

from clsgd_lightning.cli.priors import prior_from
from clsgd_lightning.compute.console import log
from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.evaluation.metrics import score_prior
from clsgd_lightning.formats.folders import find_files
from clsgd_lightning.reporting.html import require_page_name
from clsgd_lightning.reporting.report import score_table
from clsgd_lightning.restoration.files import require_prior_for, signal_for
from clsgd_lightning.restoration.options import Options, Request
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.kind import kind_of


def _examples(path: Path, request: Request) -> list[Example]:
    prior = request.options.prior
    require_prior_for(path, signal_for(path, prior), prior)
    parts = kind_of(prior.layout).clean_signals(path, prior.layout, request)
    if len(parts) == 1:
        return [Example(path.name, parts[0])]
    return [Example(f"{path.name} [{number}]", part) for number, part in enumerate(parts, 1)]


def _check_drawn_rows(arguments: argparse.Namespace) -> None:
    from clsgd_lightning.evaluation.home_check import home_check  # with Arrow, which images do not need
    from clsgd_lightning.reporting.draws import tables_of, write_home_check

    if len(arguments.inputs) > 1 or arguments.sigma or arguments.prior:
        raise UserError("--drawn takes one real table, or a folder, and neither --sigma nor --prior.")
    if arguments.report:
        require_page_name(arguments.report, "--report")
    (real,), reading = arguments.inputs, {name: getattr(arguments, name) for name in ("decimal", "header", "encoding")}
    check = home_check(real, arguments.drawn, **reading)
    print(json.dumps(check.as_dict(), indent=2) if arguments.json else "\n\n".join(map(str, tables_of(check))))
    if arguments.report:
        write_home_check(arguments.report, f"{arguments.drawn.name} against {real.name}", check)
        log.info("Report: %s", arguments.report)
    if check.draws.complaint:
        raise UserError(check.draws.complaint)
    log.info("The drawn rows pass every check.")


def run(arguments: argparse.Namespace) -> None:
    if arguments.drawn:
        return _check_drawn_rows(arguments)
    if arguments.sigma is None or arguments.report:
        raise UserError("Give --sigma to score a denoiser, or --drawn to check drawn rows. --report is for the second.")
    sigma = require_positive("--sigma", arguments.sigma)
    prior = prior_from(arguments)
    files = [file for root in arguments.inputs for file in find_files(root, kind_of(prior.layout).suffixes)]
    request = Request(Options(prior), decimal=arguments.decimal, header=arguments.header, encoding=arguments.encoding)
    examples = [example for file in files for example in _examples(file, request)]
    if not prior.layout.marginals and not all(np.isfinite(example.clean).all() for example in examples):
        raise UserError("The clean files hold NaN or infinity, which cannot be scored. Fill those values first.")
    kind_of(prior.layout).check_scoring(prior, examples, sigma)
    examples = kind_of(prior.layout).with_noise_scales(
        prior.layout, [x for x in examples if x.clean.size], is_relative=False
    )
    if not examples:
        raise UserError("There are no whole rows with numbers to score.")
    scores = score_prior(prior, examples, sigma, arguments.quality, arguments.seed).scores
    if arguments.json:
        print(json.dumps(scores, indent=2))
    else:
        print(score_table(f"σ = {sigma:.4g}", [*((row["name"], row) for row in scores["examples"]), ("mean", scores)]))
