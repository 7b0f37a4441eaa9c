"""Suggested cuts: each agrees best, by adjusted Rand index, with the cuts that the tree makes credible at one scale.

Taking the most credible cut alone would stake everything on one gap; the central one hedges between near rivals.
Whole-array code, so that a small run compiles nothing for it. docs/linkages.md gives the formulas.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

MOST_CUTS, MOST_SUGGESTED = 5, 1024
# How far above the last connected merge graph linkage joins the parts that nothing connects.
PARTS_GAP = 2.0
# A life is the logarithm of a ratio of costs. Beyond this, a longer one is no further evidence.
LONGEST_LIFE = 3.0
# A cluster should hold a random walk of this many steps. The other scales are walks of other lengths.
WALK_STEPS = 20
_OTHER_WALKS = (4, 1 / 4, 16, 64)
# A line or a sheet is cheap to cut anywhere. Its pieces count against a cut, unless they have more rows than this.
THIN_PIECE_ROWS = 3000
# In noise, of 2 to 50 dimensions, no cut reached this mean life times the share of the weight that it holds.
NOISE_LIFE = 0.75
# Two cuts that agree better than this are one suggestion.
_SAME_CUT = 0.8
# Among such cuts, one is taken for certain if the logarithm of the merges' cost leaps by this much across it.
CLEAR_GAP = 0.5
_ABOVE_ANY_LOGARITHM = 300.0


class Suggestions(NamedTuple):
    """cuts : numbers of clusters, best first.

    has_structure : False if no cut stands out from those of noise; None if the method cannot tell.
    """

    cuts: list[int]
    has_structure: bool | None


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

    def mean_life(self, log_costs: np.ndarray, discount: float = 0.0, nodes_born: float = -math.inf) -> np.ndarray:
        """For each cut, the mean over rows of the life of the row's cluster. Without `nodes_born`, a node's is 0."""
        children, n_nodes = self.children, len(self.children) + 1
        born, settled = np.full(len(self.shares), nodes_born), self.shares.copy()
        for merge, pair in enumerate(children.tolist()):
            small, large = sorted(pair, key=self.shares.__getitem__)
            born[n_nodes + merge] = cost = max(log_costs[merge], born[small], born[large])
            # An island joins its host at the cost of the merge before. Its rows are no evidence for the two as one.
            is_tied = merge > 0 and log_costs[merge] == log_costs[merge - 1]
            is_island = is_tied and LONGEST_LIFE < cost - born[small] < math.inf
            settled[n_nodes + merge] = settled[large] + (0 if is_island else settled[small])
        worth = np.zeros(len(born))
        worth[children] = (born[n_nodes:, None] - born[children] - discount).clip(0, LONGEST_LIFE) * settled[children]
        worth[np.isinf(born)] = 0
        change = worth[n_nodes:] - worth[children].sum(axis=1)
        return np.maximum(worth[:n_nodes].sum() + np.cumsum(change) - change, 0)

    def central_cuts(
        self, first: np.ndarray, others: Iterable[np.ndarray], gaps: np.ndarray | None = None
    ) -> list[int]:
        """The central cut under each of these log credits, ranked by the first, and without near repeats.

        gaps : for each cut. A central cut gives way to a near repeat of it that has a clear one.
        """
        chance = np.outer(self.together, self.together)
        least, mean = np.minimum.outer(self.together, self.together), np.add.outer(self.together, self.together) / 2
        agreement = (least - chance) / (mean - chance)
        cuts = np.array([np.argmax(agreement @ np.exp(credit - credit.max())) for credit in (first, *others)])
        if gaps is not None:
            near = gaps * (agreement[cuts] >= _SAME_CUT)
            cuts = np.where(near.max(axis=1) > CLEAR_GAP, near.argmax(axis=1), cuts)
        best, *rest = cuts.tolist()
        kept = [best]
        for cut in sorted(rest, key=lambda cut: -first[cut]):
            if agreement[cut, kept].max() < _SAME_CUT:
                kept.append(cut)
        return self.n_clusters[kept[:MOST_CUTS]].tolist()


def suggest_by_walks(
    pairs: np.ndarray, heights: np.ndarray, sizes: np.ndarray, dimension: float, steps: float = WALK_STEPS
) -> Suggestions:
    """For graph linkage: many long-lived clusters that a random walk on the neighbour graph seldom leaves.

    pairs : integer, shape (n_nodes - 1, 2). In merge order, any one node from each of the two clusters.
    heights : shape (n_nodes - 1,). Link distances as the linkage stores them. sizes : the rows in each node.
    dimension : the rows' intrinsic one.
    """
    if len(sizes) < 3:
        return Suggestions([len(sizes)], None)
    top, thinness = _Top(pairs, sizes), 1 / max(dimension, 2)
    costs = np.expm1(heights.clip(1e-12, _ABOVE_ANY_LOGARITHM))
    # A merge's cost tells the weight between its two sides, so the graph itself is not needed.
    staying = np.maximum(1 - np.cumsum((top.joined / costs)[::-1])[::-1], 1e-3)
    # Pieces of an even class live the longer, the fewer its dimensions.
    # The nodes of a tree that was cut off are clusters too, born no later than its first merge.
    life = top.mean_life(np.log(costs), 2 * thinness, np.log(costs[0]) if len(sizes) == MOST_SUGGESTED else -math.inf)
    credit = (
        2 * np.log(life + 1e-3)
        + 3 * np.log1p(-top.together)
        - np.log(top.together * top.n_clusters)
        - (3 * thinness) ** 2 * np.log1p(THIN_PIECE_ROWS / (sizes.sum() * top.together))
    )
    first, *others = (credit + steps * factor * np.log(staying) for factor in (1, *_OTHER_WALKS))
    has_structure = bool((life * staying).max() > NOISE_LIFE)
    gaps = np.diff(np.log(costs), prepend=np.log(costs[0]))
    return Suggestions(top.central_cuts(first, others if has_structure else (), gaps), has_structure)


def suggest_by_lives(pairs: np.ndarray, heights: np.ndarray, sizes: np.ndarray, linkage: str) -> Suggestions:
    """For ward and midpoint: few clusters that live long under Ward's cost. Arguments as for `suggest_by_walks`."""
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
