"""Writing tables of points."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, starmap, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.atomic import atomic_path
from clsgd_lightning.formats.folders import TABLE_SUFFIXES
from clsgd_lightning.formats.tables.cells import for_spreadsheets
from clsgd_lightning.formats.tables.frames import FrameTable, parquet
from clsgd_lightning.formats.tables.reading import Table
from clsgd_lightning.formats.tables.records import Row, open_text, rewrite

_MOST_LISTED = 8


def check_format(path: Path) -> None:
    if path.suffix.lower() not in TABLE_SUFFIXES:
        raise UserError(f"Cannot write points to {path}. Use .npy, .csv, .tsv or .parquet.")


def _typed(column: np.ndarray, is_whole: bool | None) -> list[Any]:
    """Words as text, numbers as integers if they all are, and None for a gap."""
    if len(column) and isinstance(column[0], str):
        return [word or None for word in column]
    numbers = np.ma.masked_invalid(column.astype(float))
    fits = is_whole is not False and (np.abs(numbers.filled(0)) < 2**53).all() and not (numbers.filled(0) % 1).any()
    return np.ma.array(numbers.filled(0).astype(np.int64 if fits else float), mask=numbers.mask).tolist()


def write_table(path: Path, rows: np.ndarray, names: list[str]) -> None:
    """`rows` are floats, or objects if some columns hold words."""
    write_blocks(path, [rows], rows.shape, names)


def write_blocks(
    path: Path, blocks: Iterable[np.ndarray], shape: tuple[int, ...], names: list[str], whole: Sequence[bool] = ()
) -> None:
    """One block is in memory at a time. `whole` says which columns hold integers in all of them."""
    check_format(path)
    columns = (list(starmap(_typed, zip_longest(block.T, whole))) for block in blocks)
    if path.suffix.lower() == ".parquet":
        parquet()
        import pyarrow

        _write_parquet(path, (pyarrow.table(own, names or list(map(str, range(shape[1])))) for own in columns))
    elif path.suffix.lower() != ".npy":
        cells = ([[for_spreadsheets(x) if isinstance(x, str) else x for x in part] for part in own] for own in columns)
        rows = chain.from_iterable(zip(*own, strict=True) for own in cells)
        _write_text(path, chain([list(map(for_spreadsheets, names))] if names else [], rows))
    else:
        with atomic_path(path) as partial, partial.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
            for block in blocks:
                if block.dtype == object:
                    raise UserError(f"{path} cannot hold words. Use .csv, .tsv or .parquet.")
                file.write(block.astype("<f8").tobytes())


def _write_parquet(path: Path, frames: Iterator[Any]) -> None:
    first = next(frames)
    with atomic_path(path) as partial, parquet().ParquetWriter(partial, first.schema) as writer:
        for frame in chain([first], frames):
            writer.write_table(frame.cast(first.schema))


def _numeric_order(table: Table) -> list[int]:
    """The columns of numbers among those that were read, as the file has them."""
    return [int(index) for index in np.argsort(table.used) if table.used[index] not in table.words]


def _write_frame(path: Path, table: FrameTable, rows: np.ndarray) -> list[str]:
    """Returns what is lost."""
    frame = table.with_rows(rows)
    if path.suffix.lower() == ".parquet":
        _write_parquet(path, iter([frame]))
    elif path.suffix.lower() == ".npy":
        write_table(path, rows[:, _numeric_order(table)], [])
        return ["names, and any other columns"]
    else:
        _write_text(path, [frame.column_names, *zip(*(column.to_pylist() for column in frame.columns), strict=True)])
    return []


def _write_text(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    with atomic_path(path) as partial, open_text(partial, "utf-8", "w") as file:
        csv.writer(file, delimiter="\t" if path.suffix.lower() == ".tsv" else ",", lineterminator="\n").writerows(rows)


def _write_text_like(path: Path, table: Table, results: dict[int, list[float]]) -> None:
    """With the `results` for some lines in the columns that were read. Only a change of format changes the rest."""
    dialect = table.dialect

    def changes_of(row: Row) -> dict[int, str]:
        values = zip(table.used, results.get(row.line, ()), strict=False)
        cells = row.cells + [""] * dialect.width
        return {place: text for place, value in values if (text := table.new_text(place, cells[place], value))}

    suffix = path.suffix.lower()
    if suffix == table.path.suffix.lower() or dialect.delimiter in ("\t" if suffix == ".tsv" else ",;"):
        rewrite(table.path, path, dialect.encoding, dialect.delimiter, changes_of)
    else:
        rows = (dict(enumerate(row.cells)) | changes_of(row) for row in table.written_rows())
        _write_text(path, ([cells.get(place, "") for place in range(max(cells) + 1)] for cells in rows))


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
            for index in (index for index, place in enumerate(table.used) if place in table.words):
                rows[:, index] = np.array(
                    table.words[table.used[index]].filled(stored[:, index], rows[:, index]), float
                )
            write_table(path, rows, [])
        return messages

    dialect = table.dialect
    points = [row.line for row in table.data_rows()]
    results = {line: values for line, values, is_whole in zip(points, rows.tolist(), whole, strict=True) if is_whole}
    body = [row.line for row in table.written_rows() if row.line >= dialect.first_line and not dialect.is_comment(row)]
    losses = {}
    if path.suffix.lower() in (".npy", ".parquet"):
        losses["title"] = dialect.has_title
        order = _numeric_order(table)
        write_table(path, rows[:, order], [table.names[index] for index in order] if table.names else [])
        losses["names and units"] = len(table.heading) > (1 if path.suffix.lower() == ".parquet" else 0)
        losses["other columns"] = dialect.width - dialect.margin > len(order)
        losses["comments"] = any(map(dialect.is_comment, table.written_rows()))
        losses["rows of totals"] = len(body) > len(points)
        body = points
    else:
        _write_text_like(path, table, results)
    messages = []
    if copied := [line for line in body if line not in results]:
        messages.append(f"{table.path}: lines {_listed(copied)} are totals, notes or {passed}")
    if lost := [name for name, is_lost in losses.items() if is_lost]:
        messages.append(f"{path} does not keep the input's {', '.join(lost)}.")
    return messages
