"""A user's own tables, with each column in its own type, units or words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.errors import UserError, require_choice, require_count
from clsgd_lightning.formats.arrays import as_array, is_frame
from clsgd_lightning.formats.cells.detection import Tally, field_of
from clsgd_lightning.formats.cells.numbers import decimal_mark
from clsgd_lightning.formats.cells.texts import GAP, is_text, matches, texts_of
from clsgd_lightning.formats.fields import TYPES, Field
from clsgd_lightning.formats.folders import TABLE_SUFFIXES, find_files
from clsgd_lightning.formats.tables.changing import listed
from clsgd_lightning.formats.tables.frames import FrameTable, open_table
from clsgd_lightning.formats.tables.reading import Places, Table, TextTable, places_of
from clsgd_lightning.signals.census import Census, lots
from clsgd_lightning.signals.dataset import Dataset, Example, Split, Survey, parse_noise_setting
from clsgd_lightning.signals.layout import MAX_DIMENSION, Layout, layout_of_table
from clsgd_lightning.signals.marginals import Marginal
from clsgd_lightning.signals.rule_search import rules_of


def _sources_in(data: Any) -> list[Any]:
    """Returns data frames and arrays. A mask and objects stay, to be read cell by cell."""
    is_several = isinstance(data, list | tuple) and len(data) > 0 and (is_frame(data[0]) or np.ndim(data[0]) == 2)
    sources = []
    for part in data if is_several else [data]:
        is_as_read = is_frame(part) or (isinstance(part, np.ndarray) and part.ndim < 3)
        array = part if is_as_read else as_array(part)
        sources += list(array) if len(array.shape) == 3 else [array]
    return sources


def _order_of_words(codes: np.ndarray, count: int, others: np.ndarray) -> np.ndarray:
    """Words whose rows are alike become neighbours, so that one coordinate can follow them."""
    counts = np.bincount(codes, minlength=count)
    if count < 3 or not others.size:
        return np.arange(count)
    means = np.stack([np.bincount(codes, column, count) for column in others.T], axis=1) / (counts[:, None] + 5)
    direction = np.linalg.svd(means * np.sqrt(counts)[:, None], full_matrices=False)[2][0]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    return np.argsort((means @ direction).round(6), kind="stable")


@dataclass(frozen=True)
class _Found:
    """What the census has found. `places` are those of the layout's columns in each table."""

    census: Census
    layout: Layout
    places: list[Places]
    sample: np.ndarray
    lots: np.ndarray
    remarks: list[str]


