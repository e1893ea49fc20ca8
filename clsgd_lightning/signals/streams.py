"""Data that comes once: a generator, a DataLoader or any other iterable, gathered in chunks of bounded size."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from PIL.Image import Image
from torch import Tensor
from torch.utils.data import DataLoader
from torch.utils.data import Dataset as TorchDataset

from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import as_array, is_frame
from clsgd_lightning.formats.tables.frames import FrameTable
from clsgd_lightning.signals.census import fingerprint
from clsgd_lightning.signals.dataset import digest_of
from clsgd_lightning.signals.layout import MAX_DIMENSION

# The first chunk settles the frequencies and gives the validation data. A larger one is fairer, and takes more memory.
_NUMBERS_IN_A_CHUNK = {"points": 1 << 21, "images": 1 << 24, "audio": 1 << 23}
_SMALLEST_IMAGE = 32  # a narrower array is taken for rows
_MOST_SOUND_CHANNELS = 8


def is_stream(data: object) -> bool:
    is_at_hand = isinstance(data, str | PathLike | list | tuple | Mapping) or hasattr(data, "shape")
    return isinstance(data, Iterable | TorchDataset) and not is_at_hand


def _is_array(thing: object) -> bool:
    return isinstance(thing, np.ndarray | Tensor | Image) or is_frame(thing)


def is_labelled(batch: Any) -> bool:
    """Whether a list is [X, y]: arrays of one length, which are not two signals of one kind."""
    if not isinstance(batch, list | tuple) or not 2 <= len(batch) <= 3 or not all(map(_is_array, batch)):
        return False
    data, labels = batch[:2]
    shape, other = np.shape(data), np.shape(labels)
    if isinstance(data, Image) or shape[:1] != other[:1] or len(shape) < 2:
        return False
    if is_frame(data):
        return not is_frame(labels) or not set(data.columns) & set(labels.columns)
    if len(shape) != len(other) or is_frame(labels):
        return True
    is_narrow = len(shape) == 2 and min(shape[1], other[1]) < _SMALLEST_IMAGE
    return (is_narrow and shape != other) or len(shape) > 3


def _signals_in(batch: Any, is_collated: bool) -> list[Any]:
    """A batch without its labels."""
    if isinstance(batch, Mapping):
        largest = sorted(batch.values(), key=np.ndim)[-2:]
        if len(largest) == 2 and np.ndim(largest[0]) == np.ndim(largest[1]):
            raise UserError(f"A batch holds {', '.join(map(str, batch))}. Yield only the data, or a data frame.")
        return largest[-1:]
    if not isinstance(batch, list | tuple) or not batch or not _is_array(batch[0]):
        return [batch]
    is_like_a_loaders = len(batch) == 2 and np.ndim(batch[0]) > 1 and np.shape(batch[0])[:1] == np.shape(batch[1])[:1]
    types = {getattr(item, "dtype", None) for item in batch}
    has_labels = is_labelled(batch) or len({np.ndim(item) for item in batch}) > 1
    has_labels |= is_like_a_loaders and (isinstance(batch[0], Tensor) or len(types) > 1)
    if is_collated and len(batch) > 1 and np.ndim(batch[0]) == 1:
        raise UserError("A batch is a list of columns. Let the dataset give each row as one array or tensor.")
    return list(batch[:1] if has_labels or is_collated or isinstance(batch, tuple) else batch)


def _copied(signal: Any) -> Any:
    """A mask stays, so that what it hides is a gap in a table."""
    if is_frame(signal):
        return signal
    return (
        signal.copy() if np.ma.isMaskedArray(signal) or getattr(signal, "dtype", 0) == "O" else as_array(signal).copy()
    )


def images_in(array: np.ndarray) -> list[np.ndarray]:
    """One image or a batch, with channels first or last."""
    if array.ndim == 4 and array.shape[1] <= 4 < array.shape[3]:
        array = np.moveaxis(array, 1, -1)
    is_single = array.ndim <= 2 or (array.ndim == 3 and array.shape[2] <= 4)
    return [array] if is_single else list(array)


def _sounds_in(array: np.ndarray) -> list[np.ndarray]:
    if array.ndim == 3 and array.shape[1] <= _MOST_SOUND_CHANNELS:
        array = np.moveaxis(array, 1, -1)
    is_single = array.ndim == 1 or (array.ndim == 2 and array.shape[1] <= _MOST_SOUND_CHANNELS)
    return [array] if is_single else list(array)


def _joined_rows(batches: list[Any]) -> list[Any]:
    if all(map(is_frame, batches)):
        return batches
    if any(map(is_frame, batches)) or any(batch.ndim > 2 for batch in batches):
        raise UserError("A stream of points holds rows (d,) or batches (n, d), or else data frames alone.")
    # No row is so long, so such a batch is one column.
    batches = [
        batch.reshape(-1, 1) if batch.ndim < 2 and not 1 < batch.size <= MAX_DIMENSION else batch for batch in batches
    ]
    widths = sorted({batch.shape[-1] for batch in batches})
    if len(widths) > 1:
        raise UserError(f"The stream has rows of {widths[0]} and of {widths[-1]} columns.")
    return [np.ma.vstack(batches) if any(map(np.ma.isMaskedArray, batches)) else np.vstack(batches)]


class Stream:
    """Reads `source` once. Its `head` is the first chunk, which is kept, and `rest` gives the others.

    Under torch.distributed every rank reads its own, and all of them get each distinct chunk. So a source may be
    divided among the ranks, or be the same on each.
    """

    def __init__(self, source: Any) -> None:
        self.source = source
        self._chunks: Iterator[Any] | None = None

    @cached_property
    def items(self) -> Iterator[Any]:
        """Arrays and data frames. Arrays are copied, since a loader may fill the same buffer again."""
        source = self.source
        if isinstance(source, TorchDataset) and not isinstance(source, Iterable) and hasattr(source, "__len__"):
            source = map(source.__getitem__, range(len(source)))
        is_collated = isinstance(source, DataLoader)
        signals = (signal for batch in source for signal in _signals_in(batch, is_collated))
        filled = (signal for signal in signals if 0 not in np.shape(signal))
        return map(_copied, filled)

    def first(self) -> Any:
        """The first item, which stays in the stream."""
        first = next(self.items, None)
        if first is None:
            raise UserError("The stream is empty. A generator can be read only once.")
        self.items = chain([first], self.items)
        return first

    def likely_signal(self) -> str:
        first = self.first()
        is_narrow = len(first.shape) < 2 or (len(first.shape) == 2 and min(first.shape) < _SMALLEST_IMAGE)
        is_batch_of_rows = len(first.shape) == 2 and isinstance(self.source, DataLoader) and self.source.batch_sampler
        return "points" if is_frame(first) or is_narrow or is_batch_of_rows else "images"

    def _own_chunk(self, signal: str, whole: int) -> Any:
        chunk: list[Any] = []
        size = 0
        for item in self.items:
            if signal == "points":
                chunk.append(item)
            elif whole and not is_frame(item):
                chunk += list(item) if item.ndim > whole else [item]
            elif is_frame(item):
                raise UserError("A data frame holds points. Use dataset=array.")
            else:
                chunk += images_in(item) if signal == "images" else _sounds_in(item)
            size += math.prod(item.shape) + 32  # a small array's own weight
            if size >= _NUMBERS_IN_A_CHUNK[signal]:
                break
        if not chunk:
            return None
        return _joined_rows(chunk) if signal == "points" else chunk

    def _all_chunks(self, signal: str, whole: int) -> Iterator[Any]:
        while True:
            chunks = [x for x in ranks.on_every_rank(lambda: self._own_chunk(signal, whole)) if x is not None]
            if not chunks:
                return
            if len(chunks) > 1:
                chunks = list({digest_of(map(_fingerprint, chunk)): chunk for chunk in chunks}.values())
            yield from chunks

    def head(self, signal: str, whole: int = 0) -> Any:
        """The `data` of a dataset of that signal. `whole` is how many axes one signal has, if not the usual."""
        if self._chunks is None:
            self._chunks = self._all_chunks(signal, whole)
            self._head = next(self._chunks, None)
        if self._head is None:
            raise UserError("The stream is empty. A generator can be read only once.")
        return self._head

    def rest(self) -> Iterator[Any]:
        assert self._chunks is not None
        return self._chunks


def _fingerprint(item: Any) -> Any:
    if not is_frame(item):
        return item.astype(str) if item.dtype == object else item
    blocks = FrameTable(Path("The stream"), item).blocks()
    return np.array([fingerprint(cells) for block in blocks for cells in block])
