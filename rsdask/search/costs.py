"""What searching a block costs in memory and time. Counts, never clocks, so that a choice is repeatable."""

import math

import numpy as np

from rsdask.search.byte_products import byte_instructions
from rsdask.search.codes import coded_width
from rsdask.search.effort import Effort

# Tiles, scores and calibration samples.
FIXED_BYTES = 32_000_000
# pynndescent's compiled code and its scratch space.
DESCENT_FIXED_BYTES = 450_000_000
# A row's nearest cells, its places in their lists, its id and its hardness.
_CELL_BYTES = 128

# Work is counted in multiply-adds of a float32 matrix product; one core does some 3e10 a second.
_PAIR_OVERHEAD = 32
_EXACT_WORK = 6e10
_BYTE_PRODUCT_SPEEDUP = 4
# A sample in which this many neighbours may be missed is large enough to calibrate by.
_MISSES_TO_CALIBRATE, _LEAST_CALIBRATION_ROWS = 30, 400


def pair_work(n_features: int, coded: bool = False) -> float:
    return (n_features + _PAIR_OVERHEAD) / (_BYTE_PRODUCT_SPEEDUP if coded and byte_instructions() else 1)


def is_small(n_rows: int, n_features: int) -> bool:
    """Whether exact search is over in a second or two."""
    return n_rows**2 / 2 * pair_work(n_features) <= _EXACT_WORK


def calibration_rows(n_rows: float, effort: Effort) -> int:
    """Each costs a product with every row, as a cell does, so a small block has about as many as it has cells."""
    if not effort.misses:
        return int(n_rows) + 1
    return int(min(_MISSES_TO_CALIBRATE / effort.misses, max(_LEAST_CALIBRATION_ROWS, 3 * math.sqrt(n_rows)))) + 1


def is_descent_cheaper(points: np.ndarray, n_pairs: float, k: int, task_bytes: int) -> bool:
    """Than `n_pairs` products a row, loading it included. Fitted to `python -m benchmarks.engines`."""
    n_rows, n_features = points.shape
    held = DESCENT_FIXED_BYTES + n_rows * row_bytes("pynndescent", n_features, points[0].nbytes, k)
    return held <= task_bytes and 3e11 / n_rows + 2e6 + 6e3 * n_features < n_pairs * pair_work(n_features, True)


def shortlist_length(k: int) -> int:
    """Room for k neighbours and for some that estimates put ahead of them, in whole vectors."""
    return max(8, (k + k // 16) // 4 * 4 + 4)


def row_bytes(engine: str, n_features: int, point_bytes: int, k: int, is_coded: bool = False) -> int:
    """The peak for each row of a block, from loading it to sending its lists on. point_bytes : as it is held."""
    lists = 16 * k + 9
    if engine == "tree":
        return point_bytes + 3 * lists + 12 * n_features + 48
    if engine == "pynndescent":
        return point_bytes + lists + 6 * n_features + 1400 + 40 * k
    shortlists = 8 * shortlist_length(k)
    if is_coded:
        return max(point_bytes + shortlists + _CELL_BYTES, 3 * lists)
    return point_bytes + max(coded_width(n_features) + 16 + max(shortlists + _CELL_BYTES, lists), 3 * lists)