class ArrayDataset(Dataset):
    """One vector a row. Each column has its own type and units, and files are streamed.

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
        Columns whose type is "words": their names, or their places from 0.
    encoding
        The encoding of text files. None is Unicode of any kind, or Western text.
    types
        The types of some columns, by name or place: number, date, duration, words, id or text. The others are found.
    min_count
        A word or a number that fewer rows have is not stored.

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
        types: Mapping[Any, str] | None = None,
        min_count: int = 5,
    ) -> None:
        if path is None and data is None:
            raise UserError("dataset=array needs dataset.path: a .npy, .csv, .tsv or .parquet file.")
        self.noise_sigma = parse_noise_setting(noise_sigma)
        if self.noise_sigma == "auto":
            raise UserError("The noise in a table cannot be estimated. Give dataset.noise_sigma as a number.")
        if not isinstance(types or {}, Mapping):
            raise UserError("dataset.types gives columns their types, as in 'dataset.types={zip:words,ref:id}'.")
        self.path = Path(str(path or "the table"))
        self.decimal, self.header, self.encoding = decimal, header, encoding
        worded = dict.fromkeys([categorical] if isinstance(categorical, str | int) else categorical or (), "words")
        given = worded | dict(types or {})
        self.types = {str(name): require_choice(f"The type of {name!r}", x, TYPES[:-1]) for name, x in given.items()}
        self.min_count = require_count("sketch.min_count", min_count)
        # Nothing is read yet: a private sketch has a reader of its own.
        self.sources = find_files(self.path, TABLE_SUFFIXES) if data is None else _sources_in(data)
        self.given = {"validation": validation_path, "test": test_path}
        self.hold_out = hold_out and not self.noise_sigma
        self._followed: Layout | None = None

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        return self._followed or self._found.layout

    @property
    def public_layout(self) -> Layout:
        return Layout("points", 4)  # in which no recipe counts on few dimensions

    def follow(self, layout: Layout) -> None:
        if layout.signal == "points" and layout is not self._followed:
            self._followed = layout
            vars(self).pop("_found", None)

    def describe(self) -> str:
        return self.path.name

    def types_among(self, names: Sequence[str]) -> dict[str, str]:
        """Returns the given types by name. A number is a place, unless a column has it as its name."""
        by_place = {str(place): name for place, name in enumerate(names)}
        return {key if key in names else by_place.get(key, key): kind for key, kind in self.types.items()}

    def _opened(self, source: Any) -> Table:
        return open_table(source, self.decimal, self.header, self.encoding, str(self.path))

    @cached_property
    def tables(self) -> list[Table]:
        return list(map(self._opened, self.sources))

    def _columns(self) -> tuple[list[str], list[Places]]:
        """Returns the names of the columns, if they have any, and their places in each table."""
        first, like = self.tables[0], self._followed
        if like is not None:
            return list(like.columns), [table.places_like(like.columns, like.fields) for table in self.tables]
        places = first.numeric_places() if self.noise_sigma and not self.types else list(range(len(first.labels)))
        if not 0 < len(places) <= MAX_DIMENSION:
            raise UserError(f"{first.path} has {len(places):,} columns to learn; the limit is {MAX_DIMENSION:,}.")
        names = [first.labels[place] for place in places] if first.is_named else []
        for table in self.tables[1:]:
            if extra := [
                x
                for x in table.labels
                if first.is_named and table.is_named and x.casefold() not in map(str.casefold, first.labels)
            ]:
                raise UserError(f"{first.path} has no column {extra[0]!r}, which {table.path} has. Add it, empty.")
        return names, [places, *(table.places_like(names, [Field()] * len(places)) for table in self.tables[1:])]

    def _fields(self, names: list[str], tallies: list[Tally]) -> list[Field]:
        like, first = self._followed, self.tables[0]
        if self.noise_sigma and not self.types or (like is not None and not like.marginals):
            return [Field()] * len(tallies)
        labels = names or list(map(str, range(len(tallies))))
        given = self.types_among(labels)
        wanted = dict(zip(places_of(list(given), labels, first.path), given.values(), strict=True))
        dtypes = first.pandas_types() if isinstance(first, FrameTable) and like is None else [("", [])] * len(labels)
        is_numbered = isinstance(first, FrameTable) and first.is_named and first.has_numbers_as_names

        def own_field(place: int) -> Field:
            known = like.fields[place] if like else Field("empty")
            if known.words or known.is_time or known.type == "number":
                is_read = np.isfinite(first.values_in([tallies[place].values], [0], [known])[:, 0])
                is_filled = ~matches(texts_of(tallies[place].values), GAP)
                if known.words:
                    wanted[place] = known.type
                elif 2 * tallies[place].counts[is_read].sum() >= tallies[place].counts[is_filled].sum():
                    return known
            name, tally = names[place] if names else None, tallies[place]
            field = field_of(name, tally, first.decimal, self.min_count, wanted.get(place), known.words, place == 0)
            if known.words:
                return known if known.is_made_up or not field.words else replace(known, words=field.words)
            dtype, order = dtypes[place]
            categories = (
                *(x for x in order if x in field.words),
                *(x for x in field.words if order and x not in order),
            )
            return replace(field, dtype=dtype, categories=categories, is_named_by_a_number=is_numbered)

        return on_threads(own_field, range(len(tallies)))

    @cached_property
    def _found(self) -> _Found:
        names, places = self._columns()
        census = Census(self.tables, places, self.hold_out)
        if not census.rows:
            raise UserError(f"{self.path} holds no rows.")
        tallies = on_threads(census.tally, range(len(places[0])))
        first = self.tables[0]
        if (
            isinstance(first, TextTable)
            and not self.decimal
            and (texts := [x.values for x in tallies if is_text(x.values)])
        ):
            first.decimal = decimal_mark(pa.concat_arrays([x[:: 1 + len(x) // 2000] for x in texts]), first.path)
        fields = self._fields(names, tallies)
        if isinstance(first, TextTable) and self._followed is None:  # margins have neither a name nor a cell
            kept = [p for p, field in enumerate(fields) if field.type != "empty" or (names and names[p])]
        else:
            kept = list(range(len(fields)))
        names, fields = [names[p] for p in kept] if names else [], [fields[p] for p in kept]
        sample = np.concatenate(
            [self.tables[index].values_in(columns, kept, fields) for index, columns, _ in census.blocks]
        )
        remarks = self._remarks(names, [tallies[p] for p in kept], fields)
        layout = self._layout(names, fields, sample)
        places = [[own[p] for p in kept] for own in places]
        return _Found(census, layout, places, sample, np.concatenate([own for *_, own in census.blocks]), remarks)

    def _remarks(self, names: list[str], tallies: list[Tally], fields: list[Field]) -> list[str]:
        """No cell is quoted, since the log may be shared."""
        remarks = [
            f"Totals or notes in {table.path.name} are set aside: {len(table.set_aside):,} of its rows, at the lines "
            f"{listed(table.set_aside)}."
            for table in self.tables
            if table.set_aside
        ]
        first = self.tables[0]
        if (
            first.is_named
            and (unused := [x for x in first.labels if x and x.casefold() not in map(str.casefold, names)])
            and names
        ):
            reason = "sketch.like lacks them" if self._followed else "dataset.noise_sigma is for numbers alone"
            remarks.append(f"Some columns are left out, since {reason}: {', '.join(unused)}.")
        for place, (tally, field) in enumerate(zip(tallies, fields, strict=True)):
            if is_text(tally.values) and not field.words:
                texts = tally.values.fill_null("")
                is_read = np.isfinite(first.values_in([texts], [0], [field])[:, 0])
                is_gap = matches(texts, GAP) | np.isin(
                    texts.to_pylist() if field.gaps else "", [x for x, _ in field.gaps]
                )
                if count := tally.counts[~is_read & ~is_gap].sum():
                    name = repr(names[place]) if names else place
                    remarks.append(f"{count:,} cells of the column {name} are no {field.type}, and count as gaps.")
        return remarks

    def _layout(self, names: list[str], fields: list[Field], sample: np.ndarray) -> Layout:
        """Also settles the order of each column's words, in the layout and in the sample."""
        like = self._followed
        if like is not None and not like.marginals:
            return like
        marginals = on_threads(lambda p: Marginal.of(sample[:, p], fields[p], self.min_count), range(len(fields)))
        if self.noise_sigma:
            return layout_of_table(marginals, tuple(names), float(self.noise_sigma))
        if like is not None:
            for place, (own, known) in enumerate(zip(marginals, like.marginals, strict=True)):
                is_alike = own.field == known.field and known.holds(sample[:, place])
                marginals[place] = known.counting(sample[:, place]) if is_alike else own.on_scale_of(known)
        elif worded := [
            place
            for place, field in enumerate(fields)
            if field.type == "words" and field.stored in ("string", "large_string")
        ]:
            vectors = np.nan_to_num(layout_of_table(marginals, ()).to_vectors(sample).double().numpy())
            for place in worded:
                is_known, words = np.isfinite(sample[:, place]), fields[place].words
                codes = sample[is_known, place].astype(int)
                order = _order_of_words(codes, len(words), np.delete(vectors[is_known], place, axis=1))
                sample[is_known, place] = np.argsort(order)[codes]
                marginals[place] = Marginal.of(
                    sample[:, place], replace(fields[place], words=tuple(words[x] for x in order))
                )
        inherited = [rule for rule in (like.rules if like else ()) if not rule.broken(sample).any()]
        rules = {rule.key: rule for rule in (*inherited, *rules_of(sample, marginals, self.min_count))}
        min_count = min(self.min_count, like.min_count if like else self.min_count)
        return layout_of_table(marginals, tuple(names), rules=tuple(rules.values()), min_count=min_count)

    def survey(self) -> Survey:
        found = self._found
        held_out = int((found.lots < found.census.level).sum())
        return Survey(found.layout, found.census.hashes, found.census.rows - held_out)

    def remarks(self) -> list[str]:
        found = self._found
        if found.layout.marginals or not (share := np.isnan(found.sample).any(axis=1).mean()):
            return found.remarks
        return [*found.remarks, f"{share:.1%} of the rows have gaps, and are skipped: noisy points need every column."]

    def rows(self, part: int) -> Iterator[np.ndarray]:
        found = self._found
        index, only, first = found.census.parts[part]
        for block in self.tables[index].blocks(only):
            rows = self.tables[index].values_in(block, found.places[index], found.layout.fields)
            is_sketched = lots(first, len(rows)) >= found.census.level
            first += len(rows)
            if not found.layout.marginals:
                is_sketched &= np.isfinite(rows).all(axis=1)
            if is_sketched.any():
                yield rows if is_sketched.all() else rows[is_sketched]

    def sample_of_rows(self) -> np.ndarray:
        return self._found.sample[self._found.lots >= self._found.census.level]

    def read(self, part: int, survey: Survey, seed: int) -> Iterator[Tensor]:
        return (survey.layout.to_vectors(survey.layout.without_gaps(rows)) for rows in self.rows(part))

    def planes(self) -> list[Tensor]:
        return [torch.from_numpy(self.sample_of_rows())]

    def pilot(self, survey: Survey, seed: int) -> Tensor:
        layout, rows = survey.layout, self.sample_of_rows()
        return layout.to_vectors(layout.without_gaps(rows if layout.marginals else rows[np.isfinite(rows).all(axis=1)]))

    def noise_level(self, survey: Survey) -> float:
        if self.noise_sigma and survey.layout.marginals:
            raise UserError("sketch.like is of clean rows, so dataset.noise_sigma must be 0.")
        return float(self.noise_sigma) / survey.layout.typical_unit

    def examples(self, split: Split) -> list[Example]:
        layout = self.layout
        named = []
        if (path := self.given[split]) is not None:
            for table in map(self._opened, find_files(path, TABLE_SUFFIXES)):
                named.append(
                    (table.path.name, table.all_rows(table.places_like(layout.columns, layout.fields), layout.fields))
                )
        elif self.hold_out:
            found = self._found
            is_held = (found.lots < found.census.level) & ((found.lots < found.census.level / 2) == (split == "test"))
            rows = found.sample[is_held]
            for place, words in layout.words.items():  # which may be fewer in a sketch that is only scored here
                rows[rows[:, place] >= len(words), place] = np.nan
            named.append((f"held-out rows of {self.path.name}", rows))
        named = [(name, rows if layout.marginals else rows[np.isfinite(rows).all(axis=1)]) for name, rows in named]
        return [Example(name, rows) for name, rows in named if len(rows)]
