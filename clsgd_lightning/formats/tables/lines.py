"""A text table for a private sketch. A line is read by itself, the settings and the header, which are public."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby, islice
from pathlib import Path

import pyarrow as pa

from clsgd_lightning.compute.spans import CHUNK
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.cells.texts import Cells, folded, matches
from clsgd_lightning.formats.tables.dialect import DELIMITERS, Row, best_delimiter, has_number
from clsgd_lightning.formats.tables.reading import SUMMARY_LABEL, Table
from clsgd_lightning.formats.tables.records import Records, encoding_in, named_encoding, open_text


@lru_cache(1 << 16)
def _decoded(stretch: str) -> str:
    content = stretch.encode("latin-1")
    return content.decode(named_encoding(encoding_in(content), b""), "replace")


def _cells_in(line: str, delimiter: str) -> list[str]:
    return Records.of([line], delimiter).row(0)


def _header_in(line: str, names: set[str], is_declared: bool) -> tuple[str, list[str]] | None:
    """Returns the delimiter and the cells of a line that has all of the `names` as cells, and no values beside them."""
    if not all(name.lstrip("'") in folded(line) for name in names if '"' not in name):
        return None
    marks = [mark for mark in DELIMITERS[:-1] if mark in line] or ", "
    splits = sorted(((mark, _cells_in(line, mark)) for mark in marks), key=lambda split: -len(split[1]))
    for mark, cells in splits if names else splits[:1]:
        is_counting = not names and cells == [str(place) for place in range(len(cells))]  # as pandas names columns
        has_values = has_number([x for x in cells if folded(x) not in names]) or not "".join(cells).isprintable()
        if names <= set(map(folded, cells)) and ((names and is_declared) or is_counting or not has_values):
            return mark, cells
    return None


class Lines(Table):
    """With `names`, the header is the first line that has them all. Without, it is a declared first line."""

    def __init__(
        self, path: Path, decimal: str | None, header: bool | None, names: Sequence[str], encoding: str | None
    ) -> None:
        self.path, self.decimal = path, decimal  # type: ignore[assignment]
        with path.open("rb") as file:
            start = file.read(32)
        usual = encoding and named_encoding(encoding, start)
        if re.search("2022|utf-7|hz|escape", usual or ""):
            raise UserError(f"In {usual}, one line changes how the next is read. For privacy, save {path} as UTF-8.")
        wide = usual or named_encoding(encoding_in(start), start)
        has_header = header or (header is None and names)
        # The file's first bytes choose UTF-16 or UTF-32 only if they lead to a header.
        for self.encoding in dict.fromkeys([wide if wide.startswith(("utf-16", "utf-32")) else usual, usual]):
            for number, line in enumerate(islice(self._all_lines(), None if names else 1) if has_header else ()):
                if found := _header_in(line, set(map(folded, names)), bool(header)):
                    self._header_line, (self.delimiter, self.labels), self.is_named = number, found, True
                    return
        self._header_line, self.delimiter, self.labels = -1, "", []
        if header:
            cause = f"No line of {path} holds the names {', '.join(names)}" if names else f"{path} starts with values"
            raise UserError(f"{cause}. Check the header and dataset.encoding, or set dataset.header=false.")

    def _all_lines(self) -> Iterator[str]:
        """Where no encoding is known, each stretch between two digits is decoded by itself."""
        with open_text(self.path, self.encoding or "latin-1") as file:
            for line in (line.replace("\0", "") for line in file):  # as UTF-16 pads its numbers
                if not self.encoding and not line.isascii():
                    line = re.sub(r"[^\d\r\n]+", lambda stretch: _decoded(stretch[0]), line)
                if line.strip():
                    yield line

    def _delimiter_of(self, line: str) -> str:
        marks = [mark for mark in DELIMITERS if mark in line]
        if self.delimiter or len(marks) < 2:
            return self.delimiter or "".join(marks) or ";"
        splits = {mark: _cells_in(line, mark) for mark in marks}
        return best_delimiter({mark: [Row(0, cells, len(cells))] for mark, cells in splits.items()}, self.decimal)

    def records(self, own: slice) -> Iterator[Records]:
        """Yields each line but the header. `own` picks among the lines."""
        lines = (line for number, line in enumerate(self._all_lines()) if number != self._header_line)
        picked = islice(lines, own.start, None, own.step)
        while block := sorted((self._delimiter_of(line), line) for line in islice(picked, CHUNK)):
            for delimiter, alike in groupby(block, key=lambda entry: entry[0]):
                yield Records.of([line for _, line in alike], delimiter)

    def own_blocks(self, width: int, own: slice, may_be_totals: bool) -> Iterator[list[Cells]]:
        """Yields the first `width` columns of the lines that are not wider than the header, and no totals."""
        for records in self.records(own):
            is_row = (records.lengths <= len(self.labels)) | (not self.is_named)
            if may_be_totals:
                is_row &= ~matches(records.column(0), SUMMARY_LABEL) | matches(records.column(0), "^.{0,3}$")
            rows = records.where(is_row & (records.lengths > 0))
            yield [rows.column(place) if len(rows) else pa.array([], pa.string()) for place in range(width)]
