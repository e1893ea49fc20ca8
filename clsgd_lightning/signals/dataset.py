"""What sketching and evaluation ask of a dataset."""

import hashlib
import json
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.compute.ranks import map_over_ranks
from clsgd_lightning.compute.spans import CHUNK
from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.formats.arrays import as_array
from clsgd_lightning.signals.layout import Layout

Split = Literal["validation", "test"]
File = TypeVar("File")
_PILOT_PARTS = 64
_PILOT_VECTORS_PER_PART = 2048


class SkippedDataWarning(UserWarning):
    """Some rows, columns or files are not in the sketch. The message says which, and why.

    Examples
    --------
    >>> import warnings
    >>> _ = Path("sales.csv").write_text("shop,sold\\n" + "north,1\\nsouth,2\\n" * 9 + "Total,27\\n")
    >>> with warnings.catch_warnings(record=True, action="always", category=SkippedDataWarning) as caught:
    ...     sketch = sketch_dataset(ArrayDataset("sales.csv"), size=10, progress=False)
    >>> str(caught[0].message)
    'Totals or notes in sales.csv are set aside: 1 of its rows, at the lines 20.'
    """


@dataclass(frozen=True)
class Example:
    """A clean image (H, W) or (H, W, 3), volume (Z, H, W), sound or trace (T,), or point cloud (n, d), to score on."""

    name: str
    clean: np.ndarray
    noise_scales: Any = 1.0  # of a table: each column's σ, over the σ that is scored


@dataclass(frozen=True)
class Survey:
    """What a check of the data finds before the long pass.

    parts: a content hash of each file or block, the unit of work that ranks divide.
    keep: the fraction of the vectors that is sketched.
    noise_sigma: the noise in the vectors. Noisy images and sounds are all scaled to carry this much.
    counts: the vectors in each part, where parts are files.
    """

    layout: Layout
    parts: Sequence[str]
    vectors: int
    keep: float = 1.0
    symmetric: bool = False
    noise_sigma: float = 0.0
    counts: Sequence[int] = ()


