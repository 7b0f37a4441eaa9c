"""The neighbour graph with weights on its edges, and the passes that the linkage and later votes make over it.

A task takes a shard, and looks up what it needs of the rows that the shard holds or lists.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rsdask.core.agglomeration import Merges, joined
from rsdask.core.graph import distinct, places_in, sum_rows
from rsdask.core.persistence import Leaves
from rsdask.core.weights import ROW_WEIGHT, ListFacts, loop_weights, mix_marks, weigh_edges
from rsdask.linkages.levels import saved_once
from rsdask.linkages.pieces import Outbox, Pieces
from rsdask.neighbours.lookup import look_up
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent
from rsdask.store.arrays import Array
from rsdask.store.folder import Folder


class GraphSource(NamedTuple):
    """A kNN graph, in scratch space or kept by a run. Picklable.

    shard : gives a shard's ascending rows, their neighbours and the float64 distances to them.
    radius, home, counts : for each row, the distance to its last neighbour, its shard, and its copies if any has one.
    """

    shard: Callable[[int], tuple[np.ndarray, np.ndarray, np.ndarray]]
    n_shards: int
    radius: Array
    home: Array
    counts: Array | None


class Weighed(NamedTuple):
    """A shard. `near` and `far` are the places of its rows and their neighbours among the rows that it looks up."""

    near: np.ndarray
    far: np.ndarray
    weights: np.ndarray
    loops: np.ndarray


@dataclass(frozen=True)
class RowGraph:
    """Picklable. has_ties : whether ties were minded, and any list has two neighbours at one distance."""

    folder: Folder
    home: Array
    n_shards: int
    has_ties: bool

    @property
    def keys(self) -> Array:
        """For each row, a number that stands for it whatever the order of the rows."""
        return Array.open(self.folder / "keys")

    def read(self, shard: int, name: str) -> np.ndarray:
        return _read(self.folder, name, shard)

    def shard(self, number: int) -> Weighed:
        return Weighed(*(self.read(number, name) for name in Weighed._fields))

    def sizes(self, shard: int) -> np.ndarray:
        """What each row counts for: 1, or its share of a group of near copies."""
        return self.read(shard, "sizes").astype(np.float64)

    def tasks(self, session: Session, stage: str, **by_row: Array | np.ndarray) -> list[tuple["RowGraph", int, Inbox]]:
        """For each shard, the arguments of a task that needs these arrays' entries."""
        return [(self, *task) for task in enumerate(_look_up(session, stage, self.folder, self.n_shards, by_row))]


def weigh(session: Session, stage: str, source: GraphSource, least: float, minds_ties: bool = False) -> RowGraph:
    """Resumable. least : the weight of the faintest edge; at 0, the graph falls apart at such edges."""
    folder = session.scratch(stage)
    saved = saved_once(session, stage, _weigh, session, source, folder, least, minds_ties)
    return RowGraph(folder, source.home, source.n_shards, saved.notes["has_ties"])


def _weigh(
    session: Session, source: GraphSource, folder: Folder, least: float, minds_ties: bool, work: str
) -> dict[str, Any]:
    crowd, marks, has_ties = np.ones(len(source.home), np.uint8), np.zeros(len(source.home), np.uint32), False
    shards = [(source, folder, at) for at in range(source.n_shards)]
    for ids, crowds, hashes, is_tied in session.stream(f"{work}/lists/weigh", _describe_shard, shards):
        crowd[ids], marks[ids], has_ties = crowds, hashes, has_ties or (is_tied and minds_ties)
    by_row = {"radius": source.radius, "crowd": crowd} | ({"mark": marks} if has_ties else {})
    by_row |= {} if source.counts is None else {"copies": source.counts}
    found = _look_up(session, work, folder, source.n_shards, by_row)
    tasks = [(*shard, inbox, least) for shard, inbox in zip(shards, found, strict=True)]
    for mixed in filter(None, session.stream(f"{work}/weigh", _weigh_shard, tasks)):
        marks[mixed[0]] = mixed[1]
    return {"keys": marks, "has_ties": has_ties}


