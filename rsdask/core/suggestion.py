"""Suggested cuts under ward and midpoint: each agrees best, by adjusted Rand index, with the credible cuts of a scale.

Taking the most credible cut alone would stake everything on one gap; the central one hedges between near rivals.
Whole-array code, so that a small run compiles nothing for it.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

MOST_CUTS, MOST_SUGGESTED = 5, 1024
# A life is the logarithm of a ratio of costs. Beyond this, a longer one is no further evidence.
LONGEST_LIFE = 3.0
# Two cuts that agree better than this are one suggestion.
_SAME_CUT = 0.8
# Where cuts are not compared, two suggestions differ in their number of clusters by this factor at least.
_DISTINCT = 1.5


class Suggestions(NamedTuple):
    """cuts : numbers of clusters, best first.

    has_structure : False if no cut stands out from those of noise; None if the method cannot tell.
    """

    cuts: list[int]
    has_structure: bool | None


def are_distinct(count: int, others: Iterable[int]) -> bool:
    return all(max(count, other) >= _DISTINCT * min(count, other) for other in others)


class _Top:
    """The last merges of a tree. Entry i of an array over cuts describes the cut just before merge i.

    children : the two clusters of each merge, numbered as SciPy does. shares : of the rows, in every cluster.
    together : for each cut, the share of all pairs of rows that it keeps in one cluster.
    """

    def __init__(self, pairs: np.ndarray, sizes: np.ndarray) -> None:
        n_nodes = len(sizes)
        self.children = np.empty(pairs.shape, int)
        self.shares = np.concatenate([sizes / sizes.sum(), np.zeros(len(pairs))])
        cluster = np.arange(n_nodes)
        for merge, pair in enumerate(pairs):
            a, b = self.children[merge] = cluster[pair]
            cluster[(cluster == a) | (cluster == b)] = n_nodes + merge
            self.shares[n_nodes + merge] = self.shares[a] + self.shares[b]
        self.sides, self.n_clusters = self.shares[self.children], np.arange(n_nodes, 1, -1)
        self.joined = 2 * self.sides.prod(axis=1)
        self.together = np.sum(self.shares[:n_nodes] ** 2) + np.cumsum(self.joined) - self.joined

    def mean_life(self, log_costs: np.ndarray) -> np.ndarray:
        """For each cut, the mean over rows of the life of the row's cluster. That of a node is 0."""
        children, n_nodes = self.children, len(self.children) + 1
        born = np.full(len(self.shares), -math.inf)
        for merge, (a, b) in enumerate(children.tolist()):
            born[n_nodes + merge] = max(log_costs[merge], born[a], born[b])
        worth = np.zeros(len(born))
        worth[children] = (born[n_nodes:, None] - born[children]).clip(0, LONGEST_LIFE) * self.sides
        worth[np.isinf(born)] = 0
        change = worth[n_nodes:] - worth[children].sum(axis=1)
        return np.maximum(worth[:n_nodes].sum() + np.cumsum(change) - change, 0)

    def central_cuts(self, first: np.ndarray, others: Iterable[np.ndarray]) -> list[int]:
        """The central cut under each of these log credits, ranked by the first, and without near repeats."""
        chance = np.outer(self.together, self.together)
        least, mean = np.minimum.outer(self.together, self.together), np.add.outer(self.together, self.together) / 2
        agreement = (least - chance) / (mean - chance)
        cuts = np.array([np.argmax(agreement @ np.exp(credit - credit.max())) for credit in (first, *others)])
        best, *rest = cuts.tolist()
        kept = [best]
        for cut in sorted(rest, key=lambda cut: -first[cut]):
            if agreement[cut, kept].max() < _SAME_CUT:
                kept.append(cut)
        return self.n_clusters[kept[:MOST_CUTS]].tolist()


def suggest_by_lives(pairs: np.ndarray, heights: np.ndarray, sizes: np.ndarray, linkage: str) -> Suggestions:
    """Few clusters that live long under Ward's cost.

    pairs : integer, shape (n_nodes - 1, 2). In merge order, any one node from each of the two clusters.
    heights : shape (n_nodes - 1,). Link distances as the linkage stores them. sizes : the rows in each node.
    """
    if len(sizes) < 3:
        return Suggestions([len(sizes)], None)
    top = _Top(pairs, sizes)
    log_costs = 2 * np.log(heights.clip(np.finfo(float).tiny, np.finfo(float).max))
    if linkage == "midpoint":
        log_costs += np.log(top.sides.prod(axis=1) / top.sides.sum(axis=1))
    life = top.mean_life(log_costs)
    if not life.any():
        return Suggestions([2], None)
    first, *others = (8 * np.log(life + 1e-30) + power * np.log(top.n_clusters) for power in (-1, 1, -3, 3, -5))
    return Suggestions(top.central_cuts(first, others), None)
