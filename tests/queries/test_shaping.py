"""The kept neighbour graph, and cuts that are polished, weighed and held within sizes."""

import tracemalloc
from functools import partial

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.cluster.hierarchy import to_tree
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import rsdask
from rsdask.cli import main
from rsdask.core import votes
from rsdask.errors import InputError
from rsdask.options import Resources
from rsdask.tree import voting
from rsdask.tree.limiting import within_limits
from tests.jobs.home import Home


def touching(seed=0, sizes=(300, 200, 100)):
    classes = np.repeat(np.arange(len(sizes)), sizes)
    return 3 * np.eye(len(sizes), 6)[classes] + np.random.default_rng(seed).normal(size=(len(classes), 6)), classes


ROWS, CLASSES = touching()
COPIED = np.vstack([ROWS, ROWS[:30], ROWS[[40] * 25]])


@pytest.fixture(scope="module")
def tree():
    return rsdask.cluster(ROWS, linkage="graph")


@pytest.fixture(scope="module")
def copied():
    return rsdask.cluster(COPIED, linkage="graph")


@pytest.fixture(scope="module")
def sharded(tmp_path_factory):
    tree = rsdask.cluster(COPIED, tmp_path_factory.mktemp("sharded") / "tree", linkage="graph", block_rows=100)
    assert tree._run.part_record("neighbours")["n_shards"] > 1
    return tree


def test_the_matrix_holds_each_rows_nearest_with_its_copies(sharded):
    matrix, distances = sharded.neighbours(), cdist(COPIED, COPIED) + np.diag(np.full(len(COPIED), np.inf))
    k = sharded.info()["neighbours"]
    listed = matrix.indices.reshape(-1, k)
    assert np.allclose(matrix.data.reshape(-1, k), np.sort(distances)[:, :k], rtol=1e-6)
    assert np.allclose(matrix.data.reshape(-1, k), np.take_along_axis(distances, listed, 1), rtol=1e-6)
    assert np.diff(np.sort(listed)).min() > 0


def test_the_matrix_is_in_the_metrics_unit_by_input_position_and_as_wide_as_asked():
    rows = ROWS[:100].copy()
    rows[3, 0] = np.nan
    matrix = rsdask.cluster(rows, linkage="graph", metric="cosine", missing="drop", neighbours=30).neighbours().tocoo()
    assert np.bincount(matrix.row).tolist() == [30] * 3 + [0] + [30] * 96
    assert np.allclose(matrix.data, cdist(rows, rows, "cosine")[matrix.row, matrix.col], rtol=1e-5)


@pytest.mark.parametrize("n_rows", [1, 2, 3])
def test_the_smallest_trees_have_a_graph(n_rows):
    tree = rsdask.cluster(ROWS[:n_rows], linkage="graph")
    assert tree.neighbours().shape == (n_rows, n_rows)
    assert tree.labels(polish=True).tolist() == [0] * n_rows


@pytest.mark.parametrize(
    ("options", "cure"), [({"linkage": "midpoint"}, "--linkage graph"), ({"discard_graph": True}, "without --discard")]
)
def test_without_a_graph_the_error_says_how_to_get_one(options, cure):
    tree = rsdask.cluster(ROWS, **options)
    for ask in (tree.neighbours, lambda: tree.labels(polish=True), lambda: tree.labels(noise=True)):
        with pytest.raises(InputError, match=cure):
            ask()
    assert (tree.labels(n_clusters=40, min_size=15, noise=True) == -1).any()


def test_a_round_of_votes_is_a_matrix_product():
    rng = np.random.default_rng(0)
    lists, weights = rng.integers(-1, 50, (50, 4), np.int32), rng.integers(1, 99, (50, 4)).astype(np.float32)
    labels, bias, matrix = rng.integers(3, size=50, dtype=np.int32), rng.uniform(0.5, 1, 3), np.zeros((50, 51))
    np.add.at(matrix, (np.arange(50)[:, None], lists), weights)
    matrix = matrix[:, :50] + matrix[:, :50].T + 7 * np.eye(50)
    none = votes.Edges(np.zeros(51, np.int64), np.empty(0, np.int32), np.empty(0, np.float32))
    edges = votes.both_ways(lists, weights), none
    mixtures, strengths = votes.vote(edges, np.full(50, 7.0), votes.Mixtures.pure(labels), bias, labels, np.zeros(50))
    tally = matrix @ np.eye(3)[labels] * bias
    own, rival = tally[np.arange(50), labels], np.where(np.eye(3)[labels], 0, tally).max(axis=1)
    assert np.array_equal(mixtures.clusters[:, 0], tally.argmax(axis=1))
    assert np.allclose(mixtures.shares[:, 0] / votes.WHOLE, tally.max(axis=1) / tally.sum(axis=1), atol=0.02)
    assert np.allclose(strengths[:, 0], own / (own + rival))


