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


def _field_of_texts(
    name: str | None, texts: Tally, decimal: str, min_count: int, wanted: str | None, known: Cells, is_first: bool
) -> tuple[Field, np.ndarray]:
    """Returns the field, and which of the texts are values and not gaps."""
    is_filled = ~matches(texts.values, GAP)
    if not is_filled.any():
        return Field("empty", stored="double"), is_filled
    filled = texts.where(is_filled)
    if wanted in ("words", "boolean"):
        return _words_field(filled, min_count, known)[0], is_filled

    is_value = is_filled & ~matches(texts.values, _MISSING)
    values = texts.where(is_value)
    scaled = None if wanted in ("id", "text") else _scaled_field(values, decimal, min_count, wanted)
    is_read = np.zeros(len(is_value), bool)
    is_read[is_value] = scaled[1] if scaled else False
    share = texts.counts[is_read].sum() / max(1, values.counts.sum())
    if wanted in ("number", "date", "duration"):
        if scaled is None or share < 0.5:
            raise UserError(f"The column {name!r} is to be of the type {wanted}, and most of its cells are not.")
        return scaled[0], is_read

    strays = texts.counts[is_value & ~is_read]
    has_few_values = len(values.counts) <= _FEW_VALUES and strays.max(initial=0) >= min_count
    is_mostly_answers = is_read.sum() > _FEW_VALUES and len(strays) <= 5  # such as "refused"
    are_codes = matches(texts.values.filter(is_value & ~is_read), r"\d").sum() > max(5, 0.02 * is_read.sum())
    is_scaled = scaled is not None and (share >= 0.5 or is_mostly_answers) and not has_few_values and not are_codes
    own = texts.where(is_read) if is_scaled else filled
    are_digits = bool(is_scaled and matches(own.values, r"^\+?\d+(\.0)?$").all())
    if scaled and is_scaled and (scaled[0].is_time or not are_digits or name is None):
        return scaled[0], is_read

    own = Tally(pc.replace_substring_regex(own.values, r"\.0$", ""), own.counts) if are_digits else own
    kind = wanted or (identifiers.made_up_type(name, own.values, own.counts, are_digits) if name is not None else None)
    is_serial = (
        are_digits and own.counts.max() == 1 and identifiers.counts_rows(name or "", floats_of(own.values), is_first)
    )
    has_zeros = matches(own.values, r"^0\d").any()
    if scaled and are_digits and not (kind or is_serial or has_zeros or identifiers.names_a_code(name or "")):
        return scaled[0], is_read
    words, rare = _words_field(filled, min_count, known)
    if kind is None and not is_serial and (rare <= 0.5 or words.type == "boolean"):
        return words, is_filled
    kind = kind or ("text" if matches(own.values, r"\pL \pL|^\pL+$").mean() > 0.5 else "id")
    field = identifiers.made_up_field(kind, own.values, own.counts, min_count)
    is_dense = (
        are_digits and not has_zeros and own.counts.max() == 1 and floats_of(own.values).max() < 10 * len(own.counts)
    )
    numbering = "serial" if is_dense else field.numbering
    is_number = are_digits and not has_zeros and matches(own.values, r"^\d{1,18}$").all()
    return replace(
        field, numbering=numbering, stored="int64" if is_number else "string"
    ), is_read if are_digits else is_filled
