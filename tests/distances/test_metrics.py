import logging
import os
import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist, cityblock, pdist, squareform
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import rsdask
from rsdask.api import make_job
from rsdask.core.metrics import CODES, canonical
from rsdask.errors import InputError
from rsdask.spaces.metric.measures import Measure
from rsdask.spaces.pairwise import sizing
from rsdask.spaces.sparse.ingest import Preparation
from rsdask.store.folder import Folder
from rsdask.store.store import open_run
from tests.distances.oracle import assert_levels, assert_same_tree, levels_of, oracle_levels


def scipy_distances(a, b, metric):
    return (
        cdist(a != 0, b != 0, metric) if metric == "jaccard" else cdist(a, b, metric.replace("manhattan", "cityblock"))
    )


def rows_for(metric, n_rows, seed=0):
    """Half zeros. Under hamming and jaccard, distances are ratios of small counts, so ties abound."""
    rng = np.random.default_rng(seed)
    values = rng.integers(1, 3, (n_rows, 64)) if metric == "hamming" else rng.normal(size=(n_rows, 64))
    return values * (rng.random(values.shape) < 0.5)


def level_records(store):
    run = open_run(Folder.at(store))
    return [run.level_record(number + 1) for number in range(run.n_levels())]


@pytest.fixture
def no_early_matrix(monkeypatch):
    """Keeps small levels as sets of rows, as large ones are."""
    monkeypatch.setattr(sizing, "TABLE_NODES", 5)
    monkeypatch.setattr(sizing, "ALWAYS_TABLE_NODES", 5)


