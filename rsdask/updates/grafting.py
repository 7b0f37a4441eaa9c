"""A tree's next version without its linkage: the earlier merges stay, and the change is grafted onto them.

Every row has a *leaf*: its earlier cluster of level 1, or that of a neighbour. Level 1 is grown anew inside the
clusters, and each of its trees takes the place of its leaf. Only the rows of new topics are agglomerated.
"""

from typing import Any

import numpy as np
from scipy import sparse

from rsdask.core.agglomeration import Merges, cut, first_members, grafted, joined, merges_between
from rsdask.core.graph import places_in
from rsdask.core.level import NO_LINK
from rsdask.core.settling import MERGE_ABOVE, merges_inside_topics, novel_rows, vote_in
from rsdask.linkages import first_level
from rsdask.linkages.levels import commit_links
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.runtime.session import Session
from rsdask.spaces.space import SearchedSpace
from rsdask.store.arrays import Array
from rsdask.tree.stored import Cut
from rsdask.updates.holding import count_edges, lists_of


def graft(
    space: SearchedSpace, graph: NeighbourGraph, old: Cut, places: np.ndarray, is_count_fixed: bool, stage: str
) -> dict[str, Any]:
    """Commit level 1, and return the merges above it and "n_clusters". Nothing, if it takes a linkage after all.

    places : each row's equal in the earlier tree, or -1.
    """
    session, n_leaves, copies = space.session, old.tree.counts[0], space.copies()
    merges = merges_between(old.tree.levels(2), np.arange(n_leaves, dtype=np.int32))
    inside, above = (merges.only(part) for part in np.split(np.arange(n_leaves - 1), [n_leaves - old.n_clusters]))
    leaves = np.where(places < 0, -1, old.tree.parent(1).read()[places])
    new, neighbours, _ = lists_of(session, f"{stage}/new", graph, np.flatnonzero(places < 0))

    is_novel, volume = novel_rows(leaves, new, neighbours), 2 * graph.k * graph.n_rows
    if (n_novel := int(is_novel.sum())) > graph.k:
        # Each row of a new topic is a leaf.
        within = merges_inside_topics(places_in(new[is_novel], neighbours[is_novel]), space.options.seed)
        topics = cut(n_novel, within, 1)
        in_topic = np.bincount(topics)[topics] > graph.k
        numbers = n_leaves - 1 + np.cumsum(in_topic, dtype=np.int32)
        leaves[new[is_novel][in_topic]], n_leaves = numbers[in_topic], n_leaves + int(in_topic.sum())
        heights = np.log1p(within.heights / volume).clip(max=above.heights.min(initial=np.inf))
        inside = joined(inside, within._replace(heights=heights).only(in_topic[within.a]).among(numbers))
    clusters = cut(n_leaves, inside, 1)
    vote_in(leaves, clusters, new, neighbours)
    leaves = leaves if copies.first is None else leaves[copies.first.read()]
    if leaves.min() < 0:
        return {}
    if n_leaves > old.tree.counts[0]:
        edges = count_edges(session, f"{stage}/topics", graph, clusters[leaves]) / graph.k
        inside, above = _place_topics(inside, above, clusters, old.n_clusters, edges)
        clusters = cut(n_leaves, inside, 1)
    labels = clusters[leaves]
    n_clusters = int(np.count_nonzero(np.bincount(labels)))
    if is_count_fixed and n_clusters != old.n_clusters:
        return {}

    if space.run.n_levels() == 0:
        links = _links(session, f"{stage}/links", graph, labels)
        commit_links(space, 1, links, graph.record | first_level.passed_over(graph, links[0], space.unit))
    hosts = first_level.hosts(space.run, Array.save(session.scratch(stage) / "leaves", leaves))
    merges = joined(inside.by_height(), above.by_height())
    return grafted(merges, n_leaves, hosts if len(hosts) > 1 else leaves[:1])._asdict() | {"n_clusters": n_clusters}


def _place_topics(
    inside: Merges, above: Merges, clusters: np.ndarray, n_old: int, edges: sparse.csr_array
) -> tuple[Merges, Merges]:
    """Each topic joins the old cluster to which it is coupled most: as a part of it, or above the cut.

    clusters : of each leaf. edges : between those, where a whole list counts as 1.
    """
    members = first_members(clusters)
    sizes, to_old = edges.sum(axis=1) / 2, edges[n_old:, :n_old]
    topics, hosts, weights = np.arange(n_old, len(members)), to_old.argmax(axis=1), to_old.max(axis=1).toarray()
    is_part = weights > 2 * MERGE_ABOVE * np.minimum(sizes[topics], sizes[hosts])
    # As the overview would have it. What no edge connects joins last.
    floor = inside.heights.max(initial=0)
    heights = np.full(len(topics), above.heights.max(initial=floor) + 1)
    costs = (sizes[topics] * sizes[hosts])[weights > 0] / np.sqrt(weights[weights > 0])
    heights[weights > 0] = floor + np.log1p(costs / sizes.sum())
    joins = Merges(topics, hosts, np.where(is_part, floor, heights)).among(members)
    return joined(inside, joins.only(is_part)), joined(above, joins.only(~is_part))


def _links(session: Session, stage: str, graph: NeighbourGraph, labels: np.ndarray) -> tuple[Array, Array]:
    """To each row's nearest neighbour in its own cluster, which for most is the nearest of all."""
    link, squared = np.array(graph.link.read()), np.array(graph.squared.read())
    ids, neighbours, squares = lists_of(session, stage, graph, np.flatnonzero(labels[link] != labels))
    is_alike = (neighbours >= 0) & (labels[neighbours] == labels[ids, None])
    first = np.arange(len(ids)), is_alike.argmax(axis=1)
    link[ids] = np.where(is_alike[first], neighbours[first], NO_LINK)
    squared[ids] = np.where(is_alike[first], squares[first], np.inf)
    return Array.save(session.scratch(stage) / "link", link), Array.save(session.scratch(stage) / "squared", squared)
