"""Queries on sparse rows."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rsdask.core.sparse_metrics import row_sums
from rsdask.options import COORDINATE_METRICS
from rsdask.spaces.metric.queries import MetricQueries
from rsdask.spaces.queries import Grouping, Limits, Search, Tally, members_of, spans_within, take_rows
from rsdask.spaces.sparse.ingest import open_sparse_rows, tidy

_QUERY_ENTRY_BYTES, _CENTROID_ENTRY_BYTES = 80, 48


class SparseQueries(MetricQueries):
    unit = 1.0
    has_points = False

    @cached_property
    def rows(self) -> Any:
        return open_sparse_rows(self.run, self.measure.name)

    def query_bytes(self, values: Any, search: Search) -> int:
        return int(_QUERY_ENTRY_BYTES * (values.size + values.shape[0]))

    def prepare(self, values: Any) -> Any:
        return self.rows.prepare(tidy(values, "The input", 0).astype(np.float64))

    def coordinates(self, rows: np.ndarray) -> Any:
        scaled = open_sparse_rows(self.run, "cosine" if self.options.metric == "cosine" else None)
        return take_rows(scaled, rows, self._least_block_rows)

    def _tally(self, cut: Grouping, sizes: np.ndarray, limits: Limits) -> Tally:
        """Where there are centroids, by the squared distances to them. They stay sparse."""
        if self.options.metric not in COORDINATE_METRICS:
            return super()._tally(cut, sizes, limits)
        tally, (n_rows, width), step = Tally(len(sizes)), self.rows.shape, self.block_rows(limits)
        counts = sizes
        if cut.weights.array is not None:
            spans = cut.weights.array.spans()
            counts = np.array(sum(np.bincount(cut.of_range(*span) + 1, minlength=len(sizes) + 1)[1:] for span in spans))
        entries = np.minimum(counts * (self.run.input_record()["n_entries"] / n_rows + 1), width)
        for first, last in spans_within(entries, limits.work_bytes // 2 // _CENTROID_ENTRY_BYTES):
            centroids = sparse.csr_array((last - first, width))
            for block, _, labels, weights in members_of(self.rows, step, cut, (first, last)):
                shares = weights / sizes[labels + first], (labels, np.arange(len(labels)))
                centroids += sparse.csr_array(shares, (last - first, len(labels))) @ block
            centroids.sum_duplicates()
            lengths = row_sums(centroids, centroids.data**2)
            for block, rows, labels, weights in members_of(self.rows, step, cut, (first, last)):
                own = centroids[np.repeat(labels, np.diff(block.indptr)), block.indices] if block.nnz else block.data
                beyond = np.maximum(lengths[labels] - row_sums(block, own**2), 0)
                tally.offer(labels + first, rows, row_sums(block, (block.data - own) ** 2) + beyond, weights)
        return tally