@pytest.mark.parametrize("metric", CODES)
def test_the_kernels_agree_with_scipy(metric):
    rows = rows_for(metric, 40).astype(float)
    rows[7] = rows[3]
    if metric != "correlation":
        rows[:2] = 0
    expected, measure, dense = scipy_distances(rows, rows[:25], metric), Measure(metric), canonical(rows, metric)
    np.testing.assert_allclose(measure.between(dense, dense[:25]), expected, atol=1e-12)
    np.testing.assert_allclose(
        measure.paired(dense, np.arange(40), np.arange(40) // 2), expected[range(40), np.arange(40) // 2], atol=1e-12
    )
    thin = Preparation(metric)(sparse.csr_array(rows))
    np.testing.assert_allclose(measure.between(thin, thin[:25]), expected, atol=1e-12)


@pytest.mark.parametrize("metric", ["manhattan", "chebyshev", "correlation", "hamming"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_sets_of_rows_follow_the_three_formulas(no_early_matrix, tmp_path, metric, form):
    rows = rows_for(metric, 150)
    tree = rsdask.cluster(form(rows), tmp_path / "store", metric=metric, block_rows=64, linkage="midpoint")
    assert_levels(tree, oracle_levels(scipy_distances(rows, rows, metric)))
    assert level_records(tmp_path / "store")[1]["slots"] == 2


@pytest.mark.parametrize("metric", CODES)
def test_a_small_input_gives_the_first_level_of_its_matrix(metric):
    rows = rows_for(metric, 120)
    expected = oracle_levels(scipy_distances(rows, rows, metric))
    assert rsdask.cluster(rows, metric=metric, linkage="midpoint").labels(level=1).tolist() == expected[0].tolist()


@pytest.mark.parametrize("linkage", ["midpoint", "graph"])
def test_a_function_a_name_and_a_matrix_give_one_tree(linkage):
    rows = np.random.default_rng(0).normal(size=(90, 4)) + 40 * (np.arange(90) % 3)[:, None] ** 2
    rows = np.concatenate([rows, rows[:5]])
    expected = rsdask.cluster(pdist(rows, "cityblock"), metric="precomputed", linkage=linkage)
    assert_same_tree(rsdask.cluster(rows, metric="manhattan", linkage=linkage), expected)
    assert_same_tree(rsdask.cluster(rows, metric=lambda a, b: np.abs(a - b).sum(), linkage=linkage), expected)


def test_a_function_is_called_about_once_for_each_pair():
    calls = []
    rsdask.cluster(
        rows_for("manhattan", 100), metric=lambda a, b: calls.append(0) or cityblock(a, b), linkage="midpoint"
    )
    assert 4950 <= len(calls) <= 5100


def test_a_store_is_not_reused_for_another_function_of_the_same_name(tmp_path):
    rows = rows_for("manhattan", 20)
    for _ in range(2):
        rsdask.cluster(rows, tmp_path / "store", metric=lambda a, b: abs(a - b).sum(), linkage="midpoint")
    with pytest.raises(InputError, match="--overwrite"):
        rsdask.cluster(rows, tmp_path / "store", metric=lambda a, b: abs(a - b).max(), linkage="midpoint")


def test_a_function_gets_sparse_rows_as_sparse_vectors():
    rows = rows_for("manhattan", 15)
    tree = rsdask.cluster(sparse.csr_array(rows), metric=lambda a, b: abs(a - b).sum(), linkage="midpoint")
    assert_same_tree(tree, rsdask.cluster(rows, metric="manhattan", linkage="midpoint"))


def test_a_function_gets_worker_processes_if_it_can_be_pickled():
    lock = threading.Lock()
    functions = {"processes": lambda a, b: abs(a - b).sum(), "threads": lambda a, b: lock and abs(a - b).sum()}
    for executor, function in functions.items():
        job = make_job(np.eye(3000, 2), metric=function)
        assert job.starts_cluster(replace(job.budget(), cores=2)) == (executor == "processes")


def test_a_function_that_workers_cannot_reproduce_stays_in_this_process(client, tmp_path, caplog):
    rows, here = np.random.default_rng(0).normal(size=(40, 3)), os.getpid()

    def metric(a, b):
        return abs(a - b).sum() if os.getpid() == here else abs(a - b).max()

    tree = rsdask.cluster(rows, tmp_path / "store", metric=metric, client=client, linkage="midpoint")
    assert "same distances on the workers" in caplog.text
    assert_same_tree(tree, rsdask.cluster(rows, metric="manhattan", linkage="midpoint"))


def test_a_function_runs_on_workers(client, tmp_path):
    rows = rows_for("manhattan", 70)
    tree = rsdask.cluster(
        rows, tmp_path / "store", client, metric=lambda a, b: abs(a - b).sum(), block_rows=32, linkage="midpoint"
    )
    assert_levels(tree, levels_of(rsdask.cluster(rows, metric="manhattan", linkage="midpoint")))


@pytest.mark.parametrize("alpha", [1.5, 30])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_sets_keep_copies_together_and_match_the_matrix(no_early_matrix, form, alpha):
    rows = rows_for("manhattan", 90)[np.random.default_rng(1).integers(90, size=200)]
    expected = rsdask.cluster(pdist(rows, "cityblock"), metric="precomputed", alpha=alpha, linkage="midpoint")
    assert_same_tree(
        rsdask.cluster(form(rows), metric="manhattan", alpha=alpha, block_rows=50, linkage="midpoint"), expected
    )


def test_rows_with_the_same_nonzero_columns_are_copies_under_jaccard():
    which = np.arange(300) % 7
    rows = rows_for("jaccard", 7)[which] * np.random.default_rng(0).uniform(1, 2, (300, 64))
    assert (
        rsdask.cluster(rows, metric="jaccard", alpha=9, linkage="midpoint").labels(level=1).tolist() == which.tolist()
    )


@pytest.mark.parametrize("metric", ["manhattan", "hamming"])
def test_approximate_search_in_blocks_measures_its_recall(monkeypatch, tmp_path, metric):
    monkeypatch.setattr(sizing, "_CHEAP_WORK", 1e5)
    monkeypatch.setattr(sizing, "MOST_SLOTS", 2)
    monkeypatch.setattr(sizing, "ALWAYS_TABLE_NODES", 30)
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1500, 4)) @ rng.normal(size=(4, 40))
    rows = np.round(rows) if metric == "hamming" else rows
    tree = rsdask.cluster(rows, tmp_path / "store", metric=metric, block_rows=700, search="cells", linkage="midpoint")
    records = level_records(tmp_path / "store")
    assert records[0]["blocks"] > 1
    assert all(record["recall"] >= 0.95 for record in records)
    assert (records[1]["thinned"], records[2]["thinned"]) == (False, True)
    exact = rsdask.cluster(rows, metric=metric, search="exact", linkage="midpoint")
    assert adjusted_rand_score(exact.labels(level=1), tree.labels(level=1)) > 0.95


def test_a_block_is_searched_exactly_where_euclidean_candidates_mislead(monkeypatch, tmp_path):
    monkeypatch.setattr(sizing, "_CHEAP_WORK", 4e7)
    rows = np.random.default_rng(0).normal(size=(1200, 200))
    tree = rsdask.cluster(rows, tmp_path / "store", metric="chebyshev", linkage="midpoint")
    first = level_records(tmp_path / "store")[0]
    assert (first["engine"], first["recall"], first["blocks"]) == ("exact", 1, 1)
    assert_same_tree(tree, rsdask.cluster(pdist(rows, "chebyshev"), metric="precomputed", linkage="midpoint"))


def test_pynndescent_is_asked_under_the_metric_itself(tmp_path, monkeypatch):
    """It would compile for minutes under this metric, in every process, so an exact search takes its place."""
    asked = []

    def descend(floats, n_neighbours, seed, metric):
        asked.append(metric)
        return NearestNeighbors(n_neighbors=n_neighbours, metric=metric).fit(floats).kneighbors(floats)[1]

    monkeypatch.setattr("rsdask.search.descent._descend", descend)
    rows = np.random.default_rng(0).normal(size=(400, 5))
    tree = rsdask.cluster(rows, tmp_path / "store", metric="manhattan", search="pynndescent", linkage="midpoint")
    assert level_records(tmp_path / "store")[0]["engine"] == "pynndescent" and set(asked) == {"manhattan"}
    assert_same_tree(tree, rsdask.cluster(rows, metric="manhattan", linkage="midpoint"))


def test_a_failing_search_is_told_and_its_negative_squares_are_counted(monkeypatch, tmp_path, caplog):
    """Supporting nodes that are truly nearest never give a negative square; it takes missed neighbours."""
    monkeypatch.setattr(sizing, "_CHEAP_FUNCTION_ROWS", 600)
    table = squareform(np.random.default_rng(0).random(700 * 699 // 2) ** 0.1)
    # Pairs along the line look nearest by their coordinates, and hide that they are far nearer to another pair.
    pair = np.arange(700) // 2
    table[pair[:, None] == pair] = 0.3
    table[np.abs(pair[:, None] - pair) == 175] = 0.001
    np.fill_diagonal(table, 0)
    with caplog.at_level(logging.INFO, "rsdask"):
        tree = rsdask.cluster(
            np.arange(700)[:, None],
            tmp_path / "store",
            metric=lambda a, b: table[int(a[0]), int(b[0])],
            linkage="midpoint",
        )
    records = level_records(tmp_path / "store")
    assert records[0]["recall"] < 0.9
    assert "--search exact" in caplog.text
    assert records[1]["n_negative"] > 0
    assert "had a negative square" in caplog.text
    assert tree.linkage()[:, 2].min() >= 0


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (lambda a, b: np.exp(-cityblock(a, b)), "looks like a similarity"),
        (lambda a, b: np.maximum(a - b, 0).sum(), "not symmetric"),
        (lambda a, b: -cityblock(a, b), "0 or more"),
        (lambda a, b: np.nan, "returned nan"),
        (lambda a, b: a - b, "one finite number"),
        (lambda a, b: np.inf if a[0] != b[0] else 0, "returned inf"),
    ],
)
def test_a_function_that_is_no_distance_is_refused(metric, message):
    with pytest.raises(InputError, match=message):
        rsdask.cluster(rows_for("manhattan", 20), metric=metric)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_rows_that_a_metric_cannot_measure_are_refused(form):
    rows = rows_for("correlation", 20)
    with pytest.raises(InputError, match="cannot be squared"):
        rsdask.cluster(form(rows * 1e200), metric="manhattan")
    with pytest.raises(InputError, match=r"ward keeps variance low.*--metric hamming"):
        rsdask.cluster(form(rows), metric="hamming", linkage="ward", as_is=True)
    for constant in (0, 0.1):
        rows[13] = constant
        with pytest.raises(InputError, match=r"Row 13 .* is constant"):
            rsdask.cluster(form(rows), metric="correlation")


def test_unsigned_rows_do_not_wrap_around():
    rows = np.random.default_rng(0).integers(256, size=(60, 30), dtype=np.uint8)
    expected = oracle_levels(squareform(pdist(rows.astype(float), "cityblock")))
    assert_levels(rsdask.cluster(rows, metric="manhattan", linkage="midpoint"), expected)
    assert_levels(rsdask.cluster(rows, metric=lambda a, b: np.abs(a - b).sum(), linkage="midpoint"), expected)
