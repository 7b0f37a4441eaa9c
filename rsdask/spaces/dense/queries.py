"""Queries on dense rows under the Euclidean metric and those that come down to it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rsdask.runtime.session import Session
from rsdask.search.lists import kernel_dtype
from rsdask.spaces.dense.centres import tally_centroids
from rsdask.spaces.dense.index import indexed_nearest
from rsdask.spaces.dense.nearest import EuclideanSearch, bytes_per_query
from rsdask.spaces.dense.vectors import open_vectors, stored_transform
from rsdask.spaces.queries import Grouping, Limits, Matches, RowQueries, Search, Span, Tally
from rsdask.spaces.sphere import on_sphere
from rsdask.store.arrays import row_ranges, rows_per_chunk

_SPAN_BLOCKS = 4


class DenseQueries(RowQueries):
    @cached_property
    def rows(self) -> Any:
        return open_vectors(self.run)

    @cached_property
    def unit(self) -> float:
        return stored_transform(self.run).unit

    def block_rows(self, limits: Limits) -> int:
        return limits.block_rows(self.rows)

    def prepare(self, values: Any) -> Any:
        if self.options.metric == "haversine":
            return on_sphere(values)
        transform = stored_transform(self.run)
        # What overflows is refused afterwards, by row.
        with np.errstate(over="ignore", invalid="ignore"):
            points = transform.apply(values if isinstance(values, np.ndarray) else values.toarray())
        if transform.normalise:
            points[~points.any(axis=1)] = np.nan
        return points

    def query_bytes(self, values: Any, search: Search) -> int:
        if search.index or not self.has_points:
            # As read, as scaled, and in float64.
            return int(values.shape[0] * (24 * values.shape[1] + 160))
        itemsize = max(kernel_dtype(values.dtype).itemsize, self.rows.dtype.itemsize)
        return int(values.shape[0]) * bytes_per_query(values.shape[1], itemsize, search)

    def search_spans(self, search: Search) -> Sequence[Span | None]:
        if search.index:
            return [None]
        return row_ranges(self.rows.shape[0], self.block_rows(search.limits) * (_SPAN_BLOCKS if self.has_points else 1))

    def nearest_rows(self, queries: Any, search: Search) -> Matches:
        """Cosine and correlation are Euclidean on rows of length 1."""
        if search.index:
            found = indexed_nearest(self.run, search.index, queries, search)
        else:
            found = EuclideanSearch(self.rows, search, self.options.seed).nearest(queries)
        if self.options.metric in ("euclidean", "haversine"):
            return found._replace(distances=self.in_metric_units(np.sqrt(found.distances) * self.unit))
        return found._replace(distances=found.distances / 2)

    def tally(self, session: Session, cut: Grouping, sizes: np.ndarray) -> Tally:
        return tally_centroids(session, self.rows, cut, sizes)

    def between(self, a: Any, b: Any) -> np.ndarray:
        """By a matrix product. Those that it would leave with few digits are worked out directly."""
        a, b = (np.subtract(rows, a[0], dtype=np.float64) for rows in (a, b))
        own, other = np.einsum("ij,ij->i", a, a), np.einsum("ij,ij->i", b, b)
        squared = (-2 * a) @ b.T
        squared += own[:, None]
        squared += other
        i, j = np.divmod(np.flatnonzero(squared < 1e-6 * own[:, None]), max(1, len(b)))
        for start, stop in row_ranges(len(i), rows_per_chunk(a.shape[1:])):
            squared[i[start:stop], j[start:stop]] = np.square(a[i[start:stop]] - b[j[start:stop]]).sum(axis=1)
        return np.sqrt(squared, out=squared) * self.unit
