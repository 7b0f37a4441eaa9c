"""Queries on a distance matrix."""

from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.source import Reading
from rsdask.spaces.matrix.ingest import stored_dense
from rsdask.spaces.queries import Grouping, Matches, Search, Tally
from rsdask.spaces.querying import DistanceQueries
from rsdask.spaces.space import SearchedSpace
from rsdask.store.run import Run


class DistancesSpace(SearchedSpace, DistanceQueries):
    """What full and sparse matrices share. A new row is its distances to the stored ones, as far as present."""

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


def between_stored(run: Run, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Entries of the full matrix. Each tile that holds some is read once for each side."""
    distances, table = stored_dense(run), np.empty((len(a), len(b)))
    (own, rows), (other, columns) = np.divmod(a, distances.grid.side), np.divmod(b, distances.grid.side)
    for i in np.unique(own).tolist():
        for j in np.unique(other).tolist():
            tile = distances.read(i, j) if i <= j else distances.read(j, i).T
            table[np.ix_(own == i, other == j)] = tile[np.ix_(rows[own == i], columns[other == j])]
    return table


def tally_matrix(run: Run, cut: Grouping, sizes: np.ndarray) -> Tally:
    """From all stored distances, in one pass."""
    distances, labels = stored_dense(run), cut.of_range(0, run.row_names().n_input_rows)
    grid, sums, weights = distances.grid, np.zeros(len(labels)), cut.weights.read(0, len(labels))
    for i in range(grid.n_strips):
        for j in range(i, grid.n_strips):
            same = labels[grid.strip(i), None] == labels[grid.strip(j)]
            if same.any():
                squares = np.where(same, distances.read(i, j), 0).astype(np.float64) ** 2
                sums[grid.strip(i)] += (squares * weights[grid.strip(j)]).sum(axis=1)
                sums[grid.strip(j)] += (squares * weights[grid.strip(i), None]).sum(axis=0) if i != j else 0
    tally, rows = Tally(cut.n_groups), np.flatnonzero(labels >= 0)
    tally.offer(labels[rows], rows, sums[rows] / sizes[labels[rows]] / 2, weights[rows])
    return tally
