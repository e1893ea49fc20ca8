"""One pass of a patch prior over a grey plane, tile by tile."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.vectors import vector_denoiser
from clsgd_lightning.signals.dct import patch_basis

Progress = Callable[[float], object]
TILE = 2048
_WINDOW_WIDTH = 0.27
_BUSY_ENERGY = 10.0


def corners(length: int, size: int, stride: int, shift: int = 0) -> Tensor:
    """Where patches start along one axis: every `stride` pixels, and at both ends."""
    last = length - size
    return torch.cat([torch.tensor([0, last]), torch.arange(min(shift % stride, last), last, stride)]).unique()


def patch_offsets(size: int, width: int) -> Tensor:
    """(size²,): a patch's pixels in a flattened plane, from its corner."""
    return (torch.arange(size)[:, None] * width + torch.arange(size)).flatten()


def window(size: int, width: float = _WINDOW_WIDTH) -> Tensor:
    """(size²,): a patch knows most about its centre."""
    bell = torch.exp(-0.5 * ((torch.arange(size) - (size - 1) / 2) / (width * max(size, 5))) ** 2)
    return bell.outer(bell).flatten()


class Canvas:
    """The weighted mean of overlapping estimates, held as changes to the noisy plane."""

    def __init__(self, plane: Tensor) -> None:
        self.plane = plane
        self.changes, self.weights = plane.new_zeros(plane.numel()), plane.new_zeros(plane.numel())

    def add(self, pixels: Tensor, changes: Tensor, weights: Tensor) -> None:
        self.changes.scatter_add_(0, pixels.flatten(), (changes * weights).flatten())
        self.weights.scatter_add_(0, pixels.flatten(), weights.expand_as(changes).flatten())

    def finish(self) -> Tensor:
        return self.changes.div_(self.weights).view_as(self.plane).add_(self.plane)


@torch.no_grad()
def patch_pass(
    plane: Tensor,
    prior: Prior,
    sigma: float,
    stride: int = 1,
    shift: int = 0,
    tile: int = TILE,
    progress: Progress | None = None,
) -> Tensor:
    """Denoises the patches of a plane (H, W), each keeping its mean, and averages them.

    A tile is `tile` patches. All tiles add to one canvas, so there are no seams to hide.
    """
    size, (height, width) = prior.layout.size, plane.shape
    if min(height, width) < size:
        grown = pad(plane[None], (0, max(0, size - width), 0, max(0, size - height)), mode="replicate")[0]
        return patch_pass(grown, prior, sigma, stride, shift, tile, progress)[:height, :width]
    device, denoiser = plane.device, vector_denoiser(prior, sigma)
    basis, taper, offsets = patch_basis(size).to(device), window(size).to(device), patch_offsets(size, width).to(device)
    rows, columns = (corners(length, size, stride, shift).to(device) for length in plane.shape)
    flat, canvas, count = plane.flatten(), Canvas(plane), len(rows) * len(columns)
    for first in range(0, count, tile):
        index = torch.arange(first, min(first + tile, count), device=device)
        pixels = (rows[index // len(columns)] * width + columns[index % len(columns)])[:, None] + offsets
        noisy = flat.take(pixels) @ basis.T
        estimate = denoiser(noisy)
        # Flat patches are estimated better than busy ones, and get more say.
        confidence = (1 + estimate.square().sum(dim=1, keepdim=True) / (_BUSY_ENERGY * sigma**2)).rsqrt()
        canvas.add(pixels, (estimate - noisy) @ basis, confidence * taper)
        if progress:
            progress(len(index) / count)
    return canvas.finish()
