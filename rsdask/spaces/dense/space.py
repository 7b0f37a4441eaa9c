"""Dense vectors as a space: distinct rows, their neighbours, their midpoint roots and their centroids."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rsdask.core.copies import hash_rows
from rsdask.core.scaling import Transform
from rsdask.errors import InputError
from rsdask.inputs.source import Rows
from rsdask.neighbours.copies import Copies, HashShuffle, find_copies, match_hashes
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.search import neighbour_graph
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Sent
from rsdask.spaces.clusters import cluster_sizes, nodes_stage
from rsdask.spaces.dense import queries as dense_queries
from rsdask.spaces.dense.costs import dense_demand, project_dense
from rsdask.spaces.dense.ingest import ingest_rows, is_copied
from rsdask.spaces.dense.means import DenseCentroids, group_means, stored_means
from rsdask.spaces.dense.vectors import open_vectors, stored_transform
from rsdask.spaces.queries import Grouping, Limits, Matches, Search, Tally
from rsdask.spaces.space import Centroids, Space
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord
from rsdask.store.run import level_part


class DenseSpace(Space):
    is_euclidean = True

    def shape(self, record: InputRecord | None = None) -> tuple[int, int]:
        return (record["n_rows"], record["n_features"] or 0) if record else self.source.estimate()[:2]

    def demand(self, record: InputRecord | None = None) -> Demand:
        return dense_demand(self.options, *self.shape(record))

    def plan(self, budget: Budget) -> Record:
        n_rows, n_features, dtype = self.source.estimate()
        copied = is_copied(self.source, self.resources)
        return project_dense(self.options, (n_rows, n_features), dtype, copied, budget.task_bytes)

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        return ingest_rows(session, self.source, folder, self.options, self.resources)[0]

    @cached_property
    def transform(self) -> Transform:
        return stored_transform(self.run)

    @cached_property
    def rows(self) -> Rows:
        return open_vectors(self.run)

    @property
    def unit(self) -> float:
        return self.transform.unit

    def _nodes(self, number: int) -> Rows:
        return self.rows if number == 1 else stored_means(self.session, nodes_stage(number))

    def copies(self) -> Copies:
        return find_copies(self.session, self._hash_rows)

    def _hash_rows(self, folder: Folder, work: str) -> int:
        session, nodes = self.session, Nodes.of(self.session, self.rows)
        hashes = HashShuffle.of(session, work, nodes.n_rows)
        tasks = [(self.rows, start, stop, self.transform.normalise, hashes) for start, stop in nodes.ranges()]
        results = session.map(f"{work}/hash", _hash_range, tasks)
        if zero_rows := [row for _, row in results if row is not None]:
            row = self.run.row_names().positions(np.array(zero_rows[:1]))[0]
            scaled = "" if self.options.scale == "none" else f" after --scale {self.options.scale}"
            raise InputError(
                f"Row {row} (counted from 0) is all zeros{scaled}, so it has no direction under --metric cosine.",
                "Remove the row, or use --metric euclidean.",
            )
        return match_hashes(session, folder, work, hashes, (sent for sent, _ in results))

    def neighbours(self, number: int, k: int) -> NeighbourGraph:
        searched = self.copies().counts if number == 1 else None
        return neighbour_graph(self.session, f"{number}/graph", self._nodes(number), k, searched)

    def form_roots(self, number: int) -> None:
        session, stage = self.session, nodes_stage(number + 1)
        if not session.is_done(stage):
            parent, supporting = (self.run.array(level_part(number), name) for name in ("parent", "supporting"))
            n_clusters = self.run.level_record(number)["n_clusters"]
            group_means(session, stage, self._nodes(number), parent, n_clusters, supporting, self.transform.normalise)

    def centroids(self, stage: str, groups: np.ndarray) -> Centroids:
        sizes, parent = cluster_sizes(self.run, 1), self.run.array(level_part(1), "parent")
        first = DenseCentroids(group_means(self.session, "2/centroids", self.rows, parent, len(sizes)))
        return first if groups.max() + 1 == len(sizes) else first.pooled(self.session, stage, groups, sizes)

    def query_bytes(self, values: Any, search: Search) -> int:
        return dense_queries.query_bytes(self.rows, values, search)

    def prepare(self, values: Any) -> Any:
        return dense_queries.scaled(self.run, values)

    def nearest_rows(self, queries: Any, search: Search) -> Matches:
        return dense_queries.nearest_points(self.run, self.options, self.rows, queries, search)

    def tally(self, cuts: Sequence[Grouping], sizes: Sequence[np.ndarray], limits: Limits) -> list[Tally]:
        return dense_queries.tally_centroids(self.rows, cuts, limits)

    def coordinates(self, rows: np.ndarray) -> Any:
        return dense_queries.coordinates(self.run, rows)


def _hash_range(rows: Rows, start: int, stop: int, refuse_zero: bool, hashes: HashShuffle) -> tuple[Sent, int | None]:
    """Also returns the first zero row, if those are refused."""
    points = rows.read(start, stop)
    zero = np.flatnonzero(~points.any(axis=1)) if refuse_zero else np.empty(0)
    return hashes.send(start, hash_rows(points)), start + int(zero[0]) if len(zero) else None
