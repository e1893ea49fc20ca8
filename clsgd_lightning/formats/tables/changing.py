"""A table with some of its cells changed, by denoising or filling. All else stays as it was, types and bytes."""

import copy
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clsgd_lightning.formats.cells.coding import typed, written
from clsgd_lightning.formats.cells.texts import GAP, Cells, flags, is_text, matches, texts_of
from clsgd_lightning.formats.fields import Field
from clsgd_lightning.formats.tables.frames import FrameTable
from clsgd_lightning.formats.tables.reading import Places, Table, TextTable
from clsgd_lightning.formats.tables.records import rewrite
from clsgd_lightning.formats.tables.writing import escaped, write_parquet, write_table, write_text

_MOST_LISTED = 8


class Change:
    """The columns of a table that a prior reads. `before` holds them as rows (n, d), with NaN for gaps."""

    def __init__(self, table: Table, names: Sequence[str], fields: Sequence[Field]) -> None:
        self.table, self.fields = table, fields
        self.places: Places = table.places_like(names, fields)
        self.before = table.all_rows(self.places, fields)

    def _new_cells(self, after: np.ndarray, columns: Sequence[Cells]) -> dict[int, Cells]:
        """Returns the new cells of each column that changes, with null where a cell stays."""
        new = {}
        for place, field, old, values in zip(self.places, self.fields, self.before.T, after.T, strict=True):
            is_new = np.isfinite(values) & (values != old) & ~np.isin(old, [value for value, _ in field.limits])
            if place is None or field.is_made_up or not is_new.any():
                continue
            cells = columns[place]
            if is_text(cells):  # a cell that says something, such as "refused", is no gap to fill
                is_new &= np.isfinite(old) | matches(texts_of(cells), GAP) | flags(pc.equal(cells, "NA"))
            is_denoised = np.isfinite(old[is_new]).any()
            own = self._field_for(cells, field, is_denoised)
            values, rng = np.where(is_new, values, np.nan), np.random.default_rng(0)
            new[place] = written(values, own, rng) if is_text(cells) else typed(values, own, rng)
            if is_text(cells) and own.type == "number" and not own.form and self.table.decimal == "comma":
                new[place] = pc.replace_substring(new[place], ".", ",")
        return new

    def _field_for(self, cells: Cells, field: Field, is_denoised: bool) -> Field:
        """Floats keep their type, and other numbers become float64 if they are denoised."""
        stored = "" if pa.types.is_null(cells.type) else str(cells.type)
        field = replace(field, gaps=(), stored=stored or field.stored)
        if field.type != "number":
            return field
        if is_text(cells):
            keeps_decimals = field.form and (field.decimals > 1 or not is_denoised)  # as money does
            return field if keeps_decimals else replace(field, decimals=-1)
        return replace(field, stored="double") if is_denoised and not pa.types.is_floating(cells.type) else field

    def frame_with(self, after: np.ndarray) -> Any:
        """Returns the array or the frame, with those rows."""
        assert isinstance(self.table, FrameTable)
        frame = self.table.whole()
        columns = self.table.columns_of(frame)
        for place, cells in self._new_cells(after, columns).items():
            if self.table.is_array:
                frame = np.array(frame, {"f": frame.dtype, "O": object, "U": object}.get(frame.dtype.kind, float))
                frame[flags(cells.is_valid()), place] = cells.drop_null().to_pylist()
            elif hasattr(frame, "iloc"):
                frame = frame.copy(deep=False)
                frame.isetitem(place, _pandas_column(frame.iloc[:, place], cells))
            else:
                frame = _with_arrow_column(frame, self.table.places[place], columns[place], cells)
        return frame

    def write(self, path: Path, after: np.ndarray) -> list[str]:
        """Writes the table with those rows, and returns what its user is to be warned of."""
        table, suffix = self.table, path.suffix.lower()
        if isinstance(table, FrameTable) and table.is_array:
            write_table(path, self.frame_with(after).astype(float))
        elif suffix == ".npy" or (suffix == ".parquet" and isinstance(table, TextTable)):
            lost = self._write_columns(path, after)
            return [f"{path} does not keep the input's {', '.join(lost)}."] if lost else []
        elif isinstance(table, TextTable):
            self._write_text(path, table, after)
        elif suffix == ".parquet":
            write_parquet(path, iter([self.frame_with(after)]))
        else:
            frame = self.frame_with(after)
            header = [pa.array([name]) for name in frame.column_names]
            write_text(path, [header, [texts_of(column.combine_chunks()) for column in frame.columns]])
        return []

    def _write_columns(self, path: Path, after: np.ndarray) -> list[str]:
        """Writes the columns of numbers, and in Parquet the others as text. Returns what is lost."""
        table = self.table
        columns = zip(self.places, self.fields, after.T, strict=True)
        numbers = {place: values for place, field, values in columns if place is not None and field.type == "number"}
        losses = {}
        if path.suffix.lower() == ".npy":
            write_table(path, np.stack([numbers[place] for place in sorted(numbers)], axis=1))
            losses = {"names": table.is_named, "other columns": len(numbers) < len(table.labels)}
        else:
            texts = [pa.concat_arrays(parts) for parts in zip(*table.blocks(), strict=True)]
            is_number = [place in numbers for place in self.places]
            filled = self._new_cells(np.where(is_number, self.before, after), texts)  # numbers need no text
            cells = dict(enumerate(texts)) | {place: pc.coalesce(new, texts[place]) for place, new in filled.items()}
            cells |= {place: pa.array(values, from_pandas=True) for place, values in numbers.items()}
            write_parquet(path, iter([pa.table(list(cells.values()), table.labels)]))
        if isinstance(table, TextTable):
            below = sum((records.lines >= table.dialect.first_line).sum() for records in table.all_records())
            losses |= {"title": table.dialect.has_title, "units": len(table.dialect.heading) > 1}
            losses["totals and comments"] = below > len(after)
        return [name for name, is_lost in losses.items() if is_lost]

    def _write_text(self, path: Path, table: TextTable, after: np.ndarray) -> None:
        """Only a change of format changes the other cells."""
        dialect, suffix = table.dialect, path.suffix.lower()
        blocks = [
            [block[place] if place in self.places else None for place in range(dialect.width)]
            for block in table.blocks()
        ]
        columns = [None if parts[0] is None else pa.concat_arrays(parts) for parts in zip(*blocks, strict=True)]
        worded = [place for place, field in zip(self.places, self.fields, strict=True) if field.words]
        new = {place: escaped(x) if place in worded else x for place, x in self._new_cells(after, columns).items()}
        rewrite(table.path, path, dialect.encoding, dialect.delimiter, table.lines, new)
        if suffix != table.path.suffix.lower() and dialect.delimiter not in ("\t" if suffix == ".tsv" else ",;"):
            table = copy.copy(table)
            table.path = path
            write_text(
                path, [[x.column(place) for place in range(x.lengths.max())] for x in table.all_records() if len(x)]
            )


