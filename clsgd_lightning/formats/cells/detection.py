"""Finds the type and the format of a column, from how many rows have each of its values."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.cells import identifiers
from clsgd_lightning.formats.cells.numbers import number_field
from clsgd_lightning.formats.cells.texts import GAP, Cells, flags, floats_of, is_text, matches, texts_of
from clsgd_lightning.formats.cells.times import date_field, duration_field
from clsgd_lightning.formats.fields import OTHER, Field

_MOST_WORDS = 1000
_MISSING = r"(?i)^(na|none|[-–?.]+|#.+[!?]|[-+]?inf(inity)?)$"  # beside numbers
_FEW_VALUES = 32  # among which each word counts, whatever the others are
_OF_ARROW = {"timestamp": "%Y-%m-%d %H:%M:%S", "date": "%Y-%m-%d", "duration": "", "time": ""}


@dataclass(frozen=True)
class Tally:
    """The distinct `values` of a column, and how many rows have each."""

    values: Cells
    counts: np.ndarray

    @classmethod
    def of(cls, cells: Cells, counts: np.ndarray | None = None) -> "Tally":
        encoded = cells.dictionary_encode(null_encoding="encode")
        return cls(encoded.dictionary, np.bincount(encoded.indices.to_numpy(), counts).astype(int))

    @classmethod
    def total(cls, tallies: Sequence["Tally"]) -> "Tally":
        """Values of different types count as text. A tally of nulls alone has no type."""
        kinds = {tally.values.type for tally in tallies if tally.values.null_count < len(tally.values)}
        are_numbers = all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds)
        kind = next(iter(kinds), tallies[0].values.type) if len(kinds) < 2 else pa.float64() if are_numbers else None
        parts = [tally.values for tally in tallies]
        parts = [x if x.null_count < len(x) else pa.nulls(len(x), kind or pa.string()) for x in parts]
        parts = [x.cast(kind, safe=False) if kind else texts_of(x) for x in parts]
        return cls.of(pa.concat_arrays(parts), np.concatenate([tally.counts for tally in tallies]))

    def where(self, chosen: np.ndarray) -> "Tally":
        return Tally(self.values.filter(chosen), self.counts[chosen])

    def as_texts(self) -> "Tally":
        """Returns it as text, the commonest first, so that the order of the rows is forgotten."""
        tally = Tally.of(pc.utf8_normalize(pc.utf8_trim_whitespace(texts_of(self.values)), "NFC"), self.counts)
        order = pc.sort_indices(tally.values).to_numpy()
        order = order[np.argsort(-tally.counts[order], kind="stable")]
        return Tally(tally.values.take(order), tally.counts[order])


def _typed_field(values: Cells) -> Field | None:
    """Returns the field of numbers, dates or durations that Arrow holds as such."""
    name = re.match(r"[a-z]+", str(values.type))[0]  # type: ignore[index]
    if name in _OF_ARROW:
        has_fractions = name != "date" and (floats_of(_ticks(values)) % ticks_in_a_second(values.type) > 0).any()
        kind, form = ("date", _OF_ARROW[name]) if _OF_ARROW[name] else ("duration", "{h:02}:{m:02}:{s:02}")
        offsets = ("+00:00",) * bool(getattr(values.type, "tz", None))
        return Field(kind, form=form, decimals=6 * bool(has_fractions), offsets=offsets)
    if name in ("int", "uint", "decimal"):
        return Field(decimals=min(15, max(0, getattr(values.type, "scale", 0))))
    return Field() if pa.types.is_floating(values.type) else None


def ticks_in_a_second(kind: pa.DataType) -> float:
    unit = re.search(r"\[(\w+)", str(kind))[1]  # type: ignore[index]
    return {"day": 1 / 86_400, "s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[unit]


def _ticks(cells: Cells) -> Cells:
    return cells.view(pa.int32() if cells.type.bit_width == 32 else pa.int64())


def seconds_of(cells: Cells) -> np.ndarray:
    """Returns Arrow's times as seconds. None becomes a Python object, so none can be out of range."""
    return floats_of(_ticks(cells)) / ticks_in_a_second(cells.type)


