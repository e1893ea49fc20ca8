"""Whatever validation data decides about a prior: its estimator, and how it ranks among others."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from clsgd_lightning.evaluation.metrics import Denoiser, add_noise, denoiser_of, score
from clsgd_lightning.evaluation.sure import estimated_gain
from clsgd_lightning.evaluation.tuning import VALIDATION_SEED, trimmed, tune_strength
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.priors.prior import Estimator, Prior
from clsgd_lightning.restoration.kind import kind_of
from clsgd_lightning.restoration.noise_choice import NoiseRangeWarning
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.layout import Layout

log = logging.getLogger(__name__)

_WORTH_A_SECOND_PASS_DB = 0.05
_FEWER_IN_OWN_UNITS = 10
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

    Without clean data it estimates the gain on `noisy` images, whose noise is white with deviation `sigma`.
    sigmas_for: the noise levels to score at. estimator_for: a prior's estimator, before any tuning.
    strength: "tuned", a fixed number, or None to tune only the estimators that need it.
    may_fall_back: whether a prior's result may be mixed with that of having none.
    is_in_own_units: whether a table is judged as a user would denoise it, and not on the scales of its sketch.
    """

    validation: list[Example]
    noisy: list[np.ndarray]
    sigma: float
    sigmas_for: Callable[[Layout], list[float]]
    estimator_for: Callable[[Prior], Estimator]
    strength: float | str | None = None
    may_fall_back: bool = True
    is_in_own_units: bool = False

    @property
    def has_data(self) -> bool:
        return bool(self.validation or self.noisy)

    def gain(self, prior: Prior, side: int = 256, quality: str | None = None) -> float:
        """The SNR gain in dB, on crops of that side."""
        if self.is_in_own_units:  # where a denoiser takes a millisecond for each row
            side //= _FEWER_IN_OWN_UNITS
            return self.gain_of(denoiser_of(prior), prior.layout, side) if self.validation else 0.0
        prior, examples = kind_of(prior.layout).as_sketched(prior, self.validation)
        return replace(self, validation=examples).gain_of(denoiser_of(prior, quality), prior.layout, side)

    def gain_of(self, denoiser: Denoiser, layout: Layout, side: int) -> float:
        with warnings.catch_warnings(action="ignore", category=NoiseRangeWarning):
            if not self.validation:
                return estimated_gain(denoiser, [kind_of(layout).trimmed(x, side) for x in self.noisy], self.sigma)
            examples = trimmed(self.validation, layout.signal, side)
            scores = [score(denoiser, examples, x, layout.signal, VALIDATION_SEED) for x in self.sigmas_for(layout)]
        return float(np.mean([item.figures["snr_gain_db"] for item in scores]))

    def _gains_by_share(self, prior: Prior, side: int) -> dict[float, float]:
        """Of the mean of a prior's result and the one that no prior of one's own gives."""
        reference = kind_of(prior.layout).reference()
        assert reference is not None
        own, other = _remembering(denoiser_of(prior, "default")), _remembering(reference)

        def gain_with(share: float) -> float:
            def mean(noisy: np.ndarray, sigma: float) -> np.ndarray:
                return share * own(noisy, sigma) + (1 - share) * other(noisy, sigma)

            return self.gain_of(mean, prior.layout, side)

        return {tenths / 10: gain_with(tenths / 10) for tenths in range(11)}

    def best_share(self, prior: Prior) -> float:
        """The share of the result that should be a convolutional prior's, so that it cannot lose to having none."""
        if not prior.layout.cut.is_convolutional or not self.has_data or not self.may_fall_back:
            return 1.0
        gains = self._gains_by_share(prior, kind_of(prior.layout).ranking_side)
        best = max(gains, key=gains.__getitem__)
        is_worth_the_time = gains[best] > gains[1.0] + _WORTH_A_SECOND_PASS_DB or gains[0.0] > gains[1.0]
        return best if is_worth_the_time and gains[1.0] > 0 else 1.0  # a network that does harm must not be hidden

    def quick_lead(self, prior: Prior) -> float:
        """The prior's lead over having none, at its best share of the result."""
        self._equip(prior, "fine")
        gains = self._gains_by_share(prior, _QUICK_SIDE)
        return max(gains.values()) - gains[0.0]

    def _equip(self, prior: Prior, refinement: str) -> None:
        prior.estimator = replace(self.estimator_for(prior), refinement=refinement, contrast=prior.estimator.contrast)
        if prior.layout.signal != "images" or prior.layout.cut.is_convolutional or not self.has_data:
            return  # a convolutional prior has seen whole images, and knows their contrast
        sigma = self.sigmas_for(prior.layout)[0] if self.validation else self.sigma
        noisy = [add_noise(x.clean, sigma, seed=VALIDATION_SEED) for x in self.validation]
        contrast = float(np.median([contrast_of(image, sigma) for image in noisy or self.noisy]))
        if contrast:
            prior.estimator = replace(prior.estimator, contrast=contrast)

    def quick_gain(self, prior: Prior) -> float:
        """A rough gain, to choose among priors while training."""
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
        """Gives the prior its final estimator."""
        self._equip(prior, refinement)
        if self.is_in_own_units:
            return
        needs_tuning = prior.estimator.method == "variational" or prior.layout.kind == "bands"
        if self.strength == "tuned" or (self.strength is None and needs_tuning):
            if self.validation:
                # On a table's own scales another denoiser may stand in, which no strength would change.
                as_sketched = kind_of(prior.layout).as_sketched(prior, self.validation)
                prior.estimator = tune_strength(*as_sketched, self.sigmas_for(prior.layout))
            else:
                log.warning("There is no validation data, so the strength stays at 1. Set dataset.validation_path.")
