"""Products of 8-bit codes in x86 vector instructions. Each instruction set gives the same integers."""

from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic

from rsdask.search.intrinsics import row_pointer

# The patch of products that one call of `multiply_patch` fills.
PATCH_ROWS, PATCH_COLUMNS = 6, 64

_WORD = ir.IntType(32)


@cache
def byte_instructions() -> str | None:
    """What the processor that kernels are compiled for multiplies bytes with: "avx512vnni", "avx2" or nothing."""
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    features = codegen.get_host_cpu_features() if features is None else features
    return next((name for name in ("avx512vnni", "avx2") if f"+{name}" in features.split(",")), None)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


class _Vnni:
    """One instruction multiplies unsigned bytes by signed ones and adds them up. 32 registers hold a whole patch."""

    lanes, columns_at_once = 16, 64
    # The panel's bytes are raised by 128, which adds 128 times the row's sum to each product.
    start_per_code_sum = -128

    @staticmethod
    def add_products(builder: Any, total: Any, column: Any, word: Any) -> Any:
        return _call(builder, "llvm.x86.avx512.vpdpbusd.512", total.type, total, column, word)


class _Avx2:
    """Pairs of products saturate at 16 bits, so the column gives up its sign to the row: 2 * 127 * 127 fits."""

    lanes, columns_at_once = 8, 8
    start_per_code_sum = 0

    @staticmethod
    def add_products(builder: Any, total: Any, column: Any, word: Any) -> Any:
        octets, shorts = ir.VectorType(ir.IntType(8), 32), ir.VectorType(ir.IntType(16), 16)
        signed = builder.xor(builder.bitcast(column, octets), ir.Constant(octets, [-128] * 32))
        magnitudes = _call(builder, "llvm.x86.avx2.psign.b", octets, signed, signed)
        others = _call(builder, "llvm.x86.avx2.psign.b", octets, builder.bitcast(word, octets), signed)
        pairs = _call(builder, "llvm.x86.avx2.pmadd.ub.sw", shorts, magnitudes, others)
        ones = ir.Constant(shorts, [1] * 16)
        return builder.add(total, _call(builder, "llvm.x86.avx2.pmadd.wd", total.type, pairs, ones))


@intrinsic
def multiply_patch(
    typing: Any, words: Any, terms: Any, row: Any, panels: Any, scales: Any, panel: Any, products: Any
) -> Any:
    """Fill one patch of `products` from rows row..row + PATCH_ROWS of `words` and one panel. See `codes.py`."""
    machine = _Vnni if byte_instructions() == "avx512vnni" else _Avx2
    integers, floats = ir.VectorType(_WORD, machine.lanes), ir.VectorType(ir.FloatType(), machine.lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words_at, terms_at, first, panels_at, scales_at, which, products_at = arguments
        index = first.type

        def load(pointer: Any, offset: Any, kind: Any) -> Any:
            return builder.load(builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer()), align=4, typ=kind)

        def spread(value: Any) -> Any:
            empty = ir.Constant(ir.VectorType(value.type, machine.lanes), ir.Undefined)
            single = builder.insert_element(empty, value, _WORD(0))
            return builder.shuffle_vector(single, empty, ir.Constant(integers, None))

        def patch_rows(kind: Any, array: Any) -> list[Any]:
            rows = (builder.add(first, index(at)) for at in range(PATCH_ROWS))
            return [row_pointer(context, builder, kind, array, at) for at in rows]

        sources, row_terms = patch_rows(words, words_at), patch_rows(terms, terms_at)
        panel_start = row_pointer(context, builder, panels, panels_at, which)
        column_scales = row_pointer(context, builder, scales, scales_at, which)
        n_words = builder.extract_value(context.make_array(words)(context, builder, words_at).shape, 1)
        with cgutils.for_range(builder, index(PATCH_COLUMNS // machine.columns_at_once)) as part:
            left = builder.mul(part.index, index(machine.columns_at_once))
            offsets = [builder.add(left, index(at)) for at in range(0, machine.columns_at_once, machine.lanes)]
            sums = []
            for pointer in row_terms:
                code_sum = builder.fptosi(load(pointer, index(1), ir.FloatType()), _WORD)
                start = spread(builder.mul(code_sum, _WORD(machine.start_per_code_sum)))
                sums.append([cgutils.alloca_once_value(builder, start) for _ in offsets])
            with cgutils.for_range(builder, n_words) as loop:
                line = builder.gep(panel_start, [builder.mul(loop.index, index(PATCH_COLUMNS))])
                columns = [load(line, offset, integers) for offset in offsets]
                for source, totals in zip(sources, sums, strict=True):
                    word = spread(load(source, loop.index, _WORD))
                    for column, total in zip(columns, totals, strict=True):
                        builder.store(machine.add_products(builder, builder.load(total), column, word), total)
            for pointer, target, totals in zip(row_terms, patch_rows(products, products_at), sums, strict=True):
                scale = spread(load(pointer, index(0), ir.FloatType()))
                for offset, total in zip(offsets, totals, strict=True):
                    value = builder.fmul(builder.sitofp(builder.load(total), floats), scale)
                    value = builder.fmul(value, load(column_scales, offset, floats))
                    place = builder.gep(target, [builder.add(builder.mul(which, index(PATCH_COLUMNS)), offset)])
                    builder.store(value, builder.bitcast(place, floats.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(words, terms, types.intp, panels, scales, types.intp, products), generate
