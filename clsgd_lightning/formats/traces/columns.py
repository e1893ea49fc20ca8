"""Which columns of a table are traces: not its time, nor its labels, and none at all if its rows are in no order."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.traces.channel import Channel
from clsgd_lightning.formats.traces.measurements import measurements_among
from clsgd_lightning.formats.traces.order import has_events, is_ordered

_TIME_NAME = re.compile(r"(t|time|times|timestamp|date|datetime|zeit|temps|elapsed|sec|secs|seconds|ms)(\b|_).*", re.I)
_AXIS_NAME = re.compile(
    r"(x|wave|raman|shift|freq|lambda|energy|ppm|m/z|depth|dist|angle|2 ?theta|sample|index).*", re.I
)
_SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "msec": 1e-3, "min": 60, "minutes": 60, "h": 3600}
_SECONDS_IN |= {"milliseconds": 1e-3, "millis": 1e-3, "hours": 3600, "d": 86_400, "days": 86_400}
_POINTS = "`clsgd train dataset.path=…` learns one from a table, with dataset=array for a .npy file."
_GAP = 1.75  # in usual steps
_UNEVEN = 0.2  # of the usual step
_JITTER = 0.02


def is_named_time(name: str) -> bool:
    return _TIME_NAME.fullmatch(name.strip("'\" ")) is not None


def _steps(values: np.ndarray) -> np.ndarray:
    steps = np.diff(values[np.isfinite(values)].astype(np.float64))
    return steps * (np.sign(np.median(steps)) or np.sign(steps.sum()) or 1) if len(steps) else steps


def _is_axis(column: Channel, is_first: bool) -> bool:
    """Rising or falling. Unless its name says so, it must be nearly even, which sorted measurements are not."""
    steps = _steps(column.samples[:100_000])
    if not len(steps) or not steps.any():
        return False
    if is_named_time(column.name):
        return bool((steps >= 0).mean() > 0.98)
    may_restart = bool(_AXIS_NAME.fullmatch(column.name) or (steps % 1).any())  # for each spectrum of a map
    if (steps <= 0).mean() > 0.02 * may_restart:
        return False
    is_steady = (
        np.median(np.abs(np.diff(steps))) < (0.3 if is_first else 0.02) * np.median(steps) if len(steps) > 1 else False
    )
    return bool(is_steady or (is_first and _AXIS_NAME.fullmatch(column.name)))


def is_even(times: np.ndarray) -> bool:
    """Whether nearly every row comes one step after the last."""
    steps = _steps(times[:100_000])
    return bool(len(steps) and (np.abs(steps - np.median(steps)) < _UNEVEN * np.median(steps)).mean() > 0.9)


def _rate(axis: Channel, step: float) -> float | None:
    if is_named_time(axis.name):
        units = (_SECONDS_IN[word] for word in re.findall(r"[^\W_]+", axis.name.lower()) if word in _SECONDS_IN)
        if (unit := next(units, None)) or step < 1 or re.search(r"(\b|_)s(ec|econds)?\b", axis.name):
            return 1 / (step * (unit or 1.0))
    return None


def _timed(channels: list[Channel], axis: Channel) -> list[Channel]:
    times = axis.samples.astype(np.float64)
    steps = _steps(times)
    usual = float(np.median(steps)) or float(steps.mean())
    resolution = steps[steps > 0].min() if (steps == 0).mean() > 0.05 else 0.0  # of stamps coarser than the sampling
    is_gap = (steps > max(_GAP * usual, 1.01 * resolution)) | (steps < 0)
    if is_gap.mean() > 0.02:  # no longer gaps in an even trace
        is_gap = (steps > 10 * usual) | (steps < 0)
    within = steps[~is_gap]
    own_times = times if not resolution and within.std() > _JITTER * usual else None
    breaks = np.flatnonzero(np.isfinite(times))[1:][is_gap].tolist()
    rate = _rate(axis, float(within.mean()))
    return [replace(channel, rate=rate, breaks=breaks, times=own_times) for channel in channels]


def _are_entries(times: np.ndarray) -> bool:
    """Whether rows share stamps in uneven numbers, as a ledger's do. Under a coarse clock, each has about as many."""
    counts = np.unique(times[np.isfinite(times)], return_counts=True)[1][1:-1]
    if not len(counts):
        return False
    is_odd = np.abs(counts - np.median(counts)) > max(1, 0.1 * np.median(counts))
    return bool(is_odd.mean() > 0.03)


def traces_among(
    columns: list[Channel],
    path: Path,
    is_certain: bool,
    dates: Channel | None = None,
    names: Sequence[str] | None = None,
) -> tuple[list[Channel], list[str]]:
    """The channels, and the doubts. Unless it `is_certain` that they are traces, the rows must show their order."""
    named = measurements_among(columns, names) if names else []
    columns = [column for column in columns if np.isfinite(column.samples).any()]
    axes = [column for index, column in enumerate(columns) if len(columns) > 1 and _is_axis(column, index == 0)]
    axes = [column for column in axes if all(column is not other for other in named)]
    axis = dates or next((column for column in axes if is_named_time(column.name)), axes[0] if axes else None)
    channels = named or measurements_among([x for x in columns if all(x is not other for other in axes)])
    doubts: list[str] = []
    if not is_certain and not names and channels:
        is_timed = axis is not None and (axis is dates or is_named_time(axis.name))
        is_sampled = axis is not None and is_timed and is_even(axis.samples)
        ordered = [
            is_ordered(x.samples, strictly=not is_timed and len(channels) > 1) or (is_sampled and has_events(x.samples))
            for x in channels
        ]
        is_sorted = not is_timed and any((_steps(channel.samples[:100_000]) >= 0).all() for channel in channels)
        is_ledger = axis is not None and is_timed and _are_entries(axis.samples)
        if is_sorted or is_ledger or not (any(ordered) if is_timed else all(ordered)):
            raise UserError(
                f"{path} may be a table of points in no order, and not a trace, so it is not smoothed. "
                "If its rows follow each other in time, give --axes TC (T for one column). "
                f"For points, pass --prior; {_POINTS}"
            )
        if copied := [channel.name for channel, has_order in zip(channels, ordered, strict=True) if not has_order]:
            doubts.append(f"{', '.join(copied)} shows no order in time, and is copied. To denoise it, give --columns.")
        channels = [channel for channel, has_order in zip(channels, ordered, strict=True) if has_order]
    if not channels:
        raise UserError(f"{path} has no column that varies like a trace. For points, pass --prior; {_POINTS}")
    return (_timed(channels, axis) if axis else channels), doubts
