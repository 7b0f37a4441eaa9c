"""The machine operations that numba's Python subset cannot express."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

LANES = 16
# `hits` answers for this many columns at once, so rows of products are padded to a multiple of it.
MASK_COLUMNS = 64
# `insert_key` works on this many keys at once.
KEY_LANES = 4
# `place_of_least` chooses among this many.
PICK_LANES = 32

FLOAT, WORD, INDEX = ir.FloatType(), ir.IntType(32), ir.IntType(64)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """numba's, typed as kernels call it: without the definition's first argument."""
    return extending.intrinsic(definition)


def row_pointer(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    view = context.make_array(kind)(context, builder, array)
    zeros = [context.get_constant(types.intp, 0)] * (kind.ndim - 1)
    return cgutils.get_item_pointer(context, builder, kind, view, [row, *zeros])


def shape_of(context: Any, builder: Any, kind: Any, array: Any, axis: int) -> Any:
    return builder.extract_value(context.make_array(kind)(context, builder, array).shape, axis)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(builder: Any, pointer: Any, offset: Any, kind: Any) -> Any:
    offset = INDEX(offset) if isinstance(offset, int) else offset
    return builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer())


def load(builder: Any, pointer: Any, offset: Any, kind: Any) -> Any:
    return builder.load(_address(builder, pointer, offset, kind), align=1, typ=kind)


def store(builder: Any, value: Any, pointer: Any, offset: Any) -> None:
    builder.store(value, _address(builder, pointer, offset, value.type), align=1)


def spread(builder: Any, value: Any, lanes: int) -> Any:
    """A vector with `value` in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    single = builder.insert_element(empty, value, WORD(0))
    return builder.shuffle_vector(single, empty, ir.Constant(ir.VectorType(WORD, lanes), None))


def pick(builder: Any, a: Any, b: Any, lanes: Iterable[int]) -> Any:
    """The given lanes of `a` followed by `b`."""
    lanes = list(lanes)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(WORD, len(lanes)), lanes))


