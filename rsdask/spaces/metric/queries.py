"""Queries on rows that are compared pair by pair: dense ones under a metric without midpoints, and sparse ones."""

from functools import cached_property
from typing import Any

import numpy as np

from rsdask.runtime.session import Session
from rsdask.search.lists import map_threads
from rsdask.spaces.dense.queries import DenseQueries
from rsdask.spaces.dense.vectors import open_vectors
from rsdask.spaces.metric.measures import Measure
from rsdask.spaces.metric.sets import rows_within
from rsdask.spaces.queries import (
    Grouping,
    Limits,
    Matches,
    Search,
    Tally,
    blocks_of,
    members_of,
    spans_within,
    take_rows,
)
from rsdask.store.arrays import row_ranges

LEAST_REFERENCES = 64
# The pairs that may be measured, beyond which large clusters are sampled.
MOST_PAIRS, MOST_CALLS = 25_000_000, 250_000

_TILE_ROWS = 512
_STRIP_ROWS = 4096


class MetricQueries(DenseQueries):
    @property
    def measure(self) -> Measure:
        return Measure(self.options.metric, self.options.packed_bits)

    @cached_property
    def rows(self) -> Any:
        return self.measure.canonical_rows(open_vectors(self.run))

    @property
    def has_points(self) -> bool:
        """Correlation is Euclidean on dense rows in their canonical form."""
        return self.options.metric == "correlation"

    def block_rows(self, limits: Limits) -> int:
        return rows_within(self.rows, limits.block_bytes)

    def prepare(self, values: Any) -> Any:
        return self.measure.canonical(super().prepare(values))

    def between(self, a: Any, b: Any) -> np.ndarray:
        return self.measure.between(a, b)

    def coordinates(self, rows: np.ndarray) -> Any:
        if self.options.packed_bits:
            return np.unpackbits(self.take(rows), axis=1)
        return DenseQueries(self.run, self.options).take(rows)

    def nearest_rows(self, queries: Any, search: Search) -> Matches:
        """Exactly, unless the rows are points. Of equally near rows, the first."""
        if self.has_points:
            return super().nearest_rows(queries, search)
        count = queries.shape[0]
        rows, lengths = np.zeros(count, np.int64), np.full(count, np.inf)

        def offer(task: tuple[int, int, int, Any]) -> None:
            start, stop, first_row, strip = task
            table = self.between(queries[start:stop], strip)
            places, least = table.argmin(axis=1), table.min(axis=1)
            nearer = np.flatnonzero(least < lengths[start:stop])
            rows[nearer + start], lengths[nearer + start] = places[nearer] + first_row, least[nearer]

        for first_row, block in blocks_of(self.rows, self.block_rows(search.limits), search.span):
            for low, high in row_ranges(block.shape[0], _STRIP_ROWS):
                strip = block[low:high]
                tasks = [(*span, first_row + low, strip) for span in row_ranges(count, _TILE_ROWS)]
                # A user's function need not be safe on threads.
                map_threads(offer, tasks, 1 if callable(self.options.metric) else search.limits.threads)
        return Matches(rows, self.in_metric_units(lengths))

    def tally(self, session: Session, cut: Grouping, sizes: np.ndarray) -> Tally:
        return session.compute("centres", self._tally, [(cut, sizes, Limits(session.budget.task_bytes, 1))])[0]

    def _tally(self, cut: Grouping, sizes: np.ndarray, limits: Limits) -> Tally:
        """Measures each row against all of its cluster, or against a seeded sample of a large one."""
        tally, n_rows, by_function = Tally(len(sizes)), self.rows.shape[0], callable(self.options.metric)
        of_rows, weights = cut.of_range(0, n_rows), cut.weights.read(0, n_rows)
        n_members = np.bincount(of_rows + 1)[1:]
        counts = np.minimum(n_members, max(LEAST_REFERENCES, (MOST_CALLS if by_function else MOST_PAIRS) // n_rows))
        starts, step = np.append(0, np.cumsum(counts)), self.block_rows(limits)
        references = _sample(of_rows, n_members, counts, self.options.seed)
        for first, last in spans_within(counts, 2 * step):
            wanted = references[starts[first] : starts[last]]
            values, clusters = take_rows(self.rows, wanted, step), np.repeat(np.arange(first, last), counts[first:last])
            # Rows are taken in groups, since a call costs more than some wasted pairs; a function wastes none.
            group = 1 if by_function else 16 if isinstance(values, np.ndarray) else 128
            for block, rows, labels, own_weights in members_of(self.rows, step, cut, (first, last)):
                for some in np.split(np.argsort(labels, kind="stable"), range(group, len(rows), group)):
                    own = labels[some] + first
                    theirs = np.concatenate([np.arange(starts[one], starts[one + 1]) for one in np.unique(own)])
                    theirs -= starts[first]
                    counted = (own[:, None] == clusters[theirs]) & (rows[some, None] != wanted[theirs])
                    squares = np.where(counted, self.between(block[some], values[theirs]) ** 2, 0)
                    shares = counted * weights[wanted[theirs]]
                    means = (squares * shares).sum(axis=1) / np.where(counted.any(axis=1), shares.sum(axis=1), 1)
                    tally.offer(own, rows[some], means * (1 - own_weights[some] / sizes[own]) / 2, own_weights[some])
        return tally


def _sample(labels: np.ndarray, sizes: np.ndarray, counts: np.ndarray, seed: int) -> np.ndarray:
    """counts[c] rows of each cluster c, cluster after cluster."""
    rows = np.random.default_rng(seed).permutation(len(labels))
    rows = rows[np.argsort(labels[rows], kind="stable")][len(rows) - sizes.sum() :]
    return rows[np.arange(len(rows)) < np.repeat(np.cumsum(sizes) - sizes + counts, sizes)]
