"""RS on sparse vectors under Euclidean or cosine distance. Roots are sparse midpoints, and the search is exact."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsdask.core.sparse_metrics import squared_euclidean, unit_rows
from rsdask.neighbours.graph import Graph, graph_at
from rsdask.runtime.session import Session
from rsdask.spaces.metric.storage import distinct_rows, find_first_copies
from rsdask.spaces.pairwise import sizing
from rsdask.spaces.pairwise.levels import Searchable, nodes_stage, supporting_pairs
from rsdask.spaces.pairwise.scan import scan, store_graph
from rsdask.spaces.pairwise.tiles import Grid, Squares
from rsdask.spaces.sparse.combine import combine_rows, open_combined
from rsdask.spaces.sparse.rows import SparseRows
from rsdask.spaces.sparse.storage import SparseStorage
from rsdask.store.documents import Record

_STORAGE = SparseStorage()


@dataclass(frozen=True)
class SparseSquares:
    rows: SparseRows
    grid: Grid

    @classmethod
    def of(cls, session: Session, rows: SparseRows) -> "SparseSquares":
        task_bytes = session.budget.task_bytes
        side = min(sizing.rows_at_once(task_bytes), _STORAGE.rows_within(rows, task_bytes // sizing.STRIP_SHARE))
        return cls(rows, Grid.even(rows.shape[0], min(side, session.options.block_rows or side)))

    def tile(self, i: int, j: int) -> np.ndarray:
        return squared_euclidean(*(self.rows.read(strip.start, strip.stop) for strip in map(self.grid.strip, (i, j))))


def sparse_means(session: Session, stage: str, squares: Squares, groups: np.ndarray, weights: np.ndarray) -> Squares:
    """The `Pool` of sparse rows: their centroids are sparse rows again."""
    assert isinstance(squares, SparseSquares)
    folder, rows = session.scratch(stage), squares.rows
    session.once(
        stage,
        lambda work: len(combine_rows(session, work, folder, rows, np.arange(len(groups)), groups, weights).parts),
    )
    return SparseSquares.of(session, open_combined(folder))


class SparseSpace(Searchable):
    def __init__(self, session: Session) -> None:
        self.session = session

    @cached_property
    def rows(self) -> SparseRows:
        return _STORAGE.input_rows(self.session.run, str(self.session.options.metric))

    def nodes(self, number: int) -> SparseRows:
        if number == 1:
            return self.rows
        midpoints = open_combined(self.session.scratch(nodes_stage(number)))
        return replace(midpoints, prepare=unit_rows) if self.session.options.metric == "cosine" else midpoints

    def find_copies(self, stage: str) -> np.ndarray:
        return find_first_copies(self.session, stage, _STORAGE, self.rows)

    def graph(self, number: int, k: int) -> Graph:
        session, stage, nodes, searched = self.session, f"{number}/graph", self.nodes(number), self.searched(number)

        def search(work: str) -> Record:
            rows, ids = distinct_rows(session, work, _STORAGE, nodes, searched)
            store_graph(session, stage, scan(session, work, SparseSquares.of(session, rows), k, ids), nodes.shape[0])
            return {"engine": "exact", "recall": 1.0}

        return graph_at(session, stage, nodes.shape[0], k, session.once(stage, search))

    def form_roots(self, number: int) -> None:
        def average(work: str) -> None:
            sources = np.column_stack(supporting_pairs(self.session.run, number)).ravel()
            targets, halves = np.arange(len(sources)) // 2, np.full(len(sources), 0.5)
            folder = self.session.scratch(nodes_stage(number + 1))
            combine_rows(self.session, work, folder, self.nodes(number), sources, targets, halves)

        self.session.once(nodes_stage(number + 1), average)
