"""What one pass over some tables finds: their counts and gaps, a fair sample, and the rows to hold out."""

import zlib
from collections.abc import Sequence

import numpy as np

from clsgd_lightning.formats.tables.reading import Table
from clsgd_lightning.signals.dataset import digest

_GOLDEN_RATIO = (5**0.5 - 1) / 2
_MOST_HELD_OUT = 10_000
_NUMBERS_IN_THE_SAMPLE = 2_000_000
_FEWEST_IN_THE_SAMPLE = 30_000


def lots(first: int, count: int) -> np.ndarray:
    """A number from 0 to 1 for each row. Those below any level are spread evenly, and in step with no period."""
    return np.arange(first + 1, first + count + 1) * _GOLDEN_RATIO % 1


def complete(rows: np.ndarray) -> np.ndarray:
    return np.isfinite(rows).all(axis=1)


def _fingerprint(table: Table, rows: np.ndarray) -> str:
    """A word counts by its letters, since its code depends on the sketch that it is read for."""
    rows = np.where(np.isfinite(rows), rows, np.nan)
    for index, place in enumerate(table.used):
        if place in table.words:
            checksums = np.array([*(zlib.crc32(ascii(word).encode()) for word in table.words[place].codes), -1])
            rows[:, index] = checksums[np.nan_to_num(rows[:, index], nan=-1).astype(int)]
    return digest(rows)


class Census:
    """`parts` are (table, block, number of its first row). Only an array can be entered at any block."""

    def __init__(self, tables: Sequence[Table], hold_out: bool) -> None:
        width = len(tables[0].used)
        self.parts: list[tuple[int, int | None, int]] = []
        self.hashes: list[str] = []
        self.rows = self.skipped = 0
        self.gaps = np.zeros(width, int)
        self._most = max(_FEWEST_IN_THE_SAMPLE, _NUMBERS_IN_THE_SAMPLE // max(1, width))
        self._kept, self._lots = [np.empty((0, width))], [np.empty(0)]
        for index, table in enumerate(tables):
            self._count(index, table)
        self._thin()
        self.level = min(0.1, _MOST_HELD_OUT / max(1, self.rows)) if hold_out else 0.0  # of the lots that are held out
        (rows,), (drawn,) = self._kept, self._lots
        self.sample_with_gaps = rows[drawn >= self.level]
        rows, drawn = rows[complete(rows)], drawn[complete(rows)]
        self.sample = rows[drawn >= self.level]
        self.held_out = {
            "validation": rows[(drawn >= self.level / 2) & (drawn < self.level)],
            "test": rows[drawn < self.level / 2],
        }
        self.sketched = self.rows - self.skipped - int((drawn < self.level).sum())
        if self.level:
            self.hashes = [digest(own, part[2], self.level) for own, part in zip(self.hashes, self.parts, strict=True)]

    def _count(self, index: int, table: Table) -> None:
        firsts, hashes = [], []
        for _, block in table.blocks():
            firsts.append(self.rows)
            whole = complete(block)
            hashes.append(_fingerprint(table, block))
            self._kept.append(block)
            self._lots.append(lots(self.rows, len(block)))
            self.gaps += (~np.isfinite(block)).sum(axis=0)
            self.rows += len(block)
            self.skipped += int((~whole).sum())
            if sum(map(len, self._lots)) > 1.5 * self._most:
                self._thin()
        if table.is_array:
            self.parts += [(index, block, first) for block, first in enumerate(firsts)]
            self.hashes += hashes
        elif firsts:
            self.parts.append((index, None, firsts[0]))
            self.hashes.append(digest(*hashes))

    def _thin(self) -> None:
        drawn = np.concatenate(self._lots)
        kept = drawn < self._most / max(1, self.rows - 0.9 * self.skipped)
        self._kept, self._lots = [np.concatenate(self._kept)[kept]], [drawn[kept]]
