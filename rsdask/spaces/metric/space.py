"""RS under a metric without midpoints. Nodes are sets of rows until they are few, and from then on a matrix."""

from functools import cached_property
from typing import Any

import numpy as np

from rsdask.neighbours.graph import Graph, graph_at
from rsdask.runtime.session import Session
from rsdask.spaces.matrix.space import MatrixSpace
from rsdask.spaces.metric.approximate import approximate_graph
from rsdask.spaces.metric.measures import Measure
from rsdask.spaces.metric.sets import ComputedMeans, Sets, computed_squares, sample_members, tabulate
from rsdask.spaces.metric.storage import Storage, distinct_rows, find_first_copies
from rsdask.spaces.pairwise import sizing
from rsdask.spaces.pairwise.levels import Searchable, nodes_stage, supporting_pairs
from rsdask.spaces.pairwise.scan import first_joined, scan, store_graph
from rsdask.spaces.pairwise.tiles import Grid, SetSquares, Squares
from rsdask.store.arrays import Array
from rsdask.store.documents import Record

_TABLE = {"slots": 0}
_APPROXIMATE_SEARCHES = ("cells", "pynndescent")


class SetSpace(Searchable):
    def __init__(self, session: Session, storage: Storage) -> None:
        self.session, self._storage, self._matrix = session, storage, MatrixSpace(session)
        self._metric = session.options.metric

    @cached_property
    def rows(self) -> Any:
        return self._storage.input_rows(self.session.run, self._metric if isinstance(self._metric, str) else None)

    def sets_of(self, rows: Any, slots: int = 1) -> Sets:
        at_once = sizing.rows_at_once(self.session.budget.task_bytes)
        at_once = min(at_once, self._storage.rows_within(rows, self.session.budget.task_bytes // sizing.STRIP_SHARE))
        return Sets(rows, slots, Measure(self._metric), at_once)

    def _form(self, number: int) -> Record:
        """The slots in each node of a level; none if the level is a matrix."""
        return dict(self.session.once(nodes_stage(number), self._prepare_rows))

    def _prepare_rows(self, work: str) -> Record:
        sets = self.sets_of(self.rows)
        Array.save(self._matrix.folder(1) / "equal", find_first_copies(self.session, work, self._storage, self.rows))
        if callable(self._metric):
            sets.measure.spot_check(sets.read(0, sets.nodes_at_once))
        forced = self.session.options.search in _APPROXIMATE_SEARCHES
        return self._tabulate(work, 1, sets) if self._suits_table(sets.n_nodes, 1) and not forced else {"slots": 1}

    def find_copies(self, stage: str) -> np.ndarray:
        """Equal rows, which a function may leave a rounding error apart, and in a matrix any at distance zero."""
        form, equal = self._form(1), Array.open(self._matrix.folder(1) / "equal").read()
        if form != _TABLE:
            return equal
        rows = np.arange(len(equal))
        return first_joined(len(rows), np.append(rows, rows), np.append(equal, self._matrix.find_copies(stage)))

    def _is_exact(self, n_rows: int) -> bool:
        cheap = sizing.is_cheap(n_rows, self.rows.shape[1], self._metric)
        return cheap or self.session.options.search == "exact" or not self._storage.can_approximate

    def _suits_table(self, n_nodes: int, slots: int) -> bool:
        """A function is slow, so its distances are kept whenever they are all worked out."""
        few = n_nodes <= sizing.TABLE_NODES or callable(self._metric)
        return n_nodes <= sizing.ALWAYS_TABLE_NODES or (few and self._is_exact(n_nodes * slots))

    def _tabulate(self, work: str, number: int, sets: Sets) -> Record:
        grid = Grid.for_storing(sets.n_nodes, self.session.options.block_rows)
        tabulate(self.session, work, self._matrix.folder(number), ComputedMeans(sets, grid))
        return _TABLE

    def _level_rows(self, number: int) -> Any:
        return self.rows if number == 1 else self._storage.open(self._matrix.folder(number) / "rows")

    def graph(self, number: int, k: int) -> Graph:
        session, stage, form = self.session, f"{number}/graph", self._form(number)
        searched = self.searched(number)  # before the matrix would look for copies in its own way
        if form == _TABLE:
            return self._matrix.graph(number, k)
        sets = self.sets_of(self._level_rows(number), form["slots"])
        n_searched = sets.n_nodes if searched is None else int(searched.sum())
        forced = number == 1 and session.options.search in _APPROXIMATE_SEARCHES
        if n_searched > sizing.ALWAYS_TABLE_NODES and (forced or not self._is_exact(n_searched * sets.slots)):
            mask = None if searched is None else Array.save(session.scratch("1/searched"), searched)
            graph = approximate_graph(session, stage, sets, k, mask)
            return Graph(graph.neighbours, graph.squared, graph.record | form)

        def search(work: str) -> Record:
            rows, ids = distinct_rows(session, work, self._storage, sets.rows, searched)
            squares = computed_squares(session, work, self.sets_of(rows, sets.slots))
            store_graph(session, stage, scan(session, work, squares, k, ids), sets.n_nodes)
            return {"engine": "exact", "recall": 1.0} | form

        return graph_at(session, stage, sets.n_nodes, k, session.once(stage, search))

    def form_roots(self, number: int) -> None:
        self.session.once(nodes_stage(number + 1), lambda work: self._form_roots(work, number))

    def _form_roots(self, work: str, number: int) -> Record:
        form = self._form(number)
        if form == _TABLE:
            self._matrix.reduce(work, number)
            return _TABLE
        rows, slots = self._level_rows(number), form["slots"]
        pairs = np.column_stack(supporting_pairs(self.session.run, number))
        sources = (pairs[:, :, None] * slots + np.arange(slots)).reshape(len(pairs), 2 * slots)
        too_many = 2 * slots > sizing.MOST_SLOTS or sources.size > rows.shape[0]
        table = self._suits_table(*sources.shape) or (too_many and self._is_exact(rows.shape[0]))
        thinned = not table and 2 * slots > sizing.MOST_SLOTS
        sources = sources[:, ::2] if thinned else sources
        folder = self.session.scratch(work) if table else self._matrix.folder(number + 1)
        roots = self._storage.gather(self.session, f"{work}/move", folder / "rows", rows, sources.ravel())
        if table:
            return self._tabulate(work, number + 1, self.sets_of(roots, sources.shape[1]))
        return {"slots": sources.shape[1], "thinned": thinned or form.get("thinned", False)}

    def members(self, stage: str, groups: np.ndarray) -> tuple[Squares, np.ndarray]:
        """The squares between a few random rows of each group, which are all of them in a small input."""
        most = sizing.MEMBERS_FOR_FUNCTION if callable(self._metric) else sizing.MEMBERS
        chosen = sample_members(groups, most if len(groups) <= most else max(1, most // (groups.max() + 1)), 0)
        folder = self.session.scratch(stage)

        def gather_and_tabulate(work: str) -> None:
            rows = self._storage.gather(
                self.session, f"{work}/move", self.session.scratch(work) / "rows", self.rows, chosen
            )
            grid = Grid.for_storing(len(chosen), self.session.options.block_rows)
            tabulate(self.session, work, folder, ComputedMeans(self.sets_of(rows), grid))

        self.session.once(stage, gather_and_tabulate)
        return SetSquares.open(folder), groups[chosen]
