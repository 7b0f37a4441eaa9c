"""Clusters that outlast an update: a fresh cut proposes changes, and only those that the graph bears out are made.

A fresh cut of nearly the same rows differs from the last by chance, wherever a split or a merge was a close call. So
each change must pass a margin, and between the two margins a cluster stays as it was. The *coupling* of two groups of
rows is the number of edges between them, as a share of the edges of the smaller.
"""

import numpy as np
from scipy import sparse

from rsdask.core.agglomeration import Merges
from rsdask.core.graph import Graph, sum_entries
from rsdask.core.graph_linkage import agglomerate

SPLIT_BELOW = 0.05
MERGE_ABOVE = 1 / 3
# Rows move to another cluster once they have this many times as many edges to it as to their own.
MOVE_ABOVE = 3.0


def novel_rows(labels: np.ndarray, new: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """A mask of the `new` rows, whose labels are -1, that list more new `neighbours` than chance explains."""
    n_new = np.count_nonzero((neighbours >= 0) & (labels[neighbours] < 0), axis=1)
    return n_new > np.count_nonzero(neighbours >= 0, axis=1) * (1 + len(new) / len(labels)) / 2


def vote_in(leaves: np.ndarray, clusters: np.ndarray, new: np.ndarray, neighbours: np.ndarray) -> None:
    """Give each `new` row whose leaf is -1 that of its nearest neighbour in the cluster that its list votes for.

    clusters : of each leaf. A row keeps -1 if no chain of lists leads to a leaf.
    """
    while len(waiting := np.flatnonzero(leaves[new] < 0)):
        listed = np.where(neighbours[waiting] >= 0, leaves[neighbours[waiting]], -1)
        votes, tally = np.where(listed >= 0, clusters[listed], -1), np.zeros(listed.shape, np.float32)
        for rank in range(listed.shape[1]):
            tally += ((votes == votes[:, [rank]]) & (votes >= 0)) * np.float32((rank + 1) ** -0.5)
        if not tally.any():
            return
        leaves[new[waiting]] = listed[np.arange(len(listed)), tally.argmax(axis=1)]


def merges_inside_topics(neighbours: np.ndarray, seed: int) -> Merges:
    """The merges among some rows, up to where groups that can fill a list are coupled too weakly to be one.

    neighbours : places among these rows, or -1. Heights count each edge of a list as 1.
    """
    (n_rows, k), (rows, ranks) = neighbours.shape, np.nonzero(neighbours >= 0)
    ends = np.array([rows, neighbours[rows, ranks]], np.int32)
    edges = sum_entries(ends.ravel(), ends[::-1].ravel(), np.ones(ends.size), n_rows)
    merges = agglomerate(Graph(*edges, np.full(n_rows, 2.0 * k)), seed)
    leaders, sizes, is_whole, is_inside = list(range(n_rows)), [1] * n_rows, [True] * n_rows, []
    for a, b, cost in zip(*(column.tolist() for column in merges), strict=True):
        while leaders[a] != a or leaders[b] != b:
            a, b = leaders[a], leaders[b]
        a, b = (a, b) if sizes[a] >= sizes[b] else (b, a)
        is_whole[a] = is_whole[a] and is_whole[b] and (sizes[b] <= k or 2 * k * sizes[a] / cost >= SPLIT_BELOW)
        leaders[b], sizes[a] = a, sizes[a] + sizes[b]
        is_inside.append(is_whole[a])
    return merges.only(np.array(is_inside, bool))


def settle_pieces(
    held: np.ndarray, fresh: np.ndarray, sizes: np.ndarray, edges: sparse.csr_array, k: int
) -> np.ndarray:
    """The cluster of each piece, which is the rows that one held cluster shares with one fresh cluster.

    edges : between the pieces, symmetric. k : the length of a list; a cluster of fewer rows cannot split off.
    """
    pieces, volumes = np.arange(len(held)), edges.sum(axis=1)
    is_main, core = largest_in(held, sizes)[held] == pieces, largest_in(fresh, sizes)[fresh]
    source, target, weights = sparse.find(edges)

    def edges_to(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """From each piece to the other pieces that have the label which it wants."""
        return np.bincount(source, weights * ((labels[target] == wanted[source]) & (source != target)), len(held))

    at_home, rest = edges_to(held, held), np.bincount(held, volumes)[held] - volumes
    splits = ~is_main & (core == pieces) & (sizes > k) & (at_home < SPLIT_BELOW * np.minimum(volumes, rest))
    labels = np.where(splits, held.max() + 1 + pieces, held)
    moves = ~is_main & ~splits & (edges_to(labels, labels[core]) > MOVE_ABOVE * at_home)
    labels = np.where(moves, labels[core], labels)

    # A cluster whose main piece lies in the fresh cluster of another may join that one.
    joins, totals = np.arange(labels.max() + 1), np.bincount(labels, volumes)
    joins[labels[is_main]] = labels[core[is_main]]
    between = np.bincount(labels[source], weights * (labels[target] == joins[labels[source]]), len(joins))
    is_joined = between > MERGE_ABOVE * np.minimum(totals, totals[joins])
    joins = np.where(is_joined, joins, np.arange(len(joins)))
    # A core is at least as large as the piece that joins it, so these steps end.
    while not np.array_equal(further := joins[joins], joins):
        joins = further
    return joins[labels]


def misfit(labels: np.ndarray, edges: sparse.csr_array) -> float:
    """One less the modularity of the pieces' labels: 0 at best, and 1 for a single cluster."""
    source, target, weights = sparse.find(edges / edges.sum())
    return float(weights @ (labels[source] != labels[target]) + np.sum(np.bincount(labels[source], weights) ** 2))


def largest_in(groups: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each group, its largest piece, and of equals the last."""
    order, largest = np.argsort(sizes, kind="stable"), np.zeros(groups.max() + 1, np.int64)
    np.maximum.at(largest, groups[order], np.arange(len(order)))
    return order[largest]
