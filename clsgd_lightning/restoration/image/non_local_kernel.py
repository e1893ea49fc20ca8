"""The CPU kernel of `non_local`. Each lane of a vector holds another group, so the algebra reads as scalar code.

Matrices are flat arrays of vectors. With a the size of the system and b the number of its right-hand
sides, the guide's patches x are (b, a), and the noisy ones y are (a, b).
"""

from collections import namedtuple
from typing import Any

import numpy as np
from torch import Tensor

from clsgd_lightning.compute.jit import inlined, kernel, part
from clsgd_lightning.compute.simd import (
    LANES,
    RUN,
    add,
    broadcast,
    divide,
    fourfold,
    gather_runs,
    load,
    load_quad,
    maximum,
    multiply,
    multiply_add,
    scatter_runs,
    square_root,
    store,
    subtract,
    vectors,
)
from clsgd_lightning.restoration.image.aggregation import Aggregation, Axes, Region, flat_grid, offsets_of
from clsgd_lightning.restoration.image.block_matching import JITTER, Search

_INDEX_BITS = 0xFFF  # a candidate's index replaces the last bits of its distance, so that no two are equal
_NEVER = 0x7FFFFFFF

Groups = namedtuple("Groups", "corners origins own_places")
Window = namedtuple("Window", "lines wide places tags pixels distances keys chosen")
# How far apart, in vectors, a matrix keeps its patches and their pixels.
Steps = namedtuple("Steps", "patch pixel")
Algebra = namedtuple("Algebra", "a b x y root inverse_pivots panel run weight")


@inlined
def _plus_square(total: Any, guide: Any, at: int, own: Any) -> Any:
    difference = subtract(load(guide, at), own)
    return multiply_add(difference, difference, total)


@part
def _measure(guide: Any, corner: int, origin: int, window: Any) -> None:
    """The squared distance of one patch to all in its window, four lines at a time."""
    lines, span = window.lines, len(window.tags) // len(window.lines)
    for line in range(0, len(lines), 4):
        l0, l1 = lines[line], lines[min(line + 1, len(lines) - 1)]
        l2, l3 = lines[min(line + 2, len(lines) - 1)], lines[min(line + 3, len(lines) - 1)]
        for x in range(0, window.wide, LANES):
            t0 = t1 = t2 = t3 = broadcast(0.0)
            for pixel in window.pixels:
                own, at = broadcast(guide[np.uint64(corner + pixel)]), origin + x + pixel
                t0, t1 = _plus_square(t0, guide, at + l0, own), _plus_square(t1, guide, at + l1, own)
                t2, t3 = _plus_square(t2, guide, at + l2, own), _plus_square(t3, guide, at + l3, own)
            store(window.distances, line * span + x, t0)
            store(window.distances, (line + 1) * span + x, t1)
            store(window.distances, (line + 2) * span + x, t2)
            store(window.distances, (line + 3) * span + x, t3)


