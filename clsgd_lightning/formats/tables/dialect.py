"""Working out how a text table is written: its encoding, delimiter, heading, columns and decimal mark."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.tables.cells import is_numeric
from clsgd_lightning.formats.tables.records import Row, read_rows

_SNIFFED_LINES = 1000
DELIMITERS = "\t;|, "
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
ID_NAME = re.compile(r"(?i:|#|id|idx|index|no\.?|nr\.?|.*[ _-]id|unnamed: 0)|.*[a-z](ID|Id)")
_UNIT = re.compile(r"[(\[].*|.*[/%°^²³].*|[kMGcmµμun]?(m|s|g|l|L|V|A|W|N|J|K|Pa|Hz)|-?|px|deg|rad|dB|min|h|a\.?u\.?")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Dialect:
    """How one file lays out its table. Columns are counted from 0, with the `margin` of empty ones.

    heading: the row of names, and any rows of units below it. Data starts at `first_line`.
    numeric: the columns of numbers. `measured` are those that are not ids.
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


def _has_number(row: Row) -> bool:
    return any(map(is_numeric, row.cells))


def _starts_with_hash(row: Row, delimiter: str) -> bool:
    first = row.cells[0]
    names_a_column = first == "#" and delimiter != " " and len(row.cells) > 1
    return first.startswith("#") and not is_numeric(first) and not names_a_column


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise UserError(f"{path} is a workbook or an archive, not text. Export it as CSV.")
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def _sample(path: Path, encoding: str, delimiter: str) -> list[Row]:
    """The first rows, without comments. Rows with # count where they are like others that start with a label."""
    rows = read_rows(path, encoding, delimiter)
    plain = list(islice((row for row in rows if not _starts_with_hash(row, delimiter)), _SNIFFED_LINES))
    data = [row for row in plain if _has_number(row)]
    if any(is_numeric(row.cells[0]) for row in data):
        return plain
    widths = {len(row.cells) for row in data}

    def is_labelled(row: Row) -> bool:
        fits = not widths or len(row.cells) in widths
        return fits and row.cells[0] != "#" and _has_number(row)

    rows = read_rows(path, encoding, delimiter)
    kept = (row for row in rows if not _starts_with_hash(row, delimiter) or is_labelled(row))
    return list(islice(kept, _SNIFFED_LINES))


def _delimiter(samples: dict[str, list[Row]], decimal: str | None) -> str:
    def fit(delimiter: str) -> tuple[int, int]:
        """How many rows it splits into numbers alone, and how many into some."""
        rows = [[is_numeric(cell) for cell in row.cells if cell] for row in samples[delimiter]]
        split = [row for row in rows if len(row) > 1]
        return sum(map(all, split)), sum(map(any, split))

    best = max(samples, key=fit)
    if decimal == "comma" and best == ",":
        has_quoted_cells = any("," in cell for row in samples[","] for cell in row.cells)
        best = "," if has_quoted_cells else ";"
    return best if any(fit(best)) else ";"  # which leaves one column whole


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
        is_header = index > first and len(row.cells) == width and not _has_number(row)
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
            if not (ID_NAME.fullmatch(name) and all(map(str.isdigit, numbers))):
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
    if all(_GROUPED.fullmatch(cell) for _, cell in commas):
        line, cell = commas[0]
        raise UserError(
            f"{path}, line {line}: the comma in {cell} may mark decimals or thousands. "
            "Save it without thousands separators, or set dataset.decimal=comma (--decimal comma)."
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
            if wanted and wanted <= {cell.casefold() for cell in row.cells} and not any(map(_has_number, rest[:100])):
                heading, first = [row.cells], rest[0].line
                return Dialect(encoding, delimiter, "point", len(row.cells), 0, heading, index > 0, first, [], [])
    return None


def sniff(path: Path, decimal: str | None, header: bool | None, named: Sequence[str] = ()) -> Dialect:
    """From a file's first thousand rows. `decimal` and `header` are the user's word, where it is given.

    `named` are columns of words that the table has.
    """
    encoding = _encoding(path)
    samples = {delimiter: _sample(path, encoding, delimiter) for delimiter in DELIMITERS}
    if dialect := _of_words(encoding, samples, named):
        return dialect
    delimiter = _delimiter(samples, decimal)
    sample = samples[delimiter]

    first = next((index for index, row in enumerate(sample) if _has_number(row)), len(sample))
    if first < len(sample):
        width = _width(sample, first)
        first = _first_data_row(sample, first, width, header)
    if first >= len(sample):
        raise UserError(f"{path} holds no rows of numbers.")
    above = sample[:first]
    data = sample[first:]

    heading = _heading([row.cells for row in above], width)
    numeric, measured = _columns(data, heading[0] if heading else ["?"] * width)
    if not measured:
        raise UserError(f"{path} holds no column of numbers.")
    if above and delimiter != " " and len(above[-1].cells) > width > 1:
        line, names, _ = above[-1]
        raise UserError(f"{path}, line {line}: the column {names[-1][:40]!r} has no values. Remove it.")
    if header is None and not heading:
        _refuse_counting_row(path, data, width)
    return Dialect(
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal or _decimal_mark(path, data, measured),
        width=width,
        margin=min(next(index for index, cell in enumerate(row.cells) if cell) for row in data),
        heading=heading,
        has_title=len(above) > len(heading),
        first_line=data[0].line,
        numeric=numeric,
        measured=measured,
    )
