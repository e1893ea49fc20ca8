"""A text table for a private sketch. A line is read by itself, the settings and the header, which are public."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from clsgd_lightning.compute.spans import CHUNK
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.tables.cells import GROUPED, Words, number_in
from clsgd_lightning.formats.tables.dialect import DELIMITERS, best_delimiter, has_number
from clsgd_lightning.formats.tables.reading import SUMMARY_LABEL
from clsgd_lightning.formats.tables.records import cells_in, encoding_of, open_text

AMBIGUOUS = math.inf  # stands for a cell whose comma may mark decimals or thousands


def _header_in(line: str, names: set[str], is_declared: bool) -> tuple[str, list[str]] | None:
    """The delimiter and the cells of a line that has all of the `names` as cells, and no values beside them."""
    marks = [mark for mark in DELIMITERS[:-1] if mark in line] or ", "
    splits = sorted(((mark, cells_in(line, mark)) for mark in marks), key=lambda split: -len(split[1]))
    for mark, cells in splits if names else splits[:1]:
        is_counting = not names and cells == [str(place) for place in range(len(cells))]  # as pandas names columns
        has_values = has_number([x for x in cells if x.casefold() not in names]) or not "".join(cells).isprintable()
        if names <= {x.casefold() for x in cells} and ((names and is_declared) or is_counting or not has_values):
            return mark, cells
    return None


class Lines:
    """With `names`, the header is the first line that has them all. Without, it is a declared first line."""

    def __init__(
        self, path: Path, decimal: str | None, header: bool | None, names: Sequence[str], encoding: str | None
    ) -> None:
        self.path, self.decimal = path, decimal
        usual = encoding_of(path, encoding or "utf-8")
        if re.search("2022|utf-7|hz|escape", usual):
            raise UserError(f"In {usual}, one line changes how the next is read. For privacy, save {path} as UTF-8.")
        wanted = {name.casefold() for name in names}
        has_header = header or (header is None and names)
        # The file's first bytes choose the encoding only if they lead to a header.
        for self.encoding in dict.fromkeys([encoding_of(path, encoding), usual]) if has_header else ():
            for number, line in enumerate(islice(self._all_lines(), None if names else 1)):
                if found := _header_in(line, wanted, bool(header)):
                    self._header_line, (self.delimiter, self.heading) = number, found
                    return
        self.encoding, self._header_line, self.delimiter, self.heading = usual, -1, "", []
        if header:
            cause = f"No line of {path} holds the names {', '.join(names)}" if names else f"{path} starts with values"
            raise UserError(f"{cause}. Check the header and dataset.encoding, or set dataset.header=false.")

    def _all_lines(self) -> Iterator[str]:
        with open_text(self.path, self.encoding) as file:
            yield from filter(str.strip, (line.replace("\0", "") for line in file))  # as UTF-16 pads its numbers

    def rows(self, own: slice = slice(None)) -> Iterator[list[str]]:
        """The cells of each line but the header. `own` picks among the lines."""
        lines = (line for number, line in enumerate(self._all_lines()) if number != self._header_line)
        for line in islice(lines, own.start, None, own.step):
            splits = {mark: [cells_in(line, mark)] for mark in DELIMITERS if not self.delimiter and mark in line}
            yield cells_in(
                line, best_delimiter(splits, self.decimal, [*splits][0]) if splits else self.delimiter or ";"
            )

    def number(self, cell: str) -> float:
        if self.decimal is None and GROUPED.fullmatch(cell):
            return AMBIGUOUS
        has_decimal_comma = cell.rfind(",") > cell.rfind(".") and cell.count(",") == 1
        value = number_in(cell, self.decimal or ("comma" if has_decimal_comma else "point"), bool(self.decimal))
        return value if math.isfinite(value) else math.nan

    def _point(self, cells: list[str], places: Sequence[int], words: dict[int, Words]) -> list[float]:
        is_total = bool(cells) and 0 not in places and SUMMARY_LABEL.fullmatch(cells[0]) and len(cells[0]) > 3
        if is_total or len(cells) <= max(places) or 0 < len(self.heading) < len(cells):
            return [math.nan] * len(places)
        return [words[place].code(cells[place]) if place in words else self.number(cells[place]) for place in places]

    def blocks(self, places: Sequence[int], words: dict[int, Words], own: slice = slice(None)) -> Iterator[np.ndarray]:
        """Rows (n, d) of the cells at those places, with NaN where there is none."""
        rows = self.rows(own)
        while block := [self._point(cells, places, words) for cells in islice(rows, CHUNK)]:
            yield np.array(block)
