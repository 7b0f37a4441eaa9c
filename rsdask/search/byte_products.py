"""Products of 8-bit codes in each processor's vector instructions. All of them give the same integers.

A word is four codes. Rows are multiplied by a panel, whose line i holds word i of each of its columns. x86 multiplies
unsigned bytes by signed ones, so there the rows' codes are raised by an offset, and the panel ends in lines that take
the offset's share out again.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config

from rsdask.search.intrinsics import (
    FLOAT,
    INDEX,
    WORD,
    call,
    intrinsic,
    load,
    pick,
    row_pointer,
    shape_of,
    spread,
    store,
)

# AVX2 adds two products with saturation at 16 bits: 2 * (2 * 90) * 90 fits.
LARGEST_CODE = 90
# It then sums a chunk of words in 16 bits, the first two codes of each apart from the last two. These sums may wrap
# on the way, and come out right as long as no such half of a chunk is longer than this: 181 * 181 fits.
CHUNK_WORDS, LONGEST_HALF = 32, 181
PATCH_ROWS = 6


@dataclass(frozen=True)
class Machine:
    """lanes : words in a vector. columns : of a panel, so that the sums of a patch stay in registers."""

    lanes: int
    columns: int
    offset: int = 0
    instruction: str | None = None
    chunk_words: int = 2**30

    def vector(self, bits: int) -> Any:
        return ir.VectorType(ir.IntType(bits), self.lanes * 32 // bits)

    @property
    def sums(self) -> Any:
        return self.vector(32)

    def add_products(self, builder: Any, sums: Any, row: Any, columns: Any) -> Any:
        """Add to each lane the product of its word of `row` and its word of `columns`."""
        row, columns = (builder.bitcast(words, self.vector(8)) for words in (row, columns))
        if self.instruction:
            return call(builder, self.instruction, sums.type, sums, row, columns)
        wide = ir.VectorType(WORD, 4 * self.lanes)
        widen = builder.zext if self.offset else builder.sext
        products = builder.mul(widen(row, wide), builder.sext(columns, wide))
        for first in range(4):
            picks = ir.Constant(sums.type, list(range(first, 4 * self.lanes, 4)))
            sums = builder.add(sums, builder.shuffle_vector(products, products, picks))
        return sums

    def widened(self, builder: Any, sums: Any) -> Any:
        return sums


class _Avx2(Machine):
    """Two instructions a step, where sums in 32 bits would take three and twice the multiplier's time."""

    @property
    def sums(self) -> Any:
        return self.vector(16)

    def add_products(self, builder: Any, sums: Any, row: Any, columns: Any) -> Any:
        row, columns = (builder.bitcast(words, self.vector(8)) for words in (row, columns))
        return builder.add(sums, call(builder, "llvm.x86.avx2.pmadd.ub.sw", sums.type, row, columns))

    def widened(self, builder: Any, sums: Any) -> Any:
        return call(builder, "llvm.x86.avx2.pmadd.wd", self.vector(32), sums, ir.Constant(sums.type, [1] * 16))


# By LLVM's name for the feature, best first.
MACHINES = {
    "avx512vnni": Machine(16, 32, LARGEST_CODE, "llvm.x86.avx512.vpdpbusd.512"),
    "avxvnni": Machine(8, 16, LARGEST_CODE, "llvm.x86.avx512.vpdpbusd.256"),
    "avx2": _Avx2(8, 16, LARGEST_CODE, chunk_words=CHUNK_WORDS),
    "dotprod": Machine(4, 16, 0, "llvm.aarch64.neon.sdot.v4i32.v16i8"),
    None: Machine(4, 4),
}


@cache
def byte_instructions() -> str | None:
    """The key in MACHINES of the processor that kernels are compiled for."""
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    features = codegen.get_host_cpu_features() if features is None else features
    # LLVM lists no features on macOS, where every ARM processor has the dot product.
    if not features and config.CPU_NAME is None and codegen.ll.get_process_triple().startswith("arm64-apple"):  # type: ignore[attr-defined]
        return "dotprod"
    return next((name for name in MACHINES if f"+{name}" in features.split(",")), None)


MACHINE = MACHINES[byte_instructions()]


def _chunks(builder: Any, machine: Machine, panel: Any, n_words: Any) -> Any:
    """Emit a loop, and yield in it a chunk's first word, its end, and its line at the end of the panel."""
    step = INDEX(machine.chunk_words)
    with cgutils.for_range_slice(builder, INDEX(0), n_words, step) as (first, chunk):
        end = builder.add(first, step)
        end = builder.select(builder.icmp_signed("<", end, n_words), end, n_words)
        yield first, end, builder.gep(panel, [builder.mul(builder.add(n_words, chunk), INDEX(machine.columns))])


def emit_offset_lines(builder: Any, machine: Machine, panel: Any, n_words: Any) -> None:
    """Write the panel's last lines: for each chunk, minus its products with a row of offsets."""
    offsets = ir.Constant(machine.vector(8), [machine.offset] * 4 * machine.lanes)
    for first, end, last_line in _chunks(builder, machine, panel, n_words):
        for left in range(0, machine.columns, machine.lanes):
            sums = cgutils.alloca_once_value(builder, ir.Constant(machine.sums, None))
            with cgutils.for_range(builder, end, first) as word:
                at = builder.add(builder.mul(word.index, INDEX(machine.columns)), INDEX(left))
                columns = load(builder, panel, at, machine.vector(32))
                builder.store(machine.add_products(builder, builder.load(sums), offsets, columns), sums)
            store(builder, builder.sub(ir.Constant(machine.sums, None), builder.load(sums)), last_line, left)


