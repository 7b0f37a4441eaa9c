"""The paper's method against a plain reading of it."""

import itertools
import math

import networkx as nx
import numpy as np
import pytest

from rsdask.network.adjacency import with_values
from rsdask.network.levels import top_labels
from rsdask.network.paper import paper_communities
from tests.network.graphs import adjacency, entries, partition, random_network


def plain_rs(squared, sign, alpha):
    """`squared` maps ordered pairs to squared distances; an absent pair is infinitely far apart."""
    groups = [{node} for node in range(1 + max(max(squared)))]
    while squared:
        link = {}
        for a, b in sorted(squared, key=lambda pair: sign * squared[pair]):
            link.setdefault(a, b)
        trees = {}
        for node in range(len(groups)):
            at, depth = node, 1
            while at in link and link[link[at]] != at:
                at, depth = link[at], depth + 1
            trees.setdefault(frozenset({at, link.get(at, at)}), {})[node] = depth
        roots = []
        for pair, depths in trees.items():
            limit = math.ceil(math.log(len(depths) + 1, alpha))
            roots.append(((min(pair), max(pair)), [node for node in depths if depths[node] <= limit]))
            roots += [((node, node), [node]) for node in depths if depths[node] > limit]
        groups = [set().union(*(groups[node] for node in nodes)) for _, nodes in roots]
        squared = {
            (r, s): (sum(squared[x, y] for x in ab for y in cd) - squared.get(ab, 0) - squared.get(cd, 0)) / 4
            for (r, (ab, _)), (s, (cd, _)) in itertools.permutations(enumerate(roots), 2)
            if all((x, y) in squared for x in ab for y in cd)
        }
    return groups


def plain_absorb(groups, squared, sign):
    community = {node: at for at, group in enumerate(groups) if len(group) >= 3 for node in group}
    while True:
        joining = {}
        for a, b in sorted(squared, key=lambda pair: sign * squared[pair]):
            if a not in community and b in community:
                joining.setdefault(a, community[b])
        if not joining:
            left = {node: at for at, group in enumerate(groups) for node in group}
            return np.array([community.get(node, left[node]) for node in sorted(left)])
        community |= joining


def symmetric_noise(graph, seed):
    values = np.random.default_rng(seed).uniform(1, 2, graph.shape)
    return np.array([values[min(edge), max(edge)] for edge in entries(graph)])


def cases(seed):
    network = random_network(seed)
    network.add_edge(0, len(network) - 1)
    graph = adjacency(network)
    return network, graph, symmetric_noise(graph, seed), symmetric_noise(graph, seed + 100)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_the_communities_are_the_papers(seed, reverse):
    _, graph, squared, usage = cases(seed)
    alpha, sign = (1.5, 3.3)[seed % 2], -1 if reverse else 1
    found = paper_communities(graph, squared, usage, reverse, alpha, 0)
    pairs = dict(zip(entries(graph), squared, strict=True))
    at_stop = plain_rs(pairs, sign, alpha)
    counts = [step.level.n_clusters for step in found.steps]
    labels = top_labels(graph.shape[0], found.steps[: counts.index(found.suggested_clusters) + 1])
    assert found.record["before_absorbing"]["n_clusters"] == len(at_stop)
    assert partition(labels) == partition(plain_absorb(at_stop, pairs, sign))
    assert counts == sorted(set(counts), reverse=True) and counts[-1] == 1


@pytest.mark.parametrize("seed", range(6))
def test_coarsening_follows_the_least_used_edges(seed):
    network, graph, squared, usage = cases(seed)
    steps = paper_communities(graph, squared, usage, False, 1.5, 0).steps
    first = [step.record["step"] for step in steps].index("coarsening")
    labels, expected = top_labels(len(network), steps[:first]), {}
    for _, (a, b) in sorted(zip(usage, entries(graph), strict=True)):
        labels = np.where(labels == labels[a], labels[b], labels)
        expected[len(set(labels))] = partition(labels)
    for at, step in enumerate(steps):
        if step.record["step"] == "coarsening":
            assert partition(top_labels(len(network), steps[: at + 1])) == expected[step.level.n_clusters]
    assert min(expected) == nx.number_connected_components(network)


def test_a_pair_that_absorbing_splits_is_never_joined():
    graph = adjacency(nx.path_graph(8))
    along = [1.0, 2.0, 5.0, 3.0, 5.5, 2.5, 1.5]
    squared = np.array([along[min(edge)] for edge in entries(graph)])
    found = paper_communities(graph, squared, with_values(graph, squared).data, False, 1.5, 0)
    assert top_labels(8, found.steps[:1]).tolist() == [0, 0, 0, 1, 2, 3, 3, 3]
    assert top_labels(8, found.steps[:2]).tolist() == [0, 0, 0, 0, 1, 1, 1, 1]
    assert found.steps[1].record == {"step": "absorbing", "pairs_split": 1}