class Dataset(ABC):
    """What sketching and scoring ask of data. Subclass it for a source of your own.

    A subclass sets `layout`, and gives `survey`, `read` and `describe`. The data is divided into parts, such as files.
    Ranks share out the parts, and an interrupted sketch goes on from the last whole one. A part's name must change
    with its content, since sketches are cached by those names. Give `examples` too, to validate and score on.

    Examples
    --------
    >>> from clsgd_lightning.signals.dataset import Survey
    >>> class Circle(Dataset):
    ...     layout = Layout("points", 2)
    ...
    ...     def survey(self):
    ...         return Survey(self.layout, parts=["a circle of 100 points"], vectors=100)
    ...
    ...     def read(self, part, survey, seed):
    ...         angles = torch.linspace(0, 6.28, 100)
    ...         yield torch.stack([angles.cos(), angles.sin()], dim=1)
    ...
    ...     def describe(self):
    ...         return "a circle"
    >>> sketch_dataset(Circle(), size=50, progress=False).count
    100
    """

    layout: Layout
    signal: ClassVar[str | None] = None  # if it is known before the data is read
    noise_sigma: float | str = 0.0  # the noise that is already in the data: a number, or "auto"
    hold_out = False
    skips_bad_files = False
    has_rows = False  # whether it gives `rows` and `sample_of_rows`

    @abstractmethod
    def survey(self) -> Survey:
        """Reads and checks all of the data."""

    @abstractmethod
    def read(self, part: int, survey: Survey, seed: int) -> Iterator[Tensor]:
        """One part's vectors in chunks (n, d). They depend on its content, not on its neighbours."""

    def examples(self, split: Split) -> list[Example]:
        """Clean signals for "validation" or "test", which are not sketched."""
        return []

    def noise_level(self, survey: Survey) -> float:
        """`noise_sigma` as a number, in the units of the vectors."""
        return self.given_noise_level()

    def pilot(self, survey: Survey, seed: int) -> Tensor:
        """Some vectors from all over the data, whose covariance sets the frequencies."""
        chunks = []
        count = len(survey.parts)
        for part in range(0, count, -(-count // _PILOT_PARTS)):
            for chunk in self.read(part, replace(survey, keep=max(survey.keep, 0.01)), seed):
                chunks.append(chunk[:: -(-len(chunk) // _PILOT_VECTORS_PER_PART)].clone())
                break
        return torch.cat(chunks) if chunks else torch.zeros(1, 1)

    def rows(self, part: int) -> Iterator[np.ndarray]:
        """One part of a table in chunks (n, d), in its own units, with NaN for gaps."""
        raise NotImplementedError

    def sample_of_rows(self) -> np.ndarray:
        """A fair sample of all `rows`."""
        raise NotImplementedError

    def remarks(self) -> list[str]:
        """What the survey left out."""
        return []

    @property
    def public_layout(self) -> Layout:
        """The layout as far as the settings tell it, with no look at the data."""
        return self.layout

    def each_by_itself(self) -> None:
        """For a private sketch: no file may change which others are read, or how, or stop the sketch."""
        self.skips_bad_files = True

    def inspected(self, inspect: Callable[[File], tuple[str, int]], files: Sequence[File]) -> tuple[Any, Any]:
        """The hash of each file, and how many vectors it has."""

        def tolerant(file: File) -> tuple[str, int]:
            try:
                return inspect(file)
            except Exception as error:
                warnings.warn(f"A file is skipped: {error}", SkippedDataWarning, stacklevel=2)
                return "", 0

        if not files:
            raise UserError("The folder holds no files of this kind. Check dataset.path.")
        parts, counts = zip(*map_over_ranks(tolerant if self.skips_bad_files else inspect, files), strict=True)
        return parts, counts

    def given_noise_level(self) -> float:
        """`noise_level`, without a look at the data."""
        return float(self.noise_sigma)

    def follow(self, layout: Layout) -> None:  # noqa: B027
        """Takes over from an existing sketch what no setting states: a table's columns, words and scales."""

    def obstacle_to_privacy(self) -> str | None:
        """A setting under which one row or file changes how the others are read, with its remedy."""
        if self.noise_sigma == "auto":
            return "an estimate of the noise tells of the data. Give dataset.noise_sigma as a number."
        return "which data is held out depends on the rest of it. Give hold_out=False." if self.hold_out else None

    def noisy_examples(self) -> tuple[list[np.ndarray], float]:
        """Where no clean signal can validate: some noisy ones as they are sketched, and their σ."""
        return [], 0.0

    def keep_validation_apart(self) -> None:  # noqa: B027
        """For recipe=direct, whose network remembers its data: no validation example may then be trained on."""

    def planes(self) -> list[Tensor]:
        """The signals themselves, for recipe=direct."""
        raise UserError("This dataset does not give its signals, so it cannot train with recipe=direct.")

    @abstractmethod
    def describe(self) -> str:
        """A few words on the data, for logs and reports."""


def parse_noise_setting(value: float | str) -> float | str:
    return "auto" if value == "auto" else require_positive("dataset.noise_sigma", value, allow_zero=True)


def typical_noise(files: Sequence[File], measure: Callable[[File], float]) -> float:
    """The median over a sample of the files."""
    if (level := float(np.median([measure(file) for file in files[:: max(1, len(files) // 32)]]))) == 0:
        raise UserError("dataset.noise_sigma=auto finds no noise in the data. Set it to 0.")
    return level


def digest(*things: object) -> str:
    return digest_of(things)


def digest_of(things: Iterable[object]) -> str:
    """A hash of arrays and JSON values."""
    state = hashlib.sha256()
    for thing in things:
        if isinstance(thing, np.ndarray):
            state.update(f"{thing.dtype}{thing.shape}".encode())
            state.update(np.ascontiguousarray(thing).data)
        else:
            state.update(json.dumps(thing, sort_keys=True).encode())
    return state.hexdigest()[:32]


def seeded(*keys: object) -> np.random.Generator:
    return np.random.default_rng(int(digest(*keys), 16))


def sample_positions(count: int, keep: float, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """About keep × count distinct positions below `count`, one from each stretch of 1/keep.

    They come in chunks that each span the whole range, so that the first is a fair sample.
    """
    total = min(count, int(count * keep + rng.random()))
    chunks = -(-total // CHUNK)
    for first in range(chunks):
        stretch = np.arange(first, total, chunks)
        yield rng.integers(stretch * count // total, (stretch + 1) * count // total)


def hold_out_files(files: Sequence[File], count: int) -> tuple[list[File], dict[Split, list[File]]]:
    """The files to sketch, and `count` others for each split, spread evenly over the folder."""
    places = [(2 * index + 1) * len(files) // (4 * count) for index in range(2 * count)]
    chosen = [files[place] for place in places]
    return [file for place, file in enumerate(files) if place not in places], {
        "validation": chosen[::2],
        "test": chosen[1::2],
    }


def arrays_in(data: Any, dimensions: Callable[[np.ndarray], bool]) -> list[np.ndarray]:
    """An array, a stack of them or a sequence of them → a list. `dimensions` says whether an array is a single one."""
    if isinstance(data, list | tuple):
        arrays = [as_array(item) for item in data]
    else:
        array = as_array(data)
        is_single = dimensions(array) or not array.ndim
        # One at a time, so that what fills a signal's masked samples does not depend on the others.
        arrays = [array] if is_single else [as_array(item) for item in (data if np.ma.isMaskedArray(data) else array)]
    if not arrays or not all(map(dimensions, arrays)):
        shape = next((array.shape for array in arrays if not dimensions(array)), "()")
        raise UserError(f"Data of shape {shape} does not suit this dataset. Choose dataset=images, audio or array.")
    return arrays
