"""Rounds of voting on a graph: each node takes on the mixture of clusters that its neighbours hold.

Shares are whole numbers, and so are the weights of a kNN graph, so no sum depends on the order of the edges.
"""

from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import lean_kernel

# A node remembers this many clusters, and none with under a fiftieth of the first one's votes.
SLOTS = 4
_LEAST_VOTE = 0.02
WHOLE = 2**12


class Edges(NamedTuple):
    """Compressed rows. starts : int64. targets : int32, places among the voters."""

    starts: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


class Mixtures(NamedTuple):
    """clusters : int32, shape (n, SLOTS), strongest first, -1 in empty places. shares : uint16, of WHOLE."""

    clusters: np.ndarray
    shares: np.ndarray

    @classmethod
    def pure(cls, labels: np.ndarray) -> "Mixtures":
        mixtures = cls(np.full((len(labels), SLOTS), -1, np.int32), np.zeros((len(labels), SLOTS), np.uint16))
        mixtures.clusters[:, 0], mixtures.shares[:, 0] = labels, WHOLE
        return mixtures

    def masses(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The clusters that occur, and the sum of their shares, each node counting `counts` times."""
        held = np.flatnonzero(self.shares)
        totals = np.bincount(self.clusters.take(held), self.shares.take(held) * counts[held // SLOTS].astype(float))
        return np.flatnonzero(totals), totals[totals > 0]


def vote(
    edges: tuple[Edges, Edges],
    loops: np.ndarray,
    voters: Mixtures,
    bias: np.ndarray,
    own: np.ndarray,
    doubts: np.ndarray,
) -> tuple[Mixtures, np.ndarray]:
    """One round. The nodes are the first voters, and each votes for itself with its weight in `loops`.

    bias : a factor on each cluster's votes. own : a cluster for each node.
    doubts : each node's weight that votes for nobody.
    Returns the new mixtures and, with shape (n, 2), the strength of each node in `own` and in its first cluster: the
    cluster's votes over those of it, its best rival and the doubt.
    """
    mixtures, strengths = Mixtures.pure(own), np.zeros((len(own), 2), np.float32)
    votes, touched = np.zeros(len(bias)), np.empty(len(bias), np.int32)
    # Most voters are wholly in the node's own cluster, which this small array tells without a miss in the cache.
    sole = np.where(voters.shares[:, 0] == WHOLE, voters.clusters[:, 0], np.int32(-1))
    _vote(*edges[0], *edges[1], loops, sole, *voters, bias, own, doubts, *mixtures, strengths, votes, touched)
    return mixtures, strengths


@lean_kernel
def _vote(
    starts: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    more_starts: np.ndarray,
    more_targets: np.ndarray,
    more_weights: np.ndarray,
    loops: np.ndarray,
    sole: np.ndarray,
    clusters: np.ndarray,
    shares: np.ndarray,
    bias: np.ndarray,
    own: np.ndarray,
    doubts: np.ndarray,
    new_clusters: np.ndarray,
    new_shares: np.ndarray,
    strengths: np.ndarray,
    votes: np.ndarray,
    touched: np.ndarray,
) -> None:
    for node in range(len(own)):
        n_first, n_more = starts[node + 1] - starts[node], more_starts[node + 1] - more_starts[node]
        n_touched, degree, home, at_home = 0, 0.0, clusters[node, 0], 0.0
        # Inside a cluster, which is where most nodes are, this plain loop is all that their edges need.
        for entry in range(np.uint64(starts[node]), np.uint64(starts[node + 1])):
            degree += weights[entry]
            at_home += weights[entry] * (sole[np.uint32(targets[entry])] == home)
        first_edge = n_first
        if at_home < degree:
            first_edge, degree, at_home = 0, 0.0, 0.0
        for at in range(first_edge, n_first + n_more + 1):
            if at < n_first:
                voter, weight = int(targets[starts[node] + at]), float(weights[starts[node] + at])
            elif at < n_first + n_more:
                entry = more_starts[node] + at - n_first
                voter, weight = int(more_targets[entry]), float(more_weights[entry])
            else:
                voter, weight = node, float(loops[node])
            degree += weight
            if sole[voter] == home:
                at_home += weight
                continue
            for slot in range(SLOTS):
                cluster, given = clusters[voter, slot], weight * shares[voter, slot]
                if given == 0:
                    break
                if votes[cluster] == 0:
                    touched[n_touched] = cluster
                    n_touched += 1
                votes[cluster] += given
        if at_home > 0:
            if votes[home] == 0:
                touched[n_touched] = home
                n_touched += 1
            votes[home] += at_home * WHOLE
        if n_touched == 0:
            continue
        for at in range(n_touched):
            votes[touched[at]] *= bias[touched[at]]
        n_kept, total = 0, 0.0
        while n_kept < min(SLOTS, n_touched):
            best = n_kept
            for at in range(n_kept + 1, n_touched):
                one, other = touched[at], touched[best]
                wins_tie = one == own[node] or (other != own[node] and one < other)
                if votes[one] > votes[other] or (votes[one] == votes[other] and wins_tie):
                    best = at
            touched[n_kept], touched[best] = touched[best], touched[n_kept]
            if votes[touched[n_kept]] < _LEAST_VOTE * votes[touched[0]]:
                break
            total += votes[touched[n_kept]]
            n_kept += 1
        for slot in range(n_kept):
            new_clusters[node, slot] = touched[slot]
            new_shares[node, slot] = int(WHOLE * votes[touched[slot]] / total + 0.5)
        first, second, mine = votes[touched[0]], votes[touched[1]] if n_touched > 1 else 0.0, votes[own[node]]
        nobody = total * doubts[node] / degree
        strengths[node, 0] = mine / (mine + (second if touched[0] == own[node] else first) + nobody)
        strengths[node, 1] = first / (first + second + nobody)
        for at in range(n_touched):
            votes[touched[at]] = 0


def both_ways(targets: np.ndarray, weights: np.ndarray) -> Edges:
    """From lists of shape (n, k), with -1 in empty places, to each node's edges in both directions."""
    starts = np.zeros(len(targets) + 2, np.int64)
    n_entries = 2 * np.count_nonzero(targets >= 0)
    edges = Edges(starts[:-1], np.empty(n_entries, np.int32), np.empty(n_entries, weights.dtype))
    _fill_both_ways(targets, weights, starts, edges.targets, edges.weights)
    return edges


@lean_kernel
def _fill_both_ways(
    lists: np.ndarray, listed_weights: np.ndarray, starts: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> None:
    for node in range(len(lists)):
        for other in lists[node]:
            if other >= 0:
                starts[node + 2] += 1
                starts[other + 2] += 1
    for at in range(2, len(starts)):
        starts[at] += starts[at - 1]
    for node in range(len(lists)):
        for place in range(lists.shape[1]):
            other = lists[node, place]
            if other >= 0:
                targets[starts[node + 1]], weights[starts[node + 1]] = other, listed_weights[node, place]
                starts[node + 1] += 1
                targets[starts[other + 1]], weights[starts[other + 1]] = node, listed_weights[node, place]
                starts[other + 1] += 1
