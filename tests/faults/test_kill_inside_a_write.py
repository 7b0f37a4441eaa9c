"""The harness's random kills seldom fall between writing a file and moving it into place. These always do."""

import signal
import subprocess
import sys

import numpy as np
import pytest

import rsdask

KILLED_AT_A_RENAME = """
import os, signal, sys
import rsdask

data, store, target = sys.argv[1:]
replace = os.replace
os.replace = lambda old, new: os.kill(os.getpid(), signal.SIGKILL) if new == target else replace(old, new)
rsdask.cluster(data, store)
"""


@pytest.mark.parametrize("target", ["zarr.json", "run-1/zarr.json", "run-1/levels/2/parent/zarr.json"])
def test_the_next_run_deletes_the_half_written_file_and_nothing_else(tmp_path, target):
    data, store = tmp_path / "rows.npy", tmp_path / "tree.zarr"
    np.save(data, np.random.default_rng(0).normal(size=(200, 3)))
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_A_RENAME, data, store, store / target], timeout=300)
    assert killed.returncode == -signal.SIGKILL
    assert len(list(store.glob(f"{target}.*.partial"))) == 1

    tree = rsdask.cluster(data, store)
    assert not list(store.rglob("*.partial"))
    np.testing.assert_array_equal(tree.linkage(), rsdask.cluster(data).linkage())

    notes = [folder / "notes.partial" for folder in (store, *store.glob("run-*"))]
    for note in notes:
        note.write_text("mine")
    rsdask.cluster(data, store)
    assert all(note.exists() for note in notes)
