"""Workers and schedulers that die or freeze in mid-run."""

import contextlib
import os
import signal
from functools import partial

import pytest

import rsdask
from rsdask.api import cluster_job, make_job
from rsdask.errors import ClusterError
from rsdask.runtime.clusters.executor import DaskExecutor
from rsdask.store.folder import Folder
from rsdask.store.lease import hold_lease
from tests.clusters.helpers import (
    IN_BLOCKS,
    assert_is_the_tree,
    cluster_file,
    dask_scheduler,
    dask_worker,
    executor_for,
    results,
    rows,
    wait_until,
)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_at_first_write(call, mark):
    """Run a task, which on its first attempt is killed just after it has written one file."""
    write = Folder.write

    def write_and_die(*arguments):
        write(*arguments)
        mark.touch()
        die()

    Folder.write = write if mark.exists() else write_and_die
    try:
        return call()
    finally:
        Folder.write = write


def test_workers_killed_in_mid_task_leave_the_tree_the_same(tmp_path, monkeypatch):
    run, marks = DaskExecutor.run, []

    def run_with_deaths(self, stage, calls):
        if len(calls) > 1 and len(marks) < 3:
            marks.append(tmp_path / f"killed-{len(marks)}")
            calls = [partial(die_at_first_write, calls[0], marks[-1]), *calls[1:]]
        return run(self, stage, calls)

    monkeypatch.setattr(DaskExecutor, "run", run_with_deaths)
    assert_is_the_tree(rsdask.cluster(rows(), cluster=cluster_file(tmp_path, kind="local", workers=1), **IN_BLOCKS))
    assert sum(mark.exists() for mark in marks) >= 2


def test_a_task_that_kills_every_worker_is_explained(tmp_path):
    import dask

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        executor_for(tmp_path, workers=1) as executor,
        pytest.raises(ClusterError, match=r"running on 2 workers as they died.*too little memory"),
    ):
        results(executor, [die])


@contextlib.contextmanager
def separate_cluster(folder):
    """Yields the scheduler, its worker, and the path of a cluster file with a short deadline."""
    from distributed import Client

    folder.mkdir()
    with dask_scheduler(folder) as (scheduler, address), dask_worker(address) as worker:
        with Client(address, set_as_default=False) as client:
            wait_until(client.nthreads, "the worker has joined")
            client.run(exec, "import rsdask.runtime.clusters.checks")
        yield scheduler, worker, cluster_file(folder, kind="scheduler", address=address, timeout=5)


@pytest.mark.parametrize(
    ("victim", "blow", "message"),
    [
        (0, signal.SIGKILL, "Lost the Dask scheduler"),
        (0, signal.SIGSTOP, "Lost the Dask scheduler"),
        (1, signal.SIGKILL, "has had no worker"),
    ],
    ids=["scheduler killed", "scheduler frozen", "last worker killed"],
)
def test_a_lost_cluster_is_a_clear_error_and_the_next_run_finishes(tmp_path, victim, blow, message, capfd):
    store, struck = tmp_path / "store", []
    with separate_cluster(tmp_path / "cluster") as cluster:

        def strike(level, stage, done, total):
            if level == 1 and 0 < done < total and not struck:
                struck.append(cluster[victim].send_signal(blow))

        with pytest.raises(ClusterError, match=message):
            cluster_job(make_job(rows(), cluster=cluster[2], **IN_BLOCKS), store, False, strike)
    assert list(store.glob("run-1/scratch/**/done"))
    assert_is_the_tree(rsdask.cluster(rows(), store, workers=1, **IN_BLOCKS))
    assert sorted(os.listdir(store)) == ["run-1", "zarr.json"]
    assert capfd.readouterr().err == ""


def test_the_tasks_of_a_run_whose_lease_was_taken_over_do_not_start(client, tmp_path):
    with (
        executor_for(tmp_path, client) as executor,
        hold_lease(Folder.at(tmp_path)),
        pytest.raises(ClusterError, match="does not see the store"),
    ):
        results(executor, [(tmp_path / "written").touch])
    assert os.listdir(tmp_path) == []