def _scaled_field(tally: Tally, decimal: str, min_count: int, wanted: str | None) -> tuple[Field, np.ndarray] | None:
    """Returns the field of dates, durations or numbers that reads most rows, and which texts it reads."""
    texts, counts = tally.values, tally.counts
    if not matches(texts, r"\pN").any():
        return None
    found = [date_field(texts, counts), duration_field(texts, counts), number_field(texts, counts, decimal, min_count)]
    fitting = [entry for entry in found if entry and wanted in (None, entry[0].type)]
    return max(fitting, key=lambda entry: counts[entry[1]].sum(), default=None)


def _words_field(tally: Tally, min_count: int, known: tuple[str, ...]) -> tuple[Field, float]:
    """Returns the field with the `known` words and the common ones, and the share of the rows that have another."""
    is_kept = (tally.counts >= min_count) & (np.arange(len(tally.counts)) < _MOST_WORDS)
    is_kept |= flags(pc.is_in(tally.values, pa.array(known, pa.string())))
    words = [*known, *tally.values.filter(is_kept).to_pylist(), *[OTHER] * (not is_kept.all())]
    kind = "boolean" if matches(tally.values, "(?i)^(true|false)$").all() else "words"
    field = Field(kind, tuple(dict.fromkeys(words)), stored="bool" if kind == "boolean" else "string")
    return field, float(tally.counts[~is_kept].sum() / tally.counts.sum())


def _spellings(gaps: Tally, min_count: int) -> tuple[tuple[str, float], ...]:
    """A spelling that few rows have may be somebody's, and becomes an empty cell."""
    tally = Tally.of(pc.if_else(gaps.counts >= min_count, gaps.values, ""), gaps.counts)
    spellings = tuple(zip(tally.values.to_pylist(), (tally.counts / tally.counts.sum()).tolist(), strict=True))
    return spellings if any(text for text, _ in spellings) else ()


def _plain_fractions(tally: Tally, decimal: str) -> Field | None:
    """Returns the field of many measurements in plain digits, which Arrow reads far faster than any pattern."""
    if decimal == "point" and len(tally.counts) > _MOST_WORDS:
        with suppress(pa.ArrowInvalid):
            texts = tally.values.filter(np.isfinite(values := floats_of(tally.values)))
            points = pc.find_substring(texts, ".").to_numpy()
            lengths = (pc.binary_length(texts).to_numpy() - points - 1) * (points >= 0)
            is_fixed = lengths.min() == lengths.max() < 16 and not matches(texts, "[eE]").any()
            if (values % 1 > 0).any() and len(texts) >= len(values) - 1:
                return Field(decimals=int(lengths[0]) if is_fixed else -1, stored="double")
    return None


def field_of(
    name: str | None,
    tally: Tally,
    decimal: str = "point",
    min_count: int = 5,
    wanted: str | None = None,
    known: tuple[str, ...] = (),
    is_first: bool = False,
) -> Field:
    """Returns the field of a column, of the `wanted` type if there is one. Without a name, no number is an id.

    known: words that need not be common here, since they are in the sketch that this one follows.
    """
    typed = _typed_field(tally.values)
    stored = "" if is_text(tally.values) else str(tally.values.type)
    if typed and wanted in (None, typed.type):
        values = seconds_of(tally.values) if typed.is_time else floats_of(tally.values)
        if np.isnan(values).all():
            return Field("empty", stored=stored)
        if wanted or name is None or typed.is_time or (values % 1 > 0).any():
            return replace(typed, stored=stored)
    if not stored and wanted is None and (plain := _plain_fractions(tally, decimal)):
        return plain
    texts = tally.as_texts()
    field, is_read = _field_of_texts(name, texts, decimal, min_count, wanted, known, is_first)
    if stored:
        return replace(typed if typed and typed.type == field.type else field, stored=stored)
    return replace(field, gaps=_spellings(texts.where(~is_read), min_count) if not is_read.all() else ())


