"""Denoising a mono sound through its frames or its bands."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from clsgd_lightning.compute.dct import frame_basis
from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.compute.transfers import at_once
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.aggregation import corners
from clsgd_lightning.restoration.vectors import TILE, vector_denoiser
from clsgd_lightning.signals.bands import split_bands
from clsgd_lightning.signals.kind import kind_of

_OVERLAP = 16


@torch.no_grad()
def denoise_bands(noisy: Tensor, prior: Prior, sigma: float) -> Tensor:
    """A sound (T,) → its denoised bands (T, 3)."""
    bands = torch.from_numpy(split_bands(noisy.cpu().numpy(), prior.layout.rate or 0)).to(noisy.device)
    denoiser = vector_denoiser(prior, sigma)
    return torch.cat([denoiser(tile) for tile in bands.split(at_once(TILE, prior.device))])


@torch.no_grad()
def denoise_waveform(noisy: Tensor, prior: Prior, sigma: float, progress: Progress | None = None) -> Tensor:
    """A sound (T,) at the prior's rate, with a peak of about 1."""
    if kind_of(prior.layout).is_point_cloud:
        return denoise_bands(noisy, prior, sigma).sum(dim=1)
    size = prior.layout.size
    device = noisy.device
    padded = pad(noisy, (0, max(0, size - len(noisy))))
    basis = frame_basis(size).to(device)
    offsets = torch.arange(size, device=device)
    taper = torch.hann_window(size + 2, periodic=False, device=device)[1:-1].sqrt()
    denoiser = vector_denoiser(prior, sigma)
    changes, weights = padded.new_zeros(2, len(padded))
    starts = torch.from_numpy(corners(len(padded), size, max(1, size // _OVERLAP))).to(device)
    for tile in starts.split(at_once(TILE, prior.device)):
        samples = tile[:, None] + offsets
        frames = padded[samples] @ basis.T
        changes.scatter_add_(0, samples.flatten(), ((denoiser(frames) - frames) @ basis * taper).flatten())
        weights.scatter_add_(0, samples.flatten(), taper.repeat(len(tile)))
        if progress:
            progress(len(tile) / len(starts))
    return (padded + changes / weights)[: len(noisy)]
