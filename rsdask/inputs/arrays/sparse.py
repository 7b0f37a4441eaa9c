"""Sparse matrices, read as blocks of CSR rows whatever their stored form."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.rows import MOST_BLOCK_BYTES, count_slice, working_dtype
from rsdask.inputs.options import MAX_ROWS, MAX_SPARSE_FEATURES, check_limit
from rsdask.inputs.source import Granules, Span

_ENTRY_BYTES = 64  # a value and its indices, and the copies made while they are checked and sorted
_MOST_COUNTED_ROWS = 2**22


class SparseInput:
    """`parts` slice like NumPy arrays: data, indices and indptr for "csr" and "csc"; data, row and col for "coo"."""

    def __init__(self, form: str, shape: Any, parts: Mapping[str, Any], name: str) -> None:
        self.form, self.parts, self.name = form, parts, name
        if len(shape) != 2 or min(shape) < 0:
            raise InputError(f"{name} has the shape {tuple(map(int, shape))}; rsdask needs rows and columns.")
        self.stored_shape = self.shape = (int(shape[0]), int(shape[1]))
        check_limit(name, "rows", self.shape[0], MAX_ROWS if form == "csr" else MAX_SPARSE_FEATURES)
        check_limit(name, "columns", self.shape[1], MAX_SPARSE_FEATURES)
        if self.shape[1] == 0:
            raise InputError(f"{name} has no columns.")
        dtype = working_dtype(parts["data"].dtype, name)
        self.dtype = np.dtype(np.float32) if dtype == np.float16 else dtype  # SciPy has no float16
        self.n_entries = int(parts["data"].shape[0])
        lengths = {"row": self.n_entries, "col": self.n_entries}
        if form != "coo":
            lengths = {"indices": self.n_entries, "indptr": self.shape[form == "csc"] + 1}
        if any(tuple(parts[key].shape) != (n,) or parts[key].dtype.kind not in "iu" for key, n in lengths.items()):
            raise self._damaged("its parts do not fit its shape")

    @property
    def stored(self) -> list[Any]:
        return [self.parts[key] for key in ("data", "indices", "indptr") if key in self.parts]

    def granules(self) -> Granules:
        return Granules.whole(self.shape[0])

    def blocks(self, max_bytes: int, span: Span) -> Iterator[tuple[int, Any]]:
        """The first row and the CSR array of each block. All rows are one granule, so any span holds them all."""
        n_entries = max(1, min(max_bytes, MOST_BLOCK_BYTES) // _ENTRY_BYTES)
        for start, block in self._by_rows(n_entries) if self.form == "csr" else self._by_scans(n_entries):
            block.sum_duplicates()
            yield start, block

    def _by_rows(self, n_entries: int) -> Iterator[tuple[int, Any]]:
        from scipy import sparse

        for first in range(0, self.shape[0], n_entries):
            pointers = self._pointers(first, first + n_entries + 1)
            for start, stop in _ranges(pointers, n_entries):
                entries = slice(int(pointers[start]), int(pointers[stop]))
                values = np.array(self.parts["data"][entries], self.dtype)
                count_slice(self.parts["data"], entries.start, entries.stop)
                stored = (values, self._indices("indices", entries, 1), pointers[start : stop + 1] - pointers[start])
                yield first + start, sparse.csr_array(stored, shape=(stop - start, self.shape[1]))

    def _by_scans(self, n_entries: int) -> Iterator[tuple[int, Any]]:
        """Rows are scattered through the file, so each block costs one scan of it."""
        from scipy import sparse

        pointers = self._pointers(0, self.shape[1] + 1) if self.form == "csc" else None
        row_key = "row" if pointers is None else "indices"
        scans = [slice(start, min(start + n_entries, self.n_entries)) for start in range(0, self.n_entries, n_entries)]
        group = -(-self.shape[0] // _MOST_COUNTED_ROWS) or 1
        counts = np.zeros(-(-self.shape[0] // group), np.int64)
        for entries in scans:
            counts += np.bincount(self._indices(row_key, entries, 0) // group, minlength=len(counts))
        for first, last in _ranges(np.concatenate([[0], np.cumsum(counts + group)]), n_entries):
            start, stop = first * group, min(last * group, self.shape[0])
            found = [(np.empty(0, self.dtype), np.empty(0, np.int64), np.empty(0, np.int64))]
            for entries in scans:
                rows = self._indices(row_key, entries, 0)
                inside = np.flatnonzero((rows >= start) & (rows < stop))
                if len(inside):
                    if pointers is None:
                        columns = self._indices("col", entries, 1)[inside]
                    else:
                        columns = np.searchsorted(pointers, entries.start + inside, side="right") - 1
                    count_slice(self.parts["data"], entries.start, entries.stop)
                    found.append((np.asarray(self.parts["data"][entries], self.dtype)[inside], rows[inside], columns))
            values, rows, columns = (np.concatenate(part) for part in zip(*found, strict=True))
            yield start, sparse.csr_array((values, (rows - start, columns)), shape=(stop - start, self.shape[1]))

    def _pointers(self, start: int, stop: int) -> np.ndarray:
        pointers = np.asarray(self.parts["indptr"][start:stop], np.int64)
        ends_early = stop >= self.parts["indptr"].shape[0] and pointers[-1] != self.n_entries
        if ends_early or (start == 0 and pointers[0]) or pointers[-1] > self.n_entries or (np.diff(pointers) < 0).any():
            raise self._damaged("indptr does not rise from 0 to the number of entries")
        return pointers

    def _indices(self, key: str, entries: slice, axis: int) -> np.ndarray:
        """SciPy's compiled code trusts indices, so they are checked first."""
        indices = np.asarray(self.parts[key][entries])
        count_slice(self.parts[key], entries.start, entries.stop)
        if len(indices) and (indices.min() < 0 or indices.max() >= self.shape[axis]):
            raise self._damaged(f"an index lies outside its shape {self.shape}")
        return indices.astype(np.int32)

    def _damaged(self, why: str) -> InputError:
        return InputError(f"{self.name} is a damaged sparse matrix: {why}.", "Save it again.")


