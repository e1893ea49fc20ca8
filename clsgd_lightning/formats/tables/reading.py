"""Tables of points: .npy arrays, and text as spreadsheets save it."""

import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.compute.spans import CHUNK
from clsgd_lightning.errors import UserError, require_choice
from clsgd_lightning.formats import dates
from clsgd_lightning.formats.tables.cells import Words, as_text, for_spreadsheets, is_numeric, number_in, word_of
from clsgd_lightning.formats.tables.dialect import sniff
from clsgd_lightning.formats.tables.records import Row, read_rows

SUMMARY_LABEL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|sum|summe|somme|suma|gesamt|mean|average|avg|mittelwert|moyenne|median"
    r"|std|sd|st\.? ?dev|min|max|minimum|maximum|count)[:.]?|合計|合计|итого",
    re.I,
)
_ALSO_A_NAME = ("min", "max", "count", "sd")
_MOST_CLOSING_ROWS = 1000
_MOST_SUMMARY_ROWS = 8


class Table:
    """Rows of numbers, read in blocks. A column of words is read as their codes.

    Text may have a byte-order mark, a title, a header, empty rows and empty margins, and commas, semicolons, tabs,
    bars or spaces between cells. Rows of units, closing rows such as "Total", and columns of text or ids are not data.
    decimal: "point" or "comma"; None reads it from the numbers, and refuses to guess for 1,234.
    header: whether the first full row names the columns; None decides by whether it holds numbers.
    rows: an array in memory, which `path` then only names.
    gaps: give NaN for a cell without a finite number, which is otherwise an error.
    named: columns of words, which tell the header of a table that has no numbers.
    encoding: None is Unicode of any kind, or Western text.
    """

    def __init__(
        self,
        path: Path,
        decimal: str | None = None,
        header: bool | None = None,
        rows: np.ndarray | None = None,
        gaps: bool = False,
        named: Sequence[str] = (),
        encoding: str | None = None,
    ) -> None:
        self.path, self.rows, self.gaps = path, rows, gaps
        self.is_decimal_stated = decimal is not None
        self.words: dict[int, Words] = {}  # by the place of their column
        self.dates: dict[int, str] = {}  # their formats, likewise
        self.first_stray: str | None = None  # text where a number should be
        self.is_array = rows is not None or path.suffix.lower() == ".npy"
        self.heading: list[list[str]] = []
        self.used: list[int] = []
        if decimal is not None:
            require_choice("decimal", decimal, ("point", "comma"))
        try:
            if not self.is_array:
                self.dialect = sniff(path, decimal, header, named, encoding)
                self.heading = self.dialect.heading
                self.used = self.dialect.measured
            else:
                self.used = list(range(self._mapped().shape[1]))
        except OSError as error:
            raise UserError(f"Cannot read {path}: {error.strerror}.") from error

    @property
    def labels(self) -> list[str]:
        """Of all columns: their names, or else their places from 0."""
        width = self._mapped().shape[1] if self.is_array else self.dialect.width
        return self.heading[0] if self.heading else [str(index) for index in range(width)]

    @property
    def left_out(self) -> list[str]:
        """The columns that hold something, and are not read."""
        first = 0 if self.is_array else self.dialect.margin
        return [label or str(index) for index, label in enumerate(self.labels) if index not in self.used][first:]

    @property
    def names(self) -> list[str]:
        """Of the columns that are read."""
        return [self.heading[0][index] for index in self.used] if self.heading else []

    @property
    def columns(self) -> tuple[str, ...]:
        """`names`, if they tell the columns apart."""
        return tuple(self.names) if all(self.names) and len(set(self.names)) == len(self.names) else ()

    def select(self, columns: Sequence[str], count: int, words: Mapping[int, Sequence[str]] | None = None) -> "Table":
        """Reads the columns of those names, in that order. Where either side has no names, they count by position.

        `words` are those of some of the columns, by their place among them.
        """
        if columns and self.heading:
            self.used = places_of(columns, self.heading[0], self.path)
        elif len(self.used) != count:
            self.used = next((places for places in self._wider_choices() if len(places) == count), self.used)
        if len(self.used) == count:
            self.words = {self.used[index]: Words(known) for index, known in (words or {}).items()}
        return self

    def like(self, layout: Any) -> "Table":
        """Reads the columns of a `Layout`, with its words and dates."""
        if len(self.select(layout.columns, layout.size, layout.words).used) == layout.size:
            self.dates = {self.used[index]: form for index, form in layout.dates.items()}
        return self

    def _wider_choices(self) -> list[list[int]]:
        return [] if self.is_array else [self.dialect.numeric, list(range(self.dialect.margin, self.dialect.width))]

    def all_rows(self) -> np.ndarray:
        return np.concatenate([np.empty((0, len(self.used))), *(block for _, block in self.blocks())])

    def blocks(self, only: int | None = None) -> Iterator[tuple[int, np.ndarray]]:
        """(index of the first row, float64 rows (n, d)) for every block, or for block `only`."""
        if not self.is_array:
            rows = self.data_rows()
            start = 0
            while block := list(islice(rows, CHUNK)):
                if only in (None, start // CHUNK):
                    yield start, self._parsed(block)
                start += CHUNK
            return
        for start in range(0, len(self._mapped()), CHUNK) if only is None else [only * CHUNK]:
            stored = self._mapped()[start : start + CHUNK]  # mapped anew, to free its pages
            columns = [self._numbers(stored[:, index], index) for index in self.used]
            yield start, self._checked(np.stack(columns, axis=1), start)

    def _numbers(self, values: Any, index: int) -> np.ndarray:
        """Of a column in memory. Each cell is read by itself, and a masked one is a gap."""
        if index in self.words:
            return np.array([self.words[index].code(word_of(value)) for value in values.tolist()], float)
        if index in self.dates:
            return np.array([dates.number_of(word_of(value), self.dates[index]) for value in values.tolist()])
        if values.dtype.kind in "buif":
            return np.ma.filled(values.astype(np.float64), np.nan)
        return np.array([number_in(word_of(value), "point") for value in values.tolist()], float)

    def _checked(self, rows: np.ndarray, start: int) -> np.ndarray:
        bad = np.flatnonzero(~np.isfinite(rows).all(axis=1))
        if len(bad) and not self.gaps:
            raise UserError(f"{self.path}, row {start + bad[0]} (from 0): NaN or infinity. Remove or fill it.")
        return rows

    def _mapped(self) -> np.ndarray:
        try:
            array = np.lib.format.open_memmap(self.path, mode="r") if self.rows is None else self.rows
        except (ValueError, EOFError, SyntaxError) as error:
            raise UserError(f"{self.path} is not a whole .npy file of numbers: {error}") from error
        if array.ndim not in (1, 2) or array.dtype.kind not in "buifOU" or 0 in array.shape[1:]:
            raise UserError(f"{self.path} holds {array.dtype} of shape {array.shape}; real rows (n, d) are needed.")
        return array[:, None] if array.ndim == 1 else array

    def written_rows(self) -> Iterator[Row]:
        """All rows of a text file that are not empty: title, heading, comments, data and summaries."""
        return read_rows(self.path, self.dialect.encoding, self.dialect.delimiter)

    def data_rows(self) -> Iterator[Row]:
        """The rows of a text file that are points."""
        closing: deque[tuple[Row, str]] = deque()  # rows that are summaries or keys if no point follows them
        labels_of_points: set[str] = set()
        for row in self.written_rows():
            if row.line < self.dialect.first_line or self.dialect.is_comment(row):
                continue
            label = next(cell for cell in row.cells if cell)
            label = label.lower() if label[0].isalpha() and SUMMARY_LABEL.fullmatch(label) else ""
            is_aside = self.gaps and self.dialect.is_key(row) and 0 not in self.words
            if label.startswith("sub") or (is_aside and not labels_of_points):
                continue
            closing.append((row, "a key" if is_aside else label))
            may_close = label and label not in labels_of_points
            while len(closing) > (_MOST_CLOSING_ROWS if is_aside else _MOST_SUMMARY_ROWS if may_close else 0):
                point, its_label = closing.popleft()
                labels_of_points.add(its_label)
                yield point
        if all(label in _ALSO_A_NAME for _, label in closing) and len(closing) == 1:
            yield closing[0][0]

    def number(self, cell: str) -> float:
        return number_in(cell, self.dialect.decimal, self.is_decimal_stated)

    def new_text(self, place: int, old: str, value: float) -> str | None:
        """Of a cell that is to hold this value. None if it does."""
        if place in self.dates:
            return None if dates.number_of(old, self.dates[place]) == value else dates.text_of(value, self.dates[place])
        if place in self.words:
            (word,) = self.words[place].filled([old], [value])
            return None if word == old else for_spreadsheets(word)
        text = repr(value).removesuffix(".0").replace(".", "," if self.dialect.decimal == "comma" else ".")
        return None if value == self.number(old) else text

    def _parsed(self, rows: list[Row]) -> np.ndarray:
        dialect = self.dialect
        needed = max(self.used) + 1
        for line, cells, _ in rows:
            if len(cells) > dialect.width or any(cells[: dialect.margin]) or (len(cells) < needed and not self.gaps):
                raise UserError(
                    f"{self.path}, line {line}: {len(cells)} cells, where other rows have {dialect.width}. "
                    "Mend or remove it."
                )
        padded = [row.cells if len(row.cells) >= needed else row.cells + [""] * needed for row in rows]
        columns = list(zip(*padded, strict=False))
        return np.stack([self._column(columns[index], index, rows) for index in self.used], axis=1)

    def _column(self, cells: Sequence[str], index: int, rows: list[Row]) -> np.ndarray:
        if index in self.dates:
            return np.array([dates.number_of(cell, self.dates[index]) for cell in cells])
        values = (
            np.array(list(map(self.words[index].code, cells)), float)
            if index in self.words
            else self._numbers_in(cells)
        )
        for place in np.flatnonzero(~np.isfinite(values)).tolist():
            cell = cells[place]
            where = f"{self.path}, line {rows[place].line}: {cell[:40]!r}"
            has_digits = any(map(str.isdigit, cell)) and index not in self.words
            if not self.gaps or (has_digits and cell[0] != "#" and is_numeric(cell)):
                raise UserError(
                    f"{where} is not a finite number with a decimal {self.dialect.decimal}. Mend or remove it."
                )
            if has_digits:
                self.first_stray = self.first_stray or where
        return values

    def _numbers_in(self, cells: Sequence[str]) -> np.ndarray:
        if self.dialect.decimal == "point" and "_" not in "".join(cells):
            with suppress(ValueError):
                return np.fromiter(map(float, cells), float, len(cells))
        return np.array([self.number(cell) for cell in cells])


def places_of(columns: Sequence[str], heading: Sequence[str], path: Path) -> list[int]:
    """Where each of the named columns is. Case counts only if it tells two apart."""
    exact = {name: index for index, name in enumerate(heading)}
    folded = {for_spreadsheets(name).casefold(): index for name, index in exact.items()}
    places = [exact.get(name, folded.get(for_spreadsheets(as_text(name)).casefold(), -1)) for name in columns]
    if -1 in places:
        raise UserError(f"{path} has no column {columns[places.index(-1)]!r}. It needs: {', '.join(columns)}.")
    return places


def without_unlabelled_total(rows: np.ndarray) -> np.ndarray:
    """With NaN for a last row that is the sum of all those above it."""
    if len(rows) < 4:
        return rows
    sums = np.nansum(rows[:-1], axis=0)
    stands_out = (np.abs(sums) > np.nanmax(np.abs(rows[:-1]), axis=0, initial=0)).any()
    if stands_out and np.allclose(rows[-1], sums, rtol=1e-4, atol=0):
        return np.vstack([rows[:-1], np.full_like(sums, np.nan)])
    return rows
