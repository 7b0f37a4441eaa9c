"""Sparse vectors, under any metric."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rsdask.core.sparse_metrics import hash_sparse_rows, unit_rows
from rsdask.errors import InputError
from rsdask.neighbours.copies import Copies
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.options import COORDINATE_METRICS, Options, Resources
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.costs import Plan
from rsdask.runtime.session import Session
from rsdask.spaces.costs import plan_levels
from rsdask.spaces.metric.measures import Measure
from rsdask.spaces.metric.sets import Sets, computed_squares
from rsdask.spaces.metric.space import MetricSpace, marked_by_function
from rsdask.spaces.moves import Moves, to_roots
from rsdask.spaces.pairwise import sizing
from rsdask.spaces.pairwise.centroids import TiledCentroids
from rsdask.spaces.space import Centroids
from rsdask.spaces.sparse.ingest import ingest_sparse_rows
from rsdask.spaces.sparse.queries import SparseQueries
from rsdask.spaces.sparse.rows import ENTRY_BYTES, SparseRows, combine_rows, open_combined
from rsdask.spaces.sparse.search import EXACT_NODES, approximate_graph, is_exact, plan_search
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, LevelRecord

_SAMPLE_BYTES = 2**22
# The counts, sums and bounds of each column, while --scale is worked out.
_SCALING_BYTES = 96


class SparseSpace(MetricSpace):
    """Under Euclidean or cosine distance, roots are sparse midpoints and not sets."""

    can_approximate = False
    queries_class = SparseQueries
    hash_rows = staticmethod(hash_sparse_rows)

    def __init__(self, options: Options, source: Any = None, resources: Resources | None = None) -> None:
        if options.search not in ("auto", "exact"):
            raise InputError(
                f"--search {options.search} is for dense rows; leave it out.",
                "Sparse rows are searched exactly or, if they are many and the metric is euclidean or cosine, by "
                "their heaviest terms.",
            )
        super().__init__(options, source, resources)
        self._has_midpoints = options.metric in COORDINATE_METRICS

    def _gather(self, stage: str, folder: Folder, rows: SparseRows, moves: Moves) -> SparseRows:
        return combine_rows(self.session, stage, folder, rows, moves)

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
        n_scanned = n_rows if self._scans(n_rows) else EXACT_NODES
        demand = sizing.rows_demand(self.options, n_rows, n_scanned, ENTRY_BYTES * widest * 4, scaling)
        return replace(demand, holds_gil=self._sends_function)

    def _scans(self, n_nodes: int) -> bool:
        """Whether all pairs of so many nodes are compared."""
        return not self._has_midpoints or is_exact(self.options, n_nodes)

    def plan(self, budget: Budget) -> Plan:
        options, (n_rows, n_features, dtype), task_bytes = self.options, self.source.estimate(), budget.task_bytes
        itemsize, entries = np.result_type(dtype, np.float32).itemsize, self._entries_per_row

        def search(n_nodes: int, worth: float) -> Plan:
            filled = min(n_features, worth * entries)
            if self._scans(n_nodes):
                return sizing.plan_scan(options, n_nodes, ENTRY_BYTES * filled, (4 + itemsize) * filled, task_bytes)
            return plan_search(options, task_bytes, n_nodes, filled, itemsize, sizing.list_length(options))

        def moved_bytes(worth: float) -> float:
            return 14 * min(n_features, worth * entries)

        stored = n_rows * (8 + entries * (4 + itemsize))
        reading = sizing.reading_cost(stored, stored, task_bytes)
        return plan_levels(options, max(1, n_rows), reading, search, moved_bytes) | {"n_features": n_features}

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        return marked_by_function(ingest_sparse_rows(session, self.source, folder), self.source, self.options)

    @property
    def _dtype(self) -> np.dtype:
        """An approximate search sends values no wider than the input's."""
        return np.dtype(self.run.input_record()["dtype"])

    def _form(self, number: int) -> LevelRecord:
        return {} if self._has_midpoints else super()._form(number)

    def _level_rows(self, number: int) -> SparseRows:
        rows = super()._level_rows(number)
        return replace(rows, prepare=unit_rows) if number > 1 and self.options.metric == "cosine" else rows

    def _approximate(self, number: int, sets: Sets, k: int, copies: Copies) -> NeighbourGraph | None:
        if self._scans(sets.n_nodes - copies.n_copies):
            return None
        return approximate_graph(self.session, f"{number}/graph", sets.rows, self._dtype, k, copies)

    def _form_roots(self, work: str, number: int) -> LevelRecord:
        if not self._has_midpoints:
            return super()._form_roots(work, number)
        moves = to_roots(self.session, number, work)
        self._gather(work, self._folder(number + 1) / "rows", self._level_rows(number), moves)
        return {}

    def centroids(self, stage: str, groups: np.ndarray) -> Centroids:
        if not self._has_midpoints:
            return super().centroids(stage, groups)
        return SparseCentroids.of(self.session, stage, self.rows, self._dtype).of_rows(self.session, stage, groups)


@dataclass(frozen=True)
class SparseCentroids(TiledCentroids):
    """The centroids of sparse rows are sparse rows again."""

    rows: SparseRows
    dtype: np.dtype

    @classmethod
    def of(cls, session: Session, stage: str, rows: SparseRows, dtype: np.dtype) -> "SparseCentroids":
        return cls(computed_squares(session, stage, Sets.of(session, rows, Measure("euclidean"))), rows, dtype)

    def combined(self, session: Session, stage: str, moves_at: Callable[[str], Moves]) -> "SparseCentroids":
        folder = session.scratch(stage)
        session.once(stage, lambda work: len(combine_rows(session, work, folder, self.rows, moves_at(work)).parts))
        return self.of(session, stage, open_combined(folder), self.dtype)

    def neighbours(self, session: Session, stage: str, k: int) -> NeighbourGraph:
        if is_exact(session.options, self.rows.shape[0]):
            return super().neighbours(session, stage, k)
        return approximate_graph(session, stage, self.rows, self.dtype, k, Copies())
