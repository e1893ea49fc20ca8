"""The part of a sketch that one step fits."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.dct import patch_symmetries
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.taps import noise_covariance
from clsgd_lightning.sketching.sketch import Sketch

_MOST_HELD_BACK = 512
_FEWEST_IN_A_BAND = 32
_FAINTEST_EXPONENT = 3.9  # a frequency damped below 0.02 says almost nothing


class Target(NamedTuple):
    """frequencies (B, d); values (B,), the sketch of the data plus noise σ.

    damping (B,) multiplies the model's sketch. It is 1 unless the data carried more noise than σ:
    dividing the values instead would amplify their errors. noise (B,) is the variance that privacy has added to them.
    """

    frequencies: Tensor
    values: Tensor
    damping: Tensor
    noise: Tensor | None = None

    def own_share(self) -> "Target":
        """This rank's frequencies."""
        return Target(*(part if part is None else ranks.own_share(part) for part in self))  # type: ignore[arg-type]

    def variances(self, floor: float, count: int) -> Tensor:
        """Of a residual, times the `count` of points behind it: sampling gives 1 − |z|², and privacy adds its noise."""
        sampling = 1 + floor - self.values.abs().clamp_max(1) ** 2
        return sampling if self.noise is None else sampling + count * self.noise


def _shrinkage(sketch: Sketch) -> Tensor:
    """(m,): a Wiener filter of a private sketch. Frequencies whose phases spread alike have values of like size."""
    spreads = ((sketch.frequencies @ sketch.covariance) * sketch.frequencies).sum(dim=1)
    factors = torch.empty(sketch.size)
    for band in spreads.argsort().tensor_split(max(1, min(32, sketch.size // _FEWEST_IN_A_BAND))):
        factors[band] = max(0.0, 1 - sketch.noise_variance / float(sketch.values[band].abs().square().mean()))
    return factors


class Targets:
    """Adding noise σ to data multiplies its sketch by exp(−σ²‖ω‖²/2), so one sketch serves every σ.

    The first twentieth of the frequencies, 512 at most, is held back to measure the fit.
    """

    def __init__(self, sketch: Sketch) -> None:
        self.noise_sigma = sketch.noise_sigma
        self.frequencies = sketch.frequencies
        self.values = sketch.values.to(torch.complex64)
        self.noise_variance = sketch.noise_variance
        self.shrinkage = _shrinkage(sketch) if sketch.guarantee else None
        count = min(sketch.size // 20, _MOST_HELD_BACK)
        self.held_back_indices = torch.arange(count or sketch.size)
        heard = sketch.frequencies
        if len(sketch.layout.strides) > 1:
            heard = heard @ noise_covariance(sketch.layout).to(heard)
        self.noise_spreads = (heard * sketch.frequencies).sum(dim=1)  # of each phase, under noise of σ = 1
        self.square_norms, order = self.noise_spreads[count:].sort()
        self.by_norm = order + count
        symmetric = sketch.symmetric and kind_of(sketch.layout).is_centred and sketch.layout.signal == "images"
        depth, size, _ = sketch.layout.patch
        self.symmetries = patch_symmetries(size, depth) if symmetric else None

    def _at(self, chosen: Tensor, sigma: float) -> Target:
        frequencies = self.frequencies[chosen]
        exponents = -0.5 * self.noise_spreads[chosen] * (sigma**2 - self.noise_sigma**2)
        factors = exponents.clamp(-40, 0).exp()
        noise = self.noise_variance * factors**2 if self.noise_variance else None
        return Target(frequencies, self.values[chosen] * factors, (-exponents).clamp(-40, 0).exp(), noise)

    def held_back(self, sigma: float) -> Target:
        return self._at(self.held_back_indices, sigma)

    def draw(self, count: int | None, sigma: float, generator: Generator) -> Target:
        """`count` random frequencies of those that the noise leaves audible; None takes them all."""
        reach = 2 * _FAINTEST_EXPONENT / max(sigma, self.noise_sigma, 1e-15) ** 2
        chosen = self.by_norm[: max(8, int(torch.searchsorted(self.square_norms, reach)))]
        if count is not None and count < len(chosen):
            chosen = chosen[torch.randint(len(chosen), (count,), generator=generator)]
        target = self._at(chosen, sigma)
        if self.shrinkage is not None:
            target = target._replace(values=target.values * self.shrinkage[chosen])
        if self.symmetries is None:
            return target
        # The data looks the same when flipped or turned, so each entry holds at eight frequencies.
        symmetry = self.symmetries[int(torch.randint(len(self.symmetries), (), generator=generator))]
        return target._replace(frequencies=target.frequencies @ symmetry)


def relative_error(estimate: Tensor, target: Target) -> float:
    """Without the part that a private sketch's noise explains."""
    error, size = (estimate - target.values).norm(), target.values.norm()
    if target.noise is not None:
        noise = target.noise.sum()
        error = (error**2 - noise).clamp_min(1e-4 * noise).sqrt()
        size = (size**2 - noise).clamp_min(noise).sqrt()
    return float(error / size.clamp_min(1e-12))
