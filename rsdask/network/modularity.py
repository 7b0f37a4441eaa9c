"""Raising modularity at a given resolution, after Traag, Waltman and van Eck's Leiden scheme.

Move nodes, gather each community into connected pieces, contract the pieces, and go on.
"""

import numpy as np

from rsdask.core.compiled import kernel
from rsdask.core.cuts import number_by_first
from rsdask.core.graph import Graph
from rsdask.network.adjacency import GraphArrays, arrays_of

_MOST_VISITS = 30  # a node, on average; along a chain of growing weights, borders would creep for ever
_MOST_RUNS = 2**14
_LEAST_GAIN = 1e-10  # of a node's volume; rounding must not move a node back and forth for ever


def move_nodes(graph: Graph, labels: np.ndarray, resolution: float, rng: np.random.Generator) -> None:
    """Move single nodes until none gains. `labels` is int32, below the number of nodes, and overwritten."""
    _move_nodes(arrays_of(graph), labels, resolution / graph.volumes.sum(), _shuffled(graph, rng))


def improve_partition(graph: Graph, labels: np.ndarray, resolution: float, rng: np.random.Generator) -> np.ndarray:
    """One pass from the nodes up to whole communities. Modularity at this resolution never falls."""
    penalty = resolution / graph.volumes.sum()
    labels = labels.copy()
    piece_of_node = np.arange(len(labels), dtype=np.int32)
    while True:
        move_nodes(graph, labels, resolution, rng)
        piece = number_by_first(_gather_pieces(arrays_of(graph), labels, penalty, _shuffled(graph, rng)))
        piece_of_node = piece[piece_of_node]
        n_pieces = int(piece.max()) + 1
        if n_pieces == len(labels):
            return piece_of_node
        community = np.empty(n_pieces, np.int32)
        community[piece] = labels
        graph, labels = graph.contracted(piece), number_by_first(community)


def _shuffled(graph: Graph, rng: np.random.Generator) -> np.ndarray:
    """All nodes, in short runs at random: reading a large graph node by node at random takes twice as long."""
    run = -(-graph.n_nodes // _MOST_RUNS)
    order = (rng.permutation(-(-graph.n_nodes // run))[:, None] * run + np.arange(run)).ravel()
    return order[order < graph.n_nodes].astype(np.int32)


@kernel
def _move_nodes(graph: GraphArrays, labels: np.ndarray, penalty: float, queue: np.ndarray) -> None:
    """Move nodes to their best community until none gains. Overwrites `labels` and `queue`, a ring of all nodes."""
    (indptr, indices, weight, volume), n_nodes = graph, len(labels)
    held, size = np.zeros(n_nodes), np.zeros(n_nodes, np.int64)
    for node in range(n_nodes):
        held[labels[node]] += volume[node]
        size[labels[node]] += 1
    vacant, n_vacant = np.argsort(size), int(np.sum(size == 0))
    toward, touched = np.zeros(n_nodes), np.empty(n_nodes, labels.dtype)
    is_queued = np.ones(n_nodes, np.bool_)
    head, n_queued = 0, n_nodes
    for _ in range(_MOST_VISITS * n_nodes):
        if n_queued == 0:
            break
        node = queue[head]
        head, n_queued, is_queued[node] = (head + 1) % n_nodes, n_queued - 1, False
        n_touched = 0
        for entry in range(indptr[node], indptr[node + 1]):
            label = labels[indices[entry]]
            if toward[label] == 0:
                touched[n_touched] = label
                n_touched += 1
            toward[label] += weight[entry]
        own = best = labels[node]
        cost = penalty * volume[node]
        best_gain = toward[own] - cost * (held[own] - volume[node]) + _LEAST_GAIN * volume[node]
        if best_gain < 0 and size[own] > 1:
            best, best_gain = vacant[n_vacant - 1], 0.0
        for label in touched[:n_touched]:
            if label != own and toward[label] - cost * held[label] > best_gain:
                best, best_gain = label, toward[label] - cost * held[label]
            toward[label] = 0.0
        if best == own:
            continue
        n_vacant -= size[best] == 0
        labels[node] = best
        held[own], size[own] = held[own] - volume[node], size[own] - 1
        held[best], size[best] = held[best] + volume[node], size[best] + 1
        if size[own] == 0:
            vacant[n_vacant], held[own] = own, 0.0
            n_vacant += 1
        for other in indices[indptr[node] : indptr[node + 1]]:
            if not is_queued[other] and labels[other] != best:
                queue[(head + n_queued) % n_nodes], is_queued[other] = other, True
                n_queued += 1


@kernel
def _gather_pieces(graph: GraphArrays, labels: np.ndarray, penalty: float, order: np.ndarray) -> np.ndarray:
    """Each node that is still alone joins the best adjacent piece of its own community, so pieces are connected."""
    indptr, indices, weight, volume = graph
    piece = np.arange(len(labels)).astype(labels.dtype)
    held, is_alone = volume.copy(), np.ones(len(labels), np.bool_)
    toward, touched = np.zeros(len(labels)), np.empty(len(labels), labels.dtype)
    for node in order:
        if not is_alone[node]:
            continue
        n_touched = 0
        for entry in range(indptr[node], indptr[node + 1]):
            other = indices[entry]
            if labels[other] == labels[node]:
                if toward[piece[other]] == 0:
                    touched[n_touched] = piece[other]
                    n_touched += 1
                toward[piece[other]] += weight[entry]
        best, best_gain = node, 0.0
        for candidate in touched[:n_touched]:
            gain = toward[candidate] - penalty * volume[node] * held[candidate]
            if gain > best_gain:
                best, best_gain = candidate, gain
            toward[candidate] = 0.0
        if best != node:
            piece[node], is_alone[node], is_alone[best] = best, False, False
            held[best] += volume[node]
    return piece
