"""A sparse matrix of distances, such as a kNN graph. A stored zero is a distance; an absent entry is infinite."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rsdask.errors import InputError
from rsdask.inputs.arrays.rows import working_dtype
from rsdask.inputs.location import Location
from rsdask.inputs.matrices.checks import MatrixChecker, not_square, typical_distance
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading


@dataclass(frozen=True)
class SparseMatrix:
    """load : gives the matrix as stored, and the ids of its rows if it has any."""

    name: str
    shape: tuple[int, int]
    n_entries: int
    reading: Reading
    load: Callable[[], tuple[Any, list[str] | None]]


def open_matrix_market(location: Location, options: ReadOptions) -> SparseMatrix | np.ndarray:
    from rsdask.inputs.text.matrix_market import MatrixMarket

    file, name = MatrixMarket(location, options), location.name

    if file.field == "pattern":
        raise InputError(f"{name} holds pattern entries, not distances.", "If it is a network, use --network.")
    if file.shape[0] != file.shape[1]:
        raise not_square(name, *file.shape)
    if file.dense:
        return np.asarray(file.load())
    n_entries = file.n_entries * (1 if file.symmetry == "general" else 2)
    return SparseMatrix(name, file.shape, n_entries, Reading("mtx"), lambda: (file.load(), None))


def symmetric_distances(stored: Any, name: str, ids: list[str] | None) -> sparse.csr_array:
    """Checked finite distances in both directions, without the diagonal. One direction is enough in `stored`."""
    entries = sparse.csr_array(stored, dtype=working_dtype(stored.dtype, name), copy=True)
    entries.sum_duplicates()
    checker = MatrixChecker(name, entries.dtype, typical_distance(entries.data[:100_000]), ids)
    checker.diagonal(entries.diagonal())
    rows, columns = entries.tocoo(copy=False).coords
    values = checker.values(entries.data, lambda entry: (rows[entry], columns[entry]))

    # Sparse arithmetic drops zeros, so it is done on the entries' numbers, counted from 1.
    wanted = (rows != columns) & (values < np.inf)
    numbers = np.arange(1, len(values) + 1) * wanted
    numbered = sparse.csr_array((numbers, columns, entries.indptr), entries.shape)
    paired = numbered * (len(values) + 1) + numbered.T
    del numbers, numbered, wanted
    own, mirrored = paired.data // (len(values) + 1), paired.data % (len(values) + 1)
    own = np.where(own > 0, own, mirrored) - 1
    mirrored = np.where(mirrored > 0, mirrored - 1, own)
    checker.symmetry(values[own], values[mirrored], lambda entry: (rows[own[entry]], columns[own[entry]]))
    return sparse.csr_array((values[np.minimum(own, mirrored)], paired.indices, paired.indptr), entries.shape)
