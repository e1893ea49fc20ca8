"""The private moments and sketch of a table, whose unit is a row."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.signals.dataset import Dataset, Survey
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.kernel import fourier_sum
from clsgd_lightning.sketching.privacy import Privacy
from clsgd_lightning.sketching.private_mean import MeanEstimator, Round, replayed, total_of
from clsgd_lightning.sketching.sketch import Moments, Sketch

_FOR_THE_MEAN = (Round(0.003, 0.007, 0.99), Round(0.003, 0.012, 0.995))
_FOR_THE_COVARIANCE = (Round(0.01, 0.12, 0.995),)
_ENTRIES_AT_ONCE = 1 << 22


class Rows:
    """Rows are held as fractions of their bounds, from −1 to 1."""

    unit = "row"
    frequencies_for_each = 1.5  # unit, at a noise multiplier of 1
    fewest = 600  # units, likewise
    share_for_count = 0.005

    def __init__(self, dataset: Dataset, survey: Survey, privacy: Privacy, device: torch.device) -> None:
        low, high = map(torch.tensor, privacy.box(survey.layout.size))
        self.centre = (low + high) / 2
        self.reach = (high - low) / 2
        self.device = device
        self.dataset = dataset
        self.layout = replace(survey.layout, offset=tuple(self.centre.tolist()), unit=float(self.reach.max()))
        public = replace(survey, layout=self.layout)
        scale = self.reach / self.layout.unit

        def rows() -> Iterator[Tensor]:
            for part in range(ranks.rank(), len(survey.parts), ranks.world_size()):
                for chunk in dataset.read(part, public, 0):
                    yield (chunk.double() / scale).nan_to_num().clamp(-1, 1)

        self.rows = replayed(rows)

    def count(self) -> Tensor:
        return total_of(self.rows, lambda rows: torch.tensor([len(rows)]), 1)

    def vectors_in(self, units: float) -> int:
        return round(units)

    def noise_sigma(self, layout: Layout) -> float:
        return float(self.dataset.noise_sigma) / layout.unit

    def moments(self, estimator: MeanEstimator, like: Sketch | None) -> tuple[Layout, Moments]:
        d = len(self.centre)
        mean = estimator.mean(self.rows, torch.zeros(d).double(), 2 * math.sqrt(d), _FOR_THE_MEAN)[0].clamp(-1, 1)

        def products() -> Iterator[Tensor]:
            for rows in self.rows():
                for part in (rows - mean).split(_ENTRIES_AT_ONCE // d**2):
                    yield (part[:, :, None] * part[:, None]).flatten(1)

        noisy, deviation = estimator.mean(products, torch.zeros(d * d).double(), 4 * d, _FOR_THE_COVARIANCE)
        variances, axes = torch.linalg.eigh((noisy.view(d, d) + noisy.view(d, d).T) / 2)
        covariance = (axes * variances.clamp(deviation, max(d, deviation))) @ axes.T * self.reach.outer(self.reach)
        mean = self.centre + self.reach * mean
        unit = 2 * float(covariance.diag().mean().sqrt())
        layout = like.layout if like else replace(self.layout, offset=tuple(mean.tolist()), unit=unit)
        offset = torch.tensor(layout.offset or [0.0] * d, dtype=torch.float64)
        # Bounds may be far too wide, and grids are drawn between these.
        low = (self.centre - self.reach).maximum(mean - 6 * covariance.diag().sqrt())
        high = (self.centre + self.reach).minimum(mean + 6 * covariance.diag().sqrt())
        mean, low, high = ((point - offset) / layout.unit for point in (mean, low, high))
        return layout, Moments(mean, covariance / layout.unit**2, low, high)

    def values(
        self, estimator: MeanEstimator, frequencies: Tensor, layout: Layout, moments: Moments, like: Sketch | None
    ) -> tuple[Tensor, float]:
        """Each row adds m numbers of modulus 1, so there is nothing to clip."""
        own_frequencies = frequencies.to(self.device)

        def summed(rows: Tensor) -> Tensor:
            vectors = layout.to_vectors((self.centre + self.reach * rows).numpy()).to(self.device)
            return torch.view_as_real(fourier_sum(vectors, own_frequencies).cpu()).flatten()

        accountant = estimator.accountant
        sensitivity = math.sqrt(len(frequencies))
        share = accountant.left
        total = accountant.release(total_of(self.rows, summed, 2 * len(frequencies)), sensitivity, share)
        return total / estimator.count, accountant.deviation(sensitivity, share) / estimator.count
