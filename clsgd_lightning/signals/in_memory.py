"""The datasets that suit data in memory, where no settings say."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from clsgd_lightning.errors import UserError
from clsgd_lightning.signals.dataset import Dataset
from clsgd_lightning.signals.kind import kind_named, kind_of
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.signals.streams import Stream, is_labelled, is_stream


def datasets_in(data: Any, layout: Layout | None = None, noise_sigma: float = 0.0) -> Iterator[Dataset]:
    """One for each chunk of the data."""
    if isinstance(data, Dataset):
        yield data
        return
    if isinstance(data, str | Path):
        raise UserError(f"Say what {data} holds: give ArrayDataset(path), ImageDataset(path) or AudioDataset(path).")
    if is_labelled(data):
        data = data[0]
    if isinstance(data, np.ndarray | Tensor) and data.ndim == 1 and (layout is None or kind_of(layout).has_own_units):
        is_one_row = layout is not None and len(data) == layout.size
        data = data[None] if is_one_row else data[:, None]
    stream = Stream(data if is_stream(data) or isinstance(data, list | tuple) else [data])
    kind = kind_of(layout) if layout else kind_named("points" if len(stream.first().shape) < 3 else "patches")
    yield kind.dataset_in_memory(kind.stream_head(stream), layout, noise_sigma)
    for chunk in stream.rest():
        yield kind.dataset_in_memory(chunk, layout, noise_sigma)
