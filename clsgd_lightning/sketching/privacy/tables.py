"""Reading a table in private. The settings fix its columns, and what they leave open is released with noise."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.tables.cells import Words, word_of
from clsgd_lightning.formats.tables.dialect import is_id
from clsgd_lightning.formats.tables.frames import FrameTable, is_frame
from clsgd_lightning.formats.tables.lines import Lines
from clsgd_lightning.formats.tables.reading import Table, places_of
from clsgd_lightning.signals.arrays import ArrayDataset
from clsgd_lightning.signals.dataset import Dataset
from clsgd_lightning.signals.layout import MAX_DIMENSION, Layout
from clsgd_lightning.sketching.privacy.budget import Accountant, Privacy, PrivacyWarning
from clsgd_lightning.sketching.privacy.mean import Batches, total_of

_FOR_THE_COLUMNS = (0.01, 0.3)  # shares of the budget; the second is spent only if the first cannot tell
_CLEARLY = 10.0  # deviations of the noise; half of that parts the columns of numbers from the others
_BY_NAME = "'privacy.bounds={age:[18,90],sex:[f,m]}'"


@dataclass(frozen=True)
class Schema:
    """What is public of a table. `low` and `high` (d,) bound the codes of words too.

    unlisted: the codes of those words of `sketch.like` that the bounds leave out. Their rows are skipped.
    """

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    words: dict[int, tuple[str, ...]]
    unlisted: dict[int, list[int]] = field(default_factory=dict)


def _named_schema(privacy: Privacy, categorical: Sequence[str]) -> Schema:
    assert isinstance(privacy.bounds, Mapping)
    names = tuple(map(str, privacy.bounds))
    if missing := [name for name in categorical if name not in names]:
        raise UserError(f"privacy.bounds must list the words of {missing[0]!r}, as in {_BY_NAME}.")
    words, pairs = {}, []
    for index, (name, entry) in enumerate(zip(names, privacy.bounds.values(), strict=True)):
        if isinstance(entry, str) or np.ndim(entry) != 1 or not len(entry):
            raise UserError(f"The bounds of {name!r} must be [LOW,HIGH] or a list of words, as in {_BY_NAME}.")
        are_numbers = all(isinstance(value, Real) and not isinstance(value, bool) for value in entry)
        if name in categorical or not are_numbers or len(entry) != 2:
            words[index] = tuple(dict.fromkeys(map(word_of, entry)))
        pairs.append((0, max(1, len(words[index]) - 1)) if index in words else entry)
    return Schema(names, *replace(privacy, bounds=pairs).box(len(names)), words)


def _following(own: Schema, like: Layout) -> Schema:
    """With the words of `like`, and their codes. `own` has the same columns in the same order."""
    if like.dates:
        raise UserError("A private sketch reads no dates, and sketch.like has some. Sketch without it.")
    if strays := [own.names[index] for index in own.words if index not in like.words]:
        raise UserError(f"privacy.bounds lists words for {strays[0]!r}, where sketch.like has numbers.")
    low, high = own.low.copy(), own.high.copy()
    unlisted = {}
    for index, known in like.words.items():
        low[index], high[index] = 0, max(1, len(known) - 1)
        listed = {word.casefold() for word in own.words.get(index, known)}
        unlisted[index] = [code for code, word in enumerate(known) if word.casefold() not in listed]
    return Schema(own.names, low, high, like.words, unlisted)


def _given_schema(privacy: Privacy, categorical: Sequence[str], like: Layout | None) -> Schema | None:
    """None while the columns are open."""
    if isinstance(privacy.bounds, Mapping):
        schema = _named_schema(privacy, categorical)
        if like is None:
            return schema
        if (like.columns and sorted(like.columns) != sorted(schema.names)) or len(schema.names) != like.size:
            raise UserError("privacy.bounds names other columns than sketch.like has. Leave it out.")
        order = [schema.names.index(name) for name in like.columns or schema.names]
        words = {index: schema.words[place] for index, place in enumerate(order) if place in schema.words}
        return _following(Schema(like.columns or schema.names, schema.low[order], schema.high[order], words), like)
    if like is None:
        if categorical:
            raise UserError(f"The words of a private table must be given, as in {_BY_NAME}.")
        privacy.box(privacy.columns or 1)  # which checks them, before any of the budget is spent
        return None
    if privacy.bounds is None and like.marginals and all(marginal.bounds for marginal in like.marginals):
        privacy = replace(privacy, bounds=[marginal.bounds for marginal in like.marginals])
    return _following(Schema(like.columns, *privacy.box(like.size), {}), like)


def _own_lines() -> slice:
    return slice(ranks.rank(), None, ranks.world_size())


def _places_of_numbers(texts: list[Lines], accountant: Accountant) -> list[int] | None:
    """Where most lines have a number, or None if noise hides that. A line's vector marks its own, with a norm of 1."""

    def marks() -> Iterator[Tensor]:
        for text in texts:
            rows = text.rows(_own_lines())
            patterns = Counter(
                tuple(n for n, x in enumerate(cells) if not math.isnan(text.number(x))) for cells in rows
            )
            for places, count in patterns.items():
                vector = torch.zeros(MAX_DIMENSION, dtype=torch.float64)
                vector[[place for place in places if place < MAX_DIMENSION]] = count / max(1, len(places)) ** 0.5
                yield vector

    exact = total_of(marks, lambda vector: vector, MAX_DIMENSION)
    for share in _FOR_THE_COLUMNS:
        noisy = accountant.release(exact, 1, share)
        if noisy.max() > _CLEARLY * accountant.deviation(1, share):
            return (noisy > noisy.max() / 2).nonzero()[:, 0].tolist()
    return None


