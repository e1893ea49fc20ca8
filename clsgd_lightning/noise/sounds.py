"""The level of a sound, and of the noise in it."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from clsgd_lightning.errors import UserError

_MAX_WINDOWS = 20_000
_FRAME_SECONDS = 0.046
_CODECS_SAVE_FROM = 10_000
# Of cells of white noise: the level that a tenth lie below, and the mean of those below 1.6.
_QUIETEST_TENTH = 0.51
_BELOW_THE_CUT = 0.90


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


def hiss_under(power: np.ndarray, rate: int) -> np.ndarray:
    """The noise's power (F,) under spectra (frames, F), smooth along frequency, so that no held note passes for it."""
    from scipy.ndimage import median_filter, uniform_filter  # slow to import

    # Cells of several bins and frames are steadier than single ones, and the quietest of them hold only noise.
    cells = uniform_filter(power, (3, 3), mode="reflect")
    level = np.quantile(cells, 0.1, axis=0) / _QUIETEST_TENTH
    for _ in range(2):
        quiet = cells < 1.6 * level
        level = np.where(
            quiet.any(axis=0), (cells * quiet).sum(axis=0) / quiet.sum(axis=0).clip(1) / _BELOW_THE_CUT, level
        )
    bins = np.arange(len(level))
    floor = median_filter(level, 15, mode="nearest")
    for width in (41, 101):  # a partial's skirts are wider the higher it is
        floor = np.where(bins > 2 * width, median_filter(level, width, mode="nearest"), floor)
    mean = median_filter(power.mean(axis=0), 15, mode="nearest")
    # A lossy codec leaves holes in the highest bands, which would pass for their quiet moments.
    continued = np.minimum(mean, floor[(0.6 * bins).astype(int)]) * (bins / bins[-1] * rate / 2 > _CODECS_SAVE_FROM)
    return np.clip(floor, continued, 1.3 * mean)


def spectrogram(samples: np.ndarray, rate: int) -> tuple[np.ndarray, np.ndarray]:
    """The power (frames, F) of a mono sound, and the frames' middles in samples. Digital silence is left out."""
    size = min(2 ** round(math.log2(_FRAME_SECONDS * rate)), 2 ** int(math.log2(max(1, len(samples) / 8))))
    if size < 16:
        raise UserError("The sound is too short to estimate its noise. Give sigma.")
    frames = sliding_window_view(samples, size)[:: size // 2]
    kept = np.flatnonzero((frames[:, 1:] == frames[:, :-1]).mean(axis=1) < 0.9)
    window = np.hanning(size).astype(np.float32)
    power = np.square(np.abs(np.fft.rfft(frames[kept] * window)), dtype=np.float64) / np.square(window).sum()
    return power, (kept + 1) * (size // 2)


def sound_spectrum(samples: np.ndarray, rate: int) -> np.ndarray:
    """The variance (F,) of the noise in a mono sound (T,) at evenly spaced frequencies from 0 to half the rate.

    White noise of deviation σ gives σ² throughout.
    """
    power = spectrogram(samples, rate)[0]
    return hiss_under(power, rate) if len(power) >= 3 else np.zeros(power.shape[1])
