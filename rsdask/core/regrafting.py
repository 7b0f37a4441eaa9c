"""A tree rearranged so that given groups of its leaves are subtrees, and otherwise as it was."""

import numpy as np

from rsdask.core.agglomeration import Merges, joined
from rsdask.core.compiled import kernel


def regrafted(matrix: np.ndarray, n_below: int, hosts: np.ndarray, groups: np.ndarray, leaders: np.ndarray) -> Merges:
    """Merges among nodes, in order: those inside the groups, as the tree has them, and then those of the groups.

    matrix : the tree, as SciPy has it. n_below : its merges up to the height at which the groups are to be whole.
    hosts, groups : for each node, the leaf whose place it takes, and its group.
    leaders : for each group, the node whose place the whole group takes.
    """
    n_leaves = len(matrix) + 1
    places, gaps = np.empty(n_leaves, np.int64), np.empty(n_leaves, np.int64)
    _line_up(matrix[:, :2].astype(np.int64), places, gaps)
    places, heights = places[hosts], np.append(0, matrix[:, 2])

    def merges(a: np.ndarray, b: np.ndarray, lowest: int, highest: int) -> Merges:
        ranks = _greatest(gaps, places[a], places[b])
        return Merges(a, b, heights[ranks.clip(lowest, highest)]).only(np.argsort(ranks, kind="stable"))

    order, leaders = np.lexsort((places, groups)), leaders[np.argsort(places[leaders], kind="stable")]
    alike = np.flatnonzero(np.diff(groups[order]) == 0)
    inside = merges(order[alike], order[alike + 1], 0, n_below)
    return joined(inside, merges(leaders[:-1], leaders[1:], n_below, len(matrix)))


@kernel
def _line_up(pairs: np.ndarray, places: np.ndarray, gaps: np.ndarray) -> None:
    """Each leaf's place in the dendrogram, and after each place the number of merges until it meets the next."""
    n_leaves = len(places)
    widths, starts = np.ones(2 * n_leaves - 1, np.int64), np.zeros(2 * n_leaves - 1, np.int64)
    for merge in range(len(pairs)):
        widths[n_leaves + merge] = widths[pairs[merge, 0]] + widths[pairs[merge, 1]]
    gaps[-1] = 0
    for merge in range(len(pairs) - 1, -1, -1):
        left, right = pairs[merge, 0], pairs[merge, 1]
        starts[left] = starts[n_leaves + merge]
        starts[right] = starts[left] + widths[left]
        gaps[starts[right] - 1] = merge + 1
    for leaf in range(n_leaves):
        places[leaf] = starts[leaf]


def _greatest(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Of each stretch of the values, or 0 if it is empty; from two windows of a power of two that cover it."""
    found, width = np.zeros(len(starts), values.dtype), 1
    while len(wide := np.flatnonzero(stops - starts >= width)):
        found[wide] = np.maximum(values[starts[wide]], values[stops[wide] - width])
        values, width = np.maximum(values[:-width], values[width:]), 2 * width
    return found
