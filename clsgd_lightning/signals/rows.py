"""Rows as a user holds them in memory, and as the points of a layout."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import as_array, is_frame
from clsgd_lightning.formats.cells.coding import values_of, written
from clsgd_lightning.formats.cells.texts import word_of
from clsgd_lightning.formats.fields import OTHER, Field
from clsgd_lightning.formats.tables.changing import Change
from clsgd_lightning.formats.tables.frames import FrameTable
from clsgd_lightning.formats.tables.reading import places_of
from clsgd_lightning.signals.kind import require_signal
from clsgd_lightning.signals.layout import Layout

Given = Mapping[int, np.ndarray]  # by the place of a column, the ranges (k, 2) that it is to lie in. NaN is a gap


def change_of(rows: Any, layout: Layout) -> Change:
    """Returns the columns that a layout names, in a data frame or in an array with words."""
    require_signal(layout, "points", "A data frame", "Train one on a table.")
    source = rows if is_frame(rows) else np.atleast_2d(rows if isinstance(rows, np.ndarray) else np.array(rows, object))
    return Change(
        FrameTable(Path("The data frame" if is_frame(rows) else "The array"), source), layout.columns, layout.fields
    )


def points_in(rows: Any, layout: Layout) -> np.ndarray:
    """Returns (n, d) in floats, from an array or a data frame. A word becomes its code."""
    if is_frame(rows) or layout.has_text or getattr(rows, "dtype", 0) == "O":
        return change_of(rows, layout).before
    points = np.atleast_2d(as_array(rows)).astype(np.float64)
    if points.ndim != 2 or points.shape[1] != layout.size:
        raise UserError(f"This prior is for {layout}, shaped (n, {layout.size}), not {points.shape}.")
    return points


def with_words(points: np.ndarray, layout: Layout, seed: int) -> np.ndarray:
    """Returns objects, with words and dates in place of their numbers, if there are any. A gap there is empty."""
    rows = points.astype(object) if layout.has_text else points
    for place, field in enumerate(layout.fields):
        if field.words or field.is_time:
            texts = written(points[:, place], replace(field, gaps=()), np.random.default_rng([seed, 0, place]))
            rows[:, place] = texts.fill_null("").to_numpy(zero_copy_only=False)
    return rows


def _given_number(value: Any, field: Field, name: str) -> float:
    text = word_of(value)
    known = replace(field, words=tuple("" if word == OTHER != text else word for word in field.words))
    number = float(values_of(pa.array([text]), known)[0])
    if field.is_made_up:
        raise UserError(f"The column {name!r} is made up, so it cannot be given.")
    if text and np.isnan(number):
        wanted = f"one of {', '.join(field.words[:20])}" if field.words else f"a {field}"
        raise UserError(f"The given {name} must be {wanted}, not {text!r}.")
    return number


def given_ranges(given: Mapping[Any, Any], layout: Layout) -> Given:
    """A value is a number, a word or a date; a pair or "LOW..HIGH", either of which may be open; or several words."""
    names = layout.labels
    keys = [names[key] if isinstance(key, int) and 0 <= key < layout.size else str(key) for key in given]
    ranges = {}
    for place, value in zip(places_of(keys, names, Path("The prior")), given.values(), strict=True):
        field = layout.fields[place]
        if isinstance(value, str) and ".." in value and not field.words:
            value = value.split("..", 1)
        is_several = isinstance(value, list | tuple | set | np.ndarray)
        numbers = [_given_number(x, field, names[place]) for x in (value if is_several else [value])]
        if field.words or not is_several:
            ranges[place] = np.c_[numbers, numbers]
        elif len(numbers) == 2 and not numbers[0] > numbers[1]:
            ranges[place] = np.where(np.isnan([numbers]), [-np.inf, np.inf], [numbers])
        else:
            raise UserError(f"A range of {names[place]} is (LOW, HIGH), or LOW..HIGH in a command, not {value}.")
    return ranges
