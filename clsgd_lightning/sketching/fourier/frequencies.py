"""Laws of random frequencies. Each takes its scale from the data's covariance.

Every law is stated by the spread of the phase ⟨ω, x⟩ over the data, in radians, so the same
settings suit data in any units.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Protocol

import torch
from torch import Generator, Tensor

from clsgd_lightning.errors import UserError
from clsgd_lightning.schema import Section, number
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout

_SUPPORT = 1.5  # the radius of a window's disc, in its deviations; a wider one costs more, for little weight
_ALONG_A_TRACE = 2.0  # a window has few taps there, so it may be wider
_FEWER_AT_COARSE_SCALES = 1.5  # the exponent on 1/stride of their share, in images


def _log_uniform(low: float, high: float, count: int, generator: Generator) -> Tensor:
    return low * torch.exp(torch.rand(count, generator=generator) * math.log(high / low))


class FrequencyLaw(Protocol):
    def draw(self, count: int, covariance: Tensor, generator: Generator) -> Tensor:
        """covariance (d, d) → frequencies (count, d), independent of each other."""
        ...


@dataclass(frozen=True)
class _Isotropic(Section):
    """ω = r·u, with u uniform on the sphere and r in units of `spread` / the data's deviation."""

    key = "frequencies"
    spread: float = number(2.0)

    def radii(self, count: int, dimension: int, generator: Generator) -> Tensor:
        raise NotImplementedError

    def draw(self, count: int, covariance: Tensor, generator: Generator) -> Tensor:
        directions = torch.randn(count, len(covariance), generator=generator)
        radii = self.radii(count, len(covariance), generator) * self.spread / covariance.diag().mean().sqrt()
        return (directions * (radii / directions.norm(dim=1))[:, None]).float()


class Gaussian(_Isotropic):
    """Frequencies from an isotropic Gaussian.

    Parameters
    ----------
    spread
        The scale of ‖ω‖, in units of one over the data's deviation.

    Examples
    --------
    >>> Gaussian(2).draw(100, torch.eye(3), torch.Generator()).shape
    torch.Size([100, 3])
    """

    def radii(self, count: int, dimension: int, generator: Generator) -> Tensor:
        return torch.randn(count, dimension, generator=generator).square().mean(dim=1).sqrt()


@dataclass(frozen=True)
class FoldedGaussian(_Isotropic):
    """r = |N(0, 1)|, which keeps low frequencies in any dimension.

    Parameters
    ----------
    spread
        The scale of ‖ω‖, in units of one over the data's deviation.

    Examples
    --------
    >>> FoldedGaussian(4).draw(100, torch.eye(3), torch.Generator()).shape
    torch.Size([100, 3])
    """

    spread: float = number(4.0)

    def radii(self, count: int, dimension: int, generator: Generator) -> Tensor:
        return torch.randn(count, generator=generator).abs()


@dataclass(frozen=True)
class AdaptedRadius(_Isotropic):
    """Radii from p(r) ∝ √(r² + r⁴/4) · exp(−r²/2).

    Parameters
    ----------
    spread
        The scale of ‖ω‖, in units of one over the data's deviation.

    References
    ----------
    Keriven, Bourrier, Gribonval and Pérez (2018), doi:10.1093/imaiai/iax015.

    Examples
    --------
    >>> AdaptedRadius(1.5).draw(100, torch.eye(3), torch.Generator()).shape
    torch.Size([100, 3])
    """

    spread: float = number(1.5)

    def radii(self, count: int, dimension: int, generator: Generator) -> Tensor:
        r = torch.linspace(0, 7, 20_000)
        density = (r**2 + r**4 / 4).sqrt() * torch.exp(-(r**2) / 2)
        return r[torch.multinomial(density, count, replacement=True, generator=generator)]


