"""A weighted graph of clusters, and the two passes over its edges that graph linkage repeats."""

from dataclasses import dataclass, replace

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.core.level import NO_LINK
from rsdask.core.order import is_nearer


@dataclass(frozen=True)
class Graph:
    """A symmetric graph in compressed rows, without self-loops or repeated edges.

    starts : int64, shape (n_nodes + 1,). Where each node's entries begin.
    neighbours : int32, shape (n_entries,). In any order within a node.
    weights : float64, shape (n_entries,). Positive.
    volumes : float64, shape (n_nodes,). Each node's total weight, counting what lies inside it.
    balance : the power of the volumes in the cost of a merge. A higher one makes clusters more even in size.
    """

    starts: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray
    volumes: np.ndarray
    balance: int = 1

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
        starts = np.searchsorted(kept, self.starts)
        return replace(self, starts=starts, neighbours=self.neighbours[kept], weights=self.weights[kept])

    def best_neighbours(self, seed: int, names: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each node's neighbour of least cost vol(a) vol(b) / W(a, b), and that cost; without any, NO_LINK and inf.

        Ties go by the seeded hash of the pair's `names` (int32), which are by default the nodes' numbers.
        """
        link, cost = np.empty(self.n_nodes, np.int32), np.empty(self.n_nodes)
        names = np.arange(self.n_nodes, dtype=np.int32) if names is None else names
        volumes = self.volumes**self.balance
        _best_neighbours(self.starts, self.neighbours, self.weights, volumes, names, seed, link, cost)
        return link, cost

    def contracted(self, labels: np.ndarray) -> "Graph":
        """The graph of the groups that `labels` numbers from 0; weight inside a group stays in its volume only."""
        labels = labels.astype(np.int32, copy=False)
        volumes = np.bincount(labels, self.volumes)
        rows = sum_rows(self.starts, self.neighbours, self.weights, labels, labels, len(volumes))
        return Graph(*rows, volumes, self.balance)


def sum_rows(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    row_labels: np.ndarray,
    labels: np.ndarray,
    n_groups: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compressed rows for the groups: rows are grouped by `row_labels`, neighbours by `labels`.

    Both are int32. Entries that join a group to itself are dropped, and repeated ones are added up.
    """
    order = np.empty(len(row_labels), np.int64)
    _order_by_group(row_labels, np.zeros(n_groups + 1, np.int64), order)
    new_starts = np.zeros(n_groups + 1, np.int64)
    new_neighbours, new_weights = np.empty_like(neighbours), np.empty_like(weights)
    slot = np.full(int(labels.max(initial=0)) + 1, -1, np.int64)
    _sum_rows(starts, neighbours, weights, row_labels, labels, order, slot, new_starts, new_neighbours, new_weights)
    np.maximum.accumulate(new_starts, out=new_starts)
    new_neighbours.resize(new_starts[-1], refcheck=False)
    new_weights.resize(new_starts[-1], refcheck=False)
    return new_starts, new_neighbours, new_weights


def sum_entries(
    source: np.ndarray, target: np.ndarray, weight: np.ndarray, n_nodes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `sum_rows`, for entries in any order. Moving them once is quicker than fetching each from where it lies."""
    places, nodes = np.zeros(n_nodes + 2, np.int64), np.arange(n_nodes, dtype=np.int32)
    neighbours, weights = np.empty_like(target), np.empty_like(weight)
    _move_to_rows(source.view(np.uint32), target, weight, places[1:].view(np.uint64), neighbours, weights)
    return sum_rows(places[:-1], neighbours, weights, nodes, nodes, n_nodes)


@lean_kernel
def _move_to_rows(
    source: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray,
    places: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
) -> None:
    counts = places[1:]
    for row in source:
        counts[row] += 1
    for at in range(1, len(places)):
        places[at] += places[at - 1]
    for entry, row in enumerate(source):
        neighbours[places[row]], weights[places[row]] = target[entry], weight[entry]
        places[row] += 1


@lean_kernel
def _order_by_group(groups: np.ndarray, places: np.ndarray, order: np.ndarray) -> None:
    """A counting sort; NumPy's stable sort took most of the time of a contraction."""
    for group in groups:
        places[group + 1] += 1
    for at in range(1, len(places)):
        places[at] += places[at - 1]
    for row in range(len(groups)):
        order[places[groups[row]]] = row
        places[groups[row]] += 1


@lean_kernel
def _sum_rows(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    row_labels: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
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
            other = labels[np.uint32(neighbours[np.uint64(entry)])]
            if other == group:
                continue
            # A slot left by an earlier group lies before `begin`, so slots never need clearing.
            # Whether an entry is new cannot be predicted, so that is settled without a branch.
            known = slot[np.uint32(other)]
            place = np.uint64(end if known < begin else known)
            new_weights[np.uint64(end)] = 0
            new_weights[place] += weights[np.uint64(entry)]
            slot[np.uint32(other)], new_neighbours[place] = place, other
            end += known < begin
        new_starts[group + 1] = end


@lean_kernel
def _best_neighbours(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    volumes: np.ndarray,
    names: np.ndarray,
    seed: int,
    link: np.ndarray,
    cost: np.ndarray,
) -> None:
    for node in range(len(link)):
        best, least = int(NO_LINK), np.inf
        for entry in range(starts[node], starts[node + 1]):
            other = int(neighbours[entry])
            offer = volumes[node] * volumes[other] / weights[entry]
            if offer <= least:
                rival = int(names[best]) if best >= 0 else best
                if is_nearer(int(names[node]), int(names[other]), offer, rival, least, seed):
                    best, least = other, offer
        link[node], cost[node] = best, least


def places_in(table: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """int32, shaped like `keys`: where each is among the distinct, non-negative integers of `table`, or -1.

    By a plain look-up or by hashing, either several times as quick as a binary search for keys in no order.
    """
    if (top := int(max(table.max(initial=0), keys.max(initial=0)))) < keys.size:
        # The last entry is for the key -1.
        by_key = np.full(top + 2, -1, np.int32)
        by_key[table] = np.arange(len(table))
        return by_key[keys]
    slots, places = np.full(4 << len(table).bit_length(), -1, np.int32), np.empty(keys.shape, np.int32)
    table = np.require(table, requirements=["C", "W"])
    _find_places(table, np.require(keys, table.dtype, ["C", "W"]).reshape(-1), slots, places.reshape(-1))
    return places


@lean_kernel
def _find_places(table: np.ndarray, keys: np.ndarray, slots: np.ndarray, places: np.ndarray) -> None:
    mask = len(slots) - 1
    for place in range(len(table)):
        slot = (table[place] * 0x61C8864680B583EB >> 30) & mask
        while slots[slot] >= 0:
            slot = (slot + 1) & mask
        slots[slot] = place
    for at in range(len(keys)):
        slot = (keys[at] * 0x61C8864680B583EB >> 30) & mask
        while slots[slot] >= 0 and table[slots[slot]] != keys[at]:
            slot = (slot + 1) & mask
        places[at] = slots[slot]


def distinct(values: np.ndarray) -> np.ndarray:
    """The values other than -1, ascending. NumPy's `unique` hashes integers, which is slower than its sort."""
    if (top := int(values.max(initial=0))) < values.size:
        is_seen = np.zeros(top + 2, bool)
        is_seen[values] = True
        return np.flatnonzero(is_seen[:-1]).astype(values.dtype)
    values = np.sort(values, axis=None)
    return values[np.diff(values, prepend=values.dtype.type(-1)) > 0]
