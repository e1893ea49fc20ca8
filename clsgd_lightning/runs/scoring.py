"""The end of `clsgd train`: tune on validation data, judge the run, and score every stage on test data."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from omegaconf import DictConfig

from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.reporting.metrics import Score, score, score_prior
from clsgd_lightning.reporting.tuning import VALIDATION_SEED, trimmed, tune_strength, tuned_peers, typical_contrast
from clsgd_lightning.runs import building
from clsgd_lightning.runs.console import log
from clsgd_lightning.signals.dataset import Dataset, Example
from clsgd_lightning.signals.spiral import SpiralDataset, bayes_estimate


@dataclass
class Results:
    validation_gains: dict[str, float] = field(default_factory=dict)
    stages: dict[str, list[Score]] = field(default_factory=dict)
    baselines: dict[str, list[Score]] = field(default_factory=dict)


def score_stages(
    config: DictConfig,
    priors: dict[str, Prior],
    dataset: Dataset | None,
    validation: list[Example],
    test: list[Example],
) -> Results:
    """Also gives each prior its estimator."""
    results = Results()
    if not priors:
        return results
    layout = next(iter(priors.values())).layout
    sigmas = building.evaluation_sigmas(config, layout)
    if validation or test:
        log.info("Scoring on %d validation and %d test examples.", len(validation), len(test))
    calibration: dict[str, Any] = {}
    if layout.signal == "images" and validation and (contrast := typical_contrast(validation, sigmas[0])):
        calibration["contrast"] = contrast
    for name, prior in priors.items():
        prior.estimator = replace(building.estimator(config, prior), **calibration)
        needs_tuning = prior.estimator.method == "variational" or layout.kind == "bands"
        if config.denoiser.strength == "tuned" or (config.denoiser.strength is None and needs_tuning):
            if validation:
                prior.estimator = tune_strength(prior, validation, sigmas)
            else:
                log.warning("There is no validation data, so the strength stays at 1. Set dataset.validation_path.")
        if validation:
            examples = trimmed(validation, layout.signal, 256)
            scores = [score_prior(prior, examples, sigma, seed=VALIDATION_SEED) for sigma in sigmas]
            results.validation_gains[name] = float(np.mean([item.figures["snr_gain_db"] for item in scores]))
        if test:
            results.stages[name] = [score_prior(prior, test, sigma) for sigma in sigmas]
    if test and config.evaluation.baselines:
        for sigma in sigmas:
            peers = tuned_peers(validation, sigma) if layout.signal == "images" else {}
            if isinstance(dataset, SpiralDataset):
                peers["bayes_limit"] = bayes_estimate
            for name, peer in peers.items():
                results.baselines.setdefault(name, []).append(score(peer, test, sigma, layout.signal))
    return results
