"""Rows that a user holds in memory, as the points of a layout."""

from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import as_array
from clsgd_lightning.formats.tables.frames import FrameTable, is_frame
from clsgd_lightning.formats.tables.reading import Table
from clsgd_lightning.signals.layout import Layout


def table_of(frame: Any, layout: Layout) -> FrameTable:
    """The columns of a data frame that a layout names."""
    if layout.signal != "points":
        raise UserError(f"A data frame holds points, and the prior is for {layout}. Train one with dataset=array.")
    table = FrameTable(Path("The data frame"), frame, gaps=True)
    table.select(layout.columns, layout.size, layout.words)
    return table


def points_in(rows: Any, layout: Layout) -> np.ndarray:
    """(n, d) in floats, from an array or a data frame. A word becomes its code, and an unknown one NaN."""
    if is_frame(rows):
        points = table_of(rows, layout).all_rows()
    elif layout.words or getattr(rows, "dtype", 0) == "O":
        table = Table(Path("The array"), rows=np.atleast_2d(np.asarray(rows, object)), gaps=True)
        points = table.select((), layout.size, layout.words).all_rows()
    else:
        points = np.atleast_2d(as_array(rows)).astype(np.float64)
    if points.ndim != 2 or points.shape[1] != layout.size:
        raise UserError(f"This prior is for {layout}, shaped (n, {layout.size}), not {points.shape}.")
    return points
