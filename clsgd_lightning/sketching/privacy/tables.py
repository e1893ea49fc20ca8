"""Reading a table in private. The settings fix its columns, and what they leave open is released with noise."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.compute import ranks
from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.cells.coding import values_of
from clsgd_lightning.formats.cells.identifiers import names_an_identifier
from clsgd_lightning.formats.cells.texts import GAP, Cells, folded, is_text, matches
from clsgd_lightning.formats.fields import Field
from clsgd_lightning.formats.tables.frames import FrameTable
from clsgd_lightning.formats.tables.lines import Lines
from clsgd_lightning.formats.tables.reading import Table, places_of
from clsgd_lightning.signals.arrays import ArrayDataset
from clsgd_lightning.signals.dataset import Dataset, SkippedDataWarning
from clsgd_lightning.signals.layout import MAX_DIMENSION, Layout
from clsgd_lightning.sketching.privacy.budget import Accountant, Privacy, PrivacyWarning
from clsgd_lightning.sketching.privacy.mean import Batches, total_of
from clsgd_lightning.sketching.privacy.schema import BY_NAME, Schema, given_schema

AMBIGUOUS, UNREADABLE = np.inf, -np.inf  # stand for a cell such as 1,234, and for text where a number is to be
_FOR_THE_COLUMNS = (0.01, 0.3)  # shares of the budget; the second is spent only if the first cannot tell
_CLEARLY = 10.0  # deviations of the noise; half of that parts the filled columns from the others


def _own_lines() -> slice:
    return slice(ranks.rank(), None, ranks.world_size())


def _released_width(texts: list[Lines], accountant: Accountant) -> int:
    """Returns how many cells most lines have. A line adds 1 to the count of its own number."""

    def counts() -> Iterator[Tensor]:
        for records in (records for text in texts for records in text.records(_own_lines())):
            yield torch.from_numpy(np.bincount(records.widths.clip(max=MAX_DIMENSION), minlength=MAX_DIMENSION + 1))

    exact = total_of(counts, lambda vector: vector, MAX_DIMENSION + 1)
    for share in _FOR_THE_COLUMNS:
        noisy = accountant.release(exact, 1, share)
        if noisy.max() > _CLEARLY * accountant.deviation(1, share):
            return int(noisy.argmax())
    raise UserError(f"Too few lines hold numbers to tell the columns in private. Name them, as in {BY_NAME}.")


def _opened(source: Any, dataset: ArrayDataset, names: Sequence[str]) -> Table:
    if not isinstance(source, Path):
        return FrameTable(dataset.path, source, each_by_itself=True)
    if source.suffix.lower() in (".npy", ".parquet"):
        return FrameTable(source, each_by_itself=True)
    try:
        return Lines(source, dataset.decimal, dataset.header, names, dataset.encoding)
    except OSError as error:
        raise UserError(f"Cannot read {source}: {error.strerror}.") from error


def _is_no_data(name: str) -> bool:
    return names_an_identifier(name) or name in ("index", "idx")


def _places_in(table: Table, schema: Schema) -> list[int]:
    """Returns the places of the schema's columns. Of the others, only an identifier is left out without a setting."""
    if not table.is_named:
        if isinstance(table, FrameTable) and len(table.labels) != len(schema.fields):
            raise UserError(f"{table.path} has {len(table.labels)} columns, and {len(schema.fields)} have bounds.")
        return list(range(len(schema.fields)))
    if schema.names:
        places = places_of(schema.names, table.labels, table.path)
    else:
        places = [
            x for x, name in enumerate(table.labels) if len(table.labels) == len(schema.fields) or not _is_no_data(name)
        ]
        if len(places) < len(schema.fields):
            raise UserError(f"{table.path} has {len(places)} columns, and {len(schema.fields)} have bounds.")
        places = places[: len(schema.fields)]
    others = [
        x
        for place, x in enumerate(table.labels)
        if place not in places and folded(x) not in map(folded, schema.left_out)
    ]
    if unbounded := [name for name in others if not _is_no_data(name)]:
        raise UserError(
            f"The column {unbounded[0]!r} of {table.path} has no bounds. Give its range or its words, as in {BY_NAME}. "
            "To leave it out, give it null."
        )
    if named := list(filter(None, others)):
        warnings.warn(f"A private sketch leaves out identifiers: {', '.join(named)}.", SkippedDataWarning, stacklevel=2)
    return places


