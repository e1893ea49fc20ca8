"""The GPU's Fourier kernels, in Triton: phases, sines, cosines and their sums, without leaving the chip.

A program takes a block of the results, and one span of the terms of their sums. torch adds up the spans. Nothing is
added atomically, and the spans depend on the sizes alone, so the order of every sum is fixed.
"""
# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations, and allows only tl.constexpr.

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

_PROGRAMS = 1024  # enough to fill a large card several times over
_IS_COMPILED = tl.constexpr(not triton.knobs.runtime.interpret)


@triton.jit
def _sine(x):
    """The chip's own. Its error is that of rounding x to float32, and 10⁻⁶ more."""
    if _IS_COMPILED:
        return tl.inline_asm_elementwise("sin.approx.ftz.f32 $0, $1;", "=r,r", [x], tl.float32, True, 1)
    else:
        return tl.sin(x)


@triton.jit
def _cosine(x):
    if _IS_COMPILED:
        return tl.inline_asm_elementwise("cos.approx.ftz.f32 $0, $1;", "=r,r", [x], tl.float32, True, 1)
    else:
        return tl.cos(x)


@triton.jit
def _leading_bits(x):
    """x rounded to TF32, which has 13 bits fewer than float32."""
    return ((x.to(tl.int32, bitcast=True) + (1 << 12)) & -(1 << 13)).to(tl.float32, bitcast=True)


@triton.jit
def _add_product(total, left, right):
    """total + left @ right. Tensor cores multiply in TF32, so float32's accuracy takes three products."""
    left_high = _leading_bits(left)
    right_high = _leading_bits(right)
    total = tl.dot(left - left_high, right_high, total, input_precision="tf32")
    total = tl.dot(left_high, right - right_high, total, input_precision="tf32")
    return tl.dot(left_high, right_high, total, input_precision="tf32")


@triton.jit
def _tile(matrix, rows, coordinates, count, dimension):
    """Loads a tile of a contiguous matrix (count, dimension), with zeros beyond its edges."""
    is_inside = (rows[:, None] < count) & (coordinates[None, :] < dimension)
    return tl.load(matrix + rows[:, None].to(tl.int64) * dimension + coordinates[None, :], is_inside, 0.0)


@triton.jit
def _phases(left, own, left_count, right, terms, right_count, dimension, DEPTH: tl.constexpr, IS_DEEP: tl.constexpr):
    """left[own] @ right[terms].T, from DEPTH coordinates at a time."""
    phases = tl.zeros((own.shape[0], terms.shape[0]), tl.float32)
    for first in range(0, dimension if IS_DEEP else DEPTH, DEPTH):
        coordinates = first + tl.arange(0, DEPTH)
        own_tile = _tile(left, own, coordinates, left_count, dimension)
        term_tile = _tile(right, terms, coordinates, right_count, dimension)
        phases = _add_product(phases, own_tile, tl.trans(term_tile))
    return phases


@triton.jit
def _add_compensated(total, lost, term):
    """Kahan's sum. `lost` is what rounding has taken from the total."""
    term += lost
    new_total = total + term
    return new_total, term - (new_total - total)


@triton.jit(do_not_specialize=["column_count", "row_count", "span"])
def sums_kernel(
    columns,
    rows,
    a,
    b,
    out,
    column_count,
    row_count,
    dimension,
    span,
    BLOCK: tl.constexpr,
    TERMS: tl.constexpr,
    DEPTH: tl.constexpr,
    IS_DEEP: tl.constexpr,
):
    own = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    start = tl.program_id(1) * span
    cosines = tl.zeros((BLOCK,), tl.float32)
    sines = tl.zeros((BLOCK,), tl.float32)
    lost_cosines = tl.zeros((BLOCK,), tl.float32)
    lost_sines = tl.zeros((BLOCK,), tl.float32)
    for first in range(start, tl.minimum(start + span, row_count), TERMS):
        terms = first + tl.arange(0, TERMS)
        phases = _phases(columns, own, column_count, rows, terms, row_count, dimension, DEPTH, IS_DEEP)
        cosine_weights = tl.load(a + terms, terms < row_count, 0.0)[None, :]
        sine_weights = tl.load(b + terms, terms < row_count, 0.0)[None, :]
        cosines, lost_cosines = _add_compensated(cosines, lost_cosines, tl.sum(_cosine(phases) * cosine_weights, 1))
        sines, lost_sines = _add_compensated(sines, lost_sines, tl.sum(_sine(phases) * sine_weights, 1))
    out += tl.program_id(1).to(tl.int64) * 2 * column_count + own
    tl.store(out, cosines, own < column_count)
    tl.store(out + column_count, sines, own < column_count)


