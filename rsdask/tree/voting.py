"""Which cluster each row's neighbours favour, and how firmly. Tasks take a shard each, and trade only their borders."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rsdask.core.graph import distinct, places_in
from rsdask.core.votes import SLOTS, WHOLE, Edges, Mixtures, both_ways, vote
from rsdask.core.weights import ROW_WEIGHT
from rsdask.linkages.weights import GraphSource, RowGraph, weigh
from rsdask.neighbours.kept import KeptGraph
from rsdask.options import Resources
from rsdask.runtime.budget import Demand, share_memory
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.store.arrays import Array
from rsdask.store.folder import Folder
from rsdask.tree.graph import graph_session, kept_graph
from rsdask.tree.stored import Tree

ROUNDS = 5
# A network's edges cross between communities far more often, and further rounds would blur them.
NETWORK_ROUNDS = 1
# An outlier's edges weigh less than this.
_DOUBT = ROW_WEIGHT / 4
# The labels, the verdicts, and what shaping them takes.
HELD_ROW_BYTES = 32
_NETWORK_EDGE_BYTES = 24

# What a task says of a round: the clusters' masses, and the border that it sent on.
_Report = tuple[tuple[np.ndarray, np.ndarray], Sent]


class Verdicts(NamedTuple):
    """favoured : each row's cluster. strengths : shape (n_rows, 2); in the cluster that it had, and in that one."""

    favoured: np.ndarray
    strengths: np.ndarray


def hold_vote(tree: Tree, labels: np.ndarray, purpose: str, resources: Resources, place: Folder | None) -> Verdicts:
    """labels : each clustered row's, from 0."""
    if tree.options.get("network"):
        return _vote_on_network(tree, labels.astype(np.int32), resources)
    graph, n_clusters = kept_graph(tree, purpose), int(labels.max()) + 1
    verdicts = Verdicts(labels.copy(), np.zeros((len(labels), 2), np.float32))
    with graph_session(tree, graph, resources, HELD_ROW_BYTES * len(labels) + 24 * n_clusters, place) as session:
        for ids, favoured, strengths in _rounds(session, graph, labels, n_clusters):
            verdicts.favoured[ids], verdicts.strengths[ids] = favoured, strengths
    if graph.has_copies:
        first = graph.array("first").read()
        copies = np.flatnonzero(first != np.arange(len(first), dtype=first.dtype))
        for column in verdicts:
            column[copies] = column[first[copies]]
    return verdicts


def _bias(masses: np.ndarray) -> np.ndarray:
    """Votes for a large cluster count for less, or it would wear away the small ones around it."""
    return np.maximum(masses, 1) ** -0.5


def _vote_on_network(tree: Tree, labels: np.ndarray, resources: Resources) -> Verdicts:
    """In this process, which has held the network before."""
    share_memory(Demand(_NETWORK_EDGE_BYTES * tree.source["n_edges"] + 4 * HELD_ROW_BYTES * len(labels)), resources)
    network, mixtures = tree.network(), Mixtures.pure(labels)
    assert network is not None
    edges = Edges(network.indptr.astype(np.int64), network.indices, network.data)
    none = Edges(np.zeros_like(edges.starts), edges.targets[:0], edges.weights[:0])
    volumes = np.bincount(labels, network.sum(axis=1))
    for _ in range(NETWORK_ROUNDS):
        bias = _bias(volumes / (network.data.min() if network.nnz else 1))
        mixtures, strengths = vote((edges, none), np.zeros(len(labels)), mixtures, bias, labels, np.zeros(len(labels)))
    return Verdicts(mixtures.clusters[:, 0], strengths)


@dataclass(frozen=True)
class _Ballot:
    """The scratch space of a vote. Each shard keeps a few arrays there between its tasks."""

    graph: KeptGraph
    folder: Folder

    def save(self, shard: int, stem: str, arrays: Iterable[np.ndarray]) -> None:
        for at, values in enumerate(arrays):
            Array.save(self.folder / f"{stem}-{shard}-{at}", values, chunk_rows=len(values))

    def load(self, shard: int, stem: str, count: int) -> list[np.ndarray]:
        return [Array.open(self.folder / f"{stem}-{shard}-{at}").read() for at in range(count)]

    def shuffle(self, name: str, **columns: Any) -> Shuffle:
        return Shuffle.of(self.folder / name, self.graph.n_shards, **columns)

    @property
    def crossings(self) -> Shuffle:
        """An edge between two shards, for the shard of its `row`, with what that must know of the `other`."""
        return self.shuffle("crossings", row=np.int64, other=np.int64, weight=np.float32, home=np.int32, label=np.int32)

    def border(self, number: int) -> Shuffle:
        return self.shuffle(
            f"border-{number}", row=np.int64, clusters=(np.int32, (SLOTS,)), shares=(np.uint16, (SLOTS,))
        )


