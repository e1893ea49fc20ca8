"""Working out how a text table is written: its delimiter, heading, columns and decimal mark."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.tables.cells import GROUPED, is_numeric
from clsgd_lightning.formats.tables.records import Row, encoding_of, read_rows

_SNIFFED_LINES = 1000
DELIMITERS = "\t;|, "
_ID_NAME = re.compile(r"(?i:|#|id|.*[ _-]id|unnamed: 0)|.*[a-z](ID|Id)")
_MAY_NAME_AN_ID = re.compile(r"idx|index|no\.?|nr\.?", re.I)  # or nitric oxide, or a UV index
_KEY = re.compile(r"\[?[^\W\d]")
_UNIT = re.compile(r"[(\[].*|.*[/%°^²³].*|[kMGcmµμun]?(m|s|g|l|L|V|A|W|N|J|K|Pa|Hz)|-?|px|deg|rad|dB|min|h|a\.?u\.?")


@dataclass(frozen=True)
class Dialect:
    """How one file lays out its table. Columns are counted from 0, with the `margin` of empty ones.

    heading: the row of names, and any rows of units below it. Data starts at `first_line`.
    numeric: the columns of numbers. `measured` are those that are not ids.
    is_keyed: rows start with digits, so one that starts with a word, above or below them, is a key with its value.
    """

    encoding: str
    delimiter: str
    decimal: str
    width: int
    margin: int
    heading: list[list[str]]
    has_title: bool
    first_line: int
    numeric: list[int]
    measured: list[int]
    is_keyed: bool = False

    def is_key(self, row: Row) -> bool:
        may_be_label = 0 not in self.measured and len(row.cells) == self.width > 2
        return self.is_keyed and not may_be_label and bool(_KEY.match(row.cells[0])) and not is_numeric(row.cells[0])

    def is_comment(self, row: Row) -> bool:
        """A row that starts with # is data where that is a label, and numbers follow in their columns."""
        if not _starts_with_hash(row, self.delimiter):
            return False
        if row.line < self.first_line or 0 in self.measured or row.cells[0] == "#":
            return True
        if not self.measured:
            return len(row.cells) != self.width
        fits = max(self.measured) < len(row.cells) <= self.width
        return not (fits and any(is_numeric(row.cells[index]) for index in self.measured))


def is_id(name: str, values: Sequence[object] | None = None) -> bool:
    """Of a column of whole numbers. Without its `values`, the name alone must tell."""
    if not _MAY_NAME_AN_ID.fullmatch(name):
        return bool(_ID_NAME.fullmatch(name))
    if values is None or name == "NO":
        return name != "NO" or (values is not None and set(np.diff(np.array(values, float))) == {1})
    return len(set(values)) == len(values)


def has_number(cells: Sequence[str]) -> bool:
    """NA, Inf and their like may also name a column, so they count only beside nothing else."""
    numbers = [cell for cell in cells if is_numeric(cell)]
    return any(map(str.isdigit, "".join(numbers))) or 0 < len(numbers) == len(cells)


def _starts_with_hash(row: Row, delimiter: str) -> bool:
    first = row.cells[0]
    names_a_column = first == "#" and delimiter != " " and len(row.cells) > 1
    return first.startswith("#") and not is_numeric(first) and not names_a_column


def _sample(path: Path, encoding: str, delimiter: str) -> list[Row]:
    """The first rows, without comments. Rows with # count where they are like others that start with a label."""
    rows = read_rows(path, encoding, delimiter)
    plain = list(islice((row for row in rows if not _starts_with_hash(row, delimiter)), _SNIFFED_LINES))
    data = [row for row in plain if has_number(row.cells)]
    if any(is_numeric(row.cells[0]) for row in data):
        return plain
    widths = {len(row.cells) for row in data}

    def is_labelled(row: Row) -> bool:
        fits = not widths or len(row.cells) in widths
        return fits and row.cells[0] != "#" and has_number(row.cells)

    rows = read_rows(path, encoding, delimiter)
    kept = (row for row in rows if not _starts_with_hash(row, delimiter) or is_labelled(row))
    return list(islice(kept, _SNIFFED_LINES))


def best_delimiter(samples: dict[str, list[list[str]]], decimal: str | None, usual: str = ";") -> str:
    """`samples` are the same rows, as each candidate cuts them. The `usual` one is for rows without numbers."""

    def fit(delimiter: str) -> tuple[int, int]:
        """How many rows it splits into numbers alone, and how many into some."""
        rows = [[is_numeric(cell) for cell in cells if cell] for cells in samples[delimiter]]
        split = [row for row in rows if len(row) > 1]
        return sum(map(all, split)), sum(map(any, split))

    best = max(samples, key=fit)
    if decimal == "comma" and best == ",":
        return "," if any("," in cell for cells in samples[","] for cell in cells) else ";"
    return best if any(fit(best)) else usual


def _width(sample: list[Row], first: int) -> int:
    """The usual count of cells, or the heading's where a last column of notes is mostly empty."""
    widths = [len(row.cells) for row in sample[first:]]
    usual = max(dict.fromkeys(widths), key=widths.count)
    above = [len(row.cells) for row in sample[max(0, first - 2) : first]]
    return max([usual, *(width for width in above if width in widths)])


def _first_data_row(sample: list[Row], first_with_number: int, width: int, header: bool | None) -> int:
    """A title may hold a number, as in "Run, 2024", but then a header follows it."""
    first = first_with_number
    for index, row in enumerate(sample[: first_with_number + 3]):
        is_header = index > first and len(row.cells) == width and not has_number(row.cells)
        if is_header and not all(map(is_numeric, sample[first].cells)):
            first = index + 1
    has_header = first > 0 and len(sample[first - 1].cells) == width
    return first + 1 if header and not has_header else first