@triton.jit(do_not_specialize=["point_count", "frequency_count", "span"])
def gradients_kernel(
    points,
    frequencies,
    shifts,
    amplitudes,
    out,
    point_count,
    frequency_count,
    dimension,
    span,
    BLOCK: tl.constexpr,
    TERMS: tl.constexpr,
    DEPTH: tl.constexpr,
    IS_DEEP: tl.constexpr,
    WIDTH: tl.constexpr,
):
    own = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    start = tl.program_id(1) * span
    coordinates = tl.program_id(2) * WIDTH + tl.arange(0, WIDTH)
    gradient = tl.zeros((BLOCK, WIDTH), tl.float32)
    for first in range(start, tl.minimum(start + span, frequency_count), TERMS):
        terms = first + tl.arange(0, TERMS)
        phases = _phases(points, own, point_count, frequencies, terms, frequency_count, dimension, DEPTH, IS_DEEP)
        shift = tl.load(shifts + terms, terms < frequency_count, 0.0)[None, :]
        amplitude = tl.load(amplitudes + terms, terms < frequency_count, 0.0)[:, None]
        pulls = amplitude * _tile(frequencies, terms, coordinates, frequency_count, dimension)
        # Tensor cores round towards zero as they add, so a long sum is kept out of them.
        gradient -= _add_product(tl.zeros_like(gradient), _sine(phases + shift), pulls)
    out += (tl.program_id(1).to(tl.int64) * point_count + own[:, None]) * dimension + coordinates[None, :]
    tl.store(out, gradient, (own[:, None] < point_count) & (coordinates[None, :] < dimension))


def sums_tiling(dimension: int) -> dict[str, Any]:
    depth = 16 if dimension <= 16 else 32
    # Measured on an H200: a second stage of the pipeline makes the kernels up to three times slower.
    return {"BLOCK": 128, "TERMS": 64, "DEPTH": depth, "IS_DEEP": dimension > depth, "num_warps": 4, "num_stages": 1}


def gradients_tiling(dimension: int) -> dict[str, Any]:
    width = min(max(16, triton.next_power_of_2(dimension)), 128)
    return sums_tiling(dimension) | {"WIDTH": width, "num_warps": 4 if width <= 32 else 8}


def _span(count: int, blocks: int, terms: int) -> int:
    """How many of a sum's `count` terms one program takes: a multiple of `terms`."""
    spans = triton.cdiv(_PROGRAMS, blocks)
    return triton.cdiv(count, spans * terms) * terms


def wave_sums(columns: Tensor, rows: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Σ_i a_i cos⟨rows_i, columns_l⟩ and Σ_i b_i sin⟨…⟩, as (2, m) in float64. The arguments are float32."""
    count, dimension = columns.shape
    tiling = sums_tiling(dimension)
    blocks = triton.cdiv(count, tiling["BLOCK"])
    span = _span(len(rows), blocks, tiling["TERMS"])
    parts = columns.new_empty(triton.cdiv(len(rows), span), 2, count)
    tensors = [tensor.contiguous() for tensor in (columns, rows, a, b)]
    with torch.cuda.device_of(columns):
        sums_kernel[blocks, len(parts)](*tensors, parts, count, len(rows), dimension, span, **tiling)
    return parts.sum(dim=0, dtype=torch.float64)


def wave_gradients(points: Tensor, frequencies: Tensor, residual: Tensor) -> Tensor:
    """−Σ_l |r_l| sin(⟨ω_l, p_i⟩ + arg r_l) ω_l, as (P, d). Points and frequencies are float32."""
    count, dimension = points.shape
    tiling = gradients_tiling(dimension)
    blocks = triton.cdiv(count, tiling["BLOCK"])
    span = _span(len(frequencies), blocks, tiling["TERMS"])
    parts = points.new_empty(triton.cdiv(len(frequencies), span), count, dimension)
    tensors = [tensor.float().contiguous() for tensor in (points, frequencies, residual.angle(), residual.abs())]
    grid = blocks, len(parts), triton.cdiv(dimension, tiling["WIDTH"])
    with torch.cuda.device_of(points):
        gradients_kernel[grid](*tensors, parts, count, len(frequencies), dimension, span, **tiling)
    return parts.sum(dim=0)
