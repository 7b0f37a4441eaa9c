"""Edge betweenness: how many shortest paths, counted in hops, run through each edge. Exact or sampled."""

from dataclasses import dataclass

import numpy as np

from rsdask.core.compiled import kernel
from rsdask.network.adjacency import Adjacency, components, with_values, within_budget, without_rounding_noise

MOST_EXACT_STEPS = 5e8  # nodes times entries


@dataclass(frozen=True)
class Sources:
    """The nodes that searches start from, and how many nodes each stands for."""

    node: np.ndarray
    stands_for: np.ndarray

    def share(self, part: int, n_parts: int) -> "Sources":
        return Sources(self.node[part::n_parts].copy(), self.stands_for[part::n_parts].copy())


def choose_sources(graph: Adjacency, n_samples: int, seed: int, most_exact_steps: float = MOST_EXACT_STEPS) -> Sources:
    """Every node of the components that are cheap enough, and `n_samples` random nodes of each other one."""
    component = components(graph)
    sizes = np.bincount(component)
    exact = within_budget(sizes * np.bincount(component, np.diff(graph.indptr)), most_exact_steps)
    taken = np.where(exact, sizes, np.minimum(sizes, n_samples))
    order = np.lexsort((np.random.default_rng(seed).random(len(component)), component))
    rank = np.arange(len(order)) - (np.cumsum(sizes) - sizes)[component[order]]
    node = order[rank < taken[component[order]]]
    return Sources(node, (sizes / taken)[component[node]])


def path_shares(graph: Adjacency, sources: Sources) -> np.ndarray:
    """What these sources add to each entry; sum over all sources and pass the sum to `edge_betweenness`."""
    return _path_shares(graph.indptr, graph.indices, sources.node, sources.stands_for)


def edge_betweenness(graph: Adjacency, shares: np.ndarray) -> np.ndarray:
    """The betweenness of each entry, each unordered pair of nodes counted once."""
    both_ways = shares + with_values(graph, shares).T.tocsr().data
    return without_rounding_noise(1 + both_ways)  # an edge is its own ends' one shortest path


@kernel
def _path_shares(indptr: np.ndarray, indices: np.ndarray, sources: np.ndarray, stands_for: np.ndarray) -> np.ndarray:
    """Brandes' accumulation, crediting an edge by how far along the path it lies (Geisberger, Sanders, Schultes).

    Credit runs from 0 for the first edge of a path to 1 for its last; paths of one edge are left out. The two
    directions sum to one, so all sources give the exact value, and a sample does not overrate a source's own edges.
    """
    n_nodes = len(indptr) - 1
    shares = np.zeros(len(indices))
    hops = np.full(n_nodes, -1, np.int32)
    log_paths = np.zeros(n_nodes)  # a large grid has more shortest paths than a float can count
    onward = np.zeros(n_nodes)
    queue = np.empty(n_nodes, indices.dtype)
    for sample, source in enumerate(sources):
        queue[0], hops[source], log_paths[source] = source, 0, 0.0
        head, n_reached = 0, 1
        while head < n_reached:
            node = queue[head]
            head += 1
            for other in indices[indptr[node] : indptr[node + 1]]:
                if hops[other] < 0:
                    hops[other], log_paths[other] = hops[node] + 1, log_paths[node]
                    queue[n_reached] = other
                    n_reached += 1
                elif hops[other] == hops[node] + 1:
                    log_paths[other] = np.logaddexp(log_paths[other], log_paths[node])
        for node in queue[:n_reached][::-1]:
            if hops[node] < 2:
                break
            ending_or_passing = onward[node] + 1 / (hops[node] - 1)
            for entry in range(indptr[node], indptr[node + 1]):
                other = indices[entry]
                if hops[other] == hops[node] - 1:
                    flow = np.exp(log_paths[other] - log_paths[node]) * ending_or_passing
                    onward[other] += flow
                    shares[entry] += stands_for[sample] * flow * (hops[node] - 1)
        for node in queue[:n_reached]:
            hops[node], onward[node] = -1, 0.0
    return shares
