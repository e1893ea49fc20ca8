"""The whole tables of cells of a few pairs of columns. They hold what cosines blur: clusters, and cells no row has."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.sketching.tables.columns import Column

Pair = tuple[int, int]

_ROWS_TO_CHOOSE_BY = 30_000
_PSEUDO_COUNTS = 4.0 ** np.arange(-3, 6)
_LEAST_GAIN = 0.05  # in nats for each row
_SURELY_EMPTY = 6.0  # rows that independent columns would have in a cell that has none
_LEAST_RULED_OUT = 0.01  # of the rows
_MOST_RULING_OUT = 2  # earlier columns, for each column
_BELOW_ONE_ROW = 50.0  # how far the chance of an empty cell lies


def counted_pair(columns: Sequence[Column], cells: Sequence[np.ndarray], pair: Pair) -> np.ndarray:
    height, width = (len(columns[place].first_shares) for place in pair)
    return np.bincount(cells[pair[0]] * width + cells[pair[1]], minlength=height * width).reshape(height, width) * 1.0


def _gain(table: np.ndarray) -> tuple[float, float]:
    """Returns what the first column tells of the second, in nats for a row that is left out, at the best smoothing."""
    rows, columns = np.nonzero(table)
    counts, shares = table[rows, columns], (table.sum(axis=0) / table.sum())[columns]
    others, in_row = (counts - 1).clip(0), (table.sum(axis=1) - 1).clip(0)[rows]
    pseudo = _PSEUDO_COUNTS[:, None]
    gains = np.log((others / shares + pseudo) / (in_row + pseudo)) @ counts / counts.sum()
    return float(gains.max()), float(_PSEUDO_COUNTS[gains.argmax()])


def _expected_in_empty_cells(table: np.ndarray) -> np.ndarray:
    expected = np.outer(table.sum(axis=1), table.sum(axis=0) / table.sum())
    return np.where((table < 0.01) & (expected > _SURELY_EMPTY), expected, 0)


def telling_pairs(columns: Sequence[Column], sample: np.ndarray) -> tuple[Pair, ...]:
    """Returns for each column the earlier one that tells most of it, and a few that rule out many of its cells."""
    rows = sample[:: 1 + len(sample) * max(1, len(columns) // 30) // _ROWS_TO_CHOOSE_BY]
    cells = [column.cells_of(values) for column, values in zip(columns, rows.T, strict=True)]

    def pairs_of(later: int) -> list[Pair]:
        tables = (counted_pair(columns, cells, (earlier, later)) for earlier in range(later))
        gains, ruled_out = np.array([(_gain(x)[0], _expected_in_empty_cells(x).sum() / len(rows)) for x in tables]).T
        chosen = {int(gains.argmax())} if gains.max() > _LEAST_GAIN else set()
        ruling = [place for place in np.argsort(-ruled_out, kind="stable").tolist() if place not in chosen]
        chosen |= {place for place in ruling[:_MOST_RULING_OUT] if ruled_out[place] > _LEAST_RULED_OUT}
        return [(earlier, later) for earlier in sorted(chosen)]

    return tuple(pair for pairs in on_threads(pairs_of, range(1, len(columns))) for pair in pairs)


def log_factors(tables: Mapping[Pair, np.ndarray], later: int) -> dict[int, np.ndarray]:
    """Returns, by earlier column, what its cells add to the logits of this one's: (its cells, this one's).

    The most telling table gives its smoothed conditional chances. The others only take the chance of empty cells.
    """
    own = {earlier: table for (earlier, place), table in tables.items() if place == later}
    factors = {earlier: -np.log1p(_BELOW_ONE_ROW * _expected_in_empty_cells(table)) for earlier, table in own.items()}
    gains = {earlier: _gain(table) for earlier, table in own.items()}
    if gains and gains[best := max(gains, key=gains.__getitem__)][0] > _LEAST_GAIN:
        table, pseudo = own[best], gains[best][1]
        shares = (table.sum(axis=0) / table.sum()).clip(1e-30)
        smoothed = np.log((table / shares + pseudo) / (table.sum(axis=1, keepdims=True) + pseudo))
        factors[best] = np.where(factors[best] < 0, np.minimum(smoothed, factors[best]), smoothed)
    return {earlier: factor for earlier, factor in factors.items() if factor.any()}


def stored_tables(tables: Sequence[np.ndarray]) -> dict[str, Tensor]:
    """Returns the counts that are not zero, and their places in all tables laid end to end."""
    if not tables:
        return {}
    counts = np.concatenate([table.ravel() for table in tables])
    places = np.flatnonzero(counts)
    return {"table_places": torch.from_numpy(places).int(), "table_counts": torch.from_numpy(counts[places]).float()}


def restored_tables(
    tensors: dict[str, Tensor], columns: Sequence[Column], pairs: Sequence[Pair]
) -> tuple[np.ndarray, ...]:
    """Takes its own out of the `tensors`. Raises ValueError or IndexError for what cannot be."""
    if not pairs:
        return ()
    shapes = [(len(columns[first].first_shares), len(columns[second].first_shares)) for first, second in pairs]
    ends = np.cumsum([height * width for height, width in shapes])
    if ends[-1] > 1 << 30 or not all(0 <= first < second for first, second in pairs):
        raise ValueError("its tables do not fit its columns")
    counts = np.zeros(ends[-1])
    counts[tensors.pop("table_places").numpy()] = tensors.pop("table_counts").numpy()
    return tuple(part.reshape(shape) for part, shape in zip(np.split(counts, ends[:-1]), shapes, strict=True))
