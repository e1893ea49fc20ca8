"""The strength of a prior, chosen on validation data."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from clsgd_lightning.evaluation.metrics import add_noise, score_prior
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.priors.prior import Estimator, Prior
from clsgd_lightning.restoration.kind import kind_of, usual_kind
from clsgd_lightning.signals.dataset import Example

VALIDATION_SEED = 1
_STRENGTH_BOUNDS = {"posterior": (0.05, 1.5), "variational": (1e-3, 1e3)}


def trimmed(examples: Sequence[Example], signal: str, side: int) -> list[Example]:
    """At most four examples, cut so that a search stays quick."""
    return [replace(example, clean=usual_kind(signal).trimmed(example.clean, side)) for example in examples[:4]]


def _share_of_contrast(crop: Example, whole: Example, sigma: float) -> float:
    """A dull crop would be amplified more than its image, and ask for another strength."""
    part, full = (max(contrast_of(add_noise(x.clean, sigma), sigma), 2 * sigma) for x in (crop, whole))
    return part / full


def tune_strength(prior: Prior, validation: Sequence[Example], sigmas: Sequence[float]) -> Estimator:
    """The prior's estimator, with the best strength at each σ."""
    original = prior.estimator
    examples = trimmed(validation, prior.layout.signal, 80)
    figure = kind_of(prior.layout).tuned_figure
    is_image = prior.layout.signal == "images"

    def best_log_strength(sigma: float) -> float:
        pairs = zip(examples, validation, strict=False)
        shares = [_share_of_contrast(crop, whole, sigma) if is_image else 1 for crop, whole in pairs]

        def loss(log_strength: float) -> float:
            total = 0.0
            strengths = ((1.0, math.exp(log_strength)),)
            for seed, (crop, share) in enumerate(zip(examples, shares, strict=True), VALIDATION_SEED):
                prior.estimator = replace(original, strengths=strengths, contrast=original.contrast * share)
                total -= score_prior(prior, [crop], sigma, seed=seed).figures[figure]
            return total

        return minimize_scalar(loss, bounds=np.log(_STRENGTH_BOUNDS[original.method]), options={"xatol": 0.1}).x

    try:
        found = [best_log_strength(sigma) for sigma in sigmas]
    finally:
        prior.estimator = original
    levels = [sigma / prior.layout.typical_unit for sigma in sigmas]
    return replace(original, strengths=tuple(zip(levels, np.exp(found).tolist(), strict=True)))
