"""A user's own tables, with each column in its own units or words."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.arrays import as_array
from clsgd_lightning.formats.dates import format_of
from clsgd_lightning.formats.folders import TABLE_SUFFIXES, find_files
from clsgd_lightning.formats.tables.cells import Words
from clsgd_lightning.formats.tables.dialect import is_id
from clsgd_lightning.formats.tables.frames import FrameTable, is_frame, open_table
from clsgd_lightning.formats.tables.reading import Table, places_of
from clsgd_lightning.signals.census import Census, complete, lots
from clsgd_lightning.signals.dataset import GAPS_ARE_LEARNED, Dataset, Example, Split, Survey, parse_noise_setting
from clsgd_lightning.signals.layout import Layout, layout_of_table
from clsgd_lightning.signals.marginals import Marginal

_MOST_WORDS = 1000
_ROWS_TO_TELL_DATES = 1000
_MOST_GAPS = 0.5  # of a column's cells; it would cost the other columns more rows than it is worth


def _sources_in(data: Any) -> list[Any]:
    """Data frames and arrays. A mask and objects stay, to be read cell by cell."""
    is_several = isinstance(data, list | tuple) and len(data) > 0 and (is_frame(data[0]) or np.ndim(data[0]) == 2)
    sources = []
    for part in data if is_several else [data]:
        is_as_read = is_frame(part) or (isinstance(part, np.ndarray) and part.ndim < 3)
        array = part if is_as_read else as_array(part)
        sources += list(array) if len(array.shape) == 3 else [array]
    return sources


def _dates_in(table: Table, worded: Sequence[int]) -> dict[int, str]:
    """The formats of a text file's columns of dates, from its first rows."""
    if table.is_array or isinstance(table, FrameTable):
        return {}
    columns = zip_longest(*(row.cells for row in islice(table.data_rows(), _ROWS_TO_TELL_DATES)), fillvalue="")
    forms = {place: format_of([x for x in cells if any(map(str.isdigit, x))]) for place, cells in enumerate(columns)}
    is_open = {place: not is_id(name) or not table.heading for place, name in enumerate(table.labels)}
    return {place: form for place, form in forms.items() if form and is_open.get(place) and place not in worded}


def _order_of_words(codes: np.ndarray, count: int, others: np.ndarray) -> np.ndarray:
    """Words whose rows are alike become neighbours, so that one coordinate can follow them."""
    counts = np.bincount(codes, minlength=count)
    if count < 3 or not others.size:
        return np.arange(count)
    means = np.stack([np.bincount(codes, column, count) for column in others.T], axis=1) / (counts[:, None] + 5)
    direction = np.linalg.svd(means * np.sqrt(counts)[:, None], full_matrices=False)[2][0]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    return np.argsort((means @ direction).round(6), kind="stable")


