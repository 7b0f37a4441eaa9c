import pickle
import shutil
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, is_monotonic, is_valid_linkage, leaves_list

import rsdask
from benchmarks.regular_store import write_regular_store
from rsdask.store import arrays
from rsdask.tree import stored
from rsdask.tree.merges import merge_matrix
from tests.queries.data import blobs, by_first

DROPPED = [0, 1, 17, 63, 64, 89]


@pytest.fixture(scope="module", params=["midpoint", "ward", "graph"])
def tree(request):
    # Rounded, so that many links are equally long.
    return rsdask.cluster(blobs(90, 2)[0].round(), linkage=request.param)


@pytest.fixture(scope="module")
def gapped():
    rows = blobs(90)[0]
    whole = rsdask.cluster(np.delete(rows, DROPPED, axis=0))
    rows[DROPPED, 1] = np.nan
    return rsdask.cluster(rows, missing="drop"), whole


def test_every_cut_is_scipys_cut_of_the_linkage(tree):
    matrix = tree.linkage()
    assert is_valid_linkage(matrix) and is_monotonic(matrix)
    for count in range(1, 91):
        expected = by_first(fcluster(matrix, count, "maxclust"))
        assert np.array_equal(tree.labels(n_clusters=count), expected)
        assert np.array_equal(tree.sizes(n_clusters=count), np.bincount(expected))
    for level, count in enumerate(tree.n_clusters, 1):
        assert np.array_equal(tree.labels(level=level), tree.labels(n_clusters=count))
    assert np.array_equal(tree.labels(), tree.labels(n_clusters=tree.info()["suggested_clusters"]))


def test_the_merges_above_a_cut_give_the_coarser_cuts(tree):
    for count in (2, 7, tree.n_clusters[0], 60, 90):
        matrix, labels = merge_matrix(tree._tree(), tree._tree().cut(n_clusters=count)), tree.labels(n_clusters=count)
        for fewer in range(1, count):
            assert np.array_equal(by_first(fcluster(matrix, fewer, "maxclust")[labels]), tree.labels(n_clusters=fewer))


def test_clusters_are_stretches_of_the_leaf_order(tree):
    order = tree.leaf_order()
    assert np.array_equal(order, leaves_list(tree.linkage()))
    for count in (2, 9, 50):
        assert np.count_nonzero(np.diff(tree.labels(n_clusters=count)[order])) == count - 1


@pytest.mark.parametrize(
    ("cut", "message"),
    [
        ({"level": 0}, "at least 1"),
        ({"level": 99}, "no level 99; choose one from 1 to"),
        ({"level": 1.0}, "whole number"),
        ({"n_clusters": True}, "whole number"),
        ({"n_clusters": 85}, "from 1 to 84"),
        ({"level": 1, "n_clusters": 2}, "not both"),
    ],
)
def test_a_cut_that_does_not_exist_is_refused(gapped, cut, message):
    with pytest.raises(rsdask.InputError, match=message):
        gapped[0].labels(**cut)


@pytest.mark.parametrize("step", [1, 2, 7, 64, 1000])
def test_dropped_rows_keep_their_place_in_any_batch(gapped, step, monkeypatch):
    monkeypatch.setattr(stored, "BATCH_ROWS", step)
    tree, whole = gapped
    for count in (3, tree.n_clusters[0], 70):
        cut = tree._tree().cut(n_clusters=count)
        labels = cut.labels()
        assert np.flatnonzero(labels == -1).tolist() == DROPPED
        assert np.array_equal(labels[labels >= 0], whole.labels(n_clusters=count))


def test_walking_agrees_with_the_labels(gapped):
    tree = gapped[0]
    table = np.column_stack([tree.labels(level=at + 1) for at in range(len(tree.n_clusters))])
    assert [tree.path(row) for row in range(90)] == table.tolist()
    assert sorted(tree.leaf_order()) == np.flatnonzero(table[:, 0] >= 0).tolist()
    for at, count in enumerate(tree.n_clusters):
        for cluster in range(count):
            rows = np.flatnonzero(table[:, at] == cluster)
            assert np.array_equal(tree.members(cluster, level=at + 1), rows)
            assert np.array_equal(tree.children(cluster, at + 1), np.unique(table[rows, at - 1]) if at else rows)
            assert tree.parent(cluster, at + 1) == (table[rows[0], at + 1] if count > 1 else None)
    for refused in (lambda: tree.path(90), lambda: tree.parent(-1, 1), lambda: tree.members(3, n_clusters=3)):
        with pytest.raises(rsdask.InputError, match="from 0 to"):
            refused()


@pytest.mark.parametrize("n_rows", [1, 2])
def test_the_smallest_trees_answer_everything(n_rows, capsys):
    rows = np.arange(2.0 * n_rows).reshape(n_rows, 2)
    tree = rsdask.cluster(rows)
    assert tree.linkage().shape == (n_rows - 1, 4)
    assert tree.leaf_order().tolist() == tree.members(0, level=1).tolist() == list(range(n_rows))
    assert tree.representatives(level=1).tolist() == [0]
    assert tree.assign(rows + 0.1, level=1).tolist() == [0] * n_rows
    assert tree.scores([7] * n_rows)[-1]["ari"] == 1
    tree.export(None, "newick")
    assert capsys.readouterr().out == ["0;\n", "(0:2.82842712475,1:2.82842712475);\n"][n_rows - 1]


