import json
import os
import threading
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

import rsdask
from rsdask.options import Options, Resources
from rsdask.runtime.budget import Demand, share_memory
from rsdask.runtime.executors import Threads
from rsdask.runtime.session import Session
from rsdask.store.folder import Folder
from rsdask.store.run import Run
from tests.clusters.helpers import IN_BLOCKS, cluster_file, rows


def session_in(folder):
    return Session(Options(), share_memory(Demand(0), Resources()), Threads(2, 2)).on(Run(Folder.at(folder) / "run-1"))


def kernel_count():
    counts = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return np.array([int(counts["rchar"]), int(counts["wchar"])])


def total(info, *words):
    parts = [stage[who] for stage in info["stage_bytes"].values() for who in ("tasks", "coordinator")]
    return sum(n_bytes for part in parts for key, n_bytes in part.items() if all(word in key for word in words))


def save(path, points):
    if path.suffix == ".npy":
        np.save(path, points)
    elif path.suffix == ".parquet":
        pyarrow.parquet.write_table(pa.table(list(points.T), [f"x{at}" for at in range(points.shape[1])]), path)
    elif path.suffix == ".zarr":
        pytest.importorskip("zarr").create_array(path, data=points, chunks=(1000, points.shape[1]))
    else:
        with pytest.importorskip("h5py").File(path, "w") as file:
            file["points"] = points


@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="needs the kernel's count of a process's bytes")
@pytest.mark.parametrize("suffix", ["npy", "parquet", "zarr", "h5"])
def test_the_count_is_the_kernels(tmp_path, suffix):
    path = tmp_path / f"points.{suffix}"
    save(path, np.random.default_rng(0).normal(size=(3000, 100)))
    options = {"linkage": "graph", "search": "exact", "block_rows": 1500}
    rsdask.cluster(path, tmp_path / "loads the modules", **options)
    before = kernel_count()
    tree = rsdask.cluster(path, tmp_path / "store", **options)
    expected, info = kernel_count() - before, tree.info()
    assert [total(info, "read"), total(info, "written")] == pytest.approx(expected, rel=0.05)
    assert total(info, "read") == sum(stage["read"] for stage in info["stage_bytes"].values())
    assert total(info, "input_local") > 2_000_000
    assert 0 < info["peak_scratch_bytes"] <= total(info, "scratch", "written")


def test_a_mapped_file_is_counted(tmp_path):
    np.save(tmp_path / "points.npy", rows())
    part = np.load(tmp_path / "points.npy", mmap_mode="r")[100:]
    assert total(rsdask.cluster(part, tmp_path / "store").info(), "input") >= part.nbytes


def test_workers_count_what_threads_count_and_the_trace_has_it_all(tmp_path, monkeypatch):
    on_threads = rsdask.cluster(rows(), tmp_path / "a", workers=1, **IN_BLOCKS).info()
    monkeypatch.setenv("RSDASK_TRACE", str(tmp_path / "trace.jsonl"))
    cluster = cluster_file(tmp_path, kind="local", workers=1)
    on_workers = rsdask.cluster(rows(), tmp_path / "b", cluster=cluster, **IN_BLOCKS).info()
    counted, expected = (info["stage_bytes"]["search"]["tasks"] for info in (on_workers, on_threads))
    # Checksums are written in decimal, and depend on the run's random id.
    assert expected and counted == pytest.approx(expected, abs=100)
    assert on_workers["stage_cpu_seconds"]["search"]["tasks"] > 0
    steps = map(json.loads, (tmp_path / "trace.jsonl").read_text().splitlines())
    traced = sum(part["written"] for step in steps for part in (step["coordinator"], *step["tasks"]))
    assert traced == total(on_workers, "written")


def test_scratch_space_is_followed_through_rewrites_and_deletions(tmp_path):
    session = session_in(tmp_path)

    def write(stage, name, size):
        session.scratch(stage).write(name, [bytes(size)])

    session.compute("1/first", write, [("1/a", "x", 300), ("1/a", "y", 400)])
    write("1/a", "x", 100)
    write("10", "x", 50)
    session.scratch("1").remove()
    session.compute("2/second", write, [("2/a", "x", 800)])
    entries = session.ledger.entries()
    assert entries["peak_scratch_bytes"] == 850
    assert entries["stage_bytes"]["first"]["tasks"] == {"scratch_local_written": 700}
    assert entries["stage_bytes"]["other"]["coordinator"] == {"scratch_local_written": 150}


def test_the_threads_of_a_task_are_charged_to_it(tmp_path):
    session = session_in(tmp_path)

    def work():
        session.scratch("a").write("x", [bytes(10)])
        while time.thread_time() < 0.1:
            pass

    def task():
        helper = threading.Thread(target=work)
        helper.start()
        helper.join()

    session.compute("spin", task, [(), ()])
    entries = session.ledger.entries()
    assert entries["stage_cpu_seconds"]["spin"]["tasks"] >= 0.2
    assert entries["stage_bytes"]["spin"]["tasks"] == {"scratch_local_written": 20}


def test_a_new_run_asks_for_no_markers_and_a_resumed_one_reads_them_together(s3):
    def stages(session):
        return session.once("1/group", lambda work: 7), session.map("1/squares", pow, [(at, 2) for at in range(8)])

    expected = stages(session_in(s3.url))
    reads = [path for method, path in s3.requests if method in ("GET", "HEAD")]
    # Two looks for the run's id, one listing of the scratch space, and one to delete the group's work.
    assert [path.endswith("zarr.json") for path in reads] == [True, True, False, False]

    meeting = threading.Barrier(8, timeout=30)
    s3.fault = lambda method, path: "/squares/done/" in path and meeting.wait() is None
    s3.requests.clear()
    assert stages(session_in(s3.url)) == expected
    assert not meeting.broken and "PUT" not in dict(s3.requests)
