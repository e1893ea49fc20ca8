"""Pooling the evidence of similar patches: the second step of NL-Bayes, guided by the prior's estimate.

A patch prior knows what images look like in general. A group of similar patches tells what this
image looks like here, which matters most on repeated texture.
"""

import torch
from torch import Tensor

from clsgd_lightning.restoration.patches import Canvas, Progress, corners, patch_offsets

_RADIUS = 20
_REACH = 200.0
_GROUPS_PER_SEARCH = 32  # a search compares each of its groups with the whole band under all of them
_GROUPS_PER_TILE = 128


def _similar(guide: Tensor, row: int, columns: Tensor, size: int, count: int) -> Tensor:
    """Flat corners (G, count) of the patches nearest to those at (row, columns), themselves included."""
    height, width = guide.shape
    tall, wide = (min(2 * _RADIUS + 1, length - size + 1) for length in guide.shape)
    top = min(max(row - _RADIUS, 0), height - size + 1 - tall)
    lefts = (columns - _RADIUS).clamp(0, width - size + 1 - wide)
    start, stop = int(lefts[0]), int(lefts[-1]) + wide  # on the CPU, so that no device is waited for
    columns, lefts = columns.to(guide.device), lefts.to(guide.device)
    band = guide[top : top + tall + size - 1, start : stop + size - 1]
    candidates = (band - band.mean()).unfold(0, size, 1).unfold(1, size, 1).flatten(2)
    own, flat = candidates[row - top, columns - start], candidates.flatten(0, 1)
    distances = torch.addmm(flat.square().sum(dim=1), own, flat.T, alpha=-2).view(len(columns), tall, -1)
    distances[torch.arange(len(columns), device=guide.device), row - top, columns - start] = distances.new_full(
        (), -torch.inf
    )
    reach = (lefts - start)[:, None, None] + torch.arange(wide, device=guide.device)
    nearby = distances.gather(2, reach.expand(-1, tall, -1)).flatten(1)
    best = nearby.topk(min(count, tall * wide), largest=False, sorted=False).indices
    return (top + best // wide) * width + lefts[:, None] + best % wide


@torch.no_grad()
def pool_similar_patches(
    noisy: Tensor,
    guide: Tensor,
    sigma: float,
    size: int = 8,
    group: int = 48,
    stride: int = 4,
    progress: Progress | None = None,
) -> Tensor:
    """Wiener-filters each group of `noisy` (H, W) patches, with the covariance of the same group in `guide`."""
    if min(noisy.shape) < 2 * size:
        return guide
    device, canvas = noisy.device, Canvas(noisy)
    offsets = patch_offsets(size, noisy.shape[1]).to(device)
    rows, columns = (corners(length, size, stride) for length in noisy.shape)
    noisy, guide = noisy.contiguous(), guide.contiguous()
    for row in rows.tolist():
        for tile in columns.split(_GROUPS_PER_TILE):
            found = [_similar(guide, row, part, size, group) for part in tile.split(_GROUPS_PER_SEARCH)]
            pixels = torch.cat(found)[:, :, None] + offsets
            x, y = guide.view(-1)[pixels], noisy.view(-1)[pixels]
            mean = x.mean(dim=1, keepdim=True)
            x, y = x - mean, y - (mean + y.mean(dim=1, keepdim=True)) / 2
            # y·C(C + σ²)⁻¹ with C = xᵀx/k, through the smaller k × k system.
            gram = x @ x.mT
            diagonal = gram.diagonal(dim1=1, dim2=2)
            diagonal += x.shape[1] * sigma**2 + 1e-6 * diagonal.sum(dim=1, keepdim=True)
            whitened = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, x, upper=False)
            freedom = whitened.square().sum(dim=(1, 2), keepdim=True)
            # Beside a star, float32 cannot tell the noise apart; such a group changes nothing.
            trusted = y.abs().amax(dim=(1, 2), keepdim=True) < _REACH * sigma
            changes = torch.where(trusted, (y @ whitened.mT) @ whitened - y, 0)
            canvas.add(pixels, changes, torch.where(trusted, 1 / (1 + freedom), 1e-6))
        if progress:
            progress(1 / len(rows))
    return canvas.finish()
