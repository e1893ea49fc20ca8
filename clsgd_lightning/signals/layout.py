"""How a signal is cut into vectors. A sketch records it, and its priors inherit it."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.errors import UserError, require_count, require_positive
from clsgd_lightning.formats.tables.frames import FrameTable
from clsgd_lightning.signals.kind import kind_of

MAX_DIMENSION = 1024


def _checked_strides(strides: Any) -> tuple[int, ...]:
    allowed = [2**power for power in range(8)]
    if not isinstance(strides, list | tuple) or list(strides) != sorted({1, *(x for x in strides if x in allowed)}):
        raise UserError(f"dataset.strides must be rising powers of two from 1 to 128, such as [1,4,16], not {strides}.")
    return tuple(map(int, strides))


@dataclass(frozen=True)
class Layout:
    """How a signal is cut into vectors.

    patches: `size` × `size` pixels, as DCT coefficients without the mean (d = size² − 1)
    cubes: `size` slices of such a patch, likewise (d = size³ − 1)
    pixels: `size` × `size` pixels as they are, row by row, for each of the `strides` and `channels` (d = size² for one)
    traces: `size` samples, likewise
    frames: `size` samples, as DCT coefficients
    bands: one sample, as the paper's three Butterworth bands
    points: `size` coordinates

    Parameters
    ----------
    kind, size
        As above.
    rate
        Of a sound or a trace, in Hz.
    offset, unit
        A point x is stored as (x − offset) / unit.
    columns
        The names of a point's coordinates, if they had any.
    channels
        Of pixels and traces. Three channels of pixels are the brightness and two differences of the colours.
    strides
        How far apart the taps lie, at each scale. Beyond 1 they read a smoothed copy of the signal.

    Examples
    --------
    >>> Layout("patches", 7).dimension
    48
    """

    kind: str
    size: int
    rate: Any = None
    offset: tuple[float, ...] = ()
    unit: float = 1.0
    columns: tuple[str, ...] = field(default=(), compare=False)
    channels: int = 1
    strides: tuple[int, ...] = (1,)

    def __post_init__(self) -> None:
        kind = kind_of(self)
        object.__setattr__(self, "size", require_count(f"The size of {self.kind}", self.size, kind.smallest))
        object.__setattr__(self, "unit", require_positive("The unit", self.unit))
        object.__setattr__(self, "offset", tuple(float(value) for value in self.offset))
        object.__setattr__(self, "channels", require_count("The number of channels", self.channels))
        object.__setattr__(self, "strides", _checked_strides(self.strides))
        if not kind.is_convolutional and (self.channels, self.strides) != (1, (1,)):
            raise UserError("dataset.channels and dataset.strides are for recipe=synthesis.")
        if self.dimension > MAX_DIMENSION:
            raise UserError(f"{self} have dimension {self.dimension:,}; the limit is {MAX_DIMENSION}.")
        kind.check(self)
        object.__setattr__(self, "columns", tuple(map(str, self.columns)))
        if len(self.columns) not in (0, self.size):
            raise UserError(f"{self} need {self.size} names of columns, or none.")
        if len(self.offset) not in (0, self.size) or not all(map(math.isfinite, self.offset)):
            raise UserError(f"The offset must be {self.size} finite numbers.")

    def __str__(self) -> str:
        return kind_of(self).describe(self)

    @property
    def signal(self) -> str:
        return kind_of(self).signal

    @property
    def dataset(self) -> str:
        """The option of the `dataset` group that gives such vectors."""
        return kind_of(self).dataset

    @property
    def patch(self) -> tuple[int, int, int]:
        """An image patch's extent along Z, Y and X."""
        return self.size if self.kind == "cubes" else 1, self.size, self.size

    @property
    def window(self) -> tuple[int, int]:
        """The rows and columns of taps at one scale of one channel."""
        return self.size if kind_of(self).axes == 2 else 1, self.size

    @property
    def dimension(self) -> int:
        return kind_of(self).dimension(self)

    def to_vectors(self, points: np.ndarray) -> Tensor:
        """Points (n, d) → float32 vectors. The offset goes first, in float64, to keep precision."""
        return torch.from_numpy((np.asarray(points, np.float64) - (self.offset or 0.0)) / self.unit).float()

    def to_points(self, vectors: Tensor) -> np.ndarray:
        return vectors.cpu().double().numpy() * self.unit + (self.offset or 0.0)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def described_strides(layout: Layout) -> str:
    return f", at strides {', '.join(map(str, layout.strides))}" if len(layout.strides) > 1 else ""


def table_of(frame: Any, layout: Layout) -> FrameTable:
    """The columns of a data frame that a layout names."""
    if layout.signal != "points":
        raise UserError(f"A data frame holds points, and the prior is for {layout}. Train one with dataset=array.")
    return FrameTable(Path("The data frame"), frame, gaps=True).select(layout.columns, layout.size)
