"""Dates and times in text, as numbers: days for a date alone, and otherwise seconds."""

import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np

_DAYS = ("%d.%m.%Y ", "%d/%m/%Y ", "%m/%d/%Y ", "%Y/%m/%d ", "")
_TIMES = ("%H:%M:%S.%f", "%H:%M:%S", "%H:%M", "%M:%S.%f", "")
_FORMATS = [f"{day}{time}".strip() for day in _DAYS for time in _TIMES if day or time]
_ISO_FORMATS = [f"%Y-%m-%d{mark}{time}" for mark in (" ", "T") for time in (*_TIMES[:3], "%H:%M:%SZ")] + ["%Y-%m-%d"]
_EPOCH = datetime(1970, 1, 1)
_LIKELY_YEARS = range(1900, 2101)  # of eight digits, which may also be a number


def _unit(form: str) -> timedelta:
    return timedelta(seconds=1) if "%M" in form else timedelta(days=1)


@lru_cache(maxsize=1 << 16)
def number_of(cell: str, form: str) -> float:
    """NaN if it is no such date."""
    try:
        return (datetime.strptime(cell, form) - _EPOCH) / _unit(form)
    except ValueError:
        return math.nan


def text_of(number: float, form: str) -> str:
    return "" if math.isnan(number) else (_EPOCH + float(number) * _unit(form)).strftime(form)


def format_of(cells: Sequence[str]) -> str | None:
    """The one format that all of the cells are in. None if there is none, or if days and months could be swapped."""
    if not cells or not cells[0][0].isdigit():
        return None
    is_compact = all(len(cell) == 8 and cell.isdecimal() and int(cell[:4]) in _LIKELY_YEARS for cell in cells)
    forms = ["%Y%m%d"] if is_compact else [*_ISO_FORMATS, *_FORMATS]
    fitting = [form for form in forms if all(math.isfinite(number_of(cell, form)) for cell in cells)]
    return fitting[0] if len(fitting) == 1 else None


def ordered_seconds(cells: list[str]) -> np.ndarray | None:
    """Returns the seconds of a column of dates or times of day that rise or fall, in any one format."""

    def parsed(cell: str, form: str | None) -> float:
        moment = datetime.fromisoformat(cell) if form is None else datetime.strptime(cell, form)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    for form in (None, *_FORMATS):
        with suppress(ValueError):
            seconds = np.array([parsed(cell.strip("'[]"), form) if cell else np.nan for cell in cells])
            steps = np.diff(seconds[np.isfinite(seconds)])
            if steps.any() and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.98:
                return seconds
    return None
