"""Partitions between two levels. Whole-array code, so that reading a store compiles nothing."""

import numpy as np

from rsdask.core.level import NO_LINK, Level


def number_by_first(groups: np.ndarray) -> np.ndarray:
    """Renumber non-negative group ids from 0, in order of first appearance."""
    first = np.full(int(groups.max()) + 1, len(groups), groups.dtype)
    np.minimum.at(first, groups, np.arange(len(groups), dtype=groups.dtype))
    is_first = np.zeros(len(groups) + 1, np.bool_)
    is_first[first] = True
    return (np.cumsum(is_first, dtype=groups.dtype) - 1)[first][groups]


def linked_groups(link: np.ndarray) -> np.ndarray:
    """Each node's tree in a forest of links, numbered by first node."""
    top = np.where(link == NO_LINK, np.arange(len(link), dtype=link.dtype), link)
    for _ in range(len(link).bit_length() + 1):
        higher = top[top]
        if np.array_equal(higher, top):
            return number_by_first(top)
        top = higher
    raise ValueError("the links close a cycle")


def cut_level(level: Level, n_clusters: int) -> np.ndarray:
    """Each node's cluster after the level's shortest links have left `n_clusters`."""
    n_links = level.n_nodes - n_clusters
    if n_links == 0:
        return np.arange(level.n_nodes, dtype=level.parent.dtype)
    linked = level.link != NO_LINK
    lengths = level.distance[linked]
    lengths.partition(n_links - 1)
    longest = lengths[n_links - 1]
    del lengths
    applied = linked & (level.distance < longest)
    applied[np.flatnonzero(linked & (level.distance == longest))[: n_links - np.count_nonzero(applied)]] = True
    return linked_groups(np.where(applied, level.link, NO_LINK))


def merge_order(level: Level) -> np.ndarray:
    """The linked nodes, in the order in which `cut_level` applies their links."""
    linked = np.flatnonzero(level.link != NO_LINK)
    return linked[np.argsort(level.distance[linked], kind="stable")]


def strictly_increasing(heights: np.ndarray) -> np.ndarray:
    """Raise each finite, non-negative height to just above all before it. Infinite ones stay."""
    steps = np.arange(len(heights))
    # Consecutive non-negative floats are consecutive integers.
    bits = (np.asarray(heights, np.float64) + 0.0).view(np.int64)
    raised = np.maximum.accumulate(bits - steps) + steps
    return np.minimum(raised, np.float64(np.inf).view(np.int64)).view(np.float64)
