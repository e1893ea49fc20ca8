"""A network taught the mixture's score, on the mixture's own samples. It needs no data either."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.compute.transfers import sent
from clsgd_lightning.errors import TrainingError, require_count
from clsgd_lightning.priors.corrected import CorrectedPrior
from clsgd_lightning.priors.mixture import MixturePrior
from clsgd_lightning.priors.network_prior import NetworkPrior, fast_dtype
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.training.clsgd import STEPS_TO_JUDGE
from clsgd_lightning.training.stage import Stage
from clsgd_lightning.training.steps import generator_for, step_loader

_GROUP = 16


class WarmStart(Stage):
    """Score matching (Vincent, 2011): minimises σ²‖∇R(y, σ) − g‖², where g is ∇R of the Gaussian that gave y.

    Given y, the mean of g is the mixture's own ∇R, so the minimiser is the same as with the whole
    mixture as teacher, at a cost that does not grow with the number of components.

    Parameters
    ----------
    prior
        The prior that is trained.
    mixture
        The mixture that it is taught.
    points
        The number of points in a step, over all ranks.
    learning_rate
        The learning rate of Adam.
    matrix_rate
        The learning rate of Muon, for weight matrices. None leaves them to Adam too.
    seed
        The seed of the samples.

    References
    ----------
    Vincent (2011), doi:10.1162/NECO_a_00142.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> mixture = MixtureFit(sketch, components=2).to_prior((0.05, 0.5))
    >>> prior = NetworkPrior.for_sketch(ConditionalNetwork(2, [16]), sketch, mixture.sigma_range)
    >>> Trainer(max_steps=5, barebones=True).fit(WarmStart(prior, mixture))
    """

    name = "warm_start"
    rate_settings = "warm_start.learning_rate and warm_start.matrix_rate"

    def __init__(
        self,
        prior: NetworkPrior,
        mixture: MixturePrior,
        points: int = schema.WarmStart.points,
        learning_rate: float = schema.WarmStart.learning_rate,
        matrix_rate: float | None = schema.WarmStart.matrix_rate,
        seed: int = 0,
    ) -> None:
        super().__init__(learning_rate, matrix_rate)
        self.prior = prior.train()
        self.mixture = mixture.train()
        self.groups = require_count(f"{self.name}.points", points, _GROUP) // _GROUP
        self.seed = schema.checked_seed(seed)

    def _draw(self, step: int) -> tuple[Tensor, ...]:
        assert self.mixture.sigma_range is not None
        low, high = self.prior.sigma_range or (self.mixture.sigma_range[0],) * 2
        generator = generator_for(self.seed, "warm start", step)
        sigma = sent(low * (high / low) ** torch.rand(self.groups, _GROUP, 1, generator=generator), self.device)
        return tuple(map(ranks.own_share, (*self.mixture.sample_groups(sigma, generator), sigma.view(-1, 1))))

    def train_dataloader(self) -> DataLoader[Any]:
        return step_loader(self._draw, self.trainer)

    def training_step(self, batch: tuple[Tensor, ...], batch_idx: int) -> Tensor:
        points, wanted, sigma = batch
        points = points.detach().requires_grad_()
        in_bfloat16 = fast_dtype(self.device) == torch.bfloat16 and kind_of(self.prior.layout).tolerates_bfloat16
        with torch.autocast(self.device.type, torch.bfloat16, enabled=in_bfloat16):
            energy = self.prior(points, sigma)
        (gradient,) = torch.autograd.grad(energy.sum(), points, create_graph=True)
        errors = ((gradient - wanted) * sigma).square().mean(dim=1)
        return ranks.sum_over_ranks(errors.sum()) / (self.groups * _GROUP)

    def check_fit(self, finished: bool) -> None:
        # A gradient of zero scores at most 1.
        if finished and self.global_step >= STEPS_TO_JUDGE and self.history[-1]["loss"] > 1:
            raise TrainingError(f"The {self.name.replace('_', ' ')} diverged. Lower {self.rate_settings}.")


class Distillation(WarmStart):
    """The same for a corrected mixture, whose ∇R is the mixture's plus ∇r.

    Parameters
    ----------
    prior, settings
        As for `WarmStart`.
    teacher
        The corrected mixture.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> mixture = MixtureFit(sketch, components=2).to_prior((0.05, 0.5))
    >>> prior = NetworkPrior.for_sketch(ConditionalNetwork(2, [16]), sketch, mixture.sigma_range)
    >>> Trainer(max_steps=5, barebones=True).fit(Distillation(prior, CorrectedPrior(mixture)))
    """

    name = "distillation"
    rate_settings = "distillation.learning_rate and distillation.matrix_rate"

    def __init__(self, prior: NetworkPrior, teacher: CorrectedPrior, **settings: Any) -> None:
        super().__init__(prior, teacher.mixture, **settings)
        self.teacher = teacher.requires_grad_(False)

    def _draw(self, step: int) -> tuple[Tensor, ...]:
        points, wanted, sigma = super()._draw(step)
        return points, wanted + self.teacher.correction_gradient(points, sigma), sigma
