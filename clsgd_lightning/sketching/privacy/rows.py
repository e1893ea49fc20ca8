"""The private moments and sketch of a table, whose unit is a row."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.errors import UserError
from clsgd_lightning.signals.dataset import Dataset
from clsgd_lightning.signals.layout import Layout, layout_of_table
from clsgd_lightning.sketching.fourier.kernel import fourier_sum
from clsgd_lightning.sketching.privacy.budget import Accountant, Privacy
from clsgd_lightning.sketching.privacy.marginals import private_marginals
from clsgd_lightning.sketching.privacy.mean import MeanEstimator, Round, replayed, total_of
from clsgd_lightning.sketching.privacy.products import private_products
from clsgd_lightning.sketching.privacy.tables import AMBIGUOUS, private_table
from clsgd_lightning.sketching.sketch import Moments, Sketch, require_like
from clsgd_lightning.sketching.tables.products import Products

_FOR_THE_MEAN = (Round(0.003, 0.012, 0.995),)
_FOR_THE_COVARIANCE = (Round(0.01, 0.09, 0.99),)
_FOR_THE_COVARIANCE_BESIDE_PRODUCTS = (Round(0.001, 0.004, 0.99),)
_FOR_THE_MEAN_BESIDE_PRODUCTS = (Round(0.001, 0.002, 0.995),)
_ENTRIES_AT_ONCE = 1 << 22
_FURTHEST = 8.0  # that a coordinate is from zero, in its unit, as a root mean square over a row


class Rows:
    unit = "row"
    frequencies_for_each = 1.5  # unit, at a noise multiplier of 1
    fewest = 600  # units, likewise
    share_for_count = 0.005
    symmetric = False
    wants_products = True
    products: Products | None = None  # once `moments` has released them

    def __init__(
        self, dataset: Dataset, privacy: Privacy, like: Sketch | None, accountant: Accountant, device: torch.device
    ) -> None:
        if like is not None and like.layout.signal != "points":
            require_like(like, Layout("points", like.dimension))
        self.schema, read = private_table(dataset, privacy, like.layout if like else None, accountant)
        self.read = replayed(read)
        self.device = device
        self.given_noise = float(dataset.noise_sigma)
        if self.given_noise and like is not None and like.layout.marginals:
            raise UserError("sketch.like is of clean rows, so dataset.noise_sigma must be 0.")

    def rows(self) -> Iterator[Tensor]:
        """Yields them in the data's units, with NaN for a gap or a cell that is not read."""
        return (batch.where(batch.isfinite(), torch.nan) for batch in self.read())

    def vectors(self, layout: Layout) -> Iterator[Tensor]:
        """A gap counts as the released median of its column."""
        middle = [x.quantiles(np.array([0.5]))[0] for x in layout.marginals] or layout.offset
        whole = (np.where(batch.isnan(), middle, batch.numpy()) for batch in self.rows() if len(batch))
        return (layout.to_vectors(batch.clip(self.schema.low, self.schema.high)) for batch in whole)

    def count(self, accountant: Accountant) -> float:
        """Each row has an ambiguous comma or has none, so one release gives both counts."""

        def counted(batch: Tensor) -> Tensor:
            return torch.bincount((batch == AMBIGUOUS).any(dim=1).long(), minlength=2)

        plain, ambiguous = accountant.release(total_of(self.read, counted, 2), 1, self.share_for_count).tolist()
        if ambiguous > 5 * accountant.deviation(1, self.share_for_count):
            raise UserError(
                f"About {ambiguous:,.0f} rows have a number such as 1,234, whose comma may mark decimals or thousands. "
                "Set dataset.decimal to point or comma."
            )
        return plain

    def vectors_in(self, units: float) -> int:
        return round(units)

    def noise_sigma(self, layout: Layout) -> float:
        return self.given_noise / layout.typical_unit

    def _layout(self, estimator: MeanEstimator, like: Sketch | None) -> Layout:
        if like is not None and not like.layout.marginals:
            return like.layout
        marginals = private_marginals(self.read, self.schema, estimator, self.wants_products)
        if like is not None:
            marginals = [own.on_scale_of(other) for own, other in zip(marginals, like.layout.marginals, strict=True)]
        return layout_of_table(marginals, self.schema.names, self.given_noise)

    def moments(self, estimator: MeanEstimator, like: Sketch | None) -> tuple[Layout, Moments]:
        layout = self._layout(estimator, like)
        if layout.marginals and (self.wants_products if like is None else like.products is not None):
            self.products = private_products(self.rows, layout.marginals, estimator)
        d = layout.size
        origin = torch.zeros(d).double()
        rounds = _FOR_THE_MEAN if self.products is None else _FOR_THE_MEAN_BESIDE_PRODUCTS
        mean = estimator.mean(lambda: self.vectors(layout), origin, _FURTHEST * math.sqrt(d), rounds)[0]
        lowest, highest = (
            layout.to_vectors(corner[None])[0].double() for corner in (self.schema.low, self.schema.high)
        )
        mean = mean.clamp(lowest, highest)

        def products() -> Iterator[Tensor]:
            for vectors in self.vectors(layout):
                for part in (vectors - mean).split(max(1, _ENTRIES_AT_ONCE // d**2)):
                    yield (part[:, :, None] * part[:, None]).flatten(1)

        rounds = _FOR_THE_COVARIANCE if self.products is None else _FOR_THE_COVARIANCE_BESIDE_PRODUCTS
        usual = torch.eye(d).double().flatten() / 4
        noisy, deviation = estimator.mean(products, usual, _FURTHEST**2 * d, rounds)
        variances, axes = torch.linalg.eigh((noisy.view(d, d) + noisy.view(d, d).T) / 2)
        covariance = (axes * variances.clamp(deviation, max(_FURTHEST**2 * d, deviation))) @ axes.T
        reach = 6 * covariance.diag().sqrt()  # bounds may be far too wide, and grids are drawn between these
        return layout, Moments(mean, covariance, lowest.maximum(mean - reach), highest.minimum(mean + reach))

    def values(
        self, estimator: MeanEstimator, frequencies: Tensor, layout: Layout, moments: Moments, like: Sketch | None
    ) -> tuple[Tensor, float]:
        """Each row adds m numbers of modulus 1, so there is nothing to clip."""
        own_frequencies = frequencies.to(self.device)

        def summed(vectors: Tensor) -> Tensor:
            bounded = vectors.clamp(-1e4, 1e4).to(self.device)  # so that no phase overflows
            return torch.view_as_real(fourier_sum(bounded, own_frequencies).cpu()).flatten()

        accountant = estimator.accountant
        sensitivity = math.sqrt(len(frequencies))
        share = accountant.left
        exact = total_of(lambda: self.vectors(layout), summed, 2 * len(frequencies))
        total = accountant.release(exact, sensitivity, share)
        return total / estimator.count, accountant.deviation(sensitivity, share) / estimator.count
