"""Denoising the rows of a table's file."""

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.tables.changing import Change, listed
from clsgd_lightning.formats.tables.frames import open_table
from clsgd_lightning.formats.tables.reading import TextTable
from clsgd_lightning.formats.tables.writing import check_format
from clsgd_lightning.restoration.files import FileWork, Sample, warn_of
from clsgd_lightning.restoration.points import restored_rows


def _ends_in_a_total(rows: np.ndarray) -> bool:
    """Whether the last row is the sum of all those above it, in the columns that it fills."""
    if len(rows) < 4 or not (is_filled := np.isfinite(rows[-1])).any():
        return False
    above, last = rows[:-1, is_filled], rows[-1, is_filled]
    stands_out = (np.abs(last) > np.nanmax(np.abs(above), axis=0, initial=0)).any()
    return bool(stands_out and np.allclose(last, np.nansum(above, axis=0), rtol=1e-4, atol=0))


class TableWork(FileWork):
    def denoise(self) -> None:
        task, request = self.task, self.task.request
        layout = task.options.prior.layout
        check_format(task.target)
        table = open_table(task.source, request.decimal, request.header, request.encoding)
        change = Change(table, layout.columns, layout.fields)
        rows = change.before.copy()
        if _ends_in_a_total(rows[:, [not field.words for field in layout.fields]]):
            rows[-1] = np.nan
        points = restored_rows(rows, task.options)
        is_whole = np.isfinite(rows).all(axis=1)
        is_copied = ~(np.isfinite(rows).any(axis=1) if layout.marginals else is_whole)
        if len(rows) and np.array_equal(points, rows, equal_nan=True) and task.options.strength:
            if task.options.fill and is_whole.all():
                warn_of([f"{task.source} has no gap to fill."])
            elif task.options.fill or np.any(task.options.sigma):
                raise UserError(f"{task.source} has no row that the prior could change. Check its columns, and σ.")
        warn_of(change.write(task.target, points))
        is_text, copied = isinstance(table, TextTable), np.flatnonzero(is_copied)
        if numbers := sorted(
            [*(table.lines[copied] if isinstance(table, TextTable) else copied).tolist(), *table.set_aside]
        ):
            which = f"lines {listed(numbers)}" if is_text else f"rows {listed(numbers)} (from 0)"
            warn_of([f"{task.source}: {which} are totals, notes or no whole points, and are copied as they are."])
        shown = [np.where(np.isnan(rows), layout.offset or 0.0, x)[~is_copied] for x in (rows, points)]
        task.sample = lambda: Sample(shown[0], shown[1], "white noise")
