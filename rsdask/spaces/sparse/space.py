"""Sparse vectors, under any metric."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rsdask.core.sparse_metrics import hash_sparse_rows, squared_euclidean, unit_rows
from rsdask.errors import InputError
from rsdask.neighbours.copies import Copies
from rsdask.neighbours.graph import NeighbourGraph, store_lists, stored_lists
from rsdask.options import Options, Resources
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.session import Session
from rsdask.spaces.clusters import nodes_stage, supporting_pairs
from rsdask.spaces.metric.space import MetricSpace, marked_by_function
from rsdask.spaces.pairwise import sizing
from rsdask.spaces.pairwise.centroids import TiledCentroids, shares_of
from rsdask.spaces.pairwise.scan import scan
from rsdask.spaces.pairwise.tiles import Grid
from rsdask.spaces.queries import Grouping, Limits, Search, Tally
from rsdask.spaces.space import Centroids
from rsdask.spaces.sparse import queries as sparse_queries
from rsdask.spaces.sparse.ingest import ingest_sparse_rows, open_sparse_rows
from rsdask.spaces.sparse.rows import SparseRows, combine_rows, open_combined, rows_within
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord

_SAMPLE_BYTES = 2**22
# The counts, sums and bounds of each column, while --scale is worked out.
_SCALING_BYTES = 96
# An entry by row and by column, and its share of the columns that are multiplied as dense.
ENTRY_BYTES = 40


class SparseMetricSpace(MetricSpace):
    """Under a metric without midpoints."""

    can_approximate = False
    is_sparse = True

    def __init__(self, options: Options, source: Any = None, resources: Resources | None = None) -> None:
        if options.search not in ("auto", "exact"):
            raise InputError(
                f"Sparse rows are searched exactly; leave out --search {options.search}.",
                "For an approximate search, first reduce them to dense vectors, as scikit-learn's TruncatedSVD does.",
            )
        super().__init__(options, source, resources)

    @cached_property
    def rows(self) -> SparseRows:
        return open_sparse_rows(self.run, self.metric_name)

    hash_rows = staticmethod(hash_sparse_rows)

    def rows_within(self, rows: SparseRows, n_bytes: int) -> int:
        return rows_within(rows.lengths(), n_bytes // ENTRY_BYTES)

    def _gather(self, stage: str, folder: Folder, rows: SparseRows, sources: np.ndarray) -> SparseRows:
        return combine_rows(self.session, stage, folder, rows, sources, np.arange(len(sources)), np.ones(len(sources)))

    def _open_gathered(self, folder: Folder) -> SparseRows:
        return open_combined(folder)

    @cached_property
    def _entries_per_row(self) -> float:
        """Judged by the first rows."""
        first = next(self.source.batches(_SAMPLE_BYTES), None)
        return 0.0 if first is None else first.values.nnz / max(1, first.values.shape[0])

    def demand(self, record: InputRecord | None = None) -> Demand:
        n_rows, n_features = self._size(record)
        scaling = _SCALING_BYTES * n_features * (self.options.scale != "none")
        # A root or a centroid may come to hold every column.
        widest = min(n_features, record["n_entries"]) if record else 0
        demand = sizing.rows_demand(self.options, n_rows, n_rows, ENTRY_BYTES * widest * 4, scaling)
        return replace(demand, holds_gil=self._sends_function)

    def plan(self, budget: Budget) -> Record:
        n_rows, n_features, dtype = self.source.estimate()
        plan = sizing.plan_scan(self.options, max(1, n_rows), ENTRY_BYTES * self._entries_per_row, budget.task_bytes)
        stored = n_rows * (8 + self._entries_per_row * (4 + max(4, dtype.itemsize)))
        return plan | {"n_features": n_features, "store_bytes": int(stored) + sizing.tree_bytes(n_rows)}

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        return marked_by_function(ingest_sparse_rows(session, self.source, folder), self.source, self.options)

    def query_bytes(self, values: Any, search: Search) -> int:
        return sparse_queries.query_bytes(values)

    def prepare(self, values: Any) -> Any:
        return sparse_queries.prepared(self.run, self.metric_name, values)

    def coordinates(self, rows: np.ndarray) -> Any:
        return sparse_queries.coordinates(self.run, self.metric_name, rows)


class SparseSpace(SparseMetricSpace):
    """Under Euclidean or cosine distance. Roots are sparse midpoints, and the search is exact."""

    def _nodes(self, number: int) -> SparseRows:
        if number == 1:
            return self.rows
        midpoints = open_combined(self._folder(number))
        return replace(midpoints, prepare=unit_rows) if self.options.metric == "cosine" else midpoints

    def copies(self) -> Copies:
        return self._equal_rows()

    def neighbours(self, number: int, k: int) -> NeighbourGraph:
        session, stage, nodes = self.session, f"{number}/graph", self._nodes(number)
        copies = self.copies() if number == 1 else Copies()

        def search(work: str) -> Record:
            rows, ids = self._distinct_rows(work, nodes, copies)
            store_lists(session, stage, scan(session, work, SparseSquares.of(session, rows), k, ids), nodes.shape[0])
            return {"engine": "exact", "recall": 1.0}

        return stored_lists(session, stage, nodes.shape[0], k, session.once(stage, search))

    def form_roots(self, number: int) -> None:
        def average(work: str) -> None:
            sources = np.column_stack(supporting_pairs(self.run, number)).ravel()
            targets, halves = np.arange(len(sources)) // 2, np.full(len(sources), 0.5)
            folder = self.session.scratch(nodes_stage(number + 1))
            combine_rows(self.session, work, folder, self._nodes(number), sources, targets, halves)

        self.session.once(nodes_stage(number + 1), average)

    def centroids(self, stage: str, groups: np.ndarray) -> Centroids:
        rows = SparseCentroids(SparseSquares.of(self.session, self.rows))
        return rows.of_groups(self.session, stage, groups[self.run.level(1).parent])

    def tally(self, cuts: Sequence[Grouping], sizes: Sequence[np.ndarray], limits: Limits) -> list[Tally]:
        stored = self._measured(limits)
        return [
            sparse_queries.tally_centroids(self.run, stored, *pair, limits) for pair in zip(cuts, sizes, strict=True)
        ]


@dataclass(frozen=True)
class SparseSquares:
    rows: SparseRows
    grid: Grid

    @classmethod
    def of(cls, session: Session, rows: SparseRows) -> "SparseSquares":
        task_bytes = session.budget.task_bytes
        side = min(
            sizing.rows_at_once(task_bytes),
            rows_within(rows.lengths(), task_bytes // sizing.STRIP_SHARE // ENTRY_BYTES),
        )
        return cls(rows, Grid.even(rows.shape[0], min(side, session.options.block_rows or side)))

    def tile(self, i: int, j: int) -> np.ndarray:
        return squared_euclidean(*(self.rows.read(strip.start, strip.stop) for strip in map(self.grid.strip, (i, j))))


@dataclass(frozen=True)
class SparseCentroids(TiledCentroids):
    """The centroids of sparse rows are sparse rows again."""

    squares: SparseSquares

    def pooled(self, session: Session, stage: str, groups: np.ndarray, sizes: np.ndarray) -> "SparseCentroids":
        folder, sums = session.scratch(stage), (np.arange(len(groups)), groups, shares_of(groups, sizes))
        session.once(stage, lambda work: len(combine_rows(session, work, folder, self.squares.rows, *sums).parts))
        return SparseCentroids(SparseSquares.of(session, open_combined(folder)))
