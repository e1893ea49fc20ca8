"""The rows of tables, which are vectors already."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from clsgd_lightning.formats.folders import TABLE_SUFFIXES
from clsgd_lightning.signals.dataset import Dataset, Example
from clsgd_lightning.signals.kind import VECTOR_RECIPES, Kind, Settings
from clsgd_lightning.signals.layout import Layout

if TYPE_CHECKING:
    from clsgd_lightning.signals.kind import Denoiser, Draws, FileWork, Media, Prior, Request, Shown, Sketch, Stream

_FEWEST_SCORED = 1000
_WIDE = 20  # columns
_FEWEST_STEPS, _MOST_STEPS, _PAIR_STEPS = 300, 1100, 34_000
# Muon would follow the noise too, as it gives weak directions the weight of strong ones.
_IN_PRIVATE = {"batch.points": 1024, "optimizer.learning_rate": 6e-3, "optimizer.matrix_rate": None}


class Points(Kind):
    name = "points"
    signal = "points"
    dataset = "array"
    dataset_class = "clsgd_lightning.signals.ArrayDataset"
    suffixes = TABLE_SUFFIXES
    recipes = ("autoregressive", *VECTOR_RECIPES, "direct")
    is_point_cloud = True
    has_own_units = True
    has_full_scale = False

    def describe(self, layout: Layout) -> str:
        return f"points of dimension {layout.size}"

    def stream_head(self, stream: Stream, axes: str | None = None) -> Any:
        return stream.head("points")

    def dataset_in_memory(self, data: Any, layout: Layout | None, noise_sigma: float) -> Dataset:
        from clsgd_lightning.signals.arrays import ArrayDataset

        return ArrayDataset(None, noise_sigma=noise_sigma * (layout.typical_unit if layout else 1), data=data)

    def default_recipe(self, dataset: Dataset | None, sketch: Sketch | None) -> str:
        """The autoregressive prior needs products, which old sketches and those of noisy rows lack."""
        if sketch is not None:
            return "autoregressive" if sketch.products else "mixture"
        return "autoregressive" if dataset and dataset.has_rows and not dataset.noise_sigma else "mixture"

    def stages(self, recipe: str, listed: dict[str, Any]) -> dict[str, Any]:
        return {"likelihood": {"_target_": "clsgd_lightning.runs.stages.likelihood"}} if recipe == "direct" else listed

    def defaults(self, layout: Layout, recipe: str, is_private: bool) -> Settings:
        settings = {"sketch.size": 30_000, "mixture.components": "cross_validated", "mixture.steps": 1100}
        if recipe == "autoregressive":
            # A step's time grows with the pairs of columns, and numbers take more steps than words. More steps on a
            # private sketch would only fit its noise.
            numbers = np.mean([not field.words for field in layout.fields])
            steps = int(np.clip(_PAIR_STEPS * (1 + 4 * numbers) / layout.size**2, _FEWEST_STEPS, _MOST_STEPS))
            settings |= {"sketch.size": None, "trainer.max_steps": _FEWEST_STEPS if is_private else steps}
            settings |= _IN_PRIVATE if is_private else {}
        return {"frequencies": "table"} | settings

    def denoise(self, array: np.ndarray, mask: np.ndarray | None, request: Request) -> tuple[np.ndarray, list[str]]:
        from clsgd_lightning.restoration.points import restored_rows

        points = array if mask is None else np.where(mask, np.nan, array)
        return restored_rows(points, request.options), []

    def file_work(self) -> type[FileWork]:
        from clsgd_lightning.restoration.tables import TableWork

        return TableWork

    def clean_signals(self, path: Path, layout: Layout, request: Request) -> list[np.ndarray]:
        from clsgd_lightning.formats.tables.frames import open_table

        table = open_table(path, request.decimal, request.header, request.encoding)
        rows = table.all_rows(table.places_like(layout.columns, layout.fields), layout.fields)
        return [rows if layout.marginals else rows[np.isfinite(rows).all(axis=1)]]

    def check_scoring(self, prior: Prior, examples: Sequence[Example], sigma: float) -> None:
        from clsgd_lightning.restoration.noise_choice import check_sigma

        if not prior.layout.marginals:  # a table's prior takes any σ
            check_sigma(prior, sigma, 1 / prior.layout.unit)

    def trimmed(self, clean: np.ndarray, side: int) -> np.ndarray:
        """A few rows are repeated, to be judged under several draws of the noise. Of wide rows, fewer tell as much."""
        rows = super().trimmed(np.tile(clean, (max(1, _FEWEST_SCORED // len(clean)), 1)), side)
        return rows[: max(1, side**2 * _WIDE // rows.shape[1])]

    def with_noise_scales(self, layout: Layout, examples: list[Example], is_relative: bool) -> list[Example]:
        """Words and constants get no noise."""
        if not layout.marginals:
            return examples
        varies = [x.field.type == "number" and not x.is_constant for x in layout.marginals]
        scales = np.where(varies, layout.unit / layout.typical_unit if is_relative else 1.0, 0.0)
        return [replace(example, noise_scales=scales) for example in examples] if any(varies) else []

    def standardise(self, prior: Prior, examples: list[Example]) -> tuple[Prior, list[Example]]:
        layout = prior.layout
        if not layout.marginals:
            return prior, examples
        plain = copy.copy(prior)
        plain.layout = Layout("points", layout.size, unit=layout.typical_unit)
        return plain, [
            Example(x.name, plain.layout.to_points(layout.to_vectors(layout.without_gaps(x.clean)))) for x in examples
        ]

    def denoiser_to_score(self, prior: Prior) -> Denoiser | None:
        """Unlike `denoise`, this takes the codes of words, and never leaves a row alone because it moves too far."""
        from clsgd_lightning.restoration.points import denoise_points

        return lambda noisy, sigma: denoise_points(noisy, prior, sigma)

    def checked_draws(self, prior: Prior, sketch: Sketch | None, examples: list[Example]) -> Draws | None:
        from clsgd_lightning.evaluation.draws import checked_draws

        is_a_table = bool(prior.layout.offset)  # the spiral has none
        return checked_draws(prior, sketch, examples) if is_a_table else None

    def points_of(self, layout: Layout, clean: np.ndarray) -> np.ndarray | None:
        return clean if layout.size in (2, 3) and not layout.marginals else None  # a table's rows are somebody's

    def media(self, layout: Layout, shown: Shown) -> list[Media]:
        from clsgd_lightning.reporting.figures import point_clouds

        if layout.marginals:
            return []
        noisy = (shown.noisy != shown.clean).any(axis=0)
        clouds = (points[:, noisy] for points in (shown.clean, shown.noisy, shown.estimates[shown.final]))
        return [shown.picture(point_clouds(*clouds))]
