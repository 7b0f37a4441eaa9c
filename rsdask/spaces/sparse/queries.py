"""Queries on sparse rows. Their search is that of `spaces.metric.queries`."""

from typing import Any

import numpy as np
from scipy import sparse

from rsdask.core.sparse_metrics import row_sums
from rsdask.spaces.metric.queries import MeasuredRows
from rsdask.spaces.queries import Grouping, Limits, Tally, spans_within, take_rows
from rsdask.spaces.sparse.ingest import open_sparse_rows, stored_preparation, tidy
from rsdask.store.run import Run

_QUERY_ENTRY_BYTES, _CENTROID_ENTRY_BYTES = 80, 48
_PIECE_ROWS = 2**14


def prepared(run: Run, metric: str | None, values: Any) -> sparse.csr_array:
    prepare = stored_preparation(run, metric)
    return prepare(tidy(values, "The input", 0).astype(np.float64))


def query_bytes(values: Any) -> int:
    return int(_QUERY_ENTRY_BYTES * (values.size + values.shape[0]))


def coordinates(run: Run, metric: str | None, wanted: np.ndarray) -> sparse.csr_array:
    return take_rows(open_sparse_rows(run, "cosine" if metric == "cosine" else None), wanted, _PIECE_ROWS)


def tally_centroids(run: Run, stored: MeasuredRows, cut: Grouping, sizes: np.ndarray, limits: Limits) -> Tally:
    """Squared distances to the centroids, which stay sparse."""
    tally, (n_rows, width) = Tally(cut.n_groups), stored.rows.shape
    weights = cut.weights.read(0, n_rows)
    counts = np.bincount(cut.of_range(0, n_rows) + 1)[1:] if cut.weights.array else sizes
    entries = np.minimum(counts * (run.input_record()["n_entries"] / n_rows + 1), width)
    for span in spans_within(entries, limits.work_bytes // 2 // _CENTROID_ENTRY_BYTES):
        centroids = sparse.csr_array((span[1] - span[0], width))
        for block, rows, labels in stored.members(cut, span):
            shares = weights[rows] / sizes[labels], (labels - span[0], np.arange(len(labels)))
            centroids += sparse.csr_array(shares, (centroids.shape[0], len(labels))) @ block
        centroids.sum_duplicates()
        lengths = row_sums(centroids, centroids.data**2)
        for block, rows, labels in stored.members(cut, span):
            own = (
                centroids[np.repeat(labels - span[0], np.diff(block.indptr)), block.indices]
                if block.nnz
                else block.data
            )
            beyond = np.maximum(lengths[labels - span[0]] - row_sums(block, own**2), 0)
            tally.offer(labels, rows, row_sums(block, (block.data - own) ** 2) + beyond, weights[rows])
    return tally
