"""Writing tables of points."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.formats.folders import TABLE_SUFFIXES
from clsgd_lightning.formats.tables.cells import is_numeric, number_in
from clsgd_lightning.formats.tables.frames import FrameTable, parquet
from clsgd_lightning.formats.tables.reading import CHUNK, Table

_MOST_LISTED = 8


def check_format(path: Path) -> None:
    if path.suffix.lower() not in TABLE_SUFFIXES:
        raise UserError(f"Cannot write points to {path}. Use .npy, .csv, .tsv or .parquet.")


def _typed(column: np.ndarray) -> np.ndarray:
    """Words as text, and numbers as integers if they all are."""
    if len(column) and isinstance(column[0], str):
        return column
    numbers = column.astype(float, copy=False)
    is_whole = (np.abs(numbers) < 2**53).all() and not (numbers % 1).any()
    return numbers.astype(np.int64) if is_whole else numbers


def _rows_of(columns: list[np.ndarray]) -> Iterator[Sequence[Any]]:
    for start in range(0, len(columns[0]), CHUNK):
        yield from zip(*(column[start : start + CHUNK].tolist() for column in columns), strict=True)


def write_table(path: Path, rows: np.ndarray, names: list[str]) -> None:
    """`rows` are floats, or objects if some columns hold words."""
    check_format(path)
    if path.suffix.lower() == ".parquet":
        parquet()
        import pyarrow

        names = names or [str(index) for index in range(rows.shape[1])]
        _write_parquet(path, pyarrow.table(list(map(_typed, rows.T)), names))
        return
    if path.suffix.lower() != ".npy":
        _write_text(path, chain([names] if names else [], _rows_of(list(map(_typed, rows.T)))))
        return
    if rows.dtype == object:
        raise UserError(f"{path} cannot hold words. Use .csv, .tsv or .parquet.")
    with atomic_path(path) as partial:
        with partial.open("wb") as file:
            np.save(file, rows)
        _require_whole(path, np.load(partial, mmap_mode="r").shape == rows.shape)


def _write_parquet(path: Path, frame: Any) -> None:
    with atomic_path(path) as partial:
        parquet().write_table(frame, partial)
        _require_whole(path, parquet().read_metadata(partial).num_rows == frame.num_rows)


def _numeric_order(table: Table) -> list[int]:
    """The columns of numbers among those that were read, as the file has them."""
    return [int(index) for index in np.argsort(table.used) if table.used[index] not in table.words]


def _write_frame(path: Path, table: FrameTable, rows: np.ndarray) -> list[str]:
    """Returns what is lost."""
    frame = table.with_rows(rows)
    if path.suffix.lower() == ".parquet":
        _write_parquet(path, frame)
    elif path.suffix.lower() == ".npy":
        write_table(path, rows[:, _numeric_order(table)], [])
        return ["names, and any other columns"]
    else:
        _write_text(path, [frame.column_names, *zip(*(column.to_pylist() for column in frame.columns), strict=True)])
    return []


def _require_whole(path: Path, is_whole: bool) -> None:
    if not is_whole:
        raise UserError(f"{path} was not written, since it did not read back whole.")


def _write_text(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """A row that is a string is a comment, and is written as it is."""
    with (
        atomic_path(path) as partial,
        partial.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file,
    ):
        writer = csv.writer(file, delimiter="\t" if path.suffix.lower() == ".tsv" else ",", lineterminator="\n")
        for row in rows:
            if isinstance(row, str):
                file.write(row + "\n")
            else:
                writer.writerow(row)


def _text_rows(table: Table, results: dict[int, list[float]]) -> list[list[Any] | str]:
    """All but the title, with the `results` for some lines in the columns that were read."""
    dialect = table.dialect
    above: list[list[Any] | str] = []
    below: list[list[Any] | str] = []
    for row in table.written_rows():
        if dialect.is_comment(row):
            (above if row.line < dialect.first_line else below).append(row.text)
        elif row.line >= dialect.first_line:
            cells: list[Any] = row.cells + [""] * (dialect.width - len(row.cells))
            for index in dialect.numeric:
                if dialect.decimal == "comma" and "," in cells[index] and is_numeric(cells[index]):  # or both marks mix
                    cells[index] = cells[index].replace(".", "").replace(",", ".")
            for index, value in zip(table.used, results.get(row.line, ()), strict=False):
                if index not in table.words and value != number_in(row.cells[index], dialect.decimal):
                    cells[index] = value
            below.append(cells if any(cells[: dialect.margin]) else cells[dialect.margin :])
    return [*above, *(cells[dialect.margin :] for cells in table.heading), *below]


def _listed(numbers: list[int]) -> str:
    rest = f" and {len(numbers) - _MOST_LISTED:,} more" if len(numbers) > _MOST_LISTED else ""
    return ", ".join(map(str, numbers[:_MOST_LISTED])) + rest


def write_like(path: Path, table: Table, rows: np.ndarray) -> list[str]:
    """The table with `rows` in the columns that were read; one that is not finite stays as it was. Returns warnings."""
    whole = np.isfinite(rows).all(axis=1)
    if not whole.all():
        rows = np.where(whole[:, None], rows, table.all_rows())
    passed = "are not whole points, and are copied as they are."
    if table.is_array or isinstance(table, FrameTable):
        messages = []
        if not whole.all():
            messages.append(f"{table.path}: rows {_listed(np.flatnonzero(~whole).tolist())} (from 0) {passed}")
        if isinstance(table, FrameTable):
            messages += [f"{path} does not keep the input's {what}." for what in _write_frame(path, table, rows)]
        else:
            stored = Table(table.path, gaps=True).all_rows()  # whose categories are numbers, and stay
            write_table(path, np.where([place in table.words for place in table.used], stored, rows), [])
        return messages

    dialect = table.dialect
    points = [row.line for row in table.data_rows()]
    results = {line: values for line, values, is_whole in zip(points, rows.tolist(), whole, strict=True) if is_whole}
    body = [row.line for row in table.written_rows() if row.line >= dialect.first_line and not dialect.is_comment(row)]
    losses = {"title": dialect.has_title}
    if path.suffix.lower() in (".npy", ".parquet"):
        order = _numeric_order(table)
        write_table(path, rows[:, order], [table.names[index] for index in order] if table.names else [])
        losses["names and units"] = len(table.heading) > (1 if path.suffix.lower() == ".parquet" else 0)
        losses["other columns"] = dialect.width - dialect.margin > len(order)
        losses["comments"] = any(map(dialect.is_comment, table.written_rows()))
        losses["rows of totals"] = len(body) > len(points)
        body = points
    else:
        _write_text(path, _text_rows(table, results))
    messages = []
    if copied := [line for line in body if line not in results]:
        messages.append(f"{table.path}: lines {_listed(copied)} are totals or {passed}")
    if lost := [name for name, is_lost in losses.items() if is_lost]:
        messages.append(f"{path} does not keep the input's {', '.join(lost)}.")
    return messages
