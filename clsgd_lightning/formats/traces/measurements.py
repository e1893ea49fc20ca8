"""Telling measurements from what only stands beside them: codes, counters, markers and saturated stretches."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.traces.channel import Channel

_STRETCH = 256  # samples
_STRETCHES_AT_ONCE = 256
_ROUNDING = 0.04  # of a counter's step
_MOST_CODES = 16
_MOST_MARKERS = 3
_HELD = 8  # equal samples in a row


def _moves_freely(stretches: np.ndarray) -> bool:
    """Whether in some stretch most samples neither repeat the last one, nor take the usual step."""
    steps = np.abs(np.diff(stretches.astype(np.float64)))
    usual = np.median(steps, axis=1, keepdims=True)
    return bool(((np.abs(steps - usual) <= _ROUNDING * usual).mean(axis=1) < 0.5).any())


def _are_codes(samples: np.ndarray) -> bool:
    """A few whole numbers: flags, or more of them in no order."""
    some = samples[: _STRETCH * _STRETCHES_AT_ONCE].astype(np.float64)
    some = some[np.isfinite(some)]
    levels = np.unique(some)
    if not 1 < len(levels) <= min(_MOST_CODES, len(some) / 4) or (levels % 1).any():
        return False
    return len(levels) <= 3 or bool(np.mean(np.diff(some) ** 2) > 1.6 * some.var())


def is_measured(samples: np.ndarray) -> bool:
    """False for triggers, counters, trial numbers and stage positions, which hold their value or their step."""
    known = samples if samples.dtype.kind != "f" or np.isfinite(samples).all() else samples[np.isfinite(samples)]
    length = min(_STRETCH, len(known))
    if length < 2 or _are_codes(known):
        return False
    stretches = known[: len(known) // length * length].reshape(-1, length)
    starts = range(0, len(stretches), _STRETCHES_AT_ONCE)
    return any(_moves_freely(stretches[start : start + _STRETCHES_AT_ONCE]) for start in starts)


def _named(channels: list[Channel], name: str) -> list[Channel]:
    """A name may leave out the unit below it, and `2` stands for `column 2`."""
    wanted = name.strip().casefold()
    labels = [channel.name.strip().casefold() for channel in channels]
    if wanted not in labels:
        longer = [label for label in labels if label.startswith(f"{wanted} ") or label.endswith(f" {wanted}")]
        wanted = longer[0] if len(longer) == 1 else wanted
    return [channel for channel, label in zip(channels, labels, strict=True) if label == wanted]


def measurements_among(channels: list[Channel], names: Sequence[str] | None = None) -> list[Channel]:
    """Those that are named, or else those that are measured. If none is, the denoiser will find no noise in them."""
    if not names:
        return [channel for channel in channels if is_measured(channel.samples)] or channels
    chosen = {name: _named(channels, str(name)) for name in names}
    if missing := [name for name, found in chosen.items() if not found]:
        known = ", ".join(channel.name for channel in channels)
        raise UserError(f"There is no column {missing[0]!r} to denoise. Choose from: {known}.")
    return [x for x in channels if any(x is other for found in chosen.values() for other in found)]


def without_markers(samples: np.ndarray) -> np.ndarray:
    """In float64, with NaN for values such as −9999, which lie far from all others."""
    values = np.where(np.isfinite(samples), samples, np.nan).astype(np.float64, copy=False)
    ordered = np.sort(values[np.isfinite(values)])
    levels = ordered[np.diff(ordered, prepend=-np.inf) > 0]
    if len(levels) < 4 * _MOST_MARKERS + 4:
        return values
    low, high = levels[_MOST_MARKERS], levels[-1 - _MOST_MARKERS]
    for level in (*levels[:_MOST_MARKERS], *levels[-_MOST_MARKERS:]):
        distance = max(low - level, level - high) / (high - low)
        if distance > 1 and (distance > 10 or np.count_nonzero(values == level) > 1):
            values[values == level] = np.nan
    return values


def is_mostly_level(values: np.ndarray) -> np.ndarray:
    """Where most samples nearby repeat the last one, so that the others are events, and say nothing of noise."""
    repeats = uniform_filter1d((np.diff(values, prepend=np.nan) == 0).astype(np.float32), 4 * _HELD)
    return maximum_filter1d(repeats > 0.5, 4 * _HELD)


def is_held(values: np.ndarray) -> np.ndarray:
    """Where a trace is saturated or has dropped out, and so has no noise."""
    runs = np.cumsum(np.diff(values, prepend=np.nan) != 0)
    return np.bincount(runs)[runs] >= _HELD
