"""Seeded networks for the tests."""

import networkx as nx
import numpy as np
import scipy.sparse


def adjacency(network):
    graph = scipy.sparse.csr_array(nx.to_scipy_sparse_array(network, dtype=float))
    graph.sort_indices()
    return scipy.sparse.csr_array((graph.data, graph.indices.astype("i4"), graph.indptr.astype("i4")), graph.shape)


def random_network(seed, weighted=True):
    """From a few scattered components to one dense one, with triangles."""
    rng = np.random.default_rng(seed)
    network = nx.random_geometric_graph(int(rng.integers(20, 90)), rng.uniform(0.1, 0.35), seed=seed)
    for _, _, attributes in network.edges(data=True):
        attributes["weight"] = rng.uniform(0.2, 5) if weighted else 1.0
    return network


def entries(graph):
    return list(zip(*(ends.tolist() for ends in graph.tocoo().coords), strict=True))


def partition(labels):
    return {frozenset(np.flatnonzero(labels == label).tolist()) for label in np.unique(labels)}
