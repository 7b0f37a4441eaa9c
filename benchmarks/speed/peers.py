"""One peer on one .npy file, as a process of its own: python -m benchmarks.speed.peers PEER INPUT K OUTPUT.npz

The output holds "partitions", one a column, and "nearest" if the peer finds first neighbours.
"""

import sys

import numpy as np


def finch(rows: np.ndarray, n_clusters: int) -> dict:
    import finch.finch as module

    found, search = [], module.clust_rank

    def search_and_note(*arguments, **keywords):
        result = search(*arguments, **keywords)
        found.append(result[2])
        return result

    # FINCH does not return its neighbours, and their recall is part of the comparison.
    module.clust_rank = search_and_note
    return {"partitions": module.FINCH(rows, distance="euclidean")[0], "nearest": found[0]}


def descent(n_neighbours: int):
    def search(rows: np.ndarray, n_clusters: int) -> dict:
        from pynndescent import NNDescent

        return {"nearest": NNDescent(rows, n_neighbors=n_neighbours + 1).neighbor_graph[0][:, 1]}

    return search


def genie(rows: np.ndarray, n_clusters: int) -> dict:
    from genieclust import Genie

    return {"partitions": Genie(n_clusters=n_clusters).fit_predict(rows)[:, None]}


def ward(rows: np.ndarray, n_clusters: int) -> dict:
    from sklearn.cluster import AgglomerativeClustering

    return {"partitions": AgglomerativeClustering(n_clusters).fit_predict(rows)[:, None]}


def birch(rows: np.ndarray, n_clusters: int) -> dict:
    from sklearn.cluster import Birch

    return {"partitions": Birch(n_clusters=n_clusters).fit_predict(rows)[:, None]}


PEERS = {
    "FINCH": finch,
    "pynndescent k=12": descent(12),
    "pynndescent k=15": descent(15),
    "genieclust": genie,
    "Ward": ward,
    "Birch": birch,
}

if __name__ == "__main__":
    name, source, count, target = sys.argv[1:]
    np.savez(target, **PEERS[name](np.load(source), int(count)))
