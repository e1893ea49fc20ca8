"""From a column's cells to the numbers that are sketched, and back, by its `Field`."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clsgd_lightning.formats.cells import identifiers, times
from clsgd_lightning.formats.cells.detection import seconds_of, ticks_in_a_second
from clsgd_lightning.formats.cells.numbers import number_texts, numbers_in
from clsgd_lightning.formats.cells.texts import GAP, Cells, flags, floats_of, folded, is_text, matches, texts_of
from clsgd_lightning.formats.fields import OTHER, Field


def _codes(cells: Cells, field: Field) -> np.ndarray:
    """An unknown word is `OTHER`, or else a gap. An unknown shape is the commonest."""
    encoded = (texts_of(cells) if pa.types.is_nested(cells.type) else cells).dictionary_encode(null_encoding="encode")
    texts = pc.utf8_trim_whitespace(texts_of(encoded.dictionary))
    if field.is_made_up:
        shapes = identifiers.shapes_of(pc.replace_substring_regex(texts, r"^(\d+)\.0$", r"\1"))
        known = pa.array(map(identifiers.plain_shape, field.words), pa.string())
        codes = pc.index_in(shapes, known).fill_null(0).to_numpy()
    else:
        exact = {word: code for code, word in enumerate(field.words)}
        alike = {folded(word).removesuffix(".0"): code for word, code in exact.items()}
        other = exact.get(OTHER, np.nan)
        codes = np.array(
            [exact.get(x, alike.get(folded(x).removesuffix(".0"), other)) for x in texts.to_pylist()], float
        )
    spelled = pa.array([text for text, _ in field.gaps], pa.string())
    is_gap = (matches(texts, GAP) | flags(pc.is_in(texts, spelled))) & ~flags(pc.is_in(texts, pa.array(field.words)))
    return np.where(is_gap, np.nan, codes)[encoded.indices.to_numpy()]


def values_of(cells: Cells, field: Field, decimal: str | None = "point") -> np.ndarray:
    """Returns the number of each cell, or NaN for a gap. Each is read by itself, whatever the others hold."""
    if field.words:
        return _codes(cells, field)
    if field.type == "empty":
        return np.full(len(cells), np.nan)
    if field.is_time and pa.types.is_temporal(cells.type):
        return seconds_of(cells) / field.unit
    if field.is_time:
        encoded = texts_of(cells).dictionary_encode()
        texts = pc.utf8_trim_whitespace(encoded.dictionary)
        seconds = times.dates_in(texts, field.form) if field.type == "date" else times.durations_in(texts)
        return seconds[encoded.indices.to_numpy()] / field.unit
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or pa.types.is_boolean(cells.type):
        return floats_of(cells)
    texts = texts_of(cells)
    values = numbers_in(texts, decimal if is_text(cells) else "point", field.form)
    for value, text in field.limits:
        values[flags(pc.equal(texts, text))] = value
    return values


def written(values: np.ndarray, field: Field, rng: np.random.Generator, first: int = 0) -> Cells:
    """Returns the cells of those numbers as text, with null for an empty one. `first` is the number of their row."""
    is_gap = np.isnan(values)
    known = np.where(is_gap, 0, values)
    if field.is_made_up:
        texts = identifiers.made_up(known.astype(int), field, rng, first)
    elif field.words:
        texts = pa.array(_words_that_fit(field)).take(known.astype(int))
    elif field.is_time:
        texts = (times.date_texts if field.type == "date" else times.duration_texts)(known * field.unit, field)
    else:
        texts = number_texts(known, field)
    if not is_gap.any():
        return texts
    spellings, shares = zip(*field.gaps or [("", 1.0)], strict=True)
    chosen = rng.choice(len(shares), len(values), p=np.divide(shares, sum(shares)))
    return pc.if_else(is_gap, pa.array([text or None for text in spellings], pa.string()).take(chosen), texts)


def _words_that_fit(field: Field) -> list[str]:
    """A column of booleans or of typed codes cannot hold `OTHER`, so its first word stands in."""
    words = [word for word in field.words if word != OTHER]
    holds_text = re.search("string|binary|^$", field.stored) or arrow_type(field.stored) is None or not words
    return [word if holds_text or word != OTHER else words[0] for word in field.words]


def arrow_type(name: str) -> pa.DataType | None:
    """Returns the type that Arrow prints so, if it is a plain one."""
    if zoned := re.fullmatch(r"timestamp\[(\w+), tz=(.+)\]", name):
        return pa.timestamp(*zoned.groups())
    if fixed := re.fullmatch(r"(decimal(?:32|64|128|256))\((\d+), (-?\d+)\)", name):
        return getattr(pa, fixed[1])(int(fixed[2]), int(fixed[3]))
    with suppress(ValueError):
        return pa.type_for_alias(name)
    return None


def typed(values: np.ndarray, field: Field, rng: np.random.Generator, first: int = 0) -> Cells:
    """Returns the cells of those numbers in the field's Arrow type, or as text where that cannot hold them."""
    kind = arrow_type(field.stored or ("double" if field.type == "number" else "string")) or pa.string()
    is_gap = np.isnan(values)
    if pa.types.is_null(kind) or field.type == "empty":
        return pa.nulls(len(values), kind)
    if pa.types.is_temporal(kind) and field.is_time:
        ticks = np.rint(np.nan_to_num(values) * field.unit * 1e6) * (ticks_in_a_second(kind) / 1e6)
        whole = np.rint(ticks).clip(-(2.0**63) + 2048, 2.0**63 - 2048).astype(f"int{kind.bit_width}")
        return pa.array(whole, mask=is_gap).view(kind)
    if field.type == "number" and (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        numbers = np.rint(values) if pa.types.is_integer(kind) else values
        return pa.array(numbers, mask=is_gap).cast(kind, safe=False)
    texts = written(values, field, rng, first)
    if not is_text(pa.array([], kind)):
        texts = pc.if_else(is_gap, None, texts)
    if field.is_made_up and pa.types.is_integer(kind):  # so many digits may be more than a small type holds
        with suppress(pa.ArrowException):
            return pc.min_element_wise(
                texts.cast(pa.uint64()), np.uint64(np.iinfo(kind.to_pandas_dtype()).max), skip_nulls=False
            ).cast(kind)
    with suppress(pa.ArrowException):
        return texts.cast(kind)
    return texts
