"""The exact median of each column, for more rows than fit in memory."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from rsdask.inputs.location import scratch_errors

_DIGIT_BITS = 16
_SIGN = np.uint64(2**63)


def column_medians(blocks: Iterable[np.ndarray], width: int, dtype: np.dtype, max_bytes: int) -> np.ndarray:
    """NaN is ignored, and a column of nothing else gives NaN. `dtype` is floating, and holds the blocks' values."""
    with (
        scratch_errors("the medians"),
        tempfile.SpooledTemporaryFile(max(1, max_bytes // 4), prefix="rsdask-medians-") as file,
    ):
        spool = _ColumnSpool(file, width, dtype)
        for block in blocks:
            spool.append(block)
        step = max_bytes // (4 * dtype.itemsize * max(1, sum(spool.heights)))
        if not step:
            return np.array([_streamed_median(spool, column) for column in range(width)])
        groups = (spool.whole(first, min(first + step, width)) for first in range(0, width, step))
        return np.array([_median(column) for group in groups for column in group])


class _ColumnSpool:
    """Blocks, each stored column by column, so that a few columns can be read without the rest."""

    def __init__(self, file: IO[bytes], width: int, dtype: np.dtype) -> None:
        self._file, self._width, self._dtype = file, width, dtype
        self.heights: list[int] = []

    def append(self, block: np.ndarray) -> None:
        self._file.write(block.astype(self._dtype, copy=False).T.tobytes())
        self.heights.append(len(block))

    def pieces(self, first: int, stop: int) -> Iterator[np.ndarray]:
        offset = 0
        for height in self.heights:
            self._file.seek((offset + first * height) * self._dtype.itemsize)
            stored = self._file.read((stop - first) * height * self._dtype.itemsize)
            yield np.frombuffer(stored, self._dtype).reshape(stop - first, height)
            offset += self._width * height

    def whole(self, first: int, stop: int) -> np.ndarray:
        return np.concatenate([np.empty((stop - first, 0), self._dtype), *self.pieces(first, stop)], axis=1)


def _median(column: np.ndarray) -> float:
    known = column[~np.isnan(column)]
    if not len(known):
        return np.nan
    middle = [(len(known) - 1) // 2, len(known) // 2]
    known.partition(middle)
    return _halfway(*known[middle].tolist())


def _halfway(low: float, high: float) -> float:
    return low if low == high else low / 2 + high / 2


def _streamed_median(spool: _ColumnSpool, column: int) -> float:
    n_known = sum(map(len, _keys(spool, column)))
    if not n_known:
        return np.nan
    return _halfway(_select(spool, column, (n_known - 1) // 2), _select(spool, column, n_known // 2))


def _keys(spool: _ColumnSpool, column: int) -> Iterator[np.ndarray]:
    """The known values as unsigned integers that sort as they do."""
    for piece in spool.pieces(column, column + 1):
        bits = piece[~np.isnan(piece)].astype(np.float64).view(np.uint64)
        yield np.where(bits >= _SIGN, ~bits, bits | _SIGN)


def _select(spool: _ColumnSpool, column: int, rank: int) -> float:
    """The value of a given rank, found one digit of its key in each pass."""
    found = 0
    for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
        counts = np.zeros(2**_DIGIT_BITS, np.int64)
        for keys in _keys(spool, column):
            digits = (keys >> np.uint64(shift)) - np.uint64(found << _DIGIT_BITS)  # smaller keys wrap to huge ones
            counts += np.bincount(digits[digits < len(counts)].astype(np.int64), minlength=len(counts))
        digit = int(np.searchsorted(np.cumsum(counts), rank, side="right"))
        rank -= int(counts[:digit].sum())
        found = found << _DIGIT_BITS | digit
    key = np.array([found], np.uint64)
    return float(np.where(key >= _SIGN, key ^ _SIGN, ~key).view(np.float64)[0])
