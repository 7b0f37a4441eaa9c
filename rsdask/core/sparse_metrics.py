"""Distances between blocks of sparse rows. Only the columns that two rows share cost time.

Blocks are float64 CSR arrays with sorted columns and no stored zeros.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rsdask.core.compiled import kernel
from rsdask.core.metrics import CHEBYSHEV, CODES, CORRELATION, HAMMING, JACCARD, MANHATTAN
from rsdask.core.order import scramble

_PRODUCT = -1
# A column this full in both blocks is multiplied faster as dense, by BLAS.
_DENSE_SHARE = 0.12
# A difference of sums this much smaller than the sums has lost digits, and is worked out term by term.
CANCELLED = 1e-6


class Lines(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray


def lines_of(block: sparse.csr_array | sparse.csc_array) -> Lines:
    return Lines(block.indptr.astype(np.int64), block.indices.astype(np.int32, copy=False), block.data)


def row_sums(block: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """The sum in each row of `values`, which has one entry for each stored entry."""
    rows = np.repeat(np.arange(block.shape[0]), np.diff(block.indptr))
    return np.bincount(rows, values, minlength=block.shape[0]).astype(np.float64)


def unit_rows(block: sparse.csr_array) -> sparse.csr_array:
    """Rows of length 1; an empty row stays empty."""
    counts = np.diff(block.indptr)
    data = block.data / np.repeat(
        np.maximum.reduceat(np.abs(block.data), block.indptr[:-1][counts > 0]), counts[counts > 0]
    )
    data /= np.repeat(np.sqrt(row_sums(block, data**2)), counts)
    return sparse.csr_array((data, block.indices, block.indptr), block.shape)


def squared_euclidean(a: sparse.csr_array, b: sparse.csr_array) -> np.ndarray:
    """float64, shape (len(a), len(b)), good to about ten digits however close two rows are."""
    squares = _shared(_PRODUCT, a, b)
    _subtract_shared(2, lines_of(a), lines_of(b), row_sums(a, a.data**2), row_sums(b, b.data**2), squares)
    return squares


def sparse_distances(metric: str, a: sparse.csr_array, b: sparse.csr_array) -> np.ndarray:
    """As for dense rows. Under jaccard every stored value is 1; under correlation no row is constant."""
    code, width = CODES[metric], a.shape[1]
    if code == CORRELATION:
        sums = [row_sums(block, block.data) for block in (a, b)]
        lengths = [_centred_lengths(block, total / width) for block, total in zip((a, b), sums, strict=True)]
        products = _shared(_PRODUCT, a, b) - np.outer(*sums) / width
        return np.maximum(1 - products / np.outer(*lengths), 0)
    if code == CHEBYSHEV:
        return _largest_gaps(lines_of(a), lines_of(b))
    shared = _shared(code, a, b)
    if code == MANHATTAN:
        _subtract_shared(1, lines_of(a), lines_of(b), row_sums(a, np.abs(a.data)), row_sums(b, np.abs(b.data)), shared)
        return shared
    stored = np.diff(a.indptr)[:, None] + np.diff(b.indptr)
    return (stored - shared) / (np.maximum(stored - shared / 2, 1) if code == JACCARD else width)


def _centred_lengths(block: sparse.csr_array, means: np.ndarray) -> np.ndarray:
    counts = np.diff(block.indptr)
    return np.sqrt(row_sums(block, (block.data - np.repeat(means, counts)) ** 2) + (block.shape[1] - counts) * means**2)


def _shared(code: int, a: sparse.csr_array, b: sparse.csr_array) -> np.ndarray:
    """For each pair of rows, a sum over the columns that both have."""
    if a.shape[1] > 16 * (a.nnz + b.nnz):  # hashed features: an index over all columns would dwarf the blocks
        used, columns = np.unique(np.concatenate([a.indices, b.indices]), return_inverse=True)
        a, b = (
            sparse.csr_array((block.data, indices, block.indptr), (block.shape[0], max(1, len(used))))
            for block, indices in zip((a, b), np.split(columns, [a.nnz]), strict=True)
        )
    by_column = b.tocsc()
    dense = np.zeros(a.shape[1], bool)
    if code == _PRODUCT:
        dense = np.diff(by_column.indptr) > _DENSE_SHARE * b.shape[0]
        dense &= np.bincount(a.indices, minlength=a.shape[1]) > _DENSE_SHARE * a.shape[0]
    sums = a[:, np.flatnonzero(dense)].toarray() @ by_column[:, np.flatnonzero(dense)].toarray().T
    _add_shared(code, lines_of(a), lines_of(by_column), dense, sums)
    return sums


@kernel
def _add_shared(code: int, rows: Lines, columns: Lines, skipped: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(sums)):
        totals = sums[row]
        for entry in range(rows.indptr[row], rows.indptr[row + 1]):
            column, x = rows.indices[entry], rows.data[entry]
            if skipped[column]:
                continue
            # Unsigned positions spare the loop numba's test for negative indices.
            for at in range(np.uint64(columns.indptr[column]), np.uint64(columns.indptr[column + 1])):
                other, y = np.uint32(columns.indices[at]), columns.data[at]
                if code == _PRODUCT:
                    totals[other] += x * y
                elif code in (HAMMING, JACCARD):
                    totals[other] += 1 + (x == y)
                elif (x > 0) == (y > 0):
                    totals[other] += min(abs(x), abs(y))


@kernel
def gaps(power: int, a: Lines, row: int, b: Lines, other: int) -> float:
    """The sum of two rows' absolute differences to the power 1 or 2; with power 0, the largest."""
    i, j, total = a.indptr[row], b.indptr[other], 0.0
    i_end, j_end = a.indptr[row + 1], b.indptr[other + 1]
    while i < i_end or j < j_end:
        in_a = j == j_end or (i < i_end and a.indices[i] <= b.indices[j])
        in_b = i == i_end or (j < j_end and b.indices[j] <= a.indices[i])
        gap = abs((a.data[i] if in_a else 0.0) - (b.data[j] if in_b else 0.0))
        total = max(total, gap) if power == 0 else total + (gap if power == 1 else gap * gap)
        i, j = i + in_a, j + in_b
    return total


