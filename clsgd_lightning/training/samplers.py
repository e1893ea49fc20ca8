"""Where a grid's points fall."""

import math
import os

import torch
from torch import Generator, Tensor

from clsgd_lightning import schema
from clsgd_lightning.errors import UserError
from clsgd_lightning.priors.mixture import MixturePrior

Box = tuple[Tensor, Tensor]
_BYTES_PER_POINT = 8192  # activations and their gradients in a network of the paper's size
_POINTS_PER_GAUSSIAN = 8


def require_memory(points: int, what: str, remedy: str) -> None:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 16 << 30
    if points * _BYTES_PER_POINT > memory / 2:
        raise UserError(f"{what} does not fit in this machine's {memory >> 30} GB of memory. {remedy}")


class Sampler:
    """`proposal` is the mixture q that the points come from, or None if they cover the box evenly."""

    proposal: MixturePrior | None = None

    def draw(self, count: int, box: Box, sigma: float, generator: Generator) -> Tensor:
        """Points (count, d). The box is widened to hold the data plus noise σ."""
        low, high = box[0] - 3 * sigma, box[1] + 3 * sigma
        return low + (high - low) * self.in_unit_cube(count, len(low), generator)

    def in_unit_cube(self, count: int, dimension: int, generator: Generator) -> Tensor:
        raise NotImplementedError


class UniformSampler(Sampler):
    """The paper's independent uniform points.

    Examples
    --------
    >>> UniformSampler().in_unit_cube(64, 2, torch.Generator()).shape
    torch.Size([64, 2])
    """

    def in_unit_cube(self, count: int, dimension: int, generator: Generator) -> Tensor:
        return torch.rand(count, dimension, generator=generator)


class SobolSampler(Sampler):
    """Sobol points under a random shift: each is uniform, and together they leave no gaps.

    Examples
    --------
    >>> SobolSampler().in_unit_cube(64, 2, torch.Generator()).shape
    torch.Size([64, 2])
    """

    def __init__(self) -> None:
        self._sequences: dict[tuple[int, int], Tensor] = {}

    def in_unit_cube(self, count: int, dimension: int, generator: Generator) -> Tensor:
        if (count, dimension) not in self._sequences:
            self._sequences[count, dimension] = torch.quasirandom.SobolEngine(dimension, True, 0).draw(count)
        return (self._sequences[count, dimension] + torch.rand(dimension, generator=generator)) % 1


class RegularSampler(Sampler):
    """The same regular grid at every step, whatever count is asked for."""

    def __init__(self, points_per_axis: int, dimension: int) -> None:
        side = schema.Batch(points_per_axis=points_per_axis).points_per_axis
        require_memory(
            side**dimension,
            f"A regular grid of {side}^{dimension} points",
            "Use algorithm=naive or algorithm=unbiased, whose random grids do not grow with the dimension.",
        )
        self._points = torch.cartesian_prod(*[(torch.arange(side) + 0.5) / side] * dimension).view(-1, dimension)

    def in_unit_cube(self, count: int, dimension: int, generator: Generator) -> Tensor:
        return self._points


class MixtureSampler(Sampler):
    """Importance sampling from a mixture fitted to the same sketch, smoothed by σ.

    Parameters
    ----------
    proposal
        The mixture.
    background
        The fraction of the points drawn from one broad Gaussian. They bound the weights around a thin mixture, where
        the model could otherwise put mass unseen. It only helps in a few dimensions.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> mixture = MixtureFit(sketch, components=2).to_prior((0.05, 0.5))
    >>> MixtureSampler(mixture).draw(64, sketch.box, 0.1, torch.Generator()).shape
    torch.Size([64, 2])
    """

    needs_proposal = True
    proposal: MixturePrior

    def __init__(self, proposal: MixturePrior, background: float = 0.0) -> None:
        if (background := schema.Batch(background=background).background) >= 1:
            raise UserError(f"batch.background must be below 1, not {background:g}.")
        self.proposal = proposal.with_background(background) if background else proposal

    def draw(self, count: int, box: Box, sigma: float, generator: Generator) -> Tensor:
        shape = (math.ceil(count / _POINTS_PER_GAUSSIAN), _POINTS_PER_GAUSSIAN, 1)
        return self.proposal.sample_groups(torch.full(shape, sigma, device=self.proposal.device), generator)[0][:count]
