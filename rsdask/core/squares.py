"""Signed squared distances between weighted sets of nodes, from the distances between the nodes.

For weights u and v that each sum to 1, and squared distances D, the squared distance is
u'Dv - u'Du / 2 - v'Dv / 2. With one or two equal weights a side, these are the paper's three root formulas.
"""

import numpy as np

from rsdask.core.compiled import kernel, lean_kernel

_KEEP_36_BITS = 2.0**17 + 1


@kernel
def exact_squares(distances: np.ndarray) -> np.ndarray:
    """Squares of a flat float64 array that undo a rounded root: sqrt(2) gives 2, so ties on a grid stay ties."""
    squares = np.empty(len(distances))
    for at in range(len(distances)):
        square = distances[at] * distances[at]
        stretched = square * _KEEP_36_BITS
        short = stretched - (stretched - square)
        squares[at] = short if np.sqrt(short) == distances[at] else square
    return squares


def squares_of(distances: np.ndarray) -> np.ndarray:
    """float64 squares. Those of narrower floats are exact as they are."""
    if distances.dtype == np.float64:
        return exact_squares(distances.ravel()).reshape(distances.shape)
    return np.square(distances, dtype=np.float64)


@lean_kernel
def fold_columns(tile: np.ndarray, rows: np.ndarray, groups: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """Add each weighted column of tile[rows] to its group's row of `sums`. A weight of 0 hides even infinity."""
    for column in range(len(weights)):
        weight, totals = weights[column], sums[groups[column]]
        for at in range(len(rows) if weight else 0):
            totals[at] += weight * tile[np.uint64(rows[at]), column]


@kernel
def add_rows(pieces: np.ndarray, places: np.ndarray, sums: np.ndarray) -> None:
    for at in range(len(places)):
        for column in range(pieces.shape[1]):
            sums[places[at], column] += pieces[at, column]


def mirror_upper(square: np.ndarray) -> np.ndarray:
    """A square block with its lower triangle replaced by the upper one."""
    return np.where(np.tri(len(square), k=-1, dtype=bool), square.T, square)
