"""An image prior as deepinv's `Denoiser` and `Prior`, on images (B, C, H, W). Needs the `deepinv` extra."""

from typing import Any

import deepinv
import torch
from torch import Tensor

from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.priors.regularizer import Regularizer
from clsgd_lightning.restoration.inverse.denoiser import PlaneDenoiser

_LOW_SIGMA = 2 / 255  # for a solver that names none


class SketchDenoiser(deepinv.models.Denoiser):
    """D(x, σ) = x − σ²∇R(x, σ), with σ a number or one for each image. It is not differentiable."""

    def __init__(self, prior: Prior | None = None, quality: str = "fast") -> None:
        super().__init__()
        self.denoiser = PlaneDenoiser(prior, quality)

    def forward(self, x: Tensor, sigma: float | Tensor, **_: Any) -> Tensor:
        levels = torch.as_tensor(sigma).flatten().expand(len(x)).tolist()
        return torch.stack([self.denoiser(image, level) for image, level in zip(x.detach(), levels, strict=True)])


class SketchPrior(deepinv.optim.Prior):
    """g(x, σ) is the `Regularizer`. prox_{γg} is approximated by the denoiser for noise √γ.

    A prior that is a free denoiser has that prox, and a score in place of ∇g, but no value.
    """

    def __init__(self, prior: Prior | None = None) -> None:
        super().__init__()
        self.denoiser = SketchDenoiser(prior)
        self.explicit_prior = prior is None or prior.is_explicit
        self.regularizer = Regularizer(prior) if self.explicit_prior else None

    def fn(self, x: Tensor, sigma_denoiser: float | Tensor | None = None, *_: Any, **__: Any) -> Tensor:
        regularizer = self.regularizer or Regularizer(self.denoiser.denoiser.prior)  # which says why there is none
        return regularizer(x, _LOW_SIGMA if sigma_denoiser is None else sigma_denoiser)

    def grad(self, x: Tensor, sigma_denoiser: float | Tensor | None = None, *_: Any, **__: Any) -> Tensor:
        if self.explicit_prior:
            return super().grad(x, sigma_denoiser)
        sigma = torch.as_tensor(_LOW_SIGMA if sigma_denoiser is None else sigma_denoiser).to(x.device)
        return (x - self.denoiser(x, sigma)) / sigma.reshape(-1, 1, 1, 1) ** 2

    def prox(self, x: Tensor, *_: Any, gamma: float | Tensor = 1.0, **__: Any) -> Tensor:
        return self.denoiser(x, gamma**0.5)
