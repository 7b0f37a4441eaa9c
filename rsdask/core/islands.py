"""Keeps a small, isolated island from holding a cluster of its own while two large classes stay merged.

A merge is distinct if it is much higher than the merges inside its two clusters, and then it probably joins two
classes. Before it happens, far smaller clusters join their nearest neighbours. The halves of one even class merge
at almost no gap, so a small class is never given up for the sake of splitting a large one.
"""

from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from rsdask.core.agglomeration import Merges, cut, first_members

# Islands are sought among the clusters that this many last merges join, and among those that nothing connects.
LAST_MERGES = 1024
# A merge r times as high as those inside it outweighs islands of up to SHARE_PER_GAP (r - 1) of its smaller side.
SHARE_PER_GAP = 0.015
LARGEST_SHARE = 0.25

# Takes each node's group, and two lists of groups; returns, for each of the first, the nearest of the second.
FindHosts = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def absorb_islands(merges: Merges, sizes: np.ndarray, find_hosts: FindHosts) -> Merges:
    """The merges, with each island joined to its host just before the first merge that outweighs it.

    sizes : shape (n_nodes,). The rows in each node. `find_hosts` is called once, and only if there are islands.
    """
    n_early = max(0, len(merges.heights) - LAST_MERGES)
    groups = cut(len(sizes), merges, len(sizes) - n_early)
    a, b, heights = groups[merges.a[n_early:]], groups[merges.b[n_early:]], merges.heights[n_early:]
    reached = np.zeros(len(sizes) - n_early)
    np.maximum.at(reached, groups[merges.a[:n_early]], merges.heights[:n_early])
    target, turn, is_island = _find_islands(Merges(a, b, heights), np.bincount(groups, sizes), reached)
    if not is_island.any():
        return merges

    end = np.where(is_island | (target < 0), np.arange(len(target)), target)
    while not np.array_equal(end, end[end]):
        end = end[end]
    target[is_island] = find_hosts(groups, np.flatnonzero(is_island), np.flatnonzero(~is_island[end]))
    member = first_members(groups)
    linked = np.flatnonzero(target >= 0)
    linked = linked[np.lexsort((~is_island[linked], turn[linked]))]
    # An island takes the height of the merge before it, so the gap stays with the merge that earned it.
    before = np.concatenate([merges.heights[n_early - 1 : n_early] if n_early else heights[:1], heights])
    late = Merges(member[linked], member[target[linked]], before[turn[linked] + ~is_island[linked]])
    del groups
    return Merges(*(np.concatenate([old[:n_early], new]) for old, new in zip(merges, late, strict=True)))


def _find_islands(merges: Merges, sizes: np.ndarray, reached: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each group that heads a smaller side: the head of the larger, the merge's turn, and if it is an island."""
    target, turn, is_island = np.full(len(sizes), -1), np.zeros(len(sizes), int), np.zeros(len(sizes), bool)
    head = np.arange(len(sizes))
    outweighed = [0.0]
    for at, (a, b, height) in enumerate(zip(*(column.tolist() for column in merges), strict=True)):
        small, large = sorted((_head(head, a), _head(head, b)), key=lambda group: (sizes[group], group))
        head[small] = target[small] = large
        limit = outweighed[-1]
        if sizes[small] < limit:
            turn[small], is_island[small] = bisect_right(outweighed, sizes[small]) - 1, True
        else:
            inside = max(reached[small], reached[large]) or height
            limit = max(limit, sizes[small] * min(SHARE_PER_GAP * (height / inside - 1), LARGEST_SHARE))
            turn[small], reached[large] = at, height
            sizes[large] += sizes[small]
        outweighed.append(limit)
    cut_off = (target < 0) & (sizes < outweighed[-1])
    turn[cut_off] = np.searchsorted(outweighed, sizes[cut_off], "right") - 1
    return target, turn, is_island | cut_off


def _head(head: np.ndarray, group: int) -> int:
    while head[group] != group:
        group = int(head[group])
    return group
