"""Estimates of the white noise in a signal."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.signals.dct import patch_basis

File = TypeVar("File")
_MAX_WINDOWS = 20_000
_QUIET_SHARE = 0.1
_FEWEST_QUIET = 200


def parse_noise_setting(value: float | str) -> float | str:
    return "auto" if value == "auto" else require_positive("dataset.noise_sigma", value, allow_zero=True)


def typical_noise(files: Sequence[File], measure: Callable[[File], tuple[float, float]]) -> tuple[float, float]:
    """The medians, over a sample of the files, of the noise as a fraction of full scale and of the gain."""
    level, gain = np.median([measure(file) for file in files[:: max(1, len(files) // 32)]], axis=0).tolist()
    if level == 0:
        raise UserError("dataset.noise_sigma=auto finds no noise in the data. Set it to 0.")
    return level, gain


def _spread_windows(signal: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    windows = sliding_window_view(signal, shape)
    grid = windows.shape[: signal.ndim]
    chosen = np.linspace(0, math.prod(grid) - 1, min(math.prod(grid), _MAX_WINDOWS)).astype(np.int64)
    return windows[np.unravel_index(chosen, grid)].reshape(len(chosen), -1).astype(np.float64)


def _finest_detail(plane: np.ndarray, known: np.ndarray | None = None) -> float:
    """The deviation of high DCT frequencies in the windows whose low ones are quietest (Ponomarenko et al., 2007).

    White noise is independent between the two, so picking the windows does not bias it.
    """
    size = min(8, min(plane.shape) // 2)
    windows = _spread_windows(plane, (size, size))
    if known is not None:
        windows = windows[_spread_windows(known, (size, size)).all(axis=1)]
    if len(windows) < (1 if known is None else _FEWEST_QUIET):
        return 0.0
    # Clipped and blank windows would pass for quiet ones.
    blank = ((windows == windows.min()) | (windows == windows.max())).mean(axis=1) > 0.05
    blank |= np.ptp(windows, axis=1) == 0
    if np.count_nonzero(~blank) > max(_FEWEST_QUIET, len(windows) // 10):
        windows = windows[~blank]
    # In torch: NumPy's BLAS threads would go on spinning against the denoiser's.
    centred = torch.from_numpy(windows - windows.mean(axis=1, keepdims=True))
    power = (centred @ patch_basis(size).double().T).square_().numpy()
    high = np.add.outer(np.arange(size), np.arange(size)).ravel()[1:] > size
    quietest = np.argsort(power[:, ~high].sum(axis=1))[: max(_FEWEST_QUIET, int(_QUIET_SHARE * len(power)))]
    return math.sqrt(np.median(power[quietest][:, high].mean(axis=0)))


def _by_octave(plane: np.ndarray) -> Iterator[float]:
    """The white noise that would explain the finest detail at full, half and quarter size."""
    yield _finest_detail(plane)
    for _ in range(2):
        if min(plane.shape) < 48:
            return
        even = plane[: plane.shape[0] // 2 * 2, : plane.shape[1] // 2 * 2]
        plane = (even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 2
        yield _finest_detail(plane)


def estimate_image_noise(plane: np.ndarray, known: np.ndarray | None = None) -> float:
    """σ of a grey plane (H, W), from windows that lie wholly in `known`; 0 if there are too few."""
    if min(plane.shape) < 6:
        raise UserError("The image is too small to estimate its noise. Give sigma.")
    if known is not None:
        return _finest_detail(plane, known)
    octaves = _by_octave(plane)
    full, half = next(octaves), next(octaves, 0.0)
    # Compression and demosaicing remove the finest noise. The rest still shows as a flat spectrum
    # over the next two octaves, where an image's own detail would double.
    if half > 1.2 * full and 1.2 * full < (quarter := next(octaves, 0.0)) < 1.3 * half:
        return min(half, quarter)
    return full


def estimate_chroma_noise(plane: np.ndarray, brightness_noise: float) -> float:
    """σ of a colour difference (H, W). JPEG and WebP keep only its coarse noise, so every octave is asked."""
    levels = list(_by_octave(plane))
    return max(levels[0], min(max(levels), brightness_noise))


def estimate_sound_noise(samples: np.ndarray) -> float:
    """σ of a mono sound (T,), from the smallest eigenvalues of the covariance of its windows.

    Those of the noise spread evenly about σ², so the largest are dropped until their mean is no
    more than their median (Chen, Zhu and Heng, 2015).
    """
    size = min(64, len(samples) // 16)
    if size < 4:
        raise UserError("The sound is too short to estimate its noise. Give sigma.")
    windows = _spread_windows(samples, (size,))
    windows = windows[np.ptp(windows, axis=1) > 0]  # digital silence carries no noise
    if len(windows) < 2 * size:
        return 0.0
    variances = np.linalg.eigvalsh(np.cov(windows, rowvar=False)).clip(0)
    while len(variances) > 2 and variances.mean() > np.median(variances):
        variances = variances[:-1]
    return math.sqrt(variances.mean())
