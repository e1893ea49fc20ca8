"""The network of a prior of whole images or traces."""

from collections.abc import Sequence
from itertools import cycle, pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn.functional import conv2d, conv_transpose2d, pad, silu

from clsgd_lightning.errors import require_count
from clsgd_lightning.priors.gauge import Traits
from clsgd_lightning.priors.networks import checked_widths
from clsgd_lightning.signals.layout import MAX_DIMENSION

_USUAL_SIGMA = 0.07
_USUAL_STEP = 0.2  # between neighbouring pixels at an edge; the first filters see multiples of it, or of the noise


class _ThroughSilu(torch.autograd.Function):
    """g·silu′(x). Torch's fused kernel for it has no derivative."""

    @staticmethod
    def forward(ctx: Any, g: Tensor, x: Tensor) -> Tensor:
        ctx.save_for_backward(g, x)
        return torch.ops.aten.silu_backward(g, x)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor, Tensor]:
        g, x = ctx.saved_tensors
        sigmoid = x.sigmoid()  # silu″ = s(1 − s)(2 + x − 2xs)
        curved = torch.addcmul(x, x, sigmoid, value=-2).add_(2).mul_(g).mul_(factor)
        return torch.ops.aten.silu_backward(factor, x), torch.ops.aten.sigmoid_backward(curved, sigmoid)


def _laid_out(hidden: Tensor, dtype: torch.dtype) -> Tensor:
    """With the channels last, torch's CPU kernel for bfloat16 gives dilated filters a gradient of NaN."""
    is_risky = hidden.is_cpu and hidden.dtype != dtype and torch.is_grad_enabled()
    return hidden.contiguous(memory_format=torch.contiguous_format if is_risky else torch.channels_last)


