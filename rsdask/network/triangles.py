"""Triangles, listed once each in O(m^1.5) time by directing every edge toward its better connected end."""

import numpy as np

from rsdask.core.compiled import kernel
from rsdask.network.adjacency import Adjacency, keep_entries


def one_way(graph: Adjacency) -> Adjacency:
    """Each edge once, in the row of the end with fewer neighbours."""
    return keep_entries(graph, _points_upward(graph.indptr, graph.indices))


def first_triangle_level(directed: Adjacency, joined_at: np.ndarray, never: int) -> np.ndarray:
    """For each node, the first level at which one of its triangles lies inside a cluster.

    joined_at : for each entry of the `one_way` graph, the first level at which its ends share a cluster.
    """
    return _first_triangle_level(directed.indptr, directed.indices, joined_at, never)


@kernel
def _points_upward(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    upward = np.empty(len(indices), np.bool_)
    degree = indptr[1:] - indptr[:-1]
    for node in range(len(degree)):
        for entry in range(indptr[node], indptr[node + 1]):
            other = indices[entry]
            upward[entry] = degree[node] < degree[other] or (degree[node] == degree[other] and node < other)
    return upward


@kernel
def _first_triangle_level(indptr: np.ndarray, indices: np.ndarray, joined_at: np.ndarray, never: int) -> np.ndarray:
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
