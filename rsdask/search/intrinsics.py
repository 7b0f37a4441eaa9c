"""The machine operations that numba's Python subset cannot express."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16


def row_pointer(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    view = context.make_array(kind)(context, builder, array)
    zeros = [context.get_constant(types.intp, 0)] * (kind.ndim - 1)
    return cgutils.get_item_pointer(context, builder, kind, view, [row, *zeros])


def _load_as_doubles(context: Any, builder: Any, element: Any, pointer: Any) -> Any:
    lanes = ir.VectorType(context.get_data_type(element), LANES)
    values = builder.load(builder.bitcast(pointer, lanes.as_pointer()), align=1, typ=lanes)
    doubles = ir.VectorType(ir.DoubleType(), LANES)
    if isinstance(element, types.Integer):
        return (builder.sitofp if element.signed else builder.uitofp)(values, doubles)  # type: ignore[attr-defined]
    return values if element == types.float64 else builder.fpext(values, doubles)


@intrinsic
def lane_squares(typing: Any, left: Any, i: Any, right: Any, j: Any, n_groups: Any) -> Any:
    """The float64 sum of (left[i] - right[j])**2 over the first n_groups * LANES columns of C-ordered arrays.

    The order of the additions is spelled out. A compiler left to vectorise would pick one for each dtype and
    processor, and near ties would then fall differently.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = [(left, *arguments[0:2]), (right, *arguments[2:4])]
        starts = [(kind.dtype, row_pointer(context, builder, kind, array, row)) for kind, array, row in sides]
        total = cgutils.alloca_once_value(builder, ir.Constant(ir.VectorType(ir.DoubleType(), LANES), None))
        with cgutils.for_range(builder, arguments[4]) as loop:
            column = builder.mul(loop.index, loop.index.type(LANES))
            a, b = (_load_as_doubles(context, builder, kind, builder.gep(start, [column])) for kind, start in starts)
            gap = builder.fsub(a, b)
            builder.store(builder.fadd(builder.load(total), builder.fmul(gap, gap)), total)
        sums = [builder.extract_element(builder.load(total), ir.IntType(32)(lane)) for lane in range(LANES)]
        while half := len(sums) // 2:
            sums = [builder.fadd(a, b) for a, b in zip(sums[:half], sums[half:], strict=True)]
        return sums[0]

    return types.float64(left, types.intp, right, types.intp, types.intp), generate


@intrinsic
def exchange(typing: Any, flags: Any, at: Any, value: Any) -> Any:
    """Atomically set flags[at], a uint8, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = row_pointer(context, builder, flags, arguments[0], arguments[1])
        return builder.atomic_rmw("xchg", pointer, arguments[2], "acq_rel")

    return types.uint8(flags, types.intp, types.uint8), generate


@intrinsic
def prefetch_row(typing: Any, array: Any, row: Any) -> Any:
    """Start loading a row of a C-ordered matrix into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte_pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(32)
        prefetch = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(ir.VoidType(), [byte_pointer, *[integer] * 3]), "llvm.prefetch.p0"
        )
        start = builder.bitcast(row_pointer(context, builder, array, *arguments), byte_pointer)
        length = builder.extract_value(context.make_array(array)(context, builder, arguments[0]).strides, 0)
        last = builder.sub(length, length.type(1))
        with cgutils.for_range_slice(builder, length.type(0), length, length.type(64)) as (offset, _):
            builder.call(prefetch, [builder.gep(start, [offset]), integer(0), integer(2), integer(1)])
        builder.call(prefetch, [builder.gep(start, [last]), integer(0), integer(2), integer(1)])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate
