"""The form that every network algorithm takes, and small operations on it.

An `Adjacency` is a symmetric SciPy CSR array with sorted indices, no diagonal and positive float64 weights.
A value "for each entry" follows `graph.data`, so each edge has it twice.
"""

from typing import TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from rsdask.core.cuts import number_by_first
from rsdask.core.graph import Graph

Adjacency: TypeAlias = scipy.sparse.csr_array
# A `Graph` as kernels take it: its starts, neighbours, weights and volumes.
GraphArrays: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_KEPT_BITS = 30


def entry_rows(graph: Adjacency) -> np.ndarray:
    """The node that each entry starts from."""
    return np.repeat(np.arange(graph.shape[0], dtype=graph.indices.dtype), np.diff(graph.indptr))


def with_values(graph: Adjacency, values: np.ndarray) -> Adjacency:
    """The same edges with another value for each entry; the structure is shared, not copied."""
    return Adjacency((values, graph.indices, graph.indptr), shape=graph.shape)


def keep_entries(graph: Adjacency, kept: np.ndarray) -> Adjacency:
    """The graph with only the marked entries. Values of zero survive."""
    before = np.zeros(graph.nnz + 1, graph.indptr.dtype)
    np.cumsum(kept, out=before[1:])
    return Adjacency((graph.data[kept], graph.indices[kept], before[graph.indptr]), shape=graph.shape)


def within_clusters(graph: Adjacency, labels: np.ndarray) -> Adjacency:
    """The graph without its edges between clusters."""
    return keep_entries(graph, np.repeat(labels, np.diff(graph.indptr)) == labels[graph.indices])


def with_volumes(graph: Adjacency, volumes: np.ndarray) -> Graph:
    """The form that graph linkage and contraction take."""
    return Graph(graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False), graph.data, volumes)


def arrays_of(graph: Graph) -> GraphArrays:
    return graph.starts, graph.neighbours, graph.weights, graph.volumes


def components(graph: Adjacency) -> np.ndarray:
    """Each node's connected component, numbered by first node."""
    return number_by_first(connected_components(graph, directed=True, connection="strong")[1])


def within_budget(costs: np.ndarray, budget: float) -> np.ndarray:
    """Mark as many items as the budget pays for, cheapest first."""
    order = np.argsort(costs, kind="stable")
    chosen = np.zeros(len(costs), bool)
    chosen[order] = np.cumsum(costs[order]) <= budget
    return chosen


def without_rounding_noise(values: np.ndarray) -> np.ndarray:
    """Round to nine digits, so that values equal by symmetry tie and the seed, not the processor, orders them."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(mantissa, _KEPT_BITS)), exponent - _KEPT_BITS)
