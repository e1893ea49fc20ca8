"""Denoising the rows of a table's file."""

import numpy as np

from clsgd_lightning.errors import UserError
from clsgd_lightning.formats.tables import reading as tables
from clsgd_lightning.formats.tables import writing as table_writing
from clsgd_lightning.formats.tables.frames import open_table
from clsgd_lightning.restoration.files import FileWork, Sample, warn_of
from clsgd_lightning.restoration.points import restored_rows


class TableWork(FileWork):
    def denoise(self) -> None:
        task = self.task
        prior = task.options.prior
        request = task.request
        table_writing.check_format(task.target)
        table = open_table(task.source, request.decimal, request.header, gaps=True, encoding=request.encoding)
        table.like(prior.layout)
        rows = tables.without_unlabelled_total(table.all_rows())
        whole = np.isfinite(rows).all(axis=1)
        if len(rows) and not whole.any() and not task.options.fill:
            raise UserError(f"{task.source} has no row with a value in every column that the prior needs.")
        points = restored_rows(rows, task.options)
        warn_of(table_writing.write_like(task.target, table, points))
        task.sample = lambda: Sample(rows[whole], points[whole], "white noise")
