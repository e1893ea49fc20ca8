"""Classical denoisers to compare a prior with, at their best settings on validation data."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle

from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.evaluation.metrics import Denoiser, add_noise, psnr
from clsgd_lightning.evaluation.tuning import VALIDATION_SEED, trimmed
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.kind import kind_named


def _total_variation(noisy: np.ndarray, sigma: float, weight: float) -> np.ndarray:
    return denoise_tv_chambolle(noisy, weight=weight * sigma, channel_axis=2 if noisy.ndim == 3 else None)


def _non_local_means(noisy: np.ndarray, sigma: float, size: int, distance: int, h: float) -> np.ndarray:
    channel_axis = 2 if noisy.ndim == 3 else None
    return denoise_nl_means(noisy, size, distance, h * sigma, sigma=sigma, channel_axis=channel_axis)


def tuned_baselines(validation: Sequence[Example], sigma: float) -> dict[str, Denoiser]:
    """scikit-image's total variation and non-local means, each at its best settings for this σ."""
    clean = [example.clean for example in trimmed(validation, kind_named("patches"), 128)]
    pairs = [(image, add_noise(image, sigma, index, VALIDATION_SEED)) for index, image in enumerate(clean)]
    candidates: dict[str, list[Denoiser]] = {
        "total_variation": [
            partial(_total_variation, weight=weight) for weight in (0.3, 0.45, 0.6, 0.75, 0.9, 1.1, 1.4)
        ],
        "non_local_means": [
            partial(_non_local_means, size=size, distance=distance, h=h)
            for (size, distance), h in product([(3, 6), (5, 6), (5, 11), (7, 8)], (0.45, 0.6, 0.8))
        ],
    }

    def total_psnr(method: Denoiser) -> float:
        return sum(psnr(image, method(noisy, sigma)) for image, noisy in pairs)

    return {name: options[np.argmax(on_threads(total_psnr, options))] for name, options in candidates.items()}
