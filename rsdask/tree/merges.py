"""A stored tree as binary merges."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rsdask.core.cuts import cut_level, merge_order, strictly_increasing
from rsdask.core.level import NO_LINK, Level
from rsdask.core.merges import linkage_matrix
from rsdask.tree.stored import Cut, Tree


def merge_matrix(tree: Tree, cut: Cut | None = None) -> np.ndarray:
    """SciPy's linkage matrix, over the rows or over the clusters of a cut."""
    tree.require_complete("a list of its merges")
    levels, linkage = _levels_above(tree, cut), tree.options["linkage"]
    n_leaves = tree.n_rows if cut is None else cut.n_clusters
    return linkage_matrix(_rising(levels) if linkage == "graph" else levels, n_leaves, stacked=linkage == "midpoint")


def _levels_above(tree: Tree, cut: Cut | None) -> Iterator[Level]:
    if cut is not None and not cut.is_level:
        yield _remainder(tree.level(cut.number), cut.n_clusters)
    yield from tree.levels(1 if cut is None else cut.number + 1)


def _remainder(level: Level, n_clusters: int) -> Level:
    """The links that a cut has not applied, between its clusters. Each cluster has one node that leads out of it."""
    groups = cut_level(level, n_clusters)
    targets = np.where(level.link == NO_LINK, NO_LINK, groups[level.link])
    tops = np.flatnonzero(targets != groups)
    tops = tops[np.argsort(level.distance[tops], kind="stable")]
    # Equal links go by node, and the nodes are about to get new numbers.
    distance = np.where(targets[tops] == NO_LINK, 0, strictly_increasing(level.distance[tops]))
    order = np.argsort(groups[tops])
    return Level(level.parent[tops[order]], targets[tops[order]], distance[order])


def _rising(levels: Iterator[Level]) -> Iterator[Level]:
    """Graph linkage changes its unit after the first level. Where heights start anew, they go on top."""
    floor = top = 0.0
    for level in levels:
        lengths = level.distance[(level.link != NO_LINK) & np.isfinite(level.distance)]
        if len(lengths):
            floor = top if lengths.min() + floor < top else floor
            top = float(lengths.max()) + floor
        # A high floor rounds their differences away, and the merges must keep their order.
        order, heights = merge_order(level), np.zeros(level.n_nodes)
        heights[order] = strictly_increasing(level.distance[order] + floor)
        yield replace(level, distance=heights)


def leaf_order(tree: Tree) -> np.ndarray:
    from scipy.cluster.hierarchy import leaves_list

    matrix = merge_matrix(tree)
    return tree.positions(leaves_list(matrix) if len(matrix) else np.zeros(1))
