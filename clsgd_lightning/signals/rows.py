"""Rows that a user holds in memory, as the points of a layout."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import as_array
from clsgd_lightning.formats.dates import number_of
from clsgd_lightning.formats.tables.cells import Words, number_in, word_of
from clsgd_lightning.formats.tables.frames import FrameTable, is_frame
from clsgd_lightning.formats.tables.reading import Table, places_of
from clsgd_lightning.signals.kind import require_signal
from clsgd_lightning.signals.layout import Layout


def table_of(frame: Any, layout: Layout) -> FrameTable:
    """The columns of a data frame that a layout names."""
    require_signal(layout, "points", "A data frame", "Train one with dataset=array.")
    table = FrameTable(Path("The data frame"), frame, gaps=True)
    table.like(layout)
    return table


def points_in(rows: Any, layout: Layout) -> np.ndarray:
    """(n, d) in floats, from an array or a data frame. A word becomes its code, and an unknown one NaN."""
    if is_frame(rows):
        points = table_of(rows, layout).all_rows()
    elif layout.has_text or getattr(rows, "dtype", 0) == "O":
        table = Table(Path("The array"), rows=np.atleast_2d(np.asarray(rows, object)), gaps=True)
        points = table.like(layout).all_rows()
    else:
        points = np.atleast_2d(as_array(rows)).astype(np.float64)
    if points.ndim != 2 or points.shape[1] != layout.size:
        raise UserError(f"This prior is for {layout}, shaped (n, {layout.size}), not {points.shape}.")
    return points


def given_values(given: Mapping[Any, Any], layout: Layout) -> dict[int, float]:
    """By the place of their column, with codes for words. An empty value is a gap."""
    names = layout.columns or [str(place) for place in range(layout.size)]
    keys = [names[key] if isinstance(key, int) and 0 <= key < layout.size else str(key) for key in given]
    values = {}
    for place, value in zip(places_of(keys, names, Path("The prior")), given.values(), strict=True):
        text, words = word_of(value), layout.words.get(place)
        form = layout.dates.get(place)
        values[place] = (
            Words(words).code(text) if words else number_of(text, form) if form else number_in(text, "point")
        )
        if text and not np.isfinite(values[place]):
            wanted = f"one of {', '.join(words[:20])}" if words else f"a date as {form}" if form else "a number"
            raise UserError(f"The given {names[place]} must be {wanted}, not {text!r}.")
    return values
