"""`clsgd evaluate`."""

import argparse
import json
from pathlib import Path

import numpy as np

from clsgd_lightning.cli.priors import prior_from
from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.evaluation.metrics import score_prior
from clsgd_lightning.formats.folders import find_files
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


def run(arguments: argparse.Namespace) -> None:
    sigma = require_positive("--sigma", arguments.sigma)
    prior = prior_from(arguments)
    files = [file for root in arguments.inputs for file in find_files(root, kind_of(prior.layout).suffixes)]
    request = Request(Options(prior), decimal=arguments.decimal, header=arguments.header, encoding=arguments.encoding)
    examples = [example for file in files for example in _examples(file, request)]
    if not all(np.isfinite(example.clean).all() for example in examples):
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
