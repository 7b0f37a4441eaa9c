"""Level 1 under graph linkage: the paper's trees, mended once the clusters are known.

A row's nearest neighbour may lie in another class although most of its neighbours do not, and no merge of whole
trees can put that right. So single rows move, and then link to their nearest neighbour in their own cluster.
"""

from typing import Any

import numpy as np

from rsdask.core.level import NO_LINK, id_dtype
from rsdask.core.weights import follow_votes, nearest_alike
from rsdask.linkages.levels import Links, Saved, link_and_prune, saved_once
from rsdask.linkages.weights import RowGraph
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox
from rsdask.spaces.space import SearchedSpace
from rsdask.store.arrays import Array
from rsdask.store.records import LevelRecord
from rsdask.store.run import Run, level_part

ROUNDS = 3
# Votes for a cluster are divided by this power of its size, or a large one would wear away the small ones around it.
SIZE_POWER = 0.7
# Far too little to change which neighbour is nearer, unless they are tied.
_NUDGE = 2.0**-30


def find_leaves(space: SearchedSpace, rows: RowGraph, graph: NeighbourGraph, work: str) -> dict[str, Any]:
    """Each row's tree, numbered by the keys of its rows, so that later ties do not go by the order of the rows."""
    links = graph.link, graph.squared
    if rows.has_ties:
        links = find_links(space.session, f"{work}/links", rows, graph, np.zeros(graph.n_rows, np.int32))
    trees = link_and_prune(space, 1, links, lambda pieces, _: np.concatenate([piece["parent"] for piece in pieces]))
    keys = np.zeros(int(trees.max()) + 1, np.uint32)
    np.add.at(keys, trees, rows.keys.read())
    numbers = np.empty(len(keys), np.int32)
    numbers[np.argsort(keys, kind="stable")] = np.arange(len(keys))
    return {"leaf": numbers[trees], "n_leaves": len(keys)}


def move_rows(space: SearchedSpace, rows: RowGraph, first: Array, draft: Saved, work: str) -> dict[str, np.ndarray]:
    """Each row's cluster after the votes, and a leaf in that cluster: its own, or that of a neighbour."""
    session, leaves, clusters = space.session, np.array(first.read()), draft["cluster"]
    counts = space.copies().counts
    for number in range(ROUNDS):
        labels = clusters[leaves]
        sizes = np.bincount(labels, None if counts is None else counts.read() > 0)
        bias = (sizes.clip(1) ** -SIZE_POWER).astype(np.float32)
        tasks = rows.tasks(session, f"{work}/{number}", leaf=leaves, label=labels, bias=bias[labels])
        for moved, hosts in session.stream(f"{work}/{number}/vote", _vote, tasks):
            leaves[moved] = hosts
    return {"leaf": leaves, "label": clusters[leaves]}


def _vote(rows: RowGraph, number: int, found: Inbox) -> tuple[np.ndarray, np.ndarray]:
    shard, (ids, labels, bias, leaves) = rows.shard(number), found.columns("row", "label", "bias", "leaf")
    moves = np.full(len(shard.near), -1, np.int32)
    follow_votes(*shard, labels, bias, leaves, moves, np.empty(shard.far.shape[1], np.int32))
    return ids[shard.near[moves >= 0]], moves[moves >= 0]


def find_links(
    session: Session, stage: str, rows: RowGraph, graph: NeighbourGraph, labels: Array | np.ndarray
) -> Links:
    """To each row's nearest neighbour with the same label. Resumable."""

    def find(work: str) -> dict[str, np.ndarray]:
        link, squared = np.full(graph.n_rows, NO_LINK, id_dtype(graph.n_rows)), np.full(graph.n_rows, np.inf)
        tasks = [
            (*task, graph, session.options.seed) for task in rows.tasks(session, work, label=labels, key=rows.keys)
        ]
        for ids, nearest, least in session.stream(f"{work}/link", _link, tasks):
            link[ids], squared[ids] = nearest, least
        return {"link": link, "squared": squared}

    links = saved_once(session, stage, find)
    return links.array("link"), links.array("squared")


def _link(rows: RowGraph, number: int, found: Inbox, graph: NeighbourGraph, seed: int) -> tuple[np.ndarray, ...]:
    ids, _, squared = graph.shard(number)
    link, least = np.empty_like(ids), np.empty(len(ids))
    near, far = rows.read(number, "near"), rows.read(number, "far")
    labels, keys, names = found.columns("label", "key", "row")
    nearest_alike(squared.astype(np.float64), near, far, labels, keys, names, _NUDGE * rows.has_ties, seed, link, least)
    return ids, link, least


def passed_over(graph: NeighbourGraph, link: Array, unit: float) -> LevelRecord:
    """The shortest distance from a row to a nearest neighbour that it does not link to."""
    least = np.inf
    for span in link.spans():
        least = graph.squared.read(*span).min(initial=least, where=link.read(*span) != graph.link.read(*span))
    return {"passed_over": float(np.sqrt(max(least, 0)) * unit)} if least < np.inf else {}


def hosts(run: Run, leaves: Array) -> np.ndarray:
    """For each cluster of the committed level 1, the leaf of a supporting row."""
    n_clusters = run.level_record(1)["n_clusters"]
    found = np.full(n_clusters, np.iinfo(np.int32).max, np.int32)
    for span in leaves.spans() if n_clusters > 1 else ():
        parent, link, distance, supporting = (
            run.array(level_part(1), name).read(*span) for name in ("parent", "link", "distance", "supporting")
        )
        # A copy has no list, and so never moved.
        speaks = supporting & ((link == NO_LINK) | (distance > 0))
        np.minimum.at(found, parent[speaks], leaves.read(*span)[speaks])
    return found
