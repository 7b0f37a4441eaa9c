"""How good communities are without known labels: modularity and the triangle participation ratio (TPR).

Triangles are listed once each, in O(m^1.5) time, by directing every edge toward its better connected end.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsdask.core.compiled import kernel
from rsdask.network.adjacency import Adjacency, entry_rows, keep_entries


@dataclass(frozen=True)
class Scores:
    """modularity : Newman's, with weights; 0 in a network without edges.
    tpr : the plain mean, over communities, of the share of nodes that lie in a triangle inside theirs.
    """

    modularity: float
    tpr: float


def score_levels(graph: Adjacency, parents: Sequence[np.ndarray]) -> list[Scores]:
    """Score nested partitions in one pass. Each array gives the cluster of every cluster of the one before."""
    rank = np.argsort(np.argsort(np.diff(graph.indptr), kind="stable")).astype(np.int32)
    directed = keep_entries(graph, rank[entry_rows(graph)] < rank[graph.indices])
    # For each edge, the first level (from 0) at which its ends share a cluster.
    here, there, joined_at = entry_rows(directed), directed.indices, np.zeros(directed.nnz, np.int32)
    for parent in parents:
        here, there = parent[here], parent[there]
        joined_at += here != there
    in_triangle_from = _first_triangle_level(directed.indptr, directed.indices, joined_at, len(parents))
    weight_inside = np.cumsum(np.bincount(joined_at, directed.data, minlength=len(parents)))
    volume, labels = graph.sum(axis=1), np.arange(graph.shape[0])
    total = volume.sum()
    scores = []
    for level, parent in enumerate(parents):
        volume, labels = np.bincount(parent, volume), parent[labels]
        modularity = 2 * weight_inside[level] / total - np.sum((volume / total) ** 2) if total else 0.0
        tpr = np.mean(np.bincount(labels, in_triangle_from <= level) / np.bincount(labels))
        scores.append(Scores(round(float(modularity), 12) + 0.0, float(tpr)))
    return scores


def score_partition(graph: Adjacency, labels: np.ndarray) -> Scores:
    return score_levels(graph, [np.unique(labels, return_inverse=True)[1]])[0]


def weight_inside_cluster(graph: Adjacency, labels: np.ndarray) -> np.ndarray:
    """For each node, the weight of its edges that stay in its cluster."""
    return _weight_inside(graph.indptr, graph.indices, graph.data, labels)


@kernel
def _weight_inside(indptr: np.ndarray, indices: np.ndarray, weight: np.ndarray, labels: np.ndarray) -> np.ndarray:
    inside = np.zeros(len(labels))
    for node in range(len(labels)):
        for entry in range(indptr[node], indptr[node + 1]):
            if labels[indices[entry]] == labels[node]:
                inside[node] += weight[entry]
    return inside


@kernel
def _first_triangle_level(indptr: np.ndarray, indices: np.ndarray, joined_at: np.ndarray, never: int) -> np.ndarray:
    """For each node, the first level at which one of its triangles lies inside a cluster."""
    first_level = np.full(len(indptr) - 1, never, np.int32)
    entry_to = np.full(len(indptr) - 1, -1, indptr.dtype)
    for node in range(len(entry_to)):
        start, stop = indptr[node], indptr[node + 1]
        for entry in range(start, stop):
            entry_to[indices[entry]] = entry
        for first in range(start, stop):
            middle = indices[first]
            for second in range(indptr[middle], indptr[middle + 1]):
                if entry_to[indices[second]] >= start:
                    level = max(joined_at[first], joined_at[second])
                    for corner in (node, np.int64(middle), np.int64(indices[second])):
                        first_level[corner] = min(first_level[corner], level)
    return first_level
