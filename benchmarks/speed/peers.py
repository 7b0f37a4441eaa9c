"""One peer on one .npy file, as a process of its own.

    python -m benchmarks.speed.peers PEER INPUT N_CLUSTERS METRIC MOST_SECONDS OUTPUT.npz

The output holds "partitions", one a column, and "neighbours" if the peer finds any.
"""

import math
import signal
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

# Searches find as many neighbours as graph linkage takes, and are widened until a sample has the recall that we aim at.
_NEIGHBOURS, _RECALL, _SAMPLE_ROWS = 15, 0.97, 1000


def _others(neighbours: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """A search lists the row itself, usually first."""
    rows = np.arange(len(neighbours)) if rows is None else rows
    others = neighbours[:, 1:].copy()
    return np.where(others == rows[:, None], neighbours[:, :1], others)


def finch(rows: np.ndarray, n_clusters: int, metric: str) -> dict:
    import finch.finch as module

    found, search = [], module.clust_rank

    def search_and_note(*arguments, **keywords):
        result = search(*arguments, **keywords)
        found.append(result[2])
        return result

    # FINCH does not return its neighbours, and their recall is part of the comparison.
    module.clust_rank = search_and_note
    return {"partitions": module.FINCH(rows, distance=metric)[0], "neighbours": found[0][:, None]}


def evoc(rows: np.ndarray, n_clusters: int, metric: str) -> dict:
    """Always by cosine. It would read bytes as packed bits. The rows that it calls noise count as one cluster."""
    from evoc import EVoC

    fitted = EVoC().fit(rows.astype(np.float32, copy=False))
    return {"partitions": np.column_stack(fitted.cluster_layers_), "neighbours": _others(fitted.nn_inds_)}


def descent(n_neighbours: int, rows: np.ndarray, n_clusters: int, metric: str) -> dict:
    from pynndescent import NNDescent

    return {"neighbours": _others(NNDescent(rows, metric, n_neighbors=n_neighbours + 1).neighbor_graph[0])}


def _search_at_recall(index: Any, rows: np.ndarray, widen: Callable[[int], None], width: int, widest: int) -> dict:
    """Cosine workloads have rows of unit length, so Euclidean neighbours serve for both metrics."""
    import faiss

    index.add(rows)
    sample = np.random.default_rng(0).choice(len(rows), min(len(rows), _SAMPLE_ROWS), replace=False)
    true = _others(faiss.knn(rows[sample], rows, 2)[1], sample)
    while True:
        widen(min(width, widest))
        found = _others(index.search(rows[sample], _NEIGHBOURS + 1)[1], sample)
        if width >= widest or np.mean(found[:, 0] == true[:, 0]) >= _RECALL:
            return {"neighbours": _others(index.search(rows, _NEIGHBOURS + 1)[1])}
        width = math.ceil(1.25 * width)


def faiss_ivf(rows: np.ndarray, n_clusters: int, metric: str) -> dict:
    import faiss

    rows, n_cells = rows.astype(np.float32, copy=False), math.isqrt(len(rows))
    index = faiss.index_factory(rows.shape[1], f"IVF{n_cells},Flat")
    index.cp.max_points_per_centroid = 64
    index.train(rows)
    return _search_at_recall(index, rows, partial(setattr, index, "nprobe"), 1, n_cells)


def faiss_hnsw(rows: np.ndarray, n_clusters: int, metric: str) -> dict:
    import faiss

    rows, index = rows.astype(np.float32, copy=False), faiss.IndexHNSWFlat(rows.shape[1], 32)
    return _search_at_recall(index, rows, partial(setattr, index.hnsw, "efSearch"), _NEIGHBOURS + 1, 1024)


def faiss_kmeans(rows: np.ndarray, n_clusters: int, metric: str) -> dict:
    import faiss

    rows, means = (
        rows.astype(np.float32, copy=False),
        faiss.Kmeans(rows.shape[1], n_clusters, spherical=metric == "cosine"),
    )
    means.train(rows)
    return {"partitions": means.assign(rows)[1][:, None]}


def genie(rows: np.ndarray, n_clusters: int, metric: str) -> dict:
    from genieclust import Genie

    return {"partitions": Genie(n_clusters=n_clusters).fit_predict(rows)[:, None]}


def ward(rows: np.ndarray, n_clusters: int, metric: str) -> dict:
    from sklearn.cluster import AgglomerativeClustering

    return {"partitions": AgglomerativeClustering(n_clusters).fit_predict(rows)[:, None]}


def birch(rows: np.ndarray, n_clusters: int, metric: str) -> dict:
    from sklearn.cluster import Birch

    return {"partitions": Birch(n_clusters=n_clusters).fit_predict(rows)[:, None]}


# Those that take wide rows in any number.
WIDE_PEERS: dict[str, Callable[..., dict]] = {
    "FINCH": finch,
    "EVoC": evoc,
    "faiss-IVF": faiss_ivf,
    "faiss-HNSW": faiss_hnsw,
    "faiss-kmeans": faiss_kmeans,
    "pynndescent": partial(descent, _NEIGHBOURS),
    "pynndescent-20": partial(descent, 20),
}
PEERS = WIDE_PEERS | {"genieclust": genie, "Ward": ward, "Birch": birch}

if __name__ == "__main__":
    name, source, count, distance, most_seconds, target = sys.argv[1:]
    signal.alarm(int(most_seconds))
    np.savez(target, **PEERS[name](np.load(source), int(count), distance))
