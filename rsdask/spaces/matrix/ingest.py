"""Check a distance matrix and keep it in the store.

A full matrix is kept as its upper triangle. The copy is also what lets every entry be compared with its mirror
image while the input is read just once, from top to bottom.
"""

from dataclasses import asdict

import numpy as np
import xxhash
from scipy import sparse

from rsdask.inputs.matrices.distances import DenseMatrix, SparseMatrix, block_places, not_distances, symmetric_distances
from rsdask.inputs.options import ReadOptions
from rsdask.runtime.budget import Budget
from rsdask.runtime.session import Session
from rsdask.spaces.pairwise.tiles import Grid, Triangle
from rsdask.spaces.sparse.rows import SparseRows, SparseWriter
from rsdask.store.arrays import as_bytes
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord
from rsdask.store.rownames import RowNamesWriter
from rsdask.store.run import INPUT, Run

DISTANCES = "distances"
DENSE_KIND, SPARSE_KIND = "matrix", "sparse matrix"
_MOST_BLOCK_BYTES = 2**28


def block_bytes(budget: Budget) -> int:
    """How much of the input is read at a time, at the most."""
    return min(_MOST_BLOCK_BYTES, budget.task_bytes // 4)


def strip_bytes(grid: Grid, dtype: np.dtype) -> int:
    """Reading holds two strips and their masks."""
    return grid.side * grid.n_nodes * (2 * dtype.itemsize + 3) * 4 // 3


def ingest_dense(session: Session, matrix: DenseMatrix, folder: Folder | None) -> InputRecord:
    grid = Grid.for_storing(matrix.n_rows, session.options.block_rows)
    stored = folder and Triangle.at(folder / DISTANCES, grid, matrix.dtype)
    digest = xxhash.xxh3_128(matrix.dtype.name.encode())

    n_zeros, has_infinity = 0, False
    with session.timing("0/read", grid.n_strips) as advance:
        for i, (top, strip, checker) in enumerate(matrix.strips(grid.side, block_bytes(session.budget))):
            digest.update(as_bytes(strip).data)
            for j in range(i + 1) if stored and not matrix.condensed else ():
                tile = strip[:, grid.strip(j)]
                mirrored = tile if i == j or not stored else stored.read(j, i)
                checker.symmetry(tile, mirrored.T.copy(), block_places(top, j * grid.side, tile.shape[1]))
            for j in range(i, grid.n_strips):
                tile = strip[:, grid.strip(j)]
                n_zeros += int(np.count_nonzero(np.triu(tile == 0, 1) if i == j else tile == 0))
                has_infinity |= bool(tile.max() == np.inf)
                if stored:
                    stored.write(i, j, np.triu(tile, 1) if i == j else tile)
            advance(i + 1)
    if stored:
        stored.array.create()
    record = _record(DENSE_KIND, matrix, matrix.n_rows, matrix.ids, digest, folder)
    return record | {"dtype": matrix.dtype.name, "n_zeros": n_zeros, "has_infinity": has_infinity}


def ingest_sparse(session: Session, matrix: SparseMatrix, folder: Folder | None) -> InputRecord:
    with session.timing("0/read"):
        entries, ids = matrix.load()
        distances = symmetric_distances(entries, matrix.name, ids)
        del entries
        if sign := not_distances(distances):
            ReadOptions(as_is=matrix.reading.as_is).doubt(
                f"{matrix.name} seems to hold similarities, not distances: {sign}.",
                'Give --network, not --metric; or, from scikit-learn\'s kneighbors_graph, ask for mode="distance".',
            )
        digest = xxhash.xxh3_128(distances.dtype.name.encode())
        for values in (distances.indptr.astype(np.int64), distances.indices.astype(np.int32), distances.data):
            digest.update(as_bytes(values).data)
        if folder:
            SparseWriter(folder, distances.dtype).append(distances).finish()
    record = _record(SPARSE_KIND, matrix, matrix.shape[0], ids, digest, folder)
    return record | {"n_entries": matrix.n_entries}


def _record(
    kind: str,
    matrix: DenseMatrix | SparseMatrix,
    n_rows: int,
    ids: list[str] | None,
    digest: xxhash.xxh3_128,
    folder: Folder | None,
) -> InputRecord:
    names = RowNamesWriter(folder)
    if ids is None:
        names.append(n_rows)
    else:
        import pyarrow as pa

        names.append(n_rows, pa.array(ids, pa.large_string()))
    record = names.finish()
    digest.update(record["names_digest"].encode())
    return {
        **record,
        "kind": kind,
        "name": matrix.name,
        "n_rows": n_rows,
        "n_features": None,
        "reading": asdict(matrix.reading),
        "fingerprint": digest.hexdigest(),
    }


def stored_dense(run: Run) -> Triangle:
    return Triangle.open(run.part(INPUT) / DISTANCES, run.input_record()["n_rows"])


def stored_sparse(run: Run) -> sparse.csr_array:
    n_rows = run.input_record()["n_rows"]
    return SparseRows((run.part(INPUT),), n_rows, (n_rows, n_rows)).read(0, n_rows)
