"""Cells as text, and the few array functions that all of their types share."""

import re
import unicodedata
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Cells = Any  # an Arrow array
GAP = r"^(|nan|NaN|null|NULL|n/a|#?N/A|<NA>|NaT)$"  # NA may be a region, and Nan a name
_FORMULA = r"\s*[-=+@]"
_HARMLESS = r"[-+][\d .,()-]+([eE][-+]?\d+)?"  # a number, or a phone's


def for_spreadsheets(text: str) -> str:
    """Returns the text, with an apostrophe before it if a spreadsheet would run it as a formula."""
    return f"'{text}" if re.match(_FORMULA, text) and not re.fullmatch(_HARMLESS, text) else text


def folded(text: str) -> str:
    """Returns what the spellings of one word or name have in common."""
    return for_spreadsheets(unicodedata.normalize("NFC", text)).casefold()


def word_of(value: object) -> str:
    """Returns the text of a Python object. The code 3 is one word, whether it is held as an int or as a float."""
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    text = "" if value is None else str(value).strip().encode(errors="replace").decode()
    return text if isinstance(value, str) else re.sub(r"^(<NA>|NaT|nan)$|\.0$", "", text)


def texts_of(cells: Cells) -> Cells:
    """Returns cells of any type as text, in which a null is empty."""
    try:
        is_float = pa.types.is_floating(cells.type) or pa.types.is_boolean(cells.type)  # as Python spells them
        texts = None if is_float else cells.cast(pa.string())
    except pa.ArrowException:
        texts = None
    if texts is None:
        texts = pa.array(map(word_of, cells.to_pylist()), pa.string())
    return texts.fill_null("") if texts.null_count else texts


def is_text(cells: Cells) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def flags(condition: Cells) -> np.ndarray:
    return condition.fill_null(False).to_numpy(zero_copy_only=False)


def matches(texts: Cells, pattern: str) -> np.ndarray:
    return flags(pc.match_substring_regex(texts, pattern))


def parts_of(texts: Cells, pattern: str) -> tuple[np.ndarray, dict[str, Cells]]:
    """Returns which texts match, and what each named group of the pattern holds in them."""
    found = pc.extract_regex(texts, pattern)
    parts = {entry.name: part.fill_null("") for entry, part in zip(found.type, found.flatten(), strict=True)}
    return flags(found.is_valid()), parts


def floats_of(cells: Cells) -> np.ndarray:
    """Returns numbers, or their plain digits, with NaN for what is null, empty or infinite."""
    if is_text(cells):
        cells = pc.if_else(pc.equal(cells, ""), None, cells)
    values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(values), values, np.nan)


def joined(*pieces: Any) -> Cells:
    return pc.binary_join_element_wise(*pieces, "")


def commonest(texts: Cells, counts: np.ndarray) -> tuple[str, float]:
    """Returns the text with the largest sum of counts, and its share of them."""
    encoded = texts.dictionary_encode()
    sums = np.bincount(encoded.indices.to_numpy(), counts)
    if not sums.sum():
        return "", 0.0
    return min(encoded.dictionary.filter(sums == sums.max()).to_pylist()), sums.max() / sums.sum()
