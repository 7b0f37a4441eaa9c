import tracemalloc

import numpy as np
import pytest

from rsdask.core.agglomeration import Agglomeration
from rsdask.core.copies import first_copies, hash_rows
from rsdask.core.cuts import linked_groups, strictly_increasing
from rsdask.core.forest import Forest, depth_limit, grow_forest
from rsdask.core.merges import levels_from_merges, linkage_matrix
from tests import oracle


def grow(link, squared, alpha=1.5, first_copy=None):
    return grow_forest(np.array(link, np.int32), np.array(squared, np.float64), alpha, 0, first_copy)


def test_the_papers_worked_example():
    links = {6: 3, 7: 6, 3: 5, 5: 3, 4: 5, 2: 4, 1: 2}
    forest = grow([links[node] - 1 for node in range(1, 8)], [4, 3, 1, 2, 1, 2, 3], alpha=2)
    assert forest.level.parent.tolist() == [0, 1, 1, 1, 1, 1, 1]
    assert (np.flatnonzero(forest.supporting) + 1).tolist() == [1, 3, 5]


@pytest.mark.parametrize("alpha", [1.1, 1.5, 2.0, 3.0, 5.0, 10.0])
def test_depth_limit_is_right_at_and_around_exact_powers(alpha):
    sizes = {*range(2, 130), *(int(alpha**power) + step for power in range(3, 9) for step in (-2, -1, 0))}
    for size in (size for size in sizes if size > 1):
        assert depth_limit(size, alpha) == min(size, oracle.depth_limit(size, alpha))


@pytest.mark.parametrize("seed", range(6))
def test_forest_equals_the_oracle(seed):
    points = np.random.default_rng(seed).exponential(size=(300, 1 + seed % 3)) ** 3
    link, alpha = [one for (one,) in oracle.neighbour_lists(points, 1)], [1.5, 3.0][seed % 2]
    forest = grow(link, oracle.squared_distances(points)[np.arange(300), link], alpha)
    expected = oracle.trees(link, alpha)
    assert [np.flatnonzero(forest.level.parent == at).tolist() for at in range(len(expected))] == [
        m for m, _ in expected
    ]
    assert np.flatnonzero(forest.supporting).tolist() == sorted(node for _, pair in expected for node in pair)


@pytest.mark.parametrize("seed", range(10))
def test_wrong_neighbours_with_ties_leave_no_long_cycle(seed):
    rng = np.random.default_rng(seed)
    points, link = rng.integers(0, 4, (200, 2)), (np.arange(200) + rng.integers(1, 200 if seed % 2 else 2, 200)) % 200
    level = grow(link, ((points - points[link]) ** 2).sum(axis=1)).level
    assert np.array_equal(linked_groups(level.link), level.parent)
    assert level.n_clusters < 200


@pytest.mark.parametrize("shape", ["chain", "star"])
def test_a_level_that_pruning_would_undo_still_halves(shape):
    link = np.maximum(np.arange(5000) - 1, 0) if shape == "chain" else np.zeros(5000, int)
    link[0] = 1
    forest = grow(link, np.maximum(np.arange(5000), 1), alpha=1e9)
    assert forest.chains_grouped
    assert np.bincount(forest.level.parent).min() >= 2
    assert np.bincount(forest.level.parent[forest.supporting]).tolist() == [2] * forest.level.n_clusters
    assert np.array_equal(linked_groups(forest.level.link), forest.level.parent)


@pytest.mark.parametrize("alpha", [1.5, 1e9])
def test_a_forest_takes_14_bytes_a_node_and_does_not_depend_on_its_chunks(alpha):
    n_nodes, step, rng = 200_000, 1000, np.random.default_rng(0)
    # Branching chains with tied lengths, and some copies of the first node.
    link = np.abs(np.arange(n_nodes) - rng.integers(1, 3 if alpha > 2 else 9999, n_nodes)).astype(np.int32)
    link[: n_nodes // 2 if alpha < 2 else 0] = -1
    link[link == np.arange(n_nodes)] = -1
    squared, first = (np.arange(n_nodes) // 4 + 1.0), np.arange(n_nodes, dtype=np.int32)
    first[-100:] = 0
    whole, kept = grow_forest(link, squared, alpha, 0, first), np.empty((n_nodes // step, step))
    assert whole.chains_grouped == (alpha > 2)

    # The least of three, since other threads of this process are traced too.
    peaks = []
    for _ in range(3):
        tracemalloc.start()
        forest = Forest(n_nodes, 0)
        forest.link(link.reshape(-1, step), squared.reshape(-1, step))
        forest.link_copies(first.reshape(-1, step))
        for at, chunk in enumerate(forest.squares(step)):
            kept[at] = chunk
        forest.prune(alpha, lambda: kept)
        expected = vars(whole.level) | {"supporting": whole.supporting}
        for at, piece in enumerate(forest.pieces(kept)):
            assert all(np.array_equal(piece[name], expected[name][at * step :][:step]) for name in expected)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert 12 < min(peaks) / n_nodes < 14


def test_merges_are_sorted_and_become_levels_in_48_bytes_a_cluster():
    def agglomerate(n_nodes):
        tree, rng = Agglomeration(n_nodes), np.random.default_rng(0)
        while tree.n_clusters > 1:
            a = np.arange(1, tree.n_clusters, 2, dtype=np.int32)
            tree.merge(a, a - 1, rng.random(len(a)))
        merges = tree.merges()
        return [level.n_clusters for level in levels_from_merges(*merges)]

    agglomerate(10)
    tracemalloc.start()
    counts = agglomerate(200_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert counts[:2] == [50_000, 12_500]
    assert 16 < peak / 200_000 < 44


def test_copies_stay_together_under_the_shallowest_limit():
    forest = grow([3, -1, -1, 0, -1], [1, 0, 0, 1, 0], alpha=1e9, first_copy=np.array([0, 0, 0, 3, 3], np.int32))
    assert forest.level.parent.tolist() == [0, 0, 0, 1, 1]


def test_first_copies_equal_a_dictionary():
    rows = np.random.default_rng(0).integers(-1, 2, (2000, 5)) * np.where(np.arange(2000) % 2, -1.0, 1.0)[:, None]
    seen = {}
    assert first_copies(hash_rows(rows)).tolist() == [seen.setdefault(tuple(row), at) for at, row in enumerate(rows)]


def test_heights_rise_strictly_and_infinity_stays():
    raised = strictly_increasing(np.array([0, 0, 2, 1, 2, 3, np.inf, np.inf]))
    assert (np.diff(raised[:7]) > 0).all()
    assert raised == pytest.approx([0, 0, 2, 2, 2, 3, np.inf, np.inf])


def test_merges_survive_the_trip_through_levels():
    from scipy.cluster.hierarchy import linkage

    expected = linkage(np.random.default_rng(0).random((90, 2)), "average")
    member = list(range(90))
    for left in expected[:, 0].astype(int):
        member.append(member[left])
    levels = levels_from_merges(*np.array(member)[expected[:, :2].astype(int)].T, expected[:, 2])
    assert np.array_equal(linkage_matrix(levels, 90, stacked=False), expected)
