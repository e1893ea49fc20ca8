"""One pass of a convolutional prior over images, in tiles that leave no seams."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from clsgd_lightning.compute.progress import Progress
from clsgd_lightning.compute.spans import Tile, even_cuts, overlapping_tiles
from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.priors.gauge import Traits
from clsgd_lightning.priors.network_prior import fast_dtype
from clsgd_lightning.restoration.vectors import gain_into_range

_SIDE = 176  # of a tile on the CPU; larger ones waste less on their margins, and leave the cache
_SIDE_ON_ACCELERATORS = 2048
_VARIATIONAL_STEPS = 14
_SMOOTHING = 0.35  # τ/σ
LARGEST_CHANGE = 5.0  # in σ; noise explains no more, whatever a network makes of a star that it has never seen


def _posterior_change(
    prior: ConvolutionalPrior, noisy: Tensor, sigma: Tensor, traits: Tensor | None, strength: float
) -> Tensor:
    return strength * (prior.posterior_mean(noisy, sigma, traits) - noisy)


def _variational_change(
    prior: ConvolutionalPrior, noisy: Tensor, sigma: Tensor, traits: Tensor | None, strength: float
) -> Tensor:
    """Minimises ‖u − v‖² + 2σ²s·R(u, τ) by Nesterov's method. τ²∇R is a denoiser's change, so its slope is about 1."""
    weight = strength / _SMOOTHING**2
    u = ahead = noisy
    for step in range(_VARIATIONAL_STEPS):
        gradient = ahead - noisy + weight * (ahead - prior.posterior_mean(ahead, _SMOOTHING * sigma, traits))
        u, before = ahead - gradient / (1 + weight), u
        ahead = u.lerp(before, -step / (step + 3))
    return u - noisy


@torch.no_grad()
def joint_pass(
    planes: Tensor,
    prior: ConvolutionalPrior,
    spectra: Sequence[NoisePowerSpectrum],
    progress: Progress | None = None,
    may_round: bool = False,
) -> Tensor:
    """Planes (C, Z, H, W), each slice on its own. A prior of colours takes one plane as an image without any.

    If it `may_round`, a CPU that has bfloat16 takes half the time in it, which moves the result by about σ/100.
    """
    sigmas = [noise.sigma if prior.gauge else noise.peak for noise in spectra]
    gain = gain_into_range(prior, sigmas[0] or max(sigmas))
    strength = prior.estimator.strength(gain * sigmas[0] or 1.0)
    absent = prior.layout.channels - len(planes)
    told = torch.tensor([[max(gain * sigma, prior.least_sigma) for sigma in (*sigmas, *[0.0] * absent)]])
    shape = Traits(spectra[0].correlation, prior.jpeg)
    traits = torch.tensor([shape], device=planes.device) if any(shape) else None
    limits = LARGEST_CHANGE * torch.tensor(sigmas, device=planes.device)[:, None, None]
    side = _SIDE if planes.is_cpu else _SIDE_ON_ACCELERATORS
    cuts = [even_cuts(length, math.ceil(length / side), multiple=8) for length in planes.shape[2:]]
    tiles = overlapping_tiles(cuts, prior.reach)
    result = torch.empty_like(planes)
    estimator = _variational_change if prior.estimator.method == "variational" else _posterior_change
    is_in_bfloat16 = may_round and prior.is_explicit and planes.is_cpu and fast_dtype(planes.device) == torch.bfloat16

    @torch.no_grad()  # which holds for one thread
    def fill(job: tuple[int, Tile]) -> None:
        index, tile = job
        noisy = pad(gain * planes[:, index][:, *tile.wide], (0, 0, 0, 0, 0, absent))
        with torch.autocast("cpu", torch.bfloat16, enabled=is_in_bfloat16):
            change = estimator(prior, noisy[None], told, traits, strength)[0][: len(planes), *tile.inner] / gain
        change = change.nan_to_num().clamp(-limits, limits)
        result[:, index][:, *tile.kept] = planes[:, index][:, *tile.kept] + change
        if progress:
            progress(1 / (planes.shape[1] * len(tiles)))

    list((on_threads if planes.is_cpu else map)(fill, [(z, tile) for z in range(planes.shape[1]) for tile in tiles]))
    return result
