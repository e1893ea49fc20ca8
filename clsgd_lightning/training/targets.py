"""From a sketch to the frequencies and values of each step."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.dct import patch_symmetries
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.taps import noise_covariance
from clsgd_lightning.sketching.fourier.features import FOURIER, FeatureMap, require_fourier
from clsgd_lightning.sketching.sketch import Sketch

_MOST_HELD_BACK = 512
_FEWEST_IN_A_BAND = 32
_FAINTEST_EXPONENT = 3.9  # −log 0.02; a frequency that is damped further says almost nothing


class Target(NamedTuple):
    """The part of a sketch that one step fits.

    Parameters
    ----------
    frequencies
        ω, of shape (B, d).
    values
        z (B,): the sketch of the data plus the step's noise σ.
    damping
        (B,), by which the model's sketch must be multiplied. It is 1, unless the data carried more noise than σ.
        Dividing the values instead would amplify their errors.
    noise
        (B,): the variance that privacy has added to each value, if any.
    features
        The sketch's `FeatureMap`. `target.sums(points, weights)` gives Σ_i w_i Φ(p_i) at these frequencies.

    Examples
    --------
    >>> points = torch.randn(1000, 2)
    >>> target = SketchDataModule(Sketch.of(points, torch.randn(100, 2))).batch(step=0).target
    >>> bool((target.sums(points, torch.full((1000,), 1 / 1000)) - target.values).abs().max() < 1e-5)
    True
    """

    frequencies: Tensor
    values: Tensor
    damping: Tensor
    noise: Tensor | None = None
    features: FeatureMap = FOURIER

    def sums(self, points: Tensor, weights: Tensor) -> Tensor:
        """Σ_i w_i Φ(p_i), of shape (B,), in the precision of the weights."""
        sums = self.features.sums(points, self.frequencies, weights)
        return sums.to(torch.promote_types(weights.dtype, torch.complex64))

    def own_share(self) -> "Target":
        """This rank's frequencies."""
        return Target(*(ranks.own_share(part) if isinstance(part, Tensor) else part for part in self))  # type: ignore[arg-type]

    def variances(self, floor: float, count: int) -> Tensor:
        """The variance of each residual from `count` points, times that count: 1 − |z|², a floor, and any noise."""
        sampling = 1 + floor - self.values.abs().clamp_max(1) ** 2
        return sampling if self.noise is None else sampling + count * self.noise


def _shrinkage(sketch: Sketch) -> Tensor:
    """The Wiener filter (m,) of a private sketch, in bands of frequencies whose phases spread alike."""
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
        self.features = sketch.features
        self.frequencies = sketch.frequencies
        self.values = sketch.values.to(torch.complex64)
        self.noise_variance = sketch.noise_variance
        self.shrinkage = _shrinkage(sketch) if sketch.guarantee else None
        count = min(sketch.size // 20, _MOST_HELD_BACK)
        self.held_back_indices = torch.arange(count or sketch.size)
        coloured = sketch.frequencies
        if len(sketch.layout.strides) > 1:
            coloured = coloured @ noise_covariance(sketch.layout).to(coloured)
        self.noise_spreads = (coloured * sketch.frequencies).sum(dim=1)  # each phase's variance, for σ = 1
        self.square_norms, order = self.noise_spreads[count:].sort()
        self.by_norm = order + count
        kind = kind_of(sketch.layout)
        symmetric = sketch.symmetric and sketch.features == FOURIER and kind.is_centred and kind.axes == 2
        depth, size, _ = sketch.layout.patch
        self.symmetries = patch_symmetries(size, depth) if symmetric else None

    def _at(self, chosen: Tensor, sigma: float) -> Target:
        if sigma or self.noise_sigma:
            require_fourier(self.features, "Adding or removing noise")
        frequencies = self.frequencies[chosen]
        exponents = -0.5 * self.noise_spreads[chosen] * (sigma**2 - self.noise_sigma**2)
        factors = exponents.clamp(-40, 0).exp()
        noise = self.noise_variance * factors**2 if self.noise_variance else None
        return Target(
            frequencies, self.values[chosen] * factors, (-exponents).clamp(-40, 0).exp(), noise, self.features
        )

    def held_back(self, sigma: float) -> Target:
        return self._at(self.held_back_indices, sigma)

    def draw(self, count: int | None, sigma: float, generator: Generator) -> Target:
        """Draws `count` of the frequencies with exp(−σ²‖ω‖²/2) ≥ 0.02. None takes them all."""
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
    """‖estimate − z‖ / ‖z‖, without the part of either that a private sketch's noise explains."""
    error, size = (estimate - target.values).norm(), target.values.norm()
    if target.noise is not None:
        noise = target.noise.sum()
        error = (error**2 - noise).clamp_min(1e-4 * noise).sqrt()
        size = (size**2 - noise).clamp_min(noise).sqrt()
    return float(error / size.clamp_min(1e-12))
