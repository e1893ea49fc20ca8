"""Denoising whole planes: the patch prior at several scales, and what refines it."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from clsgd_lightning.choices import QUALITY_NAMES
from clsgd_lightning.errors import require_choice
from clsgd_lightning.noise.spectrum import Spectrum
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration import wiener
from clsgd_lightning.restoration.patches import TILE, Progress, patch_pass
from clsgd_lightning.restoration.pooling import pool_similar_patches
from clsgd_lightning.restoration.scales import blend, halved

_HALVINGS = 3
_SMALLEST_SIDE = 28


@dataclass(frozen=True)
class Quality:
    """passes: (share of the residual put back, share of σ assumed) for each pass after the first.

    overlap: how many patches cover a pixel along each axis.
    wiener_stride: of the filter that takes the place of those passes for some priors.
    pooled: finish by pooling similar patches.
    """

    passes: tuple[tuple[float, float], ...]
    overlap: float
    wiener_stride: int
    pooled: bool = False

    def stride(self, prior: Prior) -> int:
        return max(1, round(prior.layout.size / self.overlap))


_FAST = Quality(((0.3, 0.45),), overlap=1.6, wiener_stride=8)
_DEFAULT = Quality(((0.5, 0.6), (0.25, 0.35)), overlap=2.7, wiener_stride=5)
_BEST = Quality(_DEFAULT.passes, overlap=4, wiener_stride=4, pooled=True)


def quality_named(name: str) -> Quality:
    return (_FAST, _DEFAULT, _BEST)[QUALITY_NAMES.index(require_choice("quality", name, QUALITY_NAMES))]


def part_of(progress: Progress | None, share: float) -> Progress | None:
    return None if progress is None else lambda done: progress(done * share)


def denoise_plane(
    noisy: Tensor,
    prior: Prior,
    noise: Spectrum,
    quality: Quality,
    tile: int = TILE,
    progress: Progress | None = None,
    halvings: int = 0,
) -> Tensor:
    """A grey plane (H, W) in the prior's units. `progress` is called with shares that add up to 1."""
    stride, sigma = quality.stride(prior), noise.peak
    if prior.estimator.method == "variational":  # the paper's denoiser is one pass
        return patch_pass(noisy, prior, noise, stride, 0, tile, progress)
    linear = prior.estimator.refinement == "wiener"
    passes = () if linear and not quality.pooled else quality.passes
    # Groups take correlated noise for white noise at its strongest. That is too crude where it lies at coarser scales.
    pooled = quality.pooled and not halvings and noise.halved().peak < noise.peak
    smaller = halvings < _HALVINGS and min(noisy.shape) >= _SMALLEST_SIDE and prior.estimator.refinement != "fine"
    unit = 1 / ((1 + len(passes)) * (1 + smaller / 3) + 6 * pooled)

    estimate = patch_pass(noisy, prior, noise, stride, 0, tile, part_of(progress, unit))
    for shift, (residual, level) in enumerate(passes, 1):
        estimate.lerp_(noisy, residual)
        estimate = patch_pass(estimate, prior, noise.scaled(level), stride, shift, tile, part_of(progress, unit))
    if smaller:
        rest = part_of(progress, unit * (1 + len(passes)) / 3)
        coarse = denoise_plane(halved(noisy), prior, noise.halved(), quality, tile, rest, halvings + 1)
        estimate = blend(estimate, coarse, noise)
    if pooled:
        # A little of the residual in the first guide lets back repeated detail that the prior smoothed away.
        share = part_of(progress, 3 * unit)
        estimate = pool_similar_patches(noisy, estimate.lerp_(noisy, 0.13), 1.1 * sigma, stride=5, progress=share)
        estimate = pool_similar_patches(noisy, estimate, sigma, progress=share)
        return blend(estimate, coarse, noise) if smaller else estimate
    # Wide windows gain nothing on correlated noise, whose spectrum is only roughly known.
    if linear and noise.is_white and min(noisy.shape) >= wiener.SIZE:
        estimate.lerp_(wiener.wiener_pass(noisy, estimate, sigma, quality.wiener_stride), 0.5)
    return estimate


def denoise_planes(
    planes: Tensor,
    prior: Prior,
    spectra: Sequence[Spectrum],
    quality: Quality,
    gains: Sequence[float],
    tile: int = TILE,
    progress: Progress | None = None,
) -> None:
    """Replaces float32 planes (C, H, W) by the changes that denoise them. `gains` bring each to the prior's units."""
    share = part_of(progress, 1 / len(planes))
    for plane, noise, gain in zip(planes, spectra, gains, strict=True):
        if noise.sigma == 0:
            plane.zero_()
            if share:
                share(1)
            continue
        scaled = plane.mul_(gain).to(prior.device)
        plane.copy_(denoise_plane(scaled, prior, noise.scaled(gain), quality, tile, share).sub_(scaled).div_(gain))
