"""What the spaces and linkages ask about the clusters of a committed level."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from rsdask.core.graph import places_in
from rsdask.core.level import NO_LINK
from rsdask.core.ward import cheapest_candidates
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.neighbours.lookup import look_up
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox
from rsdask.store.arrays import Array
from rsdask.store.run import Run, level_part
from rsdask.store.weights import Weights

# The share of a level's nodes that become clusters: 0.31 on uniform points in a plane, less in more dimensions.
SHRINK = 0.3


def tree_bytes(n_rows: int) -> int:
    """Parent, link, distance and supporting, for the nodes of all levels."""
    return int(17 * n_rows / (1 - SHRINK))


def cluster_sizes(run: Run, number: int) -> np.ndarray:
    """The copies in each cluster of a level, as float64. Reads a chunk at a time."""
    sizes, weights = None, Weights.as_copies(run)
    for below in range(1, number + 1):
        parent, totals = run.array(level_part(below), "parent"), np.zeros(run.level_record(below)["n_clusters"])
        for span, chunk in zip(parent.spans(), parent.chunks(), strict=True):
            np.add.at(totals, chunk, weights.read(*span).astype(float) if sizes is None else sizes[slice(*span)])
        sizes = totals
    assert sizes is not None
    return sizes


def supporting_nodes(run: Run, number: int) -> Iterator[np.ndarray]:
    """For consecutive chunks of a level's nodes: the roots of which each is the first and the second support, or -1.

    A lone node, or the first of two copies, is both.
    """

    def chunks() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        arrays = (run.array(level_part(number), name) for name in ("parent", "link", "supporting", "distance"))
        for parent, link, supporting, distance in zip(*map(Array.chunks, arrays), strict=True):
            yield parent, link == NO_LINK, supporting & (link != NO_LINK) & ((distance > 0) | (number > 1))

    is_lone = np.ones(run.level_record(number)["n_clusters"], bool)
    for parent, _, is_partner in chunks():
        is_lone[parent[is_partner]] = False
    for parent, is_head, is_partner in chunks():
        yield np.where(np.column_stack([is_head, is_partner | is_head & is_lone[parent]]), parent[:, None], -1)


def supporting_pairs(run: Run, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The two supporting nodes of each root of a level."""
    roots = np.concatenate(list(supporting_nodes(run, number)))
    first, second = (np.flatnonzero(side >= 0)[np.argsort(side[side >= 0])] for side in roots.T)
    return first, second


def cheapest_listed(
    session: Session, stage: str, graph: NeighbourGraph, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each cluster, the neighbour in `graph` that costs least under Ward's formula, and that cost."""
    askers = [partial(graph.rows_of, at) for at in range(graph.n_shards)]
    found = look_up(session, stage, askers, size=Array.save(session.scratch(stage) / "sizes", sizes))
    link, cost = np.full(len(sizes), NO_LINK, np.int32), np.full(len(sizes), np.inf)
    tasks = [(graph, at, inbox) for at, inbox in enumerate(found) if len(inbox)]
    for nodes, links, costs in session.stream(f"{stage}/link", _cheapest, tasks):
        link[nodes], cost[nodes] = links, costs
    return link, cost


def _cheapest(graph: NeighbourGraph, number: int, found: Inbox) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (ids, neighbours, squared), (rows, sizes) = graph.shard(number), found.columns("row", "size")
    own, theirs = sizes[places_in(rows, ids)], sizes[places_in(rows, neighbours)]
    return ids, *cheapest_candidates(neighbours, squared, own, theirs)


def nodes_stage(number: int) -> str:
    return f"{number}/nodes"
