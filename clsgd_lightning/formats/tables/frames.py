"""Tables whose columns have types: arrays, data frames of pandas, Polars or Arrow, and Parquet files."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from clsgd_lightning.compute.spans import CHUNK
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import is_frame
from clsgd_lightning.formats.cells.coding import values_of
from clsgd_lightning.formats.cells.texts import Cells, texts_of, word_of
from clsgd_lightning.formats.fields import Field
from clsgd_lightning.formats.tables.reading import Table, TextTable


def _cells_of(values: Any, each_by_itself: bool) -> Cells:
    """Returns a column of NumPy, pandas or Arrow. Objects become text unless Arrow finds one type for all of them."""
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        kind = str(getattr(values.dtype, "categories", values).dtype)
        is_objects = kind.startswith(("object", "period", "interval", "Sparse"))
        cells = None
        if not is_objects or (kind == "object" and not each_by_itself):
            with suppress(pa.ArrowException, ValueError, TypeError, OverflowError):
                cells = pa.array(values, from_pandas=True)
        values = pa.array(map(word_of, values.tolist()), pa.string()) if cells is None else cells
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    values = values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
    if pa.types.is_float16(values.type):
        return values.cast(pa.float32())
    is_plain = pa.types.is_primitive(values.type) or pa.types.is_decimal(values.type)
    return values if is_plain and not pa.types.is_interval(values.type) else texts_of(values)


class FrameTable(Table):
    """An array or a data frame in memory, which `path` then only names, or else a .npy or Parquet file.

    each_by_itself: no cell may change how another is read.
    """

    def __init__(self, path: Path, source: Any = None, each_by_itself: bool = False) -> None:
        self.path, self.source, self.each_by_itself = path, source, each_by_itself
        self.is_array = not is_frame(source) and path.suffix.lower() != ".parquet" or isinstance(source, np.ndarray)
        self.may_be_entered = self.is_array or source is not None
        if source is not None and not self.is_array and not hasattr(source, "iloc"):
            self.source = pa.table(source)
        first = next(self._frames())
        self.index_columns = []
        if isinstance(first, pa.Table | pa.RecordBatch):
            self.index_columns = (first.schema.pandas_metadata or {}).get("index_columns", [])
        labels = range(first.shape[1]) if self.is_array else getattr(first, "column_names", first.columns)
        self.places = [place for place, label in enumerate(labels) if label not in self.index_columns]
        self.labels = [str(labels[place]) for place in self.places]
        self.has_numbers_as_names = all(isinstance(label, int | np.integer) for label in labels)
        self.is_named = list(labels) != list(range(len(labels)))  # as pandas labels the columns of an array

    def _mapped(self) -> np.ndarray:
        try:
            array = np.lib.format.open_memmap(self.path, mode="r") if self.source is None else self.source
        except (ValueError, EOFError, SyntaxError, OSError) as error:
            raise UserError(f"{self.path} is not a whole .npy file of numbers: {error}") from error
        if array.ndim not in (1, 2) or array.dtype.kind not in "buifOU" or 0 in array.shape[1:]:
            raise UserError(f"{self.path} holds {array.dtype} of shape {array.shape}; real rows (n, d) are needed.")
        return array[:, None] if array.ndim == 1 else array

    def _frames(self, only: int | None = None) -> Iterator[Any]:
        """Yields one block at least, which may have no rows."""
        if not self.may_be_entered:
            yield from self._batches()
            return
        count = len(self._mapped() if self.is_array else self.source)
        for start in range(0, max(1, count), CHUNK) if only is None else [only * CHUNK]:
            whole = self._mapped() if self.is_array else getattr(self.source, "iloc", self.source)
            yield whole[start : start + CHUNK]  # a file is mapped anew, to free its pages

    def _batches(self) -> Iterator[Any]:
        import pyarrow.parquet

        try:
            with pyarrow.parquet.ParquetFile(self.path) as file:
                yield file.schema_arrow.empty_table()
                yield from file.iter_batches(CHUNK)
        except (pa.ArrowException, OSError) as error:
            raise UserError(f"{self.path} is not a whole Parquet file: {error}") from error

    def columns_of(self, frame: Any) -> list[Cells]:
        if self.is_array:
            columns = list(
                frame.astype(frame.dtype.newbyteorder("=") if frame.dtype.kind != "b" else int, copy=False).T
            )
        else:
            columns = [frame.iloc[:, x] if hasattr(frame, "iloc") else frame.column(x) for x in self.places]
        return [_cells_of(column, self.each_by_itself) for column in columns]

    def blocks(self, only: int | None = None) -> Iterator[list[Cells]]:
        return (self.columns_of(frame) for frame in self._frames(only) if len(frame))

    def whole(self) -> Any:
        """Returns the array or the frame, with all of its rows."""
        if self.may_be_entered:
            return self._mapped() if self.is_array else self.source
        empty, *batches = self._batches()
        return pa.Table.from_batches(batches, empty.schema)

    def pandas_types(self) -> list[tuple[str, list[str]]]:
        """Returns each column's type in pandas, as far as the table tells it, and the order of its categories."""
        first = next((frame for frame in self._frames() if len(frame)), None)
        if self.is_array or first is None:
            return [("", [])] * len(self.labels)
        if hasattr(first, "iloc"):
            return [
                (str(x), list(map(str, x.categories)) if getattr(x, "ordered", False) else []) for x in first.dtypes
            ]
        notes = {entry["field_name"]: entry for entry in (first.schema.pandas_metadata or {}).get("columns", ())}
        types = []
        for label, cells in zip(self.labels, pa.table(first).select(self.places).columns, strict=True):
            if pa.types.is_dictionary(cells.type):
                types.append(("category", texts_of(cells.chunk(0).dictionary).to_pylist() * cells.type.ordered))
            else:
                types.append((notes.get(label, {}).get("numpy_type", ""), []))
        return types

    def numeric_places(self) -> list[int]:
        if self.is_array:
            return list(range(len(self.labels)))
        frames = self._frames()
        first = next(frames)
        columns = self.columns_of(first if self.each_by_itself else next(frames, first))
        numeric = [
            place for place, x in enumerate(columns) if str(x.type).startswith(("int", "uint", "fl", "do", "dec"))
        ]
        shown = slice(0 if self.each_by_itself else None)
        return [place for place in numeric if not self._are_ids(place, values_of(columns[place][shown], Field()))]