def _rounds(session: Session, graph: KeptGraph, labels: np.ndarray, n_clusters: int) -> Iterator[Any]:
    ballot, counts = _Ballot(graph, session.scratch("ballot")), graph.array("counts") if graph.has_copies else None
    source = GraphSource(partial(_lists, graph), graph.n_shards, graph.array("radius"), graph.array("home"), counts)
    weighed = weigh(session, "rows", source, least=1)
    tasks: list[Any] = weighed.tasks(session, "rows/own", home=source.home, label=labels)
    sent = session.compute("split", _split, [(ballot, *task) for task in tasks])
    session.scratch("rows").remove()
    inboxes = ballot.crossings.deliver(session, "crossings", sent)
    masses = WHOLE * np.bincount(labels, None if counts is None else counts.read() > 0).astype(float)
    for number in range(ROUNDS):
        bias = Array.save(ballot.folder / f"bias-{number}", _bias(masses))
        tasks = [(ballot, number, bias, *task) for task in enumerate(inboxes)]
        if number == ROUNDS - 1:
            yield from session.stream(f"{number}/vote", _round, tasks)
            return
        masses, sent = np.zeros(n_clusters), []
        for (clusters, totals), border in session.stream(f"{number}/vote", _round, tasks):
            masses[clusters] += totals
            sent.append(border)
        inboxes = ballot.border(number).deliver(session, f"{number}/border", sent)


def _lists(graph: KeptGraph, shard: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ids, neighbours, distances = graph.shard(shard)
    return ids, neighbours, distances.astype(np.float64)


def _split(ballot: _Ballot, weighed: RowGraph, shard: int, found: Inbox) -> Sent:
    """Keep the edges inside the shard, and send each of the others to both its ends."""
    (near, far, weights, loops), (rows, home, labels) = weighed.shard(shard), found.columns("row", "home", "label")
    ids, far = rows[near], np.where(weights > 0, far, np.int32(-1))
    # The spare last entries stand for an empty place.
    node, is_outside = np.full(len(rows) + 1, -1, np.int32), np.append(home != shard, False)
    node[near] = np.arange(len(ids))
    ballot.save(shard, "inside", both_ways(node[far], weights))
    sizes, density = weighed.sizes(shard), weighed.read(shard, "density") if ballot.graph.has_copies else 1
    ballot.save(shard, "own", (ids, labels[near].astype(np.int32), loops, sizes, _DOUBT * sizes * density))
    at = np.nonzero(is_outside[far])
    ends = np.append(near[at[0]], far[at]), np.append(far[at], near[at[0]])
    about = {"other": rows[ends[1]], "home": home[ends[1]], "label": labels[ends[1]]}
    return ballot.crossings.send(shard, home[ends[0]], row=rows[ends[0]], weight=np.tile(weights[at], 2), **about)


def _meet_border(ballot: _Ballot, shard: int, ids: np.ndarray, crossings: Inbox) -> Mixtures:
    """Keep the edges that leave the shard, and who is to hear of which node. Returns the mixtures beyond them."""
    rows, others, weights, homes, labels = crossings.columns("row", "other", "weight", "home", "label")
    nodes, border = places_in(ids, rows), distinct(others)
    places, order = places_in(border, others), np.argsort(nodes, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(nodes, minlength=len(ids))))
    ballot.save(shard, "outside", (starts, (places + np.int32(len(ids)))[order], weights[order]))
    ballot.save(shard, "border", (border, *np.divmod(distinct(homes * np.int64(len(ids)) + nodes), max(1, len(ids)))))
    theirs = np.empty(len(border), np.int32)
    theirs[places] = labels
    return Mixtures.pure(theirs)


def _round(ballot: _Ballot, number: int, bias: Array, shard: int, inbox: Inbox) -> _Report | tuple[np.ndarray, ...]:
    ids, labels, loops, sizes, doubts = ballot.load(shard, "own", 5)
    if number == 0:
        own, beyond = Mixtures.pure(labels), _meet_border(ballot, shard, ids, inbox)
    border, listeners, spoken_of = ballot.load(shard, "border", 3)
    if number:
        rows, *columns = inbox.columns("row", *Mixtures._fields)
        order = places_in(rows, border)
        own = Mixtures(*ballot.load(shard, f"round-{number - 1}", 2))
        beyond = Mixtures(*(column[order] for column in columns))
    edges = Edges(*ballot.load(shard, "inside", 3)), Edges(*ballot.load(shard, "outside", 3))
    voters = Mixtures(*map(np.concatenate, zip(own, beyond, strict=True)))
    mixtures, strengths = vote(edges, loops, voters, bias.read(), labels, doubts)
    if number == ROUNDS - 1:
        return ids, mixtures.clusters[:, 0].copy(), strengths
    ballot.save(shard, f"round-{number}", mixtures)
    sent = ballot.border(number).send(shard, listeners, spoken_of, row=ids, **mixtures._asdict())
    return mixtures.masses(sizes), sent
