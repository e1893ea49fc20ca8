"""What sketching and evaluation ask of a dataset."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np
from torch import Tensor

from clsgd_lightning.errors import UserError, require_positive
from clsgd_lightning.signals.layout import Layout

Split = Literal["validation", "test"]
File = TypeVar("File")
CHUNK = 16_384


@dataclass(frozen=True)
class Example:
    """A clean grey image (H, W), mono sound (T,) or point cloud (n, d) to score a prior on."""

    name: str
    clean: np.ndarray


@dataclass(frozen=True)
class Survey:
    """What a check of the data finds before the long pass.

    parts: a content hash of each file or block, the unit of work that ranks divide.
    keep: the fraction of the vectors that is sketched.
    noise_sigma: the noise in the vectors. Noisy images and sounds are all scaled to carry this much.
    """

    layout: Layout
    parts: Sequence[str]
    vectors: int
    keep: float = 1.0
    symmetric: bool = False
    noise_sigma: float = 0.0


class Dataset(ABC):
    """`noise_sigma` is the noise already in the data: a number, "auto", or 0 for clean data."""

    layout: Layout
    noise_sigma: float | str = 0.0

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

    @abstractmethod
    def describe(self) -> str: ...


def parse_noise_setting(value: float | str) -> float | str:
    return "auto" if value == "auto" else require_positive("dataset.noise_sigma", value, allow_zero=True)


def typical_noise(files: Sequence[File], measure: Callable[[File], tuple[float, float]]) -> tuple[float, float]:
    """The medians, over a sample of the files, of the noise as a fraction of full scale and of the gain."""
    level, gain = np.median([measure(file) for file in files[:: max(1, len(files) // 32)]], axis=0).tolist()
    if level == 0:
        raise UserError("dataset.noise_sigma=auto finds no noise in the data. Set it to 0.")
    return level, gain


def digest(*things: object) -> str:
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
