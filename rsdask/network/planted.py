"""The communities that the network itself suggests: the likeliest fit of a planted partition with its degrees.

Fitting that model is maximising modularity at one particular resolution (Newman, 2016), which lifts the limit that
keeps plain modularity from seeing small communities in a large network.
"""

import math

import numpy as np

from rsdask.core.compiled import kernel
from rsdask.network.adjacency import Adjacency, GraphArrays, components, with_volumes, within_clusters
from rsdask.network.modularity import improve_partition, move_nodes
from rsdask.network.scores import weight_inside_cluster

_MOST_SWEEPS = 10
_SETTLED_SHARE = 0.002
NEGLIGIBLE_MODULARITY = 0.01


def planted_partition(graph: Adjacency, n_passes: int, seed: int) -> np.ndarray:
    """Each node's community, connected and numbered by first node."""
    rng = np.random.default_rng(seed)
    nodes = with_volumes(graph, graph.sum(axis=1))
    labels = np.arange(nodes.n_nodes, dtype=np.int32)
    if graph.nnz == 0:
        return labels
    move_nodes(nodes, labels, 1.0, rng)
    for _ in range(n_passes):
        resolution = _likeliest_resolution(*_shares(graph, nodes.volumes, labels))
        labels = improve_partition(nodes, labels, resolution, rng)
    # One resolution takes all communities to be equally dense, and so peels nodes off the large ones. Moving single
    # nodes, at the plain resolution and then under each community's own density, returns them and merges little.
    move_nodes(nodes, labels, min(resolution, 1.0), rng)
    return components(within_clusters(graph, _reassigned(graph, nodes.volumes, labels)))


def modularity(graph: Adjacency, labels: np.ndarray) -> float:
    inside, held = _shares(graph, graph.sum(axis=1), labels)
    return float(np.sum(inside - held**2))


def _shares(graph: Adjacency, volumes: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each community, the share of all weight that lies inside it, and that touches it."""
    inside = np.bincount(labels, weight_inside_cluster(graph, labels))
    return inside / volumes.sum(), np.bincount(labels, volumes) / volumes.sum()


def _density_between(inside: np.ndarray, held: np.ndarray) -> float | None:
    """The weight between communities over what chance would put there; None if that is not between 0 and 1."""
    by_chance = float(np.sum(held**2))
    return (1 - inside.sum()) / (1 - by_chance) if by_chance + 1e-9 < inside.sum() < 1 - 1e-9 else None


def _likeliest_resolution(inside: np.ndarray, held: np.ndarray) -> float:
    """The logarithmic mean of the densities inside and between communities."""
    between, within = _density_between(inside, held), inside.sum() / np.sum(held**2)
    return 1.0 if between is None else float((within - between) / math.log(within / between))


def _reassigned(graph: Adjacency, volumes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each node in its most probable adjacent community, counting the mean weight as one edge.

    In a network without clear communities the largest would swallow the rest, so this stops if modularity suffers.
    """
    inside, held = _shares(graph, volumes, labels)
    least, unit = np.sum(inside - held**2) - NEGLIGIBLE_MODULARITY, graph.data.mean()
    for _ in range(_MOST_SWEEPS):
        if (between := _density_between(inside, held)) is None:
            break
        held = np.maximum(held, 1e-150)
        within = np.maximum(inside / held**2, between)
        reward, penalty = np.log(within / between) / unit, held * (within - between) / unit
        chosen = _sweep((graph.indptr, graph.indices, graph.data, volumes), labels, reward, penalty, np.log(held))
        inside, held = _shares(graph, volumes, chosen)
        if np.sum(inside - held**2) < least:
            break
        labels, moved = chosen, np.mean(chosen != labels)
        if moved <= _SETTLED_SHARE:
            break
    return labels


@kernel
def _sweep(
    graph: GraphArrays, labels: np.ndarray, reward: np.ndarray, penalty: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """All choose from the labels as they were. In turn, one community could swallow a whole path in a sweep."""
    indptr, indices, weight, volumes = graph
    toward, chosen = np.zeros(len(prior)), np.empty_like(labels)
    for node in range(len(labels)):
        neighbours = indices[indptr[node] : indptr[node + 1]]
        for entry in range(indptr[node], indptr[node + 1]):
            toward[labels[indices[entry]]] += weight[entry]
        own = best = labels[node]
        best_score = toward[own] * reward[own] - volumes[node] * penalty[own] + prior[own]
        for other in neighbours:
            label = labels[other]
            if toward[label] > 0:
                score = toward[label] * reward[label] - volumes[node] * penalty[label] + prior[label]
                if score > best_score:
                    best, best_score = label, score
                toward[label] = 0.0
        chosen[node] = best
    return chosen
