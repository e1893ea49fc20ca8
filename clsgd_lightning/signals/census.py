"""What one pass over some tables finds: how many rows have each value, a fair sample, and the rows to hold out."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from clsgd_lightning.compute.threads import on_threads
from clsgd_lightning.formats.cells.detection import Tally
from clsgd_lightning.formats.cells.texts import Cells, texts_of
from clsgd_lightning.formats.tables.reading import Table
from clsgd_lightning.signals.dataset import digest

_GOLDEN_RATIO = (5**0.5 - 1) / 2
_MOST_HELD_OUT = 10_000
_NUMBERS_IN_THE_SAMPLE = 2_000_000
_FEWEST_IN_THE_SAMPLE = 30_000
_MOST_TALLIED = 10_000  # distinct values of a column; of more, the sample's are counted


def lots(first: int, count: int) -> np.ndarray:
    """Returns a number from 0 to 1 for each row. Those below any level are spread evenly, in step with no period."""
    return np.arange(first + 1, first + count + 1) * _GOLDEN_RATIO % 1


def fingerprint(cells: Cells) -> str:
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return digest(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    whole = pc.binary_join(pa.ListArray.from_arrays([0, len(cells)], texts_of(cells)), "\x1f")
    return digest(np.frombuffer(whole[0].as_buffer(), np.uint8))


class Census:
    """Counts the tables' columns at those `places`, of which None is a column that a table lacks.

    parts: (table, block, number of its first row). `blocks` are the sample: (table, its columns, their lots).
    """

    def __init__(self, tables: Sequence[Table], places: Sequence[Sequence[int | None]], hold_out: bool) -> None:
        self.parts: list[tuple[int, int | None, int]] = []
        self.hashes: list[str] = []
        self.blocks: list[tuple[int, list[Cells], np.ndarray]] = []
        self.rows = 0
        self._tallies: list[list[Tally] | None] = [[] for _ in places[0]]
        self._most = max(_FEWEST_IN_THE_SAMPLE, _NUMBERS_IN_THE_SAMPLE // len(places[0]))
        for index, table in enumerate(tables):
            self._count(index, table, places[index])
        self._thin()
        self.level = min(0.1, _MOST_HELD_OUT / max(1, self.rows)) if hold_out else 0.0  # of the lots that are held out
        if self.level:
            self.hashes = [digest(own, part[2], self.level) for own, part in zip(self.hashes, self.parts, strict=True)]

    def _count(self, index: int, table: Table, places: Sequence[int | None]) -> None:
        firsts, hashes = [], []
        for block in table.blocks():
            count = len(block[0])
            columns = [pa.nulls(count, pa.string()) if place is None else block[place] for place in places]
            hashes.append(digest(sorted(on_threads(lambda entry: self._tallied(*entry), enumerate(columns)))))
            firsts.append(self.rows)
            self.blocks.append((index, columns, lots(self.rows, count)))
            self.rows += count
            if sum(len(own) for *_, own in self.blocks) > 2 * self._most:
                self._thin()
        if table.may_be_entered:
            self.parts += [(index, block, first) for block, first in enumerate(firsts)]
            self.hashes += hashes
        elif firsts:
            self.parts.append((index, None, firsts[0]))
            self.hashes.append(digest(*hashes))

    def _tallied(self, place: int, cells: Cells) -> str:
        """Adds the cells to their column's tally, and returns their fingerprint."""
        if (tallies := self._tallies[place]) is not None:
            tally = Tally.total([*tallies, Tally.of(cells)])
            self._tallies[place] = [tally] if len(tally.counts) <= _MOST_TALLIED else None
        return fingerprint(cells)

    def _thin(self) -> None:
        for number, (index, columns, drawn) in enumerate(self.blocks):
            if not (is_kept := drawn < self._most / self.rows).all():
                kept = pa.array(np.flatnonzero(is_kept))
                self.blocks[number] = index, [cells.take(kept) for cells in columns], drawn[is_kept]

    def tally(self, place: int) -> Tally:
        return Tally.total(self._tallies[place] or [Tally.of(columns[place]) for _, columns, _ in self.blocks])
