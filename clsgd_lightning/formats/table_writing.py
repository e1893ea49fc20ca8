"""Writing tables of points."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.files import atomic_path, write_atomically
from clsgd_lightning.formats.folders import TABLE_SUFFIXES
from clsgd_lightning.formats.tables import Table


def check_format(path: Path) -> None:
    if path.suffix.lower() not in TABLE_SUFFIXES:
        raise UserError(f"Cannot write points to {path}. Use .npy, .csv or .tsv.")


def write_table(path: Path, rows: np.ndarray, names: list[str]) -> None:
    check_format(path)
    if path.suffix.lower() == ".npy":
        with atomic_path(path) as partial, partial.open("wb") as file:
            np.save(file, rows)
        return
    _write_text(path, ([names] if names else []) + rows.tolist())


def _write_text(path: Path, rows: list[list[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, delimiter="\t" if path.suffix.lower() == ".tsv" else ",", lineterminator="\n").writerows(rows)
    write_atomically(path, text.getvalue().encode(errors="surrogateescape"))


def write_like(path: Path, table: Table, rows: np.ndarray) -> list[str]:
    """The table with `rows` in the columns that were read. Returns what the format loses."""
    if table.is_array or path.suffix.lower() == ".npy":
        write_table(path, rows[:, np.argsort(table.used)] if table.used else rows, [])
        lost = ["names and units"] * bool(table.heading)
        lost += ["other columns"] * (not table.is_array and table.width - table.margin > len(table.used))
    else:
        lines: list[list[Any]] = list(table.text_rows())
        for cells, values in zip(lines, rows.tolist(), strict=True):
            if table.decimal == "comma":  # or one file would have both marks
                cells[:] = [cell.replace(",", ".") if i in table.numeric else cell for i, cell in enumerate(cells)]
            for index, value in zip(table.used, values, strict=True):
                cells[index] = value
        _write_text(path, [cells[table.margin :] for cells in table.heading + lines])
        lost = ["title"] * table.has_title
    return [f"{path} does not keep the input's {', '.join(lost)}."] if lost else []
