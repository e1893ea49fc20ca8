"""A sketch as a source of batches. A batch is a random grid, never data."""

import math
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningDataModule
from torch import Generator, Tensor
from torch.utils.data import DataLoader

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import require_count
from clsgd_lightning.priors.prior import SigmaRange
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.samplers import Sampler, UniformSampler, require_memory
from clsgd_lightning.training.steps import generator_for, step_loader, validation_loader
from clsgd_lightning.training.targets import Target, Targets

_POINTS_DRAWN_AHEAD = 16_384  # from here on, a GPU would wait for the host's random numbers
_STEPS_AHEAD = 3
_HELD_BACK_POINTS = 4096
_HELD_BACK_FOR_CORRECTION = 16_384  # a correction is small, and must show above the grid's own noise


class Grid(NamedTuple):
    """This rank's points (P / N, d) of a grid of `total` = P, and log q there if the weights need it."""

    points: Tensor
    total: int
    log_proposal: Tensor | None = None


class Batch(NamedTuple):
    """p is the step's grid and q Algorithm 4's second one. `control` (B,) is the proposal's sketch."""

    target: Target
    sigma: float
    p: Grid
    q: Grid | None = None
    control: Tensor | None = None
    step: int = 0


class SketchDataModule(LightningDataModule):
    """A sketch as a source of batches. Each is a function of the seed and the step.

    Parameters
    ----------
    sketch
        What is fitted.
    sampler
        Where a grid's points fall. None is uniform.
    points
        P, over all ranks together.
    frequencies
        How many a step fits. None takes them all.
    sigma_range
        Each step fits the data plus noise of a log-uniform σ in it. None takes the range of the prior in training, or
        no noise if that prior is not conditional.
    seed
        Of the grids and frequencies.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> SketchDataModule(sketch, points=64).batch(step=0).p.points.shape
    torch.Size([64, 2])
    """

    def __init__(
        self,
        sketch: Sketch,
        sampler: Sampler | None = None,
        points: int = schema.Batch.points,
        frequencies: int | None = schema.Batch.frequencies,
        sigma_range: SigmaRange | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.targets = Targets(sketch)
        self.box = sketch.box
        self.sampler = sampler or UniformSampler()
        self.points = require_count("batch.points", points, 2 * ranks.world_size())
        require_memory(self.points // ranks.world_size(), f"batch.points={self.points}", "Lower it.")
        self.frequencies = schema.Batch(frequencies=frequencies).frequencies
        self.sigma_range = sigma_range
        self.seed = schema.checked_seed(seed)
        self.second_grid: str | None = None
        self.corrects_proposal = False
        self.draws_grids = True

    def _follow_module(self) -> None:
        if self.trainer is None:
            return
        module: Any = self.trainer.lightning_module
        self.draws_grids = hasattr(module, "prior")  # in synthesis, the image's patches are the grid
        if self.draws_grids:
            self.sigma_range = self.sigma_range or module.prior.sigma_range
        self.second_grid = module.second_grid
        if self.sampler.proposal is not None:
            self.corrects_proposal = getattr(module.prior, "mixture", None) is self.sampler.proposal
            self.sampler.proposal.to(self.trainer.strategy.root_device)

    def train_dataloader(self) -> DataLoader[Any]:
        self._follow_module()
        is_on_cuda = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        is_slow_to_draw = self.draws_grids and self.sampler.proposal is None and self.points >= _POINTS_DRAWN_AHEAD
        return step_loader(self.batch, self.trainer, _STEPS_AHEAD if is_on_cuda and is_slow_to_draw else 0)

    def val_dataloader(self) -> DataLoader[Any]:
        self._follow_module()
        return validation_loader()

    def batch(self, step: int) -> Batch:
        generator = generator_for(self.seed, "target", step)
        sigma = self._sigma(float(torch.rand((), generator=generator)))
        target = self.targets.draw(self.frequencies, sigma, generator)
        p = self._grid(self.points, sigma, generator_for(self.seed, "grid", step))
        q = None
        if self.second_grid is not None:  # the previous grid is drawn again from its seed, at this step's σ
            key = ("grid", step - 1) if self.second_grid == "previous" else ("fresh grid", step)
            q = self._grid(self.points, sigma, generator_for(self.seed, *key))
        return Batch(target, sigma, p, q, self._control(target, sigma), step)

    def held_back_batch(self) -> Batch:
        """A fixed grid and the frequencies that no step fits, at the middle σ."""
        sigma = self._sigma(0.5)
        target = self.targets.held_back(sigma)
        grid = self._grid(
            max(self.points, _HELD_BACK_FOR_CORRECTION if self.corrects_proposal else _HELD_BACK_POINTS),
            sigma,
            generator_for(self.seed, "held back", 0),
        )
        return Batch(target, sigma, grid, None, self._control(target, sigma))

    def _sigma(self, quantile: float) -> float:
        low, high = self.sigma_range or (0.0, 0.0)
        return low if low == high else low * math.exp(quantile * math.log(high / low))

    def _grid(self, count: int, sigma: float, generator: Generator) -> Grid:
        """Ranks take different rows of one draw, so that N ranks see exactly the grid of one."""
        if not self.draws_grids:
            return Grid(torch.empty(0), 0)
        joined = self.sampler.draw(count, self.box, sigma, generator)
        points = ranks.own_share(joined)
        proposal = self.sampler.proposal
        return Grid(
            points, len(joined), None if proposal is None or self.corrects_proposal else -proposal(points, sigma)
        )

    def _control(self, target: Target, sigma: float) -> Tensor | None:
        proposal = self.sampler.proposal
        return None if proposal is None else proposal.sketch(target.frequencies.to(proposal.device), sigma)
