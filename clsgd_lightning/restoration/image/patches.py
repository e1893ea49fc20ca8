"""One pass of a patch prior over grey planes."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from clsgd_lightning.compute.dct import patch_basis
from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.compute.transfers import at_once
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.priors.network_prior import NetworkPrior
from clsgd_lightning.priors.networks import ConditionalNetwork
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.aggregation import Aggregation, corners, flat_grid, offsets_of
from clsgd_lightning.restoration.vectors import TILE, gain_into_range, vector_denoiser

_TAPER_WIDTH = 0.27  # of the patch; narrower trusts its centre more, and averages fewer estimates
_BUSY_ENERGY = 10.0  # in σ²; a patch with more energy counts less, which spares flat areas beside an edge
_WHITENING = 0.35  # the exponent: 0 treats correlated noise as white, and 1 sharpens patches beyond the prior
_HIGHEST_CONTRAST = 0.6  # of a patch that the prior is shown
_REGION_SIDE = 200  # in pixels, of the smallest region for one call of the kernel
_WIDEST_FUSED = 8  # the kernel moves eight pixels of a row at once


def _partly_whitened(noise: NoisePowerSpectrum, patch: tuple[int, int, int]) -> tuple[float, Tensor]:
    """The σ that the prior is told, and a factor (d,) for each frequency that brings its noise nearer to σ.

    Whitening fully would show the prior patches far sharper than any that it knows.
    """
    deviations = torch.from_numpy(np.tile(noise.deviations(patch[2]), patch[0])[1:]).float()
    sigma = float(deviations.topk(max(1, len(deviations) // 6)).values.mean())
    return sigma, (deviations / sigma).clamp_min(0.15) ** -_WHITENING


def _can_fuse(planes: Tensor, prior: Prior) -> bool:
    ours = isinstance(prior, NetworkPrior) and type(prior.network) is ConditionalNetwork
    fits = planes.is_cpu and planes.dtype == torch.float32 and prior.layout.size <= _WIDEST_FUSED
    return ours and fits and prior.estimator.method == "posterior"


@torch.no_grad()
def patch_pass(
    planes: Tensor,
    prior: Prior,
    noise: NoisePowerSpectrum | float,
    stride: int = 1,
    shift: int = 0,
    tile: int = TILE,
    progress: Progress | None = None,
) -> Tensor:
    """Denoises the patches of planes (H, W) or (Z, H, W), each keeping its mean, and averages them.

    `noise` may be a white σ. Patches go `tile` at a time, into one aggregation, so there are no seams to hide.
    """
    if planes.ndim == 2:
        return patch_pass(planes[None], prior, noise, stride, shift, tile, progress)[0]
    patch = prior.layout.patch
    shape = planes.shape
    missing = [max(0, side - length) for side, length in zip(patch, shape, strict=True)]
    if any(missing):
        grown = pad(planes[None], (0, missing[2], 0, missing[1], 0, missing[0]), mode="replicate")[0]
        return patch_pass(grown, prior, noise, stride, shift, tile, progress)[: shape[0], : shape[1], : shape[2]]
    spectrum = noise if isinstance(noise, NoisePowerSpectrum) else NoisePowerSpectrum.white(noise)
    sigma, factors = _partly_whitened(spectrum, patch)
    gain = gain_into_range(prior, sigma)
    sigma = gain * sigma
    factors = gain * factors[:, None]
    basis = patch_basis(patch[2], patch[0])
    analysis = (basis * factors).to(planes.device)
    synthesis = (basis / factors).to(planes.device)
    aggregation = Aggregation(planes, patch, _TAPER_WIDTH)
    grid = [corners(length, side, stride, shift) for length, side in zip(shape, patch, strict=True)]
    # No prior has seen a star or a step of a thousand σ. Such a patch is shrunk, and its change fades with it.
    reach = basis.shape[1] ** 0.5 * max(_HIGHEST_CONTRAST, 5 * sigma)
    # Flat patches are estimated better than busy ones, and weigh more.
    busy = _BUSY_ENERGY * sigma**2
    if _can_fuse(planes, prior):
        from clsgd_lightning.restoration.image.patches_kernel import region_denoiser  # Numba is slow to import

        assert isinstance(prior, NetworkPrior)
        work = region_denoiser(aggregation, prior, sigma, (analysis, synthesis), reach, busy)
        aggregation.add_regions(work, grid, _REGION_SIDE if len(planes) == 1 else _REGION_SIDE // 2, progress)
        return aggregation.finish()
    starts, offsets = (
        torch.from_numpy(x).to(planes.device) for x in (flat_grid(grid, shape), offsets_of(patch, shape))
    )
    flat = planes.flatten()
    denoiser = vector_denoiser(prior, sigma)

    def denoised(some: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        pixels = some[:, None] + offsets
        noisy = flat[pixels] @ analysis.T
        shrink = (reach / noisy.norm(dim=1, keepdim=True)).clamp_max_(1)
        estimate = denoiser(noisy.mul_(shrink))
        confidence = (1 + estimate.square().sum(dim=1, keepdim=True) / busy).rsqrt()
        return pixels, (estimate - noisy).mul_(shrink) @ synthesis, confidence * shrink

    tile = at_once(tile, planes.device)
    for many in starts.split(16 * tile):
        for result in (on_threads if planes.is_cpu else map)(denoised, many.split(tile)):
            aggregation.add(*result)
        if progress:
            progress(len(many) / len(starts))
    return aggregation.finish()