def _open_columns(texts: list[Lines], privacy: Privacy, size: int | None, accountant: Accountant) -> list[int]:
    """The places of the columns of text files, where no names say."""
    heading = texts[0].heading
    size = size or privacy.columns
    named = [place for place, name in enumerate(heading) if not is_id(name)]
    if size == len(named):
        return named
    found = _places_of_numbers(texts, accountant)
    if found is None and not (size or named):
        raise UserError(f"Too few lines hold numbers to tell the columns in private. Name them, as in {_BY_NAME}.")
    if found is None:
        return list(range(size)) if size else named
    if heading and len(found) != size:
        found = [place for place in found if place in named]
    if not found or len(found) != (size or len(found)):
        raise UserError(
            f"{texts[0].path} has {len(found)} columns of numbers, which the bounds do not fit. "
            f"Name them, as in {_BY_NAME}."
        )
    return found


def _opened(source: Any, dataset: ArrayDataset, names: Sequence[str]) -> Lines | Table:
    if is_frame(source) or (isinstance(source, Path) and source.suffix.lower() == ".parquet"):
        place, frame = (dataset.path, source) if is_frame(source) else (source, None)
        return FrameTable(place, frame, gaps=True, by_schema=True)
    if not isinstance(source, Path):
        return Table(dataset.path, rows=source, gaps=True)
    if source.suffix.lower() == ".npy":
        return Table(source, gaps=True)
    try:
        return Lines(source, dataset.decimal, dataset.header, names, dataset.encoding)
    except OSError as error:
        raise UserError(f"Cannot read {source}: {error.strerror}.") from error


def _of_files(
    dataset: ArrayDataset, privacy: Privacy, like: Layout | None, accountant: Accountant
) -> tuple[Schema, Batches]:
    named = list(map(str, privacy.bounds)) if isinstance(privacy.bounds, Mapping) else []
    schema = _given_schema(privacy, dataset.categorical_among(named), like)
    tables = [_opened(source, dataset, schema.names if schema else ()) for source in dataset.sources]
    texts = [table for table in tables if isinstance(table, Lines)]
    names = schema.names if schema else ()
    places = list(range(len(names)))
    if texts and not names:
        places = _open_columns(texts, privacy, len(schema.low) if schema else None, accountant)
    if schema is None:
        first = texts[0] if texts else tables[0]
        if isinstance(first, Lines):
            names = tuple(first.heading[place] for place in places) if first.heading else ()
            are_names = all(re.match(r"\W*[^\W\d]", name) for name in names)  # and not a row of values, such as 47kg
            names = names if are_names and len(set(names)) == len(names) else ()
        else:
            names, places = first.columns, first.used
        schema = Schema(names, *privacy.box(len(places)), {})
    if dataset.header is None and (headless := [text for text in texts if not text.heading]):
        cause = (
            "No line of {} holds the columns' names" if names else "A private sketch does not guess the header of {}"
        )
        effect = "so its columns count by position." + ("" if names else " No names are kept.")
        remedy = f"Add dataset.header=true or false, or check the names in {_BY_NAME}."
        warnings.warn(f"{cause.format(headless[0].path)}, {effect} {remedy}", PrivacyWarning, stacklevel=6)
    size, words = len(schema.low), schema.words
    own_places = [
        places_of(names, table.heading, table.path) if names and isinstance(table, Lines) and table.heading else places
        for table in tables
    ]
    for table in tables:
        if isinstance(table, Table) and len(table.select(names, size, words).used) != size:
            raise UserError(f"{table.path} has {len(table.used)} columns of numbers, and {size} are needed.")

    def as_read() -> Iterator[np.ndarray]:
        for table, own in zip(tables, own_places, strict=True):
            if isinstance(table, Lines):
                yield from table.blocks(own, {own[index]: Words(known) for index, known in words.items()}, _own_lines())
            else:
                blocks = (block[_own_lines()] for _, block in table.blocks())
                yield from (np.where(np.isfinite(block), block, np.nan) for block in blocks)

    def blocks() -> Iterator[Tensor]:
        for block in as_read():
            for index, codes in schema.unlisted.items():
                block[np.isin(block[:, index], codes), index] = np.nan
            yield torch.from_numpy(block)

    return schema, blocks


def private_table(
    dataset: Dataset, privacy: Privacy, like: Layout | None, accountant: Accountant
) -> tuple[Schema, Batches]:
    """The schema, and this rank's rows (n, d) in the data's units, with NaN for gaps."""
    if isinstance(dataset, ArrayDataset):
        return _of_files(dataset, privacy, like, accountant)
    survey = dataset.survey()
    size = survey.layout.size
    schema = _given_schema(privacy, (), like) or Schema(survey.layout.columns, *privacy.box(size), {})
    public = Layout(
        "points", size, None, tuple((schema.low + schema.high) / 2), float((schema.high - schema.low).max())
    )

    def blocks() -> Iterator[Tensor]:
        for part in range(ranks.rank(), len(survey.parts), ranks.world_size()):
            for chunk in dataset.read(part, replace(survey, layout=public), 0):
                yield torch.from_numpy(public.to_points(chunk))

    return schema, blocks
