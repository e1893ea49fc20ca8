"""What sketching and evaluation ask of a dataset."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
from torch import Tensor

from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.formats.arrays import as_array
from clsgd_lightning.formats.tables.reading import CHUNK as CHUNK
from clsgd_lightning.signals.layout import Layout

Split = Literal["validation", "test"]
File = TypeVar("File")
PER_FILE = "per_file"  # what `dataset.noise_sigma=auto` comes to


@dataclass(frozen=True)
class Example:
    """A clean image (H, W) or (H, W, 3), volume (Z, H, W), sound or trace (T,), or point cloud (n, d), to score on."""

    name: str
    clean: np.ndarray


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

    `noise_sigma` is the noise already in the data: a number, "auto", or 0 for clean data.

    Examples
    --------
    >>> dataset = SpiralDataset(points=1000)
    >>> next(dataset.read(0, dataset.survey(), seed=0)).shape
    torch.Size([1000, 2])
    """

    layout: Layout
    noise_sigma: float | str = 0.0
    hold_out = False

    @abstractmethod
    def survey(self) -> Survey:
        """Reads and checks all of the data."""

    @abstractmethod
    def read(self, part: int, survey: Survey, seed: int) -> Iterator[Tensor]:
        """One part's vectors in chunks (n, d). They depend on its content, not on its neighbours."""

    @abstractmethod
    def examples(self, split: Split) -> list[Example]:
        """Clean signals that are not sketched; empty if there are none."""

    @abstractmethod
    def noise_level(self, survey: Survey) -> float:
        """`noise_sigma` as a number, in the units of the vectors."""

    def given_noise_level(self) -> float:
        """The same, without a look at the data."""
        return float(self.noise_sigma)

    def follow(self, layout: Layout) -> None:  # noqa: B027
        """Takes over from an existing sketch what no setting states: the order of named columns."""

    def obstacle_to_privacy(self) -> str | None:
        """A setting under which one row or file changes how the others are read, with its remedy."""
        if self.noise_sigma == "auto":
            return "an estimate of the noise tells of the data. Give dataset.noise_sigma as a number."
        return "which data is held out depends on the rest of it. Give hold_out=False." if self.hold_out else None

    def noisy_examples(self) -> tuple[list[np.ndarray], float]:
        """Where no clean signal can validate: some noisy ones as they are sketched, and their σ."""
        return [], 0.0

    def planes(self) -> list[Tensor]:
        """The signals themselves, for recipe=direct."""
        raise UserError("recipe=direct is for flat images and traces. Use recipe=auto.")

    @abstractmethod
    def describe(self) -> str: ...


def parse_noise_setting(value: float | str) -> float | str:
    return "auto" if value in ("auto", PER_FILE) else require_positive("dataset.noise_sigma", value, allow_zero=True)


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
        arrays = [array] if dimensions(array) or not array.ndim else list(array)
    if not arrays or not all(map(dimensions, arrays)):
        shape = next((array.shape for array in arrays if not dimensions(array)), "()")
        raise UserError(f"Data of shape {shape} does not suit this dataset. Choose dataset=images, audio or array.")
    return arrays