class ArrayDataset(Dataset):
    """One vector a row. Each column has its own units, and files are streamed.

    Parameters
    ----------
    path
        A .npy, .csv, .tsv or .parquet file, or a folder of them.
    validation_path, test_path
        Clean data to choose settings on, and to score.
    noise_sigma
        The deviation of white noise that the data already holds. All columns then share one unit.
    hold_out
        Keep a tenth of the rows, about 10,000 at most, out of the sketch, to validate and test on.
    decimal, header
        "point" or "comma", and whether the first row names the columns. None detects them.
    data
        Rows or data frames in memory, in place of `path`.
    categorical
        The columns that hold words or codes: their names, or their places from 0.
    encoding
        The encoding of text files. None is Unicode of any kind, or Western text.

    Examples
    --------
    >>> ArrayDataset(None, data=np.random.rand(50, 3)).survey().vectors
    50
    """

    has_rows = True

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
        categorical: Sequence[str | int] | str | None = (),
        encoding: str | None = None,
    ) -> None:
        if path is None and data is None:
            raise UserError("dataset=array needs dataset.path: a .npy, .csv or .tsv file with one vector a row.")
        self.noise_sigma = parse_noise_setting(noise_sigma)
        if self.noise_sigma == "auto":
            raise UserError("The noise in a table cannot be estimated. Give dataset.noise_sigma as a number.")
        self.path = Path(str(path or "the array"))
        self.decimal = decimal
        self.header = header
        self.encoding = encoding
        named = [categorical] if isinstance(categorical, str | int) else categorical or ()
        self.categorical = list(dict.fromkeys(map(str, named)))
        # Nothing is read yet: a private sketch has a reader of its own.
        self.sources = find_files(self.path, TABLE_SUFFIXES) if data is None else _sources_in(data)
        self.given = {"validation": validation_path, "test": test_path}
        self.hold_out = hold_out and not self.noise_sigma
        self._followed: Layout | None = None
        self._left_out: list[str] = []
        self._too_empty: list[str] = []

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        return self._followed or self._found[1]

    @property
    def public_layout(self) -> Layout:
        return Layout("points", 4)  # in which no recipe counts on few dimensions

    def follow(self, layout: Layout) -> None:
        if layout.signal == "points" and layout is not self._followed:
            self._followed = layout
            for name in ("tables", "_found"):
                vars(self).pop(name, None)

    def describe(self) -> str:
        return self.path.name

    def categorical_among(self, names: Sequence[str]) -> list[str]:
        """`categorical` as names. A number is a place, unless a column has it as its name."""
        by_place = {str(place): name for place, name in enumerate(names)}
        return [entry if entry in names else by_place.get(entry, entry) for entry in self.categorical]

    def _opened(self, source: Any, named: Sequence[str]) -> Table:
        if isinstance(source, Path):
            return open_table(source, self.decimal, self.header, gaps=True, named=named, encoding=self.encoding)
        return (
            FrameTable(self.path, source, gaps=True) if is_frame(source) else Table(self.path, rows=source, gaps=True)
        )

    def _opened_like(self, source: Any, layout: Layout) -> Table:
        named = [layout.columns[index] for index in layout.words] if layout.columns else []
        table = self._opened(source, named).like(layout)
        if len(table.used) != layout.size:
            raise UserError(f"{table.path} has {len(table.used)} columns, and the sketch is of {layout}.")
        return table

    @cached_property
    def tables(self) -> list[Table]:
        """With the same columns in the same order. Those of words share their codes."""
        if self._followed:
            return [self._opened_like(source, self._followed) for source in self.sources]
        first, *others = (self._opened(source, self.categorical) for source in self.sources)
        worded = places_of(self.categorical_among(first.labels), first.labels, first.path)
        first.dates = {} if self.noise_sigma else _dates_in(first, worded)
        first.used = sorted({*first.used, *worded, *first.dates})
        first.words = {place: Words() for place in worded}
        self._left_out = first.left_out
        for table in others:
            table.select(first.columns, len(first.used))
            if len(table.used) != len(first.used):
                raise UserError(f"{table.path} has {len(table.used)} columns, and {first.path} has {len(first.used)}.")
            pairs = list(zip(table.used, first.used, strict=True))
            table.dates = {own: first.dates[place] for own, place in pairs if place in first.dates}
            table.words = {own: first.words[place] for own, place in pairs if place in worded}
        return [first, *others]

    def _census(self) -> Census:
        census = Census(self.tables, self.hold_out)
        first = self.tables[0]
        is_filled = census.gaps <= _MOST_GAPS * census.rows
        if self._followed or is_filled.all() or not is_filled.any():
            return census
        self._too_empty = [first.labels[place] for place in np.array(first.used)[~is_filled]]
        for table in self.tables:
            table.used = np.array(table.used)[is_filled].tolist()
        return Census(self.tables, self.hold_out)

    @cached_property
    def _found(self) -> tuple[Census, Layout]:
        census = self._census()
        if (layout := self._followed) is not None:
            columns = zip(layout.marginals, census.sample.T, strict=False) if len(census.sample) else ()
            counted = tuple(marginal.counting(values) for marginal, values in columns)
            return census, replace(layout, marginals=counted or layout.marginals)
        if not len(census.sample):
            raise UserError(f"{self.path} holds no row with a value in every column. Fill or remove the emptiest.")
        return census, layout_of_table(self._marginals(census), self.tables[0].columns, float(self.noise_sigma))

    def _marginals(self, census: Census) -> list[Marginal]:
        """Also settles the order of each column's words, in the tables and in the rows that were kept."""
        first = self.tables[0]
        words = {
            index: list(first.words[place].codes) for index, place in enumerate(first.used) if place in first.words
        }
        for index, known in words.items():
            if len(known) > _MOST_WORDS:
                name = first.labels[first.used[index]]
                raise UserError(
                    f"{name!r} has over {_MOST_WORDS:,} words. Group them, or take it out of dataset.categorical."
                )
        marginals = [Marginal.of(values, tuple(words.get(index, ()))) for index, values in enumerate(census.sample.T)]
        for index, place in enumerate(first.used):
            marginals[index] = replace(marginals[index], date_format=first.dates.get(place, ""))
        if not words:
            return marginals
        vectors = layout_of_table(marginals, ()).to_vectors(census.sample).double().numpy()
        for index, known in words.items():
            order = _order_of_words(census.sample[:, index].astype(int), len(known), np.delete(vectors, index, axis=1))
            codes = np.append(np.argsort(order), np.nan)
            for rows in (census.sample, census.sample_with_gaps, *census.held_out.values()):
                rows[:, index] = codes[np.nan_to_num(rows[:, index], nan=-1).astype(int)]
            marginals[index] = Marginal.of(census.sample[:, index], tuple(known[code] for code in order))
            for table in self.tables:
                table.words[table.used[index]] = Words(marginals[index].words)
        return marginals

    def survey(self) -> Survey:
        census, layout = self._found
        return Survey(layout, census.hashes, census.sketched, skipped=census.skipped)

    def remarks(self) -> list[str]:
        census = self._found[0]
        remarks = []
        if self._left_out and not self._followed:
            advice = "To learn a column of words, name it in dataset.categorical."
            remarks.append(f"Columns of text or ids are left out: {', '.join(self._left_out)}. {advice}")
        if self._too_empty and not self._followed:
            remarks.append(f"Columns that are mostly empty are left out: {', '.join(self._too_empty)}.")
        if census.skipped:
            first = self.tables[0]
            name = first.labels[first.used[int(census.gaps.argmax())]]
            remarks.append(
                f"{census.skipped:,} of {census.rows:,} rows have gaps, most in {name!r}. {GAPS_ARE_LEARNED}"
            )
        for table in self.tables:
            if table.first_stray:
                remarks.append(f"{table.first_stray} is no number, and counts as a gap.")
            for place, words in table.words.items():
                if words.first_unknown:
                    remarks.append(
                        f"The sketch does not know {words.first_unknown[:40]!r} in {table.labels[place]!r}, "
                        "so it is a gap. Make the first sketch from rows that have every word."
                    )
        return remarks

    def rows(self, part: int) -> Iterator[np.ndarray]:
        census = self._found[0]
        table, only, first = census.parts[part]
        for _, block in self.tables[table].blocks(only):
            rows = block[lots(first, len(block)) >= census.level]
            first += len(block)
            if len(rows):
                yield rows

    def sample_of_rows(self) -> np.ndarray:
        return self._found[0].sample_with_gaps

    def read(self, part: int, survey: Survey, seed: int) -> Iterator[Tensor]:
        return (survey.layout.to_vectors(rows[complete(rows)]) for rows in self.rows(part) if complete(rows).any())

    def planes(self) -> list[Tensor]:
        return [torch.from_numpy(self.sample_of_rows())]

    def pilot(self, survey: Survey, seed: int) -> Tensor:
        return survey.layout.to_vectors(self._found[0].sample)

    def noise_level(self, survey: Survey) -> float:
        if self.noise_sigma and survey.layout.marginals:
            raise UserError("sketch.like is of clean rows, so dataset.noise_sigma must be 0.")
        return float(self.noise_sigma) / survey.layout.typical_unit

    def examples(self, split: Split) -> list[Example]:
        if (path := self.given[split]) is not None:
            files = find_files(path, TABLE_SUFFIXES)
            parts = (self._opened_like(file, self.layout).all_rows() for file in files)
            named = [(file.name, rows[complete(rows)]) for file, rows in zip(files, parts, strict=True)]
        else:
            named = [(f"held-out rows of {self.path.name}", self._found[0].held_out[split])] if self.hold_out else []
        return [Example(name, rows) for name, rows in named if len(rows)]