class DaskSparse(SparseInput):
    """A Dask array of sparse blocks, as `anndata.experimental.read_lazy` gives."""

    def __init__(self, array: Any, name: str) -> None:
        self._array, self.name, self.parts = array.rechunk({1: -1}), name, {}
        self.stored_shape = self.shape = array.shape
        self.dtype = working_dtype(array.dtype, name)

    def blocks(self, max_bytes: int, span: Span) -> Iterator[tuple[int, Any]]:
        for first, block in zip(np.cumsum([0, *self._array.chunks[0]]), self._array.blocks, strict=False):
            for at, rows in from_scipy(block.compute(), self.name).blocks(max_bytes, span):
                yield int(first) + at, rows


def from_scipy(matrix: Any, name: str) -> SparseInput:
    rows = (matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix).tocsr()
    used = slice(0, rows.nnz)
    return SparseInput(
        "csr", rows.shape, {"data": rows.data[used], "indices": rows.indices[used], "indptr": rows.indptr}, name
    )


def _ranges(pointers: np.ndarray, n_entries: int) -> Iterator[tuple[int, int]]:
    """Ranges of rows with at most `n_entries` entries, or of one row."""
    start = 0
    while start < len(pointers) - 1:
        stop = max(start + 1, int(np.searchsorted(pointers, pointers[start] + n_entries, side="right")) - 1)
        yield start, stop
        start = stop


def as_array(value: Any, name: str) -> Any:
    if hasattr(value, "tocsr"):
        return from_scipy(value, name)
    if hasattr(getattr(value, "_meta", None), "tocsr"):
        return DaskSparse(value, name)
    if hasattr(value, "to_memory"):  # a sparse matrix that is backed by its file
        return SparseInput(value.format, value.shape, value.group, name)
    return value if hasattr(value, "dtype") else np.asarray(value)