@dataclass(frozen=True)
class MultiScale(Section):
    """Frequencies at many scales, for data with heavy tails.

    Parameters
    ----------
    low, high
        Each phase's deviation is log-uniform between these, in radians.
    whitened
        The share of directions drawn in the whitened space. The rest are isotropic.

    Examples
    --------
    >>> MultiScale(0.3, 6).draw(100, torch.eye(3), torch.Generator()).shape
    torch.Size([100, 3])
    """

    key = "frequencies"
    low: float = number(0.3)
    high: float = number(6.0)
    whitened: float = number(0.0, allow_zero=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low > self.high or self.whitened > 1:
            raise UserError("frequencies.low must not exceed frequencies.high, nor frequencies.whitened 1.")

    def draw(self, count: int, covariance: Tensor, generator: Generator) -> Tensor:
        return self._draw(count, covariance, generator, torch.ones(()))

    def _draw(self, count: int, covariance: Tensor, generator: Generator, windows: Tensor) -> Tensor:
        variances, axes = torch.linalg.eigh(covariance.double())
        variances = variances.clamp_min(1e-4 * variances.mean())
        directions = torch.randn(count, len(variances), generator=generator)
        whitened = torch.rand(count, generator=generator) < self.whitened
        directions[whitened] = directions[whitened] @ ((axes / variances.sqrt()) @ axes.T).float()
        directions *= windows
        deviations = (directions @ (axes * variances.sqrt()).float()).norm(dim=1)
        spreads = _log_uniform(self.low, self.high, count, generator)
        return directions * (spreads / deviations)[:, None]


@dataclass(frozen=True)
class Windowed(MultiScale):
    """`MultiScale` frequencies for patches of pixels, each under a Gaussian window.

    A frequency that looks at a few neighbouring pixels says much about them, where one that looks at a whole patch
    says little about any. All windows are centred, since the patches of an image overlap, and they end at a disc.
    Each reads all channels at one of the layout's strides.

    Parameters
    ----------
    low, high, whitened
        As for `MultiScale`.
    narrowest, widest
        A window's deviation is log-uniform between these, in pixels.

    Examples
    --------
    >>> frequencies = Windowed(widest=0.7).draw(1, torch.eye(25), torch.Generator())
    >>> int(frequencies.count_nonzero())
    9
    """

    low: float = number(0.6)
    high: float = number(5.0)
    whitened: float = number(0.5, allow_zero=True)
    narrowest: float = number(0.7)
    widest: float = number(3.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.narrowest > self.widest:
            raise UserError("frequencies.narrowest must not exceed frequencies.widest.")

    def draw(self, count: int, covariance: Tensor, generator: Generator, layout: Layout | None = None) -> Tensor:
        """Without a `layout`, for grey patches at one scale."""
        layout = layout or Layout("pixels", max(2, math.isqrt(len(covariance))))
        if layout.dimension != len(covariance) or not kind_of(layout).is_convolutional:
            raise UserError("frequencies=windowed is for patches of pixels. Use dataset.vectors=pixels.")
        rows, columns = (torch.arange(taps) - (taps - 1) / 2 for taps in layout.window)
        distances = torch.hypot(rows[:, None], columns).flatten().repeat(layout.channels)
        widths = _log_uniform(self.narrowest, self.widest, count, generator) * (1 if len(rows) > 1 else _ALONG_A_TRACE)
        radii = (_SUPPORT * widths).round().clamp(1, layout.size // 2)
        scales = torch.zeros(count, dtype=torch.long)
        if len(layout.strides) > 1:
            shares = torch.tensor(layout.strides, dtype=torch.float) ** (-_FEWER_AT_COARSE_SCALES * (len(rows) > 1))
            scales = torch.multinomial(shares, count, replacement=True, generator=generator)
        frequencies = torch.zeros(count, len(covariance))
        for scale, radius in product(range(len(layout.strides)), radii.unique()):
            members = ((scales == scale) & (radii == radius)).nonzero()
            near = (distances <= radius + 0.5).nonzero()[:, 0]
            windows = torch.exp(-0.5 * (distances[near] / widths[members]) ** 2)
            inside = near + scale * len(distances)
            frequencies[members, inside] = self._draw(len(members), covariance[inside][:, inside], generator, windows)
        return frequencies


def drawn(law: FrequencyLaw, count: int, covariance: Tensor, seed: int, layout: Layout) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return law.draw(count, covariance, generator, *([layout] if isinstance(law, Windowed) else []))


# A table's mean and covariance are in the sketch, so low frequencies add little. High ones drown in many dimensions.
FOR_TABLES = MultiScale(1.5, 4.5, 0.5)
