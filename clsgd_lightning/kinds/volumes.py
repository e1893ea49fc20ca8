"""Volumes and time series of images, cut into cubes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.formats.images.axes import is_volume
from clsgd_lightning.kinds.images import Patches
from clsgd_lightning.signals.layout import Layout


class Cubes(Patches):
    name = "cubes"
    left_to_the_data = ("patch_size",)

    def clean_signals(self, path: Path, layout: Layout, request: Any) -> list[np.ndarray]:
        from clsgd_lightning.signals.planes import read_blocks

        return list(read_blocks(path, layout.size)[0])

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Any) -> tuple[np.ndarray, list[str]]:
        if is_volume(array, request.channel_axis):
            request = replace(request, channel_axis=None)
        return super().denoise(array, mask, request)

    def baselines(self, prior: Any, validation: Sequence[Any], sigma: float) -> dict[str, Any]:
        return super().baselines(prior, [], sigma)  # the classical ones are tuned on flat images
