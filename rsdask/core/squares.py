"""Signed squared distances between weighted sets of nodes, from the distances between the nodes.

For weights u and v that each sum to 1, and squared distances D, the squared distance is
u'Dv - u'Du / 2 - v'Dv / 2. With one or two equal weights a side, these are the paper's three root formulas.
In a sparse matrix, an absent entry is infinite.
"""

import numpy as np
from scipy import sparse

from rsdask.core.compiled import kernel, lean_kernel
from rsdask.core.level import NO_LINK, id_dtype
from rsdask.core.order import is_nearer

_KEEP_36_BITS = 2.0**17 + 1


@kernel
def exact_squares(distances: np.ndarray) -> np.ndarray:
    """Squares of a flat float64 array that undo a rounded root: sqrt(2) gives 2, so ties on a grid stay ties."""
    squares = np.empty(len(distances))
    for at in range(len(distances)):
        square = distances[at] * distances[at]
        scaled = square * _KEEP_36_BITS
        short = scaled - (scaled - square)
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


def mirror_upper(square: np.ndarray) -> np.ndarray:
    """A square block with its lower triangle replaced by the upper one."""
    return np.where(np.tri(len(square), k=-1, dtype=bool), square.T, square)


def root_squares(squares: sparse.csr_array, first: np.ndarray, second: np.ndarray) -> sparse.csr_array:
    """Signed squared distances between roots; one absent term leaves the result absent.

    squares : symmetric, float64, without a diagonal or repeated entries. A stored zero is a distance.
    first, second : integer, shape (n_roots,). Each root's supporting nodes; equal for a lone node.
    The result is of the same kind, symmetric bit for bit.
    """
    parts = _root_squares(squares.indptr, squares.indices, squares.data, first, second)
    return sparse.csr_array(parts, shape=(len(first), len(first)))


@kernel
def _root_squares(
    indptr: np.ndarray, indices: np.ndarray, squares: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n_nodes, n_roots = len(indptr) - 1, len(first)
    root_of = np.full(n_nodes, -1, np.int64)
    spread = np.zeros(n_roots)
    room = 0
    for root in range(n_roots):
        a, b = first[root], second[root]
        root_of[a] = root
        room += indptr[a + 1] - indptr[a]
        if a != b:
            spread[root] = np.inf
            for entry in range(indptr[a], indptr[a + 1]):
                if indices[entry] == b:
                    spread[root] = squares[entry] / 4

    root_indptr = np.zeros(n_roots + 1, indptr.dtype)
    root_indices = np.empty(room, indices.dtype)
    result = np.empty(room)
    from_a, from_b = np.full(n_nodes, np.inf), np.full(n_nodes, np.inf)
    used = 0
    for root in range(n_roots):
        a, b = first[root], second[root]
        of_a, of_b = indices[indptr[a] : indptr[a + 1]], indices[indptr[b] : indptr[b + 1]]
        from_a[of_a] = squares[indptr[a] : indptr[a + 1]]
        from_b[of_b] = squares[indptr[b] : indptr[b + 1]]
        for c in of_a:
            other = root_of[c]
            if other < 0 or other == root:
                continue
            d = second[other]
            # Bracketed so that swapping the two roots adds the same numbers in the same order.
            mean = ((from_a[c] + from_b[d]) + (from_a[d] + from_b[c])) / 4
            square = mean - (spread[root] + spread[other])
            if np.isfinite(square):
                root_indices[used], result[used] = other, square
                used += 1
        from_a[of_a] = np.inf
        from_b[of_b] = np.inf
        root_indptr[root + 1] = used
    return result[:used].copy(), root_indices[:used].copy(), root_indptr


def nearest_in_rows(squares: sparse.csr_array, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's nearest stored neighbour and the signed square to it; NO_LINK and infinity for an empty row."""
    n_nodes = squares.shape[0]
    link, squared = np.full(n_nodes, NO_LINK, id_dtype(n_nodes)), np.full(n_nodes, np.inf)
    _nearest_in_rows(squares.indptr, squares.indices, squares.data, seed, link, squared)
    return link, squared


@kernel
def _nearest_in_rows(
    indptr: np.ndarray, indices: np.ndarray, squares: np.ndarray, seed: int, link: np.ndarray, squared: np.ndarray
) -> None:
    for node in range(len(link)):
        for entry in range(indptr[node], indptr[node + 1]):
            if is_nearer(node, indices[entry], squares[entry], link[node], squared[node], seed):
                link[node], squared[node] = indices[entry], squares[entry]


def without_copies(squares: sparse.csr_array, first_copy: np.ndarray) -> sparse.csr_array:
    """Move the entries of each copy to its first copy, keeping the least where several meet."""
    rows, columns = (first_copy[nodes] for nodes in squares.tocoo(copy=False).coords)
    order = np.lexsort((squares.data, columns, rows))
    rows, columns = rows[order], columns[order]
    kept = rows != columns
    kept[1:] &= (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])
    return sparse.csr_array((squares.data[order[kept]], (rows[kept], columns[kept])), shape=squares.shape)
