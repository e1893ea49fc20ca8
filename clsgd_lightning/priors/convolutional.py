"""A prior of whole images: a convolutional network that is told σ, and gives the posterior mean."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad, silu

from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.networks import checked_widths, describe_network, require_room
from clsgd_lightning.priors.prior import Estimator, Prior, SigmaRange
from clsgd_lightning.signals.layout import Layout

_USUAL_SIGMA = 0.07
_USUAL_STEP = 0.2  # between neighbouring pixels at an edge; the first filters see multiples of it, or of the noise
_UNKNOWN_REACH = 32


class ConvolutionalNetwork(nn.Module):
    """Noisy images (B, 1, H, W) and σ (B, 1, 1, 1) → clean ones.

    Residual 3×3 layers with SiLU, shifted by log σ, estimate the noise. The first filters sum to zero, so the
    result follows any offset of the pixels. Deep and narrow learns fastest on a CPU.

    Parameters
    ----------
    widths
        The channels of each layer.

    Examples
    --------
    >>> ConvolutionalNetwork()(torch.rand(2, 1, 20, 30), torch.full((2, 1, 1, 1), 0.1)).shape
    torch.Size([2, 1, 20, 30])
    """

    convolutional = True

    def __init__(self, widths: Sequence[int] = (16,) * 10) -> None:
        super().__init__()
        widths = checked_widths(widths)
        self.arguments = {"widths": widths}
        self.reach = len(widths) + 1
        self.filters = nn.Conv2d(1, widths[0], 3)
        self.layers = nn.ModuleList(nn.Conv2d(*pair, 3, padding=1) for pair in pairwise(widths))
        self.shifts = nn.ParameterList(torch.zeros(width, 1, 1) for width in widths)
        self.head = nn.Conv2d(widths[-1], 1, 3, padding=1)
        self.head.weight.data *= 0.1

    def forward(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        level = (sigma / _USUAL_SIGMA).log()
        filters = self.filters.weight - self.filters.weight.mean(dim=(2, 3), keepdim=True)
        scaled = pad(noisy * (sigma**2 + _USUAL_STEP**2).rsqrt(), (1, 1, 1, 1), "replicate")
        hidden = conv2d(scaled, filters, self.filters.bias).contiguous(memory_format=torch.channels_last)
        for layer, shift in zip(self.layers, self.shifts, strict=False):
            change = layer(silu(hidden + level * shift, inplace=not torch.is_grad_enabled()))
            hidden = change.add_(hidden) if change.shape == hidden.shape else change
        return noisy - sigma * self.head(silu(hidden + level * self.shifts[-1]))


_BUILT_IN: dict[str, type] = {"convolutional": ConvolutionalNetwork}


class ConvolutionalPrior(Prior):
    """A prior that is known by its posterior mean D(x, σ), for images (B, H, W) or the vectors of its layout.

    Its `gradient` is the score (x − D)/σ², by Tweedie's formula. A network's score is not exactly the gradient of
    anything, so its value is only a stand-in: ‖x − D‖²/2σ², which is low near the data.

    Parameters
    ----------
    network
        Called as `ConvolutionalNetwork` is. Its `reach` is how many pixels away it looks, and is taken as 32 if it has
        none. Its `arguments` attribute holds what its constructor needs.
    layout, sigma_range
        As for `Prior`.
    image
        (H, W), the one that was synthesised from the sketch, if any.

    Examples
    --------
    >>> prior = ConvolutionalPrior(ConvolutionalNetwork([8, 8]), Layout("pixels", 9), (0.01, 0.25))
    >>> prior.gradient(torch.rand(1, 20, 30), 0.1).shape
    torch.Size([1, 20, 30])
    """

    image: Tensor

    def __init__(
        self, network: nn.Module, layout: Layout, sigma_range: SigmaRange, image: Tensor | None = None
    ) -> None:
        super().__init__(layout, sigma_range)
        self.network = network
        self.estimator = Estimator(refinement="fine")
        self.register_buffer("image", torch.zeros(0, 0) if image is None else image)

    def describe(self) -> dict[str, Any]:
        return describe_network(self.network, _BUILT_IN)

    @classmethod
    def restored(
        cls, tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any], network_class: type | None
    ) -> Self:
        if layout.kind != "pixels" or tensors["image"].ndim != 2 or description["sigma_range"] is None:
            raise ValueError("it is not a convolutional prior of images")
        arguments = description["arguments"]
        if network_class is None:
            require_room(1, arguments, tensors)
        network = (network_class or _BUILT_IN[description["model"]])(**arguments)
        network.arguments = arguments
        prior = cls(network, layout, description["sigma_range"], tensors["image"].float())
        (prior.load_state_dict if network_class else prior.load_exactly)(tensors)
        return prior

    @property
    def reach(self) -> int:
        return getattr(self.network, "reach", _UNKNOWN_REACH)

    def posterior_mean(self, noisy: Tensor, sigma: float | Tensor) -> Tensor:
        """D, for images (B, H, W) and one σ, or one for each."""
        levels = torch.as_tensor(sigma, dtype=noisy.dtype).to(noisy.device).expand(len(noisy)).reshape(-1, 1, 1, 1)
        estimate = self.network(noisy[:, None], levels)
        if estimate.shape != noisy[:, None].shape:
            raise UserError(f"The network must keep the shape {tuple(noisy[:, None].shape)} of its images.")
        return estimate[:, 0].to(noisy.dtype)

    def _residual(self, x: Tensor, sigma: float) -> Tensor:
        """(x − D) / σ, in the shape of x."""
        images = x.view(len(x), self.layout.size, -1) if x.ndim == 2 else x
        return (images - self.posterior_mean(images, sigma)).view_as(x) / sigma

    def forward(self, x: Tensor, sigma: float | None = None) -> Tensor:
        return self._residual(x, self.smoothing(sigma)).square().flatten(1).sum(dim=1) / 2

    @torch.no_grad()
    def gradient(self, x: Tensor, sigma: float | None = None) -> Tensor:
        sigma = self.smoothing(sigma)
        return self._residual(x, sigma) / sigma
