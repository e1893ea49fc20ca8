"""Cutting text into rows and cells, so that a stray quote cannot swallow the rows after it."""

import csv
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from clsgd_lightning.formats.tables.cells import is_numeric

_MOST_LINES_IN_A_ROW = 1000
_INVISIBLE = "\ufeff\u200b\x1a"


class Row(NamedTuple):
    """`line` is the number of its last line, and `text` is the row as it is written."""

    line: int
    cells: list[str]
    text: str


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip().strip(_INVISIBLE) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _plain_cells(line: str, delimiter: str) -> list[str]:
    """With quotes taken as letters."""
    return _trimmed([cell for cell in line.split(" ") if cell] if delimiter == " " else line.split(delimiter))


def _quoted_cells(lines: list[str], delimiter: str) -> list[str] | None:
    """None if a quote is still open at the end."""
    lines = [line.strip() + "\n" for line in lines] if delimiter == " " else lines
    reader = csv.reader([*lines, ""], delimiter=delimiter, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:
        return None
    return _trimmed(cells) if reader.line_num <= len(lines) else None


def _despite_a_stray_quote(line: str, delimiter: str) -> list[str]:
    """The last quote is a letter, and those before it still pair up."""
    before, _, after = line.rpartition('"')
    cells = _quoted_cells([f"{before}\ue000{after}"], delimiter)
    return _plain_cells(line, delimiter) if cells is None else [cell.replace("\ue000", '"') for cell in cells]


def cells_in(line: str, delimiter: str) -> list[str]:
    """Of one line by itself, without its empty last cells."""
    if '"' not in line:
        return _plain_cells(line, delimiter)
    cells = _quoted_cells([line], delimiter)
    return _despite_a_stray_quote(line, delimiter) if cells is None else cells


def _pattern(cells: list[str]) -> object:
    """Where the numbers are, or else how many cells there are."""
    return tuple(index for index, cell in enumerate(cells) if is_numeric(cell)) or len(cells)


def _lines_in_row(lines: list[str], delimiter: str, above: list[str]) -> int:
    """Of a row whose first line leaves a quote open: 1 if it never closes, or if a line inside it is like a row."""
    patterns = {_pattern(above), _pattern(cells_in(lines[0], delimiter))} - {0, 1}
    for count, line in enumerate(lines[1:], 2):
        if _pattern(_plain_cells(line, delimiter)) in patterns:
            break
        if '"' in line and _quoted_cells(lines[:count], delimiter) is not None:
            return count
    return 1


def read_rows(path: Path, encoding: str, delimiter: str) -> Iterator[Row]:
    """Every row that is not empty. A quoted cell may hold line breaks."""
    # Bytes of a legacy code page can only be in text, and are written back as they are.
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    ahead: deque[str] = deque()
    above: list[str] = []
    number = 0
    with path.open(encoding=encoding, errors=errors) as file:
        while line := (ahead.popleft() if ahead else file.readline()):
            lines = [line]
            cells = _quoted_cells(lines, delimiter) if '"' in line else _plain_cells(line, delimiter)
            if cells is None and not line.startswith("#"):
                ahead.extend(islice(file, _MOST_LINES_IN_A_ROW - len(ahead)))
                lines += [ahead.popleft() for _ in range(_lines_in_row([line, *ahead], delimiter, above) - 1)]
                cells = _quoted_cells(lines, delimiter)
            if cells is None:
                cells = _despite_a_stray_quote(line, delimiter)
            number += len(lines)
            if cells:
                above = cells
                yield Row(number, cells, "".join(lines).rstrip("\r\n"))