class ConvolutionalNetwork(nn.Module):
    """Noisy signals u (B, C, H, W) and σ (B, 1 or C, 1, 1) → clean ones. A trace has a height of 1.

    It is a chain of residual layers with SiLU, shifted by log σ. The first filters sum to zero, so the
    result follows any offset of the signal.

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
    explicit
        Whether the layers are the f of R = ‖f(u, σ)‖², and the result is u − σ²∇R. Their second half then works at
        half the size. Otherwise they estimate the noise, and there is no R.

    References
    ----------
    Hurault, Leclaire and Papadakis (2022), arXiv:2110.03220.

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
        explicit: bool = False,
    ) -> None:
        super().__init__()
        widths = checked_widths(widths)
        dilations = checked_widths(dilations, "network.dilations")
        self.channels = require_count("network.channels", channels, 1, MAX_DIMENSION)
        self.traits = require_count("network.traits", traits, 0, len(Traits._fields))
        self.explicit = bool(explicit)
        self.arguments = {
            "widths": widths,
            "dilations": dilations,
            "channels": channels,
            "axes": axes,
            "traits": traits,
            "explicit": self.explicit,
        }
        self.radii = rows, columns = (1, 1) if axes == 2 else (0, 2)
        taps = (2 * rows + 1, 2 * columns + 1)

        def layer(inputs: int, outputs: int, dilation: int = 1, stride: int = 1) -> nn.Conv2d:
            padding = (rows * dilation, columns * dilation)
            return nn.Conv2d(inputs, outputs, taps, stride, padding, (dilation if axes == 2 else 1, dilation))

        self.filters = nn.Conv2d(channels, widths[0], taps)
        self.layers = nn.ModuleList()
        radius, spacing = 1, 1
        for index, (pair, dilation) in enumerate(zip(pairwise(widths), cycle(dilations), strict=False)):
            stride = 2 if explicit and index == (len(widths) - 1) // 2 else 1
            self.layers.append(layer(*pair, dilation, stride))
            radius += spacing * dilation
            spacing *= stride
        self.shifts = nn.ParameterList(torch.zeros(width, channels + traits, 1) for width in widths)
        self.head = nn.Conv2d(widths[-1], widths[-1], 1) if explicit else layer(widths[-1], channels)
        self.head.weight.data *= 0.35 if explicit else 0.1
        if explicit and traits:
            self.shaping = nn.Parameter(torch.zeros(widths[0], traits * channels, *taps))
        self.reach = columns * (2 * radius if explicit else radius + 1)

    def _unit(self, sigma: Tensor) -> Tensor:
        """What the signal is divided by. Under R, a linear filter then removes about σ/edge of what it sees."""
        edge = (sigma**2 + _USUAL_STEP**2).sqrt()
        return (sigma * edge).sqrt() if self.explicit else edge

    def _first_filters(self) -> Tensor:
        return self.filters.weight - self.filters.weight.mean(dim=(2, 3), keepdim=True)

    def _margins(self) -> tuple[int, ...]:
        rows, columns = self.radii
        return columns, columns, rows, rows

    @staticmethod
    def _is_residual(layer: Any) -> bool:
        return layer.in_channels == layer.out_channels and layer.stride == (1, 1)

    def features(
        self, noisy: Tensor, sigma: Tensor, traits: Tensor | None = None, kept: list[Tensor] | None = None
    ) -> Tensor:
        """Returns the last layer's output, which is f if it is explicit. Each SiLU's argument is added to `kept`."""
        told = (sigma / _USUAL_SIGMA).log().flatten(1).expand(-1, self.channels)
        if self.traits:
            told = torch.cat([told, told.new_zeros(told.shape[0], self.traits) if traits is None else 2 * traits], 1)
        every_shift = told @ torch.cat(list(self.shifts))[..., 0].T
        shifts = every_shift[..., None, None].split([len(shift) for shift in self.shifts], dim=1)
        scaled = pad(noisy / self._unit(sigma), self._margins(), "replicate")
        with torch.autocast(noisy.device.type, enabled=False):  # in 16 bits, a bright level would swallow faint noise
            hidden = conv2d(scaled, self._first_filters(), self.filters.bias)
        hidden = _laid_out(hidden.to(every_shift.dtype), noisy.dtype)  # the shifts have autocast's precision
        for layer, shift in zip([*self.layers, self.head], shifts, strict=True):
            argument = hidden + shift
            if kept is not None:
                kept.append(argument)
            change = layer(silu(argument, inplace=kept is None and not argument.requires_grad))
            hidden = change.add_(hidden) if layer is not self.head and self._is_residual(layer) else change
        return hidden

    def gradient(self, noisy: Tensor, sigma: Tensor, traits: Tensor | None = None) -> Tensor:
        """Returns ∇R = 2·Jᵀf. Training through this takes two thirds of the time of autograd's second derivative.

        Noise of covariance Σ asks for the step Σ∇R, so each trait adds last filters of its own.
        """
        arguments: list[Tensor] = []
        slope = self.features(noisy, sigma, traits, arguments)
        layer: Any
        for layer in reversed([*self.layers, self.head]):
            argument = arguments.pop()
            rest = [(length - 1) % stride for length, stride in zip(argument.shape[2:], layer.stride, strict=True)]
            back = conv_transpose2d(slope, layer.weight, None, layer.stride, layer.padding, rest, 1, layer.dilation)
            back = _laid_out(back, noisy.dtype).to(argument.dtype)
            if torch.is_grad_enabled():
                back = _ThroughSilu.apply(back, argument)
            else:
                torch.ops.aten.silu_backward(back, argument, grad_input=back)
            slope = back.add_(slope) if layer is not self.head and self._is_residual(layer) else back
        padded = conv_transpose2d(slope, self._first_filters()).to(noisy.dtype)
        if self.traits and traits is not None:
            shaped = conv_transpose2d(slope, self.shaping).unflatten(1, (self.traits, self.channels))
            padded = padded + (traits[..., None, None, None] * shaped).sum(dim=1)
        return torch.ops.aten.replication_pad2d_backward(padded, noisy, self._margins()) * (2 / self._unit(sigma))

    def forward(self, noisy: Tensor, sigma: Tensor, traits: Tensor | None = None) -> Tensor:
        if self.explicit:
            return noisy - sigma**2 * self.gradient(noisy, sigma, traits)
        return noisy - sigma * self.features(noisy, sigma, traits)
