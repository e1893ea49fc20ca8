"""Working out how a text table is written: its delimiter, and where its heading ends."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.cells.numbers import is_numeric
from clsgd_lightning.formats.tables.records import Records, encoding_of, texts_of_rows

DELIMITERS = "\t;|, "
_SNIFFED_ROWS = 1000
_SNIFFED_BYTES = 1 << 18
_DATE = re.compile(r"\d{1,4}[-/.:]\d\d?([-/.:]\d{1,4}\b.*)?")
_UNIT = re.compile(r"[(\[].*|.*[/%°^²³].*|[kMGcmµμun]?(m|s|g|l|L|V|A|W|N|J|K|Pa|Hz)|-?|px|deg|rad|dB|min|h|a\.?u\.?")


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty last ones
    width: int  # with them


@dataclass(frozen=True)
class Dialect:
    """How one file lays out its table. Columns are counted from 0.

    heading: the row of names, and any rows of units below it. Data starts at `first_line`.
    numeric: the columns that hold mostly numbers in the first rows.
    """

    encoding: str
    delimiter: str
    width: int
    heading: list[list[str]]
    has_title: bool
    first_line: int
    numeric: list[int]

    def is_comment(self, cells: list[str]) -> bool:
        """A row that starts with # is data where that is a label, and it fills the columns."""
        if not _starts_with_hash(cells, self.delimiter):
            return False
        if 0 in self.numeric or cells[0] == "#" or len(cells) > self.width:
            return True
        return not any(map(is_numeric, cells[1:])) if self.numeric else len(cells) < self.width


def has_number(cells: Sequence[str]) -> bool:
    """NA, Inf and their like may also name a column, so they count only beside nothing else."""
    numbers = [cell for cell in cells if is_numeric(cell) or _DATE.fullmatch(cell)]
    return any(map(str.isdigit, "".join(numbers))) or 0 < len(numbers) == len(cells)


def _starts_with_hash(cells: list[str], delimiter: str) -> bool:
    names_a_column = cells[0] == "#" and delimiter != " " and len(cells) > 1
    return cells[0].startswith("#") and not is_numeric(cells[0]) and not names_a_column


def _sample(path: Path, encoding: str, delimiter: str) -> list[Row]:
    """Returns the first rows, without comments. Rows with # count if they are like others that have a label."""
    rows: list[Row] = []
    for texts, lines in texts_of_rows(path, encoding, delimiter, _SNIFFED_BYTES):
        records = Records.of(texts[: 4 * _SNIFFED_ROWS], delimiter)
        filled = np.flatnonzero(records.lengths).tolist()
        rows += [Row(int(lines[index]), records.row(index), int(records.widths[index])) for index in filled]
        plain = [row for row in rows if not _starts_with_hash(row.cells, delimiter)]
        if len(plain) > 5 or len(texts) > _SNIFFED_ROWS:
            break
    plain = [row for row in rows if not _starts_with_hash(row.cells, delimiter)][:_SNIFFED_ROWS]
    data = [row for row in plain[:50] if has_number(row.cells)]
    if any(is_numeric(row.cells[0]) for row in data):
        return plain
    widths = {row.width for row in data}

    def is_labelled(row: Row) -> bool:
        return (not widths or row.width in widths) and row.cells[0] != "#" and has_number(row.cells)

    return [row for row in rows if not _starts_with_hash(row.cells, delimiter) or is_labelled(row)][:_SNIFFED_ROWS]


def best_delimiter(samples: dict[str, list[Row]], decimal: str | None) -> str:
    """`samples` are the same rows, as each candidate cuts them."""

    def fit(delimiter: str) -> tuple[bool, bool, int, int]:
        """Whether it cuts most rows alike, and a header too; how many into numbers alone, and how many into some."""
        rows = samples[delimiter][-100:]
        width, count = max(Counter(row.width for row in rows).items(), key=lambda x: x[::-1], default=(0, 0))
        split = [[is_numeric(cell) for cell in row.cells[:50] if cell] for row in rows if len(row.cells) > 1]
        has_names = any(row.width == width and not has_number(row.cells[:50]) for row in samples[delimiter][:5])
        is_even = width > 1 and 2 * count > len(rows) and (has_names or any(map(any, split)))
        if delimiter == " ":  # which also parts the words of a sentence, and a day from its hour
            is_even = is_even and 2 * sum(2 * sum(numbers) >= len(numbers) for numbers in split) > len(rows)
            return is_even, is_even and has_names, sum(map(all, split)), 0
        return is_even, is_even and has_names, sum(map(all, split)), sum(map(any, split))

    best = max(samples, key=fit)
    if decimal == "comma" and best == ",":
        return "," if any("," in cell for row in samples[","] for cell in row.cells) else ";"
    return best if any(fit(best)) else ";"


def _width(sample: list[Row], first: int, delimiter: str) -> int:
    """Returns the usual count of cells, or the heading's, whose last columns may be empty in these rows."""
    lengths = [len(row.cells) for row in sample[first:]]
    usual = max(dict.fromkeys(lengths), key=lengths.count)
    widths = {*lengths, *(row.width for row in sample[first:])}
    above = [len(row.cells) for row in sample[max(0, first - 2) : first]]
    fitting = [width for width in above if width in widths or (delimiter != " " and width == above[-1] and usual > 1)]
    return max([usual, *fitting])


def _first_data_row(sample: list[Row], first_with_number: int, width: int) -> int:
    """A title may hold a number, as in "Run, 2024", but then a header follows it."""
    first = first_with_number
    for index, row in enumerate(sample[: first_with_number + 3]):
        is_header = index > first and len(row.cells) == width and not has_number(row.cells)
        has_header = first > 0 and len(sample[first - 1].cells) == width > 2
        if is_header and not has_header and not all(map(is_numeric, sample[first].cells)):
            first = index + 1
    return first


