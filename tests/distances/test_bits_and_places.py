"""Packed bits, places on the Earth, and rows that a metric cannot measure."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.pairwise import haversine_distances

import rsdask
from rsdask.core import bits
from rsdask.inputs.opening import open_source
from rsdask.inputs.options import ReadOptions
from rsdask.options import Options

RNG = np.random.default_rng(0)
GROUPS = RNG.integers(4, size=300)
BITS = (RNG.random((4, 88)) < 0.5)[GROUPS] ^ (RNG.random((300, 88)) < 0.12)
PACKED = np.packbits(BITS, axis=1)
# One group lies across the date line.
PLACES = np.array([[10, 180], [60, 20], [-40, -70], [5, 100]])[GROUPS] + RNG.normal(size=(300, 2))
PLACES[:, 1] = (PLACES[:, 1] + 180) % 360 - 180


def source_of(data, missing="error", **options):
    source = open_source(data, ReadOptions(missing=missing), under=Options(**options))
    return source, list(source.batches(2**20))


@pytest.mark.parametrize("metric", ["hamming", "jaccard"])
def test_bit_kernels_match_scipy(metric):
    plain = np.vstack([BITS[:40], np.zeros((2, 88), bool)])
    rows, expected = np.packbits(plain, axis=1), cdist(plain, plain, metric)
    np.testing.assert_allclose(bits.distances_between(metric, rows[5:], rows), expected[5:])
    a, b = np.divmod(np.arange(42 * 42), 42)
    np.testing.assert_allclose(bits.paired_distances(metric, rows, a, b), expected.ravel())


@pytest.mark.parametrize(("metric", "search"), [("hamming", "auto"), ("jaccard", "cells")])
def test_packed_rows_are_clustered_and_assigned_as_bits(metric, search):
    rows = PACKED if metric == "jaccard" else (PACKED.astype(int) - 128).astype(np.int8)
    tree = rsdask.cluster(rows[20:], linkage="graph", metric=metric, packed_bits=True, search=search)
    assert adjusted_rand_score(GROUPS[20:], tree.labels(n_clusters=4)) == 1
    _, distances = tree.assign(rows[:20], n_clusters=4, return_distance=True)
    np.testing.assert_allclose(distances, cdist(BITS[:20], BITS[20:], metric).min(axis=1))
    with pytest.raises(rsdask.InputError, match="takes bytes"):
        tree.assign(np.full((1, 11), 300))


def test_bytes_that_look_packed_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", PACKED)
    for data, metric in ((tmp_path / "a.npy", "hamming"), (PACKED.view(np.int8), "jaccard")):
        with pytest.raises(rsdask.InputError, match="--packed-bits"):
            source_of(data, metric=metric)
    for rows, packed in ((PACKED, True), (BITS, False), (PACKED % 20, False)):
        assert not source_of(rows, metric="hamming", packed_bits=packed)[0].reading().warnings


def test_haversine_takes_degrees_and_gives_kilometres():
    frame = pd.DataFrame({"lon": PLACES[:, 1], "lat": PLACES[:, 0]})
    tree = rsdask.cluster(frame[20:].reset_index(drop=True), linkage="graph", metric="haversine")
    assert adjusted_rand_score(GROUPS[20:], tree.labels(n_clusters=4)) == 1
    new = np.vstack([PLACES[:20], [[-90, 7]]])
    expected = 6371.0088 * haversine_distances(np.radians(new), np.radians(PLACES[20:])).min(axis=1)
    np.testing.assert_allclose(tree.assign(new, n_clusters=4, return_distance=True)[1], expected)
    np.testing.assert_allclose(tree.assign(frame[:20], n_clusters=4, return_distance=True)[1], expected[:20])
    with pytest.raises(rsdask.InputError, match="--columns 2,1"):
        rsdask.cluster(PLACES[:, ::-1], metric="haversine")
    with pytest.raises(rsdask.InputError, match="two columns"):
        source_of(PACKED, metric="haversine")
    unnamed = source_of(PLACES, metric="haversine")[0].reading()
    [batch] = open_source(frame, ReadOptions(), unnamed, under=Options(metric="haversine")).batches(2**20)
    np.testing.assert_array_equal(batch.values, PLACES)
    with pytest.raises(rsdask.InputError, match="radians"):
        source_of(np.radians(PLACES), metric="haversine")


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_drop_leaves_out_what_the_metric_cannot_measure(form):
    rows = form(np.array([[1, 2], [np.nan, 1], [0, 0], [3, 3], [0, -1]]))
    for metric, dropped in (("euclidean", [1]), ("cosine", [1, 2]), ("correlation", [1, 2, 3])):
        [batch] = source_of(rows, "drop", metric=metric)[1]
        assert np.flatnonzero(~batch.kept).tolist() == dropped and batch.values.shape[0] == 5 - len(dropped)


def test_the_cure_for_a_zero_row_works(tmp_path):
    rows, options = BITS.astype(np.float64), {"metric": "cosine", "linkage": "graph"}
    rows[3] = 0
    with pytest.raises(rsdask.InputError, match=r"--missing drop .*--overwrite"):
        rsdask.cluster(rows, tmp_path / "tree", **options)
    tree = rsdask.cluster(rows, tmp_path / "tree", missing="drop", overwrite=True, **options)
    assert np.flatnonzero(tree.labels(n_clusters=4) < 0).tolist() == [3]
    assert (tree.assign(rows[2:5], n_clusters=4) < 0).tolist() == [False, True, False]
