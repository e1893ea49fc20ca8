"""What every prior offers: a value and a gradient, at a noise level."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from clsgd_lightning.errors import UserError, require_choice, require_positive
from clsgd_lightning.priors.choices import QUALITY_NAMES
from clsgd_lightning.signals.layout import Layout

NON_LOCAL = "pooling"  # as prior files spell it
REFINEMENTS = (NON_LOCAL, "passes", "fine")
SigmaRange = tuple[float, float]


def checked_range(sigma_range: object) -> SigmaRange:
    if not isinstance(sigma_range, list | tuple) or len(sigma_range) != 2:
        raise UserError(f"The range of σ must be [lowest, highest], not {sigma_range!r}.")
    low, high = (require_positive("Each end of the range of σ", end) for end in sigma_range)
    if low > high:
        raise UserError(f"The range of σ must be [lowest, highest], not [{low:g}, {high:g}].")
    return low, high


@dataclass(frozen=True)
class Estimator:
    """How a prior denoises a noisy v.

    Parameters
    ----------
    method
        "posterior" gives v + s·(E[u | v] − v). "variational" gives the minimiser of ‖u − v‖² + λR(u) with λ = 2σ²s, so
        that s = 1 is the MAP estimate.
    strengths
        (σ, s) pairs chosen on validation data. s is interpolated between them, and is 1 without any.
    whiten_bands
        On audio bands, whose noise is correlated, measure ‖u − v‖² by that noise's covariance.
    quality
        The effort spent on images, unless the caller asks for another.
    refinement
        What follows the first pass over an image. "pooling" is non-local filtering, which suits photographs; "passes"
        is more passes; "fine" is more passes at full size alone, for images that look different at half size.
    contrast
        The range of the training images. Each image is brought to it, so that its own units do not matter.

    Examples
    --------
    >>> round(Estimator(strengths=((0.1, 1.0), (0.4, 4.0))).strength(0.2), 6)
    2.0
    """

    method: str = "posterior"
    strengths: tuple[tuple[float, float], ...] = ()
    whiten_bands: bool = True
    quality: str = "default"
    refinement: str = NON_LOCAL
    contrast: float = 0.8

    def __post_init__(self) -> None:
        require_choice("denoiser.method", self.method, ("posterior", "variational"))
        require_choice("denoiser.quality", self.quality, QUALITY_NAMES)
        require_choice("The refinement", self.refinement, REFINEMENTS)
        object.__setattr__(self, "contrast", require_positive("The contrast", self.contrast))
        pairs = [(require_positive("σ", sigma), require_positive("The strength", s)) for sigma, s in self.strengths]
        object.__setattr__(self, "strengths", tuple(sorted(pairs)))

    def strength(self, sigma: float) -> float:
        if not self.strengths:
            return 1.0
        return math.exp(np.interp(math.log(sigma), *np.log(self.strengths).T))


class Prior(nn.Module):
    """R(x, σ) = −log of the density of the data plus noise σ, up to a constant.

    Call it as `prior(x, sigma)` for R, or `prior.gradient(x, sigma)` for ∇R. x (P, d) and σ are in the units of
    the layout's vectors. `prior.estimator` says how it denoises.

    Parameters
    ----------
    layout
        What its vectors are.
    sigma_range
        (lowest, highest) that it was trained for. None means that R ignores σ.

    Examples
    --------
    >>> load_prior()(torch.zeros(5, 48), 0.1).shape
    torch.Size([5])
    """

    def __init__(self, layout: Layout, sigma_range: SigmaRange | None) -> None:
        super().__init__()
        self.layout = layout
        self.sigma_range = None if sigma_range is None else checked_range(sigma_range)
        self.estimator = Estimator()
        self.notes: dict[str, str] = {}

    @property
    def device(self) -> torch.device:
        return next(self.buffers()).device

    def smoothing(self, sigma: float | None) -> float:
        """σ, or else the lowest that the prior knows."""
        return sigma or (self.sigma_range[0] if self.sigma_range else 0.0)

    def forward(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        """R, of shape (P,)."""
        raise NotImplementedError

    def gradient(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        """∇R, of shape (P, d), detached."""
        with torch.inference_mode(False), torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            return torch.autograd.grad(self(x, sigma).sum(), x)[0]
