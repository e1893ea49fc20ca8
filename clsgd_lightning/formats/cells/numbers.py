"""Numbers as people write them: with either decimal mark, in thousands, as money, as shares, or below a limit."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.cells.texts import Cells, commonest, flags, floats_of, joined, matches, parts_of
from clsgd_lightning.formats.fields import Field

AMBIGUOUS = r"^[^\d.,]*[1-9]\d{0,2},\d{3}[^\d.,]*$"  # whose comma may mark decimals or thousands
_MONEY = r"[A-Z]{0,3}\p{Sc}|USD|EUR|GBP|CHF|JPY"
_UNIT = rf"{_MONEY}|[%‰]|[\p{{L}}°][\p{{L}}/°²³]{{0,6}}"
_DIGITS = r"(?:[1-9]\d{0,2}(?:[, '’]\d{3})+|\d+)(?:\.\d*)?|\.\d+"
_NUMBER = (
    rf"^(?P<limit>[<>≤≥]=? ?)?(?P<open>[-+(]?)(?P<prefix>(?:{_MONEY}) ?)?(?P<sign>[-(]?)(?P<digits>{_DIGITS})"
    rf"(?P<power>[eE][-+]?\d{{1,3}})?(?P<suffix> ?(?:{_UNIT}))?(?P<close>[-)]?)$"
)
_LOOKS_NUMERIC = re.compile(
    r"[-+−(]?[$€£]?(\d[\d.,]*|[.,]\d+|\d{1,3}([\s'’]\d{3})+([.,]\d+)?)(e[-+]?\d+)?(\s?[%$€£])?[-−)]?"
    r"|[-+]?(nan|inf|infinity)|#.+[!?]|#?N/?A",
    re.I,
)
_SAME_FORM = 0.9  # of a column's numbers; with fewer, their units differ


def is_numeric(cell: str) -> bool:
    """Whether one cell looks like a number, or like what stands for a missing one, such as NaN or #DIV/0!."""
    return bool(_LOOKS_NUMERIC.fullmatch(cell.replace("－", "-").replace("．", ".")))


def decimal_mark(texts: Cells, name: object) -> str:
    """Returns "point" or "comma", for the distinct cells of a table."""
    numbers = texts.filter(matches(texts, r"^[^\d\pL]*\d[\d.,'’\pZ]*([eE][-+]?\d+)?[^\d.,]{0,4}$"))
    is_ambiguous = matches(numbers, AMBIGUOUS)
    by_comma = matches(numbers, r"^[^,]*\d,\d+[^,.]*$") & ~is_ambiguous
    by_point = matches(numbers, r"^[^.]*\.\d+[^,.]*$|,\d{3},\d{3}|[$£]") & ~matches(numbers, r"^[1-9]\d{0,2}\.\d{3}$")
    if is_ambiguous.any() and not by_comma.any() and not by_point.any():
        raise UserError(
            f"{name} has numbers such as 1,234, whose comma may mark decimals or thousands. "
            "Set dataset.decimal (--decimal) to point or comma."
        )
    return "comma" if by_comma.sum() > by_point.sum() else "point"


def _parsed(texts: Cells, decimal: str) -> tuple[np.ndarray, dict[str, Cells]]:
    texts = pc.replace_substring(pc.utf8_normalize(texts, "NFKC"), "−", "-")
    for old, new in (",\1", ".,", "\1.") if decimal == "comma" else ():
        texts = pc.replace_substring(texts, old, new)
    _, parts = parts_of(texts, _NUMBER)
    values = floats_of(joined(pc.replace_substring_regex(parts["digits"], "[^0-9.]", ""), parts["power"]))
    signs = joined(parts["open"], parts["sign"], parts["close"])
    is_negative = matches(signs, r"^(-|\(\))$")
    return np.where(is_negative, -values, np.where(matches(signs, r"^\+?$"), values, np.nan)), parts


def numbers_in(texts: Cells, decimal: str | None = "point", form: str = "") -> np.ndarray:
    """Returns the number in each cell, or NaN. A unit must be that of the `form`, and a limit counts as its number.

    Without a `decimal` mark, each cell is read by its own, and an ambiguous one is infinite.
    """
    if decimal != "comma" and not form:
        with suppress(pa.ArrowInvalid):
            return floats_of(texts)
    if decimal is None:
        by_point = numbers_in(texts, "point", form)
        values = np.where(np.isnan(by_point), numbers_in(texts, "comma", form), by_point)
        return np.where(matches(texts, AMBIGUOUS), np.inf, values)
    encoded = texts.dictionary_encode()
    values, parts = _parsed(encoded.dictionary, decimal)
    units = pc.replace_substring(joined(parts["prefix"], parts["suffix"]), " ", "")
    is_known = flags(pc.is_in(units, pa.array(["", form.replace("{}", "").replace(" ", "")])))
    if not form:
        is_known |= matches(units, f"^({_MONEY}|%)$")
    return np.where(is_known, values, np.nan)[encoded.indices.to_numpy()]


