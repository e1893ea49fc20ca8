"""Estimates of the white noise in a signal."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from clsgd_lightning.errors import UserError, require_positive

_MAX_WINDOWS = 60_000


def parse_noise_setting(value: float | str) -> float | str:
    return "auto" if value == "auto" else require_positive("dataset.noise_sigma", value, allow_zero=True)


def _spread_windows(signal: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    windows = sliding_window_view(signal, shape)
    grid = windows.shape[: signal.ndim]
    chosen = np.linspace(0, math.prod(grid) - 1, min(math.prod(grid), _MAX_WINDOWS)).astype(np.int64)
    return windows[np.unravel_index(chosen, grid)].reshape(len(chosen), -1).astype(np.float64)


def _noise_floor(windows: np.ndarray) -> float:
    """The smallest eigenvalues of the windows' covariance belong to the noise.

    They spread evenly about σ², so the largest are dropped until their mean is no more than
    their median (Chen, Zhu and Heng, 2015).
    """
    windows = windows[np.ptp(windows, axis=1) > 0]  # borders and silence carry no noise
    if len(windows) < 2 * windows.shape[1]:
        return 0.0
    variances = np.linalg.eigvalsh(np.cov(windows, rowvar=False)).clip(0)
    while len(variances) > 2 and variances.mean() > np.median(variances):
        variances = variances[:-1]
    return math.sqrt(variances.mean())


def estimate_image_noise(plane: np.ndarray, known: np.ndarray | None = None) -> float:
    """σ of a grey plane (H, W), from windows that lie wholly in `known`; 0 if there are too few."""
    size = min(7, min(plane.shape) // 3)
    if size < 2:
        raise UserError("The image is too small to estimate its noise. Give sigma.")
    windows = _spread_windows(plane, (size, size))
    if known is not None:
        windows = windows[_spread_windows(known, (size, size)).all(axis=1)]
        if not len(windows):
            return 0.0
    # Windows that touch the extremes many times are clipped, and show too little noise.
    clipped = ((windows == windows.min()) | (windows == windows.max())).mean(axis=1) > 0.1
    if np.count_nonzero(~clipped) > max(20 * size**2, len(windows) // 10):
        windows = windows[~clipped]
    return _noise_floor(windows)


def estimate_sound_noise(samples: np.ndarray) -> float:
    """σ of a mono sound (T,)."""
    size = min(64, len(samples) // 16)
    if size < 4:
        raise UserError("The sound is too short to estimate its noise. Give sigma.")
    return _noise_floor(_spread_windows(samples, (size,)))
