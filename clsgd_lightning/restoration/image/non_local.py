"""Non-local filtering: groups of similar patches, found by block matching on the prior's estimate.

A patch prior knows what images look like in general. A group of similar patches tells what this
image looks like here, which matters most on repeated texture and between correlated slices.

Lebrun, Buades and Morel (2013), NL-Bayes, doi:10.1137/120874989.
Herbreteau and Kervrann (2022), NL-Ridge, doi:10.1109/ICIP46576.2022.9897992.
"""

import math

import torch
from torch import Tensor

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.restoration.image.aggregation import Aggregation, Axes, corners, flat_grid, offsets_of
from clsgd_lightning.restoration.image.block_matching import JITTER, Iteration, Search

_TAPER_WIDTH = 0.4  # of the patch; narrower trusts its centre more, and averages fewer estimates
_REGION_SIDE = 128  # in pixels, of the smallest region for one call of the kernel
_DIFFERENCES_AT_ONCE = 1 << 28  # a gigabyte; with fewer, a GPU waits for each launch


def filter_in_torch(
    noisy: Tensor, guide: Tensor, variance: float, search: Search, grid: Axes, aggregation: Aggregation
) -> None:
    """What `non_local_kernel` does, on any device."""
    indices = [flat_grid(axes, noisy.shape) for axes in (grid, search.origins(grid))]
    extent = [wide + side - 1 for wide, side in zip(search.window, search.patch, strict=True)]
    indices += [offsets_of(box, noisy.shape) for box in (search.window, search.patch, extent)]
    all_corners, all_origins, places, offsets, reach = (torch.from_numpy(x).to(noisy.device) for x in indices)
    noisy, guide = noisy.flatten(), guide.flatten()
    groups = max(1, _DIFFERENCES_AT_ONCE // (len(places) * len(offsets)))
    for own, origins in zip(all_corners.split(groups), all_origins.split(groups), strict=True):
        candidates = origins[:, None] + places
        seen = guide[origins[:, None] + reach].view(-1, *extent)
        for axis, side in enumerate(search.window):
            seen = seen.unfold(axis + 1, side, 1)
        # (groups, pixels of a patch, candidates)
        differences = seen - guide[own[:, None] + offsets].view(-1, *search.patch, 1, 1, 1)
        distances = torch.linalg.vector_norm(differences, dim=(1, 2, 3)).flatten(1)
        distances.masked_fill_(candidates == own[:, None], -math.inf)
        pixels = candidates.gather(1, distances.topk(search.group_size, largest=False).indices)[..., None] + offsets
        x, y = (group - group.mean(dim=1, keepdim=True) for group in (guide[pixels], noisy[pixels]))
        x, y = (x, y) if search.across else (x.mT, y.mT)
        gram = x @ x.mT
        ridge = x.shape[2] * variance
        gram.diagonal(dim1=1, dim2=2).mul_(1 + JITTER).add_(ridge)
        root, failures = torch.linalg.cholesky_ex(gram)
        half = torch.linalg.solve_triangular(root, y, upper=False)
        changes = -ridge * torch.linalg.solve_triangular(root.mT, half, upper=True)
        freedom = (1 - ridge / root.diagonal(dim1=1, dim2=2).square()).sum(dim=1)
        # Rounding defeats the factorisation only where the noise is too faint to remove.
        changes = changes.where(failures[:, None, None] == 0, 0)
        freedom = freedom.where(failures == 0, x.shape[1])
        aggregation.add(pixels, changes if search.across else changes.mT, (1 + freedom).rsqrt()[:, None, None])


@torch.no_grad()
def non_local_filter(
    noisy: Tensor, estimate: Tensor, sigma: float, settings: Iteration, shift: int = 0, progress: Progress | None = None
) -> Tensor:
    """One iteration on planes (Z, H, W). It overwrites `estimate`."""
    patch = tuple(map(min, settings.patch, (max(1, len(noisy) // 2), *noisy.shape[1:])))
    window = tuple(min(wide, n - side + 1) for wide, n, side in zip(settings.search, noisy.shape, patch, strict=True))
    if math.prod(window) < 2 * settings.group_size:
        if progress:
            progress(1)
        return estimate
    search = Search(patch, window, settings.group_size, settings.across, tuple(noisy.shape))
    grid = [corners(*sizes, shift) for sizes in zip(noisy.shape, patch, settings.stride, strict=True)]
    given = estimate.lerp(noisy, settings.put_back)
    guide = estimate.lerp(noisy, settings.guide)
    aggregation = Aggregation(given, patch, _TAPER_WIDTH)
    variance = (settings.level * sigma) ** 2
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