def number_field(texts: Cells, counts: np.ndarray, decimal: str, min_count: int) -> tuple[Field, np.ndarray]:
    """Returns the field of distinct texts, each of which so many rows have, and which of them are its numbers."""
    values, parts = _parsed(texts, decimal)
    is_number = np.isfinite(values)
    weights = counts * is_number
    forms = joined(parts["prefix"], "{}", parts["suffix"])
    is_bare = flags(pc.equal(forms, "{}"))
    form, share = commonest(forms, weights * ~is_bare)
    if weights[~is_bare].sum() < (1 - _SAME_FORM) * weights.sum() or share < _SAME_FORM:
        form = "{}"
    is_number &= is_bare | flags(pc.equal(forms, form))
    is_limit = matches(parts["limit"], ".") & is_number
    if (is_number & ~is_limit).sum() <= is_limit.sum():  # such as <=50K and >50K, which are words
        is_number[:] = is_limit[:] = False
    weights = counts * (is_number & ~is_limit)

    fractions = pc.replace_substring_regex(parts["digits"], r"^[^.]*\.?", "")
    lengths = pc.utf8_length(fractions).to_numpy()[weights > 0]
    is_fixed = (
        len(lengths) and lengths.min() == lengths.max() < 16 and not matches(parts["power"], ".")[weights > 0].any()
    )
    groups = pc.replace_substring_regex(parts["digits"], r"^\d*([^\d.]?).*", r"\1")
    group = commonest(groups, weights * (np.abs(values) >= 1000))[0]
    marks = "." + group if decimal == "point" else "," + group.replace(",", ".")
    signed = joined(parts["open"], parts["prefix"], parts["sign"], "{}", parts["suffix"], parts["close"])
    negative = commonest(signed, weights * (values < 0))[0] or f"-{form}"

    # A limit's number lies just beyond it, where no measured one does.
    beyond = 0.5 * 10.0 ** -min(6, lengths.max(initial=0)) * np.where(matches(parts["limit"], "[<≤]"), -1, 1)
    is_kept = is_limit & (counts >= min_count)
    limits = tuple(zip((values + beyond)[is_kept].round(7).tolist(), texts.filter(is_kept).to_pylist(), strict=True))
    field = Field(decimals=int(lengths[0]) if is_fixed else -1, limits=limits)
    if form == "{}" and len(marks) == 1 and not limits:
        return replace(field, stored="int64" if field.decimals == 0 else "double"), is_number
    return replace(field, form=form, negative=negative, marks=marks, stored="string"), is_number


def digits_of(values: np.ndarray, decimals: int = -1) -> Cells:
    """Returns finite numbers as text, with that many decimals, or with as few as it takes."""
    decimals = 0 if decimals < 0 and not (values % 1).any() else decimals
    if decimals < 0 or np.abs(values).max(initial=0) * 10.0**decimals > 2**62:
        return pa.array(values).cast(pa.string())
    whole = np.rint(values * 10.0**decimals).astype(np.int64)
    if not decimals:
        return pa.array(whole).cast(pa.string())
    digits = pc.ascii_lpad(pa.array(np.abs(whole)).cast(pa.string()), decimals + 1, "0")
    return joined(pc.if_else(whole < 0, "-", ""), pc.binary_replace_slice(digits, -decimals, -decimals, "."))


def number_texts(values: np.ndarray, field: Field) -> Cells:
    """Returns finite numbers in the field's format."""
    if not field.form:
        return digits_of(values, field.decimals)
    _, parts = parts_of(digits_of(np.abs(values), field.decimals), r"^(?P<whole>\d*)(?P<rest>.*)$")
    groups = pc.replace_substring_regex(pc.ascii_reverse(parts["whole"]), r"(\d{3})\B", r"\1_")
    whole = pc.replace_substring(pc.ascii_reverse(groups), "_", field.marks[1:])
    digits = joined(whole, pc.replace_substring(parts["rest"], ".", field.marks[0]))
    (prefix, _, suffix), (opening, _, closing) = field.form.partition("{}"), field.negative.partition("{}")
    texts = pc.if_else(values < 0, joined(opening, digits, closing), joined(prefix, digits, suffix))
    for value, text in field.limits:
        texts = pc.if_else(values == value, text, texts)
    return texts