@part
def _choose(window: Any, own: int, count: int, limit: int) -> int:
    """The `count` nearest others, by bisection on a limit that starts at the last group's. Returns that limit."""
    keys, tags = window.keys, window.tags
    for i in range(len(tags)):
        keys[i] = (keys[i] & np.int32(_NEVER & ~_INDEX_BITS)) | tags[i]
    keys[own] = _NEVER
    low, high, step = 0, _NEVER - 1, 1 << 22
    while True:
        below, bound = np.int32(0), np.int32(limit)
        for i in range(len(tags)):
            below = np.int32(below + np.int32(keys[i] <= bound))
        if below == count or low >= high:
            break
        if below < count:
            low = limit + 1
            limit = min((low + high) // 2, limit + step)
        else:
            high = limit - 1
            limit = max((low + high) // 2, limit - step)
        step = min(2 * step, _NEVER)
    taken = np.uint64(0)
    for i in range(len(tags)):
        window.chosen[taken] = i
        taken += np.uint64(keys[i] <= bound)
    return limit


@part
def _gather_centred(planes: Any, found: Any, rows: Any, width: int, matrix: Any, steps: Any) -> None:
    count = len(found) // LANES
    for patch in range(count):
        for row in range(len(rows)):
            run, at = (
                gather_runs(planes, found, patch * LANES, rows[row]),
                patch * steps.patch + row * width * steps.pixel,
            )
            for column in range(RUN):
                if column < width:
                    store(matrix, (at + column * steps.pixel) * LANES, run[column])
    for pixel in range(len(rows) * width):
        total = broadcast(0.0)
        for patch in range(count):
            total = add(total, load(matrix, (patch * steps.patch + pixel * steps.pixel) * LANES))
        mean = multiply(total, broadcast(1 / count))
        for patch in range(count):
            at = (patch * steps.patch + pixel * steps.pixel) * LANES
            store(matrix, at, subtract(load(matrix, at), mean))


@inlined
def _dots(left: Any, at: int, step: int, right: Any, start: int, stride: int, count: int) -> Any:
    """Σ_t left[at + t·step] · right[start + t·stride + (0, 1, 2, 3)]."""
    total = fourfold(broadcast(0.0))
    for t in range(count):
        factor = fourfold(load(left, (at + t * step) * LANES))
        total = multiply_add(factor, load_quad(right, (start + t * stride) * LANES), total)
    return total


@part
def _factorise(m: Any, pitch: int, ridge: float) -> None:
    """The upper Cholesky root of xᵀx + ridge, four columns at a time."""
    for first in range(0, m.a, 4):
        for i in range(min(m.a, first + 4)):
            at, diagonal = (i * pitch + first) * LANES, (i * pitch + i) * LANES
            store(m.root, at, _dots(m.x, i, pitch, m.x, first, pitch, m.b))
            least = broadcast(ridge)
            if i >= first:
                least = multiply_add(load(m.root, diagonal), broadcast(JITTER), least)
                store(m.root, diagonal, add(load(m.root, diagonal), least))
            row = subtract(load_quad(m.root, at), _dots(m.root, i, pitch, m.root, first, pitch, i))
            if i >= first:
                store(m.root, at, row)
                # Where the noise is very faint, rounding can take a pivot below its exact bound, and below 0.
                pivot = maximum(load(m.root, diagonal), least)
                store(m.inverse_pivots, i * LANES, divide(broadcast(1.0), square_root(pivot)))
            store(m.root, at, multiply(row, fourfold(load(m.inverse_pivots, i * LANES))))


@part
def _solve(m: Any, pitch: int, y_pitch: int) -> None:
    """y ← (xᵀx + ridge)⁻¹ y."""
    last = m.a - 1
    for first in range(0, m.b, 4):
        for i in range(m.a):
            rest = subtract(load_quad(m.y, (i * y_pitch + first) * LANES), _dots(m.root, i, pitch, m.panel, 0, 4, i))
            store(m.panel, 4 * i * LANES, multiply(rest, fourfold(load(m.inverse_pivots, i * LANES))))
        for i in range(last, -1, -1):
            known = _dots(m.root, i * pitch + last, -1, m.panel, 4 * last, -4, last - i)
            rest = subtract(load_quad(m.panel, 4 * i * LANES), known)
            solved = multiply(rest, fourfold(load(m.inverse_pivots, i * LANES)))
            store(m.panel, 4 * i * LANES, solved)
            store(m.y, (i * y_pitch + first) * LANES, solved)


@part
def _scatter(changes: Any, found: Any, rows: Any, width: int, m: Any, steps: Any, taper: Any) -> None:
    for patch in range(len(found) // LANES):
        for row in range(len(rows)):
            for column in range(width):
                pixel = row * width + column
                solved = load(m.y, (patch * steps.patch + pixel * steps.pixel) * LANES)
                store(m.run, column * LANES, multiply(multiply(solved, load(m.weight, 0)), broadcast(taper[pixel])))
            scatter_runs(changes, found, patch * LANES, rows[row], m.run)


@kernel
def _filter_groups(
    planes: Any, groups: Any, window: Any, found: Any, rows: Any, m: Any, steps: Any, ridge: float, taper: Any
) -> None:
    noisy, guide, changes, weights = planes
    count, width, limit = len(found) // LANES, len(taper) // len(rows), np.int64(0x3F000000)
    pitch, y_pitch = max(steps[0].patch, steps[0].pixel), max(steps[1].patch, steps[1].pixel)
    for first in range(0, len(groups.corners), LANES):
        lanes = min(LANES, len(groups.corners) - first)
        for lane in range(lanes):
            found[lane], origin = groups.corners[first + lane], groups.origins[first + lane]
            _measure(guide, found[lane], origin, window)
            limit = _choose(window, groups.own_places[first + lane], count - 1, limit)
            for patch in range(1, count):
                found[patch * LANES + lane] = origin + window.places[window.chosen[patch - 1]]
        _gather_centred(guide, found, rows, width, m.x, steps[0])
        _gather_centred(noisy, found, rows, width, m.y, steps[1])
        _factorise(m, pitch, ridge)
        _solve(m, pitch, y_pitch)
        for lane in range(LANES):
            freedom = 1.0
            for i in range(m.a):
                freedom += 1 - ridge * m.inverse_pivots[i * LANES + lane] * m.inverse_pivots[i * LANES + lane]
            m.weight[lane] = (lane < lanes) / np.sqrt(freedom)
            for patch in range(count):
                weights[found[patch * LANES + lane]] += m.weight[lane]
        _scatter(changes, found, rows, width, m, steps[1], taper)


def _window(search: Search, shape: tuple[int, ...]) -> Window:
    depth, tall, wide = search.window
    span = -(-wide // LANES) * LANES
    tags = np.arange(depth * tall * span, dtype=np.int32)
    assert len(tags) <= _INDEX_BITS and search.patch[2] <= RUN
    tags[tags % span >= wide] = _NEVER
    distances = vectors((depth * tall + 4) * span // LANES)
    lines, places, pixels = (offsets_of(box, shape) for box in ((depth, tall, 1), (depth, tall, span), search.patch))
    return Window(lines, wide, places, tags, pixels, distances, distances.view(np.int32), np.zeros(len(tags) + 1, int))


def filter_region(
    noisy: Tensor, guide: Tensor, variance: float, search: Search, grid: Axes, aggregation: Aggregation
) -> Region:
    origins, (a, b) = search.origins(grid), search.sides
    region = Region(origins, (np.add(search.window, search.patch) - 1).tolist())
    window = _window(search, region.shape)
    within = [axis - origin for axis, origin in zip(grid, origins, strict=True)]
    own_places = flat_grid(within, (*search.window[:2], len(window.tags) // len(window.lines)))
    pitch, y_pitch = (-(-side // 4) * 4 + 1 for side in (a, b))  # odd, or rows would collide in the cache
    steps = (Steps(1, pitch), Steps(y_pitch, 1)) if search.across else (Steps(pitch, 1), Steps(1, y_pitch))
    _filter_groups(
        (region.copy_of(noisy), region.copy_of(guide), region.changes, region.weights),
        Groups(region.flat(grid), region.flat(origins), own_places),
        window,
        np.zeros(search.group_size * LANES, np.int64),
        offsets_of((*search.patch[:2], 1), region.shape),
        Algebra(a, b, *map(vectors, (b * pitch, a * y_pitch, a * pitch, a, 4 * a, RUN, 1))),
        steps,
        b * variance,
        aggregation.taper * np.float32(-b * variance),
    )
    return region
