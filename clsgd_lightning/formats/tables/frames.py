"""Tables whose columns have names and types: data frames of pandas, Polars or Arrow, and Parquet files."""

import json
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.compute.spans import CHUNK
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.tables.cells import word_of
from clsgd_lightning.formats.tables.dialect import is_id
from clsgd_lightning.formats.tables.reading import Table


def is_frame(thing: object) -> bool:
    return hasattr(thing, "columns") and hasattr(thing, "shape")


def _labels(frame: Any) -> list[Any]:
    return list(getattr(frame, "column_names", frame.columns))


def _is_arrow(frame: Any) -> bool:
    return hasattr(frame, "column_names")


def _column(frame: Any, index: int) -> np.ndarray:
    """By its place, since labels may repeat. Numbers with gaps are floats, and anything else is objects."""
    if _is_arrow(frame):
        column = frame.column(index)
        is_plain = str(column.type).startswith(("int", "uint", "float", "double", "halffloat"))
        return column.to_numpy(zero_copy_only=False) if is_plain else np.fromiter(column.to_pylist(), object)
    if not hasattr(frame, "iloc"):
        return np.asarray(frame[_labels(frame)[index]])
    column = frame.iloc[:, index]
    is_nullable = not isinstance(column.dtype, np.dtype) and column.dtype.kind in "uif"
    return column.to_numpy(float, na_value=np.nan) if is_nullable else np.asarray(column)


def _pandas_notes(frame: Any) -> dict[str, Any]:
    """What pandas keeps in a Parquet file, to rebuild its index and its types."""
    return (frame.schema.pandas_metadata or {}) if _is_arrow(frame) else {}


def _is_measured(frame: Any, index: int, by_schema: bool) -> bool:
    """`by_schema` forbids a look at the values."""
    name, values = str(_labels(frame)[index]), _column(frame, index)
    if name in _pandas_notes(frame).get("index_columns", ()) or name.startswith("__index_level"):
        return False
    if _is_arrow(frame):
        is_decimal = str(frame.column(index).type).startswith("decimal")
    else:
        is_decimal = not by_schema and values.dtype == object and any(isinstance(x, Decimal) for x in values[:100])
    if values.dtype.kind not in "uif" or by_schema:
        return (values.dtype.kind in "uif" or is_decimal) and not is_id(name)
    known = values[np.isfinite(values)]  # one gap turns whole numbers into floats
    return bool((known % 1).any()) or not is_id(name, known.tolist())


def parquet() -> Any:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise UserError('Parquet needs an extra: pip install "clsgd-lightning[parquet]"') from error
    return pyarrow.parquet


class FrameTable(Table):
    """A `frame` in memory, which `path` then only names, or else a Parquet file. Text and ids are not data.

    by_schema: choose the columns by their names and types alone.
    """

    def __init__(self, path: Path, frame: Any = None, gaps: bool = False, by_schema: bool = False) -> None:
        self.path, self.frame, self.gaps = path, frame, gaps
        self.is_array = False
        self.words, self.dates = {}, {}
        self.first_stray = None
        first = next(self.frames())
        labels = _labels(first)
        self._labels = list(map(str, labels))
        self._indices = _pandas_notes(first).get("index_columns", [])
        self.used = [index for index in range(len(labels)) if _is_measured(first, index, by_schema)]
        is_numbered = labels == list(range(len(labels)))  # as pandas labels the columns of an array
        self.heading = [] if is_numbered else [self._labels]

    @property
    def labels(self) -> list[str]:
        return self._labels

    @property
    def left_out(self) -> list[str]:
        return [name for index, name in enumerate(self.labels) if index not in self.used and name not in self._indices]

    def _wider_choices(self) -> list[list[int]]:
        return [list(range(len(self.labels)))]

    def frames(self) -> Iterator[Any]:
        """At least one, which may have no rows."""
        if self.frame is not None:
            by_position = getattr(self.frame, "iloc", self.frame)  # pandas 2 slices a float index by its labels
            yield from (by_position[start : start + CHUNK] for start in range(0, self.frame.shape[0] or 1, CHUNK))
            return
        reader = parquet().ParquetFile
        try:
            with reader(self.path) as file:
                yield from file.iter_batches(CHUNK) if file.metadata.num_rows else [file.read()]
        except (OSError, ValueError) as error:
            raise UserError(f"{self.path} is not a whole Parquet file: {error}") from error

    def blocks(self, only: int | None = None) -> Iterator[tuple[int, np.ndarray]]:
        if not self.used:
            raise UserError(f"{self.path} has no column of numbers.")
        start = 0
        for number, frame in enumerate(frame for frame in self.frames() if frame.shape[0]):
            if only in (None, number):
                rows = np.stack([self._numbers(_column(frame, index), index) for index in self.used], axis=1)
                yield start, self._checked(rows, start)
            start += frame.shape[0]

    def with_rows(self, rows: np.ndarray) -> Any:
        """The whole frame with `rows` in the columns of numbers. One that is not finite stays as it was."""
        before = self.all_rows()
        rows = np.where(np.isfinite(rows).all(axis=1, keepdims=True), rows, before)
        if (frame := self.frame) is None:
            with parquet().ParquetFile(self.path) as file:
                frame = file.read()
        for index, values, old in zip(self.used, rows.T, before.T, strict=True):
            if index in self.dates or np.array_equal(values, old, equal_nan=True):
                continue
            words = self.words[index].filled(_column(frame, index).tolist(), values) if index in self.words else None
            frame = _with_column(frame, index, values) if words is None else _with_words(frame, index, words)
        return frame