def _heading(rows: list[Row], width: int) -> list[Row]:
    """Returns the row of names, and the rows of units below it."""
    full = [index for index in range(max(0, len(rows) - 3), len(rows)) if len(rows[index].cells) == width]
    if not full:
        return []
    start = full[-1]
    if width > 2 or all(map(_UNIT.fullmatch, rows[-1].cells)):  # a title can be as wide as a narrow table
        start = next((index for index in full if not any(map(is_numeric, rows[index].cells))), start)
    return rows[start:]


def _is_header_of_numbers(path: Path, row: Row, below: list[Row]) -> bool:
    """Years name columns, and so do pandas' 0, 1, 2 or wavelengths. Where they could be a row, the user is asked."""
    places = [place for place, cell in enumerate(row.cells) if is_numeric(cell) or _DATE.fullmatch(cell)]
    names = [row.cells[place] for place in places]
    rows = [[x.cells[place] for place in places if place < len(x.cells)] for x in below[:100]]
    others = [cell for cells in rows for cell in cells if cell]

    def are_like(pattern: str) -> bool:
        has_others = sum(bool(re.fullmatch(pattern, cell)) for cell in others) > 0.2 * len(others)
        return len(set(names)) == len(names) and all(re.fullmatch(pattern, x) for x in names) and not has_others

    def is_even(cells: list[str]) -> bool:
        return len(cells) > 1 and all(map(str.isdecimal, cells)) and len(set(np.diff(list(map(int, cells)))) - {0}) == 1

    if not places or not below:
        return False
    if are_like(r"(18|19|20)\d\d") or are_like(r"\d+[-/]\d+([-/]\d+)?"):
        return True
    is_counting = names == list(map(str, range(len(row.cells)))) and not all(map(str.isdigit, others))
    if (
        is_even(names)
        and len(set(names)) == len(names)
        and (is_counting or (len(names) > 4 and not any(map(is_even, rows))))
    ):
        raise UserError(
            f"{path}, line {row.line}: {names[0]}, {names[1]}, … may be a header or a point. "
            "Name the columns, or set dataset.header to true or false."
        )
    return False


def _names_above_words(sample: list[Row], first: int) -> int | None:
    """Returns the place of the header, if rows without a number follow it: a table's first rows may have only words."""
    widths = Counter(row.width for row in sample)
    width = max(widths, key=lambda width: (widths[width], width))
    full = [index for index, row in enumerate(sample[:first]) if len(row.cells) == width]
    if not full:
        return 0 if first == len(sample) else None
    between = [row for row in sample[full[0] + 1 : first] if row.width == width and len(row.cells) > 1]
    are_data = [row for row in between if not all(map(_UNIT.fullmatch, row.cells[1:]))]
    return full[0] if first == len(sample) or (len(are_data) > 2 and width > 2) else None


def sniff(path: Path, decimal: str | None, header: bool | None, encoding: str | None = None) -> Dialect:
    """Reads a file's first rows. The other arguments are as for `open_table`."""
    with path.open("rb") as file:
        if file.read(4) in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
            raise UserError(f"{path} is a workbook or an archive, not text. Export it as CSV.")
    encoding = encoding_of(path, encoding)
    samples = {delimiter: _sample(path, encoding, delimiter) for delimiter in DELIMITERS}
    delimiter = best_delimiter(samples, decimal)
    sample = samples[delimiter]
    if len(sample) < 2 and not any(has_number(row.cells) for row in sample):
        raise UserError(f"{path} holds no rows of numbers or words. If it is in an unusual encoding, give that.")

    first = next((index for index, row in enumerate(sample) if has_number(row.cells)), len(sample))
    if (names := _names_above_words(sample, first)) is not None:
        first = names + (header is not False)
        heading, width = sample[names:first], max(len(row.cells) for row in sample[names : first + 1])
    else:
        width = _width(sample, first, delimiter)
        first = _first_data_row(sample, first, width)
        first, top = _after_keys(sample, first)
        heading = _heading(sample[top:first], width)
    if not heading and first < len(sample) and header is not False:
        is_header = header or _is_header_of_numbers(path, sample[first], sample[first + 1 :])
        heading, first = ([sample[first]], first + 1) if is_header else ([], first)
    if not (data := sample[first:]):
        raise UserError(f"{path} holds no rows of numbers or words below its header.")
    width = (
        max(width, len(heading[0].cells))
        if heading
        else max(width, *(len(row.cells) for row in data if row.width == data[0].width))
    )

    columns = ([row.cells[place] for row in data if place < len(row.cells)] for place in range(width))
    numeric = [
        place for place, cells in enumerate(columns) if 0 < sum(map(bool, cells)) <= 2 * sum(map(is_numeric, cells))
    ]
    names_and_units = [row.cells + [""] * (width - len(row.cells)) for row in heading]
    return Dialect(encoding, delimiter, width, names_and_units, first > len(heading), data[0].line, numeric)


def _after_keys(sample: list[Row], first: int) -> tuple[int, int]:
    """Instruments write keys and values above the header. Returns the first row of data, and the first after them."""
    led = [index for index in range(first, len(sample)) if sample[index].cells[0].lstrip("-+.")[:1].isdigit()]
    if 2 * len(led) > len(sample) - first and led[0] > first and not has_number(sample[led[0] - 1].cells):
        return led[0], max(index for index in range(led[0]) if has_number(sample[index].cells)) + 1
    return first, 0
