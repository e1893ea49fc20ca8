"""The one way from a text file to rows of cells, and back. A stray quote cannot swallow the rows after it."""

import codecs
import csv
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

import chardet
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.formats.cells.numbers import is_numeric
from clsgd_lightning.formats.cells.texts import Cells, flags

BLOCK_BYTES = 1 << 22
_ENCODINGS = (
    "utf-8",
    "utf-8-sig",
    "cp1252",
    *(f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-be", "-le")),
)
_MOST_LINES_IN_A_ROW = 1000
_BLANK = " \t\r\n\v\f\x1c\x1d\x1e\x1f\x85\xa0\u2009\u202f\u2028\u2029\u3000\ufeff\u200b\x1a\0"
_QUOTED = r'[ \ufeff]*+"(?P<quoted>(?:[^"]|"")*+)"'
_APART = "\x1f"  # between the cells of a row that had quotes


def encoding_in(content: bytes) -> str:
    return chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1)["encoding"] or "utf-8"


def named_encoding(given: str, start: bytes) -> str:
    """Returns the codec that leaves a byte-order mark in the text, so that it is written back."""
    try:
        name = codecs.lookup(given).name.removesuffix("-sig")
        "".encode(name)
    except LookupError as error:
        raise UserError(f"{given} is not the name of an encoding, such as cp1252 or utf-16.") from error
    byte_order = "-be" if start.lstrip(b"\0").startswith(codecs.BOM_UTF16_BE) else "-le"
    return name + byte_order if name in ("utf-16", "utf-32") else name


def encoding_of(path: Path, given: str | None = None) -> str:
    """Returns the given encoding, or that of the file's first block that is more than ASCII."""
    with path.open("rb") as file:
        start = file.read(1 << 16) + file.readline(1 << 16)
        later = (block + file.readline(1 << 16) for block in iter(partial(file.read, 1 << 16), b""))
        telling = next((block for block in later if not block.isascii()), start) if start.isascii() else start
    return named_encoding(given or encoding_in(start if b"\0" in start else telling), start)


def open_text(path: Path, encoding: str, mode: str = "r") -> IO[str]:
    """A line ends at LF, CR or CRLF, and keeps its end. Bytes that the encoding lacks are written back as they were."""
    errors = "replace" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
    return path.open(mode, encoding=encoding, errors=errors, newline="")


def _array(texts: list[str]) -> Cells:
    try:
        return pa.array(texts, pa.string())
    except UnicodeError:
        return pa.array([text.encode(errors="replace") for text in texts], pa.string())


def _unquoted(text: str, delimiter: str) -> str:
    """A quote that never closes is a letter."""
    line = text.lstrip("\ufeff").rstrip("\r\n").replace(_APART, " ")
    try:
        cells, *_ = csv.reader([line, delimiter], delimiter=delimiter, skipinitialspace=True)
        is_closed = bool(_)
    except csv.Error:
        is_closed = False
    return _APART.join(cells if is_closed else line.split(delimiter))


@dataclass(frozen=True)
class Records:
    """Rows of cells, of any widths. `lines` are the numbers of their last lines."""

    lines: np.ndarray
    cells: Cells  # of all rows, one after another
    starts: np.ndarray
    ends: np.ndarray  # before a row's empty last cells
    widths: np.ndarray  # with those

    @classmethod
    def of(cls, texts: list[str], delimiter: str, lines: np.ndarray | None = None) -> "Records":
        """Cuts each text by itself."""
        rows, mark = _array(texts), delimiter
        if delimiter == " ":
            rows = pc.replace_substring_regex(pc.ascii_trim_whitespace(rows), " +", " ")
        if (has_quotes := flags(pc.match_substring(rows, '"'))).any():
            unquoted = _array([_unquoted(text, delimiter) for text in rows.filter(has_quotes).to_pylist()])
            rows = pc.replace_substring(pc.replace_substring(rows, _APART, " "), delimiter, _APART)
            rows, mark = pc.replace_with_mask(rows, pa.array(has_quotes), unquoted), _APART
        split = pc.split_pattern(rows, mark)
        cells, offsets = pc.utf8_trim(split.values, _BLANK), split.offsets.to_numpy()
        is_filled = pc.binary_length(cells).to_numpy() > 0
        ends = offsets[1:]
        if not is_filled[ends - 1].all():
            after_last = np.maximum.accumulate(np.where(is_filled, np.arange(1, len(cells) + 1, dtype=np.int32), 0))
            ends = np.maximum(offsets[:-1], after_last[ends - 1])
        return cls(np.arange(len(texts)) if lines is None else lines, cells, offsets[:-1], ends, np.diff(offsets))

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, chosen: np.ndarray) -> "Records":
        return Records(self.lines[chosen], self.cells, self.starts[chosen], self.ends[chosen], self.widths[chosen])

    @property
    def lengths(self) -> np.ndarray:
        return self.ends - self.starts

    def row(self, index: int) -> list[str]:
        return self.cells[self.starts[index] : self.ends[index]].to_pylist()

    def column(self, place: int) -> Cells:
        is_short = self.widths <= place
        if not is_short.any():
            return self.cells.take(self.starts + place)
        return self.cells.take(pa.array(self.starts + place, mask=is_short)).fill_null("")


