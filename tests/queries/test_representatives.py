import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import rsdask
from rsdask.options import Options, Resources
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.executors import Threads
from rsdask.runtime.session import Session
from rsdask.spaces.dense import ingest
from rsdask.spaces.metric import queries as medoids
from rsdask.spaces.queries import spans_within
from rsdask.store.folder import Folder
from rsdask.store.run import Run
from rsdask.tree.summaries import summarise
from tests.queries.data import blobs


def check(tree, scores_of, spread_of):
    """At several cuts, each representative is a member with the least score, and the spread is the oracle's."""
    for count in (1, 4, tree.n_clusters[0], tree.n_rows - 9):
        labels, table = tree.labels(n_clusters=count), tree.cluster_table(n_clusters=count).to_pydict()
        assert table["representative"] == tree.representatives(n_clusters=count).tolist()
        assert labels[table["representative"]].tolist() == table["cluster"] == list(range(count))
        for cluster in range(count):
            members = np.flatnonzero(labels == cluster)
            scores = scores_of(members)
            assert table["size"][cluster] == len(members)
            assert scores[members == table["representative"][cluster]] <= scores.min() + 1e-9 * scores.max() + 1e-12
            assert table["spread"][cluster] == pytest.approx(spread_of(scores), rel=1e-6, abs=1e-7)


def root_mean_square(distances):
    return np.sqrt(np.mean(distances**2))


def thinned(rows):
    return rows * (np.random.default_rng(0).random(rows.shape) < 0.6)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_the_representative_is_the_member_nearest_the_centroid(form, metric):
    rows = thinned(blobs(120, 20)[0])
    space = rows / np.linalg.norm(rows, axis=1, keepdims=True) if metric == "cosine" else rows
    check(
        rsdask.cluster(form(rows), metric=metric),
        lambda members: cdist(space[members], [space[members].mean(axis=0)], metric)[:, 0],
        np.mean if metric == "cosine" else root_mean_square,
    )


def test_scaled_columns_and_dropped_rows_count_as_in_the_run():
    rows = blobs(120)[0] * [1, 1000, 0.001]
    rows[[0, 50]] = np.nan
    space = (rows - np.nanmean(rows, axis=0)) / np.nanstd(rows, axis=0)
    tree = rsdask.cluster(rows, scale="standard", missing="drop", linkage="graph")
    check(tree, lambda members: cdist(space[members], [space[members].mean(axis=0)])[:, 0], root_mean_square)


def test_spreads_of_huge_values_are_in_their_unit():
    rows = blobs(40)[0]
    spread = rsdask.cluster(rows * 1e200).cluster_table(n_clusters=1)["spread"][0].as_py()
    assert spread == pytest.approx(1e200 * np.sqrt(rows.var(axis=0).sum()))


def test_euclidean_distances_give_what_coordinates_give():
    rows = blobs(120)[0]
    tree = rsdask.cluster(cdist(rows, rows), metric="precomputed", block_rows=32)
    check(tree, lambda members: cdist(rows[members], [rows[members].mean(axis=0)])[:, 0], root_mean_square)


def cityblock(a, b):
    return np.abs(a - b).sum()


@pytest.mark.parametrize(
    ("form", "metric"), [(np.asarray, "manhattan"), (sparse.csr_array, "manhattan"), (np.asarray, cityblock)]
)
def test_without_coordinates_it_is_the_member_with_the_least_squared_distances(form, metric):
    rows = thinned(blobs(70, 8)[0])
    squares = cdist(rows, rows, "cityblock") ** 2
    tree = rsdask.cluster(form(rows), metric=metric)
    check(tree, lambda members: squares[np.ix_(members, members)].mean(axis=1), lambda means: np.sqrt(means.mean() / 2))


def test_a_large_cluster_is_measured_against_a_sample(monkeypatch):
    rows = blobs(600, 8, n_blobs=1)[0]
    tree = rsdask.cluster(rows, metric="manhattan")
    monkeypatch.setattr(medoids, "MOST_PAIRS", 0)
    table, means = tree.cluster_table(n_clusters=1).to_pylist()[0], (cdist(rows, rows, "cityblock") ** 2).mean(axis=1)
    assert means[table["representative"]] <= np.quantile(means, 0.02)
    assert table["spread"] == pytest.approx(np.sqrt(means.mean() / 2), rel=0.05)
    assert table["spread"] != pytest.approx(np.sqrt(means.mean() / 2), rel=1e-9)


def tally_within(tree, cut, work_bytes, folder):
    budget = Budget(Demand(0), work_bytes, work_bytes, 2, limited=True)
    return tree.space().tally(
        Session(Options(), budget, Threads(2, 2), writing=Run(Folder.at(folder))), cut, cut.sizes()
    )


