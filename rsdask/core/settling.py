"""Clusters that outlast an update: a fresh cut proposes changes, and only those that the graph bears out are made.

A fresh cut of nearly the same rows differs from the last by chance, wherever a split or a merge was a close call. So
each change must pass a margin, and between the two margins a cluster stays as it was. The *coupling* of two groups of
rows is the number of edges between them, as a share of the edges of the smaller.
"""

import numpy as np
from scipy import sparse

SPLIT_BELOW = 0.05
MERGE_ABOVE = 1 / 3
# Rows move to another cluster once they have this many times as many edges to it as to their own.
MOVE_ABOVE = 3.0
_VOTING_ROUNDS = 3


def place_new_rows(labels: np.ndarray, fresh: np.ndarray, new: np.ndarray, neighbours: np.ndarray) -> None:
    """Give the `new` rows, whose labels are -1, those of their `neighbours`, which has a list for each.

    Rows that list mostly other new rows are a topic of their own, one in each fresh cluster, if they can fill a list.
    """
    first_free, is_listed, k = int(labels.max()) + 1, neighbours >= 0, neighbours.shape[1]
    n_new = np.count_nonzero(is_listed & (labels[neighbours] < 0), axis=1)
    novel = new[n_new > is_listed.sum(axis=1) * (1 + len(new) / len(labels)) / 2]
    novel = novel[np.bincount(fresh[novel])[fresh[novel]] > k]
    labels[novel] = first_free + fresh[novel]
    for _ in range(_VOTING_ROUNDS):
        waiting = np.flatnonzero(labels[new] < 0)
        votes = np.where(is_listed[waiting], labels[neighbours[waiting]], -1)
        rows, ranks = np.nonzero(votes >= 0)
        shape = len(waiting), int(labels.max()) + 1
        tally = sparse.csr_array(((ranks + 1) ** -0.5, (rows, votes[rows, ranks])), shape)
        if tally.nnz:
            labels[new[waiting]] = np.where(np.diff(tally.indptr) > 0, tally.argmax(axis=1), -1)
    unplaced = new[labels[new] < 0]
    labels[unplaced] = first_free + fresh[unplaced]


def settle_pieces(
    held: np.ndarray, fresh: np.ndarray, sizes: np.ndarray, edges: sparse.csr_array, k: int
) -> np.ndarray:
    """The cluster of each piece, which is the rows that one held cluster shares with one fresh cluster.

    edges : between the pieces, symmetric. k : the length of a list; a cluster of fewer rows cannot split off.
    """
    pieces, volumes = np.arange(len(held)), edges.sum(axis=1)
    is_main, core = _largest(held, sizes) == pieces, _largest(fresh, sizes)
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


def _largest(groups: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each piece, the largest one in its group, and of equals the last."""
    order, largest = np.argsort(sizes, kind="stable"), np.zeros(groups.max() + 1, np.int64)
    np.maximum.at(largest, groups[order], np.arange(len(order)))
    return order[largest[groups]]
