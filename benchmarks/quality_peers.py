"""The methods that the quality benchmark sets beside rsdask. PEERS are told the true number of clusters."""

import random
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

from benchmarks.datasets import Labelled

EXACT_SEARCH_ROWS = 20_000
RESOLUTION_STEPS = 12


@dataclass(frozen=True)
class Peer:
    """most_rows : beyond this the peer is skipped, as it needs quadratic memory or many minutes."""

    name: str
    cluster: Callable[[Labelled], np.ndarray]
    most_rows: int


def scipy_linkage(method: str) -> Callable[[Labelled], np.ndarray]:
    return lambda data: fcluster(linkage(data.rows, method), data.n_classes, "maxclust")


def k_means(data: Labelled) -> np.ndarray:
    return KMeans(data.n_classes, n_init=10 if len(data.rows) <= EXACT_SEARCH_ROWS else 1, random_state=0).fit_predict(
        data.rows
    )


def genie(data: Labelled) -> np.ndarray:
    import genieclust

    return genieclust.Genie(data.n_classes).fit_predict(data.rows)


def hdbscan(data: Labelled) -> np.ndarray:
    """The least cluster size that comes nearest to the count. Noise joins its nearest clustered row."""
    tried = [HDBSCAN(size, min_samples=5, copy=True).fit_predict(data.rows) for size in (5, 15, 45)]
    return _without_noise(data, min(tried, key=lambda labels: abs(labels.max() + 1 - data.n_classes)))


def _without_noise(data: Labelled, labels: np.ndarray) -> np.ndarray:
    if (noise := labels < 0).any() and not noise.all():
        nearest = (
            NearestNeighbors(n_neighbors=1).fit(data.rows[~noise]).kneighbors(data.rows[noise], return_distance=False)
        )
        labels[noise] = labels[~noise][nearest[:, 0]]
    return labels


def finch(data: Labelled) -> np.ndarray:
    from finch import FINCH

    levels, _, required = FINCH(data.rows, req_clust=data.n_classes, distance=data.metric, verbose=False)
    return levels[:, 0] if required is None else required


def as_points(data: Labelled) -> Labelled:
    """With rows of floats, among which Euclidean distance orders pairs as the set's metric does."""
    rows = normalize(data.rows) if data.metric == "cosine" else data.rows
    return replace(data, rows=rows if rows.dtype.kind == "f" else rows.astype(np.float32))


def _graph(data: Labelled, k: int):
    import igraph

    edges = sparse.triu(_weighted_neighbours(data.rows, k)).tocoo()
    return igraph.Graph(len(data.rows), np.column_stack([edges.row, edges.col])), edges


def default_leiden(data: Labelled) -> np.ndarray:
    """At resolution 1, on 15 neighbours."""
    graph, edges = _graph(data, 15)
    random.seed(0)
    return np.array(graph.community_leiden("modularity", edges.data.tolist()).membership)


def default_evoc(data: Labelled) -> np.ndarray:
    """Its noise joins the nearest clustered row."""
    from evoc import EVoC

    return _without_noise(data, EVoC(random_state=0).fit_predict(data.rows.astype(np.float32)))


def leiden(data: Labelled) -> np.ndarray:
    """On the kind of graph that graph linkage uses, with the resolution searched to come nearest to the count."""
    graph, edges = _graph(data, 10 if len(data.rows) < 4096 else 15)
    low, high, tried = 1e-4, 100.0, []
    for _ in range(RESOLUTION_STEPS):
        random.seed(0)
        resolution = (low * high) ** 0.5
        found = graph.community_leiden("modularity", edges.data.tolist(), resolution)
        tried.append(found)
        if len(found) == data.n_classes:
            break
        low, high = (resolution, high) if len(found) < data.n_classes else (low, resolution)
    return np.array(min(tried, key=lambda found: abs(len(found) - data.n_classes)).membership)


def _weighted_neighbours(rows: np.ndarray, k: int) -> sparse.csr_array:
    if len(rows) <= EXACT_SEARCH_ROWS:
        distances, neighbours = NearestNeighbors(n_neighbors=k).fit(rows).kneighbors()
    else:
        from pynndescent import NNDescent

        neighbours, distances = (
            part[:, 1:] for part in NNDescent(rows, n_neighbors=k + 1, random_state=0).neighbor_graph
        )
    radius = np.maximum(distances[:, -1], 1e-12)
    weights = np.exp(-2 * distances**2 / (radius[:, None] * radius[neighbours]))
    directed = sparse.csr_array((weights.ravel(), neighbours.ravel(), np.arange(len(rows) + 1) * k), (len(rows),) * 2)
    return directed + directed.T


DEFAULT_PEERS = {"Leiden, default": default_leiden, "EVoC, default": default_evoc}
PEERS = (
    Peer("Ward", scipy_linkage("ward"), 20_000),
    Peer("average", scipy_linkage("average"), 20_000),
    Peer("k-means", k_means, 1_000_000),
    Peer("Genie", genie, 20_000),
    Peer("HDBSCAN", hdbscan, 20_000),
    Peer("FINCH", finch, 100_000),
    Peer("Leiden", leiden, 100_000),
)
