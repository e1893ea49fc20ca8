"""Float32 vector types for Numba.

LLVM's auto-vectoriser keeps a blocked dot product in memory, and stops at 256 bits on most
processors. Explicit vectors keep it in registers, and LLVM lowers them for any target.
A pair is two vectors side by side, and a quad four. Offsets are flat, into contiguous float32 arrays, and unchecked.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES else 8
RUN = 8  # pixels in a row that `gather_runs` and `scatter_runs` move at once


class _Vector(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"float32x{count}")


def _floats(count: int) -> Any:
    return ir.VectorType(ir.FloatType(), count)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _floats(numba_type.count))


_VECTOR, _PAIR, _QUAD = _Vector(LANES), _Vector(2 * LANES), _Vector(4 * LANES)


def vectors(count: int) -> np.ndarray:
    """Zeros for `count` vectors, none of which straddles a cache line."""
    block = np.zeros((count + 1) * LANES, np.float32)
    return block[-(block.__array_interface__["data"][0] // 4) % LANES :][: count * LANES]


def _operation(arity: int, emit: Callable[[Any, Any], Any]) -> Any:
    """An intrinsic from `arity` vectors, pairs or quads to one."""

    def typed(kind: Any) -> Any:
        return kind(*[kind] * arity), lambda context, builder, _, values: emit(builder, values)

    by_arity = [lambda _, a: typed(a), lambda _, a, b: typed(a), lambda _, a, b, c: typed(a)]
    return intrinsic(by_arity[arity - 1])


def _llvm_call(name: str) -> Callable[[Any, Any], Any]:
    def emit(builder: Any, values: Any) -> Any:
        kind = values[0].type
        signature, full_name = ir.FunctionType(kind, [kind] * len(values)), f"llvm.{name}.v{kind.count}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), values)

    return emit


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, count: int) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _floats(count).as_pointer())


def _shuffled(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(order))(order))


add = _operation(2, lambda builder, values: builder.fadd(*values))
multiply = _operation(2, lambda builder, values: builder.fmul(*values))
subtract = _operation(2, lambda builder, values: builder.fsub(*values))
divide = _operation(2, lambda builder, values: builder.fdiv(*values))
multiply_add = _operation(3, _llvm_call("fmuladd"))
maximum = _operation(2, _llvm_call("maxnum"))
nearest_integer = _operation(1, _llvm_call("rint"))
square_root = _operation(1, _llvm_call("sqrt"))


@intrinsic
def broadcast(_: Any, scalar: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = context.cast(builder, values[0], signature.args[0], types.float32)
        first = builder.insert_element(_floats(LANES)(ir.Undefined), value, ir.IntType(32)(0))
        return _shuffled(builder, first, first, [0] * LANES)

    return _VECTOR(scalar), generate


def _repeater(kind: _Vector) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffled(builder, values[0], values[0], [index % LANES for index in range(kind.count)])

    return intrinsic(lambda _, vector: (kind(vector), generate))


def _loader(kind: _Vector) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args[0], values[0], values[1], kind.count), align=4)

    return intrinsic(lambda _, array, offset: (kind(array, types.intp), generate))


twofold, fourfold = _repeater(_PAIR), _repeater(_QUAD)
load, load_pair, load_quad = _loader(_VECTOR), _loader(_PAIR), _loader(_QUAD)


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], vector.count), align=4)

    return types.void(array, types.intp, vector), generate


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Returns the transpose of each 8 × 8 block in eight vectors."""
    for bit in (1, 2, 4):
        firsts = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
        seconds = [LANES + lane if lane & bit else lane + bit for lane in range(LANES)]
        rows = [_shuffled(builder, rows[r & ~bit], rows[r | bit], seconds if r & bit else firsts) for r in range(RUN)]
    return rows


def _run_addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    corners = context.make_array(signature.args[1])(context, builder, values[1]).data
    starts = (builder.load(builder.gep(corners, [builder.add(values[2], values[2].type(i))])) for i in range(LANES))
    return [_address(context, builder, signature.args[0], values[0], builder.add(s, values[3]), RUN) for s in starts]


@intrinsic
def gather_runs(_: Any, array: Any, corners: Any, first: Any, offset: Any) -> Any:
    """Eight vectors: lane l of the i-th is array[corners[first + l] + offset + i]. `corners` is of int64."""
    result = types.UniTuple(_VECTOR, RUN)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        runs = [builder.load(address, align=4) for address in _run_addresses(context, builder, signature, values)]
        rows = [_shuffled(builder, runs[r], runs[r - RUN], [*range(LANES)]) for r in range(RUN)]
        return context.make_tuple(builder, result, _transposed(builder, rows))

    return result(array, corners, types.intp, types.intp), generate


def _run_writer(adds: bool) -> Any:
    def write(_: Any, array: Any, corners: Any, first: Any, offset: Any, eight: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            offsets = (values[3].type(i * LANES) for i in range(RUN))
            places = (_address(context, builder, eight, values[4], at, LANES) for at in offsets)
            rows = _transposed(builder, [builder.load(place, align=4) for place in places])
            for lane, address in enumerate(_run_addresses(context, builder, signature, values)):
                row, start = rows[lane % RUN], lane // RUN * RUN
                run = _shuffled(builder, row, row, [*range(start, start + RUN)])
                builder.store(builder.fadd(builder.load(address, align=4), run) if adds else run, address, align=4)

        return types.void(array, corners, types.intp, types.intp, eight), generate

    return intrinsic(write)


# From an array of `eight` vectors: the adjoint of `gather_runs`, which adds them, and its inverse.
scatter_runs, put_runs = _run_writer(adds=True), _run_writer(adds=False)