def _with_words(frame: Any, index: int, words: list[Any]) -> Any:
    texts = [word_of(word) or None for word in words]
    if _is_arrow(frame):
        import pyarrow

        return frame.set_column(index, frame.schema.field(index), pyarrow.array(texts).cast(frame.column(index).type))
    if not hasattr(frame, "iloc"):
        old = frame[_labels(frame)[index]]
        return frame.with_columns(type(old)(old.name, texts).cast(old.dtype))
    frame = frame.copy(deep=False)
    frame.isetitem(index, np.array(words, float if frame.iloc[:, index].dtype.kind in "uif" else object))
    return frame


def _with_column(frame: Any, index: int, values: np.ndarray) -> Any:
    """Floats keep their type, and other numbers become float64. A null stays one, and so does a NaN."""
    dtype = _column(frame[:0] if _is_arrow(frame) else frame, index).dtype
    values = values.astype(dtype) if dtype.kind == "f" else values
    if _is_arrow(frame):
        return _with_arrow_column(frame, index, values)
    if hasattr(frame, "iloc"):
        old = frame.iloc[:, index]
        is_nullable = not isinstance(old.dtype, np.dtype)
        frame = frame.copy(deep=False)
        frame.isetitem(index, values)
        if is_nullable:
            frame.isetitem(index, frame.iloc[:, index].astype(old.dtype if old.dtype.kind == "f" else "Float64"))
        return frame
    name = _labels(frame)[index]
    old = frame[name]
    return frame.with_columns(
        type(old)(name, values).scatter(np.flatnonzero(np.asarray(old.is_null()) & np.isnan(values)), None)
    )


def _with_arrow_column(frame: Any, index: int, values: np.ndarray) -> Any:
    import pyarrow

    old = frame.schema.field(index)
    column = pyarrow.array(values, mask=np.asarray(frame.column(index).is_null()) & np.isnan(values))
    notes = _pandas_notes(frame)
    frame = frame.set_column(index, old.with_type(column.type), column)
    if not notes or column.type == old.type:
        return frame
    for entry in (entry for entry in notes["columns"] if entry["field_name"] == old.name):
        is_nullable = entry["numpy_type"].startswith(("Int", "UInt"))
        entry.update(pandas_type="float64", numpy_type="Float64" if is_nullable else "float64", metadata=None)
    return frame.replace_schema_metadata(frame.schema.metadata | {b"pandas": json.dumps(notes)})


def open_table(
    path: Path, decimal: str | None = None, header: bool | None = None, gaps: bool = False, **more: Any
) -> Table:
    is_parquet = path.suffix.lower() == ".parquet"
    return FrameTable(path, gaps=gaps) if is_parquet else Table(path, decimal, header, gaps=gaps, **more)


def read_table(path: Path, decimal: str | None = None, header: bool | None = None) -> tuple[np.ndarray, list[str]]:
    """The numeric columns of a table, in memory.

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
    table = open_table(path, decimal, header)
    return table.all_rows(), table.names
