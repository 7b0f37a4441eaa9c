from functools import partial

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, is_monotonic, is_valid_linkage, linkage
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score

import rsdask
from benchmarks.quality_shapes import moons
from rsdask.core import graph_linkage
from rsdask.linkages import ward
from rsdask.runtime.session import Session
from tests.linkages import oracle

both = pytest.mark.parametrize("method", ["graph", "ward"])


@pytest.fixture
def rounds_on_workers(monkeypatch):
    """Make a small job take the path of a large one."""
    monkeypatch.setattr(graph_linkage, "EXACT_ENTRIES", 1_500)
    monkeypatch.setattr(ward, "EXACT_NODES", 100)


def rows_with_copies():
    rows, _ = oracle.blobs(0, [500, 300, 150, 20], spacing=4)
    return np.vstack([rows, rows[::9], np.repeat(rows[:1], 50, axis=0), rows[:20] / 50 + 30])


@both
def test_level_one_is_the_papers_within_clusters_and_every_cut_nests(method):
    rows = rows_with_copies()
    tree = rsdask.cluster(rows, linkage=method)
    found, papers = (oracle.partition(one.labels(level=1)) for one in (tree, rsdask.cluster(rows, linkage="midpoint")))
    assert found == papers if method == "ward" else 0.8 * len(papers) < len(found & papers) < len(papers)
    assert tree.n_clusters[1:] == [-(-count // 4) for count in tree.n_clusters[:-1]]
    matrix, finer = tree.linkage(), np.unique(rows, axis=0, return_inverse=True)[1]
    assert is_valid_linkage(matrix) and is_monotonic(matrix) and np.isfinite(matrix).all()
    for count in (600, tree.n_clusters[0], 100, 33, 10, 4, 3, 2, 1):
        labels = tree.labels(n_clusters=count)
        assert oracle.partition(labels) == oracle.partition(fcluster(matrix, count, "maxclust"))
        assert len(set(zip(finer, labels, strict=True))) == finer.max() + 1
        finer = labels


@pytest.mark.parametrize("block_rows", [None, 32])
def test_a_small_ward_tree_is_the_sequential_one_above_level_one(block_rows):
    rows = np.random.default_rng(3).normal(size=(130, 3))
    tree = rsdask.cluster(rows, linkage="ward", block_rows=block_rows)
    merges = oracle.merge_sequentially(oracle.partition(tree.labels(level=1)), oracle.ward_height(rows))
    heights, partitions = zip(*merges, strict=True)
    assert [oracle.partition(tree.labels(n_clusters=len(groups))) for groups in partitions] == list(partitions)
    assert tree.linkage()[-8:, 2] == pytest.approx(heights[-8:])


@pytest.mark.parametrize("scale", [1.0, 1e20, 1e-20])
def test_ward_heights_are_scipys_at_any_scale(scale):
    rows = (oracle.blobs(1, [60, 40, 30], spacing=30)[0] * scale).astype(np.float32)
    expected = linkage(rows.astype(np.float64), "ward")[-2:, 2]
    assert rsdask.cluster(rows, linkage="ward").linkage()[-2:, 2] / expected == pytest.approx(1, rel=1e-5)


@both
@pytest.mark.usefixtures("rounds_on_workers")
def test_blocks_memory_and_workers_do_not_change_the_tree(method, client, tmp_path):
    run = partial(rsdask.cluster, rows_with_copies(), linkage=method, search="exact")
    tree = run()
    assert {"graph": "contract", "ward": "roots"}[method] in tree.info()["stage_seconds"]
    for other in (run(block_rows=150, workers=1, memory="600MB"), run(tmp_path / "store", client, block_rows=300)):
        assert np.array_equal(other.linkage(), tree.linkage())
        assert other.suggested_clusters == tree.suggested_clusters


@both
@pytest.mark.usefixtures("rounds_on_workers")
def test_a_run_stopped_again_and_again_resumes_to_the_same_tree(method, tmp_path, monkeypatch):
    run, timing, seen = partial(rsdask.cluster, rows_with_copies(), linkage=method), Session.timing, set()
    expected = run().linkage()

    def stop_at_new_stage(session, stage, *arguments):
        if stage[0] != "0" and stage[0].isdigit() and stage not in seen:
            seen.add(stage)
            if method == "ward" or len(seen) % 3 == 0:
                raise KeyboardInterrupt
        return timing(session, stage, *arguments)

    monkeypatch.setattr(Session, "timing", stop_at_new_stage)
    for _ in range(100):
        try:
            tree = run(tmp_path / "store")
            break
        except KeyboardInterrupt:
            continue
    assert any("links-2" in stage for stage in seen)
    assert np.array_equal(tree.linkage(), expected)


@both
@pytest.mark.usefixtures("rounds_on_workers")
def test_rounds_on_workers_keep_small_classes_apart(method):
    rows, classes = oracle.blobs(2, [900, 400, 200, 100], spacing=12)
    assert adjusted_rand_score(classes, rsdask.cluster(rows, linkage=method).labels(n_clusters=4)) == 1


@both
@pytest.mark.parametrize(
    "rows",
    [[[1.0]], [[1.0], [2]], [[1.0], [2], [4]], [[0.0], [1], [10], [11]], np.ones((50, 3)), np.eye(10).repeat(70, 0)],
    ids=["one", "two", "three", "two pairs", "all equal", "ten distinct"],
)
def test_tiny_and_degenerate_inputs(method, rows):
    tree = rsdask.cluster(np.array(rows), linkage=method)
    assert tree.n_clusters[-1] == 1
    assert tree.labels().max() + 1 == tree.suggested_clusters <= len(np.unique(rows, axis=0))
    assert tree.labels(n_clusters=len(rows)).tolist() == list(range(len(rows)))


@both
@pytest.mark.usefixtures("rounds_on_workers")
def test_a_hub_among_pairs_takes_few_rounds(method, monkeypatch):
    spokes = np.eye(400) * np.linspace(1, 2, 400)
    rows, stages, timing = np.vstack([spokes, spokes * 1.001, np.zeros((2, 400))]), set(), Session.timing
    monkeypatch.setattr(Session, "timing", lambda self, stage, *more: stages.add(stage) or timing(self, stage, *more))
    assert rsdask.cluster(rows, linkage=method).n_clusters[0] == 401
    assert 1 <= sum("/links-" in stage and stage.endswith("/link") for stage in stages) <= 5


def test_rings_stay_whole():
    rng = np.random.default_rng(0)
    classes = np.repeat([0, 1], [400, 800])
    angles = rng.uniform(0, 2 * np.pi, 1200)
    rows = (1 + 2 * classes[:, None]) * np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(
        0, 0.2, (1200, 2)
    )
    assert np.array_equal(rsdask.cluster(rows, linkage="graph").labels(n_clusters=2), classes)


def test_moons_are_suggested_whole():
    rows = np.vstack(moons(np.random.default_rng(0)))
    assert rsdask.cluster(rows, linkage="graph").suggested_clusters == 2


def test_circles_that_nothing_connects_are_suggested_whole():
    rows, _ = make_circles(1000, noise=0.05, factor=0.5, random_state=1000)
    assert rsdask.cluster(rows, linkage="graph").suggested_clusters == 2


def test_many_islands_do_not_hide_two_touching_classes():
    rng = np.random.default_rng(0)
    rows, classes = oracle.blobs(0, [2000, 2000], spacing=5.5, n_features=8)
    islands = rng.normal(0, 8, (30, 8)).repeat(18, axis=0) + rng.normal(0, 0.01, (540, 8))
    labels = rsdask.cluster(np.vstack([rows, islands]), linkage="graph").labels(n_clusters=2)
    assert adjusted_rand_score(classes, labels[:4000]) > 0.9


@pytest.mark.parametrize("n_features", [2, 20])
def test_a_small_class_is_not_given_up_to_split_a_large_one(n_features):
    rows, classes = oracle.blobs(0, [2000, 200, 20], spacing=14, n_features=n_features)
    assert np.array_equal(rsdask.cluster(rows, linkage="graph").labels(n_clusters=3), classes)


def test_copies_show_the_density_of_rounded_data():
    rows, classes = oracle.blobs(0, [30_000, 8_000], spacing=5, n_features=2)
    labels = rsdask.cluster(np.rint(3 * rows), linkage="graph").labels(n_clusters=2)
    assert adjusted_rand_score(classes, labels) > 0.9


@pytest.mark.parametrize("method", ["graph", "ward", "midpoint"])
@pytest.mark.parametrize("n_classes", [2, 7, 40])
def test_the_suggested_cut_finds_separate_classes(method, n_classes):
    rng = np.random.default_rng(n_classes)
    classes = np.arange(60 * n_classes) % n_classes
    rows = 15 * np.eye(40)[classes] + rng.normal(size=(len(classes), 40))
    assert adjusted_rand_score(classes, rsdask.cluster(rows, linkage=method).labels()) > 0.95


def test_quality_on_the_papers_sets(shared):
    table = np.loadtxt(shared / "data/uci/optdigits.csv", delimiter=",", skiprows=1)
    labels = rsdask.cluster(table[:, :-1], linkage="graph").labels(n_clusters=10)
    assert adjusted_rand_score(table[:, -1], labels) >= 0.9
