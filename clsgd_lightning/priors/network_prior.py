"""R = ‖f‖²."""

import os
from functools import cache

import torch
from torch import Tensor, nn

from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.networks import ConditionalNetwork
from clsgd_lightning.priors.prior import Prior, SigmaRange
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import Sketch


@cache
def _cpu_has_bfloat16() -> bool:
    return bool(torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())


def fast_dtype(device: torch.device) -> torch.dtype:
    """bfloat16 where the processor multiplies it natively, unless CLSGD_FLOAT32 is set."""
    native = _cpu_has_bfloat16() if device.type == "cpu" else False
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.bfloat16 if native and not os.environ.get("CLSGD_FLOAT32") else torch.float32


class NetworkPrior(Prior):
    """R = ‖f‖², where the network f sees x centred and divided by the data's overall deviation.

    Parameters
    ----------
    network
        It is called as f(x), or, if its class sets `conditional = True`, as f(x, σ) with σ (P, 1) in the same units.
        Its `arguments` attribute holds what its constructor needs besides the dimension.
    layout, sigma_range
        As for `Prior`. `for_sketch` takes the layout and the scale from a sketch.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> prior = NetworkPrior.for_sketch(ReluNetwork(2, [16]), sketch)
    >>> prior.gradient(torch.zeros(5, 2)).shape
    torch.Size([5, 2])
    """

    mean: Tensor
    deviation: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, network: nn.Module, layout: Layout, sigma_range: SigmaRange | None = None) -> None:
        conditional = getattr(network, "conditional", False)
        if conditional and sigma_range is None:
            raise UserError("A noise-conditional network needs the range of σ to train for.")
        super().__init__(layout, sigma_range if conditional else None)
        self.network = network
        self.register_buffer("mean", torch.zeros(layout.dimension))
        self.register_buffer("deviation", torch.ones(()))
        self.register_buffer("low", -torch.ones(layout.dimension))
        self.register_buffer("high", torch.ones(layout.dimension))

    @classmethod
    def for_sketch(cls, network: nn.Module, sketch: Sketch, sigma_range: SigmaRange | None = None) -> "NetworkPrior":
        prior = cls(network, sketch.layout, sigma_range)
        prior.mean = sketch.mean.float()
        prior.deviation = sketch.covariance.diag().mean().sqrt()
        prior.low, prior.high = sketch.box
        return prior

    def forward(self, x: Tensor, sigma: float | Tensor = 0.0) -> Tensor:
        """σ may also be given for each point, as (P, 1)."""
        inputs = [(x - self.mean) / self.deviation]
        if self.sigma_range is not None:
            inputs.append((sigma / self.deviation).expand(len(x), 1))
        return self.network(*inputs).to(x.dtype).square().sum(dim=1)

    def gradient(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        if type(self.network) is not ConditionalNetwork:
            return super().gradient(x, sigma)
        dtype = fast_dtype(x.device) if x.dtype == torch.float32 and self.layout.signal == "images" else x.dtype
        scaled = (x - self.mean).div_(self.deviation)
        return self.network.energy_gradient(scaled, sigma / self.deviation, dtype).div_(self.deviation)
