"""A sparse matrix of distances, such as a kNN graph. A stored zero is a distance; an absent entry is infinite."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rsdask.errors import InputError
from rsdask.inputs.arrays.rows import working_dtype
from rsdask.inputs.location import Location, reading_errors
from rsdask.inputs.matrices.checks import Checker, typical_distance
from rsdask.inputs.source import Reading

_HEADER_BYTES = 2**20


@dataclass(frozen=True)
class SparseMatrix:
    """load : gives the matrix as stored, and the ids of its rows if it has any."""

    name: str
    shape: tuple[int, int]
    n_entries: int
    reading: Reading
    load: Callable[[], tuple[Any, list[str] | None]]


def open_matrix_market(location: Location) -> SparseMatrix | np.ndarray:
    from scipy.io import mminfo, mmread

    def read(parse: Callable[[Any], Any]) -> Any:
        # From memory, since SciPy's reader aborts the process if the file that it was given is closed first.
        with reading_errors(location.name), location.open() as file:
            return parse(io.BytesIO(file.read(_HEADER_BYTES if parse is mminfo else -1)))

    def load() -> Any:
        return read(partial(mmread, spmatrix=False))

    n_rows, n_columns, n_entries, form, field, symmetry = read(mminfo)
    if field not in ("real", "double", "integer"):
        raise InputError(f"{location.name} holds {field} entries, not distances. If it is a network, use --network.")
    if location.compression() is None and n_entries > location.size():
        raise InputError(f"{location.name} is truncated: its header promises {n_entries:,} entries. Copy it again.")
    if form == "array":
        return np.asarray(load())
    n_entries *= 1 if symmetry == "general" else 2
    return SparseMatrix(location.name, (n_rows, n_columns), n_entries, Reading("mtx"), lambda: (load(), None))


def symmetric_distances(stored: Any, name: str, ids: list[str] | None) -> sparse.csr_array:
    """Checked finite distances in both directions, without the diagonal. One direction is enough in `stored`."""
    entries = sparse.csr_array(stored, dtype=working_dtype(stored.dtype, name), copy=True)
    entries.sum_duplicates()
    checker = Checker(name, entries.dtype, typical_distance(entries.data[:100_000]), ids)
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
