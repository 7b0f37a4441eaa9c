import os

import numpy as np
import pytest

import rsdask
from benchmarks.faults.workloads import blobs, tree_digest, write_table
from rsdask.api import cluster_job, make_job
from rsdask.errors import RsdaskError
from rsdask.inputs import stamps
from rsdask.store.folder import Folder
from rsdask.store.store import open_run


def rewrite(path):
    write_table(path, blobs(2, 100, 4))


def cut_short(path):
    os.truncate(path, path.stat().st_size - 20)


@pytest.mark.parametrize("change", [rewrite, cut_short, os.unlink])
@pytest.mark.parametrize("given", ["in/b.csv", "in"])
def test_a_table_that_changes_while_it_is_read_is_refused(tmp_path, change, given):
    store = tmp_path / "store"
    rsdask.cluster(blobs(0, 50), store)
    earlier = tree_digest(store)
    (tmp_path / "in").mkdir()
    for name in "ab":
        write_table(tmp_path / f"in/{name}.csv", blobs(1, 100, 4), name)
    job = make_job(tmp_path / given)
    change(tmp_path / "in/b.csv")
    with pytest.raises(RsdaskError, match=r"b\.csv changed while it was being read"):
        cluster_job(job, store, overwrite=True)
    assert tree_digest(store) == earlier


def test_a_file_that_arrives_meanwhile_is_no_change(tmp_path):
    (tmp_path / "in").mkdir()
    np.save(tmp_path / "in/a.npy", blobs(0, 50))
    job = make_job(tmp_path / "in")
    np.save(tmp_path / "in/b.npy", blobs(1, 50))
    assert cluster_job(job, tmp_path / "store", overwrite=False).n_rows == 50


def test_an_input_that_is_out_of_reach_for_a_while_costs_no_work(tmp_path, caplog):
    path, store = tmp_path / "in.npy", tmp_path / "store"
    np.save(path, blobs(0, 1100, 1024))

    def hide(level, stage, done, total):
        if level == 1 and stage == "commit" and path.exists():
            path.rename(tmp_path / "away.npy")

    with pytest.raises(RsdaskError, match=r"in\.npy"):
        cluster_job(make_job(path), store, False, hide)
    (tmp_path / "away.npy").rename(path)
    with caplog.at_level("INFO", "rsdask"):
        rsdask.cluster(path, store)
    assert "Resuming after 1 committed" in caplog.text


def test_a_store_knows_its_input_files(tmp_path, monkeypatch):
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", blobs(0, 5))
    rsdask.cluster(tmp_path / "*.npy", tmp_path / "store")
    record = open_run(Folder.at(tmp_path / "store")).part_record("input")
    assert record["files"] == [f"{tmp_path}/a.npy", f"{tmp_path}/b.npy"]
    monkeypatch.setattr(stamps, "_MOST_NAMED", 1)
    assert stamps.watch_input(tmp_path / "*.npy").files == (str(tmp_path),)
