"""Rows quantised to 8-bit codes, whose products take a fraction of the time of float32.

Each row carries its own rounding error, so a product still gives a true lower bound on a distance.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from rsdask.core.compiled import lean_kernel
from rsdask.search import intrinsics as simd
from rsdask.search.byte_products import (
    CHUNK_WORDS,
    LARGEST_CODE,
    LONGEST_HALF,
    MACHINE,
    PATCH_ROWS,
    byte_instructions,
    fill_panel,
    multiply_patch,
)
from rsdask.search.frame import Frame, project_row
from rsdask.search.intrinsics import FLOAT, INDEX, LANES, MASK_COLUMNS, WORD, intrinsic, prefetch_row

# Columns of `terms`; `multiply_patch` relies on the first. FLOOR is the squared norm less the error allowance.
# STEP is what the values were rounded to. SCALE is the multiple of the code that lies nearest to them, which differs
# where the errors all point one way, as with rows of zeros and ones.
SCALE, FLOOR, NORM, STEP = range(4)
STRIP_ROWS = 4 * PATCH_ROWS
# For `multiply_strip`: a diagonal that leaves nothing out.
NO_DIAGONAL = -STRIP_ROWS

# |x.y - x'.y'| <= e(x)|y| + e(y)|x'|, and each e|y| <= (e * e / t + t|y|^2) / 2. This is t: about the usual e / |x|.
_ERROR_SHARE = 0.014
# Wider rows could overflow the 32-bit sums, and less work does not repay compiling.
_MOST_FEATURES = 2**21
_LEAST_WORK = 2**30
_PANEL_COLUMNS = MACHINE.columns
# Flipping the top bit raises a byte by 128. Taking this from the word then leaves each raised by the offset.
_FLIP, _EXCESS = (0x80808080, 0x01010101 * (128 - MACHINE.offset)) if MACHINE.offset else (0, 0)
_PREFETCHED_BYTES = 4096


class Codes(NamedTuple):
    """words : int32, four signed bytes each, padded with zeros to whole vectors. terms : float32, shape (m, 4)."""

    words: np.ndarray
    terms: np.ndarray


class Panels(NamedTuple):
    """Codes transposed for the right-hand side: words (n_panels, n_lines, columns), scales (n_panels, columns)."""

    words: np.ndarray
    scales: np.ndarray


def worth_coding(n_pairs: float, n_features: int) -> bool:
    return n_pairs * n_features >= _LEAST_WORK and n_features <= _MOST_FEATURES and bool(byte_instructions())


def encode(frame: Frame, points: np.ndarray, rows: np.ndarray | None = None) -> Codes:
    rows = np.arange(len(points)) if rows is None else np.ascontiguousarray(rows, np.int64)
    values = np.zeros((1, coded_width(points.shape[1])), np.float32)
    codes = empty_codes(len(rows), points.shape[1])
    _encode(points, rows, *frame.for_kernel(points.dtype), rows_ahead(points), values, codes)
    return codes


def coded_width(n_features: int) -> int:
    return -(-n_features // LANES) * LANES


def empty_codes(n_rows: int, n_features: int) -> Codes:
    return Codes(aligned((n_rows, coded_width(n_features) // 4), np.int32), np.empty((n_rows, 4), np.float32))


def rows_ahead(points: np.ndarray) -> int:
    """How early to prefetch, in a loop that leaps from row to row."""
    return 1 + _PREFETCHED_BYTES // (points.shape[1] * points.itemsize)


def empty_panels(codes: Codes, n_columns: int) -> Panels:
    n_panels, n_words = -(-n_columns // _PANEL_COLUMNS), codes.words.shape[1]
    words = aligned((n_panels, n_words - (-n_words // MACHINE.chunk_words), _PANEL_COLUMNS), np.int32)
    return Panels(words, np.zeros((n_panels, _PANEL_COLUMNS), np.float32))


def pack(codes: Codes, rows: np.ndarray) -> Panels:
    panels = empty_panels(codes, len(rows))
    pack_into(codes, rows, panels)
    return panels


def strip_buffers(codes: Codes, n_columns: int) -> tuple[Codes, np.ndarray]:
    """Room for `multiply_strip`: the strip's own codes, and its products."""
    strip = Codes(np.zeros((STRIP_ROWS, codes.words.shape[1]), np.int32), np.zeros((STRIP_ROWS, 4), np.float32))
    products = aligned((STRIP_ROWS, padded_width(n_columns)), np.float32)
    products[:] = 0
    return strip, products


