"""Whatever validation data decides about a prior: its estimator, and how it ranks among others."""

import logging
import warnings
from dataclasses import dataclass, replace

import numpy as np

from clsgd_lightning import schema
from clsgd_lightning.errors import DoubtfulResultWarning
from clsgd_lightning.evaluation.metrics import Denoiser, add_noise, denoiser_of, score
from clsgd_lightning.evaluation.sure import estimated_gain
from clsgd_lightning.evaluation.tuning import VALIDATION_SEED, trimmed, tune_strength
from clsgd_lightning.priors.prior import Estimator, Prior
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.kind import Kind, kind_of

log = logging.getLogger(__name__)

_WORTH_A_SECOND_PASS_DB = 0.05
_FEWER_IN_OWN_UNITS = 16
_QUICK_SIDE = 128  # of the crops that choices are made on; larger ones are steadier and slower


def _remembering(denoiser: Denoiser) -> Denoiser:
    results: dict[bytes, np.ndarray] = {}

    def remembered(noisy: np.ndarray, sigma: float) -> np.ndarray:
        if (key := noisy.tobytes()) not in results:
            results[key] = denoiser(noisy, sigma)
        return results[key]

    return remembered


@dataclass(frozen=True)
class Validator:
    """Scores priors on clean `validation` examples, and gives them the estimator that does best there.

    Without clean data it estimates the gain on `noisy` signals, whose noise is white with deviation `sigma`.
    sigmas: the noise levels to score at. settings: of the denoiser, before any tuning.
    may_blend: whether a prior's result may be blended with that of having none.
    is_in_own_units: whether a table is judged as a user would denoise it, and not on the scales of its sketch.
    """

    validation: list[Example]
    noisy: list[np.ndarray]
    sigma: float
    sigmas: list[float]
    settings: schema.Denoiser
    may_blend: bool = True
    is_in_own_units: bool = False

    @property
    def has_data(self) -> bool:
        return bool(self.validation or self.noisy)

    def gain(self, prior: Prior, side: int = 256, quality: str | None = None) -> float:
        """Returns the prior's SNR gain in dB, on crops of that side."""
        kind = kind_of(prior.layout)
        if self.is_in_own_units:  # where a denoiser takes a millisecond for each row
            return self.gain_of(denoiser_of(prior), kind, side // _FEWER_IN_OWN_UNITS)
        prior, examples = kind.standardise(prior, self.validation)
        return replace(self, validation=examples).gain_of(denoiser_of(prior, quality), kind, side)

    def gain_of(self, denoiser: Denoiser, kind: Kind, side: int) -> float:
        with warnings.catch_warnings(action="ignore", category=NoiseRangeWarning):
            if not self.validation:
                warnings.simplefilter("ignore", DoubtfulResultWarning)
                return estimated_gain(denoiser, [kind.trimmed(x, side) for x in self.noisy], self.sigma)
            examples = trimmed(self.validation, kind, side)
            results = [score(denoiser, examples, sigma, kind, VALIDATION_SEED) for sigma in self.sigmas]
        return float(np.mean([result.scores["snr_gain_db"] for result in results]))

    def gain_by_blend(self, prior: Prior) -> dict[float, float]:
        """Returns the SNR gain of w·learned + (1 − w)·default, for each w."""
        kind = kind_of(prior.layout)
        without_a_prior = kind.default_denoiser()
        assert without_a_prior is not None
        learned, default = _remembering(denoiser_of(prior, "default")), _remembering(without_a_prior)

        def gain_with(share: float) -> float:
            def blend(noisy: np.ndarray, sigma: float) -> np.ndarray:
                return share * learned(noisy, sigma) + (1 - share) * default(noisy, sigma)

            return self.gain_of(blend, kind, kind.ranking_side)

        return {tenths / 10: gain_with(tenths / 10) for tenths in range(11)}

    @staticmethod
    def best_share(gains: dict[float, float]) -> float:
        """Returns the w of `gain_by_blend` with which a prior cannot lose to having none."""
        best = max(gains, key=gains.__getitem__)
        is_worth_the_time = gains[best] > gains[1.0] + _WORTH_A_SECOND_PASS_DB or gains[0.0] > gains[1.0]
        return best if is_worth_the_time and gains[1.0] > 0 else 1.0  # a network that does harm must not be hidden

    def _equip(self, prior: Prior, refinement: str) -> None:
        """Gives the prior the estimator that the settings ask for, at the contrast of the examples."""
        settings, contrast = self.settings, prior.estimator.contrast
        if not prior.is_convolutional and self.has_data:  # which has seen whole signals, and knows their contrast
            sigma = self.sigmas[0] if self.validation else self.sigma
            noisy = [add_noise(x.clean, sigma, seed=VALIDATION_SEED) for x in self.validation] or self.noisy
            contrast = (
                float(np.median([kind_of(prior.layout).noisy_contrast(x, sigma) or 0 for x in noisy])) or contrast
            )
        fixed = () if settings.strength in (None, "tuned") else ((1.0, settings.strength),)
        method = prior.denoising_method(settings.method)
        prior.estimator = Estimator(method, fixed, bool(settings.whiten_bands), settings.quality, refinement, contrast)

    def quick_gain(self, prior: Prior) -> float:
        """Returns a rough gain, to choose among priors while training."""
        self._equip(prior, "passes")  # non-local filtering would hide how the priors differ
        return self.gain(prior, _QUICK_SIDE, "fast")

    def best_refinement(self, prior: Prior) -> str:
        refinements = kind_of(prior.layout).refinements
        if not refinements or prior.layout.channels > 1 or not self.has_data:
            return prior.estimator.refinement

        def gain_with(refinement: str) -> float:
            self._equip(prior, refinement)
            return self.gain(prior, _QUICK_SIDE, "default")

        return max(refinements, key=gain_with)

    def tune(self, prior: Prior, refinement: str) -> None:
        """Gives the prior its final estimator, but for its share of a blend."""
        self._equip(prior, refinement)
        kind, strength = kind_of(prior.layout), self.settings.strength
        needs_tuning = prior.estimator.method == "variational" or kind.needs_tuning
        if self.is_in_own_units or not (strength == "tuned" or (strength is None and needs_tuning)):
            return
        if self.validation:
            # On a table's own scales another denoiser may stand in, which no strength would change.
            prior.estimator = tune_strength(*kind.standardise(prior, self.validation), self.sigmas)
        else:
            log.warning("There is no validation data, so the strength stays at 1. Set dataset.validation_path.")
