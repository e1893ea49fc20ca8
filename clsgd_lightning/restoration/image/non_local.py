"""Pooling the evidence of similar patches, guided by the prior's estimate.

A patch prior knows what images look like in general. A group of similar patches tells what this
image looks like here, which matters most on repeated texture and between like slices.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.restoration.image.aggregation import Aggregation, Axes, corners, flat_grid, offsets_of
from clsgd_lightning.compute.progress import Progress

_TAPER_WIDTH = 0.4
_REGION_SIDE = 128
_GROUPS_AT_ONCE = 1024
JITTER = 1e-5  # of the diagonal; beside a star, float32 cannot tell the noise apart, and the group changes nothing


@dataclass(frozen=True)
class Iteration:
    """Groups of `group` patches, found in a `window` of corners around one every `stride`. Shapes are (Z, Y, X).

    With x the estimate so far and y the noisy planes, x + `put_back`·(y − x) is filtered for noise `level`·σ,
    by the covariance of the same group in x + `guide`·(y − x). The estimate moves `step` times as far as that.
    across: filter across the patches, as NL-Ridge does, and not across their pixels, as NL-Bayes does.
    """

    patch: tuple[int, int, int]
    group: int
    stride: tuple[int, int, int]
    window: tuple[int, int, int]
    put_back: float
    level: float
    guide: float
    step: float
    across: bool = False

    @property
    def work(self) -> float:
        """Roughly, in the patch prior's multiplications for one patch, for each pixel."""
        pixels = math.prod(self.patch)
        solving = 2 * pixels * self.group * (self.group if self.across else pixels)
        return (2 * pixels * math.prod(self.window) + solving) / 100_000 / math.prod(self.stride)


@dataclass(frozen=True)
class Search:
    """A round, cut down to what planes of one shape have room for."""

    patch: tuple[int, ...]
    window: tuple[int, ...]
    group: int
    across: bool
    shape: tuple[int, ...]

    def origins(self, grid: Axes) -> list[np.ndarray]:
        """Where each window starts. At a border it moves inwards."""
        sizes = zip(grid, self.window, self.patch, self.shape, strict=True)
        return [(axis - wide // 2).clip(0, length - side + 1 - wide) for axis, wide, side, length in sizes]

    @property
    def sides(self) -> tuple[int, int]:
        """The size of the system that is solved, and the number of its right-hand sides."""
        return (self.group, math.prod(self.patch)) if self.across else (math.prod(self.patch), self.group)


def filter_in_torch(
    noisy: Tensor, guide: Tensor, variance: float, search: Search, grid: Axes, aggregation: Aggregation
) -> None:
    """What `pooling_kernel` does, on any device."""
    indices = [flat_grid(axes, noisy.shape) for axes in (grid, search.origins(grid))]
    indices += [offsets_of(box, noisy.shape) for box in (search.window, search.patch)]
    all_corners, all_origins, places, offsets = (torch.from_numpy(x).to(noisy.device) for x in indices)
    noisy, guide = noisy.flatten(), guide.flatten()
    for own, origins in zip(all_corners.split(_GROUPS_AT_ONCE), all_origins.split(_GROUPS_AT_ONCE), strict=True):
        candidates = origins[:, None] + places
        distances = torch.where(candidates == own[:, None], -math.inf, 0.0)
        for offset in indices[3].tolist():
            distances += (guide[candidates + offset] - guide[own + offset, None]).square_()
        pixels = candidates.gather(1, distances.topk(search.group, largest=False).indices)[..., None] + offsets
        x, y = (group - group.mean(dim=1, keepdim=True) for group in (guide[pixels], noisy[pixels]))
        x, y = (x, y) if search.across else (x.mT, y.mT)
        gram, ridge = x @ x.mT, x.shape[2] * variance
        gram.diagonal(dim1=1, dim2=2).mul_(1 + JITTER).add_(ridge)
        root = torch.linalg.cholesky_ex(gram).L
        half = torch.linalg.solve_triangular(root, y, upper=False)
        changes = -ridge * torch.linalg.solve_triangular(root.mT, half, upper=True)
        freedom = (1 - ridge / root.diagonal(dim1=1, dim2=2).square()).sum(dim=1)
        aggregation.add(pixels, changes if search.across else changes.mT, (1 + freedom).rsqrt()[:, None, None])


@torch.no_grad()
def non_local_filter(
    noisy: Tensor, estimate: Tensor, sigma: float, settings: Iteration, shift: int = 0, progress: Progress | None = None
) -> Tensor:
    """One round on planes (Z, H, W). It overwrites `estimate`."""
    patch = tuple(map(min, settings.patch, (max(1, len(noisy) // 2), *noisy.shape[1:])))
    window = tuple(min(wide, n - side + 1) for wide, n, side in zip(settings.window, noisy.shape, patch, strict=True))
    if math.prod(window) < 2 * settings.group:
        if progress:
            progress(1)
        return estimate
    search = Search(patch, window, settings.group, settings.across, tuple(noisy.shape))
    grid = [corners(*sizes, shift) for sizes in zip(noisy.shape, patch, settings.stride, strict=True)]
    given, guide = estimate.lerp(noisy, settings.put_back), estimate.lerp(noisy, settings.guide)
    aggregation, variance = Aggregation(given, patch, _TAPER_WIDTH), (settings.level * sigma) ** 2
    if noisy.is_cpu:
        from clsgd_lightning.restoration.image.non_local_kernel import filter_region  # Numba is slow to import

        side = _REGION_SIDE if len(noisy) == 1 else _REGION_SIDE // 2
        aggregation.add_regions(
            lambda part: filter_region(given, guide, variance, search, part, aggregation), grid, side, progress
        )
    else:
        filter_in_torch(given, guide, variance, search, grid, aggregation)
        if progress:
            progress(1)
    return estimate.lerp_(aggregation.finish(), settings.step)
