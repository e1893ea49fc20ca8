"""Arrays that are not held in memory. They take integers and slices, and give NumPy arrays."""

import math
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from clsgd_lightning.errors import UserError

_MOST_BYTES_IN_MEMORY = 16 << 20


class Array(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, key: Any, /) -> Any: ...


class DiskArray:
    """Raw values in an open file. It is mapped anew for each access, so that its pages do not pile up."""

    def __init__(self, file: IO[bytes], offset: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.file = file
        self.offset = int(offset)
        self.shape = tuple(map(int, shape))
        self.dtype = np.dtype(dtype)
        self.end = self.offset + math.prod(self.shape) * self.dtype.itemsize
        if os.fstat(file.fileno()).st_size < self.end:
            raise ValueError("it ends before its pixels do")

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(np.memmap(self.file, self.dtype, "r", self.offset, self.shape)[key])

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        np.memmap(self.file, self.dtype, "r+", self.offset, self.shape)[key] = values


class Paged:
    """`page(i)` decodes the i-th of the arrays that the first `outer` axes count."""

    def __init__(self, page: Callable[[int], np.ndarray], outer: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.page, self.outer, self.shape, self.dtype = page, outer, shape, dtype

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        numbers = np.arange(math.prod(self.shape[: self.outer])).reshape(self.shape[: self.outer])[key[: self.outer]]
        parts = [self.page(int(n)).reshape(self.shape[self.outer :])[key[self.outer :]] for n in np.ravel(numbers)]
        return (parts[0] if len(parts) == 1 else np.stack(parts)).reshape(np.shape(numbers) + parts[0].shape)


class Mapped:
    def __init__(self, array: Array, function: Callable[[np.ndarray], np.ndarray], dtype: np.dtype) -> None:
        self.array = array
        self.function = function
        self.shape = array.shape
        self.dtype = dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.function(np.asarray(self.array[key]))


def scratch_array(shape: tuple[int, ...], dtype: np.dtype, planes: int, folder: Path, files: ExitStack) -> Any:
    """To be filled. A large stack goes to a nameless file in `folder`, which not even a kill leaves behind."""
    size = math.prod(shape) * dtype.itemsize
    if planes == 1 or size <= _MOST_BYTES_IN_MEMORY:
        return np.empty(shape, dtype)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = files.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
        file.truncate(size)
        if hasattr(os, "posix_fallocate"):  # or a full disk would be a crash, and not an error
            os.posix_fallocate(file.fileno(), 0, size)
    except OSError as error:
        raise UserError(f"Cannot keep {size >> 20:,} MB in {folder}: {error.strerror}.") from error
    return DiskArray(file, 0, shape, dtype)


def pages_of(array: Array, outer: int) -> Iterator[np.ndarray]:
    """In the order of storage: the arrays that the first `outer` axes count."""
    return (np.asarray(array[index]) for index in np.ndindex(*array.shape[:outer]))


def statistics_of(array: Array, no_data: float | None = None) -> tuple[float, float, float, float]:
    """The minimum, maximum, mean and deviation of the finite values, read a plane at a time."""
    rows = []
    for page in pages_of(array, len(array.shape) - 2):
        values = page[np.isfinite(page) & (page != no_data)].astype(float)
        if values.size:
            rows.append((values.size, values.min(), values.max(), values.mean(), values.var()))
    counts, lows, highs, means, variances = np.array(rows or [(1, 0, 0, 0, 0)], float).T
    mean = np.average(means, weights=counts)
    variance = np.average(variances + (means - mean) ** 2, weights=counts)
    return float(lows.min()), float(highs.max()), float(mean), math.sqrt(variance)


def block_starts(larger: int, smaller: int) -> tuple[np.ndarray, int]:
    """Along one axis of a pyramid: where the block behind each value of the smaller level starts, and its length."""
    factor = max(1, round(larger / smaller))
    if abs(factor * smaller - larger) < factor:
        return np.arange(smaller) * factor, factor
    centres = (np.arange(smaller) + 0.5) * larger / smaller
    return np.floor(centres - (factor - 1) / 2).astype(int).clip(0), factor


def block_means(values: np.ndarray, axis: int, starts: np.ndarray, length: int) -> np.ndarray:
    if length == 1:
        return values.take(starts, axis)
    blocks = np.minimum(starts[:, None] + np.arange(length), values.shape[axis] - 1)
    return values.take(blocks, axis).mean(axis=axis + 1, dtype=np.result_type(values.dtype, np.float32))


def reduced(values: np.ndarray, shape: tuple[int, ...], average: bool = True) -> np.ndarray:
    """A level of a pyramid: the mean, or the first, of each block."""
    for axis, length in enumerate(shape):
        if length != values.shape[axis]:
            starts, factor = block_starts(values.shape[axis], length)
            values = block_means(values, axis, starts, factor if average else 1)
    return values
