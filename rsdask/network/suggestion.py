"""The suggested cuts of a network: the one of best modularity, unless a nearby one describes the edges more briefly.

Modularity splits a few large communities, and merges many small ones. The length of the network's description by a
planted partition has neither fault, but it cuts a lattice or a kNN graph into crumbs, so each keeps the other in check.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rsdask.core.cuts import cut_level
from rsdask.core.graph import Graph
from rsdask.core.suggestion import MOST_CUTS, Suggestions, are_distinct
from rsdask.network.levels import Step

# A cut must keep this share of the best modularity.
KEPT_MODULARITY = 0.85
# Modularity merges communities only if much weight runs between them. Finer cuts are tried beyond this share.
_LEAK = 0.25
_CANDIDATES = 48


class _Fit(NamedTuple):
    """inside : the share of all weight within clusters. saving : in nats, against describing a single cluster."""

    inside: float
    modularity: float
    saving: float


def suggest_communities(nodes: Graph, steps: Sequence[Step], n_groups: int, n_planted: int) -> Suggestions:
    """steps : they end in one cluster for each component. n_groups, n_planted : the clusters of those two levels."""
    if not nodes.n_entries or not steps:
        return Suggestions([n_groups], False)
    n_parts = steps[-1].level.n_clusters
    finest = min(2 * n_groups - n_parts + 1, nodes.n_nodes)
    spread = n_parts - 1 + np.geomspace(1, finest - n_parts + 1, _CANDIDATES).round().astype(int)
    fits = dict(_fits(nodes, steps, {n_groups, min(n_planted, finest), *spread.tolist()}))
    groups = fits[n_groups]
    # The model counts edges, and is not trusted with more detail where they have weights.
    most = finest if groups.inside < 1 - _LEAK and np.ptp(nodes.weights) == 0 else n_groups
    fair = [count for count, fit in fits.items() if fit.modularity >= KEPT_MODULARITY * groups.modularity]
    best = max([n_groups, *(count for count in fair if count <= most)], key=lambda count: fits[count].saving)
    if fits[best].saving <= 0:
        return Suggestions([n_groups], max(fit.saving for fit in fits.values()) > 0)
    cuts, rivals = list(dict.fromkeys([best, n_groups])), sorted(fair, key=lambda count: -fits[count].modularity)
    for count in [*rivals, n_planted]:
        if are_distinct(count, cuts):
            cuts.append(count)
    return Suggestions(cuts[:MOST_CUTS], True)


def _fits(graph: Graph, steps: Sequence[Step], counts: set[int]) -> Iterator[tuple[int, _Fit]]:
    """Finest first, so that each cut's graph is a contraction of the last one."""
    n_edges, waiting = graph.n_entries / 2, sorted(counts)
    sizes: np.ndarray = np.ones(graph.n_nodes)
    # For each node of the step's level, its node in `graph`.
    place = np.arange(graph.n_nodes, dtype=np.int32)
    for step in steps:
        while waiting and waiting[-1] >= step.level.n_clusters:
            count = waiting.pop()
            labels, merged = cut_level(step.level, count), np.empty(graph.n_nodes, np.int32)
            merged[place] = labels
            graph, sizes, place = graph.contracted(merged), np.bincount(merged, sizes), labels
            yield count, _fit(graph, sizes, n_edges)
        if place.max() + 1 > step.level.n_clusters:
            merged = np.empty(graph.n_nodes, np.int32)
            merged[place] = step.level.parent
            graph, sizes = graph.contracted(merged), np.bincount(merged, sizes)
        place = np.arange(graph.n_nodes, dtype=np.int32)


def _fit(clusters: Graph, sizes: np.ndarray, n_edges: float) -> _Fit:
    total = clusters.volumes.sum()
    inside, chance = np.clip(
        [1 - clusters.weights.sum() / total, np.sum((clusters.volumes / total) ** 2)], 1e-12, 1 - 1e-12
    )
    edges = n_edges * (inside * np.log(inside / chance) + (1 - inside) * np.log((1 - inside) / (1 - chance)))
    # A node without edges needs no label.
    sizes = sizes[clusters.volumes > 0]
    labels = -np.sum(sizes * np.log(sizes / sizes.sum()))
    return _Fit(float(inside), float(inside - chance), float(edges - labels))
