"""Weighted means of groups of rows, out of core: roots and centroids."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rsdask.core.scaling import unit_rows
from rsdask.core.totals import add_rows
from rsdask.core.ward import cheapest_candidates, squared_distances
from rsdask.inputs.source import Rows
from rsdask.neighbours import sizing
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.search import neighbour_graph
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.store.arrays import Array, row_ranges, rows_per_chunk

_MEANS = "means"
_WANTED_AT_ONCE = 1024


def group_means(
    session: Session,
    stage: str,
    rows: Rows,
    groups: Array,
    n_groups: int,
    weights: Array | None = None,
    normalise: bool = False,
) -> Array:
    """float64, shape (n_groups, d), in scratch space under `stage`. Resumable.

    groups : integer, one for each row. weights : bool or numeric, one for each row; rows of weight 0 are not moved.
    Each group is summed in row order, so the result does not depend on how the work is split.
    """
    session.once(stage, partial(_average, session, stage, rows, groups, n_groups, weights, normalise))
    return stored_means(session, stage)


def stored_means(session: Session, stage: str) -> Array:
    return Array.open(session.scratch(stage) / _MEANS)


def _average(
    session: Session,
    stage: str,
    rows: Rows,
    groups: Array,
    n_groups: int,
    weights: Array | None,
    normalise: bool,
    work: str,
) -> None:
    nodes = Nodes.of(session, rows)
    step = sizing.piece_rows(8 * nodes.n_features, session.budget.task_bytes, session.options)
    chunk_rows = min(step, rows_per_chunk((nodes.n_features,)))
    means = Array.new(session.scratch(stage) / _MEANS, (n_groups, nodes.n_features), np.float64, chunk_rows).create()
    # The "id" of a record is its group.
    shuffle = nodes.shuffle(session, work, -(-n_groups // step), weight=np.float64)
    tasks = [(rows, start, stop, groups, weights, step, shuffle) for start, stop in nodes.ranges()]
    inboxes = shuffle.deliver(session, work, session.map(f"{work}/collect", _send, tasks))
    sums = [(inbox, at * step, min(step, n_groups - at * step), normalise, means) for at, inbox in enumerate(inboxes)]
    session.map(f"{work}/roots", _sum, sums)


def _send(rows: Rows, start: int, stop: int, groups: Array, weights: Array | None, step: int, shuffle: Shuffle) -> Sent:
    group = groups.read(start, stop)
    weight = np.ones(stop - start) if weights is None else weights.read(start, stop)
    moved = np.flatnonzero(weight)
    return shuffle.send(start, group[moved] // step, moved, id=group, point=rows.read(start, stop), weight=weight)


def _sum(inbox: Inbox, start: int, count: int, normalise: bool, means: Array) -> None:
    sums, totals = np.zeros((count, means.shape[1])), np.zeros(count)
    for batch in inbox.batches():
        add_rows(
            batch["point"].copy(), np.arange(len(batch)), batch["id"] - start, batch["weight"].copy(), sums, totals
        )
    sums /= np.where(totals > 0, totals, 1)[:, None]
    means.write(start, unit_rows(sums) if normalise else sums)


@dataclass(frozen=True)
class DenseCentroids:
    """The `Centroids` of dense rows."""

    means: Array

    def pooled(self, session: Session, stage: str, groups: np.ndarray, sizes: np.ndarray) -> "DenseCentroids":
        folder = session.scratch(stage)
        stored_groups, weights = Array.save(folder / "groups", groups), Array.save(folder / "sizes", sizes)
        return DenseCentroids(group_means(session, stage, self.means, stored_groups, int(groups.max()) + 1, weights))

    def cheapest_links(self, session: Session, stage: str, sizes: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        graph = neighbour_graph(session, f"{stage}/graph", self.means, k)
        stored = Array.save(session.scratch(stage) / "sizes", sizes)
        tasks = [(graph, stored, start, stop) for start, stop in Nodes.of(session, graph.squared).ranges()]
        link, cost = map(np.concatenate, zip(*session.compute(f"{stage}/link", _cheapest, tasks), strict=True))
        return link, cost

    def nearest(self, session: Session, stage: str, wanted: np.ndarray, hosts: np.ndarray) -> np.ndarray:
        tasks = [(self.means, wanted[start:stop], hosts) for start, stop in row_ranges(len(wanted), _WANTED_AT_ONCE)]
        return np.concatenate(session.compute(f"{stage}/islands", _nearest_hosts, tasks))

    def squared_distances(self) -> np.ndarray:
        points = self.means.read()
        return squared_distances(points, points)


def _cheapest(graph: NeighbourGraph, stored_sizes: Array, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    sizes = stored_sizes.read()
    return cheapest_candidates(graph.neighbours.read(start, stop), graph.squared.read(start, stop), sizes, start)


def _nearest_hosts(means: Array, wanted: np.ndarray, hosts: np.ndarray) -> np.ndarray:
    return hosts[squared_distances(means.take(wanted), means.take(hosts)).argmin(axis=1)]
