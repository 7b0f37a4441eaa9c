"""Whole runs against the paper: its plain reading, and its published results."""

import csv

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, is_monotonic, is_valid_linkage, to_tree
from sklearn.metrics import rand_score

import rsdask
from rsdask.core.cuts import number_by_first
from tests.oracle import all_levels, rs_levels


@pytest.mark.parametrize("block_rows", [None, 40])
@pytest.mark.parametrize(("width", "alpha"), [(1, 1.5), (2, 3.0), (7, 1.5), (20, 1.5), (20, 4.0)])
def test_every_level_equals_the_oracle(width, alpha, block_rows):
    rows = np.random.default_rng(width).standard_normal((300, width))
    tree = rsdask.cluster(rows, search="exact", alpha=alpha, block_rows=block_rows, linkage="midpoint")
    assert all_levels(tree) == rs_levels(rows, alpha)


@pytest.mark.parametrize("block_rows", [None, 40])
@pytest.mark.parametrize(("width", "values", "seed"), [(2, 16, 0), (2, 16, 5), (10, 2, 1)])
def test_ties_and_copies_equal_the_oracle(width, values, seed, block_rows):
    rows = np.random.default_rng(0).integers(0, values, (300, width))
    assert all_levels(rsdask.cluster(rows, seed=seed, block_rows=block_rows, linkage="midpoint")) == rs_levels(
        rows, seed=seed
    )


@pytest.mark.parametrize("width", [3, 20])
def test_a_cluster_of_processes_equals_the_oracle(client, width):
    rows = np.random.default_rng(1).standard_normal((250, width)).astype(np.float32)
    tree = rsdask.cluster(rows, client=client, search="exact", metric="cosine", block_rows=100, linkage="midpoint")
    assert all_levels(tree) == rs_levels(rows, cosine=True)


def test_scaling_equals_scaling_by_hand():
    rows = np.random.default_rng(2).standard_normal((200, 4)) * [1, 1e3, 1e-3, 0] + 7
    varying = rows[:, :3]
    assert all_levels(rsdask.cluster(rows, scale="standard", linkage="midpoint")) == rs_levels(
        varying / varying.std(axis=0)
    )
    assert all_levels(rsdask.cluster(rows, scale="minmax", linkage="midpoint")) == rs_levels(
        varying / np.ptp(varying, axis=0)
    )


@pytest.mark.parametrize("values", [6, 10**6])
def test_every_cut_exists_nests_and_matches_scipy(values):
    tree = rsdask.cluster(np.random.default_rng(3).integers(0, values, (120, 2)), linkage="midpoint")
    matrix, finer = tree.linkage(), np.arange(120)
    assert is_valid_linkage(matrix) and is_monotonic(matrix) and to_tree(matrix).count == 120
    for count in range(120, 0, -1):
        labels = tree.labels(n_clusters=count)
        assert labels.max() + 1 == count
        assert len(set(zip(finer, labels, strict=True))) == finer.max() + 1
        assert np.array_equal(labels, number_by_first(fcluster(matrix, count, "maxclust")))
        finer = labels


@pytest.mark.parametrize(
    ("name", "scale", "counts", "rand"),
    [
        ("iris", "minmax", {3}, (0.957, 0.957)),
        ("wine", "none", {5}, (0.733, 0.733)),
        ("ecoli", "none", {3}, (0.875, 0.875)),
        ("dermatology", "minmax", {6}, (0.909, 0.909)),
        ("glass", "minmax", {14}, (0.727, 0.727)),
        ("mfeat-fourier", "none", {10}, (0.903, 0.903)),
        ("optdigits", "none", {18, 19}, (0.947, 0.951)),
        ("synthetic-control", "none", {12}, (0.874, 0.874)),
    ],
)
def test_the_papers_data_sets(shared, name, scale, counts, rand):
    path = shared / "data" / "uci" / f"{name}.csv"
    tree = rsdask.cluster(path, exclude=["label"], scale=scale, linkage="midpoint")
    (count,) = counts & set(tree.n_clusters)
    classes = [row["label"] for row in csv.DictReader(path.read_text().splitlines())]
    assert rand[0] <= round(rand_score(classes, tree.labels(n_clusters=count)), 3) <= rand[1]