def _describe_shard(
    source: GraphSource, folder: Folder, number: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    ids, neighbours, distances = source.shard(number)
    lists = ListFacts.of(distances)
    _save(folder, number, rows=distinct(np.append(ids, neighbours)), thinness=lists.thinness.astype(np.float32))
    is_tied = np.any((distances[:, 1:] == distances[:, :-1]) & (neighbours[:, 1:] >= 0))
    return ids, lists.crowd, lists.marks, bool(is_tied)


def _weigh_shard(
    source: GraphSource, folder: Folder, number: int, found: Inbox, least: float
) -> tuple[np.ndarray, ...]:
    """Returns the rows and their keys, if it was given marks."""
    ids, neighbours, distances = source.shard(number)
    rows, radius, crowd = found.columns("row", "radius", "crowd")
    near, far = places_in(rows, ids), places_in(rows, neighbours)
    weights, lengths, loops = np.empty(far.shape, np.float32), np.empty(len(ids), np.float32), np.zeros(len(ids))
    weigh_edges(distances, near, far, radius, crowd, float(least), weights, lengths)
    if source.counts is not None:
        # Copies show density, as in rounded data, but only over a whole list: two heavy rows that meet are no cluster.
        logs = np.log(found.columns("copies")[0], dtype=np.float64)
        density = np.exp(sum((logs[column] for column in far.T), logs[near]) / (1 + far.shape[1])).astype(np.float32)
        is_outlier = weights.sum(axis=1) * crowd[near] < 0.99 * ROW_WEIGHT
        loops = np.ceil(is_outlier * density * loop_weights((np.exp(logs[near]) / density).clip(1)))
        np.ceil(np.multiply(weights, density[:, None], out=weights), out=weights)
        _save(folder, number, density=density)
    _save(folder, number, **Weighed(near, far, weights, loops)._asdict())
    spacings = np.nan_to_num(distances[np.arange(len(ids)), crowd[near] - 1], posinf=0)
    _save(folder, number, sizes=np.float32(1) / crowd[near], lengths=lengths, spacings=spacings, radii=radius[near])
    if "mark" not in (found.record.names or ()):
        return ()
    keys = np.empty(len(ids), np.uint32)
    mix_marks(near, far, found.columns("mark")[0], keys)
    return ids, keys


def _save(folder: Folder, shard: int, **arrays: np.ndarray) -> None:
    for name, values in arrays.items():
        Array.save(folder / f"{name}-{shard}", values, chunk_rows=len(values))


def _read(folder: Folder, name: str, shard: int) -> np.ndarray:
    return Array.open(folder / f"{name}-{shard}").read()


def _look_up(session: Session, stage: str, folder: Folder, n_shards: int, by_row: dict[str, Any]) -> list[Inbox]:
    arrays = {
        name: values if isinstance(values, Array) else Array.save(session.scratch(stage) / name, values)
        for name, values in by_row.items()
    }
    return look_up(session, stage, [partial(_read, folder, "rows", at) for at in range(n_shards)], **arrays)


def sum_leaves(session: Session, stage: str, rows: RowGraph, clusters: Array, n_clusters: int) -> Leaves:
    sums = Leaves(*(np.zeros(n_clusters) for _ in Leaves._fields))
    askers = [partial(_own_rows, rows, at) for at in range(rows.n_shards)]
    tasks = [(rows, *task) for task in enumerate(look_up(session, stage, askers, cluster=clusters))]
    for nodes, terms in session.stream(f"{stage}/sum", _sum_terms, tasks):
        for column, values in zip(sums, terms, strict=True):
            column[nodes] += values
    return sums


def _own_rows(rows: RowGraph, number: int) -> np.ndarray:
    return rows.read(number, "rows")[rows.read(number, "near")]


def _sum_terms(rows: RowGraph, number: int, found: Inbox) -> tuple[np.ndarray, list[np.ndarray]]:
    clusters, sizes = found.columns("cluster")[0], rows.sizes(number)
    nodes = distinct(clusters)
    places, terms = places_in(nodes, clusters), (sizes * rows.read(number, name) for name in Leaves._fields[1:])
    return nodes, [np.bincount(places, values, len(nodes)) for values in (sizes, *terms)]


def cluster_graph(
    session: Session,
    stage: str,
    rows: RowGraph,
    clusters: Array,
    n_clusters: int,
    more_edges: Callable[[], Iterable[Merges]] = tuple,
) -> Pieces:
    """The graph of the clusters, with a piece for each shard. Resumable.

    more_edges : gives batches of further edges, with their weights in the place of heights.
    """
    folder = session.scratch(stage) / "pieces"

    def send_and_sum(work: str) -> list[int]:
        outbox, owners = Outbox.of(session, work, rows.n_shards), _owners(rows.home, clusters, n_clusters)
        by_row = clusters.looked_up(owners, session.scratch(work) / "owners")
        tasks = rows.tasks(session, work, cluster=clusters, owner=by_row)
        sent = session.map(f"{work}/edges/sum", _send_edges, [(*task, outbox) for task in tasks])
        for sender, (a, b, weights) in enumerate(more_edges(), rows.n_shards):
            sent.append(outbox.send_edges(sender, a, b, weights, (owners[a], owners[b])))
        return outbox.sum(session, work, sent, folder)

    return Pieces(folder, session.once(stage, send_and_sum))


def _owners(home: Array, clusters: Array, n_clusters: int) -> np.ndarray:
    """The piece that owns each cluster: the shard of one of its rows."""
    owners = np.zeros(n_clusters, np.int32)
    for own, homes in home.folder.overlapped(lambda span: (clusters.read(*span), home.read(*span)), clusters.spans()):
        np.maximum.at(owners, own, homes)
    return owners


def _send_edges(rows: RowGraph, number: int, found: Inbox, outbox: Outbox) -> Sent:
    """A shard sums its own edges, and only those that lead to another shard's clusters go anywhere else."""
    (near, far, weights, loops), (clusters, owners) = rows.shard(number), found.columns("cluster", "owner")
    nodes, weights = distinct(clusters), weights.astype(np.float64)
    labels, starts = places_in(nodes, clusters), far.shape[1] * np.arange(len(near) + 1)
    totals = np.bincount(labels[near], weights.sum(axis=1) + loops, len(nodes))
    starts, target, weights = sum_rows(starts, far.ravel(), weights.ravel(), labels[near], labels, len(nodes))
    each = np.arange(len(nodes), dtype=np.int32)
    source = np.repeat(each, np.diff(starts))
    inside = totals - np.bincount(source, weights, len(nodes))
    edges = joined(Merges(source, target, weights), Merges(each, each, inside))
    source, target, weights = edges.only(edges.heights > 0)
    owner_of = np.empty(len(nodes), np.int32)
    owner_of[labels] = owners
    return outbox.send_edges(number, nodes[source], nodes[target], weights, (owner_of[source], owner_of[target]))
