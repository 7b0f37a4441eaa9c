"""Agglomeration in rounds: which links a round merges, and the record of the merges so far."""

from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import kernel
from rsdask.core.level import NO_LINK


class Merges(NamedTuple):
    """Merge i joins the cluster that holds node a[i] with the one that holds node b[i], at heights[i]."""

    a: np.ndarray
    b: np.ndarray
    heights: np.ndarray


def reciprocal_links(link: np.ndarray) -> np.ndarray:
    """The later node of every pair that are each other's best."""
    nodes = np.arange(len(link))
    return np.flatnonzero((link != NO_LINK) & (link < nodes) & (link[link] == nodes))


def cheapest_links(link: np.ndarray, cost: np.ndarray, share: float) -> np.ndarray:
    """The nodes whose links are among the cheapest `share` of all links, cheapest first.

    Merging them shrinks any graph by a fixed factor, be it a star or a chain, while a well separated cluster,
    whose link is dear, waits.
    """
    linked = np.flatnonzero(link != NO_LINK)
    by_cost = linked[np.argsort(cost[linked], kind="stable")]
    return by_cost[: int(np.ceil(share * len(linked)))]


@kernel
def join_links(n_nodes: int, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's group (int32, numbered by first node) once a[i] joins b[i], and which links joined two groups."""
    leader = np.empty(n_nodes, np.int32)
    for node in range(n_nodes):
        leader[node] = node
    joined = np.empty(len(a), np.bool_)
    for index in range(len(a)):
        one, other = a[index], b[index]
        while leader[one] != one:
            leader[one] = leader[leader[one]]
            one = leader[one]
        while leader[other] != other:
            leader[other] = leader[leader[other]]
            other = leader[other]
        joined[index] = one != other
        leader[max(one, other)] = min(one, other)
    n_groups = 0
    for node in range(n_nodes):
        if leader[node] == node:
            leader[node] = n_groups
            n_groups += 1
        else:
            leader[node] = leader[leader[node]]
    return leader, joined


def cut(n_nodes: int, merges: Merges, n_clusters: int) -> np.ndarray:
    """Each node's cluster after the first n_nodes - n_clusters merges, or all of them if there are fewer."""
    applied = n_nodes - n_clusters
    return join_links(n_nodes, merges.a[:applied], merges.b[:applied])[0]


class Agglomeration:
    """Collects merges, made among ever fewer clusters, as merges among the nodes that it began with."""

    def __init__(self, n_nodes: int) -> None:
        self._member = np.arange(n_nodes, dtype=np.int32)
        self._height = np.zeros(n_nodes)
        self._rounds = [Merges(self._member[:0], self._member[:0], self._height[:0])]

    @property
    def n_clusters(self) -> int:
        return len(self._member)

    def merge(self, a: np.ndarray, b: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """Join the present clusters a[i] and b[i], skipping links that close a cycle; return each one's new number."""
        labels, joined = join_links(self.n_clusters, a.astype(np.int32), b.astype(np.int32))
        a, b = a[joined], b[joined]
        heights = np.maximum(costs[joined], np.maximum(self._height[a], self._height[b]))
        self._rounds.append(Merges(self._member[a], self._member[b], heights))
        member, height = np.empty(self.n_clusters - len(a), np.int32), np.empty(self.n_clusters - len(a))
        member[labels], height[labels] = self._member, self._height
        np.maximum.at(height, labels[a], heights)
        self._member, self._height = member, height
        return labels

    def merges(self) -> Merges:
        """All merges by height. No merge is lower than those inside its two clusters."""
        a, b, heights = (np.concatenate(column) for column in zip(*self._rounds, strict=True))
        order = np.argsort(heights, kind="stable")
        return Merges(a[order], b[order], heights[order])