def test_polishing_helps_and_weak_rows_are_the_misplaced_ones(tree):
    labels, strength = tree.labels(n_clusters=3, strength=True)
    assert np.array_equal(labels, tree.labels(n_clusters=3)) and 0 <= strength.min() < strength.max() <= 1
    polished = tree.labels(n_clusters=3, polish=True)
    assert adjusted_rand_score(CLASSES, polished) > adjusted_rand_score(CLASSES, labels) - 0.01
    spoilt = np.where(np.arange(len(labels)) % 10, labels, (labels + 1) % 3)
    mended = voting.hold_vote(tree._tree(), spoilt, "--polish", Resources(), None).favoured
    assert adjusted_rand_score(CLASSES, mended) > adjusted_rand_score(CLASSES, spoilt) + 0.15
    is_placed = pd.crosstab(labels, CLASSES).to_numpy().argmax(axis=1)[labels] == CLASSES
    assert roc_auc_score(is_placed, strength) > 0.85
    assert np.array_equal(tree.labels(n_clusters=3, noise=True) == -1, strength < 0.5)
    assert len(tree.sizes(n_clusters=100, polish=True)) == 100


def test_the_assign_command_takes_noise(tmp_path):
    rsdask.cluster(ROWS, tmp_path / "tree")
    np.save(tmp_path / "new.npy", np.vstack([ROWS[:1], [60, 0, 0, 0, 0, 0]]))
    command = ["assign", str(tmp_path / "tree"), str(tmp_path / "new.npy"), "-k", "2", "-o", str(tmp_path / "out.npy")]
    for flags, is_noise in (([], False), (["--noise"], True)):
        assert main([*command, *flags]) == 0
        assert (np.load(tmp_path / "out.npy") == -1).tolist() == [False, is_noise]


def test_a_far_outlier_is_noise():
    labels = rsdask.cluster(np.vstack([ROWS, [60, 0, 0, 0, 0, 0]]), linkage="graph").labels(n_clusters=2, noise=True)
    assert labels[-1] == -1 and np.mean(labels == -1) < 0.1


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_new_rows_far_from_everything_are_noise(metric):
    tree, far = rsdask.cluster(ROWS + 5, metric=metric), -30 * np.abs(touching(2)[0][:20])
    assert (tree.assign(far, n_clusters=3, noise=True) == -1).all() and tree.assign(far, n_clusters=3).min() >= 0
    assert np.mean(tree.assign(touching(1)[0] + 5, n_clusters=3, noise=True) == -1) < 0.1


def test_shards_and_workers_change_no_vote(copied, sharded, client, monkeypatch):
    wanted = copied.labels(n_clusters=5, polish=True, strength=True)
    for where in ({}, {"client": client}):
        assert np.array_equal(sharded.labels(n_clusters=5, polish=True, strength=True, **where), wanted)
    assert np.array_equal(wanted[0][600:630], wanted[0][:30])
    assert not [name for name in sharded._run.folder.names() if "query" in name]
    monkeypatch.setattr(voting, "ROUNDS", 1)
    assert not np.array_equal(copied.labels(n_clusters=5, polish=True, strength=True), wanted)


