"""What the text of one cell means: a number, a word of a category, or a gap."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_DIGITS = r"(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?"
_NUMERIC = re.compile(
    rf"[-+−]?{_DIGITS}|\({_DIGITS}\)|{_DIGITS}[-−]|[-+]?(nan|inf|infinity)|#.+[!?]|#?N/?A",
    re.I,
)
_NEGATIVE = re.compile(rf"\(({_DIGITS})\)|({_DIGITS})-")  # as accountants write them
_IN_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}((,\d{3})+\.\d*|(,\d{3}){2,})")
_SPACED = re.compile(r"[-+(]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d+)?[-)]?")
GROUPED = re.compile(r"[-+−(]?[1-9]\d{0,2},\d{3}[-)]?")
_GAP = re.compile(r"|nan|NaN|null|NULL|n/a|#?N/A")  # NA may be a region, and Nan a name
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") for byte in range(128, 256)}
_SWAPPED_MARKS = str.maketrans(",.", ".,")


def as_text(text: str) -> str:
    """Bytes that were no UTF-8 are Western letters, and an accent is one with its letter."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_STRAY_BYTES))


def for_spreadsheets(text: str) -> str:
    """With an apostrophe before what a spreadsheet would run as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(f"[-+]{_DIGITS}", text)
    return f"'{text}" if is_formula else text


def _plain(cell: str) -> str:
    """In ASCII, and without the spaces or apostrophes that group thousands."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return re.sub("[ '’]", "", cell) if _SPACED.fullmatch(cell) else cell


def is_numeric(cell: str) -> bool:
    """Also of what stands for a missing number, such as NaN or #DIV/0!."""
    return bool(_NUMERIC.fullmatch(cell) or _NUMERIC.fullmatch(_plain(cell)))


def number_in(cell: str, decimal: str, is_stated: bool = False) -> float:
    """NaN if it is none. Python would also take 1_000. 1,234 counts only if the user has stated the decimal mark."""
    if "_" in cell:
        return math.nan
    if decimal == "comma":
        cell = cell.translate(_SWAPPED_MARKS)
    try:
        return float(cell)
    except ValueError:
        cell = _plain(cell)
    if _NEGATIVE.fullmatch(cell):
        cell = "-" + cell.strip("()-")
    try:
        has_thousands = _IN_THOUSANDS.fullmatch(cell) or (is_stated and GROUPED.fullmatch(cell))
        return float(cell.replace(",", "") if has_thousands else cell)
    except ValueError:
        return math.nan


def word_of(value: object) -> str:
    """Of a cell in memory. The code 3 is one word, whether it is held as an int or as a float."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    text = str(value).strip()
    if value is None or text in ("<NA>", "NaT"):
        return ""
    return text if isinstance(value, str) else text.removesuffix(".0")


class Words:
    """The codes of one column's words. Without `known` ones, it learns every word that it meets."""

    def __init__(self, known: Iterable[str] | None = None) -> None:
        self.is_open = known is None
        self.codes = {word: code for code, word in enumerate(known or ())}
        self._folded = {for_spreadsheets(as_text(word)).casefold(): code for word, code in self.codes.items()}
        self.first_unknown: str | None = None

    def filled(self, old: Iterable[Any], codes: Iterable[float]) -> list[Any]:
        """The `old` cells, with the words of those codes in their gaps."""
        words = list(self.codes)
        pairs = zip(old, codes, strict=True)
        return [words[int(code)] if code >= 0 and _GAP.fullmatch(word_of(cell)) else cell for cell, code in pairs]

    def code(self, word: str) -> float:
        """NaN for a gap, and for a word that is not known."""
        if word in self.codes:
            return self.codes[word]
        if _GAP.fullmatch(word):
            return math.nan
        if self.is_open:
            return self.codes.setdefault(word, len(self.codes))
        if (code := self._folded.get(for_spreadsheets(as_text(word)).casefold().removesuffix(".0"))) is None:
            self.first_unknown = self.first_unknown or word
        return math.nan if code is None else code