def emit_patch(builder: Any, machine: Machine, rows: list[Any], panel: Any, n_words: Any) -> list[list[Any]]:
    """The int32 products of each of `rows`, which point at words, with the panel: a list of vectors for each."""
    lefts, words = range(0, machine.columns, machine.lanes), machine.vector(32)
    totals = [[cgutils.alloca_once_value(builder, ir.Constant(words, None)) for _ in lefts] for _ in rows]
    for first, end, last_line in _chunks(builder, machine, panel, n_words):
        starts = [load(builder, last_line, left, machine.sums) for left in lefts]
        sums = [[cgutils.alloca_once_value(builder, start) for start in starts] for _ in rows]
        with cgutils.for_range(builder, end, first) as word:
            line = builder.gep(panel, [builder.mul(word.index, INDEX(machine.columns))])
            columns = [load(builder, line, left, words) for left in lefts]
            for row, row_sums in zip(rows, sums, strict=True):
                repeated = spread(builder, load(builder, row, word.index, WORD), machine.lanes)
                for column, held in zip(columns, row_sums, strict=True):
                    builder.store(machine.add_products(builder, builder.load(held), repeated, column), held)
        for row_totals, row_sums in zip(totals, sums, strict=True):
            for total, held in zip(row_totals, row_sums, strict=True):
                builder.store(builder.add(builder.load(total), machine.widened(builder, builder.load(held))), total)
    return [[builder.load(total) for total in row_totals] for row_totals in totals]


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Of as many vectors as they have lanes, or fewer: each square of that side is transposed."""
    lanes, step = vectors[0].type.count, 1
    while step < len(vectors):
        lower = [lanes + lane - step if lane & step else lane for lane in range(lanes)]
        upper = [lanes + lane if lane & step else lane + step for lane in range(lanes)]
        vectors = [
            pick(builder, vectors[at & ~step], vectors[at | step], upper if at & step else lower)
            for at in range(len(vectors))
        ]
        step *= 2
    return vectors


@intrinsic
def fill_panel(typing: Any, words: Any, rows: Any, panels: Any, panel: Any) -> Any:
    """Make panels[panel] of words[rows[panel * columns]] and those after. The last of `rows` fills any gap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words_at, rows_at, panels_at, which = arguments
        target = row_pointer(context, builder, panels, panels_at, which)
        n_words = shape_of(context, builder, words, words_at, 1)
        last = builder.sub(shape_of(context, builder, rows, rows_at, 0), INDEX(1))

        def source(column: Any) -> Any:
            at = builder.add(builder.mul(which, INDEX(MACHINE.columns)), column)
            at = builder.select(builder.icmp_signed("<", at, last), at, last)
            row = load(builder, row_pointer(context, builder, rows, rows_at, at), 0, INDEX)
            return row_pointer(context, builder, words, words_at, row)

        # Rows are padded to four words, so each lane group takes four words of one row.
        with cgutils.for_range_slice(builder, INDEX(0), INDEX(MACHINE.columns), INDEX(MACHINE.lanes)) as (left, _):
            starts = [source(builder.add(left, INDEX(at))) for at in range(MACHINE.lanes)]
            with cgutils.for_range_slice(builder, INDEX(0), n_words, INDEX(4)) as (word, _):
                parts = [load(builder, start, word, ir.VectorType(WORD, 4)) for start in starts]
                while len(parts) > 4:
                    both = range(2 * parts[0].type.count)
                    parts = [pick(builder, parts[at], parts[at + 4], both) for at in range(len(parts)) if not at & 4]
                for line, vector in enumerate(_transposed(builder, parts)):
                    at = builder.mul(builder.add(word, INDEX(line)), INDEX(MACHINE.columns))
                    store(builder, vector, target, builder.add(at, left))
        emit_offset_lines(builder, MACHINE, target, n_words)
        return context.get_dummy_value()

    return types.void(words, rows, panels, types.intp), generate


@intrinsic
def multiply_patch(
    typing: Any, words: Any, terms: Any, row: Any, panels: Any, scales: Any, panel: Any, products: Any
) -> Any:
    """Fill one patch of `products` from rows row..row + PATCH_ROWS of `words` and one panel. See `codes.py`."""
    floats = ir.VectorType(FLOAT, MACHINE.lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words_at, terms_at, first, panels_at, scales_at, which, products_at = arguments

        def patch_rows(kind: Any, array: Any) -> list[Any]:
            return [
                row_pointer(context, builder, kind, array, builder.add(first, INDEX(at))) for at in range(PATCH_ROWS)
            ]

        start = row_pointer(context, builder, panels, panels_at, which)
        n_words = shape_of(context, builder, words, words_at, 1)
        totals = emit_patch(builder, MACHINE, patch_rows(words, words_at), start, n_words)
        column_scales = row_pointer(context, builder, scales, scales_at, which)
        left = builder.mul(which, INDEX(MACHINE.columns))
        targets = [builder.gep(target, [left]) for target in patch_rows(products, products_at)]
        for row_terms, target, row_totals in zip(patch_rows(terms, terms_at), targets, totals, strict=True):
            scale = spread(builder, load(builder, row_terms, 0, FLOAT), MACHINE.lanes)
            for at, total in zip(range(0, MACHINE.columns, MACHINE.lanes), row_totals, strict=True):
                # The scales first, so that a product is the same whichever of its rows is in the panel.
                both = builder.fmul(scale, load(builder, column_scales, at, floats))
                store(builder, builder.fmul(builder.sitofp(total, floats), both), target, at)
        return context.get_dummy_value()

    return types.void(words, terms, types.intp, panels, scales, types.intp, products), generate
