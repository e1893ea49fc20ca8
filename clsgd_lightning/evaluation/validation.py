"""Whatever validation data decides about a prior: its estimator, and how it ranks among others."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from clsgd_lightning.evaluation.metrics import add_noise, denoiser_of, score_prior
from clsgd_lightning.evaluation.sure import estimated_gain
from clsgd_lightning.evaluation.tuning import VALIDATION_SEED, trimmed, tune_strength
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.priors.prior import REFINEMENTS, Estimator, Prior
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.planes import central_crop

log = logging.getLogger(__name__)

_QUICK_SIDE = 128  # of the crops that choices are made on; larger ones are steadier and slower


@dataclass(frozen=True)
class Validator:
    """Scores priors on clean `validation` examples, and gives them the estimator that does best there.

    Without clean data it estimates the gain on `noisy` images, whose noise is white with deviation `sigma`.
    sigmas_for: the noise levels to score at. estimator_for: a prior's estimator, before any tuning.
    strength: "tuned", a fixed number, or None to tune only the estimators that need it.
    """

    validation: list[Example]
    noisy: list[np.ndarray]
    sigma: float
    sigmas_for: Callable[[Layout], list[float]]
    estimator_for: Callable[[Prior], Estimator]
    strength: float | str | None = None

    @property
    def has_data(self) -> bool:
        return bool(self.validation or self.noisy)

    def gain(self, prior: Prior, side: int = 256, quality: str | None = None) -> float:
        """The SNR gain in dB, on crops of that side."""
        if not self.validation:
            crops = [central_crop(image, side) for image in self.noisy]
            with warnings.catch_warnings(action="ignore", category=NoiseRangeWarning):
                return estimated_gain(denoiser_of(prior, quality), crops, self.sigma)
        examples = trimmed(self.validation, prior.layout.signal, side)
        scores = [score_prior(prior, examples, x, quality, VALIDATION_SEED) for x in self.sigmas_for(prior.layout)]
        return float(np.mean([item.figures["snr_gain_db"] for item in scores]))

    def _equip(self, prior: Prior, refinement: str) -> None:
        prior.estimator = replace(self.estimator_for(prior), refinement=refinement, contrast=prior.estimator.contrast)
        if prior.layout.signal != "images" or kind_of(prior.layout).is_convolutional or not self.has_data:
            return  # a convolutional prior has seen whole images, and knows their contrast
        sigma = self.sigmas_for(prior.layout)[0] if self.validation else self.sigma
        noisy = [add_noise(x.clean, sigma, seed=VALIDATION_SEED) for x in self.validation]
        contrast = float(np.median([contrast_of(image, sigma) for image in noisy or self.noisy]))
        if contrast:
            prior.estimator = replace(prior.estimator, contrast=contrast)

    def quick_gain(self, prior: Prior) -> float:
        """To choose among priors while training."""
        self._equip(prior, "passes")  # non-local filtering would hide how the priors differ
        return self.gain(prior, _QUICK_SIDE, "fast")

    def best_refinement(self, prior: Prior) -> str:
        if prior.layout.signal != "images" or not self.has_data:
            return prior.estimator.refinement

        def gain_with(refinement: str) -> float:
            self._equip(prior, refinement)
            return self.gain(prior, _QUICK_SIDE, "default")

        return max(REFINEMENTS, key=gain_with)

    def tune(self, prior: Prior, refinement: str) -> None:
        """Gives the prior its final estimator."""
        self._equip(prior, refinement)
        needs_tuning = prior.estimator.method == "variational" or prior.layout.kind == "bands"
        if self.strength == "tuned" or (self.strength is None and needs_tuning):
            if self.validation:
                prior.estimator = tune_strength(prior, self.validation, self.sigmas_for(prior.layout))
            else:
                log.warning("There is no validation data, so the strength stays at 1. Set dataset.validation_path.")
