"""The exact median of each column, for more rows than fit in memory."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import numpy as np

from rsdask.inputs.location import scratch_errors

_DIGIT_BITS = 16
_SIGN = np.uint64(2**63)
# Given a first column and a stop, those columns of each block, as rows.
_Pieces = Callable[[int, int], Iterator[np.ndarray]]


def column_medians(blocks: Iterable[np.ndarray], width: int, dtype: np.dtype, max_bytes: int) -> np.ndarray:
    """NaN is ignored, and a column of nothing else gives NaN. `dtype` is floating, and holds the blocks' values."""
    with (
        scratch_errors("the medians"),
        tempfile.SpooledTemporaryFile(max(1, max_bytes // 4), prefix="rsdask-medians-") as file,
    ):
        ends = [0]
        for block in blocks:  # each is stored column by column, so that a few columns can be read without the rest
            file.write(block.astype(dtype, copy=False).T.tobytes())
            ends.append(ends[-1] + len(block))

        def pieces(first: int, stop: int) -> Iterator[np.ndarray]:
            for top, end in pairwise(ends if ends[1:] else [0, 0]):
                file.seek((top * width + first * (end - top)) * dtype.itemsize)
                stored = file.read((stop - first) * (end - top) * dtype.itemsize)
                yield np.frombuffer(stored, dtype).reshape(stop - first, end - top)

        if not (step := max_bytes // (4 * dtype.itemsize * max(1, ends[-1]))):
            return np.array([_streamed_median(pieces, column) for column in range(width)])
        groups = (np.hstack(list(pieces(first, min(first + step, width)))) for first in range(0, width, step))
        return np.array([_median(column) for group in groups for column in group])


def _median(column: np.ndarray) -> float:
    known = column[~np.isnan(column)]
    if not len(known):
        return np.nan
    middle = [(len(known) - 1) // 2, len(known) // 2]
    known.partition(middle)
    return _halfway(*known[middle].tolist())


def _halfway(low: float, high: float) -> float:
    return low if low == high else low / 2 + high / 2


def _streamed_median(pieces: _Pieces, column: int) -> float:
    def keys() -> Iterator[np.ndarray]:
        """The known values as unsigned integers that sort as they do."""
        for piece in pieces(column, column + 1):
            bits = piece[~np.isnan(piece)].astype(np.float64).view(np.uint64)
            yield np.where(bits >= _SIGN, ~bits, bits | _SIGN)

    n_known = sum(map(len, keys()))
    return _halfway(_select(keys, (n_known - 1) // 2), _select(keys, n_known // 2)) if n_known else np.nan


def _select(all_keys: Callable[[], Iterator[np.ndarray]], rank: int) -> float:
    """The value of a given rank, found one digit of its key in each pass."""
    found = 0
    for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
        counts = np.zeros(2**_DIGIT_BITS, np.int64)
        for keys in all_keys():
            digits = (keys >> np.uint64(shift)) - np.uint64(found << _DIGIT_BITS)  # smaller keys wrap to huge ones
            counts += np.bincount(digits[digits < len(counts)].astype(np.int64), minlength=len(counts))
        digit = int(np.searchsorted(np.cumsum(counts), rank, side="right"))
        rank -= int(counts[:digit].sum())
        found = found << _DIGIT_BITS | digit
    key = np.array([found], np.uint64)
    return float(np.where(key >= _SIGN, key ^ _SIGN, ~key).view(np.float64)[0])
