"""A sketch as a source of batches. A batch is a random grid, never data."""

import math
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningDataModule
from torch import Generator, Tensor
from torch.utils.data import DataLoader

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.transfers import sent
from clsgd_lightning.errors import require_count
from clsgd_lightning.priors.prior import SigmaRange
from clsgd_lightning.sketching.fourier.features import require_fourier
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.samplers import Sampler, UniformSampler, require_memory
from clsgd_lightning.training.steps import generator_for, step_loader, validation_loader
from clsgd_lightning.training.targets import Target, Targets

_POINTS_DRAWN_AHEAD = 16_384  # from here on, a GPU would wait for the host's random numbers
_STEPS_AHEAD = 3
_REFERENCE_POINTS = 1024
_HELD_BACK_POINTS = 4096
_HELD_BACK_FOR_CORRECTION = 16_384  # a correction is small, and must show above the grid's own noise


class Grid(NamedTuple):
    """A random grid. A model that makes its own points gets only the `total` and the `seed`.

    Parameters
    ----------
    points
        This rank's part of the grid, of shape (P / ranks, d).
    total
        P, the number of points over all ranks.
    log_proposal
        log q at the points, if they come from a proposal q and the weights need it.
    seed
        The seed of this grid, which is the same on every rank.

    Examples
    --------
    >>> SketchDataModule(Sketch.of(torch.randn(1000, 2), torch.randn(100, 2)), points=64).batch(step=0).p.total
    64
    """

    points: Tensor
    total: int
    log_proposal: Tensor | None = None
    seed: int = 0


class Batch(NamedTuple):
    """What a `training_step` of CL-SGD gets. It holds no data.

    Parameters
    ----------
    target
        The `Target`: this step's frequencies, and the sketch's values there.
    sigma
        The noise that the target includes, and that the model should include too.
    p, q
        The step's `Grid`, and a second one if the module's `second_grid` is "fresh" or "previous".
    control
        The proposal's own sketch (B,) under importance sampling, or else None.
    step
        The number of batches before this one.
    reference
        Beside a uniform q, a grid that is the same at every step. It tells the scale of an unnormalised density.

    Examples
    --------
    >>> batch = SketchDataModule(Sketch.of(torch.randn(1000, 2), torch.randn(100, 2)), frequencies=10).batch(step=3)
    >>> batch.target.values.shape, batch.step
    (torch.Size([10]), 3)
    """

    target: Target
    sigma: float
    p: Grid
    q: Grid | None = None
    control: Tensor | None = None
    step: int = 0
    reference: Grid | None = None


class SketchDataModule(LightningDataModule):
    """A sketch as a source of batches. Each is a function of the seed and the step.

    Parameters
    ----------
    sketch
        The sketch that is fitted.
    sampler
        Where a grid's points fall. None is uniform.
    points
        P, the number of points in a grid, over all ranks together.
    frequencies
        The number of frequencies that a step fits. None takes them all.
    sigma_range
        Each step fits the data plus noise of a log-uniform σ in it. None takes the range of the prior in training, or
        no noise if that prior is not conditional.
    seed
        The seed of the grids and of the choice of frequencies.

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
        self.draws_grids = getattr(module, "uses_sampler", True)
        self.second_grid = getattr(module, "second_grid", None)
        if not self.draws_grids:
            return
        prior = getattr(module, "prior", None)
        self.sigma_range = self.sigma_range or getattr(prior, "sigma_range", None)
        if self.sampler.proposal is not None:
            self.corrects_proposal = getattr(prior, "mixture", None) is self.sampler.proposal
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
        q = reference = None
        if self.second_grid is not None:  # the previous grid is drawn again from its seed, at this step's σ
            key = ("grid", step - 1) if self.second_grid == "previous" else ("fresh grid", step)
            q = self._grid(self.points, sigma, generator_for(self.seed, *key))
            if self.draws_grids and self.sampler.proposal is None:
                count = max(self.points, _REFERENCE_POINTS)
                reference = self._grid(count, sigma, generator_for(self.seed, "reference", 0))
        return Batch(target, sigma, p, q, self._control(target, sigma), step, reference)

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
        """The ranks take different rows of one draw, so that N ranks see exactly the grid of one."""
        seed = generator.initial_seed() >> 1  # leaves room to add a rank
        if not self.draws_grids:
            return Grid(torch.empty(0), count, None, seed)
        joined = self.sampler.draw(count, self.box, sigma, generator)
        points = ranks.own_share(joined)
        proposal = self.sampler.proposal
        log_proposal = None if proposal is None or self.corrects_proposal else -proposal(points, sigma)
        return Grid(points, len(joined), log_proposal, seed)

    def _control(self, target: Target, sigma: float) -> Tensor | None:
        proposal = self.sampler.proposal
        if proposal is None or not self.draws_grids:
            return None
        require_fourier(target.features, "sampler=mixture")
        return proposal.sketch(sent(target.frequencies, proposal.device), sigma)
