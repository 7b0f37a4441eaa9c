"""The machine operations that numba's Python subset cannot express."""

from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic

LANES = 16
# The patch of products that `multiply_patch` keeps in registers.
PATCH_ROWS, PATCH_COLUMNS = 6, 4 * LANES


@cache
def has_byte_products() -> bool:
    """Whether kernels are compiled for a processor with AVX-512 VNNI."""
    if config.CPU_NAME or config.CPU_FEATURES is not None or not config.ENABLE_AVX:  # type: ignore[attr-defined]
        return False
    try:
        return bool(binding.get_host_cpu_features().get("avx512vnni"))
    except RuntimeError:
        return False


def _row_pointer(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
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
        starts = [(kind.dtype, _row_pointer(context, builder, kind, array, row)) for kind, array, row in sides]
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
        pointer = _row_pointer(context, builder, flags, arguments[0], arguments[1])
        return builder.atomic_rmw("xchg", pointer, arguments[2], "acq_rel")

    return types.uint8(flags, types.intp, types.uint8), generate


@intrinsic
def multiply_patch(
    typing: Any, words: Any, facts: Any, row: Any, panels: Any, scales: Any, panel: Any, products: Any
) -> Any:
    """Fill one patch of `products` from rows row..row + PATCH_ROWS of `words` and one panel. See `codes.py`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words_at, facts_at, first, panels_at, scales_at, which, products_at = arguments
        integers, floats, index = ir.VectorType(ir.IntType(32), LANES), ir.VectorType(ir.FloatType(), LANES), first.type
        add_products = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(integers, [integers] * 3), "llvm.x86.avx512.vpdpbusd.512"
        )

        def load(pointer: Any, offset: Any, kind: Any) -> Any:
            return builder.load(builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer()), align=4, typ=kind)

        def spread(value: Any) -> Any:
            empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
            single = builder.insert_element(empty, value, ir.IntType(32)(0))
            return builder.shuffle_vector(single, empty, ir.Constant(integers, None))

        def patch_rows(kind: Any, array: Any) -> list[Any]:
            rows = (builder.add(first, index(at)) for at in range(PATCH_ROWS))
            return [_row_pointer(context, builder, kind, array, at) for at in rows]

        offsets = [index(at) for at in range(0, PATCH_COLUMNS, LANES)]
        sources, row_facts = patch_rows(words, words_at), patch_rows(facts, facts_at)
        panel_start = _row_pointer(context, builder, panels, panels_at, which)
        sums = []
        for pointer in row_facts:
            # The panel's bytes are raised by 128, which adds 128 times the row's sum to each product.
            code_sum = builder.fptosi(load(pointer, index(1), ir.FloatType()), ir.IntType(32))
            start = spread(builder.mul(code_sum, ir.IntType(32)(-128)))
            sums.append([cgutils.alloca_once_value(builder, start) for _ in offsets])
        n_words = builder.extract_value(context.make_array(words)(context, builder, words_at).shape, 1)
        with cgutils.for_range(builder, n_words) as loop:
            line = builder.gep(panel_start, [builder.mul(loop.index, index(PATCH_COLUMNS))])
            columns = [load(line, offset, integers) for offset in offsets]
            for source, totals in zip(sources, sums, strict=True):
                word = spread(load(source, loop.index, ir.IntType(32)))
                for column, total in zip(columns, totals, strict=True):
                    builder.store(builder.call(add_products, [builder.load(total), column, word]), total)
        column_scales = _row_pointer(context, builder, scales, scales_at, which)
        for pointer, target, totals in zip(row_facts, patch_rows(products, products_at), sums, strict=True):
            scale = spread(load(pointer, index(0), ir.FloatType()))
            for offset, total in zip(offsets, totals, strict=True):
                value = builder.fmul(builder.sitofp(builder.load(total), floats), scale)
                value = builder.fmul(value, load(column_scales, offset, floats))
                place = builder.gep(target, [builder.add(builder.mul(which, index(PATCH_COLUMNS)), offset)])
                builder.store(value, builder.bitcast(place, floats.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(words, facts, types.intp, panels, scales, types.intp, products), generate


@intrinsic
def prefetch_row(typing: Any, array: Any, row: Any) -> Any:
    """Start loading a row of a C-ordered matrix into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte_pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(32)
        prefetch = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(ir.VoidType(), [byte_pointer, *[integer] * 3]), "llvm.prefetch.p0"
        )
        start = builder.bitcast(_row_pointer(context, builder, array, *arguments), byte_pointer)
        length = builder.extract_value(context.make_array(array)(context, builder, arguments[0]).strides, 0)
        last = builder.sub(length, length.type(1))
        with cgutils.for_range_slice(builder, length.type(0), length, length.type(64)) as (offset, _):
            builder.call(prefetch, [builder.gep(start, [offset]), integer(0), integer(2), integer(1)])
        builder.call(prefetch, [builder.gep(start, [last]), integer(0), integer(2), integer(1)])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate
