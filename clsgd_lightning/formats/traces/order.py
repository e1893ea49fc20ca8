"""Telling a trace from a column of unordered rows."""

import math

import numpy as np

from clsgd_lightning.formats.traces.measurements import without_markers

_MOST_SAMPLES = 1 << 20
_FRAME = 16
_NOISE_AMONG_EVENTS = 0.7  # its share of the power, at most
_QUIET_STEP = 0.13  # of the deviation; among independent normal values, a quarter of the steps are below 0.45


def _first_measured(trace: np.ndarray) -> np.ndarray:
    values = without_markers(trace[:_MOST_SAMPLES])
    return values[np.isfinite(values)]


def is_ordered(trace: np.ndarray, strictly: bool = False) -> bool:
    """Whether near samples are more alike than far ones. `strictly` is not fooled by rows that are grouped by class."""
    values = _first_measured(trace)
    if len(values) < 32:
        return False
    power = 0.5 if strictly else 2  # a low one hardly sees a few jumps
    lags = [2**octave for octave in range(1, 12) if 2**octave <= max(4, len(values) / (64 if strictly else 8))]
    lags += [] if strictly else [3, 5, 7]  # a fast wave is most alike at its period
    near, *far = (np.mean(np.abs(values[lag:] - values[:-lag]) ** power) ** (2 / power) for lag in (1, *lags))
    return bool(max(near, *far) > (near if strictly else min(near, *far)) * (1.1 + 5 / math.sqrt(len(values))))


def has_events(trace: np.ndarray) -> bool:
    """Spikes and chirps have no order that a lag shows, but they leave most cells of a spectrogram quiet."""
    values = _first_measured(trace)
    if len(values) < 4 * _FRAME:
        return False
    frames = np.lib.stride_tricks.sliding_window_view(values - values.mean(), _FRAME)[:: _FRAME // 2]
    powers = np.abs(np.fft.rfft(frames * np.hanning(_FRAME))[:, 1:-1]) ** 2
    noise = np.median(powers) / math.log(2)
    quiet_step = np.quantile(np.abs(np.diff(values)), 0.25)  # dense pulses leave no cell quiet, but many steps
    return bool(noise < _NOISE_AMONG_EVENTS * powers.mean() or 0 < quiet_step < _QUIET_STEP * values.std())


def grouping(keys: list[np.ndarray], traces: list[np.ndarray]) -> np.ndarray | None:
    """The order of the rows, if one of the `keys` names interleaved sensors: within its groups, steps are smaller."""

    def roughness(order: np.ndarray | slice) -> float:
        steps = [np.abs(np.diff(trace[order])) for trace in traces]
        return sum(math.log(np.median(step[np.isfinite(step)]) + 1e-300) for step in steps if np.isfinite(step).any())

    orders = []
    for key in keys:
        some = key[:10_000]
        if (some[1:] != some[:-1]).mean() > 0.3 and 16 * len(np.unique(some)) <= len(some):
            orders.append(np.argsort(key, kind="stable"))
    best = min(orders, key=roughness, default=None)
    return best if best is not None and roughness(best) < roughness(slice(None)) + math.log(0.9) else None
