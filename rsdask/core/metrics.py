"""Distances between dense rows under metrics that have no midpoints.

A pair's distance is the same bit for bit in either order, and exactly 0 for equal rows.
"""

import numba
import numpy as np

from rsdask.core.compiled import kernel

MANHATTAN, CHEBYSHEV, CORRELATION, HAMMING, JACCARD = range(5)
CODES = {
    "manhattan": MANHATTAN,
    "chebyshev": CHEBYSHEV,
    "correlation": CORRELATION,
    "hamming": HAMMING,
    "jaccard": JACCARD,
}
_CACHED_VALUES = 2**15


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


# Sums may be reordered, which lets them run on vector units.
@numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "nnan", "nsz"}, inline="never")
def _distance(code: int, a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    if code == MANHATTAN:
        for column in range(len(a)):
            total += abs(np.float64(a[column]) - np.float64(b[column]))
        return total
    if code == CHEBYSHEV:
        for column in range(len(a)):
            total = max(total, abs(np.float64(a[column]) - np.float64(b[column])))
        return total
    if code == CORRELATION:
        for column in range(len(a)):
            total += (np.float64(a[column]) - np.float64(b[column])) ** 2
        return total / 2
    differing = either = 0
    for column in range(len(a)):
        differing += a[column] != b[column]
        either += (a[column] != 0) | (b[column] != 0)
    return differing / (len(a) if code == HAMMING else max(either, 1))


@kernel
def distances_between(code: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """float64, shape (len(a), len(b))."""
    distances = np.empty((len(a), len(b)))
    step = max(1, _CACHED_VALUES // b.shape[1])
    for start in range(0, len(b), step):
        for row in range(len(a)):
            one = a[row]
            for other in range(start, min(start + step, len(b))):
                distances[row, other] = _distance(code, one, b[other])
    return distances


@kernel
def paired_distances(code: int, rows: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The distance from rows[a[i]] to rows[b[i]]."""
    distances = np.empty(len(a))
    for pair in range(len(a)):
        distances[pair] = _distance(code, rows[a[pair]], rows[b[pair]])
    return distances
