from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import rsdask
from rsdask.spaces.dense import nearest
from rsdask.spaces.dense.vectors import open_vectors
from rsdask.spaces.queries import Limits, Search
from rsdask.tree.assigning.labelling import Assignment, assign_batches
from tests.queries.data import blobs


def check(tree, new, distances, **options):
    for count in (4, tree.n_rows):
        labels, found = tree.assign(new, n_clusters=count, return_distance=True, **options)
        stored = tree.labels(n_clusters=count)
        assert found == pytest.approx(distances.min(axis=1), rel=1e-6, abs=1e-9)
        nearest_ones = np.isclose(distances, distances.min(axis=1, keepdims=True), rtol=1e-9)
        assert (nearest_ones & (stored[stored >= 0] == labels[:, None])).any(axis=1).all()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan", "correlation", "jaccard"])
def test_new_rows_take_the_cluster_of_the_nearest_stored_row(form, metric):
    rows = blobs(160, 24)[0] * (np.random.default_rng(0).random((160, 24)) < 0.6)
    tree, plain = rsdask.cluster(form(rows[:100]), metric=metric), rows != 0 if metric == "jaccard" else rows
    for new_form in (np.asarray, sparse.csr_array):
        check(tree, new_form(rows[100:]), cdist(plain[100:], plain[:100], metric.replace("manhattan", "cityblock")))
    assert np.array_equal(tree.assign(form(rows[:100]), level=1), tree.labels(level=1))


@pytest.mark.parametrize("n_features", [2, 20])
def test_new_rows_are_not_squeezed_into_the_stored_type(n_features):
    rng = np.random.default_rng(0)
    rows, new = rng.integers(0, 256, (100, n_features), np.uint8), rng.uniform(-50, 300, (40, n_features))
    check(rsdask.cluster(rows), new, cdist(new, rows))


def test_columns_are_matched_by_name_and_get_the_stored_medians_and_scaling():
    rows = blobs(140)[0] * [1, 1000, 0.001]
    frame = pd.DataFrame(rows, columns=["a", "b", "c"]).assign(name=[f"{at:03d}" for at in range(140)], other=1.5)
    tree = rsdask.cluster(frame[:100], id_column="name", exclude="other", scale="minmax", missing="median")
    frame.loc[100, "b"], rows[100, 1] = np.nan, np.median(rows[:100, 1])
    space, new = rows / np.ptp(rows[:100], axis=0), frame[100:][["other", "c", "name", "a", "b"]]
    check(tree, new, cdist(space[100:], space[:100]))
    assert (
        next(assign_batches(tree._tree().cut(1), new, Assignment.of(tree._tree(), {}))).ids.to_pylist()
        == new["name"].tolist()
    )
    with pytest.raises(rsdask.InputError, match=r"\bb\b"):
        tree.assign(new.drop(columns="b"), level=1)


@pytest.mark.parametrize("work_bytes", [3_000, 10**8])
def test_batches_keep_rows_ids_and_gaps_in_step(monkeypatch, work_bytes):
    rows = blobs(60)[0]
    rows[[0, *range(20, 40), 59], 0] = np.nan
    frame = pd.DataFrame(rows).add_prefix("x").assign(name=[f"r{at}" for at in range(60)])
    tree = rsdask.cluster(frame, id_column="name", missing="drop")
    monkeypatch.setattr(Limits, "of", lambda *_: Limits(work_bytes, 1))
    batches = list(assign_batches(tree._tree().cut(1), frame, Assignment.of(tree._tree(), {})))
    ids, labels, distances, positions = map(np.concatenate, zip(*(one[:4] for one in batches), strict=True))
    assert (len(batches) > 3) == (work_bytes < 10**6)
    assert ids.tolist() == frame["name"].tolist()
    assert np.array_equal(labels, tree.labels(level=1))
    assert np.array_equal(distances, rows[:, 0] * 0, equal_nan=True)
    assert np.array_equal(positions, np.where(labels < 0, -1, np.arange(60)))
    with pytest.raises(rsdask.InputError, match="missing"):
        tree.assign(frame, level=1, missing="error")


def test_ties_do_not_depend_on_the_order_of_the_new_rows():
    grid = np.indices((8, 8)).reshape(2, -1).T.astype(float)
    tree = rsdask.cluster(grid)
    assert np.array_equal(tree.assign(grid + 0.5, n_clusters=64), tree.assign(grid[::-1] + 0.5, n_clusters=64)[::-1])


@pytest.fixture
def approximate(monkeypatch):
    for name, value in {"QUICK_WORK": 0, "BEARABLE_WORK": 0, "CALIBRATION_ROWS": 300}.items():
        monkeypatch.setattr(nearest, name, value)


