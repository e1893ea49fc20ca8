"""The networks f of R = ‖f‖². Any module built as `Class(dimension, **arguments)` can take their place."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from clsgd_lightning.errors import UserError, require_count
from clsgd_lightning.priors.prior import dotted_name

_MAX_LAYERS = 32
_MAX_WIDTH = 8192


def checked_widths(widths: Sequence[int], name: str = "network.widths") -> list[int]:
    if not isinstance(widths, Sequence) or not 1 <= len(widths) <= _MAX_LAYERS:
        raise UserError(f"{name} must list 1 to {_MAX_LAYERS} layers, such as [64,64].")
    return [require_count(f"Each of {name}", width, 1, _MAX_WIDTH) for width in widths]


def require_room(dimension: int, arguments: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """So that a file's absurd widths allocate nothing. Building on the meta device would cost a second of imports."""
    widths = [dimension, *checked_widths(arguments.get("widths", [1])), int(arguments.get("outputs", 1))]
    if sum(inputs * outputs for inputs, outputs in pairwise(widths)) > sum(map(torch.numel, tensors.values())):
        raise ValueError("its tensors are too small for its widths")


def describe_network(network: nn.Module, built_in: dict[str, type]) -> dict[str, Any]:
    names = {kind: name for name, kind in built_in.items()}
    model = names.get(type(network)) or dotted_name(type(network))
    return {"model": model, "arguments": getattr(network, "arguments", {})}


class ReluNetwork(nn.Sequential):
    """The paper's network: x (P, d) → (P, d).

    Parameters
    ----------
    dimension
        d.
    widths
        The widths of the hidden layers.

    Examples
    --------
    >>> ReluNetwork(2)(torch.zeros(5, 2)).shape
    torch.Size([5, 2])
    """

    def __init__(self, dimension: int, widths: Sequence[int] = (64, 64, 128)) -> None:
        sizes = [dimension, *checked_widths(widths)]
        hidden = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.ReLU())]
        super().__init__(*hidden, nn.Linear(sizes[-1], dimension))
        self.arguments = {"widths": sizes[1:]}


class ConditionalNetwork(nn.Module):
    """x (P, d), σ (P, 1) → f (P, d + w), with w = `outputs`.

    The first layer takes soft magnitudes √(1 + a²) − 1 of filters a applied to x/σ: a Gaussian
    mixture depends on x through such magnitudes, and they transfer between noise levels. SiLU layers,
    shifted by log σ, follow. A linear skip to the output gives the density Gaussian tails.

    Parameters
    ----------
    dimension
        d.
    widths
        The widths of the hidden layers.
    outputs
        w.
    relative
        False is for points, whose geometry does not scale with the noise. The filters then see x itself, and the output
        is divided by √σ.

    Examples
    --------
    >>> ConditionalNetwork(2, outputs=8)(torch.zeros(5, 2), torch.ones(5, 1)).shape
    torch.Size([5, 10])
    """

    conditional = True

    def __init__(
        self, dimension: int, widths: Sequence[int] = (256, 128, 128), outputs: int = 32, relative: bool = True
    ) -> None:
        super().__init__()
        widths = checked_widths(widths)
        outputs = require_count("network.outputs", outputs, 1, _MAX_WIDTH)
        self.arguments = {"widths": widths, "outputs": outputs, "relative": bool(relative)}
        self.relative = relative
        self.filters = nn.Linear(dimension, widths[0])
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        self.shifts = nn.ParameterList(torch.empty(width).uniform_(-1, 1) for width in widths[1:])
        self.head = nn.Linear(widths[-1], outputs)
        self.skip = nn.Parameter(torch.full((dimension,), 0.1))

    def gains(self, sigma: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """On the input and on the output."""
        return (1 / sigma, 1.0) if self.relative else (3.0, sigma.rsqrt())

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        gain_in, gain_out = self.gains(sigma)
        responses = self.filters(x * gain_in)
        hidden = (1 + responses * responses).sqrt() - 1
        level = sigma.log().to(hidden.dtype)
        for layer, shift in zip(self.layers, self.shifts, strict=True):
            hidden = silu(torch.addcmul(layer(hidden), level, shift.to(hidden.dtype)))
        return torch.cat([self.head(hidden).to(x.dtype) * gain_out, self.skip * x / (1 + sigma**2).sqrt()], dim=1)

    @torch.no_grad()
    def energy_gradient(self, x: Tensor, sigma: Tensor, dtype: torch.dtype) -> Tensor:
        """∇ₓ‖f‖² for one σ, by hand: no graph, and products in `dtype`."""
        gain_in, gain_out = self.gains(sigma)
        filters = self.filters.weight.to(dtype)
        head = self.head.weight.to(dtype)
        responses = torch.addmm(self.filters.bias.to(dtype), (x * gain_in).to(dtype), filters.T)
        magnitudes = torch.addcmul(responses.new_ones(()), responses, responses).sqrt_()
        hidden = magnitudes - 1
        trail = []
        for layer, shift in zip(self.layers, self.shifts, strict=True):
            weight = layer.get_parameter("weight").to(dtype)
            before = torch.addmm((layer.get_parameter("bias") + sigma.log() * shift).to(dtype), hidden, weight.T)
            hidden = silu(before)
            trail.append((weight, before))
        back = torch.addmm(self.head.bias.to(dtype), hidden, head.T) @ head
        for weight, before in reversed(trail):
            back = torch.ops.aten.silu_backward(back, before) @ weight
        back = back.mul_(responses).div_(magnitudes) @ filters
        return back.to(x.dtype).mul_(2 * gain_in * gain_out**2).addcmul_(x, 2 * self.skip**2 / (1 + sigma**2))