@kernel
def _subtract_shared(power: int, a: Lines, b: Lines, of_a: np.ndarray, of_b: np.ndarray, shared: np.ndarray) -> None:
    """Overwrite `shared` with of_a + of_b - 2 shared."""
    for row in range(len(of_a)):
        totals, n_cancelled = shared[row], 0
        for other in range(len(of_b)):
            both = of_a[row] + of_b[other]
            totals[other] = both - 2 * totals[other]
            n_cancelled += totals[other] < CANCELLED * both
        for other in range(len(of_b) if n_cancelled else 0):
            if totals[other] < CANCELLED * (of_a[row] + of_b[other]):
                totals[other] = gaps(power, a, row, b, other)


@kernel
def _largest_gaps(a: Lines, b: Lines) -> np.ndarray:
    distances = np.empty((len(a.indptr) - 1, len(b.indptr) - 1))
    for row in range(distances.shape[0]):
        for other in range(distances.shape[1]):
            distances[row, other] = gaps(0, a, row, b, other)
    return distances


def hash_sparse_rows(block: sparse.csr_array) -> np.ndarray:
    """uint64, shape (n, 2): 128 bits for each row, as `first_copies` takes them."""
    return _hash_lines(lines_of(block))


@kernel
def _hash_lines(rows: Lines) -> np.ndarray:
    hashes = np.zeros((len(rows.indptr) - 1, 2), np.uint64)
    for row in range(len(hashes)):
        for entry in range(rows.indptr[row], rows.indptr[row + 1]):
            place = scramble(np.uint64(rows.indices[entry] + 1))
            word = scramble(np.float64(rows.data[entry]).view(np.uint64) + place)
            hashes[row, 0] += word
            hashes[row, 1] += scramble(word ^ place)
    return hashes
