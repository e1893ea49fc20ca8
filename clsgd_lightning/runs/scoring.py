"""The end of `clsgd train`: tune on validation data, validator the run, and score every stage on test data."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from omegaconf import DictConfig

from clsgd_lightning.evaluation.metrics import Score, add_noise, denoiser_of, score, score_prior
from clsgd_lightning.evaluation.sure import estimated_gain
from clsgd_lightning.evaluation.tuning import VALIDATION_SEED, trimmed, tune_strength, tuned_baselines
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.priors.file import default_prior
from clsgd_lightning.priors.prior import REFINEMENTS, Prior
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning
from clsgd_lightning.runs import building
from clsgd_lightning.runs.console import log
from clsgd_lightning.signals.dataset import Dataset, Example
from clsgd_lightning.signals.images import central_crop
from clsgd_lightning.signals.spiral import SpiralDataset, bayes_estimate

_QUICK_SIDE, _IMAGE_SIDE = 128, 192


@dataclass
class Results:
    validation_gains: dict[str, float] = field(default_factory=dict)
    packaged_gain: float | None = None
    stages: dict[str, list[Score]] = field(default_factory=dict)
    baselines: dict[str, list[Score]] = field(default_factory=dict)


class Validator:
    """Scores priors on validation data, and gives them the estimator that does best there.

    Without clean data it estimates the gain on `noisy` images, whose noise is white with deviation `sigma`.
    """

    def __init__(self, config: DictConfig, validation: list[Example], noisy: list[np.ndarray], sigma: float) -> None:
        self.config, self.validation, self.noisy, self.sigma = config, validation, noisy, sigma

    @property
    def has_data(self) -> bool:
        return bool(self.validation or self.noisy)

    def gain(self, prior: Prior, side: int = 256, quality: str | None = None) -> float:
        if not self.validation:
            crops = [central_crop(image, side) for image in self.noisy]
            with warnings.catch_warnings(action="ignore", category=NoiseRangeWarning):
                return estimated_gain(denoiser_of(prior, quality), crops, self.sigma)
        examples, sigmas = trimmed(self.validation, prior.layout.signal, side), self._sigmas(prior)
        scores = [score_prior(prior, examples, sigma, quality, VALIDATION_SEED) for sigma in sigmas]
        return float(np.mean([item.figures["snr_gain_db"] for item in scores]))

    def _sigmas(self, prior: Prior) -> list[float]:
        return building.evaluation_sigmas(self.config, prior.layout)

    def _equip(self, prior: Prior, refinement: str = "passes") -> None:
        prior.estimator = replace(building.estimator(self.config, prior), refinement=refinement)
        if prior.layout.signal == "images" and self.has_data:
            sigma = self._sigmas(prior)[0] if self.validation else self.sigma
            noisy = [add_noise(x.clean, sigma, seed=VALIDATION_SEED) for x in self.validation]
            if contrast := float(np.median([contrast_of(image, sigma) for image in noisy or self.noisy])):
                prior.estimator = replace(prior.estimator, contrast=contrast)

    def quick_gain(self, prior: Prior) -> float:
        """To choose among priors while training."""
        self._equip(prior)  # without pooling, which would hide how the priors differ
        return self.gain(prior, _QUICK_SIDE, "fast")

    def best_refinement(self, prior: Prior) -> str:
        def gain_with(refinement: str) -> float:
            self._equip(prior, refinement)
            return self.gain(prior, _QUICK_SIDE, "default")

        return max(REFINEMENTS, key=gain_with) if prior.layout.signal == "images" and self.has_data else "pooling"

    def tune(self, prior: Prior, refinement: str) -> None:
        self._equip(prior, refinement)
        strength, needs_tuning = self.config.denoiser.strength, prior.estimator.method == "variational"
        if strength == "tuned" or (strength is None and (needs_tuning or prior.layout.kind == "bands")):
            if self.validation:
                prior.estimator = tune_strength(prior, self.validation, self._sigmas(prior))
            else:
                log.warning("There is no validation data, so the strength stays at 1. Set dataset.validation_path.")


def score_stages(
    validator: Validator, priors: dict[str, Prior], dataset: Dataset | None, test: list[Example]
) -> Results:
    """Also gives each prior its estimator."""
    results, config, validation = Results(), validator.config, validator.validation
    if not priors:
        return results
    layout = next(iter(priors.values())).layout
    sigmas = building.evaluation_sigmas(config, layout)
    if validation or test:
        log.info("Scoring on %d validation and %d test examples.", len(validation), len(test))
    refinement = validator.best_refinement(list(priors.values())[-1])
    side = _IMAGE_SIDE if layout.signal == "images" else 256
    if layout.signal == "images" and validator.has_data:
        results.packaged_gain = validator.gain(default_prior(), side, "default")
    for name, prior in priors.items():
        validator.tune(prior, refinement)
        if validator.has_data:
            results.validation_gains[name] = validator.gain(prior, side, "default")
        if test:
            results.stages[name] = [score_prior(prior, test, sigma) for sigma in sigmas]
    if test and config.evaluation.baselines:
        for sigma in sigmas:
            baselines = tuned_baselines(validation, sigma) if layout.kind == "patches" else {}
            if layout.signal == "images":
                baselines["packaged"] = denoiser_of(default_prior(), config.denoiser.quality)
            if isinstance(dataset, SpiralDataset):
                baselines["bayes_limit"] = bayes_estimate
            for name, baseline in baselines.items():
                results.baselines.setdefault(name, []).append(score(baseline, test, sigma, layout.signal))
    return results
