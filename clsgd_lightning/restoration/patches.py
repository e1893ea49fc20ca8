"""One pass of a patch prior over a grey plane, tile by tile."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from clsgd_lightning.dct import patch_basis
from clsgd_lightning.noise.spectrum import Spectrum
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.vectors import vector_denoiser

Progress = Callable[[float], object]
TILE = 2048
_WINDOW_WIDTH = 0.27
_BUSY_ENERGY = 10.0
_WHITENING = 0.35
_HIGHEST_CONTRAST = 0.6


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
        return self.changes.div_(self.weights.clamp_min_(1e-30)).view(self.plane.shape).add_(self.plane)


def patch_tiles(plane: Tensor, size: int, stride: int, shift: int, tile: int) -> Iterator[tuple[Tensor, float]]:
    """The flat pixel indices (tile, size²) of a plane's patches, and their share of all patches."""
    device, width = plane.device, plane.shape[1]
    offsets = patch_offsets(size, width).to(device)
    rows, columns = (corners(length, size, stride, shift).to(device) for length in plane.shape)
    count = len(rows) * len(columns)
    for first in range(0, count, tile):
        index = torch.arange(first, min(first + tile, count), device=device)
        yield (
            (rows[index // len(columns)] * width + columns[index % len(columns)])[:, None] + offsets,
            len(index) / count,
        )


def gain_into_range(prior: Prior, sigma: float) -> float:
    """The factor on signal and noise that brings σ into the prior's range.

    The statistics of images and sounds change little with their contrast, so this costs little.
    """
    low, high = prior.sigma_range or (sigma, sigma)
    return min(max(sigma, low), high) / sigma


def _levelled(noise: Spectrum, size: int) -> tuple[float, Tensor]:
    """The σ that the prior is told, and a factor (size² − 1,) for each frequency that brings its noise nearer to σ.

    Whitening fully would show the prior patches far sharper than any that it knows.
    """
    deviations = torch.from_numpy(noise.deviations(size)[1:]).float()
    sigma = float(deviations.topk(max(1, len(deviations) // 6)).values.mean())
    return sigma, (deviations / sigma).clamp_min(0.15) ** -_WHITENING


@torch.no_grad()
def patch_pass(
    plane: Tensor,
    prior: Prior,
    noise: Spectrum | float,
    stride: int = 1,
    shift: int = 0,
    tile: int = TILE,
    progress: Progress | None = None,
) -> Tensor:
    """Denoises the patches of a plane (H, W), each keeping its mean, and averages them. `noise` may be a white σ.

    A tile is `tile` patches. All tiles add to one canvas, so there are no seams to hide.
    """
    size, (height, width) = prior.layout.size, plane.shape
    if min(height, width) < size:
        grown = pad(plane[None], (0, max(0, size - width), 0, max(0, size - height)), mode="replicate")[0]
        return patch_pass(grown, prior, noise, stride, shift, tile, progress)[:height, :width]
    sigma, factors = _levelled(noise if isinstance(noise, Spectrum) else Spectrum.white(noise), size)
    gain = gain_into_range(prior, sigma)
    sigma, factors = gain * sigma, gain * factors[:, None]
    analysis, synthesis = ((patch_basis(size) * scale).to(plane.device) for scale in (factors, 1 / factors))
    denoiser, taper = vector_denoiser(prior, sigma), window(size).to(plane.device)
    flat, canvas = plane.flatten(), Canvas(plane)
    reach = size * max(_HIGHEST_CONTRAST, 5 * sigma)
    for pixels, share in patch_tiles(plane, size, stride, shift, tile):
        noisy = flat[pixels] @ analysis.T
        # No prior has seen a star or a step of a thousand σ. Such a patch is shrunk, and its change fades with it.
        shrink = (reach / noisy.norm(dim=1, keepdim=True)).clamp_max_(1)
        estimate = denoiser(noisy.mul_(shrink))
        # Flat patches are estimated better than busy ones, and get more say.
        confidence = (1 + estimate.square().sum(dim=1, keepdim=True) / (_BUSY_ENERGY * sigma**2)).rsqrt()
        canvas.add(pixels, (estimate - noisy).mul_(shrink) @ synthesis, confidence * shrink * taper)
        if progress:
            progress(share)
    return canvas.finish()
