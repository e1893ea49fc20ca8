"""A prior of whole images or traces: a convolutional network that is told σ, and gives the posterior mean."""

from collections.abc import Sequence
from itertools import cycle, islice, pairwise
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad, silu

from clsgd_lightning.errors import UserError, require_count
from clsgd_lightning.priors.gauge import Gauge, Traits
from clsgd_lightning.priors.networks import checked_widths, describe_network, require_room
from clsgd_lightning.priors.prior import NON_LOCAL, Estimator, Prior, SigmaRange
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import MAX_DIMENSION, Layout

# By the number of channels: priors of photographs that training starts from. See scripts/starting_networks.py.
STARTS = {
    1: Path(__file__).with_name("start_grey.safetensors"),
    3: Path(__file__).with_name("start_colour.safetensors"),
}
_USUAL_SIGMA = 0.07
_USUAL_STEP = 0.2  # between neighbouring pixels at an edge; the first filters see multiples of it, or of the noise
_UNKNOWN_REACH = 32


class ConvolutionalNetwork(nn.Module):
    """Noisy signals (B, C, H, W) and σ (B, 1 or C, 1, 1) → clean ones. A trace has a height of 1.

    Residual layers with SiLU, shifted by log σ, estimate the noise. The first filters sum to zero, so the
    result follows any offset of the signal. Deep and narrow learns fastest on a CPU.

    Parameters
    ----------
    widths
        The channels of each layer.
    dilations
        Of the layers after the first, repeated as needed.
    channels, axes
        Of the signal. Filters are 3×3 along two axes, and have 5 taps along one.
    traits
        How many more numbers (B, traits) describe the noise.

    Examples
    --------
    >>> ConvolutionalNetwork()(torch.rand(2, 1, 20, 30), torch.full((2, 1, 1, 1), 0.1)).shape
    torch.Size([2, 1, 20, 30])
    """

    convolutional = True

    def __init__(
        self,
        widths: Sequence[int] = (16,) * 10,
        dilations: Sequence[int] = (1,),
        channels: int = 1,
        axes: int = 2,
        traits: int = 0,
    ) -> None:
        super().__init__()
        widths = checked_widths(widths)
        dilations = checked_widths(dilations, "network.dilations")
        self.channels = require_count("network.channels", channels, 1, MAX_DIMENSION)
        self.traits = require_count("network.traits", traits, 0, len(Traits._fields))
        self.arguments = {
            "widths": widths,
            "dilations": dilations,
            "channels": channels,
            "axes": axes,
            "traits": traits,
        }
        self.radii = (1, 1) if axes == 2 else (0, 2)
        taps = (2 * self.radii[0] + 1, 2 * self.radii[1] + 1)

        def layer(inputs: int, outputs: int, dilation: int = 1) -> nn.Conv2d:
            padding = (self.radii[0] * dilation, self.radii[1] * dilation)
            return nn.Conv2d(inputs, outputs, taps, padding=padding, dilation=(dilation if axes == 2 else 1, dilation))

        self.filters = nn.Conv2d(channels, widths[0], taps)
        used = list(islice(cycle(dilations), len(widths) - 1))
        self.layers = nn.ModuleList(layer(*pair, step) for pair, step in zip(pairwise(widths), used, strict=True))
        self.shifts = nn.ParameterList(torch.zeros(width, channels + traits, 1) for width in widths)
        self.head = layer(widths[-1], channels)
        self.head.weight.data *= 0.1
        self.reach = self.radii[1] * (sum(used) + 2)

    def forward(self, noisy: Tensor, sigma: Tensor, traits: Tensor | None = None) -> Tensor:
        told = (sigma / _USUAL_SIGMA).log().flatten(1).expand(-1, self.channels)
        if self.traits:
            told = torch.cat([told, told.new_zeros(len(told), self.traits) if traits is None else 2 * traits], dim=1)
        every_shift = told @ torch.cat(list(self.shifts))[..., 0].T
        shifts = every_shift[..., None, None].split([len(shift) for shift in self.shifts], dim=1)
        filters = self.filters.weight - self.filters.weight.mean(dim=(2, 3), keepdim=True)
        rows, columns = self.radii
        scaled = pad(noisy * (sigma**2 + _USUAL_STEP**2).rsqrt(), (columns, columns, rows, rows), "replicate")
        hidden = conv2d(scaled, filters, self.filters.bias)
        # With the channels last, torch's CPU kernel for bfloat16 gives dilated filters a gradient of NaN.
        is_risky = hidden.is_cpu and hidden.dtype != noisy.dtype
        hidden = hidden.contiguous(memory_format=torch.contiguous_format if is_risky else torch.channels_last)
        for layer, shift in zip(self.layers, shifts, strict=False):
            change = layer(silu(hidden + shift, inplace=not torch.is_grad_enabled()))
            hidden = change.add_(hidden) if change.shape == hidden.shape else change
        return noisy - sigma * self.head(silu(hidden + shifts[-1]))


