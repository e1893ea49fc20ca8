"""Five filters, in the mix that does best on the trace itself. They need no prior, and gain from one."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.restoration.traces import repeats, spectra, wavelets
from clsgd_lightning.restoration.traces.repeats import Filter

MARGIN = repeats.MARGIN
_ADDED = 0.5  # the noise of a trial, in σ
_TRIAL_SAMPLES = 1 << 17
_MOST_TRIALS = 8
_USUAL_MIX = np.array([0.5, 0.15, 0.0, 0.35, 0.0])
_PULL = 5.0  # towards it, in σ²; a short trace cannot tell the filters apart
_LEAST_SHARE = 0.08  # a smaller one is not worth its time


def _estimates(
    noisy: np.ndarray, known: np.ndarray, learned: Filter | None, wanted: Sequence[float] = (1, 1, 1, 1, 1)
) -> list[np.ndarray]:
    """For peaks, steps, coloured noise, what repeats, and tones. A prior takes the first's place."""
    clean = learned or wavelets.wiener_filtered
    local = clean(noisy)
    others = (
        lambda: wavelets.wiener_filtered(noisy, wavelets.HAAR, wavelets.HAAR),
        lambda: wavelets.band_filtered(noisy),
        lambda: repeats.from_repeats(noisy, local, known, clean),
        lambda: spectra.spectrally_filtered(noisy),
    )
    return [local, *(estimate() if share else local for estimate, share in zip(others, wanted[1:], strict=True))]


def best_mix(noisy: np.ndarray, known: np.ndarray, learned: Filter | None = None) -> np.ndarray:
    """The shares of the filters, for a block with σ = 1.

    y + αn and y − n/α have independent noise, so one can judge what is made of the other (Pang et al., 2021).
    """
    rng = np.random.default_rng(0)
    inner = np.flatnonzero(known[MARGIN:-MARGIN]) + MARGIN
    if not len(inner):
        return np.eye(len(_USUAL_MIX), dtype=np.float32)[0]
    first, last = np.flatnonzero(known)[[0, -1]]  # beyond them the trace is mirrored, and so its noise must be
    scale = np.float32(np.hypot(1, _ADDED))
    trials = []
    for _ in range(int(np.clip(_TRIAL_SAMPLES // len(noisy), 1, _MOST_TRIALS))):
        added = np.pad(rng.standard_normal(last + 1 - first, np.float32), (first, len(noisy) - 1 - last), "reflect")
        trials += [added, -added]

    def tried(added: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        made = scale * np.stack(_estimates((noisy + _ADDED * added) / scale, known, learned), axis=1)[inner]
        return made - made.mean(axis=1, keepdims=True), (noisy - added / _ADDED)[inner] - made.mean(axis=1)

    estimates, targets = zip(*on_threads(tried, trials), strict=True)
    differences, target = np.concatenate(estimates).astype(float), np.concatenate(targets).astype(float)
    weight = 100 * np.sqrt(len(target))  # of the row that makes the shares add up to 1
    pull = np.sqrt(_PULL * len(targets))
    rows = np.vstack([differences, np.full_like(_USUAL_MIX, weight), pull * np.eye(len(_USUAL_MIX))])
    shares = nnls(rows, np.r_[target, weight, pull * _USUAL_MIX])[0]
    shares *= shares >= _LEAST_SHARE
    return (shares / shares.sum()).astype(np.float32)


def mixed(noisy: np.ndarray, known: np.ndarray, shares: np.ndarray, learned: Filter | None = None) -> np.ndarray:
    """A float32 block with white noise of σ = 1, of which `MARGIN` samples at each end only serve as context."""
    # Not `@`, after which the threads of BLAS would spin beside ours.
    return np.einsum("f,ft->t", shares, np.stack(_estimates(noisy, known, learned, list(shares))))
