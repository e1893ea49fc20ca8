"""Telling a trace from a column of unordered rows."""

import math

import numpy as np

_MOST_SAMPLES = 1 << 20


def is_ordered(trace: np.ndarray, strictly: bool = False) -> bool:
    """Whether near samples are more alike than far ones. `strictly` is not fooled by rows that are grouped by class."""
    values = trace[:_MOST_SAMPLES].astype(np.float64)
    values = values[np.isfinite(values)]
    if len(values) < 32:
        return False
    power = 0.5 if strictly else 2  # a low one hardly sees a few jumps
    lags = [2**octave for octave in range(1, 12) if 2**octave <= max(4, len(values) / (64 if strictly else 8))]
    near, *far = (np.mean(np.abs(values[lag:] - values[:-lag]) ** power) ** (2 / power) for lag in (1, *lags))
    return bool(max(far) > near * (1.1 + 5 / math.sqrt(len(values))))
