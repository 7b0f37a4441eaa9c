"""Graph linkage in memory: merge reciprocal best neighbours under the cost vol(a) vol(b) / W(a, b), round by round."""

import numpy as np

from rsdask.core.agglomeration import Agglomeration, Merges, cheapest_links, reciprocal_links
from rsdask.core.graph import Graph, best_neighbours
from rsdask.core.level import NO_LINK

# Up to this size rounds merge reciprocal pairs only, which gives the sequential tree.
EXACT_ENTRIES = 2_000_000
# A larger graph merges this share of its links each round.
COARSE_SHARE = 0.75
# Hubs and chains leave few reciprocal pairs. Above this many linked nodes, a round with fewer pairs than the
# share below is made a coarse one, which keeps the number of rounds logarithmic.
PATIENT_NODES = 256
STALLED_SHARE = 0.02


def links_to_merge(link: np.ndarray, cost: np.ndarray, n_entries: int) -> np.ndarray:
    """The nodes that merge with their best neighbour in this round."""
    if n_entries <= EXACT_ENTRIES:
        pairs, n_linked = reciprocal_links(link), np.count_nonzero(link != NO_LINK)
        if len(pairs) > (STALLED_SHARE * n_linked if n_linked > PATIENT_NODES else 0):
            return pairs
    return cheapest_links(link, cost, COARSE_SHARE)


def agglomerate(graph: Graph, seed: int) -> Merges:
    """Merge until no edge is left, so parts that nothing connects stay apart. Heights are vol(a) vol(b) / W(a, b)."""
    tree = Agglomeration(graph.n_nodes)
    while graph.n_entries:
        link, cost = best_neighbours(graph.starts, graph.neighbours, graph.weights, graph.volumes, 0, seed)
        nodes = links_to_merge(link, cost, graph.n_entries)
        graph = graph.contracted(tree.merge(nodes, link[nodes], cost[nodes]))
    return tree.merges()
