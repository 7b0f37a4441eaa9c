"""Plain readings of the linkages, on dense matrices."""

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from rsdask.core.graph import Graph


def graph_of(matrix):
    rows = sparse.csr_array(matrix, dtype=np.float64)
    return Graph(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data, rows.sum(axis=1))


def matrix_of(graph):
    return sparse.csr_array((graph.weights, graph.neighbours, graph.starts), (graph.n_nodes,) * 2).toarray()


def random_weights(rng, n_nodes, density):
    upper = np.triu(rng.integers(1, 10**6, (n_nodes, n_nodes)) * (rng.random((n_nodes, n_nodes)) < density), 1)
    return (upper + upper.T).astype(np.float64)


def neighbour_weights(rows, k):
    distances = cdist(rows, rows)
    np.fill_diagonal(distances, np.inf)
    radius = np.sort(distances, axis=1)[:, k - 1]
    weights = np.exp(-2 * distances**2 / np.outer(radius, radius)) * (distances <= radius[:, None])
    return weights + weights.T


def merge_sequentially(groups, cost):
    """Merge the cheapest two groups until no cost is finite. Yields each cost and the partition after it."""
    groups = [list(group) for group in groups]
    while len(groups) > 1:
        least, a, b = min((cost(groups[a], groups[b]), a, b) for b in range(len(groups)) for a in range(b))
        if least == np.inf:
            return
        groups[a] += groups.pop(b)
        yield least, {frozenset(group) for group in groups}


def graph_cost(weights):
    def cost(a, b):
        between = weights[np.ix_(a, b)].sum()
        return weights[a].sum() * weights[b].sum() / between if between else np.inf

    return cost


def ward_height(rows):
    return lambda a, b: (
        np.sqrt(2 * len(a) * len(b) / (len(a) + len(b))) * np.linalg.norm(rows[a].mean(0) - rows[b].mean(0))
    )


def partition(labels):
    return {frozenset(np.flatnonzero(labels == label).tolist()) for label in np.unique(labels)}


def blobs(seed, sizes, spacing=10.0, n_features=4):
    """Unit Gaussian classes, spaced along the first axis, and each row's class."""
    classes = np.repeat(np.arange(len(sizes)), sizes)
    rows = np.random.default_rng(seed).normal(size=(len(classes), n_features))
    rows[:, 0] += spacing * classes
    return rows, classes
