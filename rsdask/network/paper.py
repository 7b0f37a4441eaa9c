"""The paper's method on a network: RS on commute distances, absorbing small communities, coarsening."""

from dataclasses import asdict, dataclass

import numpy as np
from scipy.sparse.csgraph import dijkstra

from rsdask.core.agglomeration import join_links
from rsdask.core.forest import grow_forest
from rsdask.core.level import NO_LINK
from rsdask.core.squares import nearest_in_rows, root_squares
from rsdask.network.adjacency import Adjacency, entry_rows, keep_entries, with_values
from rsdask.network.levels import Communities, Step, ending_in_one, linked_level, merged_steps, top_labels
from rsdask.network.scores import score_partition

SMALLEST_COMMUNITY = 3


@dataclass(frozen=True)
class _Links:
    """A level's links, each between any two network nodes of the clusters that it joins."""

    nodes: np.ndarray
    targets: np.ndarray
    lengths: np.ndarray
    record: dict[str, object]


def paper_communities(
    graph: Adjacency, squared: np.ndarray, betweenness: np.ndarray, reverse: bool, alpha: float, seed: int
) -> Communities:
    """squared, betweenness : the squared commute distance and the edge betweenness of each entry.
    reverse : take the largest distance as nearest. Links are then as long as the distance's reciprocal.
    """
    n_nodes = graph.shape[0]
    order = with_values(graph, -squared if reverse else squared)
    rounds, stop = _climb(order, reverse, alpha, seed)
    absorbing, is_split = _absorb(order, stop, reverse, seed)
    steps = _nest(n_nodes, [*(_without(links, is_split) for links in rounds), absorbing])
    labels = top_labels(n_nodes, steps)
    steps += _coarsen(graph, labels, betweenness, seed)
    before = {"n_clusters": int(stop.max()) + 1, **asdict(score_partition(graph, stop))}
    return Communities(ending_in_one(n_nodes, steps), int(labels.max()) + 1, {"before_absorbing": before})


def _lengths(order: np.ndarray, reverse: bool) -> np.ndarray:
    """Lengths that grow with the order. A negative square counts as a distance of zero."""
    if reverse:
        return 1 / np.sqrt(np.maximum(-order, 1e-12))
    return np.sqrt(np.maximum(order, 0))


def _climb(order: Adjacency, reverse: bool, alpha: float, seed: int) -> tuple[list[_Links], np.ndarray]:
    """RS until no two roots are a finite distance apart: the links of each level, and the labels at the stop."""
    member = labels = np.arange(order.shape[0], dtype=np.int32)
    rounds = []
    while order.nnz:
        link, nearest = nearest_in_rows(order, seed)
        lengths = _lengths(nearest, reverse)
        n_negative = int(np.sum((link != NO_LINK) & (nearest > 0 if reverse else nearest < 0)))
        searched = link.copy()
        forest = grow_forest(link, nearest, alpha, seed)
        parent, link = forest.level.parent, forest.level.link
        nodes = np.flatnonzero(link != NO_LINK)
        # Grouping chains turns some links round; such a link has the length that its other end found.
        lengths = np.where(link[nodes] == searched[nodes], lengths[nodes], lengths[link[nodes]])
        record = {
            "step": "reciprocal neighbours",
            "n_pruned": forest.n_pruned,
            "chains_grouped": forest.chains_grouped,
            "negative_squares": n_negative,
        }
        rounds.append(_Links(member[nodes], member[link[nodes]], lengths, record))
        supporting = np.flatnonzero(forest.supporting)
        first, second = _first_and_last(supporting, parent[supporting])
        order, member, labels = root_squares(order, first, second), member[first], parent[labels]
    return rounds, labels


def _first_and_last(items: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each group that occurs, in the order of the groups."""
    first = np.unique(groups, return_index=True)[1]
    from_end = np.unique(groups[::-1], return_index=True)[1]
    return items[first], items[::-1][from_end]


def _absorb(order: Adjacency, stop: np.ndarray, reverse: bool, seed: int) -> tuple[_Links, np.ndarray]:
    """The links by which small communities join large ones, and a mark on the nodes of pairs that go two ways.

    A node with no neighbour in a large community follows its nearest neighbour of those a hop closer to one.
    A component without a large community stays as it is.
    """
    n_nodes = len(stop)
    large = np.flatnonzero(np.bincount(stop)[stop] >= SMALLEST_COMMUNITY)
    hops = np.full(n_nodes, np.inf)
    if len(large):
        hops = dijkstra(with_values(order, np.ones(order.nnz)), indices=large, min_only=True)
    link, nearest = nearest_in_rows(keep_entries(order, hops[order.indices] < hops[entry_rows(order)]), seed)
    movers = np.flatnonzero(link != NO_LINK)
    movers = movers[np.lexsort((nearest[movers], hops[movers]))]
    tree = linked_level(n_nodes, movers, link[movers], 0.0).parent
    community_of_tree = np.zeros(n_nodes, stop.dtype)
    community_of_tree[tree[large]] = stop[large]
    leader, follower = _first_and_last(movers, stop[movers])
    parting = community_of_tree[tree[leader]] != community_of_tree[tree[follower]]
    is_split = np.zeros(n_nodes, bool)
    is_split[leader[parting]] = is_split[follower[parting]] = True
    nodes = np.concatenate([leader, follower[parting]])
    record = {"step": "absorbing", "pairs_split": int(parting.sum())}
    return _Links(nodes, link[nodes], _lengths(nearest[nodes], reverse), record), is_split


def _without(links: _Links, is_split: np.ndarray) -> _Links:
    """Cuts must nest, so a pair that absorbing will split is never joined."""
    kept = ~is_split[links.nodes]
    return _Links(links.nodes[kept], links.targets[kept], links.lengths[kept], links.record)


def _nest(n_nodes: int, rounds: list[_Links]) -> list[Step]:
    labels = np.arange(n_nodes, dtype=np.int32)
    steps = []
    for links in rounds:
        if len(links.nodes):
            level = linked_level(int(labels.max()) + 1, labels[links.nodes], labels[links.targets], links.lengths)
            steps.append(Step(level, links.record))
            labels = level.parent[labels]
    return steps


def _coarsen(graph: Adjacency, labels: np.ndarray, betweenness: np.ndarray, seed: int) -> list[Step]:
    """Merge the two communities at the ends of the least used edge between any two, again and again."""
    here, there = labels[entry_rows(graph)], labels[graph.indices]
    between = np.random.default_rng(seed).permutation(np.flatnonzero(here < there))
    between = between[np.argsort(betweenness[between], kind="stable")]
    n_communities = int(labels.max()) + 1
    between = between[join_links(n_communities, here[between], there[between])[1]]
    return merged_steps(n_communities, here[between], there[between], betweenness[between], "coarsening")
