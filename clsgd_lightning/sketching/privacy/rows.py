"""The private moments and sketch of a table, whose unit is a row."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.tables.lines import AMBIGUOUS
from clsgd_lightning.signals.dataset import Dataset, SkippedDataWarning
from clsgd_lightning.signals.layout import Layout, layout_of_table
from clsgd_lightning.sketching.fourier.kernel import fourier_sum
from clsgd_lightning.sketching.privacy.budget import Accountant, Privacy
from clsgd_lightning.sketching.privacy.marginals import private_marginals
from clsgd_lightning.sketching.privacy.mean import MeanEstimator, Round, replayed, total_of
from clsgd_lightning.sketching.privacy.products import private_products, suits_products
from clsgd_lightning.sketching.privacy.tables import private_table
from clsgd_lightning.sketching.sketch import Moments, Sketch, require_like
from clsgd_lightning.sketching.tables.products import Products

_FOR_THE_MEAN = (Round(0.003, 0.012, 0.995),)
_FOR_THE_COVARIANCE = (Round(0.01, 0.09, 0.99),)
_FOR_THE_COVARIANCE_BESIDE_PRODUCTS = (Round(0.004, 0.016, 0.99),)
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
        """Those without gaps, in the data's units."""
        return (batch[batch.isfinite().all(dim=1)] for batch in self.read())

    def vectors(self, layout: Layout) -> Iterator[Tensor]:
        clipped = (batch.numpy().clip(self.schema.low, self.schema.high) for batch in self.rows() if len(batch))
        return map(layout.to_vectors, clipped)

    def count(self, accountant: Accountant) -> float:
        """Each row is kept, has a gap or has an ambiguous comma, so one release gives all three counts."""

        def counted(batch: Tensor) -> Tensor:
            fates = torch.where((batch == AMBIGUOUS).any(dim=1), 2, batch.isfinite().all(dim=1).long())
            return torch.bincount(fates, minlength=3)

        skipped, kept, ambiguous = accountant.release(total_of(self.read, counted, 3), 1, self.share_for_count).tolist()
        noise = accountant.deviation(1, self.share_for_count)
        if ambiguous > 5 * noise:
            raise UserError(
                f"About {ambiguous:,.0f} rows have a number such as 1,234, whose comma may mark decimals or thousands. "
                "Set dataset.decimal to point or comma."
            )
        if skipped > 5 * noise:
            cause = f"About {skipped:,.0f} rows have gaps, or words that privacy.bounds does not list"
            remedy = "Check the names and the words, dataset.decimal and dataset.encoding."
            if kept < 3 * noise:
                raise UserError(f"{cause}, and next to none is left. {remedy}")
            warnings.warn(f"{cause}, and are skipped. {remedy}", SkippedDataWarning, stacklevel=5)
        return kept

    def vectors_in(self, units: float) -> int:
        return round(units)

    def noise_sigma(self, layout: Layout) -> float:
        return self.given_noise / layout.typical_unit

    def _layout(self, estimator: MeanEstimator, like: Sketch | None) -> Layout:
        if like is not None and not like.layout.marginals:
            return like.layout
        marginals = private_marginals(
            self.rows, self.schema, estimator, like.layout.marginals if like else (), self.wants_products
        )
        if like is not None:
            return replace(like.layout, marginals=tuple(marginals))
        return layout_of_table(marginals, self.schema.names, self.given_noise)

    def _products(self, estimator: MeanEstimator, layout: Layout, like: Sketch | None) -> Products | None:
        if like is None:
            is_wanted = self.wants_products and suits_products(layout.marginals)
        else:  # an exact sketch's are too many for the noise
            is_wanted = like.products is not None and like.guarantee is not None
        return (
            private_products(self.rows, layout.marginals, estimator, like.product_map if like else None)
            if is_wanted
            else None
        )

    def moments(self, estimator: MeanEstimator, like: Sketch | None) -> tuple[Layout, Moments]:
        layout = self._layout(estimator, like)
        self.products = self._products(estimator, layout, like)
        d = layout.size
        origin = torch.zeros(d).double()
        mean = estimator.mean(lambda: self.vectors(layout), origin, _FURTHEST * math.sqrt(d), _FOR_THE_MEAN)[0]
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
