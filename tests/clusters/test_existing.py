"""A scheduler and workers started apart from rsdask, and a caller's own client."""

import contextlib
import gc
import json
import os
import shutil
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import zarr
from distributed import Client, Security
from scipy.spatial import KDTree

import rsdask
from rsdask.cli import main
from rsdask.errors import ClusterError, InputError
from rsdask.runtime.budget import PROCESS_BYTES
from rsdask.store.folder import Folder
from rsdask.store.store import open_run
from tests.clusters.helpers import (
    IN_BLOCKS,
    LOOPBACK,
    assert_is_the_tree,
    cluster_file,
    command,
    dask_scheduler,
    dask_worker,
    executor_for,
    executor_of,
    results,
    rows,
    unavailable,
    wait_until,
)


def write_certificate(folder, name):
    try:
        made = Security.temporary()
    except ImportError:
        unavailable("needs cryptography")
    (folder / f"{name}.pem").write_text(made.tls_worker_cert)
    (folder / f"{name}.key").write_text(made.tls_worker_key)
    return {
        "ca_file": str(folder / f"{name}.pem"),
        "cert": str(folder / f"{name}.pem"),
        "key": str(folder / f"{name}.key"),
    }


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """An observing client of a scheduler that has no worker between tests."""
    with (
        dask_scheduler(tmp_path_factory.mktemp("scheduler")) as (_, address),
        Client(address, set_as_default=False) as observer,
    ):
        yield observer


@contextlib.contextmanager
def worker_of(observer, *arguments, **options):
    known = set(observer.nthreads())
    with dask_worker(observer.scheduler.address, *arguments, **options):
        (address,) = wait_until(lambda: set(observer.nthreads()) - known, "the worker has joined")
        yield address
    wait_until(lambda: address not in observer.nthreads(), "the worker has left")


def with_other_numba(folder):
    (folder / "numba-0.1.dist-info").mkdir()
    (folder / "numba-0.1.dist-info/METADATA").write_text("Name: numba\nVersion: 0.1\n")
    return {**os.environ, "PYTHONPATH": str(folder)}


def test_tls_with_a_scheduler_file(tmp_path):
    tls, stranger = write_certificate(tmp_path, "ours"), write_certificate(tmp_path, "theirs")
    flags = ["--protocol", "tls", "--tls-ca-file", tls["ca_file"], "--tls-cert", tls["cert"], "--tls-key", tls["key"]]
    with dask_scheduler(tmp_path, *flags) as (_, address), dask_worker(address, *flags):
        cluster = cluster_file(tmp_path, kind="scheduler", scheduler_file="scheduler.json", tls=tls, timeout="2m")
        assert_is_the_tree(rsdask.cluster(rows(), tmp_path / "store", cluster=cluster, **IN_BLOCKS))
        assert executor_of(tmp_path / "store") == f"1 Dask worker at {address}"
        assert address.startswith(f"tls://{LOOPBACK}:")
        for keys, error, message in [
            ({"address": address}, InputError, "needs `tls` files"),
            ({"address": address.replace("tls", "tcp")}, ClusterError, "whether it needs TLS"),
            ({"address": address, "tls": stranger}, ClusterError, "not signed by `ca_file`"),
            ({"address": address, "tls": stranger | {"ca_file": tls["ca_file"]}}, ClusterError, "this certificate"),
            ({"address": address, "tls": tls | {"key": stranger["key"]}}, InputError, "key that matches"),
        ]:
            with pytest.raises(error, match=message):
                rsdask.cluster(rows(), cluster=cluster_file(tmp_path, kind="scheduler", timeout=2, **keys))


