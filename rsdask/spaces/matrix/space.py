"""--metric precomputed: a full or a sparse matrix of distances."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from rsdask.core.agglomeration import first_joined
from rsdask.core.squares import root_squares, squares_of, without_copies
from rsdask.errors import InputError
from rsdask.inputs.matrices.distances import DenseMatrix
from rsdask.inputs.matrices.opening import open_matrix
from rsdask.inputs.options import ReadOptions
from rsdask.neighbours.copies import Copies, find_copies, save_first_copies
from rsdask.neighbours.graph import NeighbourGraph, store_lists, stored_lists
from rsdask.options import Options
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.costs import Cost, Plan
from rsdask.runtime.session import Session
from rsdask.search.lists import empty_lists, merge_lists
from rsdask.spaces.clusters import SHRINK, nodes_stage, supporting_pairs, tree_bytes
from rsdask.spaces.costs import moving_share
from rsdask.spaces.matrix.ingest import (
    block_bytes,
    ingest_dense,
    ingest_sparse,
    stored_dense,
    stored_sparse,
    strip_bytes,
)
from rsdask.spaces.pairwise import sizing
from rsdask.spaces.pairwise.centroids import TiledCentroids, reduce_to_roots, reduction_bytes
from rsdask.spaces.pairwise.scan import list_bytes, matrix_neighbours, scan_cost, zero_distance_copies
from rsdask.spaces.pairwise.tiles import Grid, Squares
from rsdask.spaces.space import Centroids, SearchedSpace, Space
from rsdask.store.arrays import row_ranges
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord

_ROWS_AT_ONCE = 2**14
# While a sparse matrix is checked and made symmetric, for each entry as it was given; and while it is reduced.
_SPARSE_ENTRY_BYTES, _SPARSE_ROW_BYTES = 130, 48


def open_matrix_space(data: Any, options: Options, reading: ReadOptions) -> Space:
    if options.search not in ("auto", "exact"):
        raise InputError("A distance matrix is searched exactly;", f"leave out --search {options.search}.")
    matrix = open_matrix(data, reading)
    if isinstance(matrix, DenseMatrix):
        return MatrixSpace(options, matrix)
    if options.linkage == "ward":
        raise _incomplete(matrix.name, "is sparse")
    return SparseMatrixSpace(options, matrix)


def _incomplete(name: str, fault: str) -> InputError:
    return InputError(f"--linkage ward needs every distance, and {name} {fault}.", "Use --linkage graph or midpoint.")


class MatrixSpace(SearchedSpace):
    """Each level's matrix is reduced from the one below."""

    def shape(self, record: InputRecord | None = None) -> tuple[int, int]:
        return self.source.n_rows, 0

    def demand(self, record: InputRecord | None = None) -> Demand:
        least = max(strip_bytes(self._grid, self.source.dtype), reduction_bytes(self._grid))
        return sizing.rows_demand(self.options, self.source.n_rows, self.source.n_rows, least)

    @property
    def _grid(self) -> Grid:
        return Grid.for_storing(self.source.n_rows, self.options.block_rows)

    def plan(self, budget: Budget) -> Plan:
        """The levels above the second add little, as each matrix is a tenth of the one below."""
        options, grid, dtype = self.options, self._grid, self.source.dtype
        stored, whole = grid.stored_values * dtype.itemsize, grid.n_nodes**2 * dtype.itemsize
        # Reading is done alone, so half of its block is charged to each of two tasks.
        cost = Cost(strip_bytes(grid, dtype) + min(block_bytes(budget), whole) // 2, whole + 2 * stored)
        cost += scan_cost(grid, sizing.list_length(options), 24 * grid.side**2, stored)
        if options.linkage != "graph":
            sums, roots = (4 * SHRINK * grid.n_nodes**2 * share for share in (moving_share(options), SHRINK))
            cost += Cost(reduction_bytes(grid), 2 * (stored + sums) + roots, sums + roots)
        return {
            "n_rows": grid.n_nodes,
            "n_features": None,
            "blocks": grid.n_strips,
            "block_rows": grid.side,
            "store_bytes": stored + tree_bytes(grid.n_nodes),
            "cost": cost,
        }

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        record = ingest_dense(session, self.source, folder)
        if record["has_infinity"] and self.options.linkage == "ward":
            raise _incomplete(self.source.name, "has infinite entries")
        return record

    @property
    def has_centroids(self) -> bool:
        return not self.run.input_record()["has_infinity"]

    def _squares(self, number: int) -> Squares:
        if number == 1:
            return Squares.of_distances(stored_dense(self.run))
        return Squares.open(self.session.scratch(nodes_stage(number)))

    def copies(self) -> Copies:
        return find_copies(self.session, self._join_zeros if self.run.input_record()["n_zeros"] else lambda *_: 0)

    def _join_zeros(self, folder: Folder, work: str) -> int:
        return save_first_copies(folder, zero_distance_copies(self.session, work, self._squares(1)))

    def neighbours(self, number: int, k: int) -> NeighbourGraph:
        copies = self.copies() if number == 1 else Copies()
        return matrix_neighbours(self.session, f"{number}/graph", self._squares(number), k, copies)

    def form_roots(self, number: int) -> None:
        if not self.session.is_done(stage := nodes_stage(number + 1)):
            self.session.once(stage, partial(reduce_to_roots, self.session, self._squares(number), number))

    def centroids(self, stage: str, groups: np.ndarray) -> Centroids:
        return TiledCentroids(self._squares(1)).of_rows(self.session, stage, groups)


class SparseMatrixSpace(SearchedSpace):
    """The entries are held in the coordinator's memory, and shrink with each level.

    No roots are kept in scratch space: on resume, each committed level reduces the input again in one pass.
    """

    _number = 1

    def shape(self, record: InputRecord | None = None) -> tuple[int, int]:
        return self.source.shape[0], 0

    def demand(self, record: InputRecord | None = None) -> Demand:
        n_rows = self.source.shape[0]
        held = _SPARSE_ENTRY_BYTES * self.source.n_entries + 2 * list_bytes(n_rows, sizing.list_length(self.options))
        return sizing.rows_demand(self.options, n_rows, 0, 0, held + _SPARSE_ROW_BYTES * n_rows)

    def plan(self, budget: Budget) -> Plan:
        """No task runs but those of graph linkage."""
        n_rows, n_entries = self.source.shape[0], self.source.n_entries
        stored, lists = 2 * 12 * n_entries + 8 * n_rows, list_bytes(n_rows, sizing.list_length(self.options))
        cost = Cost(0, 12 * n_entries + 3 * stored + lists, lists, lists)
        return {
            "n_rows": n_rows,
            "n_features": None,
            "blocks": 1,
            "store_bytes": stored + tree_bytes(n_rows),
            "cost": cost,
        }

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        return ingest_sparse(session, self.source, folder)

    @property
    def has_centroids(self) -> bool:
        return False

    def centroids(self, stage: str, groups: np.ndarray) -> Centroids:
        raise TypeError("a sparse matrix has no centroids")

    @cached_property
    def _squares(self) -> sparse.csr_array:
        """Among the nodes of level `_number`."""
        squares, first = self._input_squares(), self.copies().first
        return squares if first is None else without_copies(squares, first.read())

    def _input_squares(self) -> sparse.csr_array:
        distances = stored_sparse(self.run)
        return sparse.csr_array((squares_of(distances.data), distances.indices, distances.indptr), distances.shape)

    def copies(self) -> Copies:
        return find_copies(self.session, self._join_zeros)

    def _join_zeros(self, folder: Folder, work: str) -> int:
        squares = self._input_squares()
        zeros = np.flatnonzero(squares.data == 0)
        rows = np.searchsorted(squares.indptr, zeros, side="right") - 1
        return save_first_copies(folder, first_joined(squares.shape[0], rows, squares.indices[zeros]))

    def neighbours(self, number: int, k: int) -> NeighbourGraph:
        squares, stage = self._squares, f"{number}/graph"
        with self.session.timing(f"{number}/search"):
            lists = empty_lists(np.arange(squares.shape[0]), k, self.options.seed)
            for start, stop in row_ranges(squares.shape[0], _ROWS_AT_ONCE):
                entries = squares[start:stop].tocoo()
                rows, columns = (nodes.astype(np.int64) for nodes in entries.coords)
                merge_lists(lists, rows + start, columns[:, None], entries.data[:, None])
            store_lists(self.session, stage, lists, squares.shape[0])
        return stored_lists(self.session, stage, squares.shape[0], k, {"engine": "matrix", "recall": 1.0})

    def form_roots(self, number: int) -> None:
        with self.session.timing(f"{number + 1}/roots"):
            while self._number <= number:
                self._squares = root_squares(self._squares, *supporting_pairs(self.run, self._number))
                self._number += 1
