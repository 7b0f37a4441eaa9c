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


def listed_weights(rows, k):
    """What each row gives each other row, of a whole of 1."""
    distances = cdist(rows, rows)
    np.fill_diagonal(distances, np.inf)
    listed = np.sort(distances, axis=1)[:, :k]
    crowd = 1 + np.max((listed[:, :-1] < listed[:, 1:] / 3) * np.arange(1, k), axis=1)
    affinity = np.exp(-2 * distances**2 / np.outer(listed[:, -1], listed[:, -1])) * (distances < listed[:, -1:])
    given = np.minimum(1, affinity.sum(axis=1) / (k - 1) / (np.exp(-2) / 4)) / crowd
    is_copy = distances < np.take_along_axis(listed, crowd[:, None] - 1, 1)
    affinity[is_copy] = np.minimum(affinity, np.maximum(np.exp(-2), 10 * distances / listed[:, -1:]))[is_copy]
    return (affinity / crowd) * (given / (affinity / crowd).sum(axis=1))[:, None]


def neighbour_weights(rows, k):
    return listed_weights(rows, k) + listed_weights(rows, k).T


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
