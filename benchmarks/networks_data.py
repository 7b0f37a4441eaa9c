"""The networks of the benchmarks: real ones from the shared data, and generated ones with planted communities."""

from pathlib import Path

import numpy as np
import scipy.sparse

from benchmarks.datasets import SHARED

NETWORKS = SHARED / "data" / "networks"


def adjacency(first, second, n_nodes: int, weight=None) -> scipy.sparse.csr_array:
    """The symmetric matrix of these edges, without loops; unweighted repeats count once."""
    kept = first != second
    values = np.ones(kept.sum()) if weight is None else weight[kept]
    ends = first[kept].astype(np.int32), second[kept].astype(np.int32)
    half = scipy.sparse.csr_array((values, ends), shape=(n_nodes, n_nodes))
    graph = half + half.T
    if weight is None:
        graph.data[:] = 1
    return graph


def real_network(name: str, folder: Path = NETWORKS) -> scipy.sparse.csr_array:
    table = np.loadtxt(folder / f"{name}.tsv", skiprows=1)
    weight = table[:, 2] if table.shape[1] > 2 else None
    return adjacency(table[:, 0], table[:, 1], int(table[:, :2].max()) + 1, weight)


def real_classes(name: str) -> np.ndarray:
    return np.loadtxt(NETWORKS / f"{name}.labels.tsv", skiprows=1, dtype=int)[:, 1]


def lfr(n_nodes: int, mixing: float, sizes: tuple[int, int], seed: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """NetworkX's LFR benchmark graph, and its communities."""
    import networkx

    graph = networkx.LFR_benchmark_graph(
        n_nodes,
        2.5,
        1.5,
        mixing,
        min_degree=8,
        max_degree=50,
        min_community=sizes[0],
        max_community=sizes[1],
        seed=seed,
    )
    edges = np.array(graph.edges)
    classes = np.unique([min(graph.nodes[node]["community"]) for node in range(n_nodes)], return_inverse=True)[1]
    return adjacency(edges[:, 0], edges[:, 1], n_nodes), classes


def large_lfr(n_edges: int, mixing: float = 0.3, seed: int = 0) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """A graph after the LFR recipe at sizes that NetworkX cannot reach, and its communities.

    Degrees (8 to 1,000, exponent 2.5) and community sizes (50 to 5,000, exponent 1.5) follow power laws, and
    the ends of edges are paired at random. It has a tenth as many nodes as edges, in random order.
    """
    rng = np.random.default_rng(seed)
    n_nodes = n_edges // 10

    def power_law(exponent: float, least: int, most: int) -> np.ndarray:
        return rng.uniform(most ** (1 - exponent), least ** (1 - exponent), n_nodes) ** (1 / (1 - exponent))

    classes = rng.permutation(np.searchsorted(np.cumsum(power_law(1.5, 50, 5000)), np.arange(n_nodes)))
    degree = power_law(2.5, 8, 1000)
    spare = 1.15  # loops and repeats are lost
    ends = np.repeat(np.arange(n_nodes), np.round(degree * 2 * spare * n_edges / degree.sum()).astype(int))
    group = np.where(rng.random(len(ends)) < mixing, -1, classes[ends])
    ends = ends[np.argsort(group + rng.random(len(ends)))][: len(ends) // 2 * 2]
    edges = scipy.sparse.triu(adjacency(ends[0::2], ends[1::2], n_nodes))
    kept = rng.permutation(edges.nnz)[:n_edges]
    return adjacency(edges.row[kept], edges.col[kept], n_nodes), classes


def as_igraph(graph: scipy.sparse.csr_array):
    import igraph

    half = scipy.sparse.triu(graph)
    return igraph.Graph(graph.shape[0], np.column_stack(half.coords), edge_attrs={"weight": half.data})
