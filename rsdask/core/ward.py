"""Ward's linkage of weighted clusters. Heights are on SciPy's scale, where two single rows merge at their distance."""

import numpy as np

from rsdask.core.agglomeration import Merges
from rsdask.core.compiled import lean_kernel
from rsdask.core.level import NO_LINK


def ward_cost(squared: np.ndarray, size: np.ndarray, other_size: np.ndarray) -> np.ndarray:
    """The squared height at which clusters of these sizes merge, given the squared distance of their centroids."""
    return squared * (2.0 * size * other_size / (size + other_size))


def cheapest_candidates(
    neighbours: np.ndarray, squared: np.ndarray, sizes: np.ndarray, their_sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each cluster, the listed neighbour of least cost, and that cost."""
    costs = ward_cost(squared, sizes[:, None], their_sizes)
    best = np.arange(len(costs)), costs.argmin(axis=1)
    return np.where(np.isfinite(costs[best]), neighbours[best], NO_LINK).astype(np.int32), costs[best]


def ward_merges(squared: np.ndarray, sizes: np.ndarray) -> Merges:
    """All n - 1 merges, by height, in O(n²) time.

    squared : float64, shape (n, n), symmetric and finite. Squared distances between centroids; overwritten.
    sizes : shape (n,). The rows in each cluster.
    """
    a, b = np.empty((2, len(sizes) - 1), np.int32)
    costs = np.zeros(len(sizes) - 1)
    _follow_chains(squared, sizes.astype(np.float64), np.empty(len(sizes), np.int64), np.zeros(len(sizes)), a, b, costs)
    order = np.argsort(costs, kind="stable")
    return Merges(a[order], b[order], np.sqrt(costs[order]))


@lean_kernel
def _follow_chains(
    squared: np.ndarray,
    sizes: np.ndarray,
    chain: np.ndarray,
    reached: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Walk from neighbour to nearest neighbour until two are reciprocal, merge them into the earlier, and go on."""
    length = 0
    for merge in range(len(costs)):
        if length == 0:
            chain[0], length = 0, 1
        while True:
            tip = chain[length - 1]
            before = chain[length - 2] if length > 1 else -1
            best, least = -1, np.inf
            for other in range(len(sizes)):
                if sizes[other] > 0 and other != tip:
                    cost = squared[tip, other] * (2.0 * sizes[tip] * sizes[other] / (sizes[tip] + sizes[other]))
                    # On a tie the chain turns back, or it could run in a circle.
                    if best < 0 or cost < least or (cost == least and other == before):
                        best, least = other, cost
            if best == before:
                break
            # Rounding, or distances that are not Euclidean, can lead back into the chain: begin again from here.
            for place in range(length - 2):
                if chain[place] == best:
                    chain[0], length = tip, 1
                    break
            chain[length] = best
            length += 1
        length -= 2
        kept, gone = min(tip, best), max(tip, best)
        reached[kept] = max(least, reached[kept], reached[gone])
        a[merge], b[merge], costs[merge] = gone, kept, reached[kept]
        share = sizes[gone] / (sizes[kept] + sizes[gone])
        inner = share * (1 - share) * squared[kept, gone]
        sizes[kept] += sizes[gone]
        sizes[gone] = 0
        for other in range(len(sizes)):
            if sizes[other] > 0 and other != kept:
                squared[kept, other] += share * (squared[gone, other] - squared[kept, other]) - inner
                squared[other, kept] = squared[kept, other]


def squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """By matrix product, about the others' mean. Symmetric to the bit if `points` is `others`."""
    centre = others.mean(axis=0)
    right = others - centre
    left = right if points is others else points - centre
    squared, right_norms = left @ right.T, np.einsum("ij,ij->i", right, right)
    for row, norm in zip(squared, np.einsum("ij,ij->i", left, left), strict=True):
        np.maximum((norm + right_norms) - 2 * row, 0, out=row)
    return squared
