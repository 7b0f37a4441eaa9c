"""Hamming and Jaccard distances between rows whose bytes each hold eight bits."""

import numpy as np

from rsdask.core.compiled import lean_kernel


def distances_between(metric: str, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """float64, shape (len(a), len(b)), for rows of uint8."""
    differing = np.zeros((len(a), len(b)))
    _count_between(_words(a), np.ascontiguousarray(_words(b).T), differing)
    return _finish(metric, differing, a.shape[1], _ones(a)[:, None], _ones(b))


def paired_distances(metric: str, rows: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The distance from rows[a[i]] to rows[b[i]]."""
    differing, n_ones = np.zeros((2, len(a)))
    _count_pairs(rows, a, b, differing, n_ones)
    return _finish(metric, differing, rows.shape[1], n_ones, 0)


def _words(rows: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(rows), -(-rows.shape[1] // 8) * 8), np.uint8)
    padded[:, : rows.shape[1]] = rows
    return padded.view(np.uint64)


def _ones(rows: np.ndarray) -> np.ndarray:
    return np.bitwise_count(rows).sum(axis=1, dtype=np.float64)


def _finish(metric: str, differing: np.ndarray, n_bytes: int, ones: np.ndarray, others: np.ndarray | int) -> np.ndarray:
    differing /= 8 * n_bytes if metric == "hamming" else np.maximum((ones + others + differing) / 2, 1)
    return differing


@lean_kernel
def _count_bits(word: np.uint64) -> np.int64:
    """The compiler knows this form, and uses the processor's own instruction."""
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@lean_kernel
def _count_between(a: np.ndarray, columns: np.ndarray, differing: np.ndarray) -> None:
    for row in range(len(a)):
        for at in range(len(columns)):
            word = a[row, at]
            for other in range(columns.shape[1]):
                differing[row, other] += np.int32(_count_bits(word ^ columns[at, other]))


@lean_kernel
def _count_pairs(rows: np.ndarray, a: np.ndarray, b: np.ndarray, differing: np.ndarray, n_ones: np.ndarray) -> None:
    for pair in range(len(a)):
        one, other, count, ones = rows[a[pair]], rows[b[pair]], np.int64(0), np.int64(0)
        for at in range(len(one)):
            x, y = np.uint64(one[at]), np.uint64(other[at])
            count += _count_bits(x ^ y)
            ones += _count_bits(x << np.uint64(8) | y)
        differing[pair], n_ones[pair] = count, ones
