"""`clsgd evaluate`."""

import argparse
import json
from pathlib import Path

import numpy as np

from clsgd_lightning.cli.priors import prior_from
from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.evaluation.metrics import score_prior
from clsgd_lightning.formats.folders import find_files
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.reporting.report import score_table
from clsgd_lightning.restoration.files import require_signal, signal_for
from clsgd_lightning.restoration.kind import kind_of
from clsgd_lightning.restoration.noise_choice import check_sigma
from clsgd_lightning.signals.dataset import Example


def _examples(path: Path, prior: Prior, arguments: argparse.Namespace) -> list[Example]:
    require_signal(path, signal_for(path, prior), prior)
    parts = kind_of(prior.layout).clean_signals(path, prior.layout, arguments)
    if len(parts) == 1:
        return [Example(path.name, parts[0])]
    return [Example(f"{path.name} [{number}]", part) for number, part in enumerate(parts, 1)]


def run(arguments: argparse.Namespace) -> None:
    sigma = require_positive("--sigma", arguments.sigma)
    prior = prior_from(arguments)
    files = [file for root in arguments.inputs for file in find_files(root, kind_of(prior.layout).suffixes)]
    examples = [example for file in files for example in _examples(file, prior, arguments)]
    if not all(np.isfinite(example.clean).all() for example in examples):
        raise UserError("The clean files hold NaN or infinity, which cannot be scored. Fill those values first.")
    if prior.layout.signal == "images" and max(example.clean.max() for example in examples) > 3:
        raise UserError("PSNR is taken with peak 1, and these images go far beyond it. Scale them to [0, 1].")
    if prior.layout.signal in ("images", "points") and not prior.layout.marginals:  # others take any σ
        check_sigma(prior, sigma, 1 / prior.layout.unit)
    examples = kind_of(prior.layout).to_score(prior.layout, [x for x in examples if x.clean.size], is_relative=False)
    if not examples:
        raise UserError("There are no whole rows with numbers to score.")
    figures = score_prior(prior, examples, sigma, arguments.quality, arguments.seed).figures
    if arguments.json:
        print(json.dumps(figures, indent=2))
    else:
        print(
            score_table(f"σ = {sigma:.4g}", [*((row["name"], row) for row in figures["examples"]), ("mean", figures)])
        )
