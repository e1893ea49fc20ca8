"""A user's own vectors, in any units and offset."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.folders import TABLE_SUFFIXES, find_files
from clsgd_lightning.formats.tables.frames import FrameTable, is_frame, open_table
from clsgd_lightning.formats.tables.reading import Table
from clsgd_lightning.signals.dataset import Dataset, Example, Split, Survey, arrays_in, digest, parse_noise_setting
from clsgd_lightning.signals.layout import Layout

_HELD_OUT_ROWS = 5000


class ArrayDataset(Dataset):
    """One vector a row, in any units and offset. Files are streamed.

    Parameters
    ----------
    path
        A .npy, .csv, .tsv or .parquet file, or a folder of them.
    validation_path, test_path
        Clean data to choose settings on, and to score.
    noise_sigma
        The deviation of white noise that the data already holds.
    hold_out
        Keep a tenth of the rows, 10,000 at most, out of the sketch, to validate and test on.
    decimal, header
        "point" or "comma", and whether the first row names the columns. None detects them.
    data
        Rows or data frames in memory, in place of `path`.

    Examples
    --------
    >>> ArrayDataset(None, data=np.random.rand(50, 3)).survey().vectors
    50
    """

    def __init__(
        self,
        path: str | Path | None,
        validation_path: str | Path | None = None,
        test_path: str | Path | None = None,
        hold_out: bool = False,
        noise_sigma: float | str = 0.0,
        decimal: str | None = None,
        header: bool | None = None,
        data: Any = None,
    ) -> None:
        if path is None and data is None:
            raise UserError("dataset=array needs dataset.path: a .npy, .csv or .tsv file with one vector a row.")
        self.noise_sigma = parse_noise_setting(noise_sigma)
        if self.noise_sigma == "auto":
            raise UserError("The noise in a table cannot be estimated. Give dataset.noise_sigma as a number.")
        self.path = Path(str(path or "the array"))
        self.decimal = decimal
        self.header = header
        if data is None:
            self.tables = [open_table(file, decimal, header) for file in find_files(self.path, TABLE_SUFFIXES)]
        elif is_frame(data) or (isinstance(data, list) and data and all(map(is_frame, data))):
            self.tables = [FrameTable(self.path, frame) for frame in ([data] if is_frame(data) else data)]
        else:
            parts = arrays_in(
                [data] if isinstance(data, list) and np.ndim(data[:1]) < 3 else data, lambda x: x.ndim in (1, 2)
            )
            self.tables = [Table(self.path, rows=rows) for rows in parts]
        self.follow(Layout("points", len(self.tables[0].first_row), columns=self.tables[0].columns))
        self.given = {"validation": validation_path, "test": test_path}
        self.hold_out = hold_out and not self.noise_sigma
        self._rows: list[int] = []
        self._parts: list[tuple[int, int | None]] = []

    def follow(self, layout: Layout) -> None:
        if layout.signal == "points":
            for table in self.tables:
                table.select(layout.columns, layout.size)
        self.layout = Layout("points", len(self.tables[0].first_row), columns=self.tables[0].columns)

    def describe(self) -> str:
        return self.path.name

    def _blocks(self, table: int, only: int | None = None) -> Iterator[dict[str, np.ndarray]]:
        """Blocks of a table's rows, each divided among the sketch and the two splits."""
        period = max(20, sum(self._rows) // _HELD_OUT_ROWS)
        for start, block in self.tables[table].blocks(only):
            phase = (start + np.arange(len(block))) % period if self.hold_out else np.zeros(len(block))
            held_out = {"validation": phase == period // 3, "test": phase == 2 * period // 3}
            sketched = ~(held_out["validation"] | held_out["test"])
            yield {"sketch": block[sketched]} | {split: block[rows] for split, rows in held_out.items()}

    def _count_rows(self) -> None:
        self._rows = self._rows or [table.count_rows() for table in self.tables]

    def survey(self) -> Survey:
        self._count_rows()
        self._parts = []
        hashes = []
        count = 0
        origin = self.tables[0].first_row
        sums = np.zeros((2, len(self.tables[0].first_row)))
        for index, table in enumerate(self.tables):
            self._require_columns(table.path, len(table.first_row))
            block_hashes = []
            for block in self._blocks(index):
                rows = block["sketch"] - origin
                sums += rows.sum(axis=0), (rows**2).sum(axis=0)
                count += len(rows)
                block_hashes.append(digest(block["sketch"]))
            # Only an array can be entered at any block; a text file is one part.
            self._parts += [(index, block) for block in range(len(block_hashes))] if table.is_array else [(index, None)]
            hashes += block_hashes if table.is_array else [digest(*block_hashes)]
        mean, square = sums / count
        spread = float(np.sqrt((square - mean**2).clip(0).mean()))
        # A unit of twice the spread makes a cloud about as large as the spiral, which the defaults suit.
        return Survey(replace(self.layout, offset=tuple(origin + mean), unit=2 * spread or 1.0), hashes, count)

    def _require_columns(self, path: Path, columns: int) -> None:
        if columns != (expected := len(self.tables[0].first_row)):
            raise UserError(f"{path} has {columns} columns, and {self.tables[0].path} has {expected}.")

    def read(self, part: int, survey: Survey, seed: int) -> Iterator[Tensor]:
        for block in self._blocks(*self._parts[part]):
            if len(block["sketch"]):
                yield survey.layout.to_vectors(block["sketch"])

    def noise_level(self, survey: Survey) -> float:
        return float(self.noise_sigma) / survey.layout.unit

    def examples(self, split: Split) -> list[Example]:
        if (path := self.given[split]) is not None:
            examples = []
            for file in find_files(path, TABLE_SUFFIXES):
                table = open_table(file, self.decimal, self.header).select(self.layout.columns, self.layout.size)
                examples.append(Example(file.name, table.all_rows()))
                self._require_columns(file, examples[-1].clean.shape[1])
            return examples
        if not self.hold_out:
            return []
        self._count_rows()
        for table in self.tables:
            self._require_columns(table.path, len(table.first_row))
        rows = np.concatenate([block[split] for index in range(len(self.tables)) for block in self._blocks(index)])
        return [Example(f"held-out rows of {self.path.name}", rows)] if len(rows) else []
