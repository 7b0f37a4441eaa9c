"""Between levels and ordered lists of merges, SciPy's linkage matrix among them."""

from collections.abc import Iterable, Iterator

import numpy as np

from rsdask.core.compiled import kernel
from rsdask.core.cuts import merge_order, strictly_increasing
from rsdask.core.level import NO_LINK, Level, id_dtype

_INFINITY_BITS = int(np.float64(np.inf).view(np.int64))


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


def levels_from_merges(
    a: np.ndarray, b: np.ndarray, heights: np.ndarray, counts: Iterable[int] | None = None, n_nodes: int | None = None
) -> Iterator[Level]:
    """Store a sequence of merges as nested levels, in 20 bytes a node.

    a, b : integer. In merge order, any one node from each of the two clusters.
    heights : float64. Raised where needed, as by `strictly_increasing`, so that cuts follow the given order.
    counts : the falling number of clusters at each level; by default `quartering`.
    n_nodes : needed only if the merges do not reach one cluster.
    """
    n_nodes = n_nodes or len(a) + 1
    dtype = id_dtype(n_nodes)
    node_of, done, floor = np.arange(n_nodes, dtype=dtype), 0, np.iinfo(np.int64).min
    for count in quartering(n_nodes) if counts is None else counts:
        size, span = n_nodes - done, slice(done, n_nodes - count)
        level = Level(np.arange(size, dtype=dtype), np.full(size, NO_LINK, dtype), np.zeros(size))
        bits = level.distance.view(np.int64)
        floor = _link_leaders(a[span], b[span], heights[span], floor, node_of, level.parent, level.link, bits)
        yield level
        done = span.stop


@kernel
def _link_leaders(
    a: np.ndarray,
    b: np.ndarray,
    heights: np.ndarray,
    floor: int,
    node_of: np.ndarray,
    leader: np.ndarray,
    link: np.ndarray,
    distance_bits: np.ndarray,
) -> int:
    """Fill in a level, with `leader` becoming its parents, and move `node_of` up to its clusters.

    floor : the bits of the least height that the next merge may have; consecutive floats are consecutive integers.
    """
    for merge in range(len(a)):
        one, other = find_leader(leader, node_of[a[merge]]), find_leader(leader, node_of[b[merge]])
        if one == other:
            raise ValueError("a merge joins a cluster to itself")
        leader[max(one, other)] = link[max(one, other)] = min(one, other)
        bits = max(floor, int(np.float64(heights[merge] + 0.0).view(np.int64)))
        distance_bits[max(one, other)], floor = min(bits, _INFINITY_BITS), bits + 1
    n_clusters = 0
    for node in range(len(leader)):
        if leader[node] == node:
            leader[node] = n_clusters
            n_clusters += 1
        else:
            leader[node] = leader[leader[node]]
    for node in range(len(node_of)):
        node_of[node] = leader[node_of[node]]
    return floor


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
