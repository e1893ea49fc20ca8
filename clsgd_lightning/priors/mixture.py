"""A full-covariance Gaussian mixture, whose sketch, density and posterior mean have closed forms."""

import math
from typing import Any, Self

import torch
from torch import Generator, Tensor

from clsgd_lightning.compute.transfers import sent
from clsgd_lightning.formats.container import require_shapes
from clsgd_lightning.priors.prior import Prior, SigmaRange
from clsgd_lightning.signals.layout import Layout

_LOWEST_EXPONENT = -40.0  # keeps exp() clear of denormals, which are a hundred times slower


def _tiles(rows: Tensor, entries_per_row: int) -> tuple[Tensor, ...]:
    """Small enough for a processor's cache, or large enough to keep a GPU busy."""
    if torch.compiler.is_exporting():  # for any number of rows
        return (rows,)
    return rows.split(max(64, (1 << 18 if rows.is_cpu else 1 << 24) // entries_per_row))


def gaussian_sketch(weights: Tensor, scales: Tensor, spreads: Tensor, phases: Tensor | None) -> Tensor:
    """Σ_ks π_ks exp(−c_ks·ωᵀΣ_kω/2 − j⟨ω, μ_k⟩), from π and c (K, S), ωᵀΣ_kω and ⟨ω, μ_k⟩ (K, m)."""
    exponents = (-0.5 * scales[:, :, None] * spreads[:, None]).clamp_min(_LOWEST_EXPONENT)
    magnitudes = (weights[:, :, None] * exponents.exp()).sum(dim=1)
    if phases is None:
        return torch.complex(magnitudes.sum(dim=0), spreads.new_zeros(spreads.shape[1]))
    return torch.complex((magnitudes * phases.cos()).sum(dim=0), -(magnitudes * phases.sin()).sum(dim=0))


def quadratic_forms(covariances: Tensor, frequencies: Tensor) -> Tensor:
    """ωᵀΣ_kω as a product with the distinct pairs ω_i·ω_(i+s mod d): (K, d, d), (m, d) → (K, m)."""
    d = frequencies.shape[1]
    rows = torch.arange(d, device=frequencies.device)
    shifts = rows[: d // 2 + 1, None]
    entries = covariances.flatten(1).index_select(1, (rows * d + (rows + shifts) % d).flatten())
    entries = (entries.view(len(entries), -1, d) * (1 + (2 * shifts % d > 0))).flatten(1)
    twice = (torch.cat([part.T, part.T]).contiguous() for part in _tiles(frequencies, 1 + d**2 // 4))
    return torch.cat([entries @ (x.unfold(0, d, 1)[: len(shifts)].mT * x[:d]).flatten(0, 1) for x in twice], dim=1)


class MixturePrior(Prior):
    """Σ_ks weights[k, s] · N(means[k], scales[k, s] · Σ_k), with Σ_k = axes[k] diag(variances[k]) axes[k]ᵀ.

    K shapes at S scales each give heavy tails for the price of K Gaussians. S = 1 is the usual mixture.

    Parameters
    ----------
    layout, sigma_range
        As for `Prior`.
    weights, scales
        (K, S).
    means, variances
        (K, d).
    axes
        (K, d, d), with an eigenvector in each column.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> mixture = MixtureFit(sketch, components=2).to_prior((0.05, 0.5))
    >>> round(mixture.sketch(torch.zeros(1, 2)).real.item(), 4)
    1.0
    """

    weights: Tensor
    scales: Tensor
    means: Tensor
    axes: Tensor
    variances: Tensor

    def __init__(
        self,
        layout: Layout,
        sigma_range: SigmaRange,
        weights: Tensor,
        scales: Tensor,
        means: Tensor,
        axes: Tensor,
        variances: Tensor,
    ) -> None:
        super().__init__(layout, sigma_range)
        tensors = {"weights": weights, "scales": scales, "means": means, "axes": axes, "variances": variances}
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.detach().contiguous())
        self.has_means = bool(means.any())  # asked once, since a GPU would have to answer at every step

    def describe(self) -> dict[str, Any]:
        return {"model": "mixture"}

    @classmethod
    def restored(
        cls, tensors: dict[str, Tensor], layout: Layout, description: dict[str, Any], network_class: type | None
    ) -> Self:
        k, s = tensors["weights"].shape
        d = layout.dimension
        shapes = {"weights": (k, s), "scales": (k, s), "means": (k, d), "axes": (k, d, d), "variances": (k, d)}
        require_shapes(tensors, shapes)
        if min(tensors[name].min().item() for name in ("weights", "scales", "variances")) <= 0:
            raise ValueError("its weights, scales and variances are not all positive")
        if description["sigma_range"] is None:
            raise ValueError("it has no range of σ")
        return cls(layout, description["sigma_range"], **{name: value.float() for name, value in tensors.items()})

    def sketch(self, frequencies: Tensor, sigma: float = 0.0) -> Tensor:
        """The sketch (m,) of the mixture plus noise σ."""
        spreads = quadratic_forms((self.axes * self.variances[:, None]) @ self.axes.mT, frequencies)
        phases = self.means @ frequencies.T if self.has_means else None
        damping = torch.exp(-0.5 * sigma**2 * frequencies.square().sum(dim=1))
        return gaussian_sketch(self.weights, self.scales, spreads, phases) * damping

    def with_background(self, share: float) -> "MixturePrior":
        """This mixture, with `share` of its mass moved to one Gaussian of twice its overall covariance."""
        mean = self.weights.sum(dim=1) @ self.means
        offsets = self.means - mean
        shapes = (self.axes * self.variances[:, None]) @ self.axes.mT
        within = torch.einsum("ks,kij->ij", self.weights * self.scales, shapes)
        variances, axes = torch.linalg.eigh(2 * (within + (self.weights.sum(dim=1) * offsets.T) @ offsets))
        ones = torch.ones_like(self.weights[0])
        own = ((1 - share) * self.weights, self.scales, self.means, self.axes, self.variances)
        added = (share * ones / len(ones), ones, mean, axes, variances.clamp_min(1e-7 * variances.max()))
        assert self.sigma_range is not None
        tensors = (torch.cat([old, new[None]]) for old, new in zip(own, added, strict=True))
        return MixturePrior(self.layout, self.sigma_range, *tensors)

    def rescaled(self, factors: Tensor) -> "MixturePrior":
        """The mixture of the vectors times `factors` (d,), in float64 on the CPU."""
        weights, scales, means, axes, variances = (tensor.cpu().double() for tensor in self.buffers())
        axes, roots, _ = torch.linalg.svd(factors[:, None] * axes * variances[:, None].sqrt())
        assert self.sigma_range is not None
        return MixturePrior(self.layout, self.sigma_range, weights, scales, means * factors, axes, roots**2)

    def sample_groups(self, sigma: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Points of the mixture plus noise, and ∇R of the Gaussian that each came from.

        sigma (G, B, 1) → two of (G·B, d). The B points of a group share a Gaussian. The groups are
        a systematic sample of the Gaussians, which is unbiased and steadier than a random one.
        """
        groups, per_group, _ = sigma.shape
        quantiles = (torch.randperm(groups, generator=generator) + torch.rand(1, generator=generator)) / groups
        cumulative = self.weights.flatten().cumsum(0)
        chosen = torch.searchsorted(cumulative, sent(quantiles, self.device)).clamp_max(len(cumulative) - 1)
        shape = chosen // self.weights.shape[1]
        variances = self.scales.flatten()[chosen, None] * self.variances[shape]
        deviations = (variances[:, None] + sigma**2).sqrt()
        normal = sent(torch.randn(groups, per_group, self.layout.dimension, generator=generator), self.device)
        axes = self.axes[shape].mT
        points = (normal * deviations) @ axes + self.means[shape, None]
        return points.flatten(0, 1), ((normal / deviations) @ axes).flatten(0, 1)

    def draw(self, count: int, generator: Generator) -> Tensor:
        chosen = torch.multinomial(self.weights.flatten().cpu(), count, replacement=True, generator=generator)
        points = torch.randn(count, self.layout.dimension, generator=generator).to(self.device)
        for index, members in enumerate(chosen.argsort(stable=True).split(chosen.bincount().tolist())):
            shape, scale = divmod(index, self.weights.shape[1])
            deviations = (self.scales[shape, scale] * self.variances[shape]).sqrt()
            points[members] = (points[members] * deviations) @ self.axes[shape].T + self.means[shape]
        return points

    def log_density(self, x: Tensor) -> Tensor:
        return -self(x)

    def _evaluate(self, x: Tensor, sigma: float, with_gradient: bool) -> Tensor:
        shapes, d = self.variances.shape
        precisions = 1 / (self.scales[:, :, None] * self.variances[:, None] + sigma**2)
        constants = self.weights.log() + 0.5 * (precisions / (2 * math.pi)).log().sum(dim=2)
        all_axes = self.axes.transpose(0, 1).reshape(d, -1)
        offsets = -(self.means[:, None] @ self.axes).flatten()
        results = []
        for tile in _tiles(x, shapes * d):
            coordinates = torch.addmm(offsets, tile, all_axes).view(-1, shapes, d).transpose(0, 1)
            log_joint = constants[:, None] - 0.5 * (coordinates * coordinates) @ precisions.mT
            top = log_joint.amax(dim=(0, 2), keepdim=True).detach()
            joint = (log_joint - top).clamp_min(_LOWEST_EXPONENT).exp()
            total = joint.sum(dim=(0, 2), keepdim=True)
            if with_gradient:
                pulls = (joint / total) @ precisions * coordinates
                results.append(pulls.transpose(0, 1).flatten(1) @ all_axes.T)
            else:
                results.append(-(total.log() + top).flatten())
        return torch.cat(results)

    def forward(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        return self._evaluate(x, sigma, with_gradient=False)

    def gradient(self, x: Tensor, sigma: float = 0.0) -> Tensor:
        return self._evaluate(x.detach(), sigma, with_gradient=True)
