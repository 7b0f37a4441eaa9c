"""An approximate Cholesky factor of a graph's Laplacian, as a preconditioner (Kyng and Sachdeva; Gao, Kyng, Spielman).

Eliminating a node joins all its neighbours in a clique. Here a random tree with the same expected weights takes the
clique's place, so the graph never gains edges.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from rsdask.core.compiled import kernel, lean_kernel
from rsdask.network.adjacency import Adjacency


class _Factor(NamedTuple):
    """Step i eliminated order[i], of weighted degree pivots[i]. Its neighbours then, and their shares of that degree,
    lie from starts[i] to starts[i + 1].
    """

    order: np.ndarray
    pivots: np.ndarray
    starts: np.ndarray
    neighbours: np.ndarray
    shares: np.ndarray


def preconditioner(graph: Adjacency) -> LinearOperator:
    """Nearly solves the Laplacian's system, with one node of each component at potential zero."""
    indptr, indices = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False)
    factor = _Factor(*_factorise(indptr, indices, graph.data))

    def solve(inflow: np.ndarray) -> np.ndarray:
        values = np.array(inflow, np.float64).ravel()
        _substitute(factor, values)
        return values

    return LinearOperator(graph.shape, solve, dtype=np.float64)


@lean_kernel
def _requeue(node: int, degree: int, after: np.ndarray, before: np.ndarray) -> int:
    """Move a node to the ring of the nodes of its degree, whose head is entry n + degree. Returns the ring."""
    n_nodes = len(after) // 2
    after[before[node]], before[after[node]] = after[node], before[node]
    ring = n_nodes + min(degree, n_nodes - 1)
    after[node], before[node] = after[ring], ring
    before[after[ring]] = node
    after[ring] = node
    return ring


@kernel
def _factorise(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, ...]:
    """Eliminates a node of least degree at each step."""
    n_nodes = len(indptr) - 1
    # Edge e has the halves 2e and 2e + 1, each in the linked list of one end. A weight of 0 marks a spent edge.
    first, degree = np.full(n_nodes, -1, np.int64), np.zeros(n_nodes, np.int64)
    following, target = np.empty(len(indices), np.int64), np.empty(len(indices), np.int32)
    weight, half = np.empty(len(indices) // 2), 0
    for node in range(n_nodes):
        for entry in range(indptr[node], indptr[node + 1]):
            other = np.int64(indices[entry])
            if other > node:
                weight[half // 2] = data[entry]
                for here, there in ((node, other), (other, node)):
                    following[half], target[half] = first[here], there
                    first[here], half = half, half + 1
                    degree[here] += 1
    after, before = np.arange(2 * n_nodes), np.arange(2 * n_nodes)
    for node in range(n_nodes):
        _requeue(node, degree[node], after, before)

    order, pivots, starts = np.empty(n_nodes, np.int32), np.zeros(n_nodes), np.zeros(n_nodes + 1, np.int64)
    neighbours, shares = np.empty(len(indices) + n_nodes, np.int32), np.empty(len(indices) + n_nodes)
    place, halves, weights = np.full(n_nodes, -1, np.int64), np.empty(n_nodes, np.int64), np.empty(n_nodes)
    ring, random = n_nodes, np.uint64(1)
    for step in range(n_nodes):
        while after[ring] == ring:
            ring += 1
        node = order[step] = after[ring]
        after[ring], before[after[node]] = after[node], ring
        count, half = 0, first[node]
        while half >= 0:
            other = target[half]
            if weight[half // 2] > 0 and place[other] < 0:
                place[other], halves[count], weights[count] = count, half, weight[half // 2]
                count += 1
            elif weight[half // 2] > 0:  # a second edge to the same neighbour
                weights[place[other]] += weight[half // 2]
                degree[other] -= 1
            weight[half // 2] = 0
            half = following[half]
        start = starts[step]
        starts[step + 1] = start + count
        if start + count > len(shares):
            more = len(shares) // 4 + count
            neighbours = np.concatenate((neighbours, np.empty(more, np.int32)))
            shares = np.concatenate((shares, np.empty(more)))
        # Heaviest first, so that each of the others joins one that is heavier.
        ranked = np.argsort(-weights[:count])
        totals = np.cumsum(weights[ranked])
        for rank in range(count):
            half = halves[ranked[rank]]
            other, share = target[half], weights[ranked[rank]] / totals[-1]
            neighbours[start + rank], shares[start + rank], place[other], pivots[step] = other, share, -1, totals[-1]
            joined = share * totals[rank - 1] if rank else 0.0
            if joined > 0:
                random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                drawn = np.searchsorted(totals[: rank - 1], (random >> np.uint64(11)) * 2.0**-53 * totals[rank - 1])
                partner = neighbours[start + drawn]
                weight[half // 2], target[half ^ 1] = joined, partner
                following[half], first[partner] = first[partner], half
                degree[partner] += 1
            else:
                degree[other] -= 1
        for other in neighbours[start : start + count]:
            ring = min(ring, _requeue(np.int64(other), degree[other], after, before))  # type: ignore[arg-type]
    return order, pivots, starts, neighbours, shares


@lean_kernel
def _substitute(factor: _Factor, values: np.ndarray) -> None:
    """Turns the currents that flow into the nodes into their potentials."""
    order, pivots, starts, neighbours, shares = factor
    for step in range(len(order)):
        inflow = values[order[step]]
        for entry in range(starts[step], starts[step + 1]):
            values[neighbours[entry]] += shares[entry] * inflow
    for step in range(len(order) - 1, -1, -1):
        potential = values[order[step]] / pivots[step] if pivots[step] else 0.0
        for entry in range(starts[step], starts[step + 1]):
            potential += shares[entry] * values[neighbours[entry]]
        values[order[step]] = potential
