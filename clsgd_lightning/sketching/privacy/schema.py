"""What is public of a private table: the names, the types and the bounds of its columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.cells.coding import values_of
from clsgd_lightning.formats.cells.texts import folded, word_of
from clsgd_lightning.formats.cells.times import DAY, date_field
from clsgd_lightning.formats.fields import OTHER, Field
from clsgd_lightning.signals.layout import Layout
from clsgd_lightning.sketching.privacy.budget import Privacy

BY_NAME = "'privacy.bounds={age:[18,90],sex:[f,m],born:[1930-01-01,2010-12-31]}'"


@dataclass(frozen=True)
class Schema:
    """`low` and `high` (d,) bound the codes of words too. `left_out` are the names whose bounds are null."""

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    fields: tuple[Field, ...]
    left_out: tuple[str, ...] = ()

    @classmethod
    def of_numbers(cls, names: tuple[str, ...], privacy: Privacy, size: int) -> "Schema":
        return cls(names, *privacy.box(size), (Field(),) * size)


def _worded(words: Any) -> tuple[Field, Any]:
    """Any other word counts as `OTHER`, so that its row is not lost."""
    known = tuple(dict.fromkeys([*words, OTHER]))
    is_boolean = {word.lower() for word in known} <= {"true", "false", OTHER}
    return Field("boolean", known, stored="bool") if is_boolean else Field("words", known), (0, len(known) - 1)


def _declared(name: str, entry: Any, kind: str | None) -> tuple[Field, Any]:
    """Returns the field and the range of a column whose bounds are `entry`."""
    if isinstance(entry, str) or np.ndim(entry) != 1 or not len(entry):
        raise UserError(f"The bounds of {name!r} must be [LOW,HIGH] or a list of words, as in {BY_NAME}.")
    texts = pa.array(map(word_of, entry), pa.string())
    if kind != "words" and len(entry) == 2:
        if all(isinstance(value, Real) and not isinstance(value, bool) for value in entry):
            return Field(), entry
        if (found := date_field(texts, np.ones(2))) and found[1].all():
            field = replace(found[0], unit=1 if "%M" in found[0].form else DAY)
            return field, values_of(texts, field).tolist()
    return _worded(texts.to_pylist())


def _named(privacy: Privacy, types: Mapping[str, str]) -> Schema:
    assert isinstance(privacy.bounds, Mapping)
    entries = {str(name): entry for name, entry in privacy.bounds.items()}
    if missing := [name for name, kind in types.items() if name not in entries and kind not in ("id", "text")]:
        raise UserError(f"privacy.bounds must list the words or the range of {missing[0]!r}, as in {BY_NAME}.")
    left_out = tuple(name for name in {**entries, **types} if entries.get(name) is None)
    declared = {name: _declared(name, x, types.get(name)) for name, x in entries.items() if x is not None}
    low, high = replace(privacy, bounds=[pair for _, pair in declared.values()]).box(len(declared))
    return Schema(tuple(declared), low, high, tuple(field for field, _ in declared.values()), left_out)


def _following(own: Schema, like: Layout) -> Schema:
    """Returns the schema in the order of `like`, whose words keep their codes."""
    if (like.columns and sorted(like.columns) != sorted(own.names)) or len(own.names) != like.size:
        raise UserError("privacy.bounds names other columns than sketch.like has. Leave one of the two out.")
    order = [own.names.index(name) for name in like.columns or own.names]
    low, high, fields = own.low[order], own.high[order], [own.fields[place] for place in order]
    for place, known in enumerate(like.fields):
        if fields[place].words and not known.words:
            raise UserError(f"privacy.bounds lists words for {like.labels[place]!r}, where sketch.like has numbers.")
        if known.words:
            new = [word for word in fields[place].words if folded(word) not in map(folded, known.words)]
            fields[place], (low[place], high[place]) = _worded([*known.words, *new])
    return Schema(like.columns or own.names, low, high, tuple(fields), own.left_out)


def given_schema(privacy: Privacy, types: Mapping[str, str], like: Layout | None) -> Schema | None:
    """Returns None while the columns are open."""
    if isinstance(privacy.bounds, Mapping):
        return _named(privacy, types) if like is None else _following(_named(privacy, types), like)
    if like is None:
        if "words" in types.values():
            raise UserError(f"The words of a private table must be given, as in {BY_NAME}.")
        privacy.box(privacy.columns or 1)  # which checks them, before any of the budget is spent
        return None
    if privacy.bounds is None and like.marginals and all(x.bounds or x.words for x in like.marginals):
        privacy = replace(privacy, bounds=[marginal.bounds or (0, 1) for marginal in like.marginals])
    low, high = (bound.copy() for bound in privacy.box(like.size))
    fields = [replace(field, stored="") if field.type == "number" else field for field in like.fields]
    for place, words in like.words.items():
        fields[place], (low[place], high[place]) = _worded(words)
    return Schema(like.columns, low, high, tuple(fields))