@pytest.mark.parametrize("case", ["address", "no file", "stale file"])
def test_no_scheduler_is_an_error_within_the_deadline(tmp_path, refusing_port, case):
    address = f"tcp://{LOOPBACK}:{refusing_port}"
    if case == "stale file":
        (tmp_path / "s.json").write_text(json.dumps({"address": address}))
    keys = {"address": address} if case == "address" else {"scheduler_file": "s.json"}
    message = "s.json is missing" if case == "no file" else f"No Dask scheduler answered at {address}"
    with pytest.raises(ClusterError, match=message):
        rsdask.cluster(rows(), tmp_path / "store", cluster=cluster_file(tmp_path, kind="scheduler", timeout=1, **keys))
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize("protocol", ["tcp", "tls"])
def test_a_failed_connection_leaves_no_thread_and_nothing_to_finalise(tmp_path, refusing_port, monkeypatch, protocol):
    """A client that the garbage collector closes while the next one starts waits for ever for Dask's lock on loops."""
    cluster = cluster_file(tmp_path, kind="scheduler", address=f"{protocol}://{LOOPBACK}:{refusing_port}", timeout=1)
    gc.collect()
    threads, stopped = set(threading.enumerate()), []
    with pytest.raises((ClusterError, InputError)) as raised:
        rsdask.cluster(rows(), cluster=cluster)
    assert "IO loop" not in {thread.name for thread in set(threading.enumerate()) - threads}
    monkeypatch.setattr("distributed.utils.LoopRunner.stop", lambda runner, **_: stopped.append(runner))
    del raised
    gc.collect()
    assert not stopped


