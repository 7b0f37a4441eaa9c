"""Agglomeration in rounds: which links a round merges, and the record of the merges so far."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import kernel
from rsdask.core.level import NO_LINK, Level, id_dtype
from rsdask.core.merges import find_leader


class Merges(NamedTuple):
    """Merge i joins the cluster that holds node a[i] with the one that holds node b[i], at heights[i]."""

    a: np.ndarray
    b: np.ndarray
    heights: np.ndarray

    @classmethod
    def none(cls) -> "Merges":
        return cls(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))

    def only(self, which: np.ndarray) -> "Merges":
        return Merges(*(column[which] for column in self))

    def by_height(self) -> "Merges":
        return self.only(np.argsort(self.heights, kind="stable"))

    def among(self, members: np.ndarray) -> "Merges":
        """As merges of the nodes that stand for these."""
        return Merges(members[self.a], members[self.b], self.heights)


def joined(*parts: Merges) -> Merges:
    return Merges(*map(np.concatenate, zip(*parts, strict=True)))


def merges_between(levels: Iterable[Level], labels: np.ndarray) -> Merges:
    """The merges of consecutive levels that join two subtrees, in order.

    labels : the subtree that holds each node of the first level.
    """
    parts = [Merges.none()]
    for level in levels:
        nodes = np.flatnonzero((level.link != NO_LINK) & (labels != labels[level.link]))
        parts.append(Merges(nodes, level.link[nodes], level.distance[nodes]).among(labels).by_height())
        labels = labels[first_members(level.parent)]
    return joined(*parts)


def reciprocal_links(link: np.ndarray) -> np.ndarray:
    """The later node of every pair that are each other's best."""
    nodes = np.arange(len(link))
    return np.flatnonzero((link != NO_LINK) & (link < nodes) & (link[link] == nodes))


def cheapest_links(link: np.ndarray, cost: np.ndarray, share: float) -> np.ndarray:
    """The nodes whose links are among the cheapest `share` of all links, cheapest first.

    Merging them shrinks any graph by a fixed factor, be it a star or a chain, while a well separated cluster,
    whose link is dear, waits.
    """
    by_cost = np.argsort(cost, kind="stable").astype(np.int32)
    by_cost = by_cost[(link != NO_LINK)[by_cost]]
    return by_cost[: int(np.ceil(share * len(by_cost)))]


def join_links(n_nodes: int, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's group (numbered by first node) once a[i] joins b[i], and which links joined two groups."""
    return _join(a, b, np.zeros(len(a)), np.zeros(n_nodes))


def _join(a: np.ndarray, b: np.ndarray, heights: np.ndarray, reached: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    labels, is_new = np.arange(len(reached), dtype=(ids := id_dtype(len(reached)))), np.empty(len(a), np.bool_)
    _join_in_order(a.astype(ids, copy=False), b.astype(ids, copy=False), heights, reached, labels, is_new)
    return labels, is_new


@kernel
def _join_in_order(
    a: np.ndarray, b: np.ndarray, heights: np.ndarray, reached: np.ndarray, leader: np.ndarray, is_new: np.ndarray
) -> None:
    """Raise each height to what its two groups have `reached`; turn `leader` and `reached` into those of groups."""
    for index in range(len(a)):
        one, other = find_leader(leader, a[index]), find_leader(leader, b[index])
        is_new[index] = one != other
        if one != other:
            leader[max(one, other)] = min(one, other)
            reached[min(one, other)] = heights[index] = max(heights[index], reached[one], reached[other])
    n_groups = 0
    for node in range(len(leader)):
        if leader[node] == node:
            leader[node], reached[n_groups] = n_groups, reached[node]
            n_groups += 1
        else:
            leader[node] = leader[leader[node]]


def first_members(labels: np.ndarray) -> np.ndarray:
    """The first node of each group, where groups are numbered by first node."""
    steps = np.diff(np.maximum.accumulate(labels), prepend=labels.dtype.type(-1))
    return np.flatnonzero(steps).astype(id_dtype(len(labels)))


def first_joined(n_nodes: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each node, the first of its group once a[i] joins b[i]."""
    groups = join_links(n_nodes, a, b)[0]
    return first_members(groups)[groups]


def cut(n_nodes: int, merges: Merges, n_clusters: int) -> np.ndarray:
    """Each node's cluster after the first n_nodes - n_clusters merges, or all of them if there are fewer."""
    applied = n_nodes - n_clusters
    return join_links(n_nodes, merges.a[:applied], merges.b[:applied])[0]


def grafted(merges: Merges, n_leaves: int, hosts: np.ndarray) -> Merges:
    """The same tree over other nodes, of which each takes the place of its host, a leaf.

    Nodes with one host merge first, at height 0. A leaf without any drops out.
    """
    order = np.argsort(hosts, kind="stable").astype(np.int32)
    shares, guest = np.flatnonzero(np.diff(hosts[order]) == 0), np.full(n_leaves, -1, np.int32)
    guest[hosts[order]] = order
    a, b = np.empty((2, len(merges.heights)), np.int32)
    _find_guests(merges.a, merges.b, np.arange(n_leaves, dtype=np.int32), guest, a, b)
    kept = (a >= 0) & (b >= 0)
    fellows = Merges(order[shares], order[shares + 1], np.zeros(len(shares)))
    return joined(fellows, Merges(a, b, merges.heights).only(kept))


@kernel
def _find_guests(
    a: np.ndarray, b: np.ndarray, leader: np.ndarray, guest: np.ndarray, new_a: np.ndarray, new_b: np.ndarray
) -> None:
    for merge in range(len(a)):
        one, other = find_leader(leader, a[merge]), find_leader(leader, b[merge])
        new_a[merge], new_b[merge] = guest[one], guest[other]
        leader[other], guest[one] = one, guest[one] if guest[one] >= 0 else guest[other]


class Agglomeration:
    """Collects merges, made among ever fewer clusters, as merges among the nodes that it began with."""

    def __init__(self, n_nodes: int) -> None:
        self._member = np.arange(n_nodes, dtype=np.int32)
        self._height = np.zeros(n_nodes)
        # For each field of `Merges`, its pieces.
        self._columns = [[np.empty(0, dtype)] for dtype in (np.int32, np.int32, np.float64)]

    @property
    def n_clusters(self) -> int:
        return len(self._member)

    def merge(self, a: np.ndarray, b: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """Join the present clusters a[i] and b[i] in order, skipping cycles; return each one's new number.

        costs : overwritten.
        """
        heights = costs.astype(np.float64, copy=False)
        labels, is_new = _join(a, b, heights, self._height)
        self._columns[2].append(heights[is_new])
        del heights
        for pieces, clusters in zip(self._columns, (a, b), strict=False):
            pieces.append(self._member[clusters[is_new]])
        member = np.zeros(self.n_clusters - np.count_nonzero(is_new), np.int32)
        np.maximum.at(member, labels, self._member)
        self._member, self._height = member, self._height[: len(member)].copy()
        return labels

    def merges(self) -> Merges:
        """All merges by height. No merge is lower than those inside its two clusters."""
        # A column at a time, each replacing its pieces, so that the merges are never held twice.
        for pieces in self._columns:
            pieces[:] = [np.concatenate(pieces)]
        order = np.argsort(self._columns[2][0], kind="stable")
        for pieces in self._columns:
            pieces[0] = pieces[0][order]
        return Merges(*(pieces[0] for pieces in self._columns))