def _pandas_column(old: Any, cells: Cells) -> Any:
    is_new, values = flags(cells.is_valid()), cells.drop_null().to_pylist()
    if str(old.dtype) == "category":
        old = old.cat.add_categories([value for value in dict.fromkeys(values) if value not in old.cat.categories])
    elif pa.types.is_floating(cells.type) and old.dtype.kind != "f" and (old.dtype != object or old.notna().any()):
        old = old.astype(float if isinstance(old.dtype, np.dtype) else "Float64")
    elif old.dtype.kind == "f" and not (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
        old = old.astype(object)
    column = old.copy()
    column.iloc[np.flatnonzero(is_new)] = np.array(values, old.dtype if isinstance(old.dtype, np.dtype) else object)
    return column


def _with_arrow_column(frame: pa.Table, place: int, old: Cells, cells: Cells) -> pa.Table:
    entry = frame.schema.field(place)
    column = pc.coalesce(cells, (frame.column(place) if is_text(old) else old).cast(cells.type))
    if old.type == cells.type:
        is_encoded = pa.types.is_dictionary(entry.type)
        return frame.set_column(place, entry, (column.dictionary_encode() if is_encoded else column).cast(entry.type))
    notes = frame.schema.pandas_metadata
    frame = frame.set_column(place, entry.with_type(column.type), column)
    for note in (note for note in (notes or {}).get("columns", ()) if note["field_name"] == entry.name):
        is_nullable = note["numpy_type"].startswith(("Int", "UInt"))
        note.update(pandas_type="float64", numpy_type="Float64" if is_nullable else "float64", metadata=None)
    return frame.replace_schema_metadata(frame.schema.metadata | {b"pandas": json.dumps(notes)}) if notes else frame


def listed(numbers: Sequence[object]) -> str:
    rest = f" and {len(numbers) - _MOST_LISTED:,} more" if len(numbers) > _MOST_LISTED else ""
    return ", ".join(map(str, numbers[:_MOST_LISTED])) + rest
