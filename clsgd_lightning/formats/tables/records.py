"""The one way from a text file to rows of cells, and back. A stray quote cannot swallow the rows after it."""

import codecs
import json
import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.formats.tables.cells import as_text, is_numeric

_MOST_LINES_IN_A_ROW = 1000
_INVISIBLE = "\ufeff\u200b\x1a\0"
_QUOTED = r'[ \ufeff]*+"(?P<quoted>(?:[^"]|"")*+)"'


class Row(NamedTuple):
    """`line` is the number of its last line, and `text` is the row as it is written, with its line end."""

    line: int
    cells: list[str]
    text: str


def encoding_of(path: Path, given: str | None = None) -> str:
    """The given one, or the kind of Unicode that the file starts in. A byte-order mark stays, as a character."""
    with path.open("rb") as file:
        start = file.read(4)
    try:
        name = codecs.lookup(given or json.detect_encoding(start)).name.removesuffix("-sig")
        "".encode(name)
    except LookupError as error:
        raise UserError(f"{given} is not the name of an encoding, such as cp1252 or utf-16.") from error
    byte_order = "-be" if start.lstrip(b"\0").startswith(codecs.BOM_UTF16_BE) else "-le"
    return name + byte_order if name in ("utf-16", "utf-32") else name


def open_text(path: Path, encoding: str, mode: str = "r") -> IO[str]:
    """A line ends at LF, CR or CRLF, and keeps its end. Bytes that the encoding lacks are written back as they were."""
    errors = "replace" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
    return path.open(mode, encoding=encoding, errors=errors, newline="")


def _tokens(text: str, delimiter: str) -> list[re.Match[str]]:
    """A quote that never closes is a letter."""
    mark = re.escape(delimiter)
    before, plain = (" *+", "[^ ]+") if delimiter == " " else (f"(?:^|{mark})", "")
    return list(re.finditer(f"{before}(?P<cell>{_QUOTED}(?P<after>[^{mark}]*)|{plain or f'[^{mark}]*'})", text))


def cells_in(text: str, delimiter: str) -> list[str]:
    """Of one row, without its empty last cells."""
    text = as_text(text.rstrip("\r\n"))
    if '"' in text:
        tokens = _tokens(text, delimiter)
        cells = [x["cell"] if x["quoted"] is None else x["quoted"].replace('""', '"') + x["after"] for x in tokens]
    else:
        cells = [cell for cell in text.split(" ") if cell] if delimiter == " " else text.split(delimiter)
    cells = [cell.strip().strip(_INVISIBLE) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _leaves_a_quote_open(text: str, delimiter: str) -> bool:
    tokens = _tokens(text, delimiter) if '"' in text else []
    return any(x["quoted"] is None and x["cell"].lstrip(" \ufeff").startswith('"') for x in tokens)


def _pattern(cells: list[str]) -> object:
    """Where the numbers are, or else how many cells there are."""
    return tuple(index for index, cell in enumerate(cells) if is_numeric(cell)) or len(cells)


def _lines_in_row(lines: list[str], delimiter: str, above: list[str]) -> int:
    """Of a row whose first line leaves a quote open: 1 if it never closes, or if a line inside it is like a row."""
    first = cells_in(lines[0], delimiter)
    patterns = {_pattern(above), _pattern(first)} - {0, 1}
    for count, line in enumerate(lines[1:], 2):
        closes = '"' in line and not _leaves_a_quote_open("".join(lines[:count]), delimiter)
        is_like_a_row = _pattern(cells_in(line.replace('"', "'"), delimiter)) in patterns
        if closes or is_like_a_row:
            return count if closes and (not is_like_a_row or _pattern(first) == len(first) < len(above)) else 1
    return 1


def read_rows(path: Path, encoding: str, delimiter: str, empty: bool = False) -> Iterator[Row]:
    """Every row, and with `empty` also those without cells. A quoted cell may hold line breaks."""
    ahead: deque[str] = deque()
    above: list[str] = []
    number = 0
    with open_text(path, encoding) as file:
        while text := (ahead.popleft() if ahead else file.readline()):
            count = 1
            if _leaves_a_quote_open(text, delimiter) and not text.startswith("#"):
                ahead.extend(islice(file, _MOST_LINES_IN_A_ROW - len(ahead)))
                count = _lines_in_row([text, *ahead], delimiter, above)
                text += "".join(ahead.popleft() for _ in range(count - 1))
            number += count
            cells = cells_in(text, delimiter)
            above = cells or above
            if cells or empty:
                yield Row(number, cells, text)


def rewrite(
    source: Path, target: Path, encoding: str, delimiter: str, changes_of: Callable[[Row], Mapping[int, str]]
) -> None:
    """Copies a file, with new text in the cells whose places `changes_of(row)` names. Every other byte stays."""
    with atomic_path(target) as partial, open_text(partial, encoding, "w") as file:
        for row in read_rows(source, encoding, delimiter, empty=True):
            text = row.text
            if changes := changes_of(row):
                body = text.rstrip("\r\n")
                text = body + delimiter * (max(changes) + 1 - len(_tokens(body, delimiter))) + text[len(body) :]
                tokens = _tokens(text.rstrip("\r\n"), delimiter)
                for place in sorted(changes, reverse=True):
                    token, new = tokens[place], changes[place]
                    new = f'"{new}"' if delimiter in new and token["quoted"] is None else new
                    old = token["cell"].strip().strip(f'" {_INVISIBLE}')
                    text = (
                        text[: token.start("cell")]
                        + (token["cell"].replace(old, new, 1) if old else new)
                        + text[token.end("cell") :]
                    )
            file.write(text)
