"""A file of traces, whose samples are changed in place and then written back with everything else as it was."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError

TRACE_AXES = ("T", "TC", "CT")


@dataclass(frozen=True)
class Channel:
    """samples (T,): as they are stored, with NaN in gaps. One step of them is `step` of the channel's own unit.

    breaks: where time jumps, so that the samples on either side are no neighbours. limits: of what can be stored.
    times: of the samples, if their steps are uneven.
    """

    name: str
    samples: np.ndarray
    rate: float | None = None
    step: float = 1.0
    breaks: Sequence[int] = ()
    limits: tuple[float, float] | None = None
    times: np.ndarray | None = None

    def physical(self, span: slice = slice(None)) -> np.ndarray:
        """In its own unit, up to an offset."""
        return self.samples[span].astype(np.float64) * self.step


@dataclass(frozen=True)
class Recording:
    """`write` stores the channels as they are by then, in the format of `suffixes`. `doubts` are about the file.

    names: of all its columns of numbers.
    """

    channels: list[Channel]
    write: Callable[[Path], None]
    suffixes: tuple[str, ...]
    doubts: list[str] = field(default_factory=list)
    names: list[str] = field(default_factory=list)

    @property
    def left_alone(self) -> list[str]:
        taken = {channel.name for channel in self.channels}
        return [name for name in self.names if name not in taken]


def channels_of(array: np.ndarray, axes: str | None = None, rate: float | None = None) -> list[Channel]:
    """Views of an array (T,), (T, C) or, if `axes` says so, (C, T)."""
    axes = (axes or "TC"[: array.ndim]).upper()
    if axes not in TRACE_AXES or len(axes) != array.ndim or array.dtype.kind not in "uif" or not array.size:
        raise UserError(
            f"Traces are real numbers with the axes T, TC or CT. This is {array.dtype} of shape {array.shape}."
        )
    columns = array.T if axes == "CT" else array.reshape(len(array), -1)
    if columns.shape[1] > max(len(columns), 8):
        raise UserError(
            f"That would be {columns.shape[1]:,} channels of {len(columns)} samples. Check the axes: TC or CT."
        )
    return [Channel(f"channel {index + 1}", column, rate) for index, column in enumerate(columns.T)]
