"""How a signal is cut into vectors. A sketch records it, and its priors inherit it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.errors import UserError, require_count, require_positive
from clsgd_lightning.formats.fields import Field
from clsgd_lightning.signals.kind import kind_of
from clsgd_lightning.signals.marginals import Marginal
from clsgd_lightning.signals.rules import Rule, rule_from

MAX_DIMENSION = 1024
_STEPS_IN_A_UNIT = 1 << 20


def _checked_strides(strides: Any) -> tuple[int, ...]:
    allowed = [2**power for power in range(8)]
    if not isinstance(strides, list | tuple) or list(strides) != sorted({1, *(x for x in strides if x in allowed)}):
        raise UserError(f"dataset.strides must be rising powers of two from 1 to 128, such as [1,4,16], not {strides}.")
    return tuple(map(int, strides))


@dataclass(frozen=True)
class Layout:
    """How a signal is cut into vectors.

    patches: `size` × `size` pixels, as DCT coefficients without the mean (d = size² − 1)
    cubes: `size` slices of such a patch, likewise (d = size³ − 1)
    pixels: `size` × `size` pixels as they are, row by row, for each of the `strides` and `channels` (d = size² for one)
    traces: `size` samples, likewise
    frames: `size` samples, as DCT coefficients
    bands: one sample, as the paper's three Butterworth bands
    points: `size` coordinates

    Parameters
    ----------
    kind, size
        As above.
    rate
        Of a sound or a trace, in Hz.
    offset, unit
        A point x is stored as (x − offset) / unit. With `marginals`, the unit is an array, with one for each column.
    columns
        The names of a point's coordinates, if they had any.
    channels
        Of pixels and traces. Three channels of pixels are the brightness and two differences of the colours.
    strides
        How far apart the taps lie, at each scale. Beyond 1 they read a smoothed copy of the signal.
    marginals
        Of a table: each column's type and histogram. One with heavy tails is stored on a scale that follows its ranks.
    rules
        What holds in every row of a table: sums, orders, and columns that fix others.
    min_count
        A word or a number that fewer of a table's rows have is not stored.

    Examples
    --------
    >>> Layout("patches", 7).dimension
    48
    """

    kind: str
    size: int
    rate: Any = None
    offset: tuple[float, ...] = ()
    unit: Any = field(default=1.0, compare=False)
    columns: tuple[str, ...] = field(default=(), compare=False)
    channels: int = 1
    strides: tuple[int, ...] = (1,)
    marginals: tuple[Marginal, ...] = field(default=(), repr=False)
    rules: tuple[Rule, ...] = field(default=(), repr=False, compare=False)
    min_count: int = field(default=1, repr=False, compare=False)
    typical_unit: float = field(default=1.0, init=False, repr=False)  # their geometric mean, if there are several

    def __post_init__(self) -> None:
        kind = kind_of(self)
        object.__setattr__(self, "size", require_count(f"The size of {self.kind}", self.size, kind.smallest_size))
        if self.marginals:
            self._take_marginals()
        else:
            object.__setattr__(self, "unit", require_positive("The unit", self.unit))
            object.__setattr__(self, "typical_unit", self.unit)
        object.__setattr__(self, "offset", tuple(float(value) for value in self.offset))
        object.__setattr__(self, "channels", require_count("The number of channels", self.channels))
        object.__setattr__(self, "strides", _checked_strides(self.strides))
        if not kind.is_convolutional and (self.channels, self.strides) != (1, (1,)):
            raise UserError("dataset.channels and dataset.strides are for recipe=synthesis.")
        if self.dimension > MAX_DIMENSION:
            raise UserError(f"{self} have dimension {self.dimension:,}; the limit is {MAX_DIMENSION}.")
        kind.check(self)
        object.__setattr__(self, "columns", tuple(map(str, self.columns)))
        if len(self.columns) not in (0, self.size):
            raise UserError(f"{self} need {self.size} names of columns, or none.")
        if len(self.offset) not in (0, self.size) or not all(map(math.isfinite, self.offset)):
            raise UserError(f"The offset must be {self.size} finite numbers.")

    def _take_marginals(self) -> None:
        marginals = tuple(x if isinstance(x, Marginal) else Marginal.from_dict(x) for x in self.marginals)
        if len(marginals) != self.size or not all(marginal.bins for marginal in marginals):
            raise UserError(f"{self} need {self.size} histograms, or none.")
        unit = np.array([2 * marginal.deviation for marginal in marginals])
        object.__setattr__(self, "marginals", marginals)
        object.__setattr__(self, "rules", tuple(rule_from(rule, self.size) for rule in self.rules))
        object.__setattr__(self, "offset", [marginal.mean for marginal in marginals])
        object.__setattr__(self, "unit", unit)
        object.__setattr__(self, "typical_unit", math.exp(np.log(unit).mean()))

    def __str__(self) -> str:
        return kind_of(self).describe(self)

    @property
    def signal(self) -> str:
        return kind_of(self).signal

    @property
    def described_strides(self) -> str:
        return f", at strides {', '.join(map(str, self.strides))}" if len(self.strides) > 1 else ""

    @property
    def patch(self) -> tuple[int, int, int]:
        """An image patch's extent along Z, Y and X."""
        return self.size if self.kind == "cubes" else 1, self.size, self.size

    @property
    def window(self) -> tuple[int, int]:
        """The rows and columns of taps at one scale of one channel."""
        return self.size if kind_of(self).axes == 2 else 1, self.size

    @property
    def dimension(self) -> int:
        return kind_of(self).dimension(self)

    @property
    def is_linear(self) -> bool:
        """Whether noise that is added to a point is added to its vector too."""
        return not any(marginal.knots for marginal in self.marginals)

    @property
    def words(self) -> dict[int, tuple[str, ...]]:
        """The words of the columns that have them, by their place."""
        return {index: marginal.words for index, marginal in enumerate(self.marginals) if marginal.words}

    @property
    def fields(self) -> list[Field]:
        return [marginal.field for marginal in self.marginals] or [Field()] * self.size

    @property
    def labels(self) -> list[str]:
        """The names of the columns, or else their places from 0."""
        return list(self.columns or map(str, range(self.size)))

    @property
    def has_text(self) -> bool:
        return any(field.words or field.is_time for field in self.fields)

    def to_vectors(self, points: np.ndarray) -> Tensor:
        """Points (n, d) → float32 vectors. The offset goes first, in float64, to keep precision."""
        points = np.asarray(points, np.float64)
        vectors = (points - (self.offset or 0.0)) / self.unit
        for index, marginal in enumerate(self.marginals):
            if marginal.knots:
                vectors[..., index] = marginal.coordinates(points[..., index])[0]
        if self.marginals:  # so that a change of a column's units leaves not even a rounding error
            vectors = np.rint(vectors * _STEPS_IN_A_UNIT) / _STEPS_IN_A_UNIT
        return torch.from_numpy(vectors).float()

    def to_points(self, vectors: Tensor) -> np.ndarray:
        coordinates = vectors.cpu().double().numpy()
        points = coordinates * self.unit + (self.offset or 0.0)
        for index, marginal in enumerate(self.marginals):
            if marginal.knots:
                points[..., index] = marginal.values(coordinates[..., index])
        return points

    def with_words(self, words: Mapping[int, tuple[str, ...]]) -> "Layout":
        """Returns the layout with other words in the columns at those places."""
        marginals = (
            replace(x, field=replace(x.field, words=words.get(place, x.words)))
            for place, x in enumerate(self.marginals)
        )
        return replace(self, marginals=tuple(marginals))

    def without_gaps(self, points: np.ndarray) -> np.ndarray:
        """Returns rows (n, d) whose gaps hold values from their columns' histograms, for what can take no gap."""
        whole = points.copy()
        for place in np.flatnonzero(np.isnan(points).any(axis=0)):
            is_gap = np.isnan(points[:, place])
            whole[is_gap, place] = self.marginals[place].quantiles(np.random.default_rng(place).random(is_gap.sum()))
        return whole

    def as_dict(self) -> dict[str, Any]:
        described = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.init}
        if not self.marginals:
            return {name: value for name, value in described.items() if name not in ("marginals", "rules", "min_count")}
        marginals = [marginal.as_dict() for marginal in self.marginals]
        rules = [{"rule": type(rule).__name__, **asdict(rule)} for rule in self.rules]
        return described | {"unit": self.unit.tolist(), "marginals": marginals, "rules": rules}


def layout_of_table(
    marginals: Sequence[Marginal], columns: tuple[str, ...], noise_sigma: float = 0.0, **more: Any
) -> Layout:
    """Noise that the rows already hold is of one σ in all columns, and stays so only if they share a linear unit."""
    if not noise_sigma:
        return Layout("points", len(marginals), columns=columns, marginals=tuple(marginals), **more)
    if any(marginal.words for marginal in marginals):
        raise UserError("dataset.noise_sigma is for tables of numbers alone. Leave it out, or the columns of words.")
    spread = math.sqrt(np.mean([marginal.deviation**2 for marginal in marginals]))
    return Layout("points", len(marginals), None, tuple(marginal.mean for marginal in marginals), 2 * spread, columns)
