import numpy as np
import pytest
from scipy import sparse
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import cdist

from rsdask.core.agglomeration import Agglomeration, cut, grafted
from rsdask.core.graph import Graph
from rsdask.core.graph_linkage import agglomerate, refined_merges
from rsdask.core.ward import squared_distances, ward_merges
from rsdask.core.weights import ROW_WEIGHT, ListFacts, follow_votes, nearest_alike, weigh_edges
from rsdask.linkages.pieces import GraphPiece, Outbox, _sum_inbox
from rsdask.runtime.shuffle import Shuffle
from rsdask.store.folder import Folder
from tests.linkages import oracle


def test_weights_too_large_for_float32_reach_their_pieces_exactly(tmp_path):
    a, b, owner = np.int32([0, 0, 1, 2]), np.int32([1, 2, 3, 3]), np.int32([0, 0, 1, 1])
    weights, folder = np.array([5, 2**24 + 1, 2**52 - 1, 2**40 + 2**15 + 1], float), Folder.at(tmp_path)
    shuffle = Shuffle.of(folder / "entries", 2, weight=np.float32, source=np.int32, target=np.int32)
    found, expected = np.zeros((2, 4, 4))
    for number, segment in Outbox(shuffle).send_edges(0, a, b, weights, (owner[a], owner[b])):
        _sum_inbox(shuffle.inbox([[(number, segment)]]), 3, folder / number)
        source, target, weight = GraphPiece.load(folder / number).entries()
        found[source, target] = weight
    expected[a, b] = expected[b, a] = weights
    assert np.array_equal(found, expected)


@pytest.mark.parametrize("seed", range(4))
def test_contraction_sums_the_weights_between_groups(seed):
    rng = np.random.default_rng(seed)
    weights, labels = oracle.random_weights(rng, 40, 0.1), rng.permutation(np.arange(40) % 13)
    members = np.eye(13)[labels]
    expected = members.T @ weights @ members
    contracted = oracle.graph_of(weights).contracted(labels)
    assert np.array_equal(contracted.volumes, expected.sum(axis=1))
    np.fill_diagonal(expected, 0)
    assert np.array_equal(oracle.matrix_of(contracted), expected)
    assert contracted.n_entries == np.count_nonzero(expected)


