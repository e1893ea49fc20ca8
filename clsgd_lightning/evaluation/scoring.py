"""The end of a run: every stage's prior is tuned on validation data, and scored on test data beside the baselines."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

from clsgd_lightning.evaluation.metrics import Score, score, score_prior
from clsgd_lightning.evaluation.validation import Validator
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.signals.dataset import Dataset, Example
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.spiral import SpiralDataset, bayes_estimate

log = logging.getLogger(__name__)


@dataclass
class Results:
    """By the name of the stage or the baseline. The scores of a stage are its prior's own, before any blend.

    blends: the `share`, the `validation_snr_gain_db` and the `evaluation` of a prior that is blended with having none.
    classifier_aucs: how well each stage's drawn rows are told from validation rows.
    """

    validation_gains: dict[str, float] = field(default_factory=dict)
    packaged_gain: float | None = None
    stages: dict[str, list[Score]] = field(default_factory=dict)
    blends: dict[str, dict[str, Any]] = field(default_factory=dict)
    baselines: dict[str, list[Score]] = field(default_factory=dict)
    classifier_aucs: dict[str, float] = field(default_factory=dict)


def score_stages(
    validator: Validator, priors: dict[str, Prior], dataset: Dataset | None, test: list[Example], baselines: bool = True
) -> Results:
    """Gives each prior its estimator, and returns the scores."""
    results = Results()
    if not priors:
        return results
    last = list(priors.values())[-1]
    kind = kind_of(last.layout)
    if validator.validation or test:
        log.info("Scoring on %d validation and %d test examples.", len(validator.validation), len(test))

    def on_test(prior: Prior) -> list[Score]:
        return [score_prior(prior, test, sigma) for sigma in validator.sigmas] if test else []

    refinement = validator.best_refinement(last)
    for name, prior in priors.items():
        validator.tune(prior, refinement)
        if test:
            results.stages[name] = on_test(prior)
        if validator.has_data and validator.may_blend and prior.is_convolutional:
            gains = validator.gain_by_blend(prior)
            results.validation_gains[name], results.packaged_gain = gains[1.0], gains[0.0]
            share = validator.best_share(gains)
            prior.estimator = replace(prior.estimator, share=share)
            blended = results.stages.get(name, []) if share == 1 else on_test(prior)
            evaluation = [result.scores for result in blended]
            results.blends[name] = {"share": share, "validation_snr_gain_db": gains[share], "evaluation": evaluation}
        elif validator.has_data:
            results.validation_gains[name] = validator.gain(prior, kind.ranking_side, "default")
    if validator.has_data and results.packaged_gain is None and (default := kind.default_denoiser()):
        results.packaged_gain = validator.gain_of(default, kind, kind.ranking_side)

    is_spiral = isinstance(dataset, SpiralDataset)
    for sigma in validator.sigmas if test and baselines else ():
        methods = {"bayes_limit": bayes_estimate} if is_spiral else kind.baselines(last, validator.validation, sigma)
        for name, method in methods.items():
            results.baselines.setdefault(name, []).append(score(method, test, sigma, kind))
    return results
