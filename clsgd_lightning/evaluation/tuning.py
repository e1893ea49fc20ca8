"""The strength of a prior, chosen on validation data."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from clsgd_lightning.evaluation.metrics import add_noise, score_prior
from clsgd_lightning.noise.invalid_pixels import contrast_of
from clsgd_lightning.priors.prior import Estimator, Prior
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.images import central_crop

VALIDATION_SEED = 1
_FEWEST_POINTS = 1000
_STRENGTH_BOUNDS = {"posterior": (0.05, 1.5), "variational": (1e-3, 1e3)}


def trimmed(examples: Sequence[Example], signal: str, side: int) -> list[Example]:
    """At most four examples, cut so that a search stays quick."""
    if signal == "images":
        return [replace(example, clean=central_crop(example.clean, side)) for example in examples[:4]]
    if signal == "points":  # a few rows are judged under several draws of the noise
        examples = [replace(x, clean=np.tile(x.clean, (max(1, _FEWEST_POINTS // len(x.clean)), 1))) for x in examples]
    return [replace(example, clean=example.clean[: side**2]) for example in examples[:4]]


def _share_of_contrast(crop: Example, whole: Example, sigma: float) -> float:
    """A dull crop would be amplified more than its image, and ask for another strength."""
    part, full = (max(contrast_of(add_noise(x.clean, sigma), sigma), 2 * sigma) for x in (crop, whole))
    return part / full


def tune_strength(prior: Prior, validation: Sequence[Example], sigmas: Sequence[float]) -> Estimator:
    """The prior's estimator, with the best strength at each σ."""
    original = prior.estimator
    examples = trimmed(validation, prior.layout.signal, 80)
    figure = "band_snr_gain_db" if prior.layout.kind == "bands" else "snr_gain_db"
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
    levels = [sigma / prior.layout.unit for sigma in sigmas]
    return replace(original, strengths=tuple(zip(levels, np.exp(found).tolist(), strict=True)))
