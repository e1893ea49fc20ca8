"""Shrinking a trace in undecimated wavelets: a threshold in one basis guides a Wiener filter in another."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from clsgd_lightning.compute.jit import kernel

_LEVELS = 7
_TILE = 2048  # samples, which stay in the first cache
_THRESHOLD = 3.5  # in σ
# Daubechies' low-pass filters with 1, 2 and 4 vanishing moments, the last being the most symmetric one.
HAAR = np.array([1, 1]) / np.sqrt(2)
DB2 = np.array([1 + np.sqrt(3), 3 + np.sqrt(3), 3 - np.sqrt(3), 1 - np.sqrt(3)]) / np.sqrt(32)
SYM4 = np.array(
    [0.0322231006, -0.0126039673, -0.0992195436, 0.2978577956, 0.8037387518, 0.4976186676, -0.0296355276, -0.0757657148]
)
REACH = 7 * 2**_LEVELS


@kernel
def _add_filtered(source: Any, weights: Any, step: int, out: Any) -> None:
    """out[t] += Σ_k weights[k] · source[t + k·step], round the ends."""
    length = len(source)
    for start in range(0, length, _TILE):
        tile = out[start : start + _TILE]
        for k in range(len(weights)):
            weight, late = weights[k], source[(start + k * step) % length :]
            tail = tile[len(late) :]
            for t in range(len(tile) - len(tail)):
                tile[t] += weight * late[t]
            for t in range(len(tail)):
                tail[t] += weight * source[t]


def _pair(low: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return low.astype(np.float32), (low[::-1] * (-1) ** np.arange(len(low))).astype(np.float32)


def analysed(trace: np.ndarray, low: np.ndarray) -> np.ndarray:
    """(levels + 1, T): the details from fine to coarse, and the rest. White noise keeps its variance in each."""
    bands = np.zeros((_LEVELS + 1, len(trace)), np.float32)
    for level in range(_LEVELS):
        smooth = np.zeros(len(trace), np.float32)
        for weights, out in zip(_pair(low), (smooth, bands[level]), strict=True):
            _add_filtered(trace, weights, 2**level, out)
        trace = smooth
    bands[-1] = trace
    return bands


def synthesised(bands: np.ndarray, low: np.ndarray) -> np.ndarray:
    trace = bands[-1]
    for level in reversed(range(_LEVELS)):
        finer = np.zeros_like(trace)
        for weights, band in zip(_pair(low / 2), (trace, bands[level]), strict=True):
            _add_filtered(band, weights, -(2**level), finer)
        trace = finer
    return trace


def wiener_filtered(noisy: np.ndarray, first: np.ndarray = DB2, second: np.ndarray = SYM4) -> np.ndarray:
    """A float32 trace with white noise of σ = 1, whose `REACH` samples at each end are spoiled."""
    bands = analysed(noisy, first)
    for band in bands[:-1]:  # one at a time, which stays in the cache
        band *= np.abs(band) > _THRESHOLD
    guides = analysed(synthesised(bands, first), second)
    bands = analysed(noisy, second)
    for band, guide in zip(bands[:-1], guides[:-1], strict=True):
        power = np.square(guide)
        band *= power / (power + 1)
    return synthesised(bands, second)


def band_filtered(noisy: np.ndarray) -> np.ndarray:
    """With a gain for each band that changes only slowly, which suits a trace that is itself like coloured noise."""
    bands = analysed(noisy, SYM4)
    for level, band in enumerate(bands[:-1]):
        band *= 1 - 1 / np.maximum(uniform_filter1d(band**2, 64 * 2 ** min(level, 4) + 1, mode="nearest"), 1)
    return synthesised(bands, SYM4)