def open_table(
    source: Any,
    decimal: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    name: str = "The array",
) -> Table:
    """Opens a file, an array or a data frame.

    decimal: "point" or "comma". None reads it from the numbers, and refuses to guess for 1,234.
    header: whether the first full row names the columns. None decides by what it holds.
    encoding: None is Unicode of any kind, or Western text.
    """
    if not isinstance(source, Path):
        return FrameTable(Path(name), source)
    is_text = source.suffix.lower() not in (".npy", ".parquet")
    return TextTable(source, decimal, header, encoding) if is_text else FrameTable(source)


def read_table(path: Path, decimal: str | None = None, header: bool | None = None) -> tuple[np.ndarray, list[str]]:
    """Returns the numeric columns of a table that has no gaps in them.

    Parameters
    ----------
    path
        A .csv, .tsv, .parquet or .npy file.
    decimal, header
        "point" or "comma", and whether the first row names the columns. None detects them.

    Returns
    -------
    tuple
        The rows (n, d), and the names of the columns, if they have any.

    Examples
    --------
    >>> _ = Path("points.csv").write_text("x,y\\n1.5,2\\n3,4.5\\n")
    >>> read_table(Path("points.csv"))[0].tolist()
    [[1.5, 2.0], [3.0, 4.5]]
    """
    table = open_table(Path(path), decimal, header)
    if not (places := table.numeric_places()):
        raise UserError(f"{path} holds no column of numbers.")
    rows = table.all_rows(places, [Field()] * len(places))
    for row, column in np.argwhere(np.isnan(rows))[:1]:
        cell = texts_of(pa.concat_arrays([block[places[column]] for block in table.blocks()]))[row].as_py()
        cause = f"{cell[:40]!r} is not a finite number with a decimal {table.decimal}"
        raise UserError(f"{path}, {table.row_name(row)}: {cause}. Mend or remove it.")
    return rows, [table.labels[place] for place in places] if table.is_named else []
