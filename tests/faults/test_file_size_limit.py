"""A write that the kernel itself refuses; the harness only imitates a full disk."""

import resource
import subprocess

import numpy as np

import rsdask
from benchmarks.faults.workloads import blobs, tree_digest
from tests.jobs.processes import RSDASK


def test_a_refused_write_is_a_clear_error_and_keeps_the_earlier_result(tmp_path):
    store = tmp_path / "store"
    rsdask.cluster(blobs(0, 100), store)
    earlier = tree_digest(store)
    np.save(tmp_path / "in.npy", blobs(1, 2000, 256))
    with subprocess.Popen(
        [*RSDASK, "run", tmp_path / "in.npy", store, "--overwrite"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20)),
    ) as process:
        message = process.stderr.read()
    assert process.returncode == 1
    assert "The disk is full or a limit on it is reached" in message
    assert "Traceback" not in message
    assert tree_digest(store) == earlier
    assert [path.name for path in store.iterdir() if path.is_dir()] == ["run-1"]
