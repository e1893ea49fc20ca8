"""Tables as blocks of Arrow columns: what all of them share, and text as spreadsheets save it."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.errors import UserError, require_choice
from clsgd_lightning.formats.cells.coding import values_of
from clsgd_lightning.formats.cells.identifiers import counts_rows, names_a_record, names_an_identifier
from clsgd_lightning.formats.cells.numbers import decimal_mark, is_numeric, numbers_in
from clsgd_lightning.formats.cells.texts import Cells, folded, matches
from clsgd_lightning.formats.fields import Field
from clsgd_lightning.formats.tables.dialect import sniff
from clsgd_lightning.formats.tables.records import Records, texts_of_rows

SUMMARY_LABEL = (
    r"(?i)^((grand|sub)[ -]?)?(totals?|totale|sum|summe|somme|suma|gesamt|mean|average|avg|mittelwert|moyenne|median"
    r"|std|sd|st\.? ?dev|min|max|minimum|maximum|count|合計|合计|итого)[:.]?$"
)
_ALSO_A_NAME = ("min", "max", "count", "sd")
_MOST_CLOSING_ROWS = 8
_WORTH_A_THREAD = 4096  # rows
Places = Sequence[int | None]


class Table:
    """Columns with `labels`, which are their names if it `is_named`, and else their places from 0."""

    path: Path
    labels: list[str]
    is_named = False
    decimal = "point"
    may_be_entered = False  # at any block, without reading those before it
    set_aside: Sequence[int] = ()  # the lines that the last pass found to be totals or notes

    def blocks(self, only: int | None = None) -> Iterator[list[Cells]]:
        """Yields all columns of every block of rows, or of the block `only`."""
        raise NotImplementedError

    def numeric_places(self) -> list[int]:
        """Returns the columns of numbers that are no ids, judged by the first rows."""
        raise NotImplementedError

    def _are_ids(self, place: int, values: np.ndarray) -> bool:
        values, name = values[np.isfinite(values)], self.labels[place]
        if not self.is_named or (values % 1).any():
            return False
        is_distinct = 0 < len(values) == len(np.unique(values))
        return (
            names_an_identifier(name)
            or names_a_record(name)
            or bool(re.fullmatch(".*([ _-](?i:id)|[a-z]I[Dd])", name))
            or (is_distinct and counts_rows(name, values, is_first=False))
        )

    def places_like(self, names: Sequence[str], fields: Sequence[Field]) -> Places:
        """Returns where those columns are: by name if both sides have names. Only numbers must be there."""
        if names and self.is_named:
            optional = [name for name, field in zip(names, fields, strict=True) if field.type != "number"]
            return places_of(names, self.labels, self.path, optional if len(optional) < len(names) else ())
        places = self.numeric_places()
        if len(fields) not in (len(places), len(self.labels)):
            raise UserError(
                f"{self.path} has {len(places)} columns of numbers, and the dimension is to be {len(fields)}."
            )
        return places if len(places) == len(fields) else range(len(fields))

    def values_in(self, block: list[Cells], places: Places, fields: Sequence[Field]) -> np.ndarray:
        """Returns a block as rows (n, d), with codes for words and NaN for gaps."""

        def column(index: int) -> np.ndarray:
            place = places[index]
            return (
                np.full(len(block[0]), np.nan)
                if place is None
                else values_of(block[place], fields[index], self.decimal)
            )

        return np.stack(on_threads(column, range(len(fields)))).T

    def all_rows(self, places: Places, fields: Sequence[Field]) -> np.ndarray:
        return np.concatenate([np.empty((0, len(fields))), *(self.values_in(x, places, fields) for x in self.blocks())])

    def row_name(self, index: int) -> str:
        return f"row {index} (from 0)"


class TextTable(Table):
    """Text may have a byte-order mark, a title, a header, units, comments, empty rows and margins, and closing totals.

    has_keys: rows start with digits, so one that starts with a word is a key with its value, as instruments write them.
    """

    def __init__(
        self, path: Path, decimal: str | None, header: bool | None, encoding: str | None, has_keys: bool = False
    ) -> None:
        self.path, self.stated_decimal = path, decimal and require_choice("decimal", decimal, ("point", "comma"))
        try:
            self.dialect = sniff(path, decimal, header, encoding)
        except OSError as error:
            raise UserError(f"Cannot read {path}: {error.strerror}.") from error
        self.is_named = bool(self.dialect.heading)
        self.labels = self.dialect.heading[0] if self.is_named else list(map(str, range(self.dialect.width)))
        self.has_keys = has_keys

    @cached_property
    def _first_block(self) -> list[Cells]:
        return next(self.blocks(), [pa.array([], pa.string())] * len(self.labels))

    @cached_property
    def decimal(self) -> str:  # type: ignore[override]
        some = [cells[:: 1 + len(cells) // 2000] for cells in self._first_block]
        return self.stated_decimal or decimal_mark(pa.concat_arrays(some), self.path)

    def numeric_places(self) -> list[int]:
        numeric = self.dialect.numeric
        values = {place: numbers_in(self._first_block[place][:1000], self.decimal) for place in numeric}
        return [place for place in numeric if not self._are_ids(place, values[place])] or numeric

    def all_records(self) -> Iterator[Records]:
        """Yields every row that is not empty: title, heading, comments, data and totals."""
        delimiter = self.dialect.delimiter
        for texts, lines in texts_of_rows(self.path, self.dialect.encoding, delimiter):
            middle = max(_WORTH_A_THREAD, len(texts) // 2)
            halves = [(texts[own], delimiter, lines[own]) for own in (slice(middle), slice(middle, None)) if texts[own]]
            for records in on_threads(lambda half: Records.of(*half), halves):
                yield records.where(records.lengths > 0)

    def _label(self, cells: list[str]) -> str:
        """Returns the label of a row that may be a total or a note, "#" for a comment, and nothing for data."""
        dialect = self.dialect
        if dialect.is_comment(cells):
            return "#"
        label, *rest = (cell for cell in cells if cell)
        if self.has_keys and re.match(r"\[?[^\W\d]", cells[0]) and not is_numeric(label):
            return "#" if 0 in dialect.numeric or len(cells) != dialect.width or dialect.width < 3 else ""
        if re.match(SUMMARY_LABEL, label) and all(map(is_numeric, rest)) and dialect.numeric:
            return label.lower()
        is_note = (
            not rest
            and bool(re.search(r" |^\W+$", label))
            and len(set(dialect.numeric) - {0}) > 1
            and not is_numeric(label)
        )
        return f"note: {label}" if is_note else ""

    def records(self) -> Iterator[Records]:
        """Yields the rows that are data. Totals and notes close the table, and no other row has their label."""
        dialect, aside, labels_of_data = self.dialect, [], set()
        closing: list[tuple[Records, str]] = []
        for records in self.all_records():
            records = records.where(records.lines >= dialect.first_line)
            leading = [records.column(place) for place in range(min(3, dialect.width))]
            self.has_keys &= not len(records) or matches(leading[0], r"^[-+.]*\d").mean() > 0.5
            is_odd = matches(leading[0], r"^[#\[\pL]" if self.has_keys else "^#") | (records.lengths == 1)
            is_odd |= np.any([matches(cells, SUMMARY_LABEL) for cells in leading], axis=0)
            labels = {index: self._label(records.row(index)) for index in np.flatnonzero(is_odd).tolist()}
            is_data = np.ones(len(records), bool)
            is_data[[index for index, label in labels.items() if label == "#"]] = False
            subtotals = [index for index, label in labels.items() if label.startswith("sub")]
            is_data[subtotals] = False
            aside += records.lines[subtotals].tolist()
            last: list[int] = []
            for index in np.flatnonzero(is_data)[::-1][:_MOST_CLOSING_ROWS].tolist():
                if not labels.get(index):
                    break
                last.insert(0, index)
            is_data[last] = False
            if is_data.any():
                yield from (self._checked(held) for held, _ in closing)
                labels_of_data |= {label for _, label in closing} | {x for i, x in labels.items() if is_data[i]}
                closing = []
                yield self._checked(records.where(is_data))
            closing += [(records.where(np.array([index])), labels[index]) for index in last]
        for held, label in closing:
            is_repeated = label in labels_of_data or sum(label == other for _, other in closing) > 1
            if is_repeated or (label in _ALSO_A_NAME and len(closing) == 1):
                yield self._checked(held)
            else:
                aside += held.lines.tolist()
        self.set_aside = sorted(aside)

    def _checked(self, records: Records) -> Records:
        for index in np.flatnonzero(records.lengths > self.dialect.width)[:1]:
            raise UserError(
                f"{self.path}, line {records.lines[index]}: {records.lengths[index]} cells, where other rows have "
                f"{self.dialect.width}. Mend or remove it."
            )
        return records

    def blocks(self, only: int | None = None) -> Iterator[list[Cells]]:
        return (on_threads(records.column, range(self.dialect.width)) for records in self.records())

    @cached_property
    def lines(self) -> np.ndarray:
        """The line of each row of data."""
        return np.concatenate([np.empty(0, int), *(records.lines for records in self.records())])

    def row_name(self, index: int) -> str:
        return f"line {self.lines[index]}"


def places_of(columns: Sequence[str], heading: Sequence[str], path: Path, optional: Sequence[str] = ()) -> list[Any]:
    """Returns where each named column is, or None if it is `optional`. Case counts only if it tells two apart."""
    exact = {name: index for index, name in enumerate(heading)}
    alike = {folded(name): index for name, index in exact.items()}
    places = [exact.get(name, alike.get(folded(name))) for name in columns]
    if list(columns) == list(heading):  # where a name may repeat
        return list(range(len(columns)))
    for name in (name for name, place in zip(columns, places, strict=True) if place is None and name not in optional):
        raise UserError(f"{path} has no column {name!r}. It needs: {', '.join(columns)}.")
    return places
