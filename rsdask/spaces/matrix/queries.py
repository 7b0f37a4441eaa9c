"""Queries on a distance matrix."""

from functools import cached_property
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.source import Reading
from rsdask.runtime.session import Session
from rsdask.spaces.matrix.ingest import stored_dense, stored_sparse
from rsdask.spaces.queries import DistanceQueries, Grouping, Matches, Search, Tally


class MatrixQueries(DistanceQueries):
    """A new row is its distances to the stored ones, as far as present."""

    def stored_reading(self) -> Reading:
        """Columns of distances that carry the stored ids are matched by them."""
        names = self.run.row_names()
        ids = names.ids(0, names.n_input_rows).to_pylist() if names.has_ids else []
        return Reading("matrix", ids if ids and len(set(ids)) == len(ids) else None)

    def query_width(self) -> tuple[int, str]:
        return self.run.row_names().n_input_rows, "Give each new row's distance to every stored row."

    def prepare(self, values: Any) -> Any:
        if values.min() < 0:
            raise InputError(
                f"A distance cannot be {values.min()}.", "Give distances to the stored rows, not similarities."
            )
        return values

    def take(self, rows: np.ndarray) -> Any:
        return rows

    def nearest_rows(self, queries: Any, search: Search) -> Matches:
        if isinstance(queries, np.ndarray):
            return Matches(queries.argmin(axis=1), queries.min(axis=1).astype(np.float64))
        counts = np.diff(queries.indptr)
        order = np.lexsort((queries.indices, queries.data, np.repeat(np.arange(len(counts)), counts)))
        rows, distances = np.zeros(len(counts), np.int64), np.full(len(counts), np.inf)
        least = order[queries.indptr[:-1][counts > 0]]
        rows[counts > 0], distances[counts > 0] = queries.indices[least], queries.data[least]
        return Matches(rows, distances)

    def between(self, a: Any, b: Any) -> np.ndarray:
        """Each tile that holds some is read once for each side."""
        distances, table = stored_dense(self.run), np.empty((len(a), len(b)))
        (own, rows), (other, columns) = np.divmod(a, distances.grid.side), np.divmod(b, distances.grid.side)
        for i, j in product(np.unique(own).tolist(), np.unique(other).tolist()):
            tile = distances.read(i, j) if i <= j else distances.read(j, i).T
            table[np.ix_(own == i, other == j)] = tile[np.ix_(rows[own == i], columns[other == j])]
        return table

    def tally(self, session: Session, cut: Grouping, sizes: np.ndarray) -> Tally | None:
        return session.compute("centres", self._tally, [(cut, sizes)])[0]

    def _tally(self, cut: Grouping, sizes: np.ndarray) -> Tally:
        """From all stored distances, in one pass."""
        distances = stored_dense(self.run)
        grid = distances.grid
        labels, weights, sums = cut.of_range(0, grid.n_nodes), cut.weights.read(0, grid.n_nodes), np.zeros(grid.n_nodes)
        for i, j in combinations_with_replacement(range(grid.n_strips), 2):
            same = labels[grid.strip(i), None] == labels[grid.strip(j)]
            if same.any():
                squares = np.where(same, distances.read(i, j), 0).astype(np.float64) ** 2
                sums[grid.strip(i)] += (squares * weights[grid.strip(j)]).sum(axis=1)
                sums[grid.strip(j)] += (squares * weights[grid.strip(i), None]).sum(axis=0) if i != j else 0
        tally, rows = Tally(len(sizes)), np.flatnonzero(labels >= 0)
        tally.offer(labels[rows], rows, sums[rows] / sizes[labels[rows]] / 2, weights[rows])
        return tally


class SparseMatrixQueries(MatrixQueries):
    @cached_property
    def _entries(self) -> Any:
        return stored_sparse(self.run)

    def between(self, a: Any, b: Any) -> np.ndarray:
        entries, table = self._entries[a][:, b].tocoo(), np.full((len(a), len(b)), np.inf)
        table[entries.coords] = entries.data
        return table

    def tally(self, session: Session, cut: Grouping, sizes: np.ndarray) -> None:
        """Most distances within a cluster are not known."""
