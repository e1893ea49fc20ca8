"""Tables of points: .npy arrays, and text as spreadsheets save it."""

import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError, require_choice
from clsgd_lightning.formats.tables.dialect import Row, read_rows, sniff

CHUNK = 16_384
_SUMMARY_LABEL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|sum|summe|somme|suma|gesamt|mean|average|avg|mittelwert|moyenne|median"
    r"|std|sd|st\.? ?dev|min|max|minimum|maximum|count)[:.]?|合計|合计|итого",
    re.I,
)
_ALSO_A_NAME = ("min", "max", "count", "sd")
_MOST_SUMMARY_ROWS = 8


class Table:
    """Rows of finite numbers, read in blocks.

    Text may have a byte-order mark, a title, a header, empty rows and empty margins, and commas, semicolons, tabs,
    bars or spaces between cells. Rows of units, closing rows such as "Total", and columns of text or ids are not data.
    decimal: "point" or "comma"; None reads it from the numbers, and refuses to guess for 1,234.
    header: whether the first full row names the columns; None decides by whether it holds numbers.
    rows: an array in memory, which `path` then only names.
    gaps: give NaN for a cell without a finite number, which is otherwise an error.
    """

    def __init__(
        self,
        path: Path,
        decimal: str | None = None,
        header: bool | None = None,
        rows: np.ndarray | None = None,
        gaps: bool = False,
    ) -> None:
        self.path, self.rows, self.gaps = path, rows, gaps
        self.is_array = rows is not None or path.suffix.lower() == ".npy"
        self.heading: list[list[str]] = []
        self.used: list[int] = []
        if decimal is not None:
            require_choice("decimal", decimal, ("point", "comma"))
        try:
            if not self.is_array:
                self.dialect = sniff(path, decimal, header)
                self.heading = self.dialect.heading
                self.used = self.dialect.measured
            self.first_row = self._first_row()
        except OSError as error:
            raise UserError(f"Cannot read {path}: {error.strerror}.") from error

    def _first_row(self) -> np.ndarray:
        for _, block in self.blocks(0):
            return block[0].copy()
        raise UserError(f"{self.path} holds no rows of numbers.")

    @property
    def names(self) -> list[str]:
        """Of the columns that are read."""
        return [self.heading[0][index] for index in self.used] if self.heading else []

    @property
    def columns(self) -> tuple[str, ...]:
        """`names`, if they tell the columns apart."""
        return tuple(self.names) if all(self.names) and len(set(self.names)) == len(self.names) else ()

    def select(self, columns: Sequence[str], count: int) -> "Table":
        """Reads the columns of those names, in that order. Where either side has no names, they count by position."""
        if self.is_array:
            return self
        if columns and self.heading:
            self.used = places_of(columns, self.heading[0], self.path)
        elif len(self.used) != count == len(self.dialect.numeric):
            self.used = self.dialect.numeric
        self.first_row = self._first_row()
        return self

    def all_rows(self) -> np.ndarray:
        return np.concatenate([block for _, block in self.blocks()])

    def count_rows(self) -> int:
        return len(self._mapped()) if self.is_array else sum(1 for _ in self.data_rows())

    def blocks(self, only: int | None = None) -> Iterator[tuple[int, np.ndarray]]:
        """(index of the first row, float64 rows (n, d)) for every block, or for block `only`."""
        if not self.is_array:
            rows = map(self._parse, self.data_rows())
            start = 0
            while block := list(islice(rows, CHUNK)):
                if only in (None, start // CHUNK):
                    yield start, np.array(block)
                start += CHUNK
            return
        for start in range(0, len(self._mapped()), CHUNK) if only is None else [only * CHUNK]:
            values = np.array(self._mapped()[start : start + CHUNK], np.float64)  # mapped anew, to free its pages
            yield start, self._checked(values, start)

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
        if array.ndim not in (1, 2) or array.dtype.kind not in "buif" or not array.size:
            raise UserError(f"{self.path} holds {array.dtype} of shape {array.shape}; real rows (n, d) are needed.")
        return array[:, None] if array.ndim == 1 else array

    def written_rows(self) -> Iterator[Row]:
        """All rows of a text file that are not empty: title, heading, comments, data and summaries."""
        return read_rows(self.path, self.dialect.encoding, self.dialect.delimiter)

    def data_rows(self) -> Iterator[Row]:
        """The rows of a text file that are points."""
        closing: deque[tuple[Row, str]] = deque()  # rows that are summaries if no point follows them
        labels_of_points = set()
        for row in self.written_rows():
            if row.line < self.dialect.first_line or self.dialect.is_comment(row):
                continue
            label = next(cell for cell in row.cells if cell)
            label = label.lower() if label[0].isalpha() and _SUMMARY_LABEL.fullmatch(label) else ""
            if label.startswith("sub"):
                continue
            closing.append((row, label))
            may_close = label and label not in labels_of_points
            while len(closing) > (_MOST_SUMMARY_ROWS if may_close else 0):
                point, its_label = closing.popleft()
                labels_of_points.add(its_label)
                yield point
        if all(label in _ALSO_A_NAME for _, label in closing) and len(closing) == 1:
            yield closing[0][0]

    def _parse(self, row: Row) -> list[float]:
        line, cells, _ = row
        dialect = self.dialect
        is_short = len(cells) <= max(self.used)
        if len(cells) > dialect.width or any(cells[: dialect.margin]) or (is_short and not self.gaps):
            raise UserError(
                f"{self.path}, line {line}: {len(cells)} cells, where other rows have {dialect.width}. "
                "Mend or remove it."
            )
        values = []
        for index in self.used:
            cell = cells[index] if index < len(cells) else ""
            values.append(number_in(cell, dialect.decimal))
            if not math.isfinite(values[-1]) and not self.gaps:
                raise UserError(
                    f"{self.path}, line {line}: {cell[:40]!r} is not a finite number with a decimal "
                    f"{dialect.decimal}. Mend or remove it."
                )
        return values


def places_of(columns: Sequence[str], heading: Sequence[str], path: Path) -> list[int]:
    """Where each of the named columns is. Case counts only if it tells two apart."""
    places = {name.casefold(): index for index, name in enumerate(heading)}
    places |= {name: index for index, name in enumerate(heading)}
    for name in columns:
        if name not in places and name.casefold() not in places:
            raise UserError(f"{path} has no column {name!r}. It needs: {', '.join(columns)}.")
    return [places[name if name in places else name.casefold()] for name in columns]


def number_in(cell: str, decimal: str) -> float:
    """NaN if it is none. Python would also take 1_000."""
    if "_" in cell or (decimal == "comma" and "." in cell):
        return math.nan
    if decimal == "comma":
        cell = cell.replace(",", ".")
    try:
        return float(cell.replace("−", "-"))
    except ValueError:
        return math.nan


def without_unlabelled_total(rows: np.ndarray) -> np.ndarray:
    """With NaN for a last row that is the sum of all those above it."""
    sums = np.nansum(rows[:-1], axis=0)
    stands_out = (np.abs(sums) > np.nanmax(np.abs(rows[:-1]), axis=0, initial=0)).any()
    if len(rows) > 3 and stands_out and np.allclose(rows[-1], sums, rtol=1e-4, atol=0):
        return np.vstack([rows[:-1], np.full_like(sums, np.nan)])
    return rows
