"""Differential privacy: what is asked for, what a sketch states, and the Gaussian mechanism through OpenDP.

Two datasets are neighbours if one has a unit more. The budget is kept as ρ of zero-concentrated privacy, which adds up
over releases (Bun and Steinke, 2016, doi:10.1007/978-3-662-53641-4_24). docs/privacy.md has the proof.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning import schema
from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError, require_choice, require_positive

_ROUNDING_MARGIN = 1.01  # on every sensitivity, since the sums are taken in floats
_MOST_EPSILON = 1000.0


class PrivacyWarning(UserWarning):
    """The data is too little for the budget, or something beside the sketch is not covered.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always", category=PrivacyWarning) as caught:
    ...     sketch = sketch_dataset(np.random.rand(100, 2), privacy=Privacy(1.0, bounds=[0, 1]), progress=False)
    >>> str(caught[0].message)[:32]
    'There are too few rows for ε = 1'
    """


@dataclass(frozen=True)
class Privacy:
    """Asks for an (ε, δ)-differentially private sketch. The unit is a row of a table, or a file of images or sounds.

    Parameters
    ----------
    epsilon, delta
        The budget. Keep δ well below one over the number of units.
    bounds
        For tables, known without looking at the data: {name: (low, high), or a list of words} for each column,
        where two dates are a range too, and None leaves a column out. Or else one pair for all columns, or a list
        of pairs. Rows are clipped to them.

    Examples
    --------
    >>> rows = np.random.rand(5000, 2)
    >>> sketch_dataset(rows, privacy=Privacy(1.0, bounds=(0, 1)), progress=False).guarantee.budgets
    ((1.0, 1e-06),)
    """

    epsilon: float
    delta: float = schema.Privacy.delta
    bounds: Sequence[Any] | Mapping[Any, Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", require_positive("privacy.epsilon", self.epsilon))
        object.__setattr__(self, "delta", require_positive("privacy.delta", self.delta))
        if not 1e-4 <= self.epsilon <= _MOST_EPSILON or not 1e-30 <= self.delta <= 0.01:
            raise UserError("privacy.epsilon must be from 1e-4 to 1000, and privacy.delta from 1e-30 to 0.01.")

    @property
    def columns(self) -> int | None:
        """How many a list of bounds is for. None if one pair serves for all."""
        is_listed = isinstance(self.bounds, Sequence | np.ndarray) and len(self.bounds) > 1
        return len(self.bounds) if is_listed and np.iterable(self.bounds[0]) else None  # type: ignore[arg-type,index]

    def box(self, columns: int) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value of each column."""
        pairs_for = f"a list of {columns} such pairs" if columns > 1 else "a list of such pairs"
        form = f"'privacy.bounds={{age:[18,90],sex:[f,m]}}' by name, or one [LOW,HIGH], or {pairs_for}"
        if self.bounds is None:
            raise UserError(f"A private table needs bounds that are known without looking at it: {form}.")
        try:
            pairs = np.array(self.bounds, float)
        except (TypeError, ValueError):
            pairs = np.empty(0)
        if pairs.shape not in ((2,), (1, 2), (columns, 2)) or not (np.abs(pairs) < 1e100).all():
            raise UserError(f"The bounds must be finite numbers: {form}.")
        low, high = np.broadcast_to(pairs, (columns, 2)).T
        if (low >= high).any():
            raise UserError("Each low bound in privacy.bounds must be below its high one.")
        return low, high


