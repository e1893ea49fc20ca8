"""The CPU Fourier kernel: phases, sines, cosines and their sums, without leaving the registers."""

from typing import Any

import numpy as np
from numba import njit, prange

from clsgd_lightning.compute.jit import threaded
from clsgd_lightning.compute.simd import (
    LANES,
    broadcast,
    load,
    multiply,
    multiply_add,
    nearest_integer,
    store,
    subtract,
)

# Four rows by two vectors give eight independent sums, enough to hide the latency of an FMA.
ROWS = 4
WIDTH = 2 * LANES
_ROWS_PER_FLOAT32_SUM = 128


def _chebyshev_fit(function: Any) -> tuple[float, ...]:
    fit = np.polynomial.Chebyshev.interpolate(function, 5, domain=[0, 0.25])
    return tuple(np.asarray(fit.convert(kind=np.polynomial.Polynomial).coef, float).tolist())


# cos 2πt and sin(2πt)/t as polynomials in t², on |t| ≤ 1/2. Their error is about 1e-6.
COSINE = _chebyshev_fit(lambda square: np.cos(2 * np.pi * np.sqrt(square)))
SINE = _chebyshev_fit(lambda square: 2 * np.pi * np.sinc(2 * np.sqrt(square)))


@njit(forceinline=True)
def horner(x: Any, c: Any) -> Any:
    value = multiply_add(broadcast(c[5]), x, broadcast(c[4]))
    value = multiply_add(value, x, broadcast(c[3]))
    value = multiply_add(value, x, broadcast(c[2]))
    value = multiply_add(value, x, broadcast(c[1]))
    return multiply_add(value, x, broadcast(c[0]))


@njit(forceinline=True)
def _add_wave(sums: Any, turns: Any, cos_weight: Any, sin_weight: Any) -> Any:
    t = subtract(turns, nearest_integer(turns))
    square = multiply(t, t)
    return (
        multiply_add(broadcast(cos_weight), horner(square, COSINE), sums[0]),
        multiply_add(broadcast(sin_weight), multiply(t, horner(square, SINE)), sums[1]),
    )


@njit(forceinline=True)
def add_product(phases: Any, scalar: Any, left: Any, right: Any) -> Any:
    x = broadcast(scalar)
    return multiply_add(x, left, phases[0]), multiply_add(x, right, phases[1])


@njit
def _sum_rows(panel: Any, rows: Any, a: Any, b: Any, start: int, stop: int, out: Any) -> None:
    zero = (broadcast(0.0), broadcast(0.0))
    left = right = zero
    for i in range(np.uint64(start), np.uint64(stop), np.uint64(ROWS)):
        i1, i2, i3 = i + np.uint64(1), i + np.uint64(2), i + np.uint64(3)
        p0 = p1 = p2 = p3 = zero
        for k in range(rows.shape[1]):
            u, v = load(panel, k * WIDTH), load(panel, k * WIDTH + LANES)
            p0 = add_product(p0, rows[i, k], u, v)
            p1 = add_product(p1, rows[i1, k], u, v)
            p2 = add_product(p2, rows[i2, k], u, v)
            p3 = add_product(p3, rows[i3, k], u, v)
        left, right = _add_wave(left, p0[0], a[i], b[i]), _add_wave(right, p0[1], a[i], b[i])
        left, right = _add_wave(left, p1[0], a[i1], b[i1]), _add_wave(right, p1[1], a[i1], b[i1])
        left, right = _add_wave(left, p2[0], a[i2], b[i2]), _add_wave(right, p2[1], a[i2], b[i2])
        left, right = _add_wave(left, p3[0], a[i3], b[i3]), _add_wave(right, p3[1], a[i3], b[i3])
    store(out, 0, left[0])
    store(out, LANES, right[0])
    store(out, WIDTH, left[1])
    store(out, WIDTH + LANES, right[1])


@threaded
def wave_sums(columns: Any, rows: Any, a: Any, b: Any, out: Any) -> None:
    """Adds Σ_i a_i cos⟨rows_i, columns_l⟩ to out[0, l], and Σ_i b_i sin⟨…⟩ to out[1, l].

    columns (m, d), rows (n, d), a and b (n,) are contiguous float32, and `ROWS` divides n.
    out (2, m) is float64. Each entry belongs to one thread, so the thread count never changes it.
    """
    count, dimension = columns.shape
    for block in prange((count + WIDTH - 1) // WIDTH):
        first = block * WIDTH
        width = min(WIDTH, count - first)
        panel = np.zeros((dimension, WIDTH), np.float32)
        for lane in range(width):
            for k in range(dimension):
                panel[k, lane] = columns[first + lane, k] / (2 * np.pi)
        partial = np.empty((2, WIDTH), np.float32)
        for start in range(0, len(rows), _ROWS_PER_FLOAT32_SUM):
            stop = min(start + _ROWS_PER_FLOAT32_SUM, len(rows))
            _sum_rows(panel, rows, a, b, start, stop, partial)
            for lane in range(width):
                out[0, first + lane] += partial[0, lane]
                out[1, first + lane] += partial[1, lane]
