"""The neighbour graph in the store, merged from the lists that blocks found."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from rsdask.core.level import id_dtype
from rsdask.neighbours import sizing
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.lists import Lists, empty_lists, merge_lists
from rsdask.store.arrays import Array, row_ranges, rows_per_chunk
from rsdask.store.documents import Record


@dataclass(frozen=True)
class NeighbourGraph:
    """neighbours : integer, shape (n, k). Nearest first; -1 in empty places and for rows that were not searched.
    squared : float64, shape (n, k). Infinite in empty places.
    record : engine, blocks, overlap, passes and sampled recall.
    """

    neighbours: Array
    squared: Array
    record: Record = field(default_factory=dict)

    def first(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's nearest neighbour, and the squared distance to it."""
        n_rows = len(self.neighbours)
        link, squared = np.empty(n_rows, self.neighbours.dtype), np.empty(n_rows)
        for start, stop in row_ranges(n_rows, self.neighbours.chunk_rows):
            link[start:stop] = self.neighbours.read(start, stop)[:, 0]
            squared[start:stop] = self.squared.read(start, stop)[:, 0]
        return link, squared


@dataclass(frozen=True)
class GraphWriter:
    """Writes `graph` from candidate lists and, when refining, from the graph of the pass before."""

    graph: NeighbourGraph
    previous: NeighbourGraph | None
    shuffle: Shuffle
    range_rows: int
    seed: int

    @classmethod
    def of(cls, session: Session, stage: str, graph: NeighbourGraph, previous: NeighbourGraph | None) -> "GraphWriter":
        n_rows, k = graph.neighbours.shape
        step = _range_rows(session, k)
        columns = {"id": np.int64, "neighbours": (np.int64, (k,)), "squared": (np.float64, (k,))}
        shuffle = Shuffle.of(session.scratch(stage) / "lists", -(-n_rows // step), **columns)
        graph.neighbours.create("node")
        graph.squared.create("node")
        return cls(graph, previous, shuffle, step, session.options.seed)

    def send(self, sender: str | int, lists: Lists) -> Sent:
        """From a task: hand over the lists that hold anything."""
        rows = np.flatnonzero(lists.neighbours[:, 0] >= 0)
        columns = {"id": lists.ids, "neighbours": lists.neighbours, "squared": lists.squared}
        return self.shuffle.send(sender, lists.ids[rows] // self.range_rows, rows, **columns)

    def merge(self, session: Session, stage: str, sendings: Iterable[Sent]) -> None:
        """On the coordinator, once all lists are sent."""
        inboxes = self.shuffle.deliver(session, f"{stage}/lists", sendings)
        tasks = [(self, at * self.range_rows, inbox) for at, inbox in enumerate(inboxes)]
        session.map(f"{stage}/merge", GraphWriter._merge_range, tasks)

    def write(self, start: int, stop: int, found: Lists) -> None:
        """From a task that has all the lists of whole ranges, by ascending id."""
        for first, last in row_ranges(stop, self.range_rows, start):
            rows = slice(*np.searchsorted(found.ids, [first, last]))
            if self.previous is None and rows.stop - rows.start == last - first:
                self._store(first, found.neighbours[rows], found.squared[rows])
            else:
                self._write_range(first, [(found.ids[rows], found.neighbours[rows], found.squared[rows])])

    def _merge_range(self, start: int, inbox: Inbox) -> None:
        self._write_range(start, ((batch["id"], batch["neighbours"], batch["squared"]) for batch in inbox.batches()))

    def _write_range(self, start: int, batches: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> None:
        n_rows, k = self.graph.neighbours.shape
        stop = min(start + self.range_rows, n_rows)
        lists = empty_lists(np.arange(start, stop), k, self.seed)
        if self.previous is not None:
            lists.neighbours[:] = self.previous.neighbours.read(start, stop)
            lists.squared[:] = self.previous.squared.read(start, stop)
        for ids, neighbours, squared in batches:
            merge_lists(lists, ids - start, neighbours, squared)
        self._store(start, lists.neighbours, lists.squared)

    def _store(self, start: int, neighbours: np.ndarray, squared: np.ndarray) -> None:
        self.graph.neighbours.write(start, neighbours)
        self.graph.squared.write(start, squared)


def _range_rows(session: Session, k: int) -> int:
    return sizing.piece_rows(16 * k, session.budget.task_bytes, session.options)


def graph_at(session: Session, stage: str, n_rows: int, k: int, record: Record | None = None) -> NeighbourGraph:
    """Describe the graph kept under a stage."""
    folder, chunk_rows = session.scratch(stage), min(rows_per_chunk((k,)), _range_rows(session, k))
    neighbours = Array.new(folder / "neighbours", (n_rows, k), id_dtype(n_rows), chunk_rows)
    return NeighbourGraph(neighbours, Array.new(folder / "squared", (n_rows, k), np.float64, chunk_rows), record or {})