@dataclass(frozen=True)
class Guarantee:
    """What a private sketch states of itself.

    Parameters
    ----------
    budgets
        (ε, δ) of each sketch that was merged into it.
    unit
        "row" or "file".
    units
        About how many there were.
    noise
        The deviation of the noise in the real and in the imaginary part of each value.
    borrowed
        (label, ε, δ) of each private sketch that gave this one its frequencies and scales, and is not merged into it.
    follows_exact
        Whether its frequencies, scales and words came from a sketch that was not private.

    Examples
    --------
    >>> print(Guarantee(((1.0, 1e-6),), "row", 5000, 0.01))
    ε = 1, δ = 1e-06 for each row; neighbours differ by adding or removing a row
    """

    budgets: tuple[tuple[float, float], ...]
    unit: str
    units: float
    noise: float
    borrowed: tuple[tuple[str, float, float], ...] = ()
    follows_exact: bool = False

    def __post_init__(self) -> None:
        budgets = tuple(
            (require_positive("ε", epsilon), require_positive("δ", delta)) for epsilon, delta in self.budgets
        )
        if not budgets:
            raise ValueError("a guarantee needs a budget")
        object.__setattr__(self, "budgets", budgets)
        borrowed = ((str(label), require_positive("ε", x), require_positive("δ", y)) for label, x, y in self.borrowed)
        object.__setattr__(self, "borrowed", tuple(borrowed))
        require_choice("The unit of privacy", self.unit, ("row", "file"))
        object.__setattr__(self, "units", require_positive("The number of units", self.units))
        object.__setattr__(self, "noise", require_positive("The noise", self.noise))

    def __str__(self) -> str:
        epsilons, deltas = zip(*self.budgets, strict=True)
        text = f"ε = {max(epsilons):g}, δ = {max(deltas):g} for each {self.unit}"
        if len(self.budgets) > 1:
            together = f"ε = {sum(epsilons):g}, δ = {sum(deltas):g}"
            text += f" that is in one of its {len(self.budgets)} sketches; {together} for one that is in all"
        if self.borrowed:
            _, epsilons, deltas = zip(*self.borrowed, strict=True)
            more = f"ε = {sum(epsilons):g}, δ = {sum(deltas):g}"
            text += f"; its scales come from sketch.like, whose {self.unit}s have spent {more}"
        text += f"; neighbours differ by adding or removing a {self.unit}"
        if self.follows_exact:
            text += (
                "; NOT covered: its frequencies, scales, bins and words, which tell of the data of an exact sketch.like"
            )
        return text


def _gaussian(scale: float) -> Any:
    try:
        from opendp import domains, measurements, metrics, mod
    except ImportError as error:
        raise UserError('Private sketches need OpenDP: pip install "clsgd-lightning[privacy]"') from error
    mod.enable_features("contrib")
    vectors = domains.vector_domain(domains.atom_domain(T=float, nan=False))
    return measurements.make_gaussian(vectors, metrics.l2_distance(T=float), scale)


def _with_noise(numbers: list[float], scale: float) -> list[float]:
    return _gaussian(scale)(numbers)


@lru_cache
def noise_multiplier(epsilon: float, delta: float) -> float:
    """The noise over the sensitivity, for one release that takes the whole budget."""
    _gaussian(1.0)
    from opendp import combinators, mod

    def mechanism(scale: float) -> Any:
        return combinators.make_fix_delta(combinators.make_zCDP_to_approxDP(_gaussian(scale)), delta)

    return float(mod.binary_search_param(mechanism, 1.0, (epsilon, delta), bounds=(1e-2, 1e7)))


class Accountant:
    """Releases sums, each for a share of the budget, and refuses to spend more than all of it."""

    def __init__(self, privacy: Privacy) -> None:
        self.multiplier = noise_multiplier(privacy.epsilon, privacy.delta)
        self.left = 1.0

    def deviation(self, sensitivity: float, share: float) -> float:
        return _ROUNDING_MARGIN * self.multiplier * sensitivity / math.sqrt(share)

    def release(self, total: Tensor, sensitivity: float, share: float) -> Tensor:
        """A sum to which one unit adds at most `sensitivity` in L2 norm, with noise that the first rank draws."""
        if share > self.left + 1e-12:
            raise RuntimeError("The privacy budget is spent.")
        self.left -= share
        scale = self.deviation(sensitivity, share)
        noisy = ranks.on_first_rank(lambda: _with_noise(total.double().flatten().tolist(), scale))
        return torch.tensor(noisy, dtype=torch.float64).view_as(total)
