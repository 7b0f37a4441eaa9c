"""Graph linkage in memory: merge reciprocal best neighbours under the cost vol(a) vol(b) / W(a, b), round by round.

To refine boundaries, the tree grows in levels, each with half the clusters of the one below. Once a level is made,
the clusters of every lower level, coarse to fine, may cross its boundaries where that raises modularity. A cluster
that crosses takes its whole subtree along and is grafted on beside its strongest neighbour, so the levels stay nested.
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

# Coarser levels inherit refined boundaries. Refining them again would spoil the finer cuts for the sake of balance.
FEWEST_REFINED = 8
# In a smaller graph, moving even one node is no small correction, and refining did more harm than good.
SMALLEST_GRAPH = 100
MOST_SWEEPS = 10


def links_to_merge(link: np.ndarray, cost: np.ndarray, n_entries: int) -> np.ndarray:
    """The nodes that merge with their best neighbour in this round."""
    if n_entries <= EXACT_ENTRIES:
        pairs, n_linked = reciprocal_links(link), np.count_nonzero(link != NO_LINK)
        if len(pairs) > (STALLED_SHARE * n_linked if n_linked > PATIENT_NODES else 0):
            return pairs
    return cheapest_links(link, cost, COARSE_SHARE)


def merge_inside(graph: Graph, names: np.ndarray, most_entries: int, seed: int) -> tuple[Merges, Graph, np.ndarray]:
    """Coarse rounds in one piece of a larger graph, until `most_entries` are left inside it or its border stalls them.

    Nodes with empty rows belong to other pieces. A node whose best neighbour is one of those is frozen, so every merge
    is one that the whole graph would make too. Returns the merges among `names`, the graph that is left, and the
    first member of each of its nodes.
    """
    tree, members = Agglomeration(graph.n_nodes), np.arange(graph.n_nodes, dtype=np.int32)
    while graph.n_entries > most_entries:
        link, cost = graph.best_neighbours(seed, names[members])
        is_own = link != NO_LINK
        is_free, nodes = is_own & is_own[link], cheapest_links(link, cost, COARSE_SHARE)
        nodes = nodes[is_free[nodes] & is_free[link[nodes]]]
        if (
            len(nodes) < LEAST_FREE_SHARE * np.count_nonzero(is_own)
            or np.count_nonzero(is_own[graph.neighbours]) <= most_entries
        ):
            break
        labels = tree.merge(nodes, link[nodes], cost[nodes])
        graph, members = graph.contracted(labels), members[first_members(labels)]
    a, b, heights = tree.merges()
    return Merges(names[a], names[b], heights), graph, members


def agglomerate(graph: Graph, seed: int) -> Merges:
    """Merge until no edge is left, so parts that nothing connects stay apart. Heights are vol(a) vol(b) / W(a, b)."""
    tree = Agglomeration(graph.n_nodes)
    while graph.n_entries:
        link, cost = graph.best_neighbours(seed)
        nodes = links_to_merge(link, cost, graph.n_entries)
        graph = graph.contracted(tree.merge(nodes, link[nodes], cost[nodes]))
    return tree.merges()


def refined_merges(graph: Graph, seed: int) -> Merges:
    """Like `agglomerate`, but each merge stays inside a cluster of the next refined level."""
    tree = Agglomeration(graph.n_nodes)
    clusters, floor = np.arange(graph.n_nodes), 0.0
    for parent, ceiling in zip(*refined_levels(graph, seed), strict=True):
        clusters, ceiling = parent[clusters], max(floor, ceiling)
        # A cluster that moves have left in pieces is put together a level later.
        a, b, heights = agglomerate(graph.within(clusters), seed)
        # A loosely attached piece must not lift all the merges above it.
        labels = tree.merge(a, b, heights.clip(floor, ceiling))
        graph, clusters, floor = graph.contracted(labels), _of_groups(clusters, labels), ceiling
    a, b, heights = agglomerate(graph, seed)
    tree.merge(a, b, heights.clip(floor))
    return tree.merges()


def refined_levels(graph: Graph, seed: int) -> tuple[list[np.ndarray], list[float]]:
    """For each level, the cluster (int32) of every cluster of the level below, and the height of its last merge."""
    graphs, parents, ceilings = [graph], [], []
    while graph.n_nodes >= SMALLEST_GRAPH and graphs[-1].n_entries and graphs[-1].n_nodes >= 2 * FEWEST_REFINED:
        n_nodes, merges = graphs[-1].n_nodes, agglomerate(graphs[-1], seed)
        # Halving only what is connected keeps isolated nodes from hurrying the rest.
        n_merges = len(merges.heights) // 2 + 1
        parents.append(cut(n_nodes, merges, n_nodes - n_merges))
        ceilings.append(float(merges.heights[n_merges - 1]))
        # At this resolution, the level's last merge neither raised nor lowered modularity.
        _move_across(graphs, parents, 1 / ceilings[-1])
        _drop_empty(parents)
        del graphs[1:]
        for parent in parents:
            graphs.append(graphs[-1].contracted(parent))
    return parents, ceilings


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
    """Move each node to the top cluster that gains most, emptying none. Says whether any moved."""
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
        for cluster in touched[:n_touched]:
            offer = pull[cluster] - resolution * volumes[node] * totals[cluster]
            if offer >= gain and cluster != home and (offer > gain or (best != home and cluster < best)):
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
