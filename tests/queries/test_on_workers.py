"""Queries on a real cluster give what they give in one process."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import rsdask
from rsdask.cli import main
from rsdask.runtime.clusters import opening
from rsdask.spaces.queries import Limits
from rsdask.tree import stored, workers
from rsdask.tree.assigning import tasks
from rsdask.usage import Meter
from tests.jobs.home import Home
from tests.queries.data import blobs


@pytest.fixture(scope="module")
def frame():
    rows = blobs(700, 10)[0]
    rows[[0, 255, 256, 599, 650], 0] = np.nan
    return pd.DataFrame(rows).add_prefix("x").assign(name=[f"r{at}" for at in range(700)])


@pytest.fixture(scope="module")
def tree(frame, tmp_path_factory):
    return rsdask.cluster(frame[:600], tmp_path_factory.mktemp("workers") / "tree", id_column="name", missing="drop")


@pytest.fixture(autouse=True)
def small_tasks(monkeypatch):
    """These sizes are all chosen in this process."""
    monkeypatch.setattr(workers, "TASK_ROWS", 100)
    monkeypatch.setattr(stored, "BATCH_ROWS", 256)
    monkeypatch.setattr(tasks, "INDEXED_TASK_ROWS", 256)
    monkeypatch.setattr(tasks, "SENT_BYTES", 0)
    monkeypatch.setattr("rsdask.inputs.parts.part_bytes", lambda _: 20_000)
    monkeypatch.setattr(Limits, "block_rows", lambda *_: 64)


def test_labels_are_the_same_under_every_kind_of_cut(tree, client):
    assert tree.n_clusters[0] > workers.TASK_ROWS
    for count in (3, tree.n_clusters[0] - 7, tree.n_clusters[0], 500):
        assert np.array_equal(tree.labels(n_clusters=count, client=client), tree.labels(n_clusters=count))
    assert sorted(tree._run.folder.names()) == ["input", "levels", "neighbours", "zarr.json"]


@pytest.mark.parametrize("what", ["labels", "levels", "clusters"])
def test_a_folder_of_parts_holds_the_table(tree, client, tmp_path, what):
    cut = {} if what == "levels" else {"n_clusters": 300}
    tree.export(tmp_path / "one.parquet", what, **cut)
    tree.export(f"{tmp_path}/here/", what, **cut)
    tree.export(f"{tmp_path}/there/", what, **cut, client=client)
    for name in ("here", "there"):
        assert pq.read_table(tmp_path / name).equals(pq.read_table(tmp_path / "one.parquet"))
    first, *parts = sorted(path.name for path in (tmp_path / "there").iterdir())
    assert first == "_SUCCESS" and all(name.startswith("part-") for name in parts)
    assert what == "clusters" or len(parts) == 3


def test_a_folder_is_filled_once_and_never_left_half_done(tree, frame, tmp_path):
    parts, store = tmp_path / "parts", tree._tree().store
    frame.drop(columns="x3").to_csv(tmp_path / "bad.csv", index=False)
    assert main(["assign", store, str(tmp_path / "bad.csv"), "-o", f"{parts}/"]) == 2
    assert not list(parts.iterdir())
    for name in ("_rsdask_unfinished", "part-00000007.parquet", "notes.txt"):
        (parts / name).write_text("left by a kill")
    tree.export(f"{parts}/")
    assert (parts / "notes.txt").exists() and not (parts / "part-00000007.parquet").exists()
    for path, message in [(parts, "not an empty folder"), (f"{store}/run-1/new", "files of a store")]:
        with pytest.raises(rsdask.InputError, match=message):
            tree.export(f"{path}/")


def test_few_clusters_are_summed_where_their_rows_lie(tree, client):
    found, expected = (tree.cluster_table(n_clusters=4, **where).to_pandas() for where in ({"client": client}, {}))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-12)


def test_new_rows_keep_their_ids_and_gaps_with_and_without_an_index(frame, client, tmp_path):
    tree, new = (
        rsdask.cluster(frame[:600], tmp_path / "tree", id_column="name", missing="drop"),
        tmp_path / "new.parquet",
    )
    frame.to_parquet(new, row_group_size=100)
    command, where = (
        ["assign", str(tmp_path / "tree"), str(new), "-k", "50", "-o"],
        ["--scheduler", client.scheduler.address],
    )
    assert main([*command, str(tmp_path / "one.parquet")]) == main([*command, f"{tmp_path}/plain/", *where]) == 0
    assert main(["index", str(tmp_path / "tree"), *where]) == 0
    assert main([*command, f"{tmp_path}/indexed/", "--effort", "high", *where]) == 0
    expected = pq.read_table(tmp_path / "one.parquet")
    assert pq.read_table(tmp_path / "plain").equals(expected) and pq.read_table(tmp_path / "indexed").equals(expected)
    assert len(list((tmp_path / "indexed").glob("part-*"))) > 1
    assert np.array_equal(tree.assign(frame, n_clusters=50, effort="high", client=client), expected["cluster"])


def test_no_vector_passes_through_the_coordinator(client, tmp_path, monkeypatch):
    monkeypatch.setattr("rsdask.inputs.parts.part_bytes", lambda _: 2**20)
    rows = blobs(2000, 400)[0]
    np.save(tmp_path / "new.npy", rows[1000:])
    tree = rsdask.cluster(rows[:1000], tmp_path / "tree")
    expected = tree.assign(rows[1000:], level=2)
    meter = Meter()
    assert np.array_equal(tree.assign(tmp_path / "new.npy", level=2, client=client), expected)
    tree.cluster_table(n_clusters=2, client=client)
    tree.index(client=client)
    assert sum(meter.take().bytes.values()) < rows[1000:].nbytes / 10
    rows[1007, 3] = np.nan
    np.save(tmp_path / "new.npy", rows[1000:])
    with pytest.raises(rsdask.InputError, match="row 7 "):
        tree.assign(tmp_path / "new.npy", level=2, client=client)


def test_a_row_that_cannot_be_measured_is_named_across_files(client, tmp_path):
    rows = blobs(900, 10)[0]
    tree = rsdask.cluster(rows[:50], tmp_path / "tree", metric="cosine")
    rows[777] = 0
    for at, some in enumerate(np.split(rows, 3)):
        np.savetxt(tmp_path / f"new{at}.csv", some, delimiter=",")
    with pytest.raises(rsdask.InputError, match=r"Row 777 .* all zeros"):
        tree.assign(f"{tmp_path}/new*.csv", level=1, client=client)


@pytest.mark.parametrize("metric", ["cosine", "precomputed"])
def test_other_kinds_of_data_run_on_workers_too(client, tmp_path, metric):
    rows = blobs(90, 6)[0]
    old, new = (
        cdist(some, rows[:60]) if metric == "precomputed" else sparse.csr_array(some) for some in np.split(rows, [60])
    )
    tree = rsdask.cluster(old, tmp_path / "tree", metric=metric)
    assert np.array_equal(tree.assign(new, level=1, client=client), tree.assign(new, level=1))
    assert tree.cluster_table(level=1, client=client).equals(tree.cluster_table(level=1))


def test_workers_meet_a_chunk_in_the_wrong_place(client, tmp_path, monkeypatch):
    monkeypatch.setattr("rsdask.store.arrays.CHUNK_VALUES", 64)
    tree, parent = rsdask.cluster(blobs(300)[0], tmp_path / "tree"), tmp_path / "tree/run-1/levels/1/parent"
    (parent / "c.0").write_bytes((parent / "c.2").read_bytes())
    with pytest.raises(rsdask.StoreDamagedError, match="another place"):
        tree.labels(level=2, client=client)


def test_a_query_of_several_steps_connects_to_its_cluster_once(tree, frame, client, tmp_path, monkeypatch):
    connections, connect = [], opening.connect
    monkeypatch.setattr(opening, "connect", lambda *given: connections.append(given) or connect(*given))
    options = {"n_clusters": 4, "polish": True, "client": client}
    assert np.array_equal(tree.labels(**options), tree.labels(n_clusters=4, polish=True))
    tree.export(f"{tmp_path}/parts/", **options)
    tree.cluster_table(**options)
    tree.assign(frame[:5], **options)
    assert len(connections) == 4


def test_a_tree_in_memory_is_queried_in_this_process(client):
    tree = rsdask.cluster(blobs(50)[0])
    assert np.array_equal(tree.labels(level=1, client=client), tree.labels(level=1))


def test_a_job_indexes_and_updates_on_its_cluster(client, tmp_path):
    home, keys = Home(tmp_path), {"incremental": True, "linkage": "graph"}
    home.configure(**keys)
    home.add("a", [0, 1, 2, 3] * 20)
    home.run()
    home.configure(**keys, index=True, scheduler=client.scheduler.address)
    home.add("b", [0, 1, 2, 3], seed=1)
    assert home.run()["mode"] == "update"
    assert "thread" not in str(rsdask.open(home.output / "latest" / "store").info()["executor"])
    labels = home.labels()
    assert [labels[f"b{at}"] for at in range(4)] == [labels[f"a{at}"] for at in range(4)]
    assert rsdask.open(home.output / "latest" / "store").info()["index"] is not None
    home.run("--rebuild")
    assert rsdask.open(home.output / "latest" / "store").info()["index"] is not None
