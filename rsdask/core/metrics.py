"""Distances between dense rows under metrics that have no midpoints.

A pair's distance is the same bit for bit in either order, and exactly 0 for equal rows.
"""

import numpy as np

from rsdask.core.compiled import lean_kernel, loose_kernel

MANHATTAN, CHEBYSHEV, CORRELATION, HAMMING, JACCARD = range(5)
CODES = {
    "manhattan": MANHATTAN,
    "chebyshev": CHEBYSHEV,
    "correlation": CORRELATION,
    "hamming": HAMMING,
    "jaccard": JACCARD,
}
_ROWS_ABREAST, _CACHED_COLUMNS = 256, 128


def canonical(rows: np.ndarray, metric: str | None) -> np.ndarray:
    """Rows in the form that a metric takes; None stands for a function, which gets float64.

    Under jaccard they are 0 or 1. Under correlation they are centred and of length 1, or NaN if constant.
    """
    if metric == "jaccard":
        return (rows != 0).astype(np.float32)
    if metric == "correlation":
        centred = rows - rows[:, :1].astype(np.float64)  # exactly zero in a constant row
        centred -= centred.mean(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            centred /= np.abs(centred).max(axis=1, keepdims=True)  # so that the squares cannot overflow
        return centred / np.linalg.norm(centred, axis=1, keepdims=True)
    return np.require(rows, np.result_type(rows.dtype, np.float32 if metric else np.float64), ["C", "W", "A"])


@lean_kernel
def _add_gap(code: int, total: float, x: float, y: float) -> float:
    """One more column's part in a distance, or under hamming and jaccard in the count of differences."""
    if code == MANHATTAN:
        return total + abs(x - y)
    if code == CHEBYSHEV:
        return max(total, abs(x - y))
    return total + (x - y) * (x - y) if code == CORRELATION else total + (x != y)


def _finish(code: int, totals: np.ndarray, n_features: int, n_ones: np.ndarray | None) -> np.ndarray:
    if n_ones is not None:
        totals /= np.maximum((n_ones + totals) / 2, 1)
    elif code in (CORRELATION, HAMMING):
        totals /= 2 if code == CORRELATION else n_features
    return totals


def distances_between(code: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """float64, shape (len(a), len(b))."""
    totals = np.zeros((len(a), len(b)))
    for start in range(0, len(b), _ROWS_ABREAST):
        for first in range(0, b.shape[1], _CACHED_COLUMNS):
            columns = b[start : start + _ROWS_ABREAST, first : first + _CACHED_COLUMNS].T.astype(np.float64, order="C")
            _add_columns(code, a, first, columns, start, totals)
    n_ones = a.sum(axis=1, dtype=np.float64)[:, None] + b.sum(axis=1) if code == JACCARD else None
    return _finish(code, totals, a.shape[1], n_ones)


@lean_kernel
def _add_columns(code: int, a: np.ndarray, first: int, columns: np.ndarray, start: int, totals: np.ndarray) -> None:
    """The other rows lie abreast, so that the inner loop runs on vector units without reordering any sum."""
    whole = len(columns) // 4 * 4
    for row in range(len(a)):
        values, sums = a[row, first:], totals[row, start:]
        for at in range(0, whole, 4):
            w, x, y, z = (
                np.float64(values[at]),
                np.float64(values[at + 1]),
                np.float64(values[at + 2]),
                np.float64(values[at + 3]),
            )
            for other in range(columns.shape[1]):
                total = _add_gap(code, _add_gap(code, sums[other], w, columns[at, other]), x, columns[at + 1, other])
                sums[other] = _add_gap(
                    code, _add_gap(code, total, y, columns[at + 2, other]), z, columns[at + 3, other]
                )
        for at in range(whole, len(columns)):
            for other in range(columns.shape[1]):
                sums[other] = _add_gap(code, sums[other], np.float64(values[at]), columns[at, other])


def paired_distances(code: int, rows: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The distance from rows[a[i]] to rows[b[i]]; it may differ from `distances_between` by rounding."""
    totals, n_ones = np.empty((2, len(a)))
    _total_pairs(code, rows, a, b, totals, n_ones)
    return _finish(code, totals, rows.shape[1], n_ones if code == JACCARD else None)


@loose_kernel
def _total_pairs(
    code: int, rows: np.ndarray, a: np.ndarray, b: np.ndarray, totals: np.ndarray, n_ones: np.ndarray
) -> None:
    for pair in range(len(a)):
        one, other, total, ones = rows[a[pair]], rows[b[pair]], 0.0, 0.0
        if code == MANHATTAN:
            for column in range(len(one)):
                total += abs(np.float64(one[column]) - np.float64(other[column]))
        elif code == CORRELATION:
            for column in range(len(one)):
                total += (np.float64(one[column]) - np.float64(other[column])) ** 2
        elif code == CHEBYSHEV:
            # The bits of floats that are not negative sort as the floats do, and integer maxima run on vector units.
            largest = np.int64(0)
            for column in range(len(one)):
                gap = abs(np.float64(one[column]) - np.float64(other[column]))
                largest = max(largest, np.float64(gap).view(np.int64))
            total = np.int64(largest).view(np.float64)
        else:
            for column in range(len(one)):
                total += one[column] != other[column]
                ones += one[column] + other[column]
        totals[pair], n_ones[pair] = total, ones
