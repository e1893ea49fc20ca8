"""Tables whose columns have names and types: data frames of pandas, Polars or Arrow, and Parquet files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.tables.dialect import ID_NAME
from clsgd_lightning.formats.tables.reading import CHUNK, Table, places_of


def is_frame(thing: object) -> bool:
    return hasattr(thing, "columns") and hasattr(thing, "shape")


def _labels(frame: Any) -> list[Any]:
    return list(getattr(frame, "column_names", frame.columns))


def _column(frame: Any, index: int) -> np.ndarray:
    is_pandas = hasattr(frame, "iloc")  # whose labels may repeat
    return np.asarray(frame.iloc[:, index] if is_pandas else frame[_labels(frame)[index]])


def _is_measured(name: str, values: np.ndarray) -> bool:
    is_id = ID_NAME.fullmatch(name) or name.startswith("__index_level")
    return values.dtype.kind == "f" or (values.dtype.kind in "ui" and not is_id)


def parquet() -> Any:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise UserError('Parquet needs an extra: pip install "clsgd-lightning[parquet]"') from error
    return pyarrow.parquet


class FrameTable(Table):
    """A `frame` in memory, which `path` then only names, or else a Parquet file. Text and ids are not data."""

    def __init__(self, path: Path, frame: Any = None, gaps: bool = False) -> None:
        self.path, self.frame, self.gaps = path, frame, gaps
        self.is_array = False
        first = next(self.frames(), None)
        if first is None:
            raise UserError(f"{path} holds no rows of numbers.")
        labels = _labels(first)
        self.used = [index for index, label in enumerate(labels) if _is_measured(str(label), _column(first, index))]
        if not self.used:
            raise UserError(f"{path} has no column of numbers.")
        is_numbered = labels == list(range(len(labels)))  # as pandas labels the columns of an array
        self.heading = [] if is_numbered else [list(map(str, labels))]
        self.first_row = self._first_row()

    def frames(self) -> Iterator[Any]:
        if self.frame is not None:
            yield from (self.frame[start : start + CHUNK] for start in range(0, self.frame.shape[0], CHUNK))
            return
        reader = parquet().ParquetFile
        try:
            with reader(self.path) as file:
                yield from file.iter_batches(CHUNK)
        except (OSError, ValueError) as error:
            raise UserError(f"{self.path} is not a whole Parquet file: {error}") from error

    def select(self, columns: Sequence[str], count: int) -> "FrameTable":
        if columns and self.heading:
            self.used = places_of(columns, self.heading[0], self.path)
            self.first_row = self._first_row()
        return self

    def count_rows(self) -> int:
        return sum(frame.shape[0] for frame in self.frames())

    def blocks(self, only: int | None = None) -> Iterator[tuple[int, np.ndarray]]:
        start = 0
        for number, frame in enumerate(self.frames()):
            if only in (None, number):
                try:
                    rows = np.stack([_column(frame, index).astype(np.float64) for index in self.used], axis=1)
                except (TypeError, ValueError) as error:
                    raise UserError(f"{self.path} has a column that should hold numbers: {error}") from error
                yield start, self._checked(rows, start)
            start += frame.shape[0]

    def with_rows(self, rows: np.ndarray) -> Any:
        """The whole frame with `rows` in the columns that were read. One that is not finite stays as it was."""
        rows = np.where(np.isfinite(rows).all(axis=1, keepdims=True), rows, self.all_rows())
        frame = parquet().read_table(self.path) if self.frame is None else self.frame
        for index, values in zip(self.used, rows.T, strict=True):
            frame = _with_column(frame, index, values)
        return frame


def _with_column(frame: Any, index: int, values: np.ndarray) -> Any:
    dtype = _column(frame, index).dtype
    values = values.astype(dtype) if dtype.kind == "f" else values
    if hasattr(frame, "iloc"):
        frame = frame.copy(deep=False)
        frame.isetitem(index, values)
        return frame
    name = _labels(frame)[index]
    if hasattr(frame, "with_columns"):
        return frame.with_columns(**{name: values})
    import pyarrow

    return frame.set_column(index, name, pyarrow.array(values, from_pandas=True))


def open_table(path: Path, decimal: str | None = None, header: bool | None = None, gaps: bool = False) -> Table:
    return FrameTable(path, gaps=gaps) if path.suffix.lower() == ".parquet" else Table(path, decimal, header, gaps=gaps)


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
