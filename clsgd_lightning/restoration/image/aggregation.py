"""Where patches lie in planes (Z, H, W), and the aggregation of their overlapping estimates."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.compute.threads import jobs_abreast, on_threads
from clsgd_lightning.restoration.image.filters import Filter, filtered

Axes = Sequence[np.ndarray]
_JOBS = 8  # enough for a few threads. It does not follow their number, so that neither does the result
_WIDEST_REGION = 700  # pixels; the rows of a wider one leave the cache
_SLACK = 32  # kernels read whole vectors past the end of a row


def corners(length: int, size: int, stride: int, shift: int = 0) -> np.ndarray:
    """Where patches start along one axis: every `stride` pixels, and at both ends."""
    last = length - size
    stride = min(stride, size)
    return np.unique(np.concatenate([[0, last], np.arange(min(shift % stride, last), last, stride)]))


def flat_grid(axes: Axes, shape: Sequence[int]) -> np.ndarray:
    """Every combination of positions along Z, Y and X, as indices into a flattened array of `shape`."""
    z, y, x = axes
    return ((z[:, None, None] * shape[1] + y[:, None]) * shape[2] + x).ravel()


def offsets_of(patch: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """A patch's pixels, from its corner."""
    return flat_grid([np.arange(side) for side in patch], shape)


def bells(patch: Sequence[int], width: float) -> list[np.ndarray]:
    """Along each axis: a patch knows most about its centre."""
    return [np.exp(-0.5 * ((np.arange(side) - (side - 1) / 2) / (width * max(side, 5))) ** 2) for side in patch]


class Aggregation:
    """The weighted mean of overlapping estimates, held as changes to the noisy planes.

    A patch's weight is added at its corner alone, and spread by the taper at the end.
    """

    def __init__(self, planes: Tensor, patch: Sequence[int], width: float) -> None:
        self.planes = planes
        self.bells = bells(patch, width)
        self.taper = np.einsum("i,j,k->ijk", *self.bells).ravel().astype(np.float32)
        self.changes = planes.new_zeros(planes.shape)
        self.weights = planes.new_zeros(planes.shape)

    def add(self, pixels: Tensor, changes: Tensor, weights: Tensor) -> None:
        """Flat indices and changes (…, n), and weights (…, 1)."""
        tapered = changes * weights * torch.from_numpy(self.taper).to(changes.device)
        self.changes.view(-1).scatter_add_(0, pixels.flatten(), tapered.flatten())
        self.weights.view(-1).scatter_add_(0, pixels[..., 0].flatten(), weights.expand_as(changes)[..., 0].flatten())

    def add_regions(self, work: Callable[[Axes], "Region"], grid: Axes, side: int, progress: Progress | None) -> None:
        """Runs a CPU kernel on threads, for parts of the grid at least `side` pixels wide, and adds them in order.

        Each part has a fixed cost. So they are only as small as it takes to keep the threads busy.
        """
        area = math.prod(self.planes.shape[1:]) * jobs_abreast() / _JOBS
        side = min(max(side, math.isqrt(int(area))), _WIDEST_REGION)
        cuts = [np.array_split(grid[0], -(-len(grid[0]) // 16))]
        cuts += [np.array_split(axis, max(1, min(len(axis), round(axis[-1] / side)))) for axis in grid[1:]]
        for region in on_threads(work, product(*cuts)):
            self.changes.numpy()[region.box] += region.unpadded(region.changes)
            self.weights.numpy()[region.box] += region.unpadded(region.weights)
            if progress:
                progress(1 / math.prod(map(len, cuts)))

    def finish(self) -> Tensor:
        spreads = [Filter((tuple(bell[::-1]),), (1 - len(bell),), "constant") for bell in self.bells]
        weights = filtered(self.weights, {axis: spreads[axis] for axis in range(3) if len(self.bells[axis]) > 1})
        return self.changes.div_(weights.clamp_min_(1e-30)).add_(self.planes)


class Region:
    """A box of the planes, flat and with room after each row, so that it stays in the processor's cache."""

    def __init__(self, starts: Axes, reach: Sequence[int]) -> None:
        self.box = tuple(slice(axis[0], axis[-1] + length) for axis, length in zip(starts, reach, strict=True))
        depth, height, self.width = (int(span.stop - span.start) for span in self.box)
        self.shape = (depth, height, self.width + 8)
        self.changes = self._zeros()
        self.weights = self._zeros()

    def _zeros(self) -> np.ndarray:
        return np.zeros(math.prod(self.shape) + _SLACK, np.float32)

    def unpadded(self, flat: np.ndarray) -> np.ndarray:
        return flat[:-_SLACK].reshape(self.shape)[..., : self.width]

    def copy_of(self, planes: Tensor) -> np.ndarray:
        flat = self._zeros()
        self.unpadded(flat)[:] = planes.numpy()[self.box]
        return flat

    def flat(self, axes: Axes) -> np.ndarray:
        return flat_grid([axis - span.start for axis, span in zip(axes, self.box, strict=True)], self.shape)