def smaller(builder: Any, a: Any, b: Any) -> Any:
    """`b` if either is NaN, as in x86's one instruction. So too in `larger`."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def fold(builder: Any, combine: Callable[[Any, Any], Any], vector: Any, lanes: int = 1) -> Any:
    """Combine the halves of a vector until `lanes` are left; a scalar if that is one."""
    while (count := vector.type.count) > lanes:
        halves = (pick(builder, vector, vector, range(first, first + count // 2)) for first in (0, count // 2))
        vector = combine(*halves)
    return builder.extract_element(vector, WORD(0)) if lanes == 1 else vector


def _load_as(context: Any, builder: Any, element: Any, pointer: Any, column: Any, wide: Any) -> Any:
    values = load(builder, pointer, column, ir.VectorType(context.get_data_type(element), LANES))
    if wide.element == WORD:
        return (builder.sext if element.signed else builder.zext)(values, wide)
    if isinstance(element, types.Integer):
        return (builder.sitofp if element.signed else builder.uitofp)(values, wide)  # type: ignore[attr-defined]
    return values if element == types.float64 else builder.fpext(values, wide)


@intrinsic
def lane_squares(typing: Any, left: Any, i: Any, right: Any, j: Any, n_groups: Any) -> Any:
    """The float64 sum of (left[i] - right[j])**2 over the first n_groups * LANES columns of C-ordered arrays.

    The order of the additions is spelled out. A compiler left to vectorise would pick one for each dtype and
    processor, and near ties would then fall differently. Bytes are summed as integers, which is quicker and
    gives the same, up to 2**16 groups.
    """
    in_integers = left.dtype == right.dtype and left.dtype.bitwidth == 8
    doubles = ir.VectorType(ir.DoubleType(), LANES)
    wide = ir.VectorType(WORD, LANES) if in_integers else doubles

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        add, subtract, multiply = (
            getattr(builder, name if in_integers else f"f{name}") for name in ("add", "sub", "mul")
        )
        sides = [(left, *arguments[0:2]), (right, *arguments[2:4])]
        starts = [(kind.dtype, row_pointer(context, builder, kind, array, row)) for kind, array, row in sides]
        total = cgutils.alloca_once_value(builder, ir.Constant(wide, None))
        with cgutils.for_range(builder, arguments[4]) as loop:
            column = builder.mul(loop.index, INDEX(LANES))
            gap = subtract(*(_load_as(context, builder, kind, start, column, wide) for kind, start in starts))
            builder.store(add(builder.load(total), multiply(gap, gap)), total)
        sums = builder.load(total)
        return fold(builder, builder.fadd, builder.uitofp(sums, doubles) if in_integers else sums)

    return types.float64(left, types.intp, right, types.intp, types.intp), generate


def _lower_bounds(builder: Any, products: Any, floor: Any, floors: Any, column: Any) -> Any:
    floats = ir.VectorType(FLOAT, MASK_COLUMNS)
    both = builder.fadd(spread(builder, floor, MASK_COLUMNS), load(builder, floors, column, floats))
    # Doubling is exact, so this rounds alike whether or not the processor fuses it.
    minus_two, product = ir.Constant(floats, [-2.0] * MASK_COLUMNS), load(builder, products, column, floats)
    return call(builder, f"llvm.fmuladd.v{MASK_COLUMNS}f32", floats, minus_two, product, both)


@intrinsic
def hits(typing: Any, products: Any, row: Any, column: Any, floor: Any, floors: Any, bound: Any, bounds: Any) -> Any:
    """A bit for each of MASK_COLUMNS columns j from `column`, set if floor + floors[j] - 2 * products[row, j]
    is at most `bound`, or at most bounds[j] unless `bounds` is None. A floor of NaN never hits.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        products_at, row, column, floor, floors_at, bound, bounds_at = arguments
        line = row_pointer(context, builder, products, products_at, row)
        lower = _lower_bounds(builder, line, floor, row_pointer(context, builder, floors, floors_at, INDEX(0)), column)
        most = spread(builder, bound, MASK_COLUMNS)
        if bounds != types.none:
            theirs = load(builder, row_pointer(context, builder, bounds, bounds_at, INDEX(0)), column, most.type)
            most = larger(builder, most, theirs)
        return builder.bitcast(builder.fcmp_ordered("<=", lower, most), INDEX)

    return types.int64(products, types.intp, types.intp, types.float32, floors, types.float32, bounds), generate