def test_an_unfinished_store_gives_only_its_committed_levels(tmp_path, caplog):
    tree = rsdask.open(write_regular_store(tmp_path / "store", 100, n_levels=2))
    assert (tree.complete, tree.n_clusters, tree.info()["complete"]) == (False, [25, 7], False)
    assert "unfinished" in repr(tree)
    assert np.array_equal(tree.labels(level=2), np.arange(100) // 16)
    assert "unfinished" in caplog.text
    for refused in (tree.labels, tree.linkage, lambda: tree.labels(level=3), lambda: tree.labels(n_clusters=6)):
        with pytest.raises(rsdask.InputError, match=r"unfinished.*rsdask run"):
            refused()


def test_a_pickle_carries_a_tree_in_memory_and_refers_to_one_on_disk(tmp_path):
    rows = blobs(300, 20)[0]
    in_memory, on_disk = rsdask.cluster(rows), rsdask.cluster(rows, tmp_path / "store")
    expected, pickles = in_memory.labels(level=2), [pickle.dumps(in_memory), pickle.dumps(on_disk)]
    del in_memory
    assert len(pickles[1]) < 5000 < rows.nbytes < len(pickles[0])
    for content in pickles:
        assert np.array_equal(pickle.loads(content).assign(rows, level=2), expected)


@pytest.mark.parametrize("deleted", [False, True])
def test_another_tree_at_the_same_path_is_noticed(tmp_path, deleted):
    tree = rsdask.cluster(blobs(50)[0], tmp_path / "store")
    if deleted:
        shutil.rmtree(tmp_path / "store")
    rsdask.cluster(blobs(50, seed=1)[0], tmp_path / "store", overwrite=True)
    with pytest.raises(rsdask.RsdaskError, match="Open it again"):
        tree.labels(level=1)


def answers(store):
    tree = rsdask.open(store)
    return [tree.labels(n_clusters=count).tolist() for count in (2, 7, 25, 60)], tree.linkage().tolist(), tree.path(99)


@pytest.mark.parametrize("damage", ["delete", "truncate", "flip", "swap"])
def test_damage_never_gives_wrong_labels(tmp_path, monkeypatch, damage):
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 32)
    store = write_regular_store(tmp_path / "store", 100)
    expected, n_noticed = answers(store), 0
    for file in sorted(path for path in store.rglob("*") if path.is_file()):
        content = file.read_bytes()
        if damage == "swap" and file.name in ("c.0", "zarr.json"):
            continue
        flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:] if len(content) > 8 else content[::-1]
        file.unlink()
        if damage != "delete":
            other = (file.parent / "c.0").read_bytes() if damage == "swap" else b""
            file.write_bytes({"truncate": content[:-1], "flip": flipped, "swap": other}[damage])
        try:
            assert answers(store) == expected
        except rsdask.RsdaskError:
            n_noticed += 1
        file.write_bytes(content)
    assert n_noticed >= 6


def test_labels_stream_without_holding_the_first_level(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 2**13)
    monkeypatch.setattr(stored, "BATCH_ROWS", 2**13)
    n_rows = 2**20
    tree = rsdask.open(write_regular_store(tmp_path / "store", n_rows))
    tree.export(tmp_path / "warm.npy", level=9)
    tracemalloc.start()
    tree.export(tmp_path / "labels.npy", n_clusters=64)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n_rows  # level 1's parents alone take four bytes a row
    assert np.array_equal(np.load(tmp_path / "labels.npy"), np.arange(n_rows) // 2**14)


def test_reading_labels_loads_no_compiler_and_no_frames(tmp_path):
    store = write_regular_store(tmp_path / "store", 100)
    program = (
        "import sys, rsdask; tree = rsdask.open(sys.argv[1]); tree.labels(n_clusters=60); tree.info(); "
        "tree.export(None, 'levels'); print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", program, store], capture_output=True, text=True, check=True)
    assert not {"numba", "pandas", "scipy", "zarr", "dask"} & set(done.stderr.split())


def test_a_notebook_shows_the_inputs_name_as_text(tmp_path):
    np.save(path := tmp_path / "<img src=x>&.npy", blobs(40)[0])
    tree = rsdask.cluster(path)
    assert "&lt;img src=x&gt;&amp;" in tree._repr_html_() and "<img" not in tree._repr_html_()
    assert tree._repr_html_().count("<tr>") == len(tree.n_clusters) + 1
    assert f"40 rows, graph linkage, n_clusters={tree.n_clusters}" in repr(tree)


def test_merges_agree_with_the_cuts_however_large_the_rows_are():
    tree = rsdask.cluster(blobs(150)[0] * 1e20)
    matrix = tree.linkage()
    for count in range(2, 30):
        assert np.array_equal(by_first(fcluster(matrix, count, "maxclust")), tree.labels(n_clusters=count))


def test_labels_load_no_reader_and_no_compiler(tmp_path):
    rsdask.cluster(np.random.default_rng(0).random((50, 2)), tmp_path / "tree")
    program = "import rsdask, sys; rsdask.open(sys.argv[1]).labels(n_clusters=3); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program, tmp_path / "tree"], text=True).split()
    assert not {"numba", "pandas", "pyarrow", "scipy"} & set(loaded)
