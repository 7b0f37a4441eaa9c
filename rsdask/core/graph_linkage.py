"""Graph linkage in memory: merge reciprocal best neighbours under the cost vol(a) vol(b) / W(a, b), round by round.

To refine boundaries, the tree grows in levels, each up to four times the cost of the one below. Once a level is made,
the clusters of the levels just below, coarse to fine, may cross its boundaries where that raises modularity. A cluster
that crosses takes its whole subtree along and is grafted on beside its strongest neighbour, so the levels stay nested.
The levels lie at fixed costs, so one part of a graph has no bearing on another.
"""

import numpy as np

from rsdask.core.agglomeration import Agglomeration, Merges, cheapest_links, cut, first_members, reciprocal_links
from rsdask.core.compiled import lean_kernel
from rsdask.core.graph import Graph
from rsdask.core.level import NO_LINK

# Up to this size rounds merge reciprocal pairs only, which gives the sequential tree.
EXACT_ENTRIES = 2_000_000
# A larger graph merges this share of its links each round.
COARSE_SHARE = 0.75
# A piece stops merging by itself once its border leaves fewer than this share of its nodes free to merge.
LEAST_FREE_SHARE = 0.2
# Hubs and chains leave few reciprocal pairs. Above this many linked nodes, a round with fewer pairs than the
# share below is made a coarse one, which keeps the number of rounds logarithmic.
PATIENT_NODES = 256
STALLED_SHARE = 0.02

LEVEL_RATIO = 4.0
# Clusters this many levels down may move, in this many sweeps. More of either gained nothing.
MOVED_LEVELS = 3
MOST_SWEEPS = 3
# At a resolution of one over its height, a merge neither raises nor lowers modularity. This is a level's middle one.
RESOLUTION = LEVEL_RATIO**0.5


def links_to_merge(link: np.ndarray, cost: np.ndarray, n_entries: int) -> np.ndarray:
    """The nodes that merge with their best neighbour in this round."""
    if n_entries <= EXACT_ENTRIES:
        pairs, n_linked = reciprocal_links(link), np.count_nonzero(link != NO_LINK)
        if len(pairs) > (STALLED_SHARE * n_linked if n_linked > PATIENT_NODES else 0):
            return pairs
    return cheapest_links(link, cost, COARSE_SHARE)


def merge_inside(graph: Graph, names: np.ndarray, most_entries: int, seed: int) -> tuple[Merges, Graph, np.ndarray]:
    """Refined merges in one piece of a larger graph, until `most_entries` are left in it or its border stalls them.

    Nodes with empty rows belong to other pieces. A node whose best neighbour is one of those sits a round out, as in
    TeraHAC. Returns the merges among `names`, the graph that is left, and the first member of each of its nodes.
    """
    tree, members = Agglomeration(graph.n_nodes), np.arange(graph.n_nodes, dtype=np.int32)
    while graph.n_entries > most_entries:
        link, cost = graph.best_neighbours(seed, names[members])
        is_own = link != NO_LINK
        is_free = is_own & is_own[link]
        inner = graph.keeping(graph.at_entries(is_free) & is_free[graph.neighbours])
        if inner.n_entries <= most_entries:
            break
        merges = refined_merges(inner, seed, np.quantile(cost[is_own], COARSE_SHARE))
        if len(merges.heights) < LEAST_FREE_SHARE * np.count_nonzero(is_own):
            break
        labels = tree.merge(*merges)
        graph, members = graph.contracted(labels), members[first_members(labels)]
    a, b, heights = tree.merges()
    return Merges(names[a], names[b], heights), graph, members


def agglomerate(graph: Graph, seed: int, ceiling: float = np.inf) -> Merges:
    """Merge while any edge costs no more than the ceiling. Heights are vol(a) vol(b) / W(a, b)."""
    tree = Agglomeration(graph.n_nodes)
    while graph.n_entries:
        link, cost = graph.best_neighbours(seed)
        link[cost > ceiling] = NO_LINK
        if len(nodes := links_to_merge(link, cost, graph.n_entries)) == 0:
            break
        graph = graph.contracted(tree.merge(nodes, link[nodes], cost[nodes]))
    return tree.merges()


def refined_merges(graph: Graph, seed: int, enough: float = np.inf) -> Merges:
    """Like `agglomerate`, but each merge stays inside a cluster of the next refined level.

    enough : the first level to reach this cost is the last.
    """
    if graph.balance != 1:
        return agglomerate(graph, seed, enough)  # Modularity goes by plain volumes.
    tree = Agglomeration(graph.n_nodes)
    clusters, floor = np.arange(graph.n_nodes), 0.0
    for parent, ceiling in zip(*refined_levels(graph, seed, enough), strict=True):
        clusters = parent[clusters]
        # A cluster that moves have left in pieces is put together a level later.
        a, b, heights = agglomerate(graph.within(clusters), seed)
        # A loosely attached piece must not lift all the merges above it.
        labels = tree.merge(a, b, heights.clip(floor, ceiling))
        graph, clusters, floor = graph.contracted(labels), _of_groups(clusters, labels), ceiling
    a, b, heights = agglomerate(graph, seed, np.inf if enough == np.inf else floor)
    tree.merge(a, b, heights.clip(floor))
    return tree.merges()


