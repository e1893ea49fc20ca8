"""The CPU Fourier kernel with a point in each lane: the gradient in the points, and the sums over an image's patches.

Points come in runs of `WIDTH`. Coordinate k of the run at `start` is flat[start + offsets[k] :][:WIDTH]. That
describes the transpose of any (P, d) array, and also the overlapping patches of an image, without copying them.
Frequencies are in turns, which is ω / 2π. `ROWS` divides their number, and the number of offsets.
"""

from typing import Any

import numpy as np

from clsgd_lightning.compute.jit import inlined, kernel, part
from clsgd_lightning.compute.simd import (
    LANES,
    add,
    broadcast,
    load,
    multiply,
    nearest_integer,
    store,
    subtract,
    vectors,
)
from clsgd_lightning.sketching.fourier.fused import COSINE, ROWS, SINE, WIDTH, add_product, horner

CHUNK = 128  # frequencies whose sines are kept at once; more leave the first cache


@inlined
def _gather(flat: Any, start: int, offsets: Any, panel: Any) -> None:
    for k in range(len(offsets)):
        store(panel, k * WIDTH, load(flat, start + offsets[k]))
        store(panel, k * WIDTH + LANES, load(flat, start + offsets[k] + LANES))


@inlined
def _products(panel: Any, count: int, matrix: Any, first: int, across: int, along: int) -> Any:
    """Σ_t matrix[first + r·across + t·along] · panel[t], for r = 0 to 3."""
    p0 = p1 = p2 = p3 = (broadcast(0.0), broadcast(0.0))
    for t in range(count):
        u, v = load(panel, t * WIDTH), load(panel, t * WIDTH + LANES)
        at = first + t * along
        p0 = add_product(p0, matrix[np.uint64(at)], u, v)
        p1 = add_product(p1, matrix[np.uint64(at + across)], u, v)
        p2 = add_product(p2, matrix[np.uint64(at + 2 * across)], u, v)
        p3 = add_product(p3, matrix[np.uint64(at + 3 * across)], u, v)
    return p0, p1, p2, p3


@inlined
def _sine(turns: Any) -> Any:
    t = subtract(turns, nearest_integer(turns))
    return multiply(t, horner(multiply(t, t), SINE))


@inlined
def _cosine(turns: Any) -> Any:
    t = subtract(turns, nearest_integer(turns))
    return horner(multiply(t, t), COSINE)


@inlined
def _add_waves(sums: Any, frequency: int, turns: Any) -> None:
    at = frequency * WIDTH
    store(sums, at, add(load(sums, at), add(_cosine(turns[0]), _cosine(turns[1]))))
    store(sums, at + LANES, add(load(sums, at + LANES), add(_sine(turns[0]), _sine(turns[1]))))


@inlined
def _store_sines(sines: Any, row: int, turns: Any, shift: float) -> None:
    store(sines, row * WIDTH, _sine(add(turns[0], broadcast(shift))))
    store(sines, row * WIDTH + LANES, _sine(add(turns[1], broadcast(shift))))


@inlined
def _add_run(out: Any, at: int, run: Any) -> None:
    store(out, at, add(load(out, at), run[0]))
    store(out, at + LANES, add(load(out, at + LANES), run[1]))


@kernel
def run_sums(flat: Any, starts: Any, offsets: Any, turns: Any, panel: Any, sums: Any) -> None:
    """Adds the cosines to sums[l, 0] and the sines to sums[l, 1], which are a vector each."""
    d = len(offsets)
    for start in starts:
        _gather(flat, start, offsets, panel)
        for first in range(0, len(turns) // d, ROWS):
            p0, p1, p2, p3 = _products(panel, d, turns, first * d, d, 1)
            _add_waves(sums, first, p0)
            _add_waves(sums, first + 1, p1)
            _add_waves(sums, first + 2, p2)
            _add_waves(sums, first + 3, p3)


@part
def _sines(panel: Any, d: int, turns: Any, shifts: Any, first: int, count: int, sines: Any) -> None:
    for row in range(0, count, ROWS):
        p0, p1, p2, p3 = _products(panel, d, turns, (first + row) * d, d, 1)
        _store_sines(sines, row, p0, shifts[first + row])
        _store_sines(sines, row + 1, p1, shifts[first + row + 1])
        _store_sines(sines, row + 2, p2, shifts[first + row + 2])
        _store_sines(sines, row + 3, p3, shifts[first + row + 3])


@kernel
def wave_gradients(
    flat: Any, starts: Any, offsets: Any, turns: Any, shifts: Any, pulls: Any, panel: Any, sines: Any, out: Any
) -> None:
    """Adds Σ_l sin 2π(⟨turns_l, p⟩ + shifts_l) · pulls_l to each point p's place in `out`, which is like `flat`."""
    d = len(offsets)
    for first in range(0, len(shifts), CHUNK):
        count = min(CHUNK, len(shifts) - first)
        for start in starts:
            _gather(flat, start, offsets, panel)
            _sines(panel, d, turns, shifts, first, count, sines)
            for k in range(0, d, ROWS):
                g0, g1, g2, g3 = _products(sines, count, pulls, first * d + k, 1, d)
                _add_run(out, start + offsets[k], g0)
                _add_run(out, start + offsets[k + 1], g1)
                _add_run(out, start + offsets[k + 2], g2)
                _add_run(out, start + offsets[k + 3], g3)


def _padded(offsets: np.ndarray, *matrices: np.ndarray) -> tuple[np.ndarray, ...]:
    """With zeros up to multiples of `ROWS`, and flat."""
    count, d = matrices[0].shape
    padded = np.zeros((len(matrices), count + -count % ROWS, d + -d % ROWS), np.float32)  # np.pad is slow to start
    padded[:, :count, :d] = matrices
    return offsets.take(np.arange(padded.shape[2]), mode="clip"), *padded.reshape(len(matrices), -1)


def sums_over(flat: np.ndarray, starts: np.ndarray, offsets: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Σ_p exp(−j⟨ω_l, p⟩), of shape (m,)."""
    offsets, turns = _padded(offsets, frequencies / (2 * np.pi))
    sums = vectors(2 * len(turns) // len(offsets))
    run_sums(flat, starts, offsets, turns, vectors(2 * len(offsets)), sums)
    cosines, sines = sums.reshape(-1, 2, LANES)[: len(frequencies)].sum(axis=2).T
    return cosines - 1j * sines


def add_gradients(
    flat: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    frequencies: np.ndarray,
    residual: np.ndarray,
    out: np.ndarray,
) -> None:
    """Adds the gradient of Re Σ_l Σ_p r_l exp(+j⟨ω_l, p⟩), which is −Σ_l |r_l| sin(⟨ω_l, p⟩ + arg r_l) ω_l."""
    offsets, turns, pulls = _padded(offsets, frequencies / (2 * np.pi), -np.abs(residual)[:, None] * frequencies)
    shifts = np.zeros(len(turns) // len(offsets), np.float32)
    shifts[: len(residual)] = np.angle(residual) / (2 * np.pi)
    wave_gradients(flat, starts, offsets, turns, shifts, pulls, vectors(2 * len(offsets)), vectors(2 * CHUNK), out)
