"""Traces in CSV and other text. Only the cells of their samples are rewritten: every other byte stays."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.cells.numbers import numbers_in
from clsgd_lightning.formats.cells.texts import Cells, joined, matches
from clsgd_lightning.formats.cells.times import ordered_seconds
from clsgd_lightning.formats.tables.reading import TextTable
from clsgd_lightning.formats.tables.records import rewrite
from clsgd_lightning.formats.traces.channel import Channel, Recording
from clsgd_lightning.formats.traces.columns import is_even, is_named_time, traces_among
from clsgd_lightning.formats.traces.measurements import is_measured
from clsgd_lightning.formats.traces.order import grouping

_GAP = r"(?i)^(|-+|nan|null|none|#?n/?a|[-+]?inf(inity)?)$"
_DIGITS_BELOW_THE_STEPS = 3  # beyond those of the usual step between two samples


def _spelled(value: float, old: str, decimals: int, decimal: str) -> str:
    is_plain = "e" not in old.lower() and decimals < 12
    own = len(old) - 1 - max(old.rfind("."), old.rfind(",")) if re.search("[.,]", old) else 0
    text = f"{value:.{max(decimals, min(own, decimals + 4))}f}" if is_plain else f"{value:.12g}"
    return text.replace(".", ",") if decimal == "comma" else text


def _by_sensor(columns: dict[str, np.ndarray], words: list[Cells], times: np.ndarray | None) -> np.ndarray | slice:
    """The order of the rows. Where sensors take evenly spaced turns, that is a pattern which the denoiser keeps."""
    times = next((column for name, column in columns.items() if is_named_time(name)), None) if times is None else times
    others = [column for name, column in columns.items() if not is_named_time(name)]
    keys = [
        *(cells.dictionary_encode().indices.to_numpy() for cells in words),
        *(column for column in others if not is_measured(column)),
    ]
    if times is not None and is_even(times):
        keys = [key for key in keys if not np.array_equal(key[(turns := len(np.unique(key))) :], key[:-turns])]
    traces = [column for column in others if is_measured(column)]
    order = grouping(keys, traces)
    return slice(None) if order is None else order


def read(
    path: Path,
    is_certain: bool,
    decimal: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    chosen: Sequence[str] | None = None,
) -> Recording:
    table = TextTable(path, decimal, header, encoding, has_keys=True)
    dialect = table.dialect
    if not (places := dialect.numeric):
        raise UserError(f"{path} holds no column of numbers.")
    cells = [pa.concat_arrays(parts) for parts in zip(*table.blocks(), strict=True)]
    before = np.stack([numbers_in(cells[place], table.decimal) for place in places], axis=1)
    for place, column in zip(places, before.T, strict=True):
        column[matches(cells[place], r"^[<>≤≥]|[%\p{Sc}]")] = np.nan  # which a new number would lose
    if before.shape[1] > max(len(before), 8):
        raise UserError(f"{path} seems to have a trace in each row. Transpose it, or use .npy and --axes CT.")
    strays = []
    for place, column in zip(places, before.T, strict=True):
        gaps = np.flatnonzero(np.isnan(column))
        for row in gaps[~matches(cells[place].take(gaps), _GAP)][:1]:
            strays.append(f"{table.row_name(row)}: {cells[place][row].as_py()[:40]!r} is no number")
    names = [" ".join(row[index] for row in dialect.heading).strip() or f"column {index + 1}" for index in places]

    # A date is in the first column of text, or in two where a day and a time stand apart.
    words = [x for place, x in enumerate(cells) if place not in places and matches(x, ".").any()][:2]
    together = [pc.ascii_trim_whitespace(joined(words[0], " ", words[1]))] if len(words) == 2 else []
    seconds = next((found for x in (*together, *words) if (found := ordered_seconds(x)) is not None), None)
    order = _by_sensor(dict(zip(names, before.T, strict=True)), words, seconds)
    values = before[order].copy()
    measured = table.numeric_places()
    columns = [Channel(name, values[:, n]) for n, name in enumerate(names) if chosen or places[n] in measured]
    dates = None if seconds is None else Channel("time (s)", seconds[order])
    channels, doubts = traces_among(columns, path, is_certain, dates, chosen)
    doubts += [f"{stray}. Such cells are copied, and count as gaps." for stray in strays]

    def write(target: Path) -> None:
        after = np.empty_like(values)
        after[order] = values
        changed = np.isfinite(before) & (after != before)
        with np.errstate(all="ignore"):
            steps = [np.abs(np.diff(column[np.isfinite(column)])).mean() or 1.0 for column in before.T]
        decimals = [max(0, _DIGITS_BELOW_THE_STEPS - int(np.floor(np.log10(np.nan_to_num(x, nan=1))))) for x in steps]

        new = {}
        for n in np.flatnonzero(changed.any(axis=0)):
            rows = zip(after[:, n].tolist(), cells[places[n]].to_pylist(), changed[:, n].tolist(), strict=True)
            texts = (_spelled(x, old, decimals[n], table.decimal) if is_new else None for x, old, is_new in rows)
            new[places[n]] = pa.array(texts, pa.string())
        rewrite(path, target, dialect.encoding, dialect.delimiter, table.lines, new)

    return Recording(
        channels, write, (path.suffix.lower(), ".txt", ".csv"), doubts, [x for x in names if not is_named_time(x)]
    )