_BUILT_IN: dict[str, type] = {"convolutional": ConvolutionalNetwork}


class ConvolutionalPrior(Prior):
    """A prior that is known by its posterior mean D(x, σ), for a batch of signals or the vectors of its layout.

    A signal is (H, W) or (T,), after an axis of channels if the layout has several.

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
        The signal that was synthesised from the sketch, if any.
    knows_real_noise
        Whether it is trained on correlated noise and JPEG's too. It then has a `gauge`, which measures the noise.

    Examples
    --------
    >>> prior = ConvolutionalPrior(ConvolutionalNetwork([8, 8]), Layout("pixels", 9), (0.01, 0.25))
    >>> prior.gradient(torch.rand(1, 20, 30), 0.1).shape
    torch.Size([1, 20, 30])
    """

    image: Tensor
    is_convolutional = True

    def __init__(
        self,
        network: nn.Module,
        layout: Layout,
        sigma_range: SigmaRange,
        image: Tensor | None = None,
        knows_real_noise: bool = False,
    ) -> None:
        super().__init__(layout, sigma_range)
        self.network = network
        self.estimator = Estimator(refinement="fine" if kind_of(layout).axes == 2 else NON_LOCAL)
        self.gauge = Gauge(layout.channels) if knows_real_noise else None
        self.register_buffer("image", torch.zeros(0, 0) if image is None else image)

    def describe(self) -> dict[str, Any]:
        return describe_network(self.network, _BUILT_IN)

    @classmethod
    def restored(
        cls, tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any], network_class: type | None
    ) -> Self:
        if (
            not kind_of(layout).is_convolutional
            or not 1 <= tensors["image"].ndim <= 3
            or description["sigma_range"] is None
        ):
            raise ValueError("it is not a convolutional prior")
        arguments = description["arguments"]
        if network_class is None:
            require_room(1, arguments, tensors)
        network = (network_class or _BUILT_IN[description["model"]])(**arguments)
        network.arguments = arguments
        has_gauge = any(name.startswith("gauge.") for name in tensors)
        prior = cls(network, layout, description["sigma_range"], tensors["image"].float(), has_gauge)
        (prior.load_state_dict if network_class else prior.load_exactly)(tensors)
        return prior

    @property
    def least_sigma(self) -> float:
        """What the network is told of a channel without noise."""
        return self.smoothing(None) / 4

    @property
    def reach(self) -> int:
        return getattr(self.network, "reach", _UNKNOWN_REACH)

    @property
    def measures_noise(self) -> bool:
        return self.gauge is not None

    @property
    def synthesised(self) -> Tensor | None:
        return self.image if self.image.numel() else None

    def posterior_mean(self, noisy: Tensor, sigma: float | Tensor, traits: Tensor | None = None) -> Tensor:
        """D, for a batch of signals. σ is one number, or (B,), or (B, C). `traits` (B, 2) are as in `Traits`."""
        planes = noisy.reshape(len(noisy), self.layout.channels, -1, noisy.shape[-1])
        levels = torch.as_tensor(sigma, dtype=noisy.dtype).to(noisy.device)
        levels = (levels if levels.ndim == 2 else levels.reshape(-1, 1)).expand(len(noisy), -1)[..., None, None]
        told = [traits] if traits is not None and bool(vars(self.network).get("traits")) else []
        estimate = self.network(planes, levels, *told)
        if estimate.shape != planes.shape:
            raise UserError(f"The network must keep the shape {tuple(planes.shape)} of its images.")
        return estimate.reshape(noisy.shape).to(noisy.dtype)

    def _residual(self, x: Tensor, sigma: float) -> Tensor:
        """(x − D) / σ, in the shape of x."""
        is_patch = x.ndim == 2 and self.layout.window[0] > 1
        images = x.view(len(x), -1, self.layout.size) if is_patch else x
        return (images - self.posterior_mean(images, sigma)).view_as(x) / sigma

    def forward(self, x: Tensor, sigma: float | None = None) -> Tensor:
        return self._residual(x, self.smoothing(sigma)).square().flatten(1).sum(dim=1) / 2

    @torch.no_grad()
    def gradient(self, x: Tensor, sigma: float | None = None) -> Tensor:
        sigma = self.smoothing(sigma)
        return self._residual(x, sigma) / sigma
