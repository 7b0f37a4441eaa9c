"""The approximate search of sparse rows, made to run on small inputs."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import rsdask
from rsdask.api import cluster_job, make_job
from rsdask.core.sparse_metrics import Lines, lines_of
from rsdask.runtime.plan import plan_job
from rsdask.search import terms
from rsdask.search.lists import empty_lists
from rsdask.spaces.sparse import search
from rsdask.store.arrays import Array
from tests.distances.oracle import assert_same_tree


def documents(n_rows, n_topics=6, seed=0):
    """A few common words, and a topic's own, with signs."""
    rng = np.random.default_rng(seed)
    topics = rng.integers(n_topics, size=n_rows)
    own = 20 + 60 * topics[:, None] + (60 * rng.random((n_rows, 18)) ** 2).astype(int)
    columns = np.hstack([own, rng.integers(20, size=(n_rows, 6))])
    values = rng.uniform(0.2, 1, columns.shape) * np.where(columns % 7, 1, -1)
    return sparse.csr_array((values.ravel(), (np.repeat(np.arange(n_rows), 24), columns.ravel()))), topics


@pytest.fixture
def approximate(monkeypatch):
    monkeypatch.setattr(search, "EXACT_NODES", 100)
    monkeypatch.setattr(search, "SHORTEST_ROWS", 16)
    monkeypatch.setattr(search, "_SMALL_WAVE_RECORDS", 10_000)
    monkeypatch.setitem(search.GROUP_ROWS, "normal", 64)
    monkeypatch.setitem(search.EFFORT, "normal", replace(search.EFFORT["normal"], recall_rows=100))


def level_one_recall(tree, rows):
    """Of the links in the tree, the share that lead to a nearest row."""
    level, dense = tree_level(tree), rows.toarray()
    distances, linked = cdist(dense, dense) + np.diag(np.full(len(dense), np.inf)), np.flatnonzero(level.link >= 0)
    np.testing.assert_allclose(level.distance[linked], distances[linked, level.link[linked]], rtol=1e-9, atol=1e-12)
    return np.mean(level.distance[linked] <= distances.min(axis=1)[linked] * (1 + 1e-9))


def tree_level(tree):
    return tree._tree().run.level(1)


@pytest.mark.parametrize("n_indexed", [1, 25, 90])
def test_a_group_is_measured_as_by_brute_force_padded_or_not(n_indexed):
    dense = documents(90, 2)[0].toarray()
    dense[5], dense[9], dense[11] = dense[4], 0, dense[10] * (1 + 1e-9)
    rows = lines_of(sparse.csr_array(dense))
    columns, values, starts = terms.padded(rows, 16)
    expected = cdist(dense, dense, "sqeuclidean") + np.diag(np.full(90, np.inf))
    expected[n_indexed:, n_indexed:] = np.inf
    for given in (rows, Lines(16 * starts, columns.ravel(), values.ravel())):
        lists = empty_lists(np.arange(90), 5, 0)
        terms.compare(given, terms.squared_lengths(given), np.arange(90), n_indexed, lists)
        np.testing.assert_allclose(lists.squared, np.sort(expected)[:, :5], rtol=1e-9)


def test_a_pair_gets_the_same_bits_in_any_group_and_from_either_end():
    rows, squares = lines_of(documents(120, 2)[0]), {}
    for members in (np.arange(120), np.arange(120)[::-1].copy(), np.arange(0, 120, 15)):
        lists = empty_lists(np.arange(120), 119, 0)
        terms.compare(rows, terms.squared_lengths(rows), members, len(members), lists)
        for row, place in np.argwhere(lists.neighbours >= 0):
            pair, squared = frozenset((row, lists.neighbours[row, place])), lists.squared[row, place]
            assert squares.setdefault(pair, squared) == squared


def test_keys_are_the_heaviest_terms_that_another_row_has():
    rows = lines_of(sparse.csr_array([[9.0, 1, -3, 2], [0, 1, 1, 1], [0, 0, 0, 0]]))
    counts = np.zeros(4, np.int32)
    terms.count_columns(rows.indices, counts)
    keys = terms.heaviest_terms(rows, terms.rarities(counts, 3), 2)
    assert (keys >> 32).tolist() == [[2, 3], [1, 2], [-1, -1]]
    assert keys[0, 0] != keys[1, 1]


def test_a_common_key_is_divided_and_near_rows_mostly_stay_together():
    dense = np.random.default_rng(0).normal(size=(200, 30))
    dense[:, 0] = 50
    rows, keys = lines_of(sparse.csr_array(np.vstack([dense, dense * 1.01 + 0.01]))), np.zeros((400, 1), np.int64)
    terms.divide_common_keys(rows, keys, np.full(30, 400, np.int32), 50, np.uint64(1))
    assert len(np.unique(keys)) == 8
    assert np.mean(keys[:200] == keys[200:]) > 0.9