def _tokens(text: str, delimiter: str) -> list[re.Match[str]]:
    """Returns where each cell of a row is written."""
    mark = re.escape(delimiter)
    before, plain = (" *+", "[^ ]+") if delimiter == " " else (f"(?:^|{mark})", "")
    return list(re.finditer(f"{before}(?P<cell>{_QUOTED}[^{mark}]*|{plain or f'[^{mark}]*'})", text))


def _leaves_a_quote_open(text: str, delimiter: str) -> bool:
    return any(x["quoted"] is None and x["cell"].lstrip(" \ufeff").startswith('"') for x in _tokens(text, delimiter))


def _lines_in_row(lines: list[str], delimiter: str, above: str) -> int:
    """Returns the lines of a row that opens a quote: 1 if it never closes, or if a line in it has a row's numbers."""

    def numbers(text: str) -> tuple[int, ...]:
        cells = (token["cell"].strip(_BLANK + '"') for token in _tokens(text, delimiter))
        return tuple(place for place, cell in enumerate(cells) if is_numeric(cell))

    patterns = {numbers(above), numbers(lines[0])} - {()}
    is_cut_short = not numbers(lines[0]) and len(_tokens(lines[0], delimiter)) < len(_tokens(above, delimiter))
    for count, line in enumerate(lines[1:], 2):
        closes = '"' in line and not _leaves_a_quote_open("".join(lines[:count]), delimiter)
        is_like_a_row = numbers(line.replace('"', "'")) in patterns
        if closes or is_like_a_row:
            return count if closes and (is_cut_short or not is_like_a_row) else 1
    return 1


def texts_of_rows(
    path: Path, encoding: str, delimiter: str, size: int = BLOCK_BYTES
) -> Iterator[tuple[list[str], np.ndarray]]:
    """Yields blocks of rows as they are written, with each one's last line. A cell may hold line breaks."""
    done, above = 0, ""
    with open_text(path, encoding) as file:
        while texts := file.readlines(size):
            counts = np.ones(len(texts), int)
            if '"' in "".join(texts) and any(text.count('"') % 2 for text in texts):
                texts, counts = _with_whole_quotes(texts, file, delimiter, above)
            yield texts, done + counts.cumsum()
            done, above = done + counts.sum(), texts[-1]


def _with_whole_quotes(lines: list[str], file: IO[str], delimiter: str, above: str) -> tuple[list[str], np.ndarray]:
    texts, counts, place = [above], [], 0
    while place < len(lines):
        line, count = lines[place], 1
        if line.count('"') % 2 and not line.startswith("#") and _leaves_a_quote_open(line, delimiter):
            count = _lines_in_row(lines[place : place + _MOST_LINES_IN_A_ROW], delimiter, texts[-1])
            if count == 1 and (more := list(islice(file, max(0, place + _MOST_LINES_IN_A_ROW - len(lines))))):
                lines += more
                continue
        texts.append("".join(lines[place : place + count]))
        counts.append(count)
        place += count
    return texts[1:], np.array(counts)


def rewrite(
    source: Path, target: Path, encoding: str, delimiter: str, lines: np.ndarray, new: Mapping[int, Cells]
) -> None:
    """Copies a file. `new` has, for some columns, a text or null for each of those lines. Every other byte stays."""
    with atomic_path(target) as unfinished, open_text(unfinished, encoding, "w") as file:
        for texts, numbers in texts_of_rows(source, encoding, delimiter):
            first, last = np.searchsorted(lines, [numbers[0], numbers[-1] + 1])
            changes = zip(*(cells[first:last].to_pylist() for cells in new.values()), strict=True)
            for index, cells in zip(np.searchsorted(numbers, lines[first:last]).tolist(), changes, strict=False):
                own = {place: cell for place, cell in zip(new, cells, strict=True) if cell is not None}
                texts[index] = _changed(texts[index], delimiter, own) if own else texts[index]
            file.writelines(texts)


def _changed(text: str, delimiter: str, changes: Mapping[int, str]) -> str:
    body = text.rstrip("\r\n")
    end = text[len(body) :]
    if len(tokens := _tokens(body, delimiter)) <= max(changes):
        body += delimiter * (max(changes) + 1 - len(tokens))
        tokens = _tokens(body, delimiter)
    for place in sorted(changes, reverse=True):
        token, new = tokens[place], changes[place]
        old = token["cell"].strip(_BLANK + '"')
        needs_quotes = delimiter in new or '"' in new
        new = '"' + new.replace('"', '""') + '"' if needs_quotes else token["cell"].replace(old, new, 1) if old else new
        body = body[: token.start("cell")] + new + body[token.end("cell") :]
    return body + end
