"""--metric precomputed: a full or a sparse matrix of distances."""

from typing import Any

from rsdask.errors import InputError
from rsdask.inputs.matrices.dense import DenseMatrix
from rsdask.inputs.matrices.opening import open_matrix
from rsdask.inputs.options import ReadOptions
from rsdask.options import Options, Resources
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.session import Session
from rsdask.spaces.matrix.ingest import (
    block_bytes,
    ingest_dense,
    ingest_sparse,
    stored_dense,
    stored_sparse,
)
from rsdask.spaces.matrix.space import MatrixSpace
from rsdask.spaces.matrix.sparse import GraphSpace
from rsdask.spaces.pairwise import costs as projection
from rsdask.spaces.pairwise.building import build_tree
from rsdask.spaces.pairwise.centroids import SquaresGeometry
from rsdask.spaces.pairwise.tiles import InputSquares
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.run import INPUT


class MatrixKind:
    def __init__(self, data: Any, options: Options, reading: ReadOptions, resources: Resources) -> None:
        if options.search not in ("auto", "exact"):
            raise InputError(f"A distance matrix is searched exactly; leave out --search {options.search}.")
        self._options, self._matrix = options, open_matrix(data, reading)
        if options.linkage == "ward" and not isinstance(self._matrix, DenseMatrix):
            raise _incomplete(self._matrix.name, "is sparse")

    def demand(self, record: Record | None = None) -> Demand:
        matrix = self._matrix
        if isinstance(matrix, DenseMatrix):
            return projection.matrix_demand(self._options, matrix.n_rows, matrix.dtype.itemsize)
        return projection.sparse_matrix_demand(self._options, matrix.shape[0], matrix.n_entries)

    def plan(self, budget: Budget) -> Record:
        matrix, options = self._matrix, self._options
        if isinstance(matrix, DenseMatrix):
            return projection.project_matrix(options, matrix.n_rows, matrix.dtype.itemsize, block_bytes(budget))
        least = budget.demand.least_task_bytes
        return projection.project_sparse_matrix(options, matrix.shape[0], matrix.n_entries, least)

    def ingest(self, session: Session, folder: Folder | None) -> Record:
        if not isinstance(self._matrix, DenseMatrix):
            return ingest_sparse(session, self._matrix, folder)
        record = ingest_dense(session, self._matrix, folder)
        if record["has_infinity"] and self._options.linkage == "ward":
            raise _incomplete(self._matrix.name, "has infinite entries")
        return record

    def build(self, session: Session) -> Record:
        if not isinstance(self._matrix, DenseMatrix):
            return build_tree(session, GraphSpace(session, stored_sparse(session.run)), None)
        record, squares = session.run.part_record(INPUT), InputSquares(stored_dense(session.run))
        geometry = None if record["has_infinity"] else SquaresGeometry(session, lambda _, groups: (squares, groups))
        return build_tree(session, MatrixSpace(session, squares, record["n_zeros"] > 0), geometry)


def _incomplete(name: str, fault: str) -> InputError:
    return InputError(f"--linkage ward needs every distance, and {name} {fault}. Use --linkage graph or midpoint.")
