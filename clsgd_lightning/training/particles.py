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
from clsgd_lightning.sketching.kernel import fourier_sum
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.mixture_selection import cross_validated_mixture
from clsgd_lightning.training.stage import Stage
from clsgd_lightning.training.steps import generator_for, step_loader
from clsgd_lightning.training.targets import Target, Targets, relative_error

_MOST_PARTICLES = 5000  # more resolve finer shapes, and the time grows with them
_WORTH_TWICE_AS_MANY = range(5, 13)  # dimensions: fewer have no need, and more take too long
_FEWEST_PARTICLES = 10
_STEPS_BETWEEN_WHITENINGS = 5
_VARIANCE_FLOOR = 0.02  # on 1 − |z|²
_COOLING = 0.7  # the share of the run over which the rate falls
_RATE_OF_A_POINT = 7.5  # against that of a Gaussian's parameters, so that one setting serves both fits


def _whitened(points: Tensor) -> Tensor:
    centred = points - points.mean(dim=0)
    variances, axes = torch.linalg.eigh((centred.T @ centred / len(points)).cpu())  # MPS has no kernel for it
    return centred @ (axes * variances.clamp_min(1e-3).rsqrt()).to(points) @ axes.T.to(points)


class ParticleFit(Stage):
    """Descends ‖Sμ − z‖² in the places of as many points as the table had rows, up to 5,000 or 10,000.

    The points keep the sketch's mean and covariance exactly. `to_prior` fits a Gaussian mixture to them.

    Parameters
    ----------
    sketch
        What is fitted.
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
    figures = ("loss", "sketch_error")
    rate_settings = "mixture.learning_rate"
    root: Tensor
    centre: Tensor

    def __init__(
        self, sketch: Sketch, frequencies: int = 512, learning_rate: float = schema.Mixture.learning_rate, seed: int = 0
    ) -> None:
        super().__init__(learning_rate)
        self.learning_rate *= _RATE_OF_A_POINT
        self.frequencies = require_count("mixture.frequencies", frequencies, ranks.world_size())
        self.layout = sketch.layout
        self.targets = Targets(sketch)
        self.seed = schema.checked_seed(seed)
        variances, axes = torch.linalg.eigh(sketch.covariance.double())
        self.register_buffer("root", ((axes * variances.clamp_min(0).sqrt()) @ axes.T).float())
        self.register_buffer("centre", sketch.mean.float())
        is_fine = sketch.dimension in _WORTH_TWICE_AS_MANY and sketch.guarantee is None
        count = max(_FEWEST_PARTICLES, min(sketch.count, _MOST_PARTICLES * (1 + is_fine)))
        start = torch.randn(count, sketch.dimension, generator=generator_for(self.seed, "particles", -1))
        self.standardised = nn.Parameter(_whitened(start))

    @property
    def points(self) -> Tensor:
        """(P, d), in the units of the sketch."""
        return self.centre + self.standardised @ self.root

    def train_dataloader(self) -> DataLoader[Any]:
        def draw(step: int) -> Target:
            return self.targets.draw(self.frequencies, 0.0, generator_for(self.seed, "mixture", step)).own_share()

        return step_loader(draw, self.trainer)

    def model_sketch(self, target: Target) -> Tensor:
        return fourier_sum(self.points, target.frequencies).cfloat() * target.damping / len(self.standardised)

    def training_step(self, target: Target, batch_idx: int) -> Tensor:
        residual = self.model_sketch(target) - target.values
        variances = target.variances(_VARIANCE_FLOOR, len(self.standardised))
        return ranks.sum_over_ranks(((residual.real**2 + residual.imag**2) / variances).sum()) / self.frequencies

    def rate_at(self, progress: float) -> float:
        return min(1, (1 - progress) / _COOLING + 0.01)

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.global_step % _STEPS_BETWEEN_WHITENINGS == 0 and self.standardised.isfinite().all():
            self.standardised.copy_(_whitened(self.standardised))
        super().on_train_batch_end(outputs, batch, batch_idx)

    def measure(self) -> dict[str, float]:
        target = self.transfer_batch_to_device(self.targets.held_back(0.0), self.device, 0)
        return {"sketch_error": relative_error(self.model_sketch(target), target)}

    def to_prior(self, sigma_range: SigmaRange) -> MixturePrior:
        points = self.points.detach().cpu()
        return ranks.on_first_rank(lambda: cross_validated_mixture(points, self.layout, sigma_range, self.seed))
