"""The part of a sketch that one step fits."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from clsgd_lightning.compute.dct import patch_symmetries
from clsgd_lightning.sketching.sketch import Sketch

_MOST_HELD_BACK = 512
_FAINTEST_EXPONENT = 3.9  # a frequency damped below 0.02 says almost nothing


class Target(NamedTuple):
    """frequencies (B, d); values (B,), the sketch of the data plus noise σ.

    damping (B,) multiplies the model's sketch. It is 1 unless the data carried more noise than σ:
    dividing the values instead would amplify their errors.
    """

    frequencies: Tensor
    values: Tensor
    damping: Tensor


class Targets:
    """Adding noise σ to data multiplies its sketch by exp(−σ²‖ω‖²/2), so one sketch serves every σ.

    The first twentieth of the frequencies, 512 at most, is held back to measure the fit.
    """

    def __init__(self, sketch: Sketch) -> None:
        self.noise_sigma = sketch.noise_sigma
        self.frequencies = sketch.frequencies
        self.values = sketch.values.to(torch.complex64)
        count = min(sketch.size // 20, _MOST_HELD_BACK)
        self.held_back_indices = torch.arange(count or sketch.size)
        self.square_norms, order = sketch.frequencies[count:].square().sum(dim=1).sort()
        self.by_norm = order + count
        symmetric = sketch.symmetric and sketch.layout.kind in ("patches", "cubes")
        depth, size, _ = sketch.layout.patch
        self.symmetries = patch_symmetries(size, depth) if symmetric else None

    def _at(self, chosen: Tensor, sigma: float) -> Target:
        frequencies = self.frequencies[chosen]
        exponents = -0.5 * frequencies.square().sum(dim=1) * (sigma**2 - self.noise_sigma**2)
        values = self.values[chosen] * exponents.clamp(-40, 0).exp()
        return Target(frequencies, values, (-exponents).clamp(-40, 0).exp())

    def held_back(self, sigma: float) -> Target:
        return self._at(self.held_back_indices, sigma)

    def draw(self, count: int | None, sigma: float, generator: Generator) -> Target:
        """`count` random frequencies of those that the noise leaves audible; None takes them all."""
        reach = 2 * _FAINTEST_EXPONENT / max(sigma, self.noise_sigma, 1e-15) ** 2
        chosen = self.by_norm[: max(8, int(torch.searchsorted(self.square_norms, reach)))]
        if count is not None and count < len(chosen):
            chosen = chosen[torch.randint(len(chosen), (count,), generator=generator)]
        target = self._at(chosen, sigma)
        if self.symmetries is None:
            return target
        # The data looks the same when flipped or turned, so each entry holds at eight frequencies.
        symmetry = self.symmetries[int(torch.randint(len(self.symmetries), (), generator=generator))]
        return target._replace(frequencies=target.frequencies @ symmetry)


def relative_error(estimate: Tensor, target: Target) -> float:
    return float((estimate - target.values).norm() / target.values.norm().clamp_min(1e-12))
