"""Writing new tables: as text, as Parquet, as arrays, and as data frames."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.formats.cells.coding import typed, written
from clsgd_lightning.formats.cells.texts import Cells, for_spreadsheets, joined, matches
from clsgd_lightning.formats.fields import Field
from clsgd_lightning.formats.folders import TABLE_SUFFIXES


def check_format(path: Path) -> None:
    if path.suffix.lower() not in TABLE_SUFFIXES:
        raise UserError(f"Cannot write points to {path}. Use .npy, .csv, .tsv or .parquet.")


def cells_of(
    rows: np.ndarray, fields: Sequence[Field], seed: int, first: int = 0, as_text: bool = False
) -> list[Cells]:
    """Returns the columns of rows (n, d) in their own types or formats. `first` is the number of the first row."""
    convert = written if as_text else typed
    return on_threads(
        lambda place: convert(rows[:, place], fields[place], np.random.default_rng([seed, first, place]), first),
        range(len(fields)),
    )


def escaped(texts: Cells) -> Cells:
    """Returns texts of which a spreadsheet runs none as a formula."""
    if not matches(texts, r"^\s*[-=+@]").any():
        return texts
    encoded = texts.dictionary_encode()
    return pa.array(map(for_spreadsheets, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def write_text(path: Path, blocks: Iterable[Sequence[Cells]]) -> None:
    """Writes blocks of columns of text, with quotes only where they are needed."""
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","

    def quoted(texts: Cells) -> Cells:
        content = texts.buffers()[2].to_pybytes() if texts.buffers()[2] else b""
        if not any(letter.encode() in content for letter in f'"{delimiter}\r\n'):
            return texts
        within = joined('"', pc.replace_substring(texts, '"', '""'), '"')
        return pc.if_else(matches(texts, f'["{delimiter}\r\n]'), within, texts)

    with atomic_path(path) as partial, partial.open("wb") as file:
        for columns in (columns for columns in blocks if len(columns[0])):
            lines = pc.binary_join_element_wise(*map(quoted, columns), delimiter, null_handling="replace")
            lines = pc.if_else(pc.equal(lines, ""), '""', lines) if len(columns) == 1 else lines
            file.write(pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer())
            file.write(b"\n")


def write_parquet(path: Path, tables: Iterator[pa.Table]) -> None:
    import pyarrow.parquet

    first = next(tables)
    with atomic_path(path) as partial, pyarrow.parquet.ParquetWriter(partial, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def _arrow_table(columns: list[Cells], names: Sequence[str], fields: Sequence[Field]) -> pa.Table:
    """The notes are those from which pandas restores its own types."""
    names = list(names) or list(map(str, range(len(fields))))
    notes = []
    for place, (name, field) in enumerate(zip(names, fields, strict=True)):
        if field.dtype == "category":
            known = columns[place].drop_null().unique().sort()
            if field.categories:
                known = pa.array(field.categories).cast(columns[place].type)
            codes = pc.index_in(columns[place], known)
            columns[place] = pa.DictionaryArray.from_arrays(codes, known, ordered=bool(field.categories))
        elif field.dtype and field.dtype != "object" and not field.is_time:
            notes.append(
                {"name": name, "field_name": name, "numpy_type": field.dtype, "pandas_type": "", "metadata": None}
            )
    metadata = {"pandas": json.dumps({"index_columns": [], "column_indexes": [], "columns": notes})} if notes else None
    return pa.table(columns, names, metadata=metadata)


def frame_of(rows: np.ndarray, names: Sequence[str], fields: Sequence[Field], seed: int) -> Any:
    """Returns rows (n, d) as a pandas frame, with the types that the columns came in."""
    try:
        import pandas
    except ImportError as error:
        raise UserError("A data frame needs pandas: pip install pandas") from error
    table = _arrow_table(cells_of(rows, fields, seed), names, fields)
    columns = []
    for cells, field in zip(table.columns, fields, strict=True):
        column = cells.to_pandas(date_as_object=field.dtype == "object", integer_object_nulls=field.dtype != "")
        if field.dtype not in ("", "category") and not (field.is_time and "datetime64" in str(column.dtype)):
            with suppress(TypeError, ValueError):  # such as an interval, which stays text
                column = column.astype(field.dtype)
        columns.append(column)
    frame = pandas.concat(columns, axis=1, ignore_index=True)
    labels = [int(name) if field.is_named_by_a_number else name for name, field in zip(names, fields, strict=False)]
    return frame.set_axis(labels, axis=1) if names else frame


def write_blocks(
    path: Path, blocks: Iterable[np.ndarray], count: int, names: Sequence[str], fields: Sequence[Field], seed: int = 0
) -> None:
    """Writes that many rows of numbers and codes in their fields' formats. One block is in memory at a time."""
    check_format(path)
    suffix = path.suffix.lower()

    def columns() -> Iterator[list[Cells]]:
        first = 0
        for rows in blocks:
            yield cells_of(rows, fields, seed, first, as_text=suffix != ".parquet")
            first += len(rows)

    if suffix == ".parquet":
        write_parquet(path, (_arrow_table(own, names, fields) for own in columns()))
    elif suffix != ".npy":
        header = [[pa.array([for_spreadsheets(name)]) for name in names]] if names else []
        texts = ([escaped(x) if field.words else x for x, field in zip(own, fields, strict=True)] for own in columns())
        write_text(path, chain(header, texts))
    elif any(field.words or field.is_time for field in fields):
        raise UserError(f"{path} cannot hold words or dates. Use .csv, .tsv or .parquet.")
    else:
        with atomic_path(path) as partial, partial.open("wb") as file:
            shape = (count, len(fields))
            np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
            file.writelines(rows.astype("<f8").tobytes() for rows in blocks)


def write_table(path: Path, rows: np.ndarray, names: Sequence[str] = ()) -> None:
    """Writes rows (n, d) of plain numbers."""
    write_blocks(path, [rows], len(rows), names, [Field()] * rows.shape[1])
