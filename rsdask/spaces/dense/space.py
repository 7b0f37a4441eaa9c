"""Dense vectors as a space for RS: distinct rows, their neighbours and their midpoint roots."""

from functools import cached_property

import numpy as np

from rsdask.core.copies import first_copies, hash_rows
from rsdask.errors import InputError
from rsdask.inputs.source import Rows
from rsdask.neighbours.graph import Graph
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.search import neighbour_graph
from rsdask.pipeline import Nearest
from rsdask.runtime.session import Session
from rsdask.spaces.dense.means import group_means, stored_means
from rsdask.spaces.dense.vectors import open_vectors, stored_transform
from rsdask.store.arrays import Array, row_ranges, rows_per_chunk
from rsdask.store.run import level_part

_COPIES = "1/copies"


class DenseSpace:
    def __init__(self, session: Session) -> None:
        self._session = session
        self.transform = stored_transform(session.run)

    @cached_property
    def rows(self) -> Rows:
        return open_vectors(self._session.run)

    def nodes(self, number: int) -> Rows:
        return self.rows if number == 1 else stored_means(self._session, f"{number}/nodes")

    def first_copy(self) -> Array | None:
        """For each row, the first row equal to it; None if all rows differ."""
        return self._copies("first")

    def distinct_graph(self, k: int) -> Graph:
        """The kNN graph among the distinct rows. Later copies have empty lists."""
        return neighbour_graph(self._session, "1/graph", self.rows, k, self._copies("searched"))

    def nearest(self, number: int) -> Nearest:
        if number == 1:
            return self.nearest_from(self.distinct_graph(1))
        graph = neighbour_graph(self._session, f"{number}/graph", self.nodes(number), 1)
        return first_neighbours(graph, self.transform.unit)

    def nearest_from(self, graph: Graph) -> Nearest:
        """Level 1, from the first column of `distinct_graph`."""
        nearest, first = first_neighbours(graph, self.transform.unit), self.first_copy()
        nearest.first_copy = None if first is None else first.read()
        nearest.record["n_copies"] = self._session.once(_COPIES, self._find_copies)
        return nearest

    def form_roots(self, number: int) -> None:
        session, stage = self._session, f"{number + 1}/nodes"
        if not session.is_done(stage):
            parent, supporting = (session.run.array(level_part(number), name) for name in ("parent", "supporting"))
            n_clusters = session.run.level_record(number)["n_clusters"]
            group_means(session, stage, self.nodes(number), parent, n_clusters, supporting, self.transform.normalise)

    def _copies(self, name: str) -> Array | None:
        n_copies = self._session.once(_COPIES, self._find_copies)
        return Array.open(self._session.scratch(_COPIES) / name) if n_copies else None

    def _find_copies(self, work: str) -> int:
        session, nodes = self._session, Nodes.of(self._session, self.rows)
        chunk_rows = min(nodes.piece_rows, rows_per_chunk((2,)))
        hashes = Array.new(session.scratch(work) / "hashes", (nodes.n_rows, 2), np.uint64, chunk_rows).create()
        tasks = [(self.rows, start, stop, self.transform.normalise, hashes) for start, stop in nodes.ranges()]
        if zero_rows := [row for row in session.map(f"{work}/hash", _hash_range, tasks) if row is not None]:
            row = session.run.row_names().positions(np.array(zero_rows[:1]))[0]
            scaled = "" if session.options.scale == "none" else f" after --scale {session.options.scale}"
            raise InputError(
                f"Row {row} (counted from 0) is all zeros{scaled}, so it has no direction under --metric cosine. "
                "Remove the row, or use --metric euclidean."
            )
        with session.timing(f"{work}/copies"):
            first = first_copies(hashes.read())
            searched = first == np.arange(len(first), dtype=first.dtype)
            if n_copies := len(first) - int(np.count_nonzero(searched)):
                Array.save(session.scratch(_COPIES) / "first", first)
                Array.save(session.scratch(_COPIES) / "searched", searched)
        return n_copies


def first_neighbours(graph: Graph, unit: float = 1.0) -> Nearest:
    n_rows = len(graph.neighbours)
    link, squared = np.empty(n_rows, graph.neighbours.dtype), np.empty(n_rows)
    for start, stop in row_ranges(n_rows, graph.neighbours.chunk_rows):
        link[start:stop] = graph.neighbours.read(start, stop)[:, 0]
        squared[start:stop] = graph.squared.read(start, stop)[:, 0]
    return Nearest(link, squared, dict(graph.record), unit=unit)


def _hash_range(rows: Rows, start: int, stop: int, refuse_zero: bool, hashes: Array) -> int | None:
    """Returns the first zero row, if those are refused."""
    points = rows.read(start, stop)
    hashes.write(start, hash_rows(points))
    if refuse_zero and len(zero := np.flatnonzero(~points.any(axis=1))):
        return start + int(zero[0])
    return None
