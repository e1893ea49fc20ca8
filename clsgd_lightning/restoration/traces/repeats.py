"""Denoising a trace by what repeats in it.

Each stretch is predicted by the mean of similar ones nearby. A prior or wavelets clean the prediction, and
wavelets what it leaves. So an event that happens once stays in the second part, and none is made up by the first.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from clsgd_lightning.compute.jit import kernel
from clsgd_lightning.restoration.traces import wavelets

_HOP = 16
_HOPS_IN_A_STRETCH = 6
_SEARCH = 3072  # samples to each side
_GROUP = 12
_TOLERANCE = 0.3  # the mean square difference, in σ², at which a stretch counts half
_DRIFT = 129  # samples; what is slower than this need not match
_CELL = 32  # offsets, of which only the best may join a group
MARGIN = _SEARCH + wavelets.REACH

Filter = Callable[[np.ndarray], np.ndarray]


@kernel
def _predict(
    noisy: Any, guide: Any, window: Any, squares: Any, sums: Any, best: Any, places: Any, out: Any, shares: Any
) -> None:
    """Adds each stretch's weighted mean of its group to `out`, and the share of the noise left in it to `shares`.

    squares (hops, offsets): the squared differences over the last few hops, at every second sample.
    """
    length, hops = len(window), len(squares)
    for hop in range((len(noisy) - 2 * _SEARCH) // _HOP):
        here = _SEARCH + hop * _HOP
        latest = squares[hop % hops]
        others = guide[here - _SEARCH :]
        for offset in range(2 * _SEARCH):
            total = np.float32(0)
            for t in range(0, _HOP, 2):
                difference = others[offset + t] - others[_SEARCH + t]
                total += difference * difference
            latest[offset] = total
        if hop < hops - 1:
            continue
        for offset in range(2 * _SEARCH):
            total = np.float32(0)
            for earlier in range(_HOPS_IN_A_STRETCH):
                total += squares[earlier, offset]
            sums[offset] = total
        # Positive floats sort like their bits. With its offset in the last of them, a minimum tells where it lies.
        bits = sums.view(np.int32)
        keys = squares[(hop + 1) % hops].view(np.int32)  # the oldest row has served
        for cell in range(2 * _SEARCH // _CELL):
            key = np.int32(2**31 - 1)
            for offset in range(_CELL):
                key = min(key, np.int32(bits[cell * _CELL + offset] & -_CELL | offset))
            keys[cell] = key
        best[:] = 1e30
        for cell in range(2 * _SEARCH // _CELL):
            if abs(cell * _CELL + _CELL // 2 - _SEARCH) < length:  # these share the stretch's own noise
                continue
            at = cell * _CELL + keys[cell] % _CELL
            if sums[at] > min(sums[max(at - 1, 0)], sums[min(at + 1, 2 * _SEARCH - 1)], best[_GROUP - 1]):
                continue
            rank = _GROUP - 1
            while rank and best[rank - 1] > sums[at]:
                best[rank], places[rank] = best[rank - 1], places[rank - 1]
                rank -= 1
            best[rank], places[rank] = sums[at], at - _SEARCH
        start = here + _HOP - length
        weight_sum, square_sum, nearest = 1e-30, 0.0, best[0]
        for rank in range(_GROUP):
            best[rank] = 1 / (1 + (best[rank] - nearest) / (nearest + _TOLERANCE * length / 2)) ** 2
            weight_sum += best[rank]
            square_sum += best[rank] ** 2
        target = out[start : start + length]
        for rank in range(_GROUP):
            source, weight = noisy[start + places[rank] :], np.float32(best[rank] / weight_sum)
            for t in range(length):
                target[t] += weight * window[t] * source[t]
        shares[hop] = square_sum / weight_sum**2


def from_repeats(noisy: np.ndarray, local: np.ndarray, known: np.ndarray, clean: Filter) -> np.ndarray:
    """A float32 trace with white noise of σ = 1, of which `MARGIN` samples at each end only serve as context.

    local: a first estimate. known: where it holds samples of its own, since mirror images are no repeats.
    clean: what made `local` of `noisy`.
    """
    drift = uniform_filter1d(uniform_filter1d(local, _DRIFT, mode="nearest"), _DRIFT, mode="nearest")
    guide = local - drift
    guide[~known] = 1e6
    length = _HOP * _HOPS_IN_A_STRETCH
    window = (np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2 * 2 / _HOPS_IN_A_STRETCH).astype(np.float32)
    prediction = np.zeros_like(noisy)
    squares = np.zeros((_HOPS_IN_A_STRETCH, 2 * _SEARCH), np.float32)
    shares = np.full((len(noisy) - 2 * _SEARCH) // _HOP, 1 / _GROUP, np.float32)
    scratch = squares[0].copy(), np.zeros(_GROUP, np.float32), np.zeros(_GROUP, np.int64)
    _predict(noisy - drift, guide, window, squares, *scratch, prediction, shares)
    level = np.float32(np.sqrt(np.median(shares)))
    prediction = level * clean(prediction / level)
    return prediction + wavelets.wiener_filtered(noisy - prediction)
