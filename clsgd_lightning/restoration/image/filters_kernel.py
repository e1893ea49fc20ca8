"""The CPU kernel of `filters`, which spares the transposed copies of a plane."""

import math
from typing import Any

import numpy as np

from clsgd_lightning.compute.jit import kernel
from clsgd_lightning.compute.simd import (
    LANES,
    RUN,
    broadcast,
    gather_runs,
    load,
    multiply_add,
    put_runs,
    store,
    vectors,
)


@kernel
def _down_columns(planes: Any, sources: Any, weights: Any, out: Any) -> None:
    for plane in range(len(planes)):
        for row in range(len(sources)):
            total = out[plane, row]
            total[:] = 0
            for tap in range(sources.shape[1]):
                weight, source = weights[row, tap], planes[plane, sources[row, tap]]
                for column in range(len(total)):
                    total[column] += weight * source[column]


@kernel
def _along_rows(rows: Any, sources: Any, weights: Any, out: Any, starts: Any, columns: Any, run: Any) -> None:
    """A row in each lane. The last run moves back to end with the row, and spare lanes repeat the last row."""
    count, length = rows.shape
    for top in range(0, count, LANES):
        for lane in range(LANES):
            row = min(top + lane, count - 1)
            starts[lane], starts[LANES + lane] = row * length, row * len(sources)
        for first in range(0, length, RUN):
            first = min(first, length - RUN)
            gathered = gather_runs(rows, starts, 0, first)
            for index in range(RUN):
                store(columns, (first + index) * LANES, gathered[index])
        for first in range(0, len(sources), RUN):
            first = min(first, len(sources) - RUN)
            for index in range(RUN):
                at, total = np.uint64(first + index), broadcast(0.0)
                for tap in range(sources.shape[1]):
                    total = multiply_add(broadcast(weights[at, tap]), load(columns, sources[at, tap] * LANES), total)
                store(run, index * LANES, total)
            put_runs(out, starts, LANES, first, run)


def filtered_along(planes: np.ndarray, axis: int, sources: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Filters contiguous float32 planes. Along the last axis, both the input and the output need `RUN` values."""
    before, length, after = planes.shape[:axis], planes.shape[axis], planes.shape[axis + 1 :]
    out = np.empty((*before, len(sources), *after), np.float32)
    count = math.prod(before)
    if after:
        _down_columns(planes.reshape(count, length, -1), sources, weights, out.reshape(count, len(sources), -1))
    else:
        scratch = np.zeros(2 * LANES, np.int64), vectors(length), vectors(RUN)
        _along_rows(planes.reshape(count, length), sources, weights, out.reshape(count, -1), *scratch)
    return out
