"""A denoiser's error on data that has no clean copy: Stein's unbiased estimate, with one random probe."""

import math
from collections.abc import Sequence

import numpy as np

from clsgd_lightning.evaluation.metrics import Denoiser
from clsgd_lightning.signals.dataset import seeded

_PROBE = 0.1  # of σ
_SLACK = 0.02  # of σ²: a σ that is 1% off moves the estimate by this much, and could make it negative


def estimated_gain(denoiser: Denoiser, noisy: Sequence[np.ndarray], sigma: float) -> float:
    """The SNR gain of a denoiser, without a clean signal. It ranks denoisers; a large gain is only rough.

    Parameters
    ----------
    denoiser
        (signal, σ) → estimate.
    noisy
        Signals with white noise.
    sigma
        Its deviation.

    Returns
    -------
    float
        In dB.

    References
    ----------
    Ramani, Blu and Unser (2008), Monte-Carlo SURE, doi:10.1109/TIP.2008.2001404.

    Examples
    --------
    >>> noisy = 0.5 + 0.1 * np.random.default_rng(0).standard_normal((64, 64))
    >>> round(estimated_gain(lambda x, sigma: (x + 0.5) / 2, [noisy], 0.1))
    6
    """
    risks = []
    for index, signal in enumerate(noisy):
        probe = seeded("probe", index).choice([-1.0, 1.0], signal.shape).astype(signal.dtype)
        estimate = denoiser(signal, sigma)
        divergence = np.mean(probe * (denoiser(signal + _PROBE * sigma * probe, sigma) - estimate)) / (_PROBE * sigma)
        risks.append(np.mean(np.square(signal - estimate)) / sigma**2 - 1 + 2 * divergence)
    risk = float(np.mean(risks))
    return -10 * math.log10((risk + math.hypot(risk, 2 * _SLACK)) / 2)  # positive, and in the same order
