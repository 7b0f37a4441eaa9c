"""The suggested cut: the one that agrees best, by adjusted Rand index, with the cuts that the tree makes credible.

Taking the most credible cut alone would stake everything on one gap; the central one hedges between near rivals.
Whole-array code, so that a small run compiles nothing for it.
"""

import math

import numpy as np

# How far above the last connected merge graph linkage joins the parts that nothing connects.
PARTS_GAP = 2.0
# Lifetimes are logarithms of ratios of heights. Beyond these, a longer life is no further evidence.
LONGEST_CLUSTER_LIFE = 3.0
LONGEST_CUT_LIFE = 0.5
# Graph costs well below 1 belong to cuts finer than modularity would make, so their ratios are damped.
GRAPH_COST_FLOOR = 0.25
# Inside an even class of many dimensions, graph costs little more than double from one merge to the next.
PLAIN_LIFE = 0.8
THINNESS_DISCOUNT = 3.0
_ABOVE_ANY_LOGARITHM = 1e4


def suggest(pairs: np.ndarray, heights: np.ndarray, sizes: np.ndarray, linkage: str) -> int:
    """A number of clusters from 2 to n_nodes, or 1 if there is only one node.

    pairs : integer, shape (n_nodes - 1, 2). In merge order, any one node from each of the two clusters.
    heights : shape (n_nodes - 1,). Link distances as the linkage stores them. sizes : the rows in each node.
    """
    if len(sizes) < 3:
        return len(sizes)
    children, all_sizes = _children(pairs, sizes / sizes.sum())
    sides = all_sizes[children]
    # From here on, entry i describes the cut just before merge i.
    n_clusters = np.arange(len(sizes), 1, -1)
    if linkage == "graph":
        costs = _graph_log_costs(heights, GRAPH_COST_FLOOR)
        cut_life, discount = np.diff(costs, prepend=costs[0]), _thinness_discount(children, heights)
        # A part that nothing connects to the rest is no piece of a thin class, and keeps its whole life.
        costs = costs + discount * np.cumsum(cut_life >= PARTS_GAP)
        life = _mean_cluster_life(children, all_sizes, costs, discount)
        credit = life**3 * np.minimum(cut_life, LONGEST_CUT_LIFE) * np.sqrt(n_clusters)
    else:
        costs = _log_costs(heights, sides if linkage == "midpoint" else None)
        credit = _mean_cluster_life(children, all_sizes, costs) ** 8 / n_clusters
    if not credit.any():
        return 2
    joined = 2 * sides.prod(axis=1)
    together = np.sum(all_sizes[: len(sizes)] ** 2) + np.cumsum(joined) - joined
    return int(n_clusters[np.argmax([_nested_ari(share, together) @ credit for share in together])])


def _children(pairs: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two clusters of each merge, numbered as SciPy does, and the size of every cluster."""
    children, all_sizes = np.empty(pairs.shape, int), np.concatenate([sizes, np.zeros(len(pairs))])
    cluster = np.arange(len(sizes))
    for merge, pair in enumerate(pairs):
        a, b = children[merge] = cluster[pair]
        cluster[(cluster == a) | (cluster == b)] = len(sizes) + merge
        all_sizes[len(sizes) + merge] = all_sizes[a] + all_sizes[b]
    return children, all_sizes


def _log_costs(heights: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
    """Logarithms of Ward's cost, up to a constant. With `sides`, heights are plain distances between roots."""
    costs = 2 * np.log(heights.clip(np.finfo(float).tiny, np.finfo(float).max))
    return costs if sides is None else costs + np.log(sides.prod(axis=1) / sides.sum(axis=1))


def _graph_log_costs(heights: np.ndarray, floor: float) -> np.ndarray:
    """log(cost + floor), from heights that are log(cost + 1) and may be infinite."""
    heights = np.minimum(heights, _ABOVE_ANY_LOGARITHM)
    return heights + np.log1p((floor - 1) * np.exp(-heights))


def _thinness_discount(children: np.ndarray, heights: np.ndarray) -> float:
    """Pieces of a ring or a sheet live long though nothing sets them apart; the median life tells how long."""
    merges, sides = np.nonzero(children > len(children))
    costs = _graph_log_costs(heights, 1e-9)
    lives = costs[merges] - costs[children[merges, sides] - len(children) - 1]
    return THINNESS_DISCOUNT * max(0.0, float(np.median(lives)) - PLAIN_LIFE)


def _mean_cluster_life(children: np.ndarray, sizes: np.ndarray, costs: np.ndarray, discount: float = 0.0) -> np.ndarray:
    """For each cut, the mean over rows of the life of the row's cluster. A node's birth is unknown: it counts as 0."""
    n_nodes = len(children) + 1
    born = np.full(len(sizes), -math.inf)
    for merge, (a, b) in enumerate(children.tolist()):
        born[n_nodes + merge] = max(costs[merge], born[a], born[b])
    worth = np.zeros(len(sizes))
    worth[children] = (born[n_nodes:, None] - born[children] - discount).clip(0, LONGEST_CLUSTER_LIFE) * sizes[children]
    worth[:n_nodes] = 0
    change = worth[n_nodes:] - worth[children].sum(axis=1)
    return np.maximum(np.cumsum(change) - change, 0)


def _nested_ari(share: float, shares: np.ndarray) -> np.ndarray:
    """The adjusted Rand index of nested partitions, from the share of all pairs of rows that each keeps together."""
    chance = share * shares
    return (np.minimum(share, shares) - chance) / ((share + shares) / 2 - chance)
