"""Sparse vectors, under any metric."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rsdask.core.sparse_metrics import hash_sparse_rows, squared_euclidean, unit_rows
from rsdask.errors import InputError
from rsdask.neighbours.copies import Copies
from rsdask.neighbours.graph import NeighbourGraph, stored_lists
from rsdask.options import Options, Resources
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.costs import Plan
from rsdask.runtime.session import Session
from rsdask.spaces.clusters import nodes_stage
from rsdask.spaces.costs import plan_levels
from rsdask.spaces.metric.space import MetricSpace, marked_by_function
from rsdask.spaces.moves import Moves, to_roots
from rsdask.spaces.pairwise import sizing
from rsdask.spaces.pairwise.centroids import TiledCentroids
from rsdask.spaces.pairwise.scan import scan
from rsdask.spaces.pairwise.tiles import Grid
from rsdask.spaces.queries import Grouping, Limits, Search, Tally
from rsdask.spaces.space import Centroids
from rsdask.spaces.sparse import queries as sparse_queries
from rsdask.spaces.sparse.ingest import ingest_sparse_rows, open_sparse_rows
from rsdask.spaces.sparse.rows import SparseRows, combine_rows, open_combined
from rsdask.spaces.sparse.search import EXACT_NODES, approximate_graph, is_exact, plan_search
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
                f"--search {options.search} is for dense rows; leave it out.",
                "Sparse rows are searched exactly or, if they are many and the metric is euclidean or cosine, by "
                "their heaviest terms.",
            )
        super().__init__(options, source, resources)

    @cached_property
    def rows(self) -> SparseRows:
        return open_sparse_rows(self.run, self.metric_name)

    hash_rows = staticmethod(hash_sparse_rows)

    def rows_within(self, rows: SparseRows, n_bytes: int) -> int:
        return rows.rows_within(n_bytes // ENTRY_BYTES)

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
        return True

    def plan(self, budget: Budget) -> Plan:
        options, (n_rows, n_features, dtype), task_bytes = self.options, self.source.estimate(), budget.task_bytes
        itemsize, entries = np.result_type(dtype, np.float32).itemsize, self._entries_per_row

        def search(n_nodes: int, worth: float) -> Plan:
            filled = min(n_features, worth * entries)
            if self._scans(n_nodes):
                return sizing.plan_scan(options, n_nodes, ENTRY_BYTES * filled, (4 + itemsize) * filled, task_bytes)
            return plan_search(options, task_bytes, n_nodes, filled, itemsize, sizing.list_length(options))

        stored = n_rows * (8 + entries * (4 + itemsize))
        reading = sizing.reading_cost(stored, stored, task_bytes)
        plan = plan_levels(
            options, max(1, n_rows), reading, search, lambda worth: 14 * min(n_features, worth * entries)
        )
        return plan | {"n_features": n_features}

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        return marked_by_function(ingest_sparse_rows(session, self.source, folder), self.source, self.options)

    def query_bytes(self, values: Any, search: Search) -> int:
        return sparse_queries.query_bytes(values)

    def prepare(self, values: Any) -> Any:
        return sparse_queries.prepared(self.run, self.metric_name, values)

    def coordinates(self, rows: np.ndarray) -> Any:
        return sparse_queries.coordinates(self.run, self.metric_name, rows)


class SparseSpace(SparseMetricSpace):
    """Under Euclidean or cosine distance. Roots are sparse midpoints."""

    def _scans(self, n_nodes: int) -> bool:
        return is_exact(self.options, n_nodes)

    @property
    def _dtype(self) -> np.dtype:
        """An approximate search sends values no wider than the input's."""
        return np.dtype(self.run.input_record()["dtype"])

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
        if not self._scans(nodes.shape[0] - copies.n_copies):
            return approximate_graph(session, stage, nodes, self._dtype, k, copies)

        def scan_all(work: str) -> Record:
            scan(session, stage, work, SparseSquares.of(session, self._distinct_rows(work, nodes, copies)), k, copies)
            return {"engine": "exact", "recall": 1.0}

        return stored_lists(session, stage, nodes.shape[0], k, session.once(stage, scan_all))

    def form_roots(self, number: int) -> None:
        def average(work: str) -> None:
            moves = to_roots(self.session, number, work)
            combine_rows(self.session, work, self._folder(number + 1), self._nodes(number), moves)

        self.session.once(nodes_stage(number + 1), average)

    def centroids(self, stage: str, groups: np.ndarray) -> Centroids:
        rows = SparseCentroids(SparseSquares.of(self.session, self.rows), self._dtype)
        return rows.of_rows(self.session, stage, groups)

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
        side = min(sizing.rows_at_once(task_bytes), rows.rows_within(task_bytes // sizing.STRIP_SHARE // ENTRY_BYTES))
        return cls(rows, Grid.even(rows.shape[0], min(side, session.options.block_rows or side)))

    def tile(self, i: int, j: int) -> np.ndarray:
        return squared_euclidean(*(self.rows.read(strip.start, strip.stop) for strip in map(self.grid.strip, (i, j))))


@dataclass(frozen=True)
class SparseCentroids(TiledCentroids):
    """The centroids of sparse rows are sparse rows again."""

    squares: SparseSquares
    dtype: np.dtype

    def combined(self, session: Session, stage: str, moves_at: Callable[[str], Moves]) -> "SparseCentroids":
        folder, rows = session.scratch(stage), self.squares.rows
        session.once(stage, lambda work: len(combine_rows(session, work, folder, rows, moves_at(work)).parts))
        return replace(self, squares=SparseSquares.of(session, open_combined(folder)))

    def neighbours(self, session: Session, stage: str, k: int) -> NeighbourGraph:
        if is_exact(session.options, self.squares.grid.n_nodes):
            return super().neighbours(session, stage, k)
        return approximate_graph(session, stage, self.squares.rows, self.dtype, k, Copies())
