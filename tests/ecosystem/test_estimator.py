import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.cluster.hierarchy import fcluster
from scipy.spatial.distance import pdist, squareform
from sklearn.base import clone
from sklearn.cluster import AgglomerativeClustering
from sklearn.datasets import make_blobs
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import rsdask
from rsdask import RSClustering

X, TRUTH = make_blobs(300, centers=[[0, 0], [12, 0], [0, 20], [25, 25]], random_state=0)


# These shuffle the rows and compare the labels' numbers, which go by first row. tests/runs/test_weights.py covers them.
BY_NUMBER = {f"check_sample_weight_equivalence_on_{kind}_data": "labels are permuted" for kind in ("dense", "sparse")}


@parametrize_with_checks(
    [RSClustering(), RSClustering(2, linkage="midpoint"), RSClustering(2, linkage="ward")],
    expected_failed_checks=lambda _: BY_NUMBER,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_labels_are_those_of_the_library():
    model = RSClustering(7, linkage="graph", random_state=3).fit(X)
    np.testing.assert_array_equal(model.labels_, rsdask.cluster(X, linkage="graph", seed=3).labels(n_clusters=7))
    assert (model.n_clusters_, model.n_leaves_, model.n_features_in_) == (7, 300, 2)


def test_pipeline_clone_and_pickle():
    pipeline = clone(make_pipeline(StandardScaler(), RSClustering(4, linkage="graph")))
    labels = pipeline.fit_predict(X)
    assert adjusted_rand_score(TRUTH, labels) == 1
    pickled = pickle.dumps(pipeline)
    del pipeline
    np.testing.assert_array_equal(pickle.loads(pickled).predict(X + 0.01), labels)


def test_a_ward_threshold_carries_over_from_agglomerative_clustering():
    theirs = AgglomerativeClustering(None, distance_threshold=50).fit(X)
    ours = RSClustering(None, distance_threshold=50, linkage="ward").fit(X)
    assert ours.n_clusters_ == theirs.n_clusters_ == 4
    assert adjusted_rand_score(theirs.labels_, ours.labels_) == 1
    assert ours.children_.shape == theirs.children_.shape
    np.testing.assert_allclose(ours.distances_[-3:], theirs.distances_[-3:], rtol=1e-5)


def test_a_merge_at_the_threshold_is_not_made():
    height = RSClustering().fit(X).distances_[-5]
    assert RSClustering(distance_threshold=height).fit(X).n_clusters_ == 6
    assert RSClustering(distance_threshold=0).fit(X).n_clusters_ == len(X)


def test_children_and_distances_describe_the_labels_after_each_fit():
    model = RSClustering(9)
    assert not hasattr(model, "children_")
    for rows in (X, X[:100]):
        model.fit(rows)
        matrix = np.column_stack([model.children_, model.distances_, np.ones(len(rows) - 1)])
        assert adjusted_rand_score(fcluster(matrix, 9, "maxclust"), model.labels_) == 1


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"n_clusters": 2, "distance_threshold": 1.0}, "not both"),
        ({"n_clusters": 301}, "more than the 300"),
        ({"n_clusters": 2.5}, "whole number"),
        ({"distance_threshold": float("nan")}, "at least 0"),
        ({"linkage": "average"}, "choose from graph, ward, midpoint"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(ValueError, match=message):
        RSClustering(**parameters).fit(X)


def test_predict_needs_a_fit_and_coordinates():
    with pytest.raises(NotFittedError):
        RSClustering().predict(X)
    model = RSClustering(4, metric="precomputed").fit(squareform(pdist(X)))
    assert not hasattr(model, "predict")
    np.testing.assert_array_equal(model.labels_, RSClustering(4).fit_predict(X))


def test_frames_keep_their_column_names():
    model = RSClustering(4).fit(pd.DataFrame(X, columns=["a", "b"]))
    with pytest.raises(ValueError, match="feature names"):
        model.predict(pd.DataFrame(X, columns=["b", "a"]))


@pytest.mark.parametrize("kind", ["dask", "zarr"])
def test_lazy_arrays_are_never_converted_whole(kind, tmp_path, monkeypatch):
    lazy = da.from_array(X, chunks=70) if kind == "dask" else zarr.create_array(tmp_path / "x.zarr", data=X)
    expected = RSClustering(4).fit_predict(X)

    def refuse(self, *arguments, **keywords):
        raise AssertionError("the array was loaded")

    monkeypatch.setattr(type(lazy), "__array__", refuse)
    model = RSClustering(4).fit(lazy)
    np.testing.assert_array_equal(model.labels_, expected)
    np.testing.assert_array_equal(model.predict(lazy), expected)
    assert model.n_features_in_ == 2


def test_the_active_client_does_the_work_and_is_not_kept(client):
    from distributed import Client

    with Client(client.scheduler.address) as active:
        model = RSClustering(4).fit(X)
        assert active.status == "running"
    restored = pickle.loads(pickle.dumps(model))
    assert "Dask" in restored.hierarchy_.info()["executor"]
    alone = RSClustering(4).fit(X)
    assert "this process" in alone.hierarchy_.info()["executor"]
    np.testing.assert_array_equal(restored.labels_, alone.labels_)
