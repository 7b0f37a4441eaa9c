"""The rows of a block as the search holds them: 8-bit codes to compare, and something finer to score by.

The finer thing is the rows themselves or, where they travelled as codes, a few more bits of each value.
"""

from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.search.codes import STEP, Codes, coded_width, empty_codes, encode, encode_values
from rsdask.search.frame import Frame, project_row
from rsdask.search.intrinsics import prefetch_row
from rsdask.search.lists import map_threads
from rsdask.search.tiles import tile_rows, tiles_of

_AHEAD = 4


class Block(NamedTuple):
    """Either `points` or `low` has no rows. Distances between coded rows are in the units of the codes' frame.

    high : the codes' words as int8. low : uint8; a further byte for each value or, if half as wide, half a byte
        each for columns j and j + width / 2.
    """

    codes: Codes
    high: np.ndarray
    low: np.ndarray
    points: np.ndarray

    @classmethod
    def of_points(cls, points: np.ndarray, threads: int = 1) -> "Block":
        frame, codes = Frame.around(points), empty_codes(*points.shape)

        def fill(tile: np.ndarray) -> None:
            codes.words[tile[0] : tile[-1] + 1], codes.terms[tile[0] : tile[-1] + 1] = encode(frame, points, tile)

        map_threads(fill, tiles_of(np.arange(len(points)), tile_rows(points.shape[1])), threads)
        return cls(codes, codes.words.view(np.int8), np.empty((0, 0), np.uint8), points)

    @classmethod
    def of_codes(cls, codes: Codes, low: np.ndarray) -> "Block":
        return cls(codes, codes.words.view(np.int8), low, np.empty((0, 0), np.float32))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points.shape if len(self.points) else self.high.shape

    def take(self, rows: np.ndarray) -> np.ndarray:
        """As points. Coded rows come as float32, with the codes' padding."""
        if len(self.points):
            return self.points[rows]
        values = np.empty((len(rows), self.high.shape[1]), np.float32)
        _restore_rows(self.codes.terms, self.high, self.low, np.ascontiguousarray(rows, np.int64), values)
        return values


def refined_codes(frame: Frame, points: np.ndarray, low_bits: int) -> tuple[Codes, np.ndarray]:
    """The `codes` and `low` of a block. low_bits : 4 or 8."""
    width = coded_width(points.shape[1])
    codes, low = empty_codes(*points.shape), np.empty((len(points), width * low_bits // 8), np.uint8)
    values = np.zeros((1, width), np.float32)
    _encode_finely(points, *frame.for_kernel(points.dtype), values, codes, codes.words.view(np.int8), low)
    return codes, low


@lean_kernel
def _level(value: np.float32, inverse: np.float32, code: int, levels: np.float32) -> np.int32:
    share = value * inverse - np.float32(code) + np.float32(0.5)
    return min(max(np.int32(share * levels), np.int32(0)), np.int32(levels - np.float32(1)))


@lean_kernel
def _encode_finely(
    points: np.ndarray,
    shift: np.ndarray,
    scaling: np.ndarray,
    values: np.ndarray,
    codes: Codes,
    high: np.ndarray,
    low: np.ndarray,
) -> None:
    half = low.shape[1]
    for row in range(len(points)):
        project_row(points[row], shift, scaling, values[0])
        encode_values(values, codes, row)
        inverse, first, coarse, fine = np.float32(1) / codes.terms[row, STEP], values[0], high[row], low[row]
        if half == len(coarse):
            for at in range(half):
                fine[at] = _level(first[at], inverse, coarse[at], np.float32(256))
        else:
            second, later, levels = first[half:], coarse[half:], np.float32(16)
            for at in range(half):
                fine[at] = (
                    _level(first[at], inverse, coarse[at], levels) | _level(second[at], inverse, later[at], levels) << 4
                )


@lean_kernel
def restore_code(coarse_step: np.float32, high: np.ndarray, low: np.ndarray, values: np.ndarray) -> None:
    half = len(low)
    if half == len(high):
        step = coarse_step * np.float32(1 / 512)
        for at in range(half):
            values[at] = np.float32(np.int32(512 * high[at] + 2 * low[at] - 255)) * step
    else:
        step, later, second = coarse_step * np.float32(1 / 32), high[half:], values[half:]
        for at in range(half):
            values[at] = np.float32(np.int32(32 * high[at] + 2 * (low[at] & 15) - 15)) * step
        for at in range(half):
            second[at] = np.float32(np.int32(32 * later[at] + 2 * (low[at] >> 4) - 15)) * step


@lean_kernel
def _restore_rows(terms: np.ndarray, high: np.ndarray, low: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    for at, row in enumerate(rows):
        coming = rows[min(at + _AHEAD, len(rows) - 1)]
        prefetch_row(high, coming)
        prefetch_row(low, coming)
        restore_code(terms[row, STEP], high[row], low[row], values[at])