def padded_width(n_columns: int) -> int:
    return -(-n_columns // MASK_COLUMNS) * MASK_COLUMNS


def padded(values: np.ndarray) -> np.ndarray:
    """A float32 for each column, and then NaN, which `hits` passes over."""
    result = np.full(padded_width(len(values)), np.nan, np.float32)
    result[: len(values)] = values
    return result


def aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Starts on a cache line, so that no vector lies across two."""
    size = math.prod(shape)
    room: np.ndarray = np.empty(size + 16, dtype)
    start = -room.ctypes.data % 64 // room.itemsize
    return room[start : start + size].reshape(shape)


@intrinsic
def _quantise(typing: Any, values: Any, words: Any, row: Any) -> Any:
    """Round values[0] into words[row] on the finest scale that the products allow.

    Returns the scale, and the squared norms of the values, of their rounding errors and of the rounded values.
    """
    floats = ir.VectorType(FLOAT, LANES)
    # Rounding moves each of the 2 * CHUNK_WORDS codes of a half by 1/2 at the most.
    longest = LONGEST_HALF - math.sqrt(2 * CHUNK_WORDS) / 2

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = simd.row_pointer(context, builder, values, arguments[0], INDEX(0))
        target = simd.row_pointer(context, builder, words, *arguments[1:])
        target = builder.bitcast(target, cgutils.int8_t.as_pointer())
        width, larger = simd.shape_of(context, builder, values, arguments[0], 1), partial(simd.larger, builder)

        def zeros(lanes: int) -> Any:
            return cgutils.alloca_once_value(builder, ir.Constant(ir.VectorType(FLOAT, lanes), None))

        def update(held: Any, combine: Any, value: Any) -> None:
            builder.store(combine(builder.load(held), value), held)

        def folded(held: Any, combine: Any) -> Any:
            return simd.fold(builder, combine, builder.load(held))

        peak, halves, norm, error, kept = zeros(LANES), zeros(4), zeros(4), zeros(LANES), zeros(LANES)
        with cgutils.for_range_slice(builder, INDEX(0), width, INDEX(4 * CHUNK_WORDS)) as (first, _):
            end, squares = builder.add(first, INDEX(4 * CHUNK_WORDS)), zeros(LANES)
            end = builder.select(builder.icmp_signed("<", end, width), end, width)
            with cgutils.for_range_slice(builder, first, end, INDEX(LANES)) as (column, _):
                value = simd.load(builder, source, column, floats)
                square = builder.fmul(value, value)
                update(squares, builder.fadd, square)
                update(peak, larger, square)
            by_byte = simd.fold(builder, builder.fadd, builder.load(squares), 4)
            update(norm, builder.fadd, by_byte)
            update(halves, larger, builder.fadd(by_byte, simd.pick(builder, by_byte, by_byte, (1, 0, 3, 2))))
        by_peak = builder.fmul(folded(peak, larger), FLOAT(LARGEST_CODE**-2))
        by_length = builder.fmul(folded(halves, larger), FLOAT(1.001 * longest**-2))
        scale = simd.call(builder, "llvm.sqrt.f32", FLOAT, larger(larger(by_peak, by_length), FLOAT(1e-36)))
        inverse = simd.spread(builder, builder.fdiv(FLOAT(1), scale), LANES)
        # Adding this rounds a small float to an integer, and leaves that in its lowest byte.
        rounder = ir.Constant(floats, [1.5 * 2**23] * LANES)
        with cgutils.for_range_slice(builder, INDEX(0), width, INDEX(LANES)) as (column, _):
            value = builder.fmul(simd.load(builder, source, column, floats), inverse)
            rounded = builder.fadd(value, rounder)
            bits = builder.bitcast(rounded, ir.VectorType(WORD, LANES))
            simd.store(builder, builder.trunc(bits, ir.VectorType(cgutils.int8_t, LANES)), target, column)
            code = builder.fsub(rounded, rounder)
            gap = builder.fsub(code, value)
            update(error, builder.fadd, builder.fmul(gap, gap))
            update(kept, builder.fadd, builder.fmul(code, code))
        scaled = [builder.fmul(builder.fmul(folded(held, builder.fadd), scale), scale) for held in (error, kept)]
        return context.make_tuple(builder, signature.return_type, [scale, folded(norm, builder.fadd), *scaled])

    return types.UniTuple(types.float32, 4)(values, words, types.intp), generate


@lean_kernel
def encode_values(values: np.ndarray, codes: Codes, row: int) -> None:
    """Make codes[row] of values[0], which are padded with zeros."""
    step, norm, error, rounded = _quantise(values, codes.words, row)
    # The factors cover |x'| > |x| and the rounding of float32.
    allowance = norm * (_ERROR_SHARE + (values.shape[1] + 16) * 2.0**-22) + error * (1.05 / _ERROR_SHARE)
    allowance += 2 * _ERROR_SHARE * math.sqrt(np.float64(norm) * error)
    terms = codes.terms
    terms[row, SCALE] = step * ((np.float64(norm) + rounded - error) / (2 * rounded) if rounded > 1e-30 else 1)
    terms[row, FLOOR], terms[row, NORM], terms[row, STEP] = norm - allowance, norm, step


@lean_kernel
def _encode(
    points: np.ndarray,
    rows: np.ndarray,
    shift: np.ndarray,
    scaling: np.ndarray,
    ahead: int,
    values: np.ndarray,
    codes: Codes,
) -> None:
    for at in range(len(rows)):
        if at + ahead < len(rows):
            prefetch_row(points, rows[at + ahead])
        project_row(points[rows[at]], shift, scaling, values[0])
        encode_values(values, codes, at)


@lean_kernel
def pack_into(codes: Codes, rows: np.ndarray, panels: Panels) -> None:
    """rows : int64."""
    for at in range(len(rows)):
        panels.scales[at // _PANEL_COLUMNS, at % _PANEL_COLUMNS] = codes.terms[rows[at], SCALE]
    for panel in range(-(-len(rows) // _PANEL_COLUMNS)):
        fill_panel(codes.words, rows, panels.words, panel)


@lean_kernel
def multiply_strip(
    codes: Codes, rows: np.ndarray, panels: Panels, strip: Codes, products: np.ndarray, diagonal: int, n_columns: int
) -> None:
    """products[i, j] = codes[rows[i]] . column j, for diagonal + i < j < n_columns at least.

    It takes STRIP_ROWS rows at the most, and sets strip.terms[i] too.
    """
    for at in range(len(rows)):
        source, target = codes.words[rows[at]], strip.words[at]
        for word in range(len(source)):
            target[word] = (source[word] ^ _FLIP) - _EXCESS
        for term in range(4):
            strip.terms[at, term] = codes.terms[rows[at], term]
    for panel in range(max(0, diagonal + 1) // _PANEL_COLUMNS, -(-n_columns // _PANEL_COLUMNS)):
        for row in range(0, min(len(rows), (panel + 1) * _PANEL_COLUMNS - 1 - diagonal), PATCH_ROWS):
            multiply_patch(strip.words, strip.terms, row, panels.words, panels.scales, panel, products)