def test_no_workers_is_one_clear_line_within_the_deadline(scheduler, tmp_path):
    np.save(tmp_path / "rows.npy", rows())
    hurried = {**os.environ, "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "3s"}
    run = command("run", tmp_path / "rows.npy", tmp_path / "s", "--scheduler", scheduler.scheduler.address, env=hurried)
    dashboard, error = run.stderr.splitlines()
    assert run.returncode == 1 and dashboard.startswith("Dask dashboard: ") and "has no workers after 3 s" in error


def test_the_workers_that_do_not_match_are_named(scheduler, tmp_path):
    (tmp_path / "broken/rsdask").mkdir(parents=True)
    (tmp_path / "broken/rsdask/__init__.py").write_text("raise ImportError('not installed')")
    with (
        worker_of(scheduler) as good,
        worker_of(scheduler, env=with_other_numba(tmp_path)) as other,
        worker_of(scheduler, cwd=tmp_path / "broken") as bare,
        pytest.raises(ClusterError) as raised,
    ):
        rsdask.cluster(rows(), tmp_path / "store", scheduler=scheduler.scheduler.address)
    assert f"worker {other}: has numba 0.1 (here " in str(raised.value)
    assert f"worker {bare}: cannot load rsdask" in str(raised.value)
    assert good not in str(raised.value)
    assert not (tmp_path / "store").exists()


def test_a_worker_that_sees_another_store_is_named(scheduler, tmp_path, monkeypatch):
    # This path means another folder in each process, as an unshared disk does on each machine.
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    with (
        worker_of(scheduler, cwd=tmp_path / "elsewhere") as address,
        pytest.raises(ClusterError, match=f"worker {address}: does not see the store"),
    ):
        rsdask.cluster(rows(), "/proc/self/cwd/store", client=scheduler)


def test_a_worker_that_lacks_the_input_or_a_module_is_named(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("only-here.npy", rows())
    with pytest.raises(ClusterError, match=r"worker tcp://\S+ does not see the input.*only-here\.npy"):
        rsdask.cluster("/proc/self/cwd/only-here.npy", client=client)
    (tmp_path / "only_here.py").write_text("def task(): pass")
    monkeypatch.syspath_prepend(tmp_path)
    with executor_for(tmp_path, client) as executor, pytest.raises(ClusterError, match="No module named 'only_here'"):
        results(executor, [__import__("only_here").task])


def test_workers_may_join_and_leave_and_a_late_one_is_checked_too(scheduler, tmp_path):
    def where():
        from distributed import get_worker

        time.sleep(0.05)
        return get_worker().address

    with contextlib.ExitStack() as first_worker:
        first = first_worker.enter_context(worker_of(scheduler, "--memory-limit", "2GB"))
        with executor_for(tmp_path, scheduler) as executor:
            assert executor.task_bytes == 1_500_000_000 - PROCESS_BYTES
            finished = executor.run("test", [where] * 30)
            places = dict([next(finished)])
            with worker_of(scheduler) as second:
                first_worker.close()
                places.update(finished)
            assert (sorted(places), set(places.values())) == (list(range(30)), {first, second})
            with (
                worker_of(scheduler, env=with_other_numba(tmp_path)) as late,
                pytest.raises(ClusterError, match=f"{late} has numba 0.1"),
            ):
                results(executor, [where])


def test_a_callers_client_is_left_open_and_clean(client, tmp_path):
    def fail():
        raise InputError("bad row")

    own = client.submit(abs, -5)
    assert_is_the_tree(rsdask.cluster(rows(), client=client, **IN_BLOCKS))
    with executor_for(tmp_path, client) as executor:
        with pytest.raises(InputError):
            results(executor, [fail, *[partial(time.sleep, 0.1)] * 20])
        abandoned = executor.run("test", [partial(time.sleep, 0.1)] * 20)
        next(abandoned)
        abandoned.close()
    ours = lambda dask_scheduler: [key for key in dask_scheduler.tasks if "rsdask" in str(key)]  # noqa: E731
    wait_until(lambda: not client.run_on_scheduler(ours), "the scheduler has forgotten the tasks", 20)
    assert (client.status, own.result(), os.listdir(tmp_path)) == ("running", 5, [])


def test_a_closed_client_is_refused(scheduler):
    closed = Client(scheduler.scheduler.address, set_as_default=False)
    closed.close()
    with pytest.raises(ClusterError, match="client is closed"):
        rsdask.cluster(rows(), client=closed)


def run_the_ready_job(folder, address):
    """Here, because these workers have compiled pynndescent."""
    for name in ("pipelines", "cluster_configs"):
        shutil.copytree(Path(__file__).resolve().parents[2] / name, folder / name)
    (folder / "pipelines/vectors.zarr").symlink_to(folder / "vectors.zarr")
    job = str(folder / "pipelines/zarr-on-dask.yaml")
    assert main(["pipeline", job, "--check"]) == 0
    cluster_file(folder, kind="scheduler", address=address).replace(folder / "cluster_configs/local.yaml")
    assert main(["pipeline", job]) == 0
    info = rsdask.open(folder / "pipelines/results/zarr/latest/store").info()
    assert (info["levels"][0]["engine"], info["n_clusters"][-1]) == ("pynndescent", 1) and "Dask" in info["executor"]
    assert (folder / "pipelines/results/zarr/latest/levels.parquet").exists()


def test_zarr_through_pynndescent_in_blocks_on_a_separate_scheduler(scheduler, tmp_path):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(20, 8))[rng.integers(20, size=8000)] * 2 + rng.normal(size=(8000, 8))
    vectors = (points @ rng.normal(size=(8, 48))).astype(np.float32)
    zarr.create_array(tmp_path / "vectors.zarr", data=vectors, chunks=(1500, 48))
    options = ["--scheduler", scheduler.scheduler.address, "--search", "pynndescent", "--block-rows", 2000]
    with worker_of(scheduler), worker_of(scheduler):
        run = command("run", tmp_path / "vectors.zarr", tmp_path / "store", *options, timeout=1500)
        assert run.returncode == 0, run.stderr
        assert any(scheduler.run(lambda: "pynndescent" in __import__("sys").modules).values())
        assert f"Dask dashboard: {scheduler.dashboard_link}" in run.stderr
        run_the_ready_job(tmp_path, scheduler.scheduler.address)
    stored = open_run(Folder.at(tmp_path / "store"))
    record = stored.level_record(1)
    assert record["engine"] == "pynndescent" and record["blocks"] >= 4
    assert executor_of(tmp_path / "store").startswith("2 Dask workers at tcp://")
    nearest = KDTree(vectors).query(vectors, 2)[1][:, 1]
    assert np.mean(rsdask.open(tmp_path / "store").neighbours()[np.arange(len(vectors)), nearest] > 0) >= 0.98
    assert json.loads(command("info", tmp_path / "store", "--json").stdout)["recall"] >= 0.98
