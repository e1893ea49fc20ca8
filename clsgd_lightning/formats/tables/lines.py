"""A text table for a private sketch. Each line is read by itself and the settings, whatever the other lines hold."""

import codecs
import math
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.tables.cells import Words, is_numeric, number_in
from clsgd_lightning.formats.tables.dialect import DELIMITERS
from clsgd_lightning.formats.tables.reading import CHUNK, SUMMARY_LABEL
from clsgd_lightning.formats.tables.records import cells_in

_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def _decoded(line: bytes) -> str:
    """As UTF-8, or else as Latin-1. Without its zeros, UTF-16 is that too."""
    line = line.replace(b"\0", b"").rstrip(b"\r\n")
    for mark in _MARKS:
        line = line.removeprefix(mark)
    try:
        return line.decode().replace("\r", " ")
    except UnicodeDecodeError:
        return line.decode("latin-1").replace("\r", " ")


class Lines:
    """The header is the first line if `header` is true, or else the first that holds most of the `names`, if any."""

    def __init__(self, path: Path, decimal: str | None, header: bool | None, names: Sequence[str] = ()) -> None:
        self.path, self.decimal = path, decimal
        self.heading: list[str] = []
        self._delimiter = ""
        self._header_line = -1
        if header is not False and (header or names):
            self._find_header({name.casefold() for name in names})

    def _all_lines(self) -> Iterator[str]:
        try:
            with self.path.open("rb") as file:
                yield from filter(str.strip, map(_decoded, file))
        except OSError as error:
            raise UserError(f"Cannot read {self.path}: {error.strerror}.") from error

    def _find_header(self, names: set[str]) -> None:
        def fit(cells: list[str]) -> int:
            return len(names & {cell.casefold() for cell in cells}) if names else len(cells)

        for number, line in enumerate(self._all_lines()):
            folded = line.casefold()
            if names and 2 * sum(name in folded for name in names) <= len(names):
                continue
            delimiters = DELIMITERS if names or not set(line) & set(DELIMITERS.strip(" ")) else DELIMITERS.strip(" ")
            delimiter = max(delimiters, key=lambda each: fit(cells_in(line, each)))
            if 2 * fit(cells := cells_in(line, delimiter)) > len(names):
                self.heading, self._delimiter, self._header_line = cells, delimiter, number
                return

    def lines(self) -> Iterator[str]:
        return (line for number, line in enumerate(self._all_lines()) if number != self._header_line)

    def _cells(self, line: str) -> list[str]:
        def fit(delimiter: str) -> tuple[bool, int]:
            numeric = [is_numeric(cell) for cell in cells_in(line, delimiter)]
            return all(numeric), sum(numeric)

        if self._delimiter:
            return cells_in(line, self._delimiter)
        present = [each for each in DELIMITERS if each in line] or [";"]
        if self.decimal == "comma" and '"' not in line:
            present = [each for each in present if each != ","] or [";"]
        return cells_in(line, present[0] if len(present) == 1 else max(present, key=fit))

    def _number(self, cell: str) -> float:
        has_decimal_comma = cell.rfind(",") > cell.rfind(".") and cell.count(",") == 1
        return number_in(cell, self.decimal or ("comma" if has_decimal_comma else "point"))

    def places_of_numbers(self, line: str) -> tuple[int, ...]:
        return tuple(place for place, cell in enumerate(self._cells(line)) if math.isfinite(self._number(cell)))

    def _row(self, line: str, places: Sequence[int], words: dict[int, Words]) -> list[float]:
        cells = self._cells(line)
        is_total = bool(cells) and 0 not in places and SUMMARY_LABEL.fullmatch(cells[0]) and len(cells[0]) > 3
        if is_total or len(cells) <= max(places) or 0 < len(self.heading) < len(cells):
            return [math.nan] * len(places)
        return [words[place].code(cells[place]) if place in words else self._number(cells[place]) for place in places]

    def blocks(self, places: Sequence[int], words: dict[int, Words], own: slice = slice(None)) -> Iterator[np.ndarray]:
        """Rows (n, d) of the cells at those places, with NaN where there is none. `own` picks among the lines."""
        lines = islice(self.lines(), own.start, None, own.step)
        while block := [self._row(line, places, words) for line in islice(lines, CHUNK)]:
            yield np.array(block)
