"""The patched graph against a whole search, and the regrafted tree against a plain one."""

import numpy as np
import pytest
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import cdist, squareform

import rsdask
from rsdask.core.agglomeration import cut
from rsdask.core.regrafting import regrafted
from rsdask.neighbours import patch, probing
from rsdask.neighbours.kept import KeptGraph

ROWS = np.random.default_rng(0).normal(size=(700, 20)).astype(np.float32)


def lengths(tree):
    graph = tree.neighbours()
    return [graph.data[start:stop] for start, stop in zip(graph.indptr, graph.indptr[1:], strict=False)]


@pytest.mark.parametrize("options", [{}, {"metric": "cosine", "block_rows": 64}], ids=["whole", "shards"])
def test_the_patched_graph_is_that_of_a_whole_search(options):
    rows, random = ROWS[np.r_[:400, :20]], np.random.default_rng(1)
    tree = rsdask.cluster(rows, neighbours=8, **options)
    for night in range(2):
        # Among them a row that has a copy, which takes its place; and new copies of old rows.
        gone = np.append(random.choice(np.arange(1, len(rows)), 40, replace=False), 0)
        new = np.concatenate([ROWS[400 + 50 * night :][:50], rows[30:33]])
        tree, rows = tree.update(new, gone), np.concatenate([np.delete(rows, gone, axis=0), new])
        assert tree.info()["levels"][0]["engine"] == "update"
        distances = cdist(rows, rows, options.get("metric", "euclidean")) + np.diag(np.full(len(rows), np.inf))
        graph = tree.neighbours()
        np.testing.assert_allclose(lengths(tree), np.sort(distances)[:, :8], atol=1e-5)
        np.testing.assert_allclose(graph.data, distances[np.repeat(range(len(rows)), 8), graph.indices], atol=1e-5)


def test_lists_that_are_left_short_hold_the_nearest(monkeypatch):
    monkeypatch.setattr(patch, "SPARE_PAIRS", 0)
    tree = rsdask.cluster(ROWS[:500], neighbours=9).update(delete=range(60)).update(ROWS[500:520])
    true, found = np.sort(cdist(ROWS[60:520], ROWS[60:520]))[:, 1:], lengths(tree)
    assert set(map(len, found)) == {6, 7, 8, 9}
    assert all(np.allclose(own, nearest[: len(own)]) for own, nearest in zip(found, true, strict=True))


def test_a_change_of_most_rows_is_searched_whole():
    tree = rsdask.cluster(ROWS[:100], neighbours=9).update(ROWS[100:220])
    assert tree.info()["levels"][0]["engine"] == "exact" and tree.n_rows == 220


@pytest.mark.parametrize(("effort", "least"), [("normal", 0.88), ("high", 0.99)])
def test_probing_goes_on_until_the_recall_is_enough(monkeypatch, request, effort, least):
    """Its first pass takes a single bucket. Half of the lists are searched anew."""
    for name, value in {"SPARE_PAIRS": 0, "_USUAL_PAIRS": 10, "_LEAST_GAIN": 0, "SHORT": 1}.items():
        monkeypatch.setattr(patch, name, value)
    monkeypatch.setattr(probing, "_BUCKET_ROWS", 16)
    tree = rsdask.cluster(ROWS[:650], neighbours=8, effort=effort, block_rows=100)
    tree = tree.update(ROWS[650:], range(40), client=request.getfixturevalue("client") if effort == "high" else None)
    graph, record, distances = tree.neighbours(), tree.info()["levels"][0], cdist(ROWS[40:], ROWS[40:])
    rows, radii = np.repeat(range(660), np.diff(graph.indptr)), np.sort(distances)[:, 8]
    np.testing.assert_allclose(graph.data, distances[rows, graph.indices], atol=1e-5)
    assert len(set(zip(rows, graph.indices, strict=True))) == 8 * 660 and record["engine"] == "update"
    is_true = graph.data <= radii[rows] + 1e-5
    assert least <= is_true[rows >= 610].mean() and least <= is_true.mean() and record["recall"] >= least - 0.05


def test_a_shard_that_outgrows_a_task_is_divided(monkeypatch):
    tree = rsdask.cluster(ROWS[:300], neighbours=8)
    monkeypatch.setattr(patch, "_shard_rows", lambda *_: 100)
    tree = tree.update(ROWS[300:320], [7])
    rows = np.delete(ROWS[:320], 7, axis=0)
    np.testing.assert_allclose(lengths(tree), np.sort(cdist(rows, rows))[:, 1:9], atol=1e-5)
    assert KeptGraph.open(tree._tree().run).n_shards == 4


@pytest.mark.parametrize("seed", range(5))
def test_regrafting_keeps_each_groups_merges_and_makes_the_groups_a_cut(seed):
    random = np.random.default_rng(seed)
    matrix = linkage(random.random((30, 2)), "average")
    hosts, groups = random.integers(30, size=50), np.arange(50) % 4
    merges = regrafted(matrix, 29, hosts, groups, np.arange(4))
    assert np.array_equal(cut(50, merges, 4), groups) and cut(50, merges, 1).max() == 0
    met = np.zeros((50, 50))
    for count in range(4, 50):
        labels = cut(50, merges, count)
        met[labels[:, None] == labels] = merges.heights[49 - count]
    alike = (groups[:, None] == groups) & ~np.eye(50, dtype=bool)
    assert np.array_equal(met[alike], squareform(cophenet(matrix))[hosts][:, hosts][alike])
