"""Traces in CSV and other text. Only the cells of their samples are rewritten: every other byte stays."""

import math
import re
from array import array
from bisect import bisect_left
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.dates import ordered_seconds
from clsgd_lightning.formats.tables.dialect import Dialect
from clsgd_lightning.formats.tables.reading import Table
from clsgd_lightning.formats.tables.records import Row, rewrite
from clsgd_lightning.formats.traces.channel import Channel, Recording
from clsgd_lightning.formats.traces.columns import is_even, is_named_time, traces_among
from clsgd_lightning.formats.traces.measurements import is_measured
from clsgd_lightning.formats.traces.order import grouping

SUFFIXES = (".csv", ".tsv", ".txt")
_GAP = re.compile(r"|-+|nan|null|none|#?n/?a", re.I)
_DIGITS_BELOW_THE_STEPS = 3  # beyond those of the usual step between two samples


def _spelled(value: float, old: str, decimals: int, dialect: Dialect) -> str:
    is_plain = "e" not in old.lower() and decimals < 12
    own = len(old) - 1 - max(old.rfind("."), old.rfind(",")) if re.search("[.,]", old) else 0
    text = f"{value:.{max(decimals, min(own, decimals + 4))}f}" if is_plain else f"{value:.12g}"
    return text.replace(".", ",") if dialect.decimal == "comma" else text


def _by_sensor(columns: dict[str, np.ndarray], words: list[list[str]], times: np.ndarray | None) -> np.ndarray | slice:
    """The order of the rows. Where sensors take evenly spaced turns, that is a pattern which the denoiser keeps."""
    times = next((column for name, column in columns.items() if is_named_time(name)), None) if times is None else times
    others = [column for name, column in columns.items() if not is_named_time(name)]
    keys = [*map(np.array, words), *(column for column in others if not is_measured(column))]
    if times is not None and is_even(times):
        keys = [key for key in keys if not np.array_equal(key[(turns := len(np.unique(key))) :], key[:-turns])]
    traces = [column for column in others if is_measured(column)]
    order = grouping(keys, traces)
    return slice(None) if order is None else order


def read(
    path: Path,
    is_certain: bool,
    decimal: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    chosen: Sequence[str] | None = None,
) -> Recording:
    table = Table(path, decimal, header, gaps=True, encoding=encoding)
    dialect = table.dialect
    places = dialect.numeric
    # A date is in the first column of text, or in two where a day and a time stand apart.
    texts = [index for index in range(dialect.margin, dialect.width) if index not in places][:2]
    lines, numbers = array("q"), array("d")
    strays: dict[int, str] = {}
    words: list[list[str]] = [[] for _ in texts]
    for row in table.data_rows():
        if len(row.cells) > dialect.width:
            raise UserError(f"{path}, line {row.line}: it has more cells than other rows. Mend it.")
        cells = row.cells + [""] * (dialect.width - len(row.cells))
        lines.append(row.line)
        numbers.extend(table.number(cells[index]) for index in places)
        for index, value in zip(places, numbers[-len(places) :], strict=True):
            if math.isnan(value) and not _GAP.fullmatch(cells[index]):
                strays.setdefault(index, f"line {row.line}: {cells[index][:40]!r} is no number")
        for column, index in zip(words, texts, strict=True):
            column.append(cells[index])
    before = np.frombuffer(numbers).reshape(len(lines), -1)
    if before.shape[1] > max(len(before), 8):
        raise UserError(f"{path} seems to have a trace in each row. Transpose it, or use .npy and --axes CT.")
    names = [" ".join(cells[index] for cells in table.heading).strip() or f"column {index + 1}" for index in places]
    joined = [[f"{day} {time}".strip() for day, time in zip(*words, strict=True)]] if len(words) == 2 else []
    seconds = next((found for cells in (*joined, *words) if (found := ordered_seconds(cells)) is not None), None)
    order = _by_sensor(dict(zip(names, before.T, strict=True)), words, seconds)
    values = before[order].copy()
    columns = [Channel(name, values[:, n]) for n, name in enumerate(names) if chosen or places[n] in dialect.measured]
    dates = None if seconds is None else Channel("time (s)", seconds[order])
    channels, doubts = traces_among(columns, path, is_certain, dates, chosen)
    doubts += [f"{stray}. Such cells are copied, and count as gaps." for stray in strays.values()]

    def write(target: Path) -> None:
        after = np.empty_like(values)
        after[order] = values
        changed = np.isfinite(before) & (after != before)
        with np.errstate(all="ignore"):
            steps = [np.abs(np.diff(column[np.isfinite(column)])).mean() or 1.0 for column in before.T]
        decimals = [max(0, _DIGITS_BELOW_THE_STEPS - int(np.floor(np.log10(np.nan_to_num(x, nan=1))))) for x in steps]

        def changes_of(row: Row) -> dict[int, str]:
            index = bisect_left(lines, row.line)
            is_sample = index < len(lines) and lines[index] == row.line
            return {
                places[n]: _spelled(after[index, n], row.cells[places[n]], decimals[n], dialect)
                for n in (np.flatnonzero(changed[index]) if is_sample else ())
            }

        rewrite(path, target, dialect.encoding, dialect.delimiter, changes_of)

    return Recording(
        channels, write, (path.suffix.lower(), ".txt", ".csv"), doubts, [x for x in names if not is_named_time(x)]
    )
