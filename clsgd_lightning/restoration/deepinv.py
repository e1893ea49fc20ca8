"""An image prior as deepinv's `Denoiser` and `Prior`, on images (B, C, H, W). Needs the `deepinv` extra."""

from typing import Any

import deepinv
import torch
from torch import Tensor
from torch.nn.functional import unfold

from clsgd_lightning.compute.dct import patch_basis
from clsgd_lightning.errors import UserError
from clsgd_lightning.noise.model import colour_basis
from clsgd_lightning.noise.power_spectrum import NoisePowerSpectrum
from clsgd_lightning.priors.convolutional import ConvolutionalPrior
from clsgd_lightning.priors.file import load_prior
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.restoration.image.planes import denoise_planes
from clsgd_lightning.restoration.image.qualities import quality_named


def _image_prior(prior: Prior | None) -> Prior:
    prior = load_prior() if prior is None else prior
    if prior.layout.kind not in ("patches", "pixels"):
        raise UserError(f"deepinv needs an image prior, and this one is for {prior.layout}.")
    return prior


def _per_image(value: float | Tensor, images: Tensor) -> list[float]:
    return torch.as_tensor(value).flatten().expand(len(images)).tolist()


def _with_score_as_gradient(prior: ConvolutionalPrior, planes: Tensor, sigma: float) -> Tensor:
    """The prior's stand-in value. A solver that differentiates it gets the score."""
    fixed = planes.detach()
    return prior(fixed, sigma).sum().detach() + (prior.gradient(fixed, sigma) * (planes - fixed)).sum()


class SketchDenoiser(deepinv.models.Denoiser):
    """D(x, σ), with σ a number or one for each image. It is not differentiable."""

    def __init__(self, prior: Prior | None = None, quality: str = "fast") -> None:
        super().__init__()
        self.prior = _image_prior(prior)
        self.quality = quality_named(quality)

    def forward(self, x: Tensor, sigma: float | Tensor, **_: Any) -> Tensor:
        basis = torch.from_numpy(colour_basis(x.shape[1])).to(x)
        planes = torch.einsum("kc,bchw->bkhw", basis, x.detach())
        changes = planes.to(torch.float32, copy=True, memory_format=torch.contiguous_format)
        for image, level in zip(changes, _per_image(sigma, x), strict=True):
            # A solver's iterates are in [0, 1] by deepinv's convention, so their contrast is not measured.
            denoise_planes(
                image, self.prior, [NoisePowerSpectrum.white(level)] * len(basis), self.quality, [1.0] * len(basis)
            )
        return x.detach() + torch.einsum("kc,bkhw->bchw", basis, changes.to(x))


class SketchPrior(deepinv.optim.Prior):
    """g(x, σ) = Σ_patches R(patch, σ) / p², which counts each pixel once. deepinv's autograd gives ∇g.

    prox_{γg} is approximated by the denoiser for noise √γ.
    """

    def __init__(self, prior: Prior | None = None) -> None:
        super().__init__()
        self.denoiser = SketchDenoiser(prior)
        self.explicit_prior = True

    def fn(self, x: Tensor, sigma_denoiser: float | Tensor | None = None, *_: Any, **__: Any) -> Tensor:
        prior = self.denoiser.prior
        size = prior.layout.size
        lowest = prior.sigma_range[0] if prior.sigma_range else 0.0
        planes = torch.einsum("kc,bchw->bkhw", torch.from_numpy(colour_basis(x.shape[1])).to(x), x)
        values = []
        for image, level in zip(
            planes, _per_image(lowest if sigma_denoiser is None else sigma_denoiser, x), strict=True
        ):
            if isinstance(prior, ConvolutionalPrior):
                values.append(_with_score_as_gradient(prior, image.float(), max(level, lowest)))
                continue
            patches = unfold(image[:, None], size).mT.flatten(0, 1).float()
            values.append(prior(patches @ patch_basis(size).T.to(patches), max(level, lowest)).sum() / size**2)
        return torch.stack(values).to(x.dtype)

    def prox(self, x: Tensor, *_: Any, gamma: float | Tensor = 1.0, **__: Any) -> Tensor:
        return self.denoiser(x, gamma**0.5)
