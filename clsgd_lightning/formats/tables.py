"""Tables of points: .npy arrays, and text as spreadsheets save it."""

import codecs
import csv
import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError, require_choice

CHUNK = 16_384
_SNIFFED_LINES = 1000
_NUMERIC = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf|infinity)|#.+[!?]|#?N/?A", re.I)
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
_ID = re.compile(r"(?i:|#|id|idx|index|no\.?|nr\.?|.*[ _-]id|unnamed: 0)|.*[a-z](ID|Id)")
_UNIT = re.compile(r"[(\[].*|.*[/%°^²³].*|[kMGcmµμun]?(m|s|g|l|L|V|A|W|N|J|K|Pa|Hz)|-?|px|deg|rad|dB|min|h|a\.?u\.?")
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def _is_numeric(cell: str) -> bool:
    return _NUMERIC.fullmatch(cell) is not None


class Table:
    """Rows of finite numbers, read in blocks.

    Text may have a byte-order mark, a title, a header, empty rows and empty margins, and commas,
    semicolons, tabs, bars or spaces between cells. Rows of units, and columns of text or ids, are not data.
    decimal: "point" or "comma"; None reads it from the numbers, and refuses to guess for 1,234.
    rows: an array in memory, which `path` then only names.
    header: whether the first full row names the columns; None decides by whether it holds numbers.
    """

    def __init__(
        self, path: Path, decimal: str | None = None, header: bool | None = None, rows: np.ndarray | None = None
    ) -> None:
        self.path, self.rows, self.is_array = path, rows, rows is not None or path.suffix.lower() == ".npy"
        self.heading: list[list[str]] = []
        self.used: list[int] = []
        if decimal is not None:
            require_choice("decimal", decimal, ("point", "comma"))
        try:
            if not self.is_array:
                self._sniff(decimal, header)
            self.first_row: np.ndarray = next(self.blocks(0))[1][0].copy()
        except OSError as error:
            raise UserError(f"Cannot read {path}: {error.strerror}.") from error

    @property
    def names(self) -> list[str]:
        """Of the columns that are read."""
        return [self.heading[0][index] for index in self.used] if self.heading else []

    @property
    def columns(self) -> tuple[str, ...]:
        """`names`, if they tell the columns apart."""
        return tuple(self.names) if all(self.names) and len(set(self.names)) == len(self.names) else ()

    def select(self, columns: Sequence[str], count: int) -> None:
        """Reads the columns of those names, in that order. Where either side has no names, they count by position."""
        if self.is_array:
            return
        if columns and self.heading:
            places = {name.casefold(): index for index, name in enumerate(self.heading[0])}
            places |= {name: index for index, name in enumerate(self.heading[0])}
            found = [places.get(name, places.get(name.casefold())) for name in columns]
            if None in found:
                raise UserError(
                    f"{self.path} has no column {columns[found.index(None)]!r}. It needs: {', '.join(columns)}."
                )
            self.used = [index for index in found if index is not None]
        elif len(self.used) != count == len(self.numeric):
            self.used = self.numeric
        self.first_row = next(self.blocks(0))[1][0].copy()

    def all_rows(self) -> np.ndarray:
        return np.concatenate([block for _, block in self.blocks()])

    def text_rows(self) -> Iterator[list[str]]:
        """Every cell of the rows of data, as it is written."""
        return (cells + [""] * (self.width - len(cells)) for _, cells in self._data_rows())

    def count_rows(self) -> int:
        return len(self._mapped()) if self.is_array else sum(1 for _ in self._data_rows())

    def blocks(self, only: int | None = None) -> Iterator[tuple[int, np.ndarray]]:
        """(index of the first row, float64 rows (n, d)) for every block, or for block `only`."""
        if not self.is_array:
            rows, start = (self._parse(line, cells) for line, cells in self._data_rows()), 0
            while block := list(islice(rows, CHUNK)):
                if only in (None, start // CHUNK):
                    yield start, np.array(block)
                start += CHUNK
            return
        for start in range(0, len(self._mapped()), CHUNK) if only is None else [only * CHUNK]:
            values = np.array(self._mapped()[start : start + CHUNK], np.float64)  # mapped anew, to free its pages
            if len(bad := np.flatnonzero(~np.isfinite(values).all(axis=1))):
                raise UserError(f"{self.path}, row {start + bad[0]} (from 0): NaN or infinity. Remove or fill it.")
            yield start, values

    def _mapped(self) -> np.ndarray:
        try:
            array = np.lib.format.open_memmap(self.path, mode="r") if self.rows is None else self.rows
        except (ValueError, EOFError, SyntaxError) as error:
            raise UserError(f"{self.path} is not a whole .npy file of numbers: {error}") from error
        if array.ndim not in (1, 2) or array.dtype.kind not in "buif" or not array.size:
            raise UserError(f"{self.path} holds {array.dtype} of shape {array.shape}; real rows (n, d) are needed.")
        return array[:, None] if array.ndim == 1 else array

    def _rows(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        """(line number, cells) for each row that is neither empty nor a comment."""
        # Bytes of a legacy code page can only be in text, and are written back as they are.
        errors = "surrogateescape" if self.encoding == "utf-8-sig" else "replace"
        with self.path.open(encoding=self.encoding, errors=errors) as file:
            lines = (line.strip() for line in file) if delimiter == " " else file
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            try:
                for row in reader:
                    cells = [cell.strip().strip("\ufeff\u200b\x1a") for cell in row]
                    while cells and not cells[-1]:
                        cells.pop()
                    if cells and (not cells[0].startswith("#") or _is_numeric(cells[0])):
                        yield reader.line_num, cells
            except csv.Error as error:
                raise UserError(f"{self.path}, line {reader.line_num}: {error}. Save it as CSV text.") from error

    def _sniff(self, decimal: str | None, header: bool | None) -> None:
        with self.path.open("rb") as file:
            start = file.read(4096)
        if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            raise UserError(f"{self.path} is a workbook or an archive, not text. Export it as CSV.")
        self.encoding = _encoding(start)
        samples = {delimiter: list(islice(self._rows(delimiter), _SNIFFED_LINES)) for delimiter in "\t;|, "}

        def fit(delimiter: str) -> tuple[int, int]:
            rows = [[_is_numeric(cell) for cell in cells if cell] for _, cells in samples[delimiter]]
            return sum(len(row) > 1 and all(row) for row in rows), sum(len(row) > 1 and any(row) for row in rows)

        best = max(samples, key=fit)
        if decimal == "comma" and best == ",":  # one column, unless its cells are quoted
            best = "," if any("," in cell for _, cells in samples[","] for cell in cells) else ";"
        self.delimiter = best if any(fit(best)) else ";"
        sample = samples[self.delimiter]
        first = next((i for i, (_, cells) in enumerate(sample) if any(map(_is_numeric, cells))), None)
        if first is None:
            raise UserError(f"{self.path} holds no rows of numbers.")
        widths = [len(cells) for _, cells in sample[first:]]
        self.width = max(dict.fromkeys(widths), key=widths.count)
        longer = [len(cells) for _, cells in sample[max(0, first - 2) : first] if len(cells) in widths]
        self.width = max([self.width, *longer])  # a last column of notes may be mostly empty
        # A title may hold a number, as in "Run, 2024", but then a header follows it.
        for index, (_, cells) in enumerate(sample[: first + 3]):
            if index > first and len(cells) == self.width and not any(map(_is_numeric, cells)):
                first = index + 1 if not all(map(_is_numeric, sample[first][1])) else first
        if header and not (first and len(sample[first - 1][1]) == self.width):
            first += 1
        if first >= len(sample):
            raise UserError(f"{self.path} holds no rows of numbers.")
        self.first_line = sample[first][0]
        self.margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in sample[first:])
        self.heading = self._heading([cells for _, cells in sample[:first]])
        self.has_title = first > len(self.heading)
        self._find_columns([cells for _, cells in sample[first:]])
        if first and self.delimiter != " " and len(sample[first - 1][1]) > self.width > 1:
            line, names = sample[first - 1]
            raise UserError(f"{self.path}, line {line}: the column {names[-1][:40]!r} has no values. Remove it.")
        if header is None and not self.names and self.width > 1:
            counting = sample[first][1] == [str(index) for index in range(self.width)]
            if counting and any(not cell.isdigit() for _, cells in sample[first:] for cell in cells):
                raise UserError(
                    f"{self.path}, line {self.first_line}: 0, 1, … may be a header or a point. "
                    "Name the columns, or set dataset.header to true or false."
                )
        self.decimal = decimal or self._decimal_mark(sample[first:])

    def _heading(self, rows: list[list[str]]) -> list[list[str]]:
        """The row of names, and the rows of units below it."""
        full = [index for index in range(max(0, len(rows) - 3), len(rows)) if len(rows[index]) == self.width]
        if not full:
            return []
        # A title can be as wide as a narrow table.
        has_units = self.width > 2 or all(map(_UNIT.fullmatch, rows[-1]))
        start = next((i for i in full if has_units and not any(map(_is_numeric, rows[i]))), full[-1])
        return [cells + [""] * (self.width - len(cells)) for cells in rows[start:]]

    def _find_columns(self, rows: list[list[str]]) -> None:
        columns = [[cell for cell in column if cell] for column in zip_longest(*rows, fillvalue="")][: self.width]
        self.numeric = [
            i for i, cells in enumerate(columns) if cells and 2 * sum(map(_is_numeric, cells)) >= len(cells)
        ]
        names = self.heading[0] if self.heading else ["?"] * self.width
        ids = [i for i in self.numeric if _ID.fullmatch(names[i]) and all(cell.isdigit() for cell in columns[i])]
        self.used = [index for index in self.numeric if index not in ids] or self.numeric
        if not self.used:
            raise UserError(f"{self.path} holds no column of numbers.")

    def _decimal_mark(self, sample: list[tuple[int, list[str]]]) -> str:
        cells = [
            (line, cell) for line, row in sample for i, cell in enumerate(row) if i in self.used and _is_numeric(cell)
        ]
        commas = [(line, cell) for line, cell in cells if "," in cell]
        if len(commas) <= sum("." in cell for _, cell in cells):
            return "point"
        if all(_GROUPED.fullmatch(cell) for _, cell in commas):
            raise UserError(
                f"{self.path}, line {commas[0][0]}: the comma in {commas[0][1]} may mark decimals or thousands. "
                "Save it without thousands separators, or set dataset.decimal=comma (--decimal comma)."
            )
        return "comma"

    def _data_rows(self) -> Iterator[tuple[int, list[str]]]:
        return ((line, cells) for line, cells in self._rows(self.delimiter) if line >= self.first_line)

    def _parse(self, line: int, cells: list[str]) -> list[float]:
        if not max(self.used) < len(cells) <= self.width or any(cells[: self.margin]):
            raise UserError(
                f"{self.path}, line {line}: {len(cells)} cells, where other rows have {self.width}. Mend or remove it."
            )
        values = []
        for cell in (cells[index] for index in self.used):
            text = cell.replace(".", "?").replace(",", ".") if self.decimal == "comma" else cell
            try:
                values.append(float(text.replace("−", "-").replace("_", "?")))
            except ValueError:
                values.append(math.nan)
            if not math.isfinite(values[-1]):
                raise UserError(
                    f"{self.path}, line {line}: {cell[:40]!r} is not a finite number with a decimal "
                    f"{self.decimal}. Mend or remove it."
                )
        return values


def read_table(path: Path, decimal: str | None = None, header: bool | None = None) -> tuple[np.ndarray, list[str]]:
    """All rows (n, d), and the names of the columns if the file has them."""
    table = Table(path, decimal, header)
    return table.all_rows(), table.names
