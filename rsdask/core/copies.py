"""Identical rows, found through 128-bit hashes so that the coordinator needs no vectors."""

import numpy as np

from rsdask.core.compiled import kernel
from rsdask.core.level import id_dtype
from rsdask.core.order import scramble


@kernel
def hash_rows(rows: np.ndarray) -> np.ndarray:
    """uint64, shape (n, 2). Equal values hash alike whatever their dtype, and -0.0 like 0.0."""
    hashes = np.empty((len(rows), 2), np.uint64)
    for row in range(len(rows)):
        left = right = np.uint64(0)
        for column in range(rows.shape[1]):
            bits = np.float64(np.float64(rows[row, column]) + 0.0).view(np.uint64)
            word = scramble(bits + np.uint64(column + 1) * np.uint64(0x9E3779B97F4A7C15))
            left += word
            right += scramble(word ^ np.uint64(column))
        hashes[row, 0], hashes[row, 1] = left, right
    return hashes


def first_copies(hashes: np.ndarray) -> np.ndarray:
    """For each row, the first row with its hash: itself unless it repeats an earlier one."""
    dtype = id_dtype(len(hashes))
    first = np.empty(len(hashes), dtype)
    _fill_first_copies(hashes, np.full(len(hashes) * 3 // 2 + 1, -1, dtype), first)
    return first


@kernel
def _fill_first_copies(hashes: np.ndarray, table: np.ndarray, first: np.ndarray) -> None:
    for row in range(len(hashes)):
        slot = np.int64(hashes[row, 0] % np.uint64(len(table)))
        while table[slot] >= 0:
            other = table[slot]
            if hashes[other, 0] == hashes[row, 0] and hashes[other, 1] == hashes[row, 1]:
                break
            slot = np.int64(slot + 1 if slot + 1 < len(table) else 0)
        if table[slot] < 0:
            table[slot] = row
        first[row] = table[slot]
