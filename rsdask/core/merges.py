"""Between levels and ordered lists of merges, SciPy's linkage matrix among them."""

from collections.abc import Iterable, Iterator

import numpy as np

from rsdask.core.compiled import kernel
from rsdask.core.cuts import linked_groups, merge_order, strictly_increasing
from rsdask.core.level import NO_LINK, Level, id_dtype


@kernel
def find_leader(leader: np.ndarray, node: int) -> int:
    """The union-find root of `node`, halving the path."""
    while leader[node] != node:
        leader[node] = leader[leader[node]]
        node = leader[node]
    return node


def quartering(n_nodes: int) -> list[int]:
    """Cluster counts that fall to 1, each about a quarter of the one before."""
    counts = [-(-n_nodes // 4)]
    while counts[-1] > 1:
        counts.append(-(-counts[-1] // 4))
    return counts


def levels_from_merges(pairs: np.ndarray, heights: np.ndarray, counts: Iterable[int] | None = None) -> Iterator[Level]:
    """Store a full sequence of merges as nested levels.

    pairs : integer, shape (n_nodes - 1, 2). In merge order, any one node from each of the two clusters.
    heights : float64, shape (n_nodes - 1,). Raised where needed, so that cuts follow the given order.
    counts : the falling number of clusters at each level; by default `quartering`.
    """
    n_nodes = len(pairs) + 1
    dtype = id_dtype(n_nodes)
    heights = strictly_increasing(heights)
    node_of = np.arange(n_nodes, dtype=dtype)
    done = 0
    for count in quartering(n_nodes) if counts is None else counts:
        link, distance = np.full(n_nodes - done, NO_LINK, dtype), np.zeros(n_nodes - done)
        span = slice(done, n_nodes - count)
        _link_leaders(node_of[pairs[span]], heights[span], np.arange(len(link), dtype=dtype), link, distance)
        level = Level(linked_groups(link), link, distance)
        yield level
        node_of, done = level.parent[node_of], n_nodes - count


@kernel
def _link_leaders(
    pairs: np.ndarray, heights: np.ndarray, leader: np.ndarray, link: np.ndarray, distance: np.ndarray
) -> None:
    for merge in range(len(pairs)):
        a, b = find_leader(leader, pairs[merge, 0]), find_leader(leader, pairs[merge, 1])
        if a == b:
            raise ValueError("a merge joins a cluster to itself")
        leader[max(a, b)] = link[max(a, b)] = min(a, b)
        distance[max(a, b)] = heights[merge]


def linkage_matrix(levels: Iterable[Level], n_rows: int, stacked: bool) -> np.ndarray:
    """SciPy's linkage matrix, with strictly increasing heights so that `fcluster` can cut at every K.

    With `stacked`, each level's distances are added to the greatest height of the level below. Otherwise they are
    heights already. Merges across an infinite distance go at twice the greatest finite height.
    """
    matrix = np.empty((n_rows - 1, 4))
    name, size = np.arange(n_rows), np.ones(n_rows, np.int64)
    done, floor = 0, 0.0
    for level in levels:
        order = merge_order(level)
        rows = matrix[done : done + len(order)]
        leader = np.arange(level.n_nodes)
        _fill_merges(order, level.link[order].astype(np.int64), leader, name, size, n_rows + done, rows)
        rows[:, 2] = level.distance[order] + floor
        if stacked:
            floor = float(rows[:, 2].max(initial=floor, where=np.isfinite(rows[:, 2])))
        # A cluster's leader is its first node, so the leaders come in cluster order.
        leaders = leader == np.arange(level.n_nodes)
        name, size, done = name[leaders], size[leaders], done + len(order)
    heights = matrix[:, 2]
    finite = np.isfinite(heights)
    heights[~finite] = 2 * heights.max(initial=0, where=finite) or 1.0
    matrix[:, 2] = strictly_increasing(heights)
    return matrix


@kernel
def _fill_merges(
    nodes: np.ndarray,
    targets: np.ndarray,
    leader: np.ndarray,
    name: np.ndarray,
    size: np.ndarray,
    next_name: int,
    rows: np.ndarray,
) -> None:
    for merge in range(len(nodes)):
        a, b = find_leader(leader, nodes[merge]), find_leader(leader, targets[merge])
        a, b = min(a, b), max(a, b)
        rows[merge, 0], rows[merge, 1] = min(name[a], name[b]), max(name[a], name[b])
        leader[b], name[a] = a, next_name + merge
        size[a] += size[b]
        rows[merge, 3] = size[a]