def _reads_most(texts: Tally, is_value: np.ndarray, is_read: np.ndarray, min_count: int) -> bool:
    """Whether a column is of numbers or times, and its other texts are only answers such as "refused"."""
    strays = texts.where(is_value & ~is_read)
    has_few_values = is_value.sum() <= _FEW_VALUES and strays.counts.max(initial=0) >= min_count
    are_codes = matches(strays.values, r"\d").sum() > max(5, 0.02 * is_read.sum())
    are_answers = is_read.sum() > _FEW_VALUES and len(strays.counts) <= 5
    return bool(
        (texts.counts[is_read].sum() >= strays.counts.sum() or are_answers) and not (has_few_values or are_codes)
    )


def _type_of_numbers(name: str | None, numbers: Tally, field: Field, is_first: bool) -> str | None:
    """Returns "id" or "words" for whole numbers that measure nothing, such as a phone's or a postal code."""
    digits = pc.replace_substring_regex(numbers.values, r"\.0$| ", "")
    if name is None or field.is_time or not matches(digits, r"^[-+]?\d+\pL?$").all():
        return None
    is_plain = matches(digits, r"^\d+$").all()
    if is_plain and numbers.counts.max() == 1 and identifiers.counts_rows(name, floats_of(digits), is_first):
        return "id"
    are_codes = is_plain and (matches(digits, r"^0\d").any() or identifiers.names_a_code(name))
    return identifiers.made_up_type(name, digits, numbers.counts, is_numeric=True) or ("words" if are_codes else None)


def _made_up_field(kind: str, values: Tally, min_count: int) -> Field:
    texts = pc.replace_substring_regex(values.values, r"^(\d+)\.0$", r"\1")
    field = identifiers.made_up_field(kind, texts, values.counts, min_count)
    if not matches(texts, r"^(0|[1-9]\d{0,17})$").all():
        return replace(field, stored="string")
    counts_rows = field.numbering and floats_of(texts).max() < 10 * len(texts)
    return replace(field, stored="int64", numbering="serial" if counts_rows else field.numbering)


def _field_of_texts(
    name: str | None, texts: Tally, decimal: str, min_count: int, wanted: str | None, known: Cells, is_first: bool
) -> tuple[Field, np.ndarray]:
    """Returns the field, and which of the texts are values and not gaps."""
    is_filled = ~matches(texts.values, GAP)
    if not is_filled.any():
        return Field("empty", stored="double"), is_filled
    filled = texts.where(is_filled)
    words, rare = _words_field(filled, min_count, known)
    if wanted in ("words", "boolean"):
        return words, is_filled

    is_value = is_filled & ~matches(texts.values, _MISSING)
    scaled = None if wanted in ("id", "text") else _scaled_field(texts.where(is_value), decimal, min_count, wanted)
    is_read = np.zeros(len(is_value), bool)
    is_read[is_value] = scaled[1] if scaled else False
    if wanted in ("number", "date", "duration"):
        if scaled is None or 2 * texts.counts[is_read].sum() < texts.counts[is_value].sum():
            raise UserError(f"The column {name!r} is to be of the type {wanted}, and most of its cells are not.")
        return scaled[0], is_read

    kind = wanted
    if scaled and is_read.any() and _reads_most(texts, is_value, is_read, min_count):
        if (kind := _type_of_numbers(name, texts.where(is_read), scaled[0], is_first)) is None:
            return scaled[0], is_read
    elif kind is None and name is not None:
        kind = identifiers.made_up_type(name, filled.values, filled.counts, is_numeric=False)
    if kind in (None, "words") and (rare <= 0.5 or words.type == "boolean" or not is_value.any()):
        return words, is_filled
    if kind not in ("id", "text"):
        kind = "text" if matches(filled.values, r"\pL \pL|^\pL+$").mean() > 0.5 else "id"
    is_value = is_value if is_value.any() else is_filled
    return _made_up_field(kind, texts.where(is_value), min_count), is_value
