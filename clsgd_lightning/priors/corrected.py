"""A mixture with a learned correction: μ = q·exp(−r)."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Generator, Tensor, nn

from clsgd_lightning import schema
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.networks import checked_widths, require_room
from clsgd_lightning.priors.prior import Prior
from clsgd_lightning.priors.sampling import log_normaliser, resampled
from clsgd_lightning.signals.layout import Layout


class CorrectedPrior(Prior):
    """R(x, σ) = −log q(x, σ) + w·r(x, σ), with w in `share`. r starts at zero, so μ starts as exactly q.

    Parameters
    ----------
    mixture
        q.
    widths
        The widths of the hidden layers of r.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> mixture = MixtureFit(sketch, components=2).to_prior((0.05, 0.5))
    >>> x = torch.randn(5, 2)
    >>> torch.equal(CorrectedPrior(mixture)(x, 0.1), mixture(x, 0.1))
    True
    """

    share: Tensor

    def __init__(self, mixture: MixturePrior, widths: Sequence[int] = schema.Correction.widths) -> None:
        super().__init__(mixture.layout, mixture.sigma_range)
        self.mixture = mixture
        self.widths = checked_widths(widths, "correction.widths")
        sizes = [self.layout.dimension + 1, *self.widths]
        head = nn.Linear(sizes[-1], 1, bias=False)
        nn.init.zeros_(head.weight)
        self.network = nn.Sequential(
            *(layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.SiLU())), head
        )
        self.register_buffer("share", torch.ones(()))

    def describe(self) -> dict[str, Any]:
        return {"model": "corrected", "arguments": {"widths": self.widths}}

    @classmethod
    def restored(
        cls, tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any], network_class: type | None
    ) -> Self:
        own = {name.removeprefix("mixture."): value for name, value in tensors.items() if name.startswith("mixture.")}
        require_room(layout.dimension, description["arguments"], tensors)
        prior = cls(MixturePrior.restored(own, layout, description, None), **description["arguments"])
        prior.load_exactly(tensors)
        return prior

    def correction(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """r (P,) at points (P, d). σ may also be given for each point, as (P, 1)."""
        assert self.sigma_range is not None
        low, high = self.sigma_range
        level = (x.new_ones(x.shape[0], 1) * sigma).clamp_min(low)
        weights = self.mixture.weights
        centre = weights.sum(dim=1) @ self.mixture.means
        spread = (weights * self.mixture.scales).sum(dim=1) @ self.mixture.variances.mean(dim=1)
        spread = spread + weights.sum(dim=1) @ (self.mixture.means - centre).square().mean(dim=1)
        inputs = torch.cat([(x - centre) * (spread + level**2).rsqrt(), (level / (low * high) ** 0.5).log()], dim=1)
        return self.share * self.network(inputs)[:, 0].to(x.dtype)

    def log_ratio_to_proposal(self, x: Tensor, sigma: float) -> Tensor:
        return -self.correction(x, sigma)

    def correction_gradient(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            return torch.autograd.grad(self.correction(x, sigma).sum(), x)[0]

    def forward(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        return self.mixture(x, sigma) + self.correction(x, sigma)

    def gradient(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        return self.mixture.gradient(x, sigma) + self.correction_gradient(x, sigma)

    def _proposal(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        points = self.mixture.draw(count, generator)
        return points, -self.correction(points, 0.0)

    def draw(self, count: int, generator: Generator) -> Tensor:
        return resampled(self._proposal, count, generator) if self.share else self.mixture.draw(count, generator)

    def log_density(self, x: Tensor) -> Tensor:
        return -self(x) - log_normaliser(self._proposal)
