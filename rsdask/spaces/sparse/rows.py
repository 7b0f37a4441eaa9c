"""Sparse rows in the store: the three arrays of the CSR form, in one part or in several."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rsdask.store.arrays import Array, Rechunker
from rsdask.store.folder import Folder

# Small chunks, since a search reads each strip of rows many times.
_CHUNK_ENTRIES = 2**17
_COLUMNS = ("row_starts", "columns", "values")


class SparseWriter:
    """Appends CSR blocks to one part."""

    def __init__(self, folder: Folder, dtype: np.dtype) -> None:
        self._folders = [folder / name for name in _COLUMNS]
        self._dtypes = np.dtype(np.int64), np.dtype(np.int32), dtype
        self._rechunkers = [Rechunker(_CHUNK_ENTRIES) for _ in _COLUMNS]
        self._written = [0, 0, 0]
        self._n_entries = 0
        self._push(0, np.zeros(1, np.int64))

    def append(self, block: sparse.csr_array) -> None:
        for at, values in enumerate((block.indptr[1:].astype(np.int64) + self._n_entries, block.indices, block.data)):
            self._push(at, values)
        self._n_entries += block.nnz

    def finish(self) -> None:
        for at, rechunker in enumerate(self._rechunkers):
            for rest in rechunker.drain():
                self._write(at, rest)
            self._array(at).create()

    def _push(self, at: int, values: np.ndarray) -> None:
        for chunk in self._rechunkers[at].push(values):
            self._write(at, chunk)

    def _write(self, at: int, chunk: np.ndarray) -> None:
        self._written[at] += len(chunk)
        self._array(at).write(self._written[at] - len(chunk), chunk)

    def _array(self, at: int) -> Array:
        return Array.new(self._folders[at], (self._written[at],), self._dtypes[at], _CHUNK_ENTRIES)


@dataclass(frozen=True)
class SparseRows:
    """Picklable. Every part but the last has `part_rows` rows.

    prepare : applied to each block that is read; it scales or normalises the input.
    """

    parts: tuple[Folder, ...]
    part_rows: int
    shape: tuple[int, int]
    prepare: Callable[[sparse.csr_array], sparse.csr_array] | None = None

    def read(self, start: int, stop: int) -> sparse.csr_array:
        """Rows start..stop as float64."""
        stop = min(stop, self.shape[0])
        blocks = [
            self._read_part(self.parts[at], max(start - at * self.part_rows, 0), stop - at * self.part_rows)
            for at in range(start // self.part_rows, (stop - 1) // self.part_rows + 1)
        ]
        block = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
        return block if self.prepare is None else self.prepare(block)

    def _read_part(self, folder: Folder, start: int, stop: int) -> sparse.csr_array:
        starts, columns, values = (Array.open(folder / name) for name in _COLUMNS)
        indptr = starts.read(start, stop + 1)
        first, last = int(indptr[0]), int(indptr[-1])
        parts = (
            values.read(first, last).astype(np.float64),
            columns.read(first, last),
            (indptr - first).astype(np.int32),
        )
        return sparse.csr_array(parts, (len(indptr) - 1, self.shape[1]))

    def lengths(self) -> np.ndarray:
        """The number of stored entries in each row."""
        return np.concatenate([np.diff(Array.open(part / _COLUMNS[0]).read()) for part in self.parts])


def rows_within(lengths: np.ndarray, most_entries: int) -> int:
    """A number of rows such that no run of that many has more than `most_entries`; 1 at the least."""
    ends = np.concatenate([[0], np.cumsum(lengths)])
    step = len(lengths)
    while step > 1 and (ends[step:] - ends[:-step]).max() > most_entries:
        step = step * 3 // 4
    return step