@intrinsic
def least_lower(typing: Any, products: Any, row: Any, floor: Any, floors: Any, lanes: Any) -> Any:
    """The least of the values that `hits` tests. Unless it is None, lanes[j] gets the least of the columns that are j
    modulo MASK_COLUMNS.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        line = row_pointer(context, builder, products, *arguments[:2])
        start = row_pointer(context, builder, floors, arguments[3], INDEX(0))
        width = shape_of(context, builder, floors, arguments[3], 0)
        least = cgutils.alloca_once_value(builder, spread(builder, FLOAT(float("inf")), MASK_COLUMNS))
        with cgutils.for_range_slice(builder, INDEX(0), width, INDEX(MASK_COLUMNS)) as (column, _):
            lower = _lower_bounds(builder, line, arguments[2], start, column)
            builder.store(smaller(builder, lower, builder.load(least)), least)
        if lanes != types.none:
            store(builder, builder.load(least), row_pointer(context, builder, lanes, arguments[4], INDEX(0)), 0)
        return fold(builder, partial(smaller, builder), builder.load(least))

    return types.float32(products, types.intp, types.float32, floors, lanes), generate


@intrinsic
def place_of_least(typing: Any, costs: Any, gains: Any, weight: Any) -> Any:
    """The first j below PICK_LANES with the least costs[j] - weight * gains[j], in float32."""
    floats = ir.VectorType(FLOAT, PICK_LANES)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cost, gain = (
            load(builder, row_pointer(context, builder, costs, at, INDEX(0)), 0, floats) for at in arguments[:2]
        )
        net = builder.fsub(cost, builder.fmul(gain, spread(builder, arguments[2], PICK_LANES)))
        least = spread(builder, fold(builder, partial(smaller, builder), net), PICK_LANES)
        return builder.cttz(builder.bitcast(builder.fcmp_unordered("<=", net, least), WORD), cgutils.true_bit)

    return types.uint32(costs, gains, types.float32), generate


@intrinsic
def lowest_bit(typing: Any, mask: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, arguments: builder.cttz(arguments[0], cgutils.true_bit)


@intrinsic
def count_bits(typing: Any, mask: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, arguments: builder.ctpop(arguments[0])


@intrinsic
def insert_key(typing: Any, keys: Any, row: Any, key: Any) -> Any:
    """Put a float64 into the ascending keys[row] and drop the largest, without a branch. Returns the new last key."""
    doubles = ir.VectorType(ir.DoubleType(), KEY_LANES)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, new = row_pointer(context, builder, keys, *arguments[:2]), spread(builder, arguments[2], KEY_LANES)
        before, written = (
            cgutils.alloca_once_value(builder, ir.Constant(doubles, [float("-inf")] * KEY_LANES)) for _ in range(2)
        )
        width = shape_of(context, builder, keys, arguments[0], 1)
        with cgutils.for_range_slice(builder, INDEX(0), width, INDEX(KEY_LANES)) as (at, _):
            held = load(builder, start, at, doubles)
            shifted = pick(builder, builder.load(before), held, range(KEY_LANES - 1, 2 * KEY_LANES - 1))
            builder.store(smaller(builder, held, larger(builder, shifted, new)), written)
            store(builder, builder.load(written), start, at)
            builder.store(held, before)
        return builder.extract_element(builder.load(written), WORD(KEY_LANES - 1))

    return types.float64(keys, types.intp, types.float64), generate


@intrinsic
def has_key(typing: Any, keys: Any, row: Any, key: Any) -> Any:
    """Whether the float64 keys[row] hold `key`, without a branch."""
    doubles, answers = ir.VectorType(ir.DoubleType(), KEY_LANES), ir.VectorType(INDEX, KEY_LANES)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, new = row_pointer(context, builder, keys, *arguments[:2]), spread(builder, arguments[2], KEY_LANES)
        found = cgutils.alloca_once_value(builder, ir.Constant(answers, None))
        width = shape_of(context, builder, keys, arguments[0], 1)
        with cgutils.for_range_slice(builder, INDEX(0), width, INDEX(KEY_LANES)) as (at, _):
            same = builder.fcmp_ordered("==", load(builder, start, at, doubles), new)
            builder.store(builder.or_(builder.load(found), builder.sext(same, answers)), found)
        signs = builder.icmp_signed("<", builder.load(found), ir.Constant(answers, None))
        return cgutils.is_not_null(builder, builder.bitcast(signs, ir.IntType(KEY_LANES)))

    return types.boolean(keys, types.intp, types.float64), generate


@intrinsic
def lock(typing: Any, flags: Any, at: Any) -> Any:
    """Wait until flags[at], a uint8, is clear, and set it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = row_pointer(context, builder, flags, *arguments)
        trying, done = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(trying)
        builder.position_at_end(trying)
        was = builder.atomic_rmw("xchg", pointer, cgutils.int8_t(1), "acquire")
        builder.cbranch(cgutils.is_null(builder, was), done, trying)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return types.void(flags, types.intp), generate


@intrinsic
def unlock(typing: Any, flags: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store_atomic(cgutils.int8_t(0), row_pointer(context, builder, flags, *arguments), "release", 1)
        return context.get_dummy_value()

    return types.void(flags, types.intp), generate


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
