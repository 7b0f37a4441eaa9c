"""8-bit stand-ins for rows, whose products take a fraction of the time of float32 on x86 processors.

Each row carries its own rounding error, so a product still gives a true lower bound on a distance.
"""

import math
from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import lean_kernel, loose_kernel
from rsdask.search.byte_products import PATCH_COLUMNS, PATCH_ROWS, byte_instructions, multiply_patch
from rsdask.search.frame import Frame

# Columns of `terms`; `multiply_patch` relies on the first two. FLOOR is the squared norm less the error allowance.
SCALE, CODE_SUM, FLOOR, NORM = range(4)
STRIP_ROWS = 4 * PATCH_ROWS

# |x.y - x'.y'| <= e(x)|y| + e(y)|x'|, and each e|y| <= (e * e / t + t|y|^2) / 2. This is t: about the usual e / |x|.
_ERROR_SHARE = 0.008
# Wider rows could overflow the 32-bit sums, and less work does not repay compiling.
_MOST_FEATURES = 2**15
_LEAST_WORK = 2**30
_ENCODED_VALUES = 2**17


class Codes(NamedTuple):
    """words : int32, shape (m, ceil(d / 4)), four signed bytes each. terms : float32, shape (m, 4)."""

    words: np.ndarray
    terms: np.ndarray


class Panels(NamedTuple):
    """Codes transposed for the right-hand side: words (n_panels, n_words, 64), scales (n_panels, 64)."""

    words: np.ndarray
    scales: np.ndarray


def worth_coding(n_pairs: float, n_features: int) -> bool:
    return n_pairs * n_features >= _LEAST_WORK and n_features <= _MOST_FEATURES and bool(byte_instructions())


def blank_codes(n_rows: int, n_words: int) -> Codes:
    return Codes(np.zeros((n_rows, n_words), np.int32), np.zeros((n_rows, 4), np.float32))


def encode_floats(floats: np.ndarray) -> Codes:
    codes = blank_codes(len(floats), -(-floats.shape[1] // 4))
    _encode(floats, floats.view(np.int32), codes.words.view(np.int8), codes.terms)
    return codes


def encode(frame: Frame, points: np.ndarray, rows: np.ndarray | None = None) -> Codes:
    rows = np.arange(len(points)) if rows is None else rows
    codes, step = blank_codes(len(rows), -(-points.shape[1] // 4)), max(1, _ENCODED_VALUES // points.shape[1])
    for start in range(0, len(rows), step):
        part, floats = slice(start, start + step), frame.project(points, rows[start : start + step])
        _encode(floats, floats.view(np.int32), codes.words[part].view(np.int8), codes.terms[part])
    return codes


def pack(codes: Codes, rows: np.ndarray) -> Panels:
    n_panels, n_words = -(-len(rows) // PATCH_COLUMNS), codes.words.shape[1]
    words = _aligned((n_panels, n_words, PATCH_COLUMNS), np.int32)
    panels = Panels(words, np.zeros((n_panels, PATCH_COLUMNS), np.float32))
    _pack(codes, rows, panels)
    return panels


def strip_buffers(panels: Panels) -> tuple[Codes, np.ndarray]:
    """Room for `multiply_strip`: the strip's own codes, and its products."""
    products = _aligned((STRIP_ROWS, panels.scales.size), np.float32)
    return blank_codes(STRIP_ROWS, panels.words.shape[1]), products


def _aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Starts on a cache line, or every 64-byte load would touch two."""
    size = math.prod(shape)
    room: np.ndarray = np.empty(size + 16, dtype)
    start = -room.__array_interface__["data"][0] % 64 // 4
    return room[start : start + size].reshape(shape)


@loose_kernel
def _encode(floats: np.ndarray, bits: np.ndarray, codes: np.ndarray, terms: np.ndarray) -> None:
    for row in range(len(floats)):
        values, code = floats[row], codes[row]
        # The magnitudes of floats order like their bits, and an integer maximum runs on vectors.
        top = np.int32(0)
        for column in range(len(values)):
            top = max(top, np.int32(bits[row, column] & 0x7FFFFFFF))
        scale = np.float32(max(float(np.int32(top).view(np.float32)) / 127, 1e-18))
        inverse, norm, error, total = np.float32(1) / scale, np.float32(0), np.float32(0), np.float32(0)
        for column in range(len(values)):
            rounded = np.rint(values[column] * inverse)
            gap = values[column] - rounded * scale
            code[column] = np.int8(np.int32(rounded))
            norm, error, total = norm + values[column] * values[column], error + gap * gap, total + rounded
        # The factors cover |x'| > |x| and the rounding of float32.
        allowance = norm * (_ERROR_SHARE + (len(values) + 16) * 2.0**-22) + 1.05 * error / _ERROR_SHARE
        allowance += 2 * _ERROR_SHARE * np.sqrt(norm) * np.sqrt(error)
        terms[row, SCALE], terms[row, CODE_SUM], terms[row, FLOOR], terms[row, NORM] = (
            scale,
            total,
            norm - allowance,
            norm,
        )


@lean_kernel
def _pack(codes: Codes, rows: np.ndarray, panels: Panels) -> None:
    for at in range(len(rows)):
        panel, column, source = at // PATCH_COLUMNS, at % PATCH_COLUMNS, codes.words[rows[at]]
        panels.scales[panel, column] = codes.terms[rows[at], SCALE]
        for word in range(len(source)):
            # The instruction takes this side's bytes as unsigned.
            panels.words[panel, word, column] = source[word] ^ 0x80808080


@lean_kernel
def multiply_strip(codes: Codes, rows: np.ndarray, panels: Panels, strip: Codes, products: np.ndarray) -> None:
    """products[i, j] = codes[rows[i]] . column j, for STRIP_ROWS rows at the most. strip.terms[i] is set too."""
    for at in range(len(rows)):
        source, target = codes.words[rows[at]], strip.words[at]
        for word in range(len(source)):
            target[word] = source[word]
        for term in range(4):
            strip.terms[at, term] = codes.terms[rows[at], term]
    for panel in range(len(panels.words)):
        for row in range(0, len(rows), PATCH_ROWS):
            multiply_patch(strip.words, strip.terms, row, panels.words, panels.scales, panel, products)  # type: ignore[call-arg]
