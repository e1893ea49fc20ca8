"""Block matching: which patches are compared, and how their groups are filtered."""

import math
from dataclasses import dataclass

import numpy as np

from clsgd_lightning.restoration.image.aggregation import Axes

JITTER = 1e-5  # of the diagonal; beside a star, float32 cannot tell the noise apart, and the group changes nothing


@dataclass(frozen=True)
class Iteration:
    """Groups of `group_size` patches, found in a `search` window around one patch every `stride`. Shapes: (Z, Y, X).

    With x the estimate so far and y the noisy planes, x + `put_back`·(y − x) is filtered for noise `level`·σ,
    by the covariance of the same group in x + `guide`·(y − x). The estimate moves `step` times as far as that.
    across: filter across the patches, as NL-Ridge does, and not across their pixels, as NL-Bayes does.
    """

    patch: tuple[int, int, int]
    group_size: int
    stride: tuple[int, int, int]
    search: tuple[int, int, int]
    put_back: float
    level: float
    guide: float
    step: float
    across: bool = False

    @property
    def work(self) -> float:
        """Roughly, in the patch prior's multiplications for one patch, for each pixel."""
        pixels = math.prod(self.patch)
        solving = 2 * pixels * self.group_size * (self.group_size if self.across else pixels)
        return (2 * pixels * math.prod(self.search) + solving) / 100_000 / math.prod(self.stride)


@dataclass(frozen=True)
class Search:
    """An iteration, cut down to what planes of one shape have room for."""

    patch: tuple[int, ...]
    window: tuple[int, ...]
    group_size: int
    across: bool
    shape: tuple[int, ...]

    def origins(self, grid: Axes) -> list[np.ndarray]:
        """Where each window starts. At a border it moves inwards."""
        sizes = zip(grid, self.window, self.patch, self.shape, strict=True)
        return [(axis - wide // 2).clip(0, length - side + 1 - wide) for axis, wide, side, length in sizes]

    @property
    def sides(self) -> tuple[int, int]:
        """The size of the system that is solved, and the number of its right-hand sides."""
        return (self.group_size, math.prod(self.patch)) if self.across else (math.prod(self.patch), self.group_size)
