import networkx as nx
import numpy as np
import pytest

import rsdask
from rsdask.network.adjacency import with_volumes
from rsdask.network.modularity import improve_partition, move_nodes
from tests.network.graphs import adjacency, partition, random_network


@pytest.mark.parametrize("resolution", [0.5, 1.0, 4.0])
@pytest.mark.parametrize("seed", range(4))
def test_passes_raise_modularity_and_keep_communities_connected(seed, resolution):
    network, rng = random_network(seed), np.random.default_rng(seed)
    graph = adjacency(network)
    labels = rng.integers(5, size=len(network)).astype(np.int32)
    scores = [nx.community.modularity(network, partition(labels), resolution=resolution)]
    for _ in range(3):
        labels = improve_partition(with_volumes(graph, graph.sum(axis=1)), labels, resolution, rng)
        scores.append(nx.community.modularity(network, partition(labels), resolution=resolution))
        assert all(nx.is_connected(network.subgraph(group)) for group in partition(labels))
    peer = nx.community.louvain_communities(network, resolution=resolution, seed=0)
    assert np.diff(scores).min() > -1e-12
    assert scores[-1] > nx.community.modularity(network, peer, resolution=resolution) - 0.01


@pytest.mark.parametrize("seed", range(3))
def test_once_no_node_moves_no_move_gains(seed):
    network, rng = random_network(seed), np.random.default_rng(seed)
    graph = adjacency(network)
    labels = np.arange(len(network), dtype=np.int32)
    for _ in range(10):
        move_nodes(with_volumes(graph, graph.sum(axis=1)), labels, 1.0, rng)
    settled = nx.community.modularity(network, partition(labels))
    for node in network:
        for label in {*labels[list(network[node])], -1} - {labels[node]}:
            moved = np.where(np.arange(len(labels)) == node, label, labels)
            assert nx.community.modularity(network, partition(moved)) < settled + 1e-9


@pytest.mark.parametrize("scale", [1e-90, 1.0, 1e90])
def test_communities_of_very_different_sizes(scale):
    sizes = [300, 100, 20, 20, 12]
    chances = np.full((5, 5), 0.003) + np.diag([0.06, 0.2, 0.7, 0.7, 0.9])
    graph = adjacency(nx.stochastic_block_model(sizes, chances, seed=0)) * scale
    labels = rsdask.cluster(graph, network=True, linkage="graph").labels(n_clusters=5)
    assert partition(labels) == partition(np.repeat(range(5), sizes))


@pytest.mark.parametrize(
    "network",
    [
        nx.path_graph(3000),
        nx.grid_2d_graph(50, 50),
        nx.balanced_tree(3, 6),
        nx.barabasi_albert_graph(2000, 3, seed=0),
        nx.gnm_random_graph(2000, 5000, seed=0),
    ],
    ids=str,
)
def test_the_suggested_cut_has_high_modularity_without_planted_communities(network):
    network = nx.convert_node_labels_to_integers(network)
    labels = rsdask.cluster(network, network=True, linkage="graph").labels()
    peer = nx.community.modularity(network, nx.community.louvain_communities(network, seed=0))
    assert nx.community.modularity(network, partition(labels)) > peer - 0.01
