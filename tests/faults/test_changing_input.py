import os

import numpy as np
import pytest

import rsdask
from benchmarks.faults.workloads import blobs, tree_digest, write_table
from rsdask.api import cluster_job, make_job
from rsdask.errors import RsdaskError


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
