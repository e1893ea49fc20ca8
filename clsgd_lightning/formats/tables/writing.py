"""Writing tables of points."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.formats.folders import TABLE_SUFFIXES
from clsgd_lightning.formats.tables.dialect import is_numeric
from clsgd_lightning.formats.tables.frames import FrameTable, parquet
from clsgd_lightning.formats.tables.reading import Table

_MOST_LISTED = 8


def check_format(path: Path) -> None:
    if path.suffix.lower() not in TABLE_SUFFIXES:
        raise UserError(f"Cannot write points to {path}. Use .npy, .csv, .tsv or .parquet.")


def write_table(path: Path, rows: np.ndarray, names: list[str]) -> None:
    check_format(path)
    if path.suffix.lower() == ".parquet":
        parquet()
        import pyarrow

        _write_parquet(path, pyarrow.table(list(rows.T), names or [str(index) for index in range(rows.shape[1])]))
        return
    if path.suffix.lower() != ".npy":
        _write_text(path, ([names] if names else []) + rows.tolist())
        return
    with atomic_path(path) as partial:
        with partial.open("wb") as file:
            np.save(file, rows)
        _require_whole(path, np.load(partial, mmap_mode="r").shape == rows.shape)


def _write_parquet(path: Path, frame: Any) -> None:
    with atomic_path(path) as partial:
        parquet().write_table(frame, partial)
        _require_whole(path, parquet().read_metadata(partial).num_rows == frame.num_rows)


def _write_frame(path: Path, table: FrameTable, rows: np.ndarray) -> list[str]:
    """Returns what is lost."""
    frame = table.with_rows(rows)
    if path.suffix.lower() == ".parquet":
        _write_parquet(path, frame)
    elif path.suffix.lower() == ".npy":
        write_table(path, rows[:, np.argsort(table.used)], [])
        return ["names, and any other columns"]
    else:
        _write_text(path, [frame.column_names, *map(list, zip(*frame.to_pydict().values(), strict=True))])
    return []


def _require_whole(path: Path, is_whole: bool) -> None:
    if not is_whole:
        raise UserError(f"{path} was not written, since it did not read back whole.")


def _write_text(path: Path, rows: Sequence[list[Any] | str]) -> None:
    """A row that is a string is a comment, and is written as it is."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t" if path.suffix.lower() == ".tsv" else ",", lineterminator="\n")
    for row in rows:
        if isinstance(row, str):
            text.write(row + "\n")
        else:
            writer.writerow(row)
    content = text.getvalue().encode(errors="surrogateescape")
    with atomic_path(path) as partial:
        partial.write_bytes(content)
        _require_whole(path, partial.read_bytes() == content)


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
                if dialect.decimal == "comma" and is_numeric(cells[index]):  # or one file would have both marks
                    cells[index] = cells[index].replace(",", ".")
            for index, value in zip(table.used, results.get(row.line, ()), strict=False):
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
            write_table(path, rows, [])
        return messages

    dialect = table.dialect
    points = [row.line for row in table.data_rows()]
    results = {line: values for line, values, is_whole in zip(points, rows.tolist(), whole, strict=True) if is_whole}
    body = [row.line for row in table.written_rows() if row.line >= dialect.first_line and not dialect.is_comment(row)]
    losses = {"title": dialect.has_title}
    if path.suffix.lower() in (".npy", ".parquet"):
        order = np.argsort(table.used)
        write_table(path, rows[:, order], [table.names[index] for index in order] if table.names else [])
        losses["names and units"] = len(table.heading) > (1 if path.suffix.lower() == ".parquet" else 0)
        losses["other columns"] = dialect.width - dialect.margin > len(table.used)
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
