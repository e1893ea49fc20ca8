"""The datasets that suit data in memory, where no settings say."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from clsgd_lightning.errors import UserError
from clsgd_lightning.signals.dataset import Dataset
from clsgd_lightning.signals.kind import kind_of, usual_kind
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.streams import Stream, is_labelled, is_stream


def dataset_of(data: Any, signal: str, layout: Layout | None = None, noise_sigma: float = 0.0) -> Dataset:
    """Cut as `layout` says. `noise_sigma` is that of the sketch which the data will join."""
    return (kind_of(layout) if layout else usual_kind(signal)).dataset_of(data, layout, noise_sigma)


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
    kind = kind_of(layout) if layout else usual_kind("points" if len(stream.first().shape) < 3 else "images")
    yield kind.dataset_of(kind.head_of(stream), layout, noise_sigma)
    for chunk in stream.rest():
        yield kind.dataset_of(chunk, layout, noise_sigma)
