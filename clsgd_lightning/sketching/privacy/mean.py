"""The private mean of one vector from each unit: clip around a rough mean, add noise, and repeat with the better mean.

Biswas, Dong, Kamath and Ullman (2020), CoinPress, arXiv:2006.06618.
Huang, Liang and Yi (2021), Instance-optimal mean estimation under differential privacy, arXiv:2106.00463.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.sketching.privacy.budget import Accountant

Batches = Callable[[], Iterable[Tensor]]  # of this rank's units, (k, D) each

_MOST_KEPT_BYTES = 1 << 29
_HALVINGS = 6  # of the candidates for a radius
_OCTAVES = 14  # that those span, below the bound


def replayed(batches: Batches) -> Batches:
    """Computes the batches once if they fit in memory. They never go to a disk."""
    kept: list[Tensor] | None = None

    def replay() -> Iterator[Tensor]:
        nonlocal kept
        if kept is not None:
            yield from kept
            return
        seen = []
        size = 0
        for batch in batches():
            size += batch.nbytes
            if size <= _MOST_KEPT_BYTES:
                seen.append(batch)
            yield batch
        if size <= _MOST_KEPT_BYTES:
            kept = seen

    return replay


def total_of(batches: Batches, summed: Callable[[Tensor], Tensor], length: int) -> Tensor:
    """Σ summed(batch), over all ranks."""
    zero = torch.zeros(length, dtype=torch.float64)
    return sum(ranks.on_every_rank(lambda: sum((summed(batch) for batch in batches()), zero)), zero)


def clipped(vectors: Tensor, radius: float) -> Tensor:
    """Rows with a norm of at most `radius`. One that is not finite becomes 0."""
    norms = vectors.norm(dim=1, keepdim=True)
    return (vectors * (radius / norms).clamp_max(1)).where(norms.isfinite(), 0)


class Round(NamedTuple):
    """Shares of the budget, for the radius and for the sum. `inside` is the share of the units left unclipped."""

    for_radius: float
    for_sum: float
    inside: float


@dataclass(frozen=True)
class MeanEstimator:
    """`count` is the released number of units."""

    accountant: Accountant
    count: float

    def radius(self, offsets: Batches, bound: float, settings: Round) -> float:
        """A noisy binary search for a quantile of the norms. Each step counts the units beyond a candidate."""
        candidates = bound * torch.logspace(-_OCTAVES, 0, 2**_HALVINGS, 2, dtype=torch.float64)
        beyond = total_of(offsets, lambda x: (x.norm(dim=1)[:, None] > candidates).sum(dim=0), len(candidates))
        share = settings.for_radius / _HALVINGS
        # Where the noise hides so few units, the search would wander off to the bound.
        allowed = max(
            (1 - settings.inside) * self.count, min(0.5 * self.count, 3 * self.accountant.deviation(1, share))
        )
        low, high = 0, len(candidates) - 1
        for _ in range(_HALVINGS):
            middle = (low + high) // 2
            if self.accountant.release(beyond[middle], 1, share) > allowed:
                low = middle + 1
            else:
                high = middle
        return float(candidates[high])

    def _step(self, vectors: Batches, centre: Tensor, bound: float, settings: Round) -> tuple[Tensor, float]:
        def offsets() -> Iterator[Tensor]:
            return (batch.double() - centre for batch in vectors())

        radius = self.radius(offsets, bound, settings)
        total = total_of(offsets, lambda batch: clipped(batch, radius).sum(dim=0), len(centre))
        mean = centre + self.accountant.release(total, radius, settings.for_sum) / self.count
        return mean, self.accountant.deviation(radius, settings.for_sum) / self.count

    def mean(self, vectors: Batches, centre: Tensor, bound: float, rounds: Sequence[Round]) -> tuple[Tensor, float]:
        """The mean (D,), and the deviation of its noise. `centre` and `bound`, the widest radius, are public."""
        estimate, deviation = self._step(vectors, centre, bound, rounds[0])
        for settings in rounds[1:]:
            # A noisy estimate is a better centre if it is shrunk towards the last one (James and Stein).
            noise = len(centre) * deviation**2
            centre = centre + (estimate - centre) * max(0, 1 - noise / float((estimate - centre).square().sum()))
            new, new_deviation = self._step(vectors, centre, bound, settings)
            weight = deviation**2 / (deviation**2 + new_deviation**2)
            estimate = estimate.lerp(new, weight)
            deviation = math.sqrt(weight) * new_deviation
        return estimate, deviation
