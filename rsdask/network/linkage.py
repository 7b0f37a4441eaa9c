"""Graph linkage on a network, built around two partitions so that the cuts which matter have clean boundaries.

Merging alone never takes back an early mistake, and the first merges of a network are made on single edges.
So nodes merge first within planted communities, those within groups of high modularity, and only then freely.
"""

import numpy as np

from rsdask.core.graph import Graph
from rsdask.core.graph_linkage import agglomerate
from rsdask.network.adjacency import Adjacency, components, with_volumes, within_clusters
from rsdask.network.levels import Communities, Step, ending_in_one, merged_steps
from rsdask.network.modularity import improve_partition
from rsdask.network.planted import NEGLIGIBLE_MODULARITY, modularity, planted_partition
from rsdask.network.suggestion import suggest_communities

PASSES = {"low": 2, "normal": 3, "high": 6}


def graph_communities(graph: Adjacency, effort: str, seed: int) -> Communities:
    nodes = with_volumes(graph, graph.sum(axis=1))
    planted = planted_partition(graph, PASSES[effort], seed)
    planted, grouping = _grouped(graph, nodes, planted, PASSES[effort], np.random.default_rng(seed))
    communities = nodes.contracted(planted)
    groups = communities.contracted(grouping)
    steps = [
        *_merged(nodes.within(planted), seed, "within communities"),
        *_merged(communities.within(grouping), seed, "within groups"),
        *_merged(groups, seed, "between groups"),
    ]
    (best, *others), has_structure = suggest_communities(nodes, steps, groups.n_nodes, communities.n_nodes)
    record = {"planted_communities": communities.n_nodes}
    return Communities(ending_in_one(nodes.n_nodes, steps), best, record, others, has_structure)


def _grouped(
    graph: Adjacency, nodes: Graph, planted: np.ndarray, n_passes: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's community and each community's group. Communities are cut only where modularity gains by it."""
    communities = nodes.contracted(planted)
    grouping = np.arange(communities.n_nodes, dtype=np.int32)
    if graph.nnz == 0:
        return planted, grouping
    for _ in range(n_passes):
        grouping = improve_partition(communities, grouping, 1.0, rng)
    freed = improve_partition(nodes, grouping[planted], 1.0, rng)
    if modularity(graph, freed) < modularity(graph, grouping[planted]) + NEGLIGIBLE_MODULARITY:
        return planted, grouping
    for _ in range(n_passes - 1):
        freed = improve_partition(nodes, freed, 1.0, rng)
    planted = components(within_clusters(within_clusters(graph, planted), freed))
    return planted, freed[np.unique(planted, return_index=True)[1]]


def _merged(graph: Graph, seed: int, step: str) -> list[Step]:
    """A height is the weight that chance would put between two clusters, over the weight that is there."""
    a, b, costs = agglomerate(graph, seed)
    return merged_steps(graph.n_nodes, a, b, costs / graph.volumes.sum(), step)
