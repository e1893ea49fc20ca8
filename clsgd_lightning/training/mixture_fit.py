"""A Gaussian mixture fitted to the sketch, through its closed form."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import TrainingError, require_count
from clsgd_lightning.priors.mixture import MixturePrior, gaussian_sketch, quadratic_forms
from clsgd_lightning.priors.prior import SigmaRange
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.fourier.features import require_fourier
from clsgd_lightning.sketching.sketch import Sketch
from clsgd_lightning.training.model import POOR_SKETCH_ERROR, STEPS_TO_JUDGE
from clsgd_lightning.training.stage import Stage
from clsgd_lightning.training.steps import generator_for, step_loader
from clsgd_lightning.training.targets import Target, Targets, relative_error

FEW_DIMENSIONS = 24
_WORTH_IN_POINTS = 5000  # a mixture misses a sketch by about as much as so many points would


def _has_clusters(layout: Layout, means: bool) -> bool:
    return kind_of(layout).is_centred and means and layout.dimension <= FEW_DIMENSIONS


def suited_to(layout: Layout, settings: schema.Mixture) -> schema.Mixture:
    """With nothing left at `auto`."""
    is_small_patch = layout.kind == "patches" and layout.dimension <= FEW_DIMENSIONS
    means = is_small_patch if settings.means == "auto" else settings.means
    components, scales = (128, 1) if _has_clusters(layout, means) else (32, 3)
    return replace(
        settings,
        means=means,
        components=components if settings.components == "auto" else settings.components,
        scales=scales if settings.scales == "auto" else settings.scales,
    )


class MixtureFit(Stage):
    """Fits a Gaussian mixture's closed-form sketch. Its covariances are learned as factors in the whitened space.

    Parameters
    ----------
    sketch
        The sketch that is fitted.
    components, scales
        How many covariances, and at how many scales each.
    frequencies
        How many a step fits.
    learning_rate, seed
        The learning rate of Adam, and the seed of the start and of each step's frequencies.
    means
        Whether patches and frames learn them, as points and bands always do. "auto" does so for small patches. In more
        dimensions, and on frames, means fit the sketch better and denoise far worse.
    widening
        With such means, each covariance grows by this share of its trace, in the shape of their mean. A sketch hardly
        sees a component's thin directions, and the fit makes them too thin.

    Examples
    --------
    >>> sketch = Sketch.of(torch.randn(1000, 2), torch.randn(100, 2))
    >>> fit = MixtureFit(sketch, components=2)
    >>> Trainer(max_steps=5, barebones=True).fit(fit)
    >>> fit.to_prior(sigma_range=(0.05, 0.5)).means.shape
    torch.Size([2, 2])
    """

    name = "mixture"
    figures = ("loss", "sketch_error")
    rate_settings = "mixture.learning_rate"
    root: Tensor
    centre: Tensor

    def __init__(
        self,
        sketch: Sketch,
        components: int | str = schema.Mixture.components,
        scales: int | str = schema.Mixture.scales,
        frequencies: int = schema.Mixture.frequencies,
        learning_rate: float = schema.Mixture.learning_rate,
        seed: int = 0,
        means: bool | str = schema.Mixture.means,
        widening: float = schema.Mixture.widening,
    ) -> None:
        super().__init__(learning_rate)
        require_fourier(sketch.features, "The mixture")
        settings = suited_to(sketch.layout, schema.Mixture(components, scales, means, widening))
        d = sketch.dimension
        k = require_count("mixture.components", settings.components, 1, 200_000_000 // d**2)
        s = settings.scales
        centred = kind_of(sketch.layout).is_centred
        clusters = _has_clusters(sketch.layout, settings.means)
        self.widening = settings.widening if clusters else 0.0
        self.frequencies = require_count("mixture.frequencies", frequencies, ranks.world_size())
        self.layout = sketch.layout
        self.targets = Targets(sketch)
        self.seed = schema.checked_seed(seed)
        variances, axes = torch.linalg.eigh(sketch.covariance.double())
        self.register_buffer("root", ((axes * variances.clamp_min(0).sqrt()) @ axes.T).float())
        self.register_buffer("centre", sketch.mean.float())

        generator = generator_for(self.seed, "mixture", -1)
        first_scales = torch.linspace(-5, 1.5, k) if centred and k > 1 else torch.full((k,), float(k) ** (-1 / d)).log()
        self.factors = nn.Parameter(torch.eye(d) + 0.3 * torch.randn(k, d, d, generator=generator) / d**0.5)
        self.log_scales = nn.Parameter(first_scales[:, None] + torch.arange(s) - (s - 1) / 2)
        self.logits = nn.Parameter(torch.zeros(k, s))
        first_means = 0.7 * torch.randn(k, d, generator=generator)
        if clusters:  # a few components stay near zero, at every scale, for flat and faint patches
            spread = torch.arange(k) % 8 > 0
            first_means *= spread[:, None]
            self.log_scales.data[spread] = -1.2 + torch.arange(s) - (s - 1) / 2
            self.logits.data[~spread] = 1.5
        elif centred:
            first_means.zero_()
        self.means = nn.Parameter(first_means) if settings.means or not centred else None

    def train_dataloader(self) -> DataLoader[Any]:
        def draw(step: int) -> Target:
            return self.targets.draw(self.frequencies, 0.0, generator_for(self.seed, "mixture", step)).own_share()

        return step_loader(draw, self.trainer)

    def _weights(self) -> Tensor:
        return self.logits.flatten().softmax(0).view_as(self.logits)

    def _means(self) -> Tensor | None:
        return None if self.means is None else self.centre + self.means @ self.root

    def model_sketch(self, target: Target) -> Tensor:
        spreads = quadratic_forms(self.factors @ self.factors.mT, target.frequencies @ self.root)
        means = self._means()
        phases = None if means is None else means @ target.frequencies.T
        return gaussian_sketch(self._weights(), self.log_scales.exp(), spreads, phases) * target.damping

    def training_step(self, target: Target, batch_idx: int) -> Tensor:
        with torch.autocast(self.device.type, enabled=False):
            residual = self.model_sketch(target) - target.values
        squares = residual.real**2 + (0 if self.means is None else residual.imag**2)
        # An entry's sampling variance is (1 − |z|²)/n. The logarithm keeps gradients of one size as the fit improves.
        variances = (1 - target.values.abs() ** 2).clamp_min(1e-3)
        if target.noise is not None:
            variances = variances + _WORTH_IN_POINTS * target.noise
        return (ranks.sum_over_ranks((squares / variances).sum()) / self.frequencies + 1e-14).log()

    def measure(self) -> dict[str, float]:
        target = self.transfer_batch_to_device(self.targets.held_back(0.0), self.device, 0)
        return {"sketch_error": relative_error(self.model_sketch(target), target)}

    def check_fit(self, finished: bool) -> None:
        error = self.history[-1]["sketch_error"]
        first = self.history[0]["sketch_error"]
        if finished and self.global_step >= STEPS_TO_JUDGE and error > max(POOR_SKETCH_ERROR, first):
            raise TrainingError(
                f"The mixture collapsed: its error on held-back frequencies is {error:.0%} of the sketch. "
                "Lower mixture.learning_rate, or raise sketch.size."
            )

    @torch.no_grad()
    def to_prior(self, sigma_range: SigmaRange) -> MixturePrior:
        factors = (self.root @ self.factors).cpu().double()
        shapes = factors @ factors.mT
        traces = shapes.diagonal(dim1=1, dim2=2).sum(dim=1)[:, None, None]
        masses = (self._weights() * self.log_scales.exp()).sum(dim=1).cpu().double()
        typical = (masses[:, None, None] * shapes).sum(dim=0)
        variances, axes = torch.linalg.eigh(shapes + self.widening * traces * typical / typical.trace())
        variances = variances.maximum(1e-7 * variances.amax(dim=1, keepdim=True)).float()
        learned = self._means()
        means = torch.zeros_like(variances) if learned is None else learned.cpu()
        weights = self._weights().cpu().clamp_min(1e-12)
        scales = self.log_scales.cpu().clamp(-20, 20).exp()
        return MixturePrior(self.layout, sigma_range, weights, scales, means, axes.float(), variances)