def test_a_network_is_polished_by_its_edges():
    network = nx.planted_partition_graph(4, 30, 0.4, 0.05, seed=0)
    tree = rsdask.cluster(network, network=True, linkage="graph")
    labels, strength = tree.labels(polish=True, strength=True)
    assert adjusted_rand_score(np.arange(120) // 30, labels) == 1 and strength.min() >= 0.5
    assert tree.neighbours().nnz == 2 * network.number_of_edges()
    assert tree.sizes(n_clusters=30, min_size=10).min() >= 10


@pytest.mark.parametrize("linkage", ["graph", "midpoint"])
@pytest.mark.parametrize(("count", "most"), [(1, 100), (3, 7), (20, 40), (400, 2), (2, 1)])
def test_large_clusters_are_split_into_the_largest_subtrees_that_fit(linkage, count, most):
    tree = rsdask.cluster(ROWS, linkage=linkage)
    waiting, wanted = [to_tree(tree.linkage())], set()
    while waiting:
        node = waiting.pop()
        if node.count > most or node.id >= 2 * len(ROWS) - count:
            waiting += [node.left, node.right]
        else:
            wanted.add(frozenset(node.pre_order()))
    labels = tree.labels(n_clusters=count, max_size=most)
    assert {frozenset(np.flatnonzero(labels == one)) for one in range(labels.max() + 1)} == wanted


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.parametrize(("least", "most"), [(10, None), (655, None), (5, 30), (50, 60), (131, 131)])
def test_both_limits_hold_under_any_cut(copied, least, most, polish):
    for count in (2, 60, 640):
        labels = copied.labels(n_clusters=count, min_size=least, max_size=most, polish=polish)
        sizes = np.bincount(labels)
        assert least <= sizes.min() and sizes.max() <= (most or len(labels))
        assert np.all(np.diff(np.unique(labels, return_index=True)[1]) > 0)


@pytest.mark.parametrize("limits", [{"min_size": 60}, {"max_size": 20}, {"min_size": 30, "max_size": 80}])
def test_workers_and_batches_change_no_limit(sharded, client, limits, tmp_path, monkeypatch):
    wanted = sharded.labels(n_clusters=40, **limits)
    assert len(set(wanted)) != 40
    sharded.export(f"{tmp_path}/parts/", n_clusters=40, client=client, **limits)
    assert np.array_equal(pd.read_parquet(tmp_path / "parts")["cluster"], wanted)
    assert np.array_equal(sharded.assign(ROWS[50:], n_clusters=40, client=client, **limits), wanted[50:600])
    monkeypatch.setattr("rsdask.tree.limiting.BATCH_ROWS", 50)
    assert np.array_equal(sharded.labels(n_clusters=40, client=client, **limits), wanted)


@pytest.mark.parametrize("rows_per_sum", [1, 10**9], ids=["sums travel", "rows travel"])
def test_workers_leave_noise_out_of_every_cluster(sharded, client, monkeypatch, rows_per_sum):
    monkeypatch.setattr("rsdask.spaces.dense.centres._ROWS_PER_SUM", rows_per_sum)
    monkeypatch.setattr("rsdask.tree.workers.TASK_ROWS", 100)
    options = {"n_clusters": 5, "noise": True, "polish": True}
    labels = sharded.labels(**options)
    assert (labels < 0).any() and np.array_equal(sharded.labels(**options, client=client), labels)
    here, there = (sharded.cluster_table(**options, **where).to_pandas() for where in ({}, {"client": client}))
    assert there["size"].tolist() == np.bincount(labels[labels >= 0]).tolist()
    pd.testing.assert_frame_equal(here, there)


@pytest.mark.parametrize("shape", [{"max_size": 50}, {"min_size": 40, "noise": True}, {"min_size": 999, "noise": True}])
def test_an_index_gives_stored_rows_their_reshaped_labels(tmp_path, client, shape):
    rows = np.insert(ROWS, 7, np.nan, axis=0)
    tree = rsdask.cluster(rows, tmp_path / "tree", linkage="graph", missing="drop")
    tree.index()
    wanted = tree.labels(n_clusters=12, **shape)
    assert (wanted == -1).all() == (shape.get("min_size") == 999)
    for where in ({}, {"client": client}):
        assert np.array_equal(tree.labels(n_clusters=12, **shape, **where), wanted)
        assert np.array_equal(tree.assign(rows, n_clusters=12, **shape, **where), wanted)


def test_without_any_cluster_there_is_none_to_describe(tree, tmp_path):
    named = {"describe": "kind", "table": {"kind": CLASSES.astype(str)}}
    for ask in (tree.cluster_table, tree.representatives, partial(tree.export, tmp_path / "labels.csv", **named)):
        with pytest.raises(InputError, match="Every row is noise"):
            ask(min_size=999, noise=True)


def test_limits_hold_nothing_for_each_row(tmp_path, monkeypatch):
    monkeypatch.setattr("rsdask.store.arrays.CHUNK_VALUES", 2**11)
    tree = rsdask.cluster(np.random.default_rng(0).random((200_000, 2)), tmp_path / "tree")._tree()
    cut = tree.cut(n_clusters=20)
    within_limits(cut, 1, 5000, Resources())
    tracemalloc.start()
    try:
        limited = within_limits(cut, 1, 5000, Resources())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert limited.sizes().max() <= 5000 < cut.sizes().max()
    assert peak < 6 * tree.n_rows  # the sizes of all levels' clusters take 3.6 bytes a row, and labels would take 4


@pytest.mark.parametrize("metric", ["euclidean", "precomputed"])
def test_a_small_cluster_joins_the_nearest_or_is_noise(metric):
    centres = np.repeat([[0, 0], [20, 0], [40, 0], [40, 200]], [50, 50, 50, 4], axis=0)
    rows = centres + np.random.default_rng(0).normal(size=centres.shape)
    tree = rsdask.cluster(cdist(rows, rows) if metric == "precomputed" else rows, metric=metric, linkage="ward")
    assert tree.labels(n_clusters=4, min_size=5).tolist() == [0] * 50 + [1] * 50 + [2] * 54
    assert tree.labels(n_clusters=4, min_size=5, noise=True)[149:].tolist() == [2, -1, -1, -1, -1]
    assert tree.cluster_table(n_clusters=4, min_size=5, noise=True)["size"].to_pylist() == [50] * 3


@pytest.mark.parametrize(
    "limits", [{"min_size": 601}, {"min_size": 400, "max_size": 500}, {"min_size": 9, "max_size": 8}, {"max_size": 0}]
)
def test_limits_that_cannot_hold_are_refused(tree, limits):
    with pytest.raises(InputError):
        tree.labels(**limits)


def test_the_command_writes_what_python_gives(sharded, tmp_path):
    flags = ["-k", "4", "--polish", "--strength", "--noise", "--min-size", "5", "--max-size", "200"]
    assert main(["labels", sharded._tree().store, *flags, "-o", str(tmp_path / "out.csv")]) == 0
    table = pd.read_csv(tmp_path / "out.csv")
    labels, strength = sharded.labels(n_clusters=4, polish=True, strength=True, noise=True, min_size=5, max_size=200)
    assert list(table) == ["id", "cluster", "strength"]
    assert np.array_equal(table.cluster, labels) and np.allclose(table.strength, strength)
    named = {"describe": "kind", "table": {"kind": np.array(["a", "b"])[labels % 2]}}
    sharded.export(tmp_path / "named.csv", n_clusters=4, noise=True, strength=True, **named)
    assert {"cluster", "name", "strength"} <= set(pd.read_csv(tmp_path / "named.csv"))
    assert main(["clusters", sharded._tree().store, "--polish", "--noise", "--min-size", "5"]) == 0
    assert main(["labels", sharded._tree().store, "--strength", "-o", str(tmp_path / "out.npy")]) == 2


def test_a_job_reshapes_its_labels_and_those_of_new_rows(tmp_path):
    home = Home(tmp_path)
    home.add("a", [0] * 40 + [1] * 40 + [2] * 40 + [3] * 3)
    home.configure(linkage="graph", polish=True, strength=True, min_size=10, incremental={"max_drift": 1})
    home.run()
    assert min(int(row["size"]) for row in home.table("clusters.csv")) >= 10
    home.add("b", [0, 1], seed=1)
    home.run()
    assert [row["strength"] == "" for row in home.table()] == [False] * 125
    assigned = rsdask.open(home.output / "latest/store").labels(polish=True, min_size=10)
    assert assigned.tolist() == list(home.labels().values())
    assert set(list(home.labels().values())[123:]) <= set(list(home.labels().values())[:80])
    home.configure(polish=True)
    assert home.status("--check") == 2


def test_the_estimator_keeps_a_least_size_and_refuses_a_cosine_threshold():
    model = rsdask.RSClustering(40, min_cluster_size=30).fit(ROWS)
    assert np.bincount(model.labels_).min() >= 30 and np.array_equal(model.predict(ROWS), model.labels_)
    with pytest.raises(InputError, match="dedupe"):
        rsdask.RSClustering(distance_threshold=0.05, metric="cosine").fit(ROWS)


@pytest.mark.filterwarnings("ignore")
def test_cells_outside_a_restriction_keep_their_categories():
    anndata = pytest.importorskip("anndata")
    adata = anndata.AnnData(ROWS, pd.DataFrame({"kind": pd.Categorical(np.array(list("abc"))[CLASSES])}))
    rsdask.cluster_anndata(adata, 2, restrict_to=("kind", ["a", "b"]), polish=True, strength=True)
    found = adata.obs["rsdask_R"]
    assert list(found.cat.categories) == ["a-b,0", "a-b,1", "c"] and set(found[CLASSES == 2]) == {"c"}
    assert adjusted_rand_score(CLASSES, found) > 0.8
    assert np.array_equal(adata.obs["rsdask_R_strength"].isna(), CLASSES == 2)
    with pytest.raises(InputError, match="No cell has 'd'"):
        rsdask.cluster_anndata(adata, restrict_to=("kind", ["d"]))