@pytest.mark.parametrize("work_bytes", [100_000, 16_000, 600])
def test_any_memory_gives_the_same_dense_result(work_bytes, tmp_path):
    """In several blocks, in several ranges of clusters, and through the disk with more than one round."""
    tree = rsdask.cluster(blobs(400, 10)[0])._tree()
    for count in (390, 5):
        cut = tree.cut(n_clusters=count)
        tally, expected = tally_within(tree, cut, work_bytes, tmp_path / str(count)), summarise(cut, Resources())
        assert np.array_equal(tally.rows, expected.representatives)
        assert np.array_equal(np.sqrt(tally.totals / expected.sizes), expected.spreads)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_little_memory_gives_the_same_sparse_result(metric, tmp_path):
    tree = rsdask.cluster(sparse.csr_array(thinned(blobs(100, 20)[0])), metric=metric)._tree()
    cut = tree.cut(n_clusters=5)
    found, expected = tally_within(tree, cut, 8_000, tmp_path), summarise(cut, Resources())
    assert np.array_equal(found.rows, expected.representatives)
    assert np.sqrt(found.totals / expected.sizes) == pytest.approx(expected.spreads)


@pytest.mark.parametrize("shape", [{}, {"polish": True}, {"min_size": 3}, {"noise": True}])
def test_a_networks_representative_has_the_most_weight_inside_however_the_cut_is_shaped(shape):
    rows = blobs(80)[0]
    weights = np.exp(-cdist(rows, rows)) * (1 - np.eye(80))
    tree = rsdask.cluster(sparse.csr_array(weights), network=True)
    labels = tree.labels(n_clusters=6, **shape)
    inside = (weights * (labels[:, None] == labels)).sum(axis=1)
    best = [np.argmax(np.where(labels == cluster, inside, -1)) for cluster in range(labels.max() + 1)]
    assert inside[tree.representatives(n_clusters=6, **shape)] == pytest.approx(inside[best])


def test_spans_respect_their_weight():
    assert spans_within(np.array([2, 2, 9, 1, 3, 1]), 4) == [(0, 2), (2, 3), (3, 5), (5, 6)]


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (np.asarray, {}),
        (sparse.csr_array, {}),
        (np.asarray, {"metric": "manhattan"}),
        (lambda rows: cdist(rows, rows), {"metric": "precomputed"}),
        (lambda rows: sparse.csr_array(cdist(rows, rows)), {"metric": "precomputed"}),
        (lambda rows: sparse.csr_array(1.0 * (cdist(rows, rows) < 2)), {"network": True}),
    ],
)
def test_some_clusters_are_summarised_alone(form, options):
    tree = rsdask.cluster(form(blobs(80)[0]), **options)._tree()
    cuts, chosen = [tree.cut(n_clusters=count) for count in (4, tree.counts[0], 70)], [3, 0]
    for cut in cuts:
        whole, some = summarise(cut, Resources()), summarise(cut.only(chosen), Resources())
        assert cut.labels()[whole.representatives].tolist() == list(range(cut.n_clusters))
        for found, expected in zip(some, whole, strict=True):
            np.testing.assert_allclose(found, expected[chosen])


@pytest.mark.parametrize(("fault", "cure"), [("moved", "give its new path"), ("changed", "Restore it")])
def test_without_its_input_a_tree_still_has_sizes_and_members_to_show(tmp_path, monkeypatch, caplog, fault, cure):
    monkeypatch.setattr(ingest, "ALWAYS_COPIED_BYTES", 0)
    rows, path = blobs(150)[0], tmp_path / "rows.npy"
    np.save(path, rows)
    tree = rsdask.cluster(path, tmp_path / "store")
    path.rename(tmp_path / "elsewhere.npy") if fault == "moved" else np.save(path, rows[::-1])
    for count in (1, 6, tree.n_clusters[0], 140):
        table, labels = tree.cluster_table(n_clusters=count).to_pydict(), tree.labels(n_clusters=count)
        assert labels[table["representative"]].tolist() == list(range(count))
        assert table["size"] == np.bincount(labels).tolist()
        assert table["spread"] == [None] * count
    root = tree.representatives(level=len(tree.n_clusters))[0]
    assert (
        tree.sizes(level=len(tree.n_clusters) - 1)[tree.path(root)[-2]]
        == tree.sizes(level=len(tree.n_clusters) - 1).max()
    )
    assert cure in caplog.text and "from the tree alone" in caplog.text
    with pytest.raises(rsdask.InputError, match=cure):
        tree.assign(rows, level=1)
