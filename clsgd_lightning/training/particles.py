"""A table's mixture, in two steps: points that have the table's sketch, and a mixture of those points.

Fitted to a sketch directly, components become too thin where no frequency looks. Points cannot, and they can be
cross-validated, which finds the mixture's size without any data.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import require_count
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.prior import SigmaRange
from clsgd_lightning.sketching.fourier.features import require_fourier
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.datamodule import Batch, Grid
from clsgd_lightning.training.estimators import NaiveCLSGD
from clsgd_lightning.training.mixture_selection import cross_validated_mixture
from clsgd_lightning.training.model import GridSketch, History, Model
from clsgd_lightning.training.steps import generator_for, step_loader
from clsgd_lightning.training.targets import Target, Targets

_MOST_PARTICLES = 5000  # more resolve finer shapes, and the time grows with them
_WORTH_TWICE_AS_MANY = range(5, 13)  # dimensions: fewer have no need, and more take too long
_FEWEST_PARTICLES = 10
_STEPS_BETWEEN_WHITENINGS = 5
_VARIANCE_FLOOR = 0.02  # on 1 − |z|²
_COOLING = 0.7  # the fraction of the run over which the rate falls
_RATE_OF_A_POINT = 7.5  # against that of a Gaussian's parameters, so that one setting serves both fits
_NO_GRID = Grid(torch.empty(0), 0)


def _whitened(points: Tensor) -> Tensor:
    centred = points - points.mean(dim=0)
    variances, axes = torch.linalg.eigh((centred.T @ centred / len(points)).cpu())  # MPS has no kernel for it
    return centred @ (axes * variances.clamp_min(1e-3).rsqrt()).to(points) @ axes.T.to(points)


class Particles(Model, nn.Module):
    """μ is as many points as the table had rows, up to 5,000 or 10,000, and θ is their places.

    They keep the sketch's mean and covariance exactly. All of them are the grid, so no estimator has a bias.
    """

    name = "mixture"
    rate_settings = "mixture.learning_rate"
    rate_factor = _RATE_OF_A_POINT
    root: Tensor
    centre: Tensor

    def __init__(self, sketch: Sketch, seed: int) -> None:
        super().__init__()
        variances, axes = torch.linalg.eigh(sketch.covariance.double())
        self.register_buffer("root", ((axes * variances.clamp_min(0).sqrt()) @ axes.T).float())
        self.register_buffer("centre", sketch.mean.float())
        is_fine = sketch.dimension in _WORTH_TWICE_AS_MANY and sketch.guarantee is None
        count = max(_FEWEST_PARTICLES, min(sketch.count, _MOST_PARTICLES * (1 + is_fine)))
        start = torch.randn(count, sketch.dimension, generator=generator_for(seed, "particles", -1))
        self.standardised = nn.Parameter(_whitened(start))

    @property
    def points(self) -> Tensor:
        """(P, d), in the units of the sketch."""
        return self.centre + self.standardised @ self.root

    def sketch(self, grid: Grid, batch: Batch, alpha: float | None = None) -> GridSketch:
        own = ranks.own_share(self.points)
        sums = ranks.sum_over_ranks(batch.target.sums(own, own.new_ones(len(own))))
        return GridSketch(sums * batch.target.damping / len(self.standardised))

    def weighted(self, residual: Tensor, target: Target) -> Tensor:
        return residual / target.variances(_VARIANCE_FLOOR, len(self.standardised))

    def rate_at(self, progress: float) -> float:
        return min(1, (1 - progress) / _COOLING + 0.01)

    def after_update(self, step: int) -> None:
        if step % _STEPS_BETWEEN_WHITENINGS == 0 and self.standardised.isfinite().all():
            self.standardised.copy_(_whitened(self.standardised))

    def symptom_of_collapse(self, history: History, finished: bool) -> None:
        """Points with the data's mean and covariance cannot collapse."""


class ParticleFit(NaiveCLSGD):
    """Descends ‖Sμ − z‖² in the places of a few thousand `points`. `to_prior` fits a Gaussian mixture to them.

    Parameters
    ----------
    sketch
        The sketch that is fitted.
    frequencies, learning_rate, seed
        As for `MixtureFit`.

    Examples
    --------
    >>> fit = ParticleFit(Sketch.of(torch.randn(100, 2), torch.randn(100, 2)))
    >>> Trainer(max_steps=5, barebones=True).fit(fit)
    >>> fit.points.shape
    torch.Size([100, 2])
    """

    name = "mixture"

    def __init__(
        self, sketch: Sketch, frequencies: int = 512, learning_rate: float = schema.Mixture.learning_rate, seed: int = 0
    ) -> None:
        require_fourier(sketch.features, "The mixture")
        super().__init__(Particles(sketch, schema.checked_seed(seed)), learning_rate)
        self.frequencies = require_count("mixture.frequencies", frequencies)
        self.layout = sketch.layout
        self.targets = Targets(sketch)
        self.seed = schema.checked_seed(seed)

    def train_dataloader(self) -> DataLoader[Any]:
        def draw(step: int) -> Batch:
            target = self.targets.draw(self.frequencies, 0.0, generator_for(self.seed, "mixture", step))
            return Batch(target, 0.0, _NO_GRID)

        return step_loader(draw, self.trainer)

    def held_back_batch(self) -> Batch:
        return self.transfer_batch_to_device(Batch(self.targets.held_back(0.0), 0.0, _NO_GRID), self.device, 0)

    def to_prior(self, sigma_range: SigmaRange) -> MixturePrior:
        points = self.points.detach().cpu()
        return ranks.on_first_rank(lambda: cross_validated_mixture(points, self.layout, sigma_range, self.seed))