@pytest.mark.parametrize("linkage", ["midpoint", "ward", "graph"])
def test_every_linkage_finds_the_topics_and_records_a_true_recall(approximate, monkeypatch, linkage):
    monkeypatch.setattr("rsdask.linkages.ward.EXACT_NODES", 60)
    rows, topics = documents(1500)
    rows, topics = sparse.vstack([rows, rows[:40]], format="csr"), np.append(topics, topics[:40])
    searched, find = [], search._search
    monkeypatch.setattr(search, "_search", lambda *given: searched.append(given[1]) or find(*given))
    tree = rsdask.cluster(rows, linkage=linkage, block_rows=1000)
    first = tree.info()["levels"][0]
    assert (first["engine"], first["n_copies"]) == ("terms", 40)
    assert first["blocks"] > 4
    assert len(searched) > (linkage != "graph")
    assert first["recall"] >= 0.95
    assert level_one_recall(tree, rows) == pytest.approx(first["recall"], abs=0.04)
    assert adjusted_rand_score(topics, tree.labels(n_clusters=6)) > (0.8 if linkage == "midpoint" else 0.98)


def test_small_inputs_and_exact_search_stay_exact(monkeypatch):
    rows = documents(300)[0]
    expected = rsdask.cluster(rows, linkage="midpoint")
    monkeypatch.setattr(search, "EXACT_NODES", 100)
    assert expected.info()["levels"][0]["engine"] == "exact"
    assert_same_tree(rsdask.cluster(rows, search="exact", linkage="midpoint"), expected)


def test_rows_that_share_nothing_find_the_shortest(approximate):
    rows = sparse.diags_array(np.random.default_rng(0).uniform(1, 2, 400), format="csr")
    wide = sparse.csr_array((rows.data, rows.indices * 2_000_000, rows.indptr), (400, 10**9))
    wide = sparse.vstack([wide, sparse.csr_array((1, 10**9))], format="csr")
    link = tree_level(rsdask.cluster(wide, linkage="midpoint")).link
    assert np.count_nonzero(link == 400) >= 399


def test_poor_recall_is_measured_and_warned_of(approximate, monkeypatch, caplog):
    monkeypatch.setitem(search.GROUP_ROWS, "normal", 2)
    rows = sparse.csr_array(np.random.default_rng(0).normal(size=(1200, 40)))
    tree = rsdask.cluster(rows, linkage="graph")
    assert "Use --effort high or --search exact" in caplog.text
    nearest = np.argsort(cdist(rows.toarray(), rows.toarray()))[:, 1]
    assert tree.info()["recall"] == pytest.approx(np.mean(tree.neighbours()[np.arange(1200), nearest] > 0), abs=0.15)


def test_a_block_too_large_for_a_task_is_searched_in_parts(approximate, monkeypatch):
    sizes, search_block = [], search._search_block
    monkeypatch.setattr(search.Sizing, "most_records", 2000)
    monkeypatch.setattr(search.Sizing, "blocks", lambda *_: 1)
    monkeypatch.setattr(search, "_search_block", lambda *given: sizes.append(len(given[1])) or search_block(*given))
    rows = documents(1500)[0]
    assert level_one_recall(rsdask.cluster(rows, linkage="graph", block_rows=100), rows) > 0.3
    assert max(sizes) <= 2000


def test_no_task_reads_an_entry_for_every_row(approximate, monkeypatch):
    monkeypatch.setattr("rsdask.store.arrays.CHUNK_VALUES", 2**7)
    rows, longest, read, run_task = documents(3000)[0], [0], Array.read, rsdask.runtime.session._run_task

    def noting(array, *span):
        values = read(array, *span)
        longest.append(len(values) * (len(array) in (3010, 3011)))
        return values

    def watched(*task):
        with monkeypatch.context() as patch:
            patch.setattr(Array, "read", noting)
            return run_task(*task)

    monkeypatch.setattr("rsdask.runtime.session._run_task", watched)
    monkeypatch.setattr("rsdask.spaces.pairwise.sizing.HASHED_BYTES", 2**19)
    rsdask.cluster(sparse.vstack([rows, rows[:10]]), linkage="graph", block_rows=200, workers=1)
    assert 0 < max(longest) < 1500


def test_workers_and_resuming_give_the_same_tree(approximate, client, tmp_path):
    rows, options, seen = documents(600)[0].astype(np.float32), {"metric": "cosine", "block_rows": 400}, set()
    expected = rsdask.cluster(rows, workers=1, **options)

    def stop_at_new_steps(level, stage, done, total):
        if level == 1 and done and (stage, done, total) not in seen and done in (1, total):
            seen.add((stage, done, total))
            raise InterruptedError

    for stops in itertools.count():  # noqa: B007
        try:
            tree = cluster_job(make_job(rows, **options), tmp_path / "resumed", False, stop_at_new_steps)
            break
        except InterruptedError:
            continue
    assert stops > 8
    assert_same_tree(tree, expected)
    assert_same_tree(rsdask.cluster(rows, tmp_path / "store", client, **options), expected)


def test_the_planned_work_grows_with_the_rows_and_a_task_does_not():
    small, large = (
        search.plan_search(rsdask.options.Options("midpoint"), 10**9, n, 120, 4, 15) for n in (10**7, 10**8)
    )
    assert large["pairs"] == 10 * small["pairs"]
    assert large["cost"].task <= 10**9
    rows = sparse.eye_array(40_000, format="csr")
    assert plan_job(make_job(rows, search="exact"))["pairs"] == 40_000 * 39_999 // 2 > plan_job(make_job(rows))["pairs"]
