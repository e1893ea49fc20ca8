"""One denoising step of a solver, with any prior of flat images."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from clsgd_lightning.noise.model import colour_basis
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.priors.file import prior_beside, starting_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.priors.regularizer import require_planar
from clsgd_lightning.restoration.image.convolution import joint_pass
from clsgd_lightning.restoration.image.patches import patch_pass
from clsgd_lightning.restoration.image.qualities import quality_named


class PlaneDenoiser:
    """(x, σ) → x − σ²∇R(x, σ), for planes (…, H, W) that span about [0, 1], real or complex.

    A `prior` of None takes the packaged networks. `quality` sets how much a prior of patches overlaps them.
    Three planes (…, 3, H, W) are red, green and blue. For `may_round`, see `joint_pass`.
    """

    def __init__(self, prior: Prior | None, quality: str = "default", may_round: bool = False) -> None:
        if prior is not None:
            require_planar(prior)
        self.prior, self.quality, self.may_round = prior, quality_named(quality), may_round

    def __call__(self, x: Tensor, sigma: float, shift: int = 0) -> Tensor:
        """A solver gives each step another `shift`, so that no grid of patches or of pooled pixels stays in place."""
        if x.is_complex():
            return torch.complex(*self(torch.stack([x.real, x.imag]), sigma, shift))
        if not sigma:
            return x
        is_colour = x.ndim > 2 and x.shape[-3] == 3
        if self.prior is None:
            prior = starting_prior(3 if is_colour else 1, x.device)
        else:
            self.prior = prior = prior_beside(x, self.prior)
        planes = x.reshape(-1, 3 if is_colour else 1, *x.shape[-2:]).transpose(0, 1)
        basis = torch.from_numpy(colour_basis(len(planes))).to(planes)
        noisy = torch.tensordot(basis, planes, 1).to(prior.device, torch.float32)
        change = (self._denoised(noisy, prior, sigma, shift) - noisy).to(planes)
        return x + torch.tensordot(basis.T, change, 1).transpose(0, 1).reshape(x.shape)

    def _denoised(self, planes: Tensor, prior: Prior, sigma: float, shift: int) -> Tensor:
        """Takes and returns planes (C, N, H, W)."""
        noise = NoisePowerSpectrum.white(sigma)
        if not isinstance(prior, ConvolutionalPrior):
            stride = self.quality.stride(prior)
            done = [patch_pass(plane[None], prior, noise, stride, shift) for plane in planes.flatten(0, 1)]
            return torch.cat(done).view_as(planes)
        top, left = shift % 2, shift // 2 % 2
        together = len(planes) if prior.layout.channels == 3 else 1
        # The packaged networks know no direction, so turning the image evens out their errors. Print has one.
        turns = (shift + shift // 4) % 4 if self.prior is None else 0
        moved = pad(planes.rot90(turns, (2, 3)), (left, 0, top, 0), "replicate").contiguous()
        stacked = moved.view(together, -1, *moved.shape[2:])
        estimate = joint_pass(stacked, prior, [noise] * together, may_round=self.may_round)
        return estimate.view_as(moved)[..., top:, left:].rot90(-turns, (2, 3))
