"""The exact median of each column, for more rows than fit in memory."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import numpy as np

from rsdask.inputs.location import scratch_errors

_DIGIT_BITS = 16
_SIGN = np.uint64(2**63)
# A sum of fractions that is this near half of the weight is half of it.
_ROUNDING = 1e-11
# Given a first column and a stop, those columns of each block, as rows.
_Pieces = Callable[[int, int], Iterator[np.ndarray]]
_Keys = Iterator[tuple[np.ndarray, np.ndarray]]


def column_medians(
    blocks: Iterable[np.ndarray], width: int, dtype: np.dtype, max_bytes: int, weights: np.ndarray | None = None
) -> np.ndarray:
    """NaN is ignored, and a column of nothing else gives NaN. `dtype` is floating, and holds the blocks' values.

    weights : how many copies each row stands for.
    """
    with (
        scratch_errors("the medians"),
        tempfile.SpooledTemporaryFile(max(1, max_bytes // 4), prefix="rsdask-medians-") as file,
    ):
        ends = [0]
        for block in blocks:  # each is stored column by column, so that a few columns can be read without the rest
            file.write(block.astype(dtype, copy=False).T.tobytes())
            ends.append(ends[-1] + len(block))
        if weights is not None and len(weights) != ends[-1]:
            weights = None  # they are refused, by name, once the rows are read

        def pieces(first: int, stop: int) -> Iterator[np.ndarray]:
            for top, end in pairwise(ends if ends[1:] else [0, 0]):
                file.seek((top * width + first * (end - top)) * dtype.itemsize)
                stored = file.read((stop - first) * (end - top) * dtype.itemsize)
                yield np.frombuffer(stored, dtype).reshape(stop - first, end - top)

        step = max_bytes // (4 * dtype.itemsize * max(1, ends[-1]))
        if weights is not None or not step:
            weights = np.broadcast_to(1.0, ends[-1]) if weights is None else weights
            return np.array([_streamed_median(pieces, column, weights) for column in range(width)])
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


def _streamed_median(pieces: _Pieces, column: int, weights: np.ndarray) -> float:
    def keys() -> _Keys:
        """The known values as unsigned integers that sort as they do, and their weights."""
        start = 0
        for [values] in pieces(column, column + 1):
            is_known, stop = ~np.isnan(values), start + len(values)
            bits = values[is_known].astype(np.float64).view(np.uint64)
            yield np.where(bits >= _SIGN, ~bits, bits | _SIGN), weights[start:stop][is_known]
            start = stop

    if not (half := sum(own.sum() for _, own in keys()) / 2):
        return np.nan
    return _halfway(_select(keys, half * (1 - _ROUNDING)), _select(keys, half * (1 + _ROUNDING)))


def _select(all_keys: Callable[[], _Keys], rank: float) -> float:
    """The least value with more than this weight at or below it, found one digit of its key in each pass."""
    found = 0
    for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
        counts = np.zeros(2**_DIGIT_BITS)
        for keys, weights in all_keys():
            digits = (keys >> np.uint64(shift)) - np.uint64(found << _DIGIT_BITS)  # smaller keys wrap to huge ones
            is_inside = digits < len(counts)
            counts += np.bincount(digits[is_inside].astype(np.int64), weights[is_inside], len(counts))
        below = np.cumulative_sum(counts, include_initial=True)
        # Rounding may leave the rank a hair beyond the last value.
        digit = min(int(np.searchsorted(below[1:], rank, side="right")), int(np.flatnonzero(counts)[-1]))
        rank -= below[digit]
        found = found << _DIGIT_BITS | digit
    key = np.array([found], np.uint64)
    return float(np.where(key >= _SIGN, key ^ _SIGN, ~key).view(np.float64)[0])
