"""Denoising a trace without a prior: four filters, in the mix that does best on the trace itself."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from clsgd_lightning.restoration.traces import repeats, wavelets

MARGIN = repeats.MARGIN
_ADDED = 0.5  # the noise of a trial, in σ
_TRIAL_SAMPLES = 1 << 17
_MOST_TRIALS = 8
_LEAST_SHARE = 0.08  # a smaller one is not worth its time


def _estimates(noisy: np.ndarray, known: np.ndarray, wanted: Sequence[float] = (1, 1, 1, 1)) -> list[np.ndarray]:
    """For peaks, for steps, for what is like coloured noise, and for what repeats."""
    smooth = wavelets.wiener_filtered(noisy)
    others = (
        lambda: wavelets.wiener_filtered(noisy, wavelets.HAAR, wavelets.HAAR),
        lambda: wavelets.band_filtered(noisy),
        lambda: repeats.from_repeats(noisy, smooth, known),
    )
    return [smooth, *(estimate() if share else smooth for estimate, share in zip(others, wanted[1:], strict=True))]


def best_mix(noisy: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The shares of the filters, for a block with σ = 1.

    y + αn and y − n/α have independent noise, so one can judge what is made of the other (Pang et al., 2021).
    """
    rng = np.random.default_rng(0)
    inner = np.flatnonzero(known[MARGIN:-MARGIN]) + MARGIN
    if not len(inner):
        return np.eye(4, dtype=np.float32)[0]
    scale = np.float32(np.hypot(1, _ADDED))
    estimates, targets = [], []
    for _ in range(int(np.clip(_TRIAL_SAMPLES // len(noisy), 1, _MOST_TRIALS))):
        added = np.pad(rng.standard_normal(len(noisy) - 2 * MARGIN, np.float32), MARGIN, "reflect")
        for sign in (1, -1):
            made = scale * np.stack(_estimates((noisy + sign * _ADDED * added) / scale, known), axis=1)[inner]
            estimates.append(made - made.mean(axis=1, keepdims=True))
            targets.append((noisy - sign * added / _ADDED)[inner] - made.mean(axis=1))
    differences, target = np.concatenate(estimates).astype(float), np.concatenate(targets).astype(float)
    weight = 100 * np.sqrt(len(target))  # of the row that makes the shares add up to 1
    shares = nnls(np.vstack([differences, np.full(4, weight)]), np.append(target, weight))[0]
    shares *= shares >= _LEAST_SHARE
    return (shares / shares.sum()).astype(np.float32)


def mixed(noisy: np.ndarray, known: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A float32 block with white noise of σ = 1, of which `MARGIN` samples at each end only serve as context."""
    return shares @ np.stack(_estimates(noisy, known, list(shares)))
