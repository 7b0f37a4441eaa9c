import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import rsdask
from rsdask.errors import InputError
from rsdask.linkages import ward
from tests.distances.oracle import assert_levels, assert_same_tree, levels_of, oracle_levels


def cluster(matrix, linkage="midpoint", **options):
    return rsdask.cluster(matrix, metric="precomputed", linkage=linkage, **options)


def points(seed, n_rows=200, n_features=3):
    return np.random.default_rng(seed).normal(size=(n_rows, n_features))


def blobs(n_rows=240, gap=30):
    classes = np.arange(n_rows) % 4
    return points(0, n_rows) + gap * np.array([[0, 0, 0], [1, 0, 0], [4, 0, 0], [4, 2, 0]])[classes], classes


@pytest.mark.parametrize("seed", range(12))
def test_euclidean_distances_give_the_tree_of_the_coordinates(seed):
    rng = np.random.default_rng(seed)
    rows = points(seed, rng.integers(2, 260), rng.integers(1, 20)) * 10.0 ** rng.integers(-20, 20)
    if seed % 2:
        rows = rows[rng.integers(len(rows), size=len(rows))]
    options = {"alpha": rng.choice([1.2, 1.5, 2, 5]), "seed": seed}
    matrix = pdist(rows) if seed % 3 == 0 else squareform(pdist(rows))
    tree = cluster(matrix, block_rows=rng.choice([32, 100, 1000]), **options)
    assert_levels(tree, levels_of(rsdask.cluster(rows, linkage="midpoint", **options)))


@pytest.mark.parametrize("linkage", ["midpoint", "ward", "graph"])
def test_every_linkage_gives_the_merges_of_the_coordinates(linkage):
    rows = np.concatenate([blobs()[0], blobs()[0][:9], points(1, 14) / 10 + 200])
    assert_same_tree(cluster(pdist(rows), linkage=linkage, block_rows=64), rsdask.cluster(rows, linkage=linkage))


def test_ward_in_rounds_gives_the_merges_of_the_coordinates(monkeypatch):
    monkeypatch.setattr(ward, "EXACT_NODES", 20)
    rows = points(3, 300)
    assert_same_tree(cluster(pdist(rows), linkage="ward", block_rows=40), rsdask.cluster(rows, linkage="ward"))


def test_ties_on_a_grid_are_broken_as_for_coordinates():
    rows = np.indices((13, 11)).reshape(2, -1).T @ np.array([[1, 1], [1, -1]])
    assert_levels(cluster(pdist(rows), seed=4), levels_of(rsdask.cluster(rows, seed=4, linkage="midpoint")))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("absent", [0, 0.3, 0.9])
def test_any_distances_follow_the_three_formulas(seed, absent):
    rng = np.random.default_rng(seed)
    values = rng.uniform(1, 2, 90 * 89 // 2) ** 8
    matrix = squareform(np.where(rng.random(len(values)) < absent, np.inf, values))
    expected = oracle_levels(matrix)
    assert_levels(cluster(matrix, block_rows=32), expected)
    assert_levels(cluster(sparse.csr_array(np.triu(np.nan_to_num(matrix, posinf=0)))), expected)


@pytest.mark.parametrize("linkage", ["midpoint", "graph"])
@pytest.mark.parametrize("as_sparse", [False, True])
def test_parts_that_are_infinitely_far_apart_are_reported_and_kept_apart(caplog, linkage, as_sparse):
    rows, classes = blobs(80)
    matrix = np.where(classes[:, None] == classes, squareform(pdist(rows)), 0 if as_sparse else np.inf)
    tree = cluster(sparse.csr_array(matrix) if as_sparse else matrix, linkage=linkage)
    assert "4 parts stay infinitely far apart" in caplog.text
    assert tree.labels(n_clusters=4).tolist() == classes.tolist()
    assert np.isfinite(tree.linkage()).all()


def test_a_knn_graph_needs_only_one_direction_and_graph_linkage_finds_its_classes():
    rows, classes = blobs(400, gap=6)
    tree = cluster(kneighbors_graph(rows, 10, mode="distance"), linkage="graph")
    assert tree.labels(level=1).tolist() == rsdask.cluster(rows, linkage="midpoint").labels(level=1).tolist()
    assert adjusted_rand_score(classes, tree.labels(n_clusters=4)) > 0.95


@pytest.mark.parametrize("linkage", ["midpoint", "graph"])
@pytest.mark.parametrize("form", ["square", "knn"])
def test_rows_at_distance_zero_are_never_split(form, linkage):
    which = np.random.default_rng(0).integers(12, size=200)
    rows = points(0, 12)[which]
    if form == "square":
        matrix = squareform(pdist(rows))
    else:
        # Each row lists one other copy and no more, so only a chain of stored zeros holds them together.
        order = np.argsort(which, kind="stable")
        matrix = sparse.coo_array((np.linalg.norm(np.diff(rows[order], axis=0), axis=1), (order[:-1], order[1:])))
        matrix.resize((200, 200))
    tree = cluster(matrix, alpha=50, linkage=linkage, block_rows=64)
    assert adjusted_rand_score(which, tree.labels(level=1)) == 1


@pytest.mark.parametrize("linkage", ["midpoint", "ward", "graph"])
@pytest.mark.parametrize("matrix", [[[0.0]], [3.0], np.zeros((70, 70)), 1 - np.eye(40, dtype=np.uint8)])
def test_the_smallest_and_flattest_matrices_give_whole_trees(matrix, linkage):
    tree = cluster(np.array(matrix), linkage=linkage)
    assert tree.n_clusters[-1] == 1
    n_rows = len(tree.labels(level=1))
    assert tree.labels(n_clusters=n_rows).tolist() == list(range(n_rows))


def test_a_sparse_matrix_without_entries_is_all_parts(caplog):
    assert cluster(sparse.csr_array((5, 5))).n_clusters == [1]
    assert "5 parts" in caplog.text


@pytest.mark.parametrize("linkage", ["midpoint", "ward"])
def test_workers_reduce_the_tiles_to_the_same_tree(client, tmp_path, linkage):
    matrix = squareform(pdist(points(5, 150), "cityblock")).astype(np.float32)
    np.save(tmp_path / "matrix.npy", matrix)
    tree = cluster(tmp_path / "matrix.npy", store=tmp_path / "store", client=client, block_rows=40, linkage=linkage)
    assert_same_tree(tree, cluster(matrix, linkage=linkage))


def test_a_store_is_kept_for_the_same_matrix_and_refused_for_another(tmp_path):
    matrix = squareform(pdist(points(0, 30)))
    first = cluster(matrix, store=tmp_path / "store")
    assert cluster(matrix.copy(), store=tmp_path / "store").n_clusters == first.n_clusters
    matrix[29, 3] = matrix[3, 29] = 1
    with pytest.raises(InputError, match="other data"):
        cluster(matrix, store=tmp_path / "store")


def test_ward_refuses_distances_that_are_not_all_there():
    with pytest.raises(InputError, match=r"ward needs every distance.*is sparse"):
        cluster(sparse.csr_array(1 - np.eye(3)), linkage="ward")
    with pytest.raises(InputError, match=r"ward needs every distance.*infinite"):
        cluster(np.array([1, np.inf, 2]), linkage="ward")
