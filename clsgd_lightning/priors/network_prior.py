"""R = ‖f‖²."""

import os
import warnings
from functools import cache
from typing import Any, Self

import torch
from torch import Generator, Tensor, nn

from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.networks import ConditionalNetwork, ReluNetwork, describe_network, require_room
from clsgd_lightning.priors.prior import (
    MAX_QUADRATURE_DIMENSION,
    QUADRATURE_POINTS,
    Prior,
    SigmaRange,
    UnnormalisedWarning,
)
from clsgd_lightning.priors.sampling import diffused, log_normaliser, resampled
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.sketch import Sketch

_BUILT_IN: dict[str, type] = {"relu": ReluNetwork, "conditional": ConditionalNetwork}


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
        # Score matching gets each mode's shape right, and not its mass. So a taught network keeps its density here.
        self.teacher: Prior | None = None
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

    def describe(self) -> dict[str, Any]:
        return describe_network(self.network, _BUILT_IN)

    @classmethod
    def restored(
        cls, tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any], network_class: type | None
    ) -> Self:
        arguments = description["arguments"]
        if network_class is None:
            require_room(layout.dimension, arguments, tensors)
        network = (network_class or _BUILT_IN[description["model"]])(layout.dimension, **arguments)
        network.arguments = arguments
        prior = cls(network, layout, description["sigma_range"])
        (prior.load_state_dict if network_class else prior.load_exactly)(tensors)
        if prior.deviation <= 0:
            raise ValueError("its scale is not positive")
        return prior

    def forward(self, x: Tensor, sigma: float | Tensor = 0.0) -> Tensor:
        """σ may also be given for each point, as (P, 1). Without one, it is the lowest that the prior knows."""
        if not isinstance(sigma, Tensor):
            sigma = self.smoothing(sigma)
        inputs = [(x - self.mean) / self.deviation]
        if self.sigma_range is not None:
            inputs.append((sigma / self.deviation).expand(x.shape[0], 1))
        return self.network(*inputs).to(x.dtype).square().sum(dim=1)

    def gradient(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        if type(self.network) is not ConditionalNetwork:
            return super().gradient(x, sigma)
        may_round = x.dtype == torch.float32 and kind_of(self.layout).tolerates_bfloat16
        dtype = fast_dtype(x.device) if may_round else x.dtype
        scaled = (x - self.mean).div_(self.deviation)
        return self.network.energy_gradient(scaled, self.smoothing(sigma) / self.deviation, dtype).div_(self.deviation)

    def denoising_method(self, asked: str) -> str:
        """Either method works, but above three dimensions the posterior mean needs a network that is told σ."""
        is_tractable = self.sigma_range is not None or self.layout.dimension <= MAX_QUADRATURE_DIMENSION
        if asked == "posterior" and not is_tractable:
            raise UserError(
                f"Above dimension {MAX_QUADRATURE_DIMENSION}, the posterior mean needs network=conditional. "
                "Use that, or denoiser.method=variational."
            )
        return asked if asked != "auto" else "posterior" if is_tractable else "variational"

    def quadrature(self) -> tuple[Tensor, Tensor]:
        """The nodes are Sobol points of the data's box."""
        self.denoising_method("posterior")
        cube = torch.quasirandom.SobolEngine(self.layout.dimension, True, 0).draw(QUADRATURE_POINTS)
        nodes = self.low + (self.high - self.low) * cube.to(self.device)
        energies = self(nodes)
        likely = ~(energies > energies.min() + 20)  # never empty, whatever a diverged network gives
        return nodes[likely], -energies[likely]

    def _proposal(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        points = self._in_box(count, generator)
        energies = torch.cat([self(tile) for tile in points.split(8192)])
        return points, (self.high - self.low).log().sum() - energies

    def _in_box(self, count: int, generator: Generator) -> Tensor:
        cube = torch.rand(count, self.layout.dimension, generator=generator)
        return self.low + (self.high - self.low) * cube.to(self.device)

    def draw(self, count: int, generator: Generator) -> Tensor:
        if self.teacher is not None:
            return self.teacher.draw(count, generator)
        if self.layout.dimension <= MAX_QUADRATURE_DIMENSION:
            return resampled(self._proposal, count, generator)
        low, high = self.sigma_range or (0.01 * float(self.deviation), 0.2 * float(self.deviation))
        start = self.mean + self.deviation * torch.randn(count, len(self.mean), generator=generator).to(self.device)
        return diffused(self.gradient, start, high, low, generator)

    def log_density(self, x: Tensor) -> Tensor:
        if self.teacher is not None:
            return self.teacher.log_density(x)
        if self.layout.dimension <= MAX_QUADRATURE_DIMENSION:
            return -self(x) - log_normaliser(self._proposal)
        warnings.warn("This log-density is not normalised: only its differences count.", UnnormalisedWarning, 5)
        return -self(x)