@pytest.mark.parametrize(("density", "n_parts"), [(0.3, 1), (1.0, 1), (1.0, 4)])
def test_rounds_give_the_sequential_tree(density, n_parts):
    parts = np.minimum(np.arange(30) // 9, n_parts - 1)
    weights = oracle.random_weights(np.random.default_rng(1), 30, density) * (parts[:, None] == parts)
    merges = agglomerate(oracle.graph_of(weights), seed=0)
    heights, partitions = zip(
        *oracle.merge_sequentially(np.arange(30)[:, None], oracle.graph_cost(weights)), strict=True
    )
    assert merges.heights == pytest.approx(heights)
    assert [oracle.partition(cut(30, merges, 29 - at)) for at in range(len(heights))] == list(partitions)


def hub_graph(shape, n_nodes):
    leaves = np.arange(1, n_nodes)
    ends = {"star": 0 * leaves, "chain": leaves - 1, "hubs": np.minimum(leaves - 1, leaves % 7)}[shape]
    half = sparse.coo_array((leaves if shape == "chain" else 1 + leaves % 3, (leaves, ends)), (n_nodes, n_nodes))
    return oracle.graph_of(half + half.T)


@pytest.mark.parametrize("shape", ["star", "chain", "hubs"])
def test_hubs_and_chains_take_few_rounds(shape, monkeypatch):
    rounds, contracted = [], Graph.contracted
    monkeypatch.setattr(Graph, "contracted", lambda graph, labels: rounds.append(1) or contracted(graph, labels))
    counts = []
    for n_nodes in (2_000, 50_000):
        rounds.clear()
        assert len(agglomerate(hub_graph(shape, n_nodes), seed=0).heights) == n_nodes - 1
        counts.append(len(rounds))
    assert max(counts) < 300


@pytest.mark.parametrize("shape", ["star", "hubs"])
def test_refinement_finishes_on_hubs(shape):
    merges = refined_merges(hub_graph(shape, 1_000), seed=0)
    assert len(merges.heights) == 999
    assert not cut(1_000, merges, 1).any()


def test_a_merge_is_never_lower_than_those_inside_it():
    tree = Agglomeration(4)
    tree.merge(np.array([0]), np.array([1]), np.array([5.0]))
    tree.merge(np.array([0, 1, 2]), np.array([1, 2, 0]), np.array([1.0, 2.0, 3.0]))
    merges = tree.merges()
    assert merges.heights.tolist() == [5, 5, 5]
    assert cut(4, merges, 2).tolist() == [0, 0, 0, 1]


def test_refinement_raises_modularity_and_keeps_one_tree():
    weights = np.rint(2**16 * oracle.neighbour_weights(np.random.default_rng(0).normal(size=(900, 6)), 10))
    graph = oracle.graph_of(weights)
    plain, refined = agglomerate(graph, seed=0), refined_merges(graph, seed=0)
    assert np.all(np.diff(refined.heights) >= 0)

    def modularity(merges, n_clusters):
        groups = graph.contracted(cut(900, merges, n_clusters))
        assert groups.n_nodes == n_clusters
        return 1 - groups.weights.sum() / weights.sum() - np.sum((groups.volumes / weights.sum()) ** 2)

    for n_clusters in (5, 10, 20, 40):
        assert modularity(refined, n_clusters) > modularity(plain, n_clusters) + 0.005


def test_ward_of_single_rows_is_scipys():
    rows = np.random.default_rng(0).normal(size=(200, 3)) + 1e6
    merges = ward_merges(squared_distances(rows, rows), np.ones(200))
    assert merges.heights == pytest.approx(linkage(rows, "ward")[:, 2])


@pytest.mark.parametrize("seed", range(3))
def test_ward_ends_on_ties_and_on_distances_that_are_not_euclidean(seed):
    rng = np.random.default_rng(seed)
    grid = rng.integers(0, 3, (60, 2))
    for squared in (cdist(grid, grid, "sqeuclidean"), oracle.random_weights(rng, 60, 0.7)):
        merges = ward_merges(squared, rng.integers(1, 50, 60))
        assert np.isfinite(merges.heights).all()
        assert not cut(60, merges, 1).any()


def test_a_part_of_a_graph_is_refined_as_it_would_be_alone():
    rng = np.random.default_rng(0)
    one, other = (np.rint(2**16 * oracle.neighbour_weights(rng.normal(size=(n, 5)), 10)) for n in (300, 500))
    alone, both = (
        refined_merges(oracle.graph_of(sparse.block_diag(parts).toarray()), 0) for parts in ([one], [one, 3 * other])
    )
    both = both.only(both.a < 300)
    assert np.array_equal(both.heights, alone.heights)
    assert all(np.array_equal(cut(300, both, count), cut(300, alone, count)) for count in (4, 20, 100))


def test_grafting_keeps_the_tree_over_the_leaves_that_are_left():
    rng = np.random.default_rng(0)
    merges = agglomerate(oracle.graph_of(oracle.random_weights(rng, 30, 0.5)), 0)
    hosts = rng.integers(30, size=40, dtype=np.int32)
    found = grafted(merges, 30, hosts)
    assert len(found.heights) == 39
    for count in range(1, 31):
        wanted = oracle.partition(cut(30, merges, count)[hosts])
        assert oracle.partition(cut(40, found, len(wanted))) == wanted


def weighed(rows, k):
    distances = cdist(rows, rows) + np.diag(np.full(len(rows), np.inf))
    far, near = np.argsort(distances)[:, :k].astype(np.int32), np.arange(len(rows), dtype=np.int32)
    distances = np.take_along_axis(distances, far, 1)
    lists, weights, lengths = ListFacts.of(distances), np.empty(far.shape, np.float32), np.empty(len(rows), np.float32)
    weigh_edges(distances, near, far, distances[:, -1].copy(), lists.crowd, 0.0, weights, lengths)
    assert lengths == pytest.approx(1 + np.sum(1 / lists.crowd[far[:, :-1]], axis=1))
    return distances, near, far, weights, lists.marks


def test_edges_weigh_what_the_formula_says_and_near_copies_count_once():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 8))
    rows = np.vstack([rows, rows[[0] * 4] + 1e-3 * rng.normal(size=(4, 8)), np.full((1, 8), 3)])
    _, near, far, weights, _ = weighed(rows, 10)
    found = np.zeros((205, 205))
    np.add.at(found, (near[:, None], far), weights / ROW_WEIGHT)
    assert found == pytest.approx(oracle.listed_weights(rows, 10), abs=1e-4)
    assert found[[0, 200, 201, 202, 203]].sum() == pytest.approx(1, abs=1e-3) and found[204].sum() < 0.9


@pytest.mark.parametrize("width", [2, 5])
def test_lists_tell_the_dimension(width):
    distances = weighed(np.random.default_rng(0).random((1500, width)), 15)[0]
    assert 1 / ListFacts.of(distances).thinness.mean() == pytest.approx(width, rel=0.2)


def test_rows_follow_their_votes_and_link_within_their_label():
    rng = np.random.default_rng(0)
    distances, near, far, weights, keys = weighed(rng.normal(size=(200, 4)), 8)
    labels, bias = rng.integers(3, size=200, dtype=np.int32), rng.uniform(0.5, 1, 3).astype(np.float32)
    moves, link, least = np.full(200, -1, np.int32), np.empty(200, np.int32), np.empty(200)
    follow_votes(near, far, weights, np.zeros(200), labels, bias[labels], near, moves, np.empty(8, np.int32))
    tally = (weights[:, :, None] * np.eye(3)[labels[far]]).sum(axis=1) * bias
    assert np.array_equal(np.where(moves < 0, labels, labels[moves]), tally.argmax(axis=1))
    nearest_alike(distances**2, near, far, labels, keys, near, 0.0, 0, link, least)
    squares = np.where((labels[far] == labels[:, None]) & (far != near[:, None]), distances**2, np.inf)
    assert np.array_equal(least, squares.min(axis=1))
    assert np.array_equal(link, np.where(np.isfinite(least), far[near, squares.argmin(axis=1)], -1))
