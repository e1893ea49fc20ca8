"""Denoising whole images: passes of the patch prior, and colour."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from clsgd_lightning.errors import require_choice
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.patches import TILE, Progress, patch_pass
from clsgd_lightning.restoration.pooling import pool_similar_patches
from clsgd_lightning.signals.dct import frame_basis


@dataclass(frozen=True)
class Quality:
    """passes: (share of the residual put back, share of σ assumed) for each pass after the first.

    overlap: how many patches cover a pixel along each axis.
    coarse: correct low frequencies, which patch means leave noisy, from the image at half size.
    pooled: finish by pooling similar patches.
    """

    passes: tuple[tuple[float, float], ...]
    overlap: float
    coarse: bool = False
    pooled: bool = False

    def stride(self, prior: Prior) -> int:
        return max(1, round(prior.layout.size / self.overlap))


QUALITIES = {
    "fast": Quality(((0.3, 0.45),), overlap=2),
    "default": Quality(((0.5, 0.6), (0.25, 0.35)), overlap=2.7, coarse=True),
    "best": Quality(((0.5, 0.6), (0.25, 0.35)), overlap=4, coarse=True, pooled=True),
}


def quality_named(name: str) -> Quality:
    return QUALITIES[require_choice("quality", name, tuple(QUALITIES))]


def gain_into_range(prior: Prior, sigma: float) -> float:
    """The factor on signal and noise that brings σ into the prior's range.

    The statistics of images and sounds change little with their contrast, so this costs little.
    """
    low, high = prior.sigma_range or (sigma, sigma)
    return min(max(sigma, low), high) / sigma


def scaled_pass(
    plane: Tensor, prior: Prior, sigma: float, stride: int, shift: int, tile: int = TILE, tick: Progress | None = None
) -> Tensor:
    """`patch_pass` at any σ."""
    gain = gain_into_range(prior, sigma)
    if gain == 1:
        return patch_pass(plane, prior, sigma, stride, shift, tile, tick)
    return patch_pass(plane * gain, prior, sigma * gain, stride, shift, tile, tick).div_(gain)


def _halved(plane: Tensor) -> Tensor:
    return avg_pool2d(plane[None], 2)[0]


def _blurred(plane: Tensor) -> Tensor:
    """By the binomial filter [1 4 6 4 1] / 16 along both axes."""
    blurred = pad(plane[None], (2, 2, 2, 2), mode="replicate")
    for _ in range(4):
        blurred = avg_pool2d(blurred, 2, stride=1)
    return blurred[0]


def denoise_plane(
    noisy: Tensor, prior: Prior, sigma: float, quality: Quality, tile: int = TILE, progress: Progress | None = None
) -> Tensor:
    """A grey plane (H, W) in about [0, 1]. `progress` is called with shares that add up to 1."""
    size, stride = prior.layout.size, quality.stride(prior)
    if prior.estimator.method == "variational":  # the paper's denoiser is one pass
        return patch_pass(noisy, prior, sigma, stride, 0, tile, progress)
    passes = 1 + len(quality.passes)
    coarse = quality.coarse and min(noisy.shape) >= 4 * size
    work = passes + 0.25 * coarse + 6 * quality.pooled

    def share(weight: float) -> Progress | None:
        return None if progress is None else lambda done: progress(done * weight / work)

    estimate = scaled_pass(noisy, prior, sigma, stride, 0, tile, share(1))
    for shift, (residual, level) in enumerate(quality.passes, 1):
        estimate = scaled_pass(estimate.lerp_(noisy, residual), prior, level * sigma, stride, shift, tile, share(1))
    if coarse:
        small = scaled_pass(_halved(noisy), prior, sigma / 2, stride, 0, tile, share(0.25))
        correction = interpolate(_blurred(small - _halved(estimate))[None, None], scale_factor=2, mode="bilinear")[0, 0]
        estimate[: correction.shape[0], : correction.shape[1]] += correction
    if quality.pooled:
        # A little of the residual in the first guide lets back repeated detail that the prior smoothed away.
        estimate = pool_similar_patches(noisy, estimate.lerp_(noisy, 0.13), 1.1 * sigma, stride=5, progress=share(3))
        estimate = pool_similar_patches(noisy, estimate, sigma, progress=share(3))
    return estimate


def colour_basis(channels: int) -> Tensor:
    """(C, C), orthonormal: brightness first, then colour differences. Other channels stay apart."""
    if channels not in (3, 4):
        return torch.eye(channels)
    return torch.block_diag(frame_basis(3), torch.eye(channels - 3))


def plane_unit(direction: Tensor) -> float:
    """Brightness in `colour_basis` is the sum of the colours over √3, and the prior knows their mean."""
    return 1 / math.sqrt(int(direction.count_nonzero())) if (direction >= 0).all() else 1.0


def denoise_channels(
    image: Tensor,
    prior: Prior,
    sigmas: list[float],
    basis: Tensor,
    quality: Quality,
    tile: int = TILE,
    progress: Progress | None = None,
) -> Tensor:
    """Denoises an image (H, W, C) in place, one plane `image @ basis[c]` at a time, with noise `sigmas[c]`."""
    tick = None if progress is None else lambda done: progress(done / len(basis))
    for direction, sigma in zip(basis.to(image), sigmas, strict=True):
        if sigma == 0:
            continue
        unit = plane_unit(direction)
        plane = image @ (direction * unit)
        plane = plane.sub_(plane.mean()).to(prior.device, torch.float32)
        change = denoise_plane(plane, prior, sigma * unit, quality, tile, tick).sub_(plane).to(image)
        image.addcmul_(change[:, :, None], direction / unit)
    return image
