"""The datasets that suit data in memory, where no settings say."""

from collections.abc import Iterator
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
from torch import Tensor

from clsgd_lightning.errors import UserError
from clsgd_lightning.signals.cuts import Cut, usual_cut
from clsgd_lightning.signals.dataset import Dataset
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.streams import Stream, is_labelled, is_stream

_DATASETS = {
    "points": "arrays:ArrayDataset",
    "images": "images:ImageDataset",
    "audio": "audio:AudioDataset",
    "traces": "traces:TraceDataset",
}


def dataset_of(data: Any, signal: str, layout: Layout | None = None, noise_sigma: float = 0.0) -> Dataset:
    """Cut as `layout` says. `noise_sigma` is that of the sketch which the data will join."""
    dataset = resolve_name(f"clsgd_lightning.signals.{_DATASETS[signal]}")  # each has slow imports of its own
    if signal == "points":
        return dataset(None, noise_sigma=noise_sigma * (layout.typical_unit if layout else 1), data=data)
    settings = layout.cut.settings_like(layout) if layout else {}
    return dataset(data=data, noise_sigma="auto" if noise_sigma else 0.0, **settings)


def head_of(stream: Stream, cut: Cut, axes: str | None = None) -> Any:
    """The first chunk of a stream, as `dataset_of` takes it."""
    if cut.signal == "images":
        return stream.head("images", len(axes or ("ZYX" if cut.name == "cubes" else "")))
    return stream.head("audio" if cut.signal == "traces" else cut.signal)  # whose batches are shaped alike


def datasets_in(data: Any, layout: Layout | None = None, noise_sigma: float = 0.0) -> Iterator[Dataset]:
    """One for each chunk of the data."""
    if isinstance(data, Dataset):
        yield data
        return
    if isinstance(data, str | Path):
        raise UserError(f"Say what {data} holds: give ArrayDataset(path), ImageDataset(path) or AudioDataset(path).")
    if is_labelled(data):
        data = data[0]
    if isinstance(data, np.ndarray | Tensor) and data.ndim == 1 and (layout is None or layout.signal == "points"):
        is_one_row = layout is not None and len(data) == layout.size
        data = data[None] if is_one_row else data[:, None]
    stream = Stream(data if is_stream(data) or isinstance(data, list | tuple) else [data])
    cut = layout.cut if layout else usual_cut("points" if len(stream.first().shape) < 3 else "images")
    yield dataset_of(head_of(stream, cut), cut.signal, layout, noise_sigma)
    for chunk in stream.rest():
        yield dataset_of(chunk, cut.signal, layout, noise_sigma)
