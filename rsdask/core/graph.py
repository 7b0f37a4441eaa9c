"""A weighted graph of clusters, and the two passes over its edges that graph linkage repeats."""

from dataclasses import dataclass

import numpy as np

from rsdask.core.compiled import kernel, lean_kernel
from rsdask.core.level import NO_LINK
from rsdask.core.order import is_nearer


@dataclass(frozen=True)
class Graph:
    """A symmetric graph in compressed rows, without self-loops or repeated edges.

    starts : int64, shape (n_nodes + 1,). Where each node's entries begin.
    neighbours : int32, shape (n_entries,). In any order within a node.
    weights : float64, shape (n_entries,). Positive.
    volumes : float64, shape (n_nodes,). Each node's total weight, counting what lies inside it.
    """

    starts: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray
    volumes: np.ndarray

    @property
    def n_nodes(self) -> int:
        return len(self.volumes)

    @property
    def n_entries(self) -> int:
        return len(self.neighbours)

    def within(self, labels: np.ndarray) -> "Graph":
        """The same nodes and volumes, with only the edges whose ends have equal labels."""
        return self.keeping(self.at_entries(labels) == labels[self.neighbours])

    def at_entries(self, values: np.ndarray) -> np.ndarray:
        """Each node's value, once for each of its entries."""
        return np.repeat(values, np.diff(self.starts))

    def keeping(self, entries: np.ndarray) -> "Graph":
        """The same nodes and volumes, with only the entries marked true. Both ends must agree."""
        kept = np.flatnonzero(entries)
        return Graph(np.searchsorted(kept, self.starts), self.neighbours[kept], self.weights[kept], self.volumes)

    def contracted(self, labels: np.ndarray) -> "Graph":
        """The graph of the groups that `labels` numbers from 0; weight inside a group stays in its volume only."""
        labels = labels.astype(np.int32, copy=False)
        volumes = np.bincount(labels, self.volumes)
        return Graph(*sum_rows(self.starts, self.neighbours, self.weights, labels, labels, 0, len(volumes)), volumes)


def sum_rows(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    row_labels: np.ndarray,
    labels: np.ndarray,
    first: int,
    stop: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compressed rows for the groups first..stop: rows are grouped by `row_labels`, neighbours by `labels`.

    Both are int32. Entries that join a group to itself are dropped, and repeated ones are added up.
    """
    order = np.empty(len(row_labels), np.int64)
    _order_by_group(row_labels, first, np.zeros(stop - first + 1, np.int64), order)
    new_starts = np.zeros(stop - first + 1, np.int64)
    new_neighbours, new_weights = np.empty_like(neighbours), np.empty_like(weights)
    slot = np.full(int(labels.max(initial=0)) + 1, -1, np.int64)
    _sum_rows(
        starts, neighbours, weights, row_labels, labels, order, first, slot, new_starts, new_neighbours, new_weights
    )
    np.maximum.accumulate(new_starts, out=new_starts)
    new_neighbours.resize(new_starts[-1], refcheck=False)
    new_weights.resize(new_starts[-1], refcheck=False)
    return new_starts, new_neighbours, new_weights


@lean_kernel
def _order_by_group(groups: np.ndarray, first: int, places: np.ndarray, order: np.ndarray) -> None:
    """A counting sort; NumPy's stable sort took most of the time of a contraction."""
    for group in groups:
        places[group - first + 1] += 1
    for at in range(1, len(places)):
        places[at] += places[at - 1]
    for row in range(len(groups)):
        order[places[groups[row] - first]] = row
        places[groups[row] - first] += 1


@lean_kernel
def _sum_rows(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    row_labels: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
    first: int,
    slot: np.ndarray,
    new_starts: np.ndarray,
    new_neighbours: np.ndarray,
    new_weights: np.ndarray,
) -> None:
    group, begin, end = -1, 0, 0
    for row in order:
        if row_labels[row] != group:
            group, begin = row_labels[row], end
        for entry in range(starts[row], starts[row + 1]):
            other = labels[neighbours[entry]]
            if other == group:
                continue
            # A slot left by an earlier group lies before `begin`, so slots never need clearing.
            if slot[other] >= begin:
                new_weights[slot[other]] += weights[entry]
            else:
                slot[other] = end
                new_neighbours[end] = other
                new_weights[end] = weights[entry]
                end += 1
        new_starts[group - first + 1] = end


@kernel
def best_neighbours(
    starts: np.ndarray, neighbours: np.ndarray, weights: np.ndarray, volumes: np.ndarray, first: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """For the nodes from `first` on, the neighbour of least cost vol(a) vol(b) / W(a, b), and that cost.

    Ties go by the seeded hash of the pair. A node without neighbours gets NO_LINK and infinity.
    """
    link = np.empty(len(starts) - 1, np.int32)
    cost = np.empty(len(starts) - 1, np.float64)
    for row in range(len(link)):
        node, best, least = first + row, int(NO_LINK), np.inf
        for entry in range(starts[row], starts[row + 1]):
            other = int(neighbours[entry])
            offer = volumes[node] * volumes[other] / weights[entry]
            if offer <= least and is_nearer(node, other, offer, best, least, seed):
                best, least = other, offer
        link[row], cost[row] = best, least
    return link, cost