def test_cells_find_nearly_all_nearest_rows_and_every_stored_one(approximate):
    rng = np.random.default_rng(0)
    rows = (blobs(12_000, 4, n_blobs=20)[0] @ rng.normal(size=(4, 16))).astype(np.float32)
    stored, new = np.concatenate([rows[:10_000], rows[:500]]), rows[8_000:]
    tree = rsdask.cluster(stored)
    search = nearest.EuclideanSearch(open_vectors(tree._run), Search(Limits(4_000_000, 2)), 0)
    found, squared, recall, _ = search.nearest(np.concatenate([rows[:500], new]))
    assert recall >= 0.98
    assert found[:2_500].tolist() == [*range(500), *range(8_000, 10_000)]
    distances = cdist(new[2_000:], stored, "sqeuclidean")
    assert np.isclose(squared[2_500:], distances.min(axis=1)).mean() >= 0.98
    assert squared[2_500:] == pytest.approx(distances[np.arange(2_000), found[2_500:]])


def test_rows_that_defeat_the_cells_draw_a_warning(approximate, caplog, monkeypatch):
    monkeypatch.setitem(nearest.EFFORT, "low", replace(nearest.EFFORT["low"], most_pairs=1_000))
    rows = np.random.default_rng(0).normal(size=(6_500, 120))
    tree, distances = rsdask.cluster(rows[:5_000]), cdist(rows[5_000:], rows[:5_000])
    _, found = tree.assign(rows[5_000:], level=1, return_distance=True, effort="low")
    said = float(caplog.text.split("about ")[1].split("%")[0]) / 100
    # Three standard errors of a sample of 300.
    assert said == pytest.approx(np.isclose(found, distances.min(axis=1)).mean(), abs=0.08)
    check(tree, rows[5_000:], distances, effort="low", search="exact")


def test_rows_held_out_score_like_those_clustered():
    rows, classes = blobs(3_000, 10, n_blobs=8, spread=2)
    tree = rsdask.cluster(rows[:2_000], linkage="graph")
    clustered = adjusted_rand_score(classes[:2_000], tree.labels(n_clusters=8))
    assert clustered > 0.8
    assert adjusted_rand_score(classes[2_000:], tree.assign(rows[2_000:], n_clusters=8)) >= clustered - 0.03


def test_new_rows_of_a_matrix_are_distances_to_the_stored_ones():
    rows, names = blobs(80)[0], [f"r{at}" for at in range(50)]
    tree = rsdask.cluster(pd.DataFrame(cdist(rows[:50], rows[:50]), names, names), metric="precomputed")
    distances = cdist(rows[50:], rows[:50])
    check(tree, distances, distances)
    check(tree, pd.DataFrame(distances, columns=names).iloc[:, ::-1], distances)
    near = distances < np.median(distances.min(axis=1))
    expected = np.where(near.any(axis=1), tree.assign(distances, level=1), -1)
    assert np.array_equal(tree.assign(sparse.csr_array(distances * near), level=1), expected)
    for wrong, message in [(rows, "3 columns"), (-distances, "not similarities")]:
        with pytest.raises(rsdask.InputError, match=message):
            tree.assign(wrong, level=1)


def test_a_reopened_store_asks_for_its_function(tmp_path):
    def metric(a, b):
        return np.abs(a - b).max()

    rows = blobs(50)[0]
    distances = cdist(rows[30:], rows[:30], "chebyshev")
    check(rsdask.cluster(rows[:30], tmp_path / "store", metric=metric), rows[30:], distances)
    check(rsdask.open(tmp_path / "store"), rows[30:], distances, metric=metric)
    with pytest.raises(rsdask.InputError, match="metric=function"):
        rsdask.open(tmp_path / "store").assign(rows, level=1)


@pytest.mark.parametrize(
    ("new", "options", "message"),
    [
        (np.ones((4, 2)), {}, "has 2 columns and this tree needs 3"),
        (np.ones(3), {}, "two dimensions"),
        (np.ones((0, 3)), {}, "no rows"),
        ([[1, 2, np.inf]], {}, "infinite"),
        ([[1, 2, np.nan]], {}, "--missing drop"),
        ([[1, 2, 3], [0, 0, 0]], {}, "Row 1 .* all zeros"),
        (np.ones((4, 3)), {"metric": "manhattan"}, "under cosine"),
        (np.ones((4, 3)), {"memory": "10MB"}, "--memory"),
        (np.ones((4, 3)), {"serach": "exact"}, "Did you mean 'search'"),
    ],
)
def test_rows_that_do_not_fit_are_refused(new, options, message):
    with pytest.raises(rsdask.InputError, match=message):
        rsdask.cluster(blobs(20)[0], metric="cosine").assign(new, level=1, **options)


def test_a_row_too_far_to_measure_belongs_to_no_cluster():
    labels, distances = rsdask.cluster(blobs(20)[0]).assign([[1e300, 0, 0], [0, 0, 0]], level=1, return_distance=True)
    assert (labels[0], distances[0]) == (-1, np.inf) and labels[1] >= 0


def test_a_network_has_no_new_rows():
    with pytest.raises(rsdask.InputError, match="cluster it again"):
        rsdask.cluster(sparse.csr_array(1 - np.eye(4)), network=True).assign(np.ones((1, 4)), level=1)
