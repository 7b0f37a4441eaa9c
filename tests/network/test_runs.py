"""Networks through the whole product."""

import re
import subprocess
import sys

import igraph
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from scipy.cluster.hierarchy import fcluster, is_monotonic
from sklearn.metrics import adjusted_mutual_info_score

import rsdask
from benchmarks.networks_data import large_lfr, real_classes, real_network
from rsdask.errors import InputError
from rsdask.spaces.network import measures
from rsdask.store.folder import Folder
from rsdask.store.run import INPUT
from rsdask.store.store import open_run
from tests.network.graphs import adjacency, partition, random_network

METHODS = [{"linkage": "midpoint"}, {"linkage": "midpoint", "commute_order": "reversed"}, {"linkage": "graph"}]
SHAPES = {
    "one node": nx.empty_graph(1),
    "no edges": nx.empty_graph(4),
    "one edge": nx.path_graph(2),
    "pairs": nx.Graph([(0, 1), (2, 3), (4, 5)]),
    "star": nx.star_graph(20),
    "clique": nx.complete_graph(9),
    "path": nx.path_graph(30),
    "scattered": random_network(3),
}


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("shape", SHAPES)
def test_every_cut_exists_and_nests(shape, method):
    network = SHAPES[shape]
    tree = rsdask.cluster(network, network=True, **method)
    n_nodes, n_parts = len(network), nx.number_connected_components(network)
    matrix, finer = tree.linkage(), np.arange(n_nodes)
    for count in range(n_nodes, 0, -1):
        labels = tree.labels(n_clusters=count)
        assert len(set(labels)) == count and len(set(zip(finer, labels, strict=True))) == len(set(finer))
        if count >= n_parts:
            assert all(nx.is_connected(network.subgraph(group)) for group in partition(labels))
        if n_nodes > 2:
            assert is_monotonic(matrix) and partition(fcluster(matrix, count, "maxclust")) == partition(labels)
        finer = labels


def test_the_largest_component_joins_last():
    network = nx.disjoint_union_all([nx.path_graph(2), nx.path_graph(9), nx.path_graph(1), nx.path_graph(3)])
    assert frozenset(range(2, 11)) in partition(
        rsdask.cluster(network, network=True, linkage="midpoint").labels(n_clusters=2)
    )


def test_levels_are_scored_and_the_cut_is_the_best_by_modularity(tmp_path):
    network = nx.ring_of_cliques(60, 5)
    tree = rsdask.cluster(network, tmp_path, network=True, linkage="graph")
    run = open_run(Folder.at(tmp_path))
    scores = [nx.community.modularity(network, partition(tree.labels(level=at + 1))) for at in range(run.n_levels())]
    assert [run.level_record(at + 1)["modularity"] for at in range(run.n_levels())] == pytest.approx(scores)
    assert partition(tree.labels()) == partition(tree.labels(level=int(np.argmax(scores)) + 1))
    # Plain modularity merges neighbouring cliques; the tree still holds each one.
    assert len(set(tree.labels())) < 60
    assert partition(tree.labels(n_clusters=60)) == partition(np.arange(300) // 5)


def leiden(graph):
    half = scipy.sparse.triu(graph)
    return igraph.Graph(graph.shape[0], np.column_stack(half.coords)).community_leiden("modularity").membership


@pytest.mark.parametrize("name", ["football", "eu-core", "generated"])
def test_graph_linkage_is_as_good_as_leiden(request, name):
    if name == "generated":
        graph, classes = large_lfr(100_000, mixing=0.5)
    else:
        request.getfixturevalue("shared")
        graph, classes = real_network(name), real_classes(name)
    labels = rsdask.cluster(graph, network=True, linkage="graph").labels(n_clusters=len(set(classes)))
    peer = np.mean([adjusted_mutual_info_score(classes, leiden(graph)) for _ in range(3)])
    assert adjusted_mutual_info_score(classes, labels) >= peer


@pytest.mark.parametrize(
    ("name", "order", "least", "most"),
    [
        ("beach", "written", 2, 2),
        ("jazz", "written", 1, 1),
        ("netsci", "written", 46, 53),
        ("haverford", "written", 1, 2),
        ("beach", "reversed", 7, 7),
        ("jazz", "reversed", 24, 24),
        ("haverford", "reversed", 121, 125),
    ],
)
def test_the_papers_networks(shared, tmp_path, name, order, least, most):
    """Tied distances leave a range."""
    rsdask.cluster(
        shared / "data" / "networks" / f"{name}.tsv", tmp_path, network=True, commute_order=order, linkage="midpoint"
    )
    stop = open_run(Folder.at(tmp_path)).record()["network"]["before_absorbing"]
    assert least <= stop["n_clusters"] <= most
    if (name, order) == ("jazz", "reversed"):
        assert stop["tpr"] == pytest.approx(0.852, abs=0.001)


@pytest.fixture(scope="module")
def large():
    """One component too large to be exact, beside small ones."""
    parts = [nx.powerlaw_cluster_graph(5100, 2, 0.5, seed=0), nx.karate_club_graph(), nx.empty_graph(2)]
    return adjacency(nx.disjoint_union_all(parts))


def test_workers_and_resuming_do_not_change_an_estimated_tree(large, client, tmp_path, monkeypatch):
    options = {"network": True, "linkage": "midpoint", "effort": "low"}
    expected = rsdask.cluster(large, tmp_path / "cluster", client=client, **options).linkage()
    assert open_run(Folder.at(tmp_path / "cluster")).record()["network"]["projections"] == 32

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(measures, "_count_paths", interrupt)
        rsdask.cluster(large, tmp_path / "resumed", **options)
    monkeypatch.setattr(measures, "_project", lambda *_: pytest.fail("finished tasks ran again"))
    np.testing.assert_array_equal(rsdask.cluster(large, tmp_path / "resumed", **options).linkage(), expected)


def test_too_little_memory_names_a_figure_that_does(tmp_path):
    graph = adjacency(nx.karate_club_graph())
    with pytest.raises(InputError, match="--memory") as refusal:
        rsdask.cluster(graph, tmp_path / "store", network=True, memory="50MB", linkage="midpoint")
    assert not (tmp_path / "store").exists()
    enough = re.search(r"with --memory (\S+)", str(refusal.value))[1]
    assert rsdask.cluster(graph, network=True, memory=enough, linkage="midpoint").n_clusters[-1] == 1


def test_other_weights_are_other_data(tmp_path):
    rsdask.cluster([("a", "b", 1), ("b", "c", 2)], tmp_path, network=True)
    assert open_run(Folder.at(tmp_path)).part_record(INPUT)["n_edges"] == 2
    with pytest.raises(InputError, match="other data"):
        rsdask.cluster([("a", "b", 1), ("b", "c", 3)], tmp_path, network=True)


def test_ward_is_refused():
    with pytest.raises(InputError, match="--linkage graph"):
        rsdask.cluster(nx.path_graph(3), network=True, linkage="ward")


def test_the_command_line_gives_labels_under_the_nodes_names(tmp_path):
    def command(*words):
        arguments = [sys.executable, "-m", "rsdask", *words]
        return subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    (tmp_path / "ties.csv").write_text("ann,bo\nbo,cy\ncy,ann\ncy,di\ndi,ed\ned,flo\nflo,di\n")
    command("run", "ties.csv", "store", "--network", "--linkage", "graph")
    assert command("labels", "store").split() == ["id,cluster", "ann,0", "bo,0", "cy,0", "di,1", "ed,1", "flo,1"]
    shown = command("info", "store")
    assert "0.357" in shown and "tpr" in shown.lower()
