"""Queries on rows that are compared pair by pair: dense ones under a metric without coordinates, and sparse ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdask.options import COORDINATE_METRICS
from rsdask.search.lists import map_threads
from rsdask.spaces.metric.measures import Measure
from rsdask.spaces.queries import Grouping, Matches, Tally, blocks_of, spans_within, take_rows
from rsdask.store.arrays import row_ranges

LEAST_REFERENCES = 64
# The pairs that may be measured, beyond which large clusters are sampled.
MOST_PAIRS, MOST_CALLS = 25_000_000, 250_000

_TILE_ROWS = 512
_STRIP_ROWS = 4096


@dataclass(frozen=True)
class MeasuredRows:
    """rows : scaled and in the form that the metric takes. step : the rows in a block."""

    rows: Any
    step: int
    measure: Measure

    def between(self, a: Any, b: Any) -> np.ndarray:
        """Lengths as the tree stores them."""
        if self.measure.metric not in COORDINATE_METRICS:
            return self.measure.between(a, b)
        from rsdask.core.sparse_metrics import squared_euclidean

        return np.sqrt(squared_euclidean(a, b))

    def nearest(self, queries: Any, threads: int) -> Matches:
        """Exactly, by comparing all pairs. Of equally near rows, the first."""
        count = queries.shape[0]
        rows, lengths = np.zeros(count, np.int64), np.full(count, np.inf)

        def offer(task: tuple[int, int, int, Any]) -> None:
            start, stop, first_row, strip = task
            table = self.between(queries[start:stop], strip)
            places, least = table.argmin(axis=1), table.min(axis=1)
            nearer = np.flatnonzero(least < lengths[start:stop])
            rows[nearer + start], lengths[nearer + start] = places[nearer] + first_row, least[nearer]

        for first_row, block in blocks_of(self.rows, self.step):
            for low, high in row_ranges(block.shape[0], _STRIP_ROWS):
                strip = block[low:high]
                tasks = [(*span, first_row + low, strip) for span in row_ranges(count, _TILE_ROWS)]
                # A user's function need not be safe on threads.
                map_threads(offer, tasks, 1 if callable(self.measure.metric) else threads)
        return Matches(rows, lengths)

    def members(self, cut: Grouping, span: tuple[int, int]) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        """Block by block, the rows in a range of clusters: their values, numbers and clusters, sorted by cluster."""
        for start, block in blocks_of(self.rows, self.step):
            labels = cut.of_range(start, start + block.shape[0])
            places = np.flatnonzero((labels >= span[0]) & (labels < span[1]))
            places = places[np.argsort(labels[places], kind="stable")]
            if len(places):
                yield block[places], places + start, labels[places]


def tally_sampled(stored: MeasuredRows, cut: Grouping, sizes: np.ndarray, seed: int) -> Tally:
    """Measures each row against all of its cluster, or against a seeded sample of a large one."""
    tally, n_rows, by_function = Tally(cut.n_groups), stored.rows.shape[0], callable(stored.measure.metric)
    clusters, weights = cut.of_range(0, n_rows), cut.weights.read(0, n_rows)
    n_members = np.bincount(clusters + 1)[1:]
    counts = np.minimum(n_members, max(LEAST_REFERENCES, (MOST_CALLS if by_function else MOST_PAIRS) // n_rows))
    starts = np.concatenate([[0], np.cumsum(counts)])
    references = _sample(clusters, n_members, counts, seed)
    for span in spans_within(counts, 2 * stored.step):
        wanted = references[starts[span[0]] : starts[span[1]]]
        ascending, clusters = np.sort(wanted), np.repeat(np.arange(*span), counts[slice(*span)])
        values = take_rows(stored.rows, ascending, stored.step)[np.searchsorted(ascending, wanted)]
        # Rows are taken in groups, since a call costs more than some wasted pairs; a function wastes none.
        group = 1 if by_function else 16 if isinstance(values, np.ndarray) else 128
        for block, rows, labels in stored.members(cut, span):
            for low, high in row_ranges(len(rows), group):
                own, mine = labels[low:high], rows[low:high]
                theirs = np.concatenate([np.arange(starts[one], starts[one + 1]) for one in np.unique(own)])
                theirs -= starts[span[0]]
                counted = (own[:, None] == clusters[theirs]) & (mine[:, None] != wanted[theirs])
                squares = np.where(counted, stored.between(block[low:high], values[theirs]) ** 2, 0)
                shares = counted * weights[wanted[theirs]]
                means = (squares * shares).sum(axis=1) / np.where(counted.any(axis=1), shares.sum(axis=1), 1)
                tally.offer(own, mine, means * (1 - weights[mine] / sizes[own]) / 2, weights[mine])
    return tally


def _sample(labels: np.ndarray, sizes: np.ndarray, counts: np.ndarray, seed: int) -> np.ndarray:
    """counts[c] rows of each cluster c, cluster after cluster."""
    rows = np.random.default_rng(seed).permutation(len(labels))
    rows = rows[np.argsort(labels[rows], kind="stable")][len(rows) - sizes.sum() :]
    return rows[np.arange(len(rows)) < np.repeat(np.cumsum(sizes) - sizes + counts, sizes)]
