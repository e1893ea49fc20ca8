"""Traces in CSV and other text. Only the cells of their samples are rewritten: every other byte stays."""

import math
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.formats.tables.cells import number_in
from clsgd_lightning.formats.tables.dialect import Dialect
from clsgd_lightning.formats.tables.reading import Table
from clsgd_lightning.formats.traces.channel import Channel, Recording
from clsgd_lightning.formats.traces.columns import traces_among

SUFFIXES = (".csv", ".tsv", ".txt")
_DATE_FORMATS = [
    f"{day}{time}"
    for day in ("%d.%m.%Y ", "%d/%m/%Y ", "%m/%d/%Y ", "%Y/%m/%d ", "")
    for time in ("%H:%M:%S.%f", "%H:%M:%S", "%H:%M", "%M:%S.%f", "")
]
_GAP = re.compile(r"|-+|nan|null|none|#?n/?a", re.I)
_DIGITS_BELOW_THE_STEPS = 3  # beyond those of the usual step between two samples


def _seconds(cells: list[str]) -> np.ndarray | None:
    """Of a column of dates or times of day, in any one format."""

    def parsed(cell: str, form: str | None) -> float:
        moment = datetime.fromisoformat(cell) if form is None else datetime.strptime(cell, form.strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    for form in (None, *_DATE_FORMATS):
        with suppress(ValueError):
            seconds = np.array([parsed(cell.strip("'[]"), form) if cell else np.nan for cell in cells])
            steps = np.diff(seconds[np.isfinite(seconds)])
            if steps.any() and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.98:
                return seconds
    return None


def _cell_spans(line: str, delimiter: str) -> list[tuple[int, int]]:
    if delimiter == " ":
        return [match.span() for match in re.finditer(r'"(?:[^"]|"")*"|[^ \r\n]+', line)]
    cell = re.compile(rf' *"(?:[^"]|"")*"[^{delimiter}]*|[^{delimiter}]*')
    spans: list[tuple[int, int]] = []
    while (start := spans[-1][1] + 1 if spans else 0) <= len(line):
        match = cell.match(line, start)
        assert match
        spans.append(match.span())
    return spans


def _spelled(value: float, old: str, decimals: int, dialect: Dialect) -> str:
    is_plain = "e" not in old.lower() and decimals < 12
    own = len(old) - 1 - max(old.rfind("."), old.rfind(",")) if re.search("[.,]", old) else 0
    text = f"{value:.{max(decimals, min(own, decimals + 4))}f}" if is_plain else f"{value:.12g}"
    return text.replace(".", ",") if dialect.decimal == "comma" else text


def _codec(path: Path, dialect: Dialect) -> str:
    """One that keeps the byte-order mark as a character, and so writes back the same bytes."""
    with path.open("rb") as file:
        order = "-le" if file.read(1) == b"\xff" else "-be"
    return {"utf-8-sig": "utf-8", "utf-16": f"utf-16{order}", "utf-32": f"utf-32{order}"}.get(
        dialect.encoding, dialect.encoding
    )


def read(path: Path, is_certain: bool, decimal: str | None = None, header: bool | None = None) -> Recording:
    table = Table(path, decimal, header, gaps=True)
    dialect = table.dialect
    places = dialect.numeric
    # A date is in the first column of text, or in two where a day and a time stand apart.
    texts = [index for index in range(dialect.margin, dialect.width) if index not in places][:2]
    lines, numbers = array("q"), array("d")
    strays: dict[int, str] = {}
    words: list[list[str]] = [[] for _ in texts]
    for row in table.data_rows():
        if len(row.cells) > dialect.width or "\n" in row.text:
            raise UserError(
                f"{path}, line {row.line}: it has more cells than other rows, or an unclosed quote. Mend it."
            )
        cells = row.cells + [""] * (dialect.width - len(row.cells))
        lines.append(row.line)
        numbers.extend(number_in(cells[index], dialect.decimal) for index in places)
        for index, value in zip(places, numbers[-len(places) :], strict=True):
            if math.isnan(value) and not _GAP.fullmatch(cells[index]):
                strays.setdefault(index, f"line {row.line}: {cells[index][:40]!r} is no number")
        for column, index in zip(words, texts, strict=True):
            column.append(cells[index])
    before = np.frombuffer(numbers).reshape(len(lines), -1)
    values = before.copy()
    names = [" ".join(cells[index] for cells in table.heading).strip() or f"column {index + 1}" for index in places]
    names = [re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), name) for name in names]  # as Latin-1
    columns = [Channel(name, values[:, n]) for n, name in enumerate(names) if places[n] in dialect.measured]
    joined = [[f"{day} {time}".strip() for day, time in zip(*words, strict=True)]] if len(words) == 2 else []
    seconds = next((found for cells in (*joined, *words) if (found := _seconds(cells)) is not None), None)
    dates = None if seconds is None else Channel("time (s)", seconds)
    channels, doubts = traces_among(columns, path, is_certain, dates)
    doubts += [f"{stray}. Such cells are copied, and count as gaps." for stray in strays.values()]

    def rewritten(source: Iterator[str]) -> Iterator[str]:
        changed = np.isfinite(before) & (values != before)
        with np.errstate(all="ignore"):
            steps = [np.abs(np.diff(column[np.isfinite(column)])).mean() or 1.0 for column in before.T]
        decimals = [max(0, _DIGITS_BELOW_THE_STEPS - int(np.floor(np.log10(np.nan_to_num(x, nan=1))))) for x in steps]
        row = 0
        for number, line in enumerate(source, 1):
            if row < len(lines) and number == lines[row]:
                spans = _cell_spans(line, dialect.delimiter)
                for column in np.flatnonzero(changed[row])[::-1]:
                    start, stop = spans[places[column]]
                    old = line[start:stop].strip().strip('"\ufeff\u200b\x1a')
                    new = _spelled(values[row, column], old, decimals[column], dialect)
                    line = line[:start] + line[start:stop].replace(old, new) + line[stop:]
                row += 1
            yield line

    def write(target: Path) -> None:
        codec = _codec(path, dialect)
        errors = "surrogateescape" if codec == "utf-8" else "surrogatepass"
        with (
            atomic_path(target) as partial,
            path.open(encoding=codec, errors=errors, newline="") as source,
            partial.open("w", encoding=codec, errors=errors, newline="") as file,
        ):
            file.writelines(rewritten(source))

    return Recording(channels, write, (path.suffix.lower(), ".txt", ".csv"), doubts)