def _open_schema(tables: list[Table], privacy: Privacy, accountant: Accountant) -> Schema:
    """Returns the schema of a table whose bounds have no names."""
    first = tables[0]
    if not first.is_named:
        texts = [table for table in tables if isinstance(table, Lines)]
        size = _released_width(texts, accountant) if isinstance(first, Lines) else len(first.labels)
        return Schema.of_numbers((), privacy, size)
    has_all = privacy.columns == len(first.labels)
    names = tuple(name for name in first.labels if has_all or not _is_no_data(name)) or tuple(first.labels)
    are_names = isinstance(first, FrameTable) or all(re.match(r"\W*[^\W\d]", x) for x in names)  # not values, as 47kg
    return Schema.of_numbers(names if are_names and len(set(names)) == len(names) else (), privacy, len(names))


def _values(cells: Cells, field: Field, table: Table) -> np.ndarray:
    values = values_of(cells, field, table.decimal)
    if is_text(cells) and not field.words:
        values = np.where(np.isnan(values) & ~matches(cells, f"{GAP}|^NA$"), UNREADABLE, values)
    return values


def _of_files(
    dataset: ArrayDataset, privacy: Privacy, like: Layout | None, accountant: Accountant
) -> tuple[Schema, Batches]:
    named = list(map(str, privacy.bounds)) if isinstance(privacy.bounds, Mapping) else []
    given = given_schema(privacy, dataset.types_among(named), like)
    tables = [_opened(source, dataset, given.names if given else ()) for source in dataset.sources]
    schema = given or _open_schema(tables, privacy, accountant)
    if dataset.header is None and (headless := [x for x in tables if isinstance(x, Lines) and not x.is_named]):
        names = schema.names
        cause = (
            "No line of {} holds the columns' names" if names else "A private sketch does not guess the header of {}"
        )
        effect = "so its columns count by position." + ("" if names else " No names are kept.")
        remedy = f"Add dataset.header=true or false, or check the names in {BY_NAME}."
        warnings.warn(f"{cause.format(headless[0].path)}, {effect} {remedy}", PrivacyWarning, stacklevel=6)
    all_places = [_places_in(table, schema) for table in tables]

    def blocks() -> Iterator[Tensor]:
        for table, places in zip(tables, all_places, strict=True):
            if isinstance(table, Lines):
                may_be_totals = 0 not in places or not schema.fields[places.index(0)].words
                own = table.own_blocks(max(places) + 1, _own_lines(), may_be_totals)
            else:
                own = ([cells[_own_lines()] for cells in block] for block in table.blocks())
            for block in own:
                columns = [_values(block[place], x, table) for place, x in zip(places, schema.fields, strict=True)]
                yield torch.from_numpy(np.stack(columns, axis=1))

    return schema, blocks


def private_table(
    dataset: Dataset, privacy: Privacy, like: Layout | None, accountant: Accountant
) -> tuple[Schema, Batches]:
    """Returns the schema, and this rank's rows (n, d) in the data's units, with NaN for gaps."""
    if isinstance(dataset, ArrayDataset):
        return _of_files(dataset, privacy, like, accountant)
    survey = dataset.survey()
    size = survey.layout.size
    schema = given_schema(privacy, {}, like) or Schema.of_numbers(survey.layout.columns, privacy, size)
    middle, width = tuple((schema.low + schema.high) / 2), float((schema.high - schema.low).max())
    public = Layout("points", size, None, middle, width)

    def blocks() -> Iterator[Tensor]:
        for part in range(ranks.rank(), len(survey.parts), ranks.world_size()):
            for chunk in dataset.read(part, replace(survey, layout=public), 0):
                yield torch.from_numpy(public.to_points(chunk))

    return schema, blocks