def refined_levels(graph: Graph, seed: int, enough: float) -> tuple[list[np.ndarray], list[float]]:
    """For each level, the cluster (int32) of every cluster of the level below, and the cost that none exceeds."""
    graphs, parents, ceilings = [graph], [], [0.0]
    while graphs[-1].n_entries and ceilings[-1] < enough:
        cheapest = max(float(graphs[-1].best_neighbours(seed)[1].min()), LEVEL_RATIO * ceilings[-1])
        ceiling = 1.0
        while ceiling < cheapest:
            ceiling *= LEVEL_RATIO
        ceilings.append(ceiling)
        parents.append(cut(graphs[-1].n_nodes, agglomerate(graphs[-1], seed, ceiling), 1))
        del graphs[:-MOVED_LEVELS]
        moved = parents[-len(graphs) :]
        _move_across(graphs, moved, RESOLUTION / ceiling)
        _drop_empty(moved)
        parents[-len(graphs) :] = moved
        del graphs[1:]
        for parent in moved:
            graphs.append(graphs[-1].contracted(parent))
    return parents, ceilings[1:]


def _of_groups(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The value that the members of each group share."""
    shared = np.empty(int(labels.max()) + 1, values.dtype)
    shared[labels] = values
    return shared


def _move_across(graphs: list[Graph], parents: list[np.ndarray], resolution: float) -> None:
    top = np.arange(int(parents[-1].max()) + 1, dtype=np.int32)
    n_clusters = len(top)
    for graph, parent in zip(reversed(graphs), reversed(parents), strict=True):
        top = top[parent]
        totals, counts = np.bincount(top, graph.volumes, n_clusters), np.bincount(top, minlength=n_clusters)
        # Unsigned numbers spare the kernel a check at each look-up.
        edges = (graph.starts.view(np.uint64), graph.neighbours.view(np.uint32), graph.weights, graph.volumes)
        room = np.zeros(n_clusters), np.empty(n_clusters + 1, np.uint32)
        for _ in range(MOST_SWEEPS):
            if not _sweep(*edges, resolution, top.view(np.uint32), parent, totals, counts, *room):
                break


@lean_kernel
def _sweep(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    volumes: np.ndarray,
    resolution: float,
    top: np.ndarray,
    parent: np.ndarray,
    totals: np.ndarray,
    counts: np.ndarray,
    pull: np.ndarray,
    touched: np.ndarray,
) -> bool:
    """Move each node to the top cluster that gains most, emptying none. Says whether any moved.

    None moves to a cluster that pulls it less: for the sake of balance alone, a class would be cut in two.
    """
    moved = False
    for node in range(len(top)):
        home = top[node]
        if counts[home] == 1:
            continue
        n_touched = 0
        for entry in range(starts[node], starts[node + 1]):
            touched[n_touched] = cluster = top[neighbours[entry]]
            n_touched += pull[cluster] == 0
            pull[cluster] += weights[entry]
        best, gain = home, pull[home] - resolution * volumes[node] * (totals[home] - volumes[node])
        held = pull[home]
        for cluster in touched[:n_touched]:
            offer = pull[cluster] - resolution * volumes[node] * totals[cluster]
            if (
                offer >= gain
                and pull[cluster] > held
                and cluster != home
                and (offer > gain or (best != home and cluster < best))
            ):
                best, gain = cluster, offer
            pull[cluster] = 0
        if best == home:
            continue
        host, strongest = -1, 0.0
        for entry in range(starts[node], starts[node + 1]):
            other = int(neighbours[entry])
            if top[other] == best:
                strength = weights[entry] / volumes[other]
                # Ties go by number, as the order of a node's entries depends on how the graph was summed.
                if strength > strongest or (strength == strongest and other < host):
                    host, strongest = other, strength
        top[node], parent[node], moved = best, parent[host], True
        totals[home] -= volumes[node]
        totals[best] += volumes[node]
        counts[home] -= 1
        counts[best] += 1
    return moved


def _drop_empty(parents: list[np.ndarray]) -> None:
    """Number each level's clusters without the ones that all their members have left."""
    for level, parent in enumerate(parents):
        used = np.bincount(parent) > 0
        parents[level] = (np.cumsum(used, dtype=np.int32) - np.int32(1))[parent]
        if level + 1 < len(parents):
            parents[level + 1] = parents[level + 1][np.flatnonzero(used)]
