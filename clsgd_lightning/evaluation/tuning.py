"""The strength of a prior, chosen on validation data."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from clsgd_lightning.evaluation.metrics import add_noise, score_prior
from clsgd_lightning.priors.prior import Estimator, Prior
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.kind import Kind, kind_of

VALIDATION_SEED = 1
_STRENGTH_BOUNDS = {"posterior": (0.05, 1.5), "variational": (1e-3, 1e3)}


def trimmed(examples: Sequence[Example], kind: Kind, side: int) -> list[Example]:
    """Returns at most four examples, cut so that a search stays quick."""
    return [replace(example, clean=kind.trimmed(example.clean, side)) for example in examples[:4]]


def _share_of_contrast(kind: Kind, crop: Example, whole: Example, sigma: float) -> float:
    """Returns a crop's contrast over its image's. A dull crop would be amplified more, and ask for another strength."""
    part, full = (max(kind.noisy_contrast(add_noise(x.clean, sigma), sigma) or 0, 2 * sigma) for x in (crop, whole))
    return part / full


def tune_strength(prior: Prior, validation: Sequence[Example], sigmas: Sequence[float]) -> Estimator:
    """Returns the prior's estimator, with the best strength at each σ."""
    original = prior.estimator
    kind = kind_of(prior.layout)
    examples = trimmed(validation, kind, 80)

    def best_log_strength(sigma: float) -> float:
        pairs = zip(examples, validation, strict=False)
        shares = [_share_of_contrast(kind, crop, whole, sigma) for crop, whole in pairs]

        def loss(log_strength: float) -> float:
            total = 0.0
            strengths = ((1.0, math.exp(log_strength)),)
            for seed, (crop, share) in enumerate(zip(examples, shares, strict=True), VALIDATION_SEED):
                prior.estimator = replace(original, strengths=strengths, contrast=original.contrast * share)
                total -= score_prior(prior, [crop], sigma, seed=seed).scores[kind.tuned_score]
            return total

        return minimize_scalar(loss, bounds=np.log(_STRENGTH_BOUNDS[original.method]), options={"xatol": 0.1}).x

    try:
        found = [best_log_strength(sigma) for sigma in sigmas]
    finally:
        prior.estimator = original
    levels = [sigma / prior.layout.typical_unit for sigma in sigmas]
    return replace(original, strengths=tuple(zip(levels, np.exp(found).tolist(), strict=True)))
