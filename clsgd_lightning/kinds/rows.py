"""The rows of tables, which are vectors already."""

from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.formats.folders import TABLE_SUFFIXES
from clsgd_lightning.signals.kind import Kind
from clsgd_lightning.signals.layout import Layout

_FEWEST_SCORED = 1000


class Points(Kind):
    name = "points"
    signal = "points"
    dataset = "array"
    suffixes = TABLE_SUFFIXES
    usual = {"sketch.size": 30_000, "mixture.components": "cross_validated"}
    scales_noise = False
    has_full_scale = False

    def describe(self, layout: Layout) -> str:
        return f"points of dimension {layout.size}"

    def dataset_of(self, data: Any, layout: Layout | None = None, noise_sigma: float = 0.0) -> Any:
        from clsgd_lightning.signals.arrays import ArrayDataset

        return ArrayDataset(None, noise_sigma=noise_sigma * (layout.unit if layout else 1), data=data)

    def clean_signals(self, path: Path, layout: Layout, request: Any) -> list[np.ndarray]:
        from clsgd_lightning.formats.tables.frames import open_table

        return [open_table(path, request.decimal, request.header).select(layout.columns, layout.size).all_rows()]

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Any) -> tuple[np.ndarray, list[str]]:
        from clsgd_lightning.restoration.points import denoise_points

        options = request.options
        points = array if mask is None else np.where(mask, np.nan, array)
        return denoise_points(points, options.prior, options.sigma, options.strength), []

    def file_work(self) -> Any:
        from clsgd_lightning.restoration.tables import TableWork

        return TableWork

    def trimmed(self, clean: np.ndarray, side: int) -> np.ndarray:
        """A few rows are judged under several draws of the noise."""
        return super().trimmed(np.tile(clean, (max(1, _FEWEST_SCORED // len(clean)), 1)), side)

    def seen_points(self, layout: Layout, clean: np.ndarray) -> np.ndarray | None:
        return clean if layout.size in (2, 3) else None

    def media(self, layout: Layout, shown: Any) -> list[Any]:
        from clsgd_lightning.reporting.figures import point_clouds

        return [shown.picture(point_clouds(shown.clean, shown.noisy, shown.estimates[shown.final]))]
