"""The level of a sound, and of the white noise in it."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from clsgd_lightning.errors import UserError

_MAX_WINDOWS = 20_000


def clicks(centred: np.ndarray) -> np.ndarray:
    """Samples (T,) that are not finite, or far beyond all but the loudest few."""
    sizes = np.abs(centred)
    usual = np.isfinite(sizes) & (sizes > 0)
    return ~(sizes <= (4 * np.quantile(sizes[usual], 0.998) if usual.any() else 0))


def estimate_sound_noise(samples: np.ndarray) -> float:
    """σ of a mono sound (T,), from the smallest eigenvalues of the covariance of its windows.

    Those of the noise spread evenly about σ², so the largest are dropped until their mean is no
    more than their median (Chen, Zhu and Heng, 2015).
    """
    size = min(64, len(samples) // 16)
    if size < 4:
        raise UserError("The sound is too short to estimate its noise. Give sigma.")
    windows = sliding_window_view(samples, size)[:: 1 + len(samples) // _MAX_WINDOWS].astype(np.float64)
    windows = windows[np.ptp(windows, axis=1) > 0]  # digital silence carries no noise
    if len(windows) < 2 * size:
        return 0.0
    variances = np.linalg.eigvalsh(np.cov(windows, rowvar=False)).clip(0)
    while len(variances) > 2 and variances.mean() > np.median(variances):
        variances = variances[:-1]
    return math.sqrt(variances.mean())
