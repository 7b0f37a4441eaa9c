"""The centres of clusters whose rows are sparse or have no coordinates.

Without coordinates, a row's score is half its mean squared distance to its cluster. On Euclidean distances the
lowest score is that of the row nearest the centroid, and the mean score is the mean squared distance to it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from rsdask.core.sparse_metrics import row_sums
from rsdask.spaces.matrix.ingest import stored_dense
from rsdask.store.arrays import row_ranges
from rsdask.tree.limits import Limits, blocks_of, spans_within, stacked
from rsdask.tree.measured import MeasuredRows
from rsdask.tree.stored import Cut
from rsdask.tree.tally import Tally

LEAST_REFERENCES = 64
# The pairs that may be measured, beyond which large clusters are sampled.
MOST_PAIRS, MOST_CALLS = 25_000_000, 250_000

_ENTRY_BYTES = 48


def _members(stored: MeasuredRows, cut: Cut, span: tuple[int, int]) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
    """Block by block, the rows in a range of clusters: their values, numbers and clusters, sorted by cluster."""
    for start, block in blocks_of(stored.rows, stored.step):
        labels = cut.of_range(start, start + block.shape[0])
        places = np.flatnonzero((labels >= span[0]) & (labels < span[1]))
        places = places[np.argsort(labels[places], kind="stable")]
        if len(places):
            yield block[places], places + start, labels[places]


def tally_sparse_centroids(stored: MeasuredRows, cut: Cut, sizes: np.ndarray, limits: Limits) -> Tally:
    """Squared distances to the centroids, which stay sparse."""
    tally, (n_rows, width) = Tally(cut.n_groups), stored.rows.shape
    entries = np.minimum(sizes * (cut.tree.source["n_entries"] / n_rows + 1), width)
    for span in spans_within(entries, limits.work_bytes // 2 // _ENTRY_BYTES):
        centres = sparse.csr_array((span[1] - span[0], width))
        for block, _, labels in _members(stored, cut, span):
            shares = 1 / sizes[labels], (labels - span[0], np.arange(len(labels)))
            centres += sparse.csr_array(shares, (centres.shape[0], len(labels))) @ block
        centres.sum_duplicates()
        lengths = row_sums(centres, centres.data**2)
        for block, rows, labels in _members(stored, cut, span):
            own = (
                centres[np.repeat(labels - span[0], np.diff(block.indptr)), block.indices] if block.nnz else block.data
            )
            beyond = np.maximum(lengths[labels - span[0]] - row_sums(block, own**2), 0)
            tally.offer(labels, rows, row_sums(block, (block.data - own) ** 2) + beyond)
    return tally


def tally_sampled(stored: MeasuredRows, cut: Cut, sizes: np.ndarray, limits: Limits) -> Tally:
    """Measures each row against all of its cluster, or against a seeded sample of a large one."""
    tally, n_rows, by_function = Tally(cut.n_groups), cut.tree.n_rows, callable(stored.measure.metric)
    counts = np.minimum(sizes, max(LEAST_REFERENCES, (MOST_CALLS if by_function else MOST_PAIRS) // n_rows))
    starts = np.concatenate([[0], np.cumsum(counts)])
    references = _sample(cut, sizes, counts)
    # Rows are taken in groups, since a call costs more than some wasted pairs; a function wastes none.
    group = 1 if by_function else 128 if cut.tree.source["kind"] == "sparse" else 16
    for span in spans_within(counts, 2 * stored.step):
        wanted = references[starts[span[0]] : starts[span[1]]]
        values, clusters = _take(stored, wanted), np.repeat(np.arange(*span), counts[slice(*span)])
        for block, rows, labels in _members(stored, cut, span):
            for low, high in row_ranges(len(rows), group):
                own, mine = labels[low:high], rows[low:high]
                theirs = np.concatenate([np.arange(starts[one], starts[one + 1]) for one in np.unique(own)])
                theirs -= starts[span[0]]
                counted = (own[:, None] == clusters[theirs]) & (mine[:, None] != wanted[theirs])
                squares = np.where(counted, stored.between(block[low:high], values[theirs]) ** 2, 0)
                means = squares.sum(axis=1) / np.maximum(counted.sum(axis=1), 1)
                tally.offer(own, mine, means * (1 - 1 / sizes[own]) / 2)
    return tally


def _sample(cut: Cut, sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """counts[c] rows of each cluster c, cluster after cluster."""
    rows = np.random.default_rng(cut.tree.options["seed"]).permutation(cut.tree.n_rows)
    rows = rows[np.argsort(cut.of_range(0, len(rows))[rows], kind="stable")][len(rows) - sizes.sum() :]
    return rows[np.arange(len(rows)) < np.repeat(np.cumsum(sizes) - sizes + counts, sizes)]


def _take(stored: MeasuredRows, rows: np.ndarray) -> Any:
    ascending, found = np.sort(rows), []
    for start, block in blocks_of(stored.rows, stored.step):
        found.append(block[ascending[slice(*np.searchsorted(ascending, [start, start + stored.step]))] - start])
    return stacked(found)[np.searchsorted(ascending, rows)]


def tally_matrix(cut: Cut, sizes: np.ndarray) -> Tally:
    """From all stored distances, in one pass."""
    distances, labels = stored_dense(cut.tree.run), cut.of_range(0, cut.tree.n_rows)
    grid, sums = distances.grid, np.zeros(len(labels))
    for i in range(grid.n_strips):
        for j in range(i, grid.n_strips):
            same = labels[grid.strip(i), None] == labels[grid.strip(j)]
            if same.any():
                squares = np.where(same, distances.read(i, j), 0).astype(np.float64) ** 2
                sums[grid.strip(i)] += squares.sum(axis=1)
                sums[grid.strip(j)] += squares.sum(axis=0) if i != j else 0
    tally, rows = Tally(cut.n_groups), np.flatnonzero(labels >= 0)
    tally.offer(labels[rows], rows, sums[rows] / sizes[labels[rows]] / 2)
    return tally
