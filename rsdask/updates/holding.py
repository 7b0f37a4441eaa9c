"""Holds a new tree to the clusters of the version before it, wherever the data does not speak against them.

The linkage has committed a fresh tree. `core/settling.py` decides each row's cluster from the old clusters and the
fresh ones, and the tree is then regrafted so that those clusters are one of its cuts.
"""

from functools import partial

import numpy as np
from scipy import sparse

from rsdask.core.agglomeration import Merges
from rsdask.core.cuts import linked_groups, number_by_first
from rsdask.core.graph import places_in
from rsdask.core.level import NO_LINK, Level
from rsdask.core.merges import linkage_matrix
from rsdask.core.regrafting import regrafted
from rsdask.core.settling import largest_in, misfit, novel_rows, settle_pieces, vote_in
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.neighbours.kept import KeptGraph, KeptShard
from rsdask.neighbours.lookup import look_up
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox
from rsdask.store.arrays import Array
from rsdask.tree.stored import Cut

AnyGraph = KeptGraph | NeighbourGraph


def settled_labels(
    session: Session, stage: str, graph: KeptGraph, held: np.ndarray, fresh: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each row's cluster, and the share of their `misfit` to the graph that the fresh clusters would mend.

    held : each row's earlier cluster, or -1; overwritten. fresh : its cluster in the new tree.
    """
    first = graph.array("first").read() if graph.has_copies else None
    new, neighbours, _ = lists_of(session, f"{stage}/new", graph, np.flatnonzero(held < 0))
    # Novel rows are a topic of their own, one in each fresh cluster, if they can fill a list.
    novel, first_free = new[novel_rows(held, new, neighbours)], int(held.max()) + 1
    novel = novel[np.bincount(fresh[novel])[fresh[novel]] > graph.k]
    held[novel] = first_free + fresh[novel]
    vote_in(held, np.arange(held.max() + 1), new, neighbours)
    held = np.where(held < 0, first_free + fresh, held)
    held = held if first is None else held[first]
    pieces, piece, sizes = _pieces(held, fresh)
    edges = count_edges(session, stage, graph, piece)
    labels = number_by_first(settle_pieces(held[pieces], fresh[pieces], sizes, edges, graph.k))
    return labels[piece], 1 - misfit(fresh[pieces], edges) / misfit(labels, edges) if edges.nnz else 0.0


def count_edges(session: Session, stage: str, graph: AnyGraph, groups: np.ndarray) -> sparse.csr_array:
    """Between groups of rows, in both directions."""
    by_row = Array.save(session.scratch(stage) / "pieces", groups)
    found = look_up(session, stage, [partial(graph.rows_of, at) for at in range(graph.n_shards)], piece=by_row)
    edges, tasks = sparse.csr_array((int(groups.max()) + 1,) * 2), [(graph, *at) for at in enumerate(found)]
    for source, target, counts in session.stream(f"{stage}/sum", _count_edges, tasks):
        edges += sparse.csr_array((counts, (source, target)), edges.shape)
    return edges + edges.T


def _pieces(labels: np.ndarray, fresh: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the groups of rows that agree in both: a row of each, each row's group, and their sizes."""
    keys = labels.astype(np.int64) * (int(fresh.max()) + 1) + fresh
    distinct, sizes = np.unique(keys, return_counts=True)
    piece, rows = places_in(distinct, keys), np.empty(len(distinct), np.int64)
    rows[piece] = np.arange(len(piece))
    return rows, piece, sizes


def _count_edges(graph: AnyGraph, number: int, found: Inbox) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ids, neighbours, _ = graph.shard(number)
    rows, pieces = found.columns("row", "piece")
    near, far = pieces[places_in(rows, ids)], pieces[places_in(rows, neighbours)]
    # Most edges stay inside their piece, and are counted by row.
    is_inside = (far == near[:, None]) & (neighbours >= 0)
    leaving = np.nonzero(~is_inside & (neighbours >= 0))
    counts = np.append(np.count_nonzero(is_inside, axis=1), np.ones(len(leaving[0])))
    edges = sparse.csr_array((counts, (np.append(near, near[leaving[0]]), np.append(near, far[leaving])))).tocoo()
    return edges.row, edges.col, edges.data


def lists_of(session: Session, stage: str, graph: AnyGraph, rows: np.ndarray) -> KeptShard:
    """Of those among the rows that are no later copy, with distances or squares as the graph has them."""
    homes = graph.home.take(rows)
    tasks = [(graph, at, rows[homes == at]) for at in range(graph.n_shards)]
    return KeptShard(*map(np.concatenate, zip(*session.stream(f"{stage}/lookup", _take_lists, tasks), strict=True)))


def _take_lists(graph: AnyGraph, number: int, rows: np.ndarray) -> KeptShard:
    shard = graph.shard(number)
    return KeptShard(*(column[np.searchsorted(shard.ids, rows)] for column in shard))


def rearranged(session: Session, stage: str, graph: KeptGraph, cut: Cut, labels: np.ndarray) -> tuple[Level, Merges]:
    """Level 1 and the merges above it, for a tree like that of the cut in which the labels are a cut."""
    tree, level = cut.tree, cut.tree.level(1)
    rows, piece, sizes = _pieces(labels, cut.of_range(0, tree.n_rows))
    mains, is_stray = rows[largest_in(labels[rows], sizes)], sizes <= graph.k
    is_stray[piece[mains]] = False
    link = np.where(piece[level.link] == piece, level.link, NO_LINK).astype(level.link.dtype)
    distance = np.where(link == NO_LINK, 0, level.distance)
    # Or the first cuts below this one would be spent on single rows that the fresh tree has elsewhere.
    ids, neighbours, distances = lists_of(session, f"{stage}/strays", graph, np.flatnonzero(is_stray[piece]))
    may_host = (neighbours >= 0) & (labels[neighbours] == labels[ids, None]) & ~is_stray[piece[neighbours]]
    hosted = np.flatnonzero(may_host.any(axis=1))
    nearest = hosted, may_host[hosted].argmax(axis=1)
    link[ids[hosted]], distance[ids[hosted]] = neighbours[nearest], distances[nearest]
    parent, tops = linked_groups(link), np.flatnonzero(link == NO_LINK)
    tops[parent[tops]] = tops.copy()
    matrix = linkage_matrix(tree.levels(2), tree.counts[0], stacked=False)
    merges = regrafted(matrix, tree.counts[0] - cut.n_clusters, level.parent[tops], labels[tops], parent[mains])
    return Level(parent, link, distance), merges
