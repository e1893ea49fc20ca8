"""The end of a run: every stage's prior is tuned on validation data, and scored on test data beside the baselines."""

import logging
from dataclasses import dataclass, field, replace

from clsgd_lightning.evaluation.metrics import Denoiser, Score, score, score_prior
from clsgd_lightning.evaluation.validation import Validator
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.kind import kind_of
from clsgd_lightning.signals.dataset import Dataset, Example
from clsgd_lightning.signals.spiral import SpiralDataset, bayes_estimate

log = logging.getLogger(__name__)


@dataclass
class Results:
    validation_gains: dict[str, float] = field(default_factory=dict)
    packaged_gain: float | None = None
    stages: dict[str, list[Score]] = field(default_factory=dict)
    baselines: dict[str, list[Score]] = field(default_factory=dict)
    told: dict[str, float] = field(default_factory=dict)  # how well each stage's rows are told from validation rows


def score_stages(
    validator: Validator, priors: dict[str, Prior], dataset: Dataset | None, test: list[Example], baselines: bool = True
) -> Results:
    """Also gives each prior its estimator."""
    results = Results()
    if not priors:
        return results
    last = list(priors.values())[-1]
    signal = last.layout.signal
    sigmas = validator.sigmas_for(last.layout)
    if validator.validation or test:
        log.info("Scoring on %d validation and %d test examples.", len(validator.validation), len(test))

    refinement = validator.best_refinement(last)
    side = kind_of(last.layout).ranking_side
    if validator.has_data and (reference := kind_of(last.layout).reference()):
        results.packaged_gain = validator.gain_of(reference, last.layout, side)
    for name, prior in priors.items():
        validator.tune(prior, refinement)
        final = replace(prior.estimator, share=validator.best_share(prior))
        alone = replace(final, share=1.0, refinement="fine")
        if prior.layout.cut.is_convolutional and final != alone and test and baselines:
            prior.estimator = alone
            results.baselines["network_alone"] = [score_prior(prior, test, sigma) for sigma in sigmas]
        prior.estimator = final
        if validator.has_data:
            results.validation_gains[name] = validator.gain(prior, side, "default")
        if test:
            results.stages[name] = [score_prior(prior, test, sigma) for sigma in sigmas]
    if test and baselines:
        for sigma in sigmas:
            for name, baseline in _baselines(last, validator, dataset, sigma).items():
                results.baselines.setdefault(name, []).append(score(baseline, test, sigma, signal))
    return results


def _baselines(prior: Prior, validator: Validator, dataset: Dataset | None, sigma: float) -> dict[str, Denoiser]:
    if isinstance(dataset, SpiralDataset):
        return {"bayes_limit": bayes_estimate}
    return kind_of(prior.layout).baselines(prior, validator.validation, sigma)
