import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import rsdask
from rsdask.core.sparse_metrics import squared_euclidean
from rsdask.errors import InputError
from tests.distances.oracle import assert_levels, assert_same_tree, levels_of


def documents(seed, n_rows=260, n_features=300):
    """A few columns are in most rows and most columns in few, as words are."""
    rng = np.random.default_rng(seed)
    present = rng.random((n_rows, n_features)) < 3 / np.arange(1, n_features + 1)
    return rng.uniform(0.1, 2, present.shape) * present


@pytest.mark.parametrize("offset", [0, 1e7])
def test_squared_distances_keep_their_digits(offset):
    rows = documents(0, 60)
    rows[:, 0] += offset
    rows[5], rows[9] = rows[4], 0
    found = squared_euclidean(sparse.csr_array(rows), sparse.csr_array(rows[:20]))
    np.testing.assert_allclose(found, cdist(rows, rows[:20], "sqeuclidean"), rtol=1e-9, atol=0)


@pytest.mark.parametrize("linkage", ["midpoint", "ward", "graph"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("block_rows", [None, 48])
def test_sparse_rows_give_the_tree_of_dense_rows(linkage, metric, block_rows):
    rows = documents(1)
    rows[200:, 250] += 50
    rows = np.concatenate([rows, rows[:30], rows[:3]])
    tree = rsdask.cluster(sparse.csr_array(rows), linkage=linkage, metric=metric, block_rows=block_rows)
    assert_same_tree(tree, rsdask.cluster(rows, linkage=linkage, metric=metric))


def test_counts_with_ties_and_empty_rows_give_the_tree_of_dense_rows():
    rows = np.random.default_rng(0).poisson(0.08, (300, 40)).astype(np.int16)
    assert_levels(
        rsdask.cluster(sparse.csc_matrix(rows), block_rows=70, linkage="midpoint"),
        levels_of(rsdask.cluster(rows, linkage="midpoint")),
    )


@pytest.mark.parametrize("scale", ["minmax", "standard"])
def test_scaling_gives_the_tree_of_dense_rows(scale):
    rows = documents(2, 120) * np.random.default_rng(0).uniform(-100, 100, 300)
    assert_same_tree(
        rsdask.cluster(sparse.csr_array(rows), scale=scale, linkage="midpoint"),
        rsdask.cluster(rows, scale=scale, linkage="midpoint"),
    )
    with pytest.raises(InputError, match="makes sparse rows dense"):
        rsdask.cluster(sparse.csr_array(rows), scale=scale, metric="cosine", linkage="midpoint")


def test_a_billion_columns_cost_no_memory():
    narrow = sparse.csr_array(documents(3, 150))
    wide = sparse.csr_array((narrow.data, narrow.indices * 3_000_000, narrow.indptr), (150, 10**9))
    expected = rsdask.cluster(narrow, metric="cosine", linkage="midpoint")
    tracemalloc.start()
    tree = rsdask.cluster(wide, metric="cosine", linkage="midpoint")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_same_tree(tree, expected)
    assert peak < 50e6


def test_workers_give_the_same_tree_from_a_file(client, tmp_path):
    rows = sparse.csr_array(documents(4, 150).astype(np.float32))
    sparse.save_npz(tmp_path / "rows.npz", rows)
    tree = rsdask.cluster(
        tmp_path / "rows.npz", tmp_path / "store", client, metric="cosine", block_rows=40, linkage="midpoint"
    )
    assert_same_tree(tree, rsdask.cluster(rows, metric="cosine", linkage="midpoint"))


@pytest.mark.parametrize("linkage", ["midpoint", "ward", "graph"])
@pytest.mark.parametrize("rows", [np.ones((1, 3)), np.eye(2), np.zeros((50, 4)), np.eye(40)])
def test_the_smallest_and_emptiest_inputs_give_the_tree_of_dense_rows(rows, linkage):
    assert (
        rsdask.cluster(sparse.csr_array(rows), linkage=linkage).n_clusters
        == rsdask.cluster(rows, linkage=linkage).n_clusters
    )


def test_the_users_matrix_is_left_as_it_was():
    rows = sparse.csr_array(([2.0, 0.0, 1.0, 3.0, 4.0], [2, 1, 0, 1, 0], [0, 3, 4, 5]), (3, 3))
    rsdask.cluster(rows, metric="cosine")
    assert (rows.data.tolist(), rows.indices.tolist()) == ([2, 0, 1, 3, 4], [2, 1, 0, 1, 0])


def test_bad_rows_are_named():
    rows = documents(5, 40)
    rows[17] = 0
    with pytest.raises(InputError, match=r"Row 17 .* all zeros"):
        rsdask.cluster(sparse.csr_array(rows), metric="cosine")
    rows[23, 5] = np.inf
    with pytest.raises(InputError, match="row 23"):
        rsdask.cluster(sparse.csr_array(rows))
    with pytest.raises(InputError, match="no rows"):
        rsdask.cluster(sparse.csr_array((0, 4)))
