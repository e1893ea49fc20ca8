"""The dataset that suits data in memory, where no settings say."""

from typing import Any

from clsgd_lightning.signals.arrays import ArrayDataset
from clsgd_lightning.signals.audio import AudioDataset
from clsgd_lightning.signals.dataset import Dataset
from clsgd_lightning.signals.images import ImageDataset
from clsgd_lightning.signals.layout import Layout


def dataset_of(data: Any, signal: str, layout: Layout | None = None, noise_sigma: float = 0.0) -> Dataset:
    """Cut as `layout` says. `noise_sigma` is that of the sketch which the data will join."""
    if signal == "points":
        return ArrayDataset(None, noise_sigma=noise_sigma * (layout.unit if layout else 1), data=data)
    if layout is None:
        return ImageDataset(data=data)
    noise = "auto" if noise_sigma else 0.0
    if signal == "images":
        return ImageDataset(patch_size=layout.size, vectors=layout.kind, noise_sigma=noise, data=data)
    return AudioDataset(vectors=layout.kind, frame_size=layout.size, rate=layout.rate, noise_sigma=noise, data=data)