def _heading(rows: list[list[str]], width: int) -> list[list[str]]:
    """The row of names, and the rows of units below it."""
    full = [index for index in range(max(0, len(rows) - 3), len(rows)) if len(rows[index]) == width]
    if not full:
        return []
    start = full[-1]
    if width > 2 or all(map(_UNIT.fullmatch, rows[-1])):  # a title can be as wide as a narrow table
        start = next((index for index in full if not any(map(is_numeric, rows[index]))), start)
    return [cells + [""] * (width - len(cells)) for cells in rows[start:]]


def _columns(data: list[Row], names: list[str]) -> tuple[list[int], list[int]]:
    """Those that hold mostly numbers, and those of them that are not ids."""
    numeric = []
    measured = []
    columns = zip_longest(*(row.cells for row in data), fillvalue="")
    for index, (name, column) in enumerate(zip(names, columns, strict=False)):
        cells = [cell for cell in column if cell]
        numbers = list(filter(is_numeric, cells))
        if cells and 2 * len(numbers) >= len(cells):
            numeric.append(index)
            if not (all(map(str.isdecimal, numbers)) and is_id(name, numbers)):
                measured.append(index)
    return numeric, measured or numeric


def _decimal_mark(path: Path, data: list[Row], columns: list[int]) -> str:
    numbers = [
        (row.line, cell) for row in data for i, cell in enumerate(row.cells) if i in columns and is_numeric(cell)
    ]
    commas = [(line, cell) for line, cell in numbers if "," in cell]
    by_comma = sum(cell.rfind(",") > cell.rfind(".") and cell.count(",") == 1 for _, cell in commas)
    if by_comma <= sum(cell.rfind(".") > cell.rfind(",") and cell.count(".") == 1 for _, cell in numbers):
        return "point"
    if all(GROUPED.fullmatch(cell) for _, cell in commas):
        line, cell = commas[0]
        raise UserError(
            f"{path}, line {line}: the comma in {cell} may mark decimals or thousands. "
            "Set dataset.decimal (--decimal) to point or comma."
        )
    return "comma"


def _refuse_counting_row(path: Path, data: list[Row], width: int) -> None:
    """pandas names columns 0, 1, 2, which could also be a point."""
    counts = width > 1 and data[0].cells == [str(index) for index in range(width)]
    if counts and not all(cell.isdigit() for row in data for cell in row.cells):
        raise UserError(
            f"{path}, line {data[0].line}: 0, 1, … may be a header or a point. "
            "Name the columns, or set dataset.header to true or false."
        )


def _of_words(encoding: str, samples: dict[str, list[Row]], named: Sequence[str]) -> Dialect | None:
    """Of a table without numbers, whose header is known by the names in it."""
    wanted = {name.casefold() for name in named}
    for delimiter, sample in samples.items():
        for index, row in enumerate(sample[:-1]):
            rest = sample[index + 1 :]
            if (
                wanted
                and wanted <= {cell.casefold() for cell in row.cells}
                and not any(has_number(x.cells) for x in rest[:100])
            ):
                heading, first = [row.cells], rest[0].line
                return Dialect(encoding, delimiter, "point", len(row.cells), 0, heading, index > 0, first, [], [])
    return None


def sniff(
    path: Path, decimal: str | None, header: bool | None, named: Sequence[str] = (), encoding: str | None = None
) -> Dialect:
    """From a file's first thousand rows. The other arguments are as for `Table`."""
    with path.open("rb") as file:
        if file.read(4) in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
            raise UserError(f"{path} is a workbook or an archive, not text. Export it as CSV.")
    encoding = encoding_of(path, encoding)
    samples = {delimiter: _sample(path, encoding, delimiter) for delimiter in DELIMITERS}
    if dialect := _of_words(encoding, samples, named):
        return dialect
    delimiter = best_delimiter({mark: [row.cells for row in rows] for mark, rows in samples.items()}, decimal)
    sample = samples[delimiter]

    first = next((index for index, row in enumerate(sample) if has_number(row.cells)), len(sample))
    if first < len(sample):
        width = _width(sample, first)
        first = _first_data_row(sample, first, width, header)
    if first >= len(sample):
        raise UserError(f"{path} holds no rows of numbers. If it is in an unusual encoding, give that.")
    led_by_digits = [index for index in range(first, len(sample)) if sample[index].cells[0].lstrip("-+.")[:1].isdigit()]
    is_keyed = 2 * len(led_by_digits) > len(sample) - first
    top = 0  # of the rows that may be the heading
    if is_keyed and led_by_digits[0] > first and not has_number(sample[led_by_digits[0] - 1].cells):
        first = led_by_digits[0]
        top = max(index for index in range(first) if has_number(sample[index].cells)) + 1
    above, data = sample[top:first], sample[first:]

    heading = _heading([row.cells for row in above], width)
    numeric, measured = _columns(data, heading[0] if heading else ["?"] * width)
    if not measured:
        raise UserError(f"{path} holds no column of numbers.")
    if above and delimiter != " " and len(above[-1].cells) > width > 1:
        line, names, _ = above[-1]
        raise UserError(f"{path}, line {line}: the column {names[-1][:40]!r} has no values. Remove it.")
    if header is None and not heading:
        _refuse_counting_row(path, data, width)
    decimal = decimal or _decimal_mark(path, data, measured)
    margin = min(next(index for index, cell in enumerate(row.cells) if cell) for row in data)
    has_title, start = first > len(heading), data[0].line
    return Dialect(encoding, delimiter, decimal, width, margin, heading, has_title, start, numeric, measured, is_keyed)
