import networkx as nx
import numpy as np
import pytest

from rsdask.errors import InputError
from rsdask.network import betweenness, resistance
from rsdask.network.scores import score_levels, weight_inside_cluster
from tests.network.graphs import adjacency, entries, partition, random_network


def pseudo_inverse_resistance(graph):
    inverse = np.linalg.pinv(np.diag(graph.sum(axis=1)) - graph.toarray(), hermitian=True, rtol=1e-12)
    return np.array([inverse[a, a] + inverse[b, b] - 2 * inverse[a, b] for a, b in entries(graph)])


def all_paths(graph, n_samples=None, seed=0):
    sources = betweenness.choose_sources(graph, n_samples or graph.shape[0], seed, most_exact_steps=0)
    shares = sum(betweenness.path_shares(graph, sources.share(part, 3)) for part in range(3))
    return betweenness.edge_betweenness(graph, shares)


@pytest.mark.parametrize("seed", range(8))
def test_exact_resistance_is_the_pseudo_inverse(seed):
    graph = adjacency(random_network(seed))
    np.testing.assert_allclose(resistance.exact_resistance(graph), pseudo_inverse_resistance(graph), rtol=1e-9)


def test_many_components_share_inverses():
    graph = adjacency(nx.disjoint_union_all([nx.cycle_graph(3 + at % 7) for at in range(200)] + [nx.cycle_graph(300)]))
    sizes = np.repeat(*[[3 + at % 7 for at in range(200)] + [300]] * 2)
    np.testing.assert_allclose(resistance.exact_resistance(graph), np.repeat(1 - 1 / sizes, 2), rtol=1e-9)


def test_only_affordable_components_are_inverted():
    n_large = resistance.MOST_EXACT_NODES + 1
    graph = adjacency(nx.disjoint_union(nx.path_graph(n_large), nx.path_graph(9)))
    assert resistance.exactly_solvable(graph).tolist() == [False] * n_large + [True] * 9


@pytest.mark.parametrize("scale", [1e-90, 1.0, 1e90])
def test_projections_converge_on_the_exact_resistance(scale):
    network = nx.disjoint_union(random_network(1), random_network(2))
    network.remove_nodes_from(list(nx.isolates(network)))
    graph = adjacency(network) * scale
    exact = resistance.exact_resistance(graph)
    errors = [
        np.abs(resistance.estimated_resistance(graph, resistance.projected_squares(graph, range(k), 0) / k) / exact - 1)
        for k in (16, 1024)
    ]
    assert errors[1].mean() < min(0.01, errors[0].mean() / 4)
    assert errors[1].max() < 0.15


def test_symmetric_edges_tie_exactly():
    graph = adjacency(nx.hypercube_graph(6))
    assert len(np.unique(resistance.squared_commute_distance(graph, resistance.exact_resistance(graph)))) == 1


@pytest.mark.parametrize("seed", range(6))
def test_betweenness_from_all_sources_is_exact(seed):
    network = random_network(seed)
    graph = adjacency(network)
    known = nx.edge_betweenness_centrality(network, normalized=False)
    np.testing.assert_allclose(all_paths(graph), [known[min(edge), max(edge)] for edge in entries(graph)], rtol=1e-8)


def test_sampled_betweenness_follows_the_exact():
    graph = adjacency(nx.powerlaw_cluster_graph(600, 4, 0.5, seed=0))
    exact, sampled = all_paths(graph), all_paths(graph, n_samples=150)
    assert sampled.sum() == pytest.approx(exact.sum(), rel=0.03)
    assert np.corrcoef(np.log(exact), np.log(sampled))[0, 1] > 0.9


def test_more_paths_than_a_float_counts():
    """A chain of 1,100 diamonds has 2**1100 shortest paths."""
    network = nx.Graph()
    for at in range(0, 3300, 3):
        nx.add_cycle(network, [at, at + 1, at + 3, at + 2])
    graph = adjacency(network)
    shares = betweenness.path_shares(graph, betweenness.Sources(np.array([0]), np.ones(1)))
    assert shares.sum() == pytest.approx((sum(nx.shortest_path_length(network, 0).values()) - 2) / 2)


@pytest.mark.parametrize("seed", range(6))
def test_scores_of_nested_partitions(seed):
    network, rng = random_network(seed), np.random.default_rng(seed)
    sizes = [len(network), 9, 4, 2]
    parents = [rng.permutation(sizes[at]) % sizes[at + 1] for at in range(3)]
    labels = np.arange(len(network))
    for parent, scores in zip(parents, score_levels(adjacency(network), parents), strict=True):
        labels = parent[labels]
        groups = partition(labels)
        shares = [np.mean([count > 0 for count in nx.triangles(network.subgraph(group)).values()]) for group in groups]
        assert scores.tpr == pytest.approx(np.mean(shares))
        assert scores.modularity == pytest.approx(nx.community.modularity(network, groups))


def test_only_edges_that_stay_in_a_cluster_count_as_inside():
    network = nx.Graph([(0, 1), (1, 2), (2, 3), (2, 4), (2, 5), (3, 4), (4, 5)])
    network.add_node(6)
    inside = weight_inside_cluster(adjacency(network), np.array([0, 0, 0, 1, 1, 1, 2]))
    assert inside.tolist() == [1, 2, 1, 1, 2, 1, 0]


def test_weights_too_uneven_for_the_solver_are_refused():
    network, rng = nx.random_regular_graph(4, 300, seed=0), np.random.default_rng(0)
    nx.set_edge_attributes(network, {edge: 10 ** rng.uniform(-89, 89) for edge in network.edges}, "weight")
    with pytest.raises(InputError, match="too wide a range"):
        resistance.projected_squares(adjacency(network), range(1), 0)
