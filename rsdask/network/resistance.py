"""The effective resistance of every edge: exact from a dense inverse, or estimated by random projections."""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import cg

from rsdask.errors import InputError
from rsdask.network import cholesky
from rsdask.network.adjacency import (
    Adjacency,
    components,
    entry_rows,
    with_values,
    within_budget,
    without_rounding_noise,
)

MOST_EXACT_NODES = 5000

_PACKED_NODES = 256  # small components share one dense inverse of about this size
_LEAK = 1e-14  # keeps the matrix positive definite when weights span more digits than a float holds
_TOLERANCE = 1e-5
_MOST_ITERATIONS = 500


def exactly_solvable(graph: Adjacency) -> np.ndarray:
    """Mark the nodes of the smallest components whose inverses together cost no more than one of the largest size."""
    component = components(graph)
    return within_budget(np.bincount(component).astype(np.float64) ** 3, float(MOST_EXACT_NODES) ** 3)[component]


def exact_resistance(graph: Adjacency) -> np.ndarray:
    """The resistance of each entry. Takes time cubic, and memory quadratic, in the largest component."""
    component = components(graph)
    sizes = np.bincount(component)
    order = np.lexsort((graph.sum(axis=1), component, sizes[component]))
    is_last = np.append(np.diff(component[order]) != 0, True)
    ends = np.flatnonzero(is_last) + 1
    pack_ends = ends[np.append(np.diff((ends - 1) // _PACKED_NODES) != 0, True)]
    entries = with_values(graph, np.arange(graph.nnz))[order][:, order]
    resistance = np.empty(graph.nnz)
    for start, stop in itertools.pairwise([0, *pack_ends]):
        pack = entries[start:stop, start:stop]
        resistance[pack.data] = _dense_resistance(with_values(pack, graph.data[pack.data]), is_last[start:stop])
    return resistance


def _dense_resistance(graph: Adjacency, grounded: np.ndarray) -> np.ndarray:
    """Tying one node of each component to the ground makes the Laplacian invertible and changes no resistance."""
    degree = graph.sum(axis=1)
    laplacian = (-graph).toarray(order="F")
    np.fill_diagonal(laplacian, np.where(degree > 0, degree * (1 + _LEAK + grounded), 1))
    factor, failed = lapack.dpotrf(laplacian, lower=True, clean=False, overwrite_a=True)
    if failed:
        raise _too_uneven(graph)
    inverse, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
    rows = entry_rows(graph)
    later, earlier = np.maximum(rows, graph.indices), np.minimum(rows, graph.indices)
    return inverse[later, later] + inverse[earlier, earlier] - 2 * inverse[later, earlier]


def projected_squares(graph: Adjacency, projections: Iterable[int], seed: int) -> np.ndarray:
    """The sum, over the numbered projections, of each entry's sample for `estimated_resistance`.

    A projection drives a current of random sign along every edge and solves for the potentials (Spielman and
    Srivastava). Each node then takes its neighbours' mean, which removes the part that the degrees give exactly.
    """
    degree = graph.sum(axis=1)
    laplacian = (scipy.sparse.diags_array(degree) - graph).tocsr()
    preconditioner = cholesky.preconditioner(graph)
    squares, edges = np.zeros(graph.nnz), scipy.sparse.triu(graph, format="csr").sqrt()
    for projection in projections:
        signs = np.random.default_rng([seed, projection]).integers(0, 2, edges.nnz, dtype=np.int8)
        currents = with_values(edges, (2 * signs - 1) * edges.data)
        inflow = currents.sum(axis=1) - currents.sum(axis=0)
        with np.errstate(all="ignore"):  # an overflow shows as failure
            potential, failed = cg(laplacian, inflow, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS, M=preconditioner)
        if failed:
            raise _too_uneven(graph)
        means = graph @ potential / degree
        squares += (np.repeat(means, np.diff(graph.indptr)) - means[graph.indices]) ** 2
    return squares


def estimated_resistance(graph: Adjacency, mean_squares: np.ndarray) -> np.ndarray:
    """The resistance of each entry (u, v): 1/d(u) + 1/d(v) - 2w/(d(u) d(v)), plus the sampled remainder."""
    rows, inverse_degree = entry_rows(graph), 1 / graph.sum(axis=1)
    here, there = inverse_degree[rows], inverse_degree[graph.indices]
    resistance = here + there - 2 * graph.data * (here * there) + mean_squares
    is_leaf = np.diff(graph.indptr) == 1
    return np.where(is_leaf[rows] | is_leaf[graph.indices], 1 / graph.data, resistance)


def squared_commute_distance(graph: Adjacency, resistance: np.ndarray) -> np.ndarray:
    """Volume times resistance for each entry, held within the bounds that any resistance obeys."""
    degree = graph.sum(axis=1)
    least = 1 / np.minimum(degree[entry_rows(graph)], degree[graph.indices])
    return without_rounding_noise(degree.sum() * np.clip(resistance, least, 1 / graph.data))


def _too_uneven(graph: Adjacency) -> InputError:
    return InputError(
        f"The largest weight is {graph.data.max() / graph.data.min():.3g} times the smallest, too wide a range for "
        "commute distances. Drop the weakest edges, or use --linkage graph."
    )
