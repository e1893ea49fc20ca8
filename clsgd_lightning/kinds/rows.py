"""The rows of tables, which are vectors already."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.formats.folders import TABLE_SUFFIXES
from clsgd_lightning.restoration.kind import Kind
from clsgd_lightning.signals.dataset import Example
from clsgd_lightning.signals.layout import Layout

_FEWEST_SCORED = 1000
_WIDE = 20  # columns


class Points(Kind):
    name = "points"
    suffixes = TABLE_SUFFIXES
    usual = {"sketch.size": 30_000, "mixture.components": "cross_validated"}
    has_full_scale = False

    def clean_signals(self, path: Path, layout: Layout, request: Any) -> list[np.ndarray]:
        from clsgd_lightning.formats.tables.frames import open_table

        table = open_table(path, request.decimal, request.header, gaps=True, encoding=request.encoding)
        rows = table.like(layout).all_rows()
        return [rows[np.isfinite(rows).all(axis=1)]]

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Any) -> tuple[np.ndarray, list[str]]:
        from clsgd_lightning.restoration.points import restored_rows

        points = array if mask is None else np.where(mask, np.nan, array)
        return restored_rows(points, request.options), []

    def file_work(self) -> Any:
        from clsgd_lightning.restoration.tables import TableWork

        return TableWork

    def trimmed(self, clean: np.ndarray, side: int) -> np.ndarray:
        """A few rows are judged under several draws of the noise. Of wide rows, fewer tell as much."""
        rows = super().trimmed(np.tile(clean, (max(1, _FEWEST_SCORED // len(clean)), 1)), side)
        return rows[: max(1, side**2 * _WIDE // rows.shape[1])]

    def to_score(self, layout: Layout, examples: list[Example], is_relative: bool) -> list[Example]:
        """Words and constants get no noise."""
        if not layout.marginals:
            return examples
        varies = [not (x.words or x.date_format or x.is_constant) for x in layout.marginals]
        scales = np.where(varies, layout.unit / layout.typical_unit if is_relative else 1.0, 0.0)
        return [replace(example, noise_scales=scales) for example in examples] if any(varies) else []

    def as_sketched(self, prior: Any, examples: list[Example]) -> tuple[Any, list[Example]]:
        layout = prior.layout
        if not layout.marginals:
            return prior, examples
        plain = copy.copy(prior)
        plain.layout = Layout("points", layout.size, unit=layout.typical_unit)
        return plain, [Example(x.name, plain.layout.to_points(layout.to_vectors(x.clean))) for x in examples]

    def checked_draws(self, prior: Any, sketch: Any, examples: list[Example]) -> Any:
        from clsgd_lightning.evaluation.draws import checked_draws

        is_a_table = bool(prior.layout.offset)  # the spiral has none
        return checked_draws(prior, sketch, examples) if is_a_table else None

    def seen_points(self, layout: Layout, clean: np.ndarray) -> np.ndarray | None:
        return clean if layout.size in (2, 3) and layout.is_linear and not layout.words else None

    def media(self, layout: Layout, shown: Any) -> list[Any]:
        from clsgd_lightning.reporting.figures import point_clouds

        noisy = (shown.noisy != shown.clean).any(axis=0)
        clouds = (points[:, noisy] for points in (shown.clean, shown.noisy, shown.estimates[shown.final]))
        return [shown.picture(point_clouds(*clouds))]
