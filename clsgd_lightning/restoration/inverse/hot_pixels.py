"""A camera's hot and dead pixels in a stack. The optics blur everything else, so nothing else is one pixel wide."""

import numpy as np
from scipy import ndimage

_STANDS_OUT = 8.0  # in deviations of what neighbours differ by
_SHARPER_THAN_OPTICS = 5.0
_STEADY = 3.0  # its excess, against the range of that over half of the slices
_AROUND = [(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1) if row or column]


def _neighbours_median(slices: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    rows, columns = np.nonzero(chosen)
    height, width = chosen.shape
    around = [slices[:, (rows + a).clip(0, height - 1), (columns + b).clip(0, width - 1)] for a, b in _AROUND]
    return np.median(around, axis=0)


def hot_pixels(slices: np.ndarray) -> np.ndarray:
    """(H, W): where most of the slices (Z, H, W) stand out from neighbours that are themselves level."""
    usual = np.nan_to_num(np.median(slices, axis=0).astype(np.float32), posinf=0, neginf=0)
    near = ndimage.median_filter(usual, 3)
    excess = np.abs(usual - near)
    noise = 1.25 * np.mean(np.minimum(excess, np.quantile(excess, 0.99)))
    is_hot = excess > _STANDS_OUT * max(noise, 1e-3 * float(np.ptp(near)))
    if not is_hot.any():
        return is_hot
    wide = np.lib.stride_tricks.sliding_window_view(np.pad(usual, 3, "reflect"), (7, 7))
    rise = np.abs(near[is_hot] - np.median(wide[is_hot], axis=(1, 2)))
    is_hot[is_hot] = excess[is_hot] > _SHARPER_THAN_OPTICS * rise
    steps = slices[:, is_hot].astype(np.float32) - _neighbours_median(slices, is_hot)
    low, middle, high = np.quantile(steps, [0.25, 0.5, 0.75], axis=0)
    is_hot[is_hot] = np.abs(middle) > _STEADY * (high - low)  # an object's shot noise is not
    return is_hot


def without_hot_pixels(slices: np.ndarray, is_hot: np.ndarray) -> np.ndarray:
    """With the median of their neighbours in their place."""
    if not is_hot.any():
        return slices
    mended = slices.copy()
    mended[:, is_hot] = _neighbours_median(slices, is_hot)
    return mended
