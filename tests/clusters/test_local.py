import asyncio
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import psutil
import pytest

import rsdask
from rsdask.errors import ClusterError, InputError, StoreDamagedError
from rsdask.runtime.clusters.connection import temporary_tls
from rsdask.runtime.clusters.executor import MOST_ATTEMPTS
from tests.clusters.helpers import (
    LOOPBACK,
    cluster_file,
    executor_for,
    listening_hosts,
    results,
    rows,
    running,
    wait_until,
    wait_until_ended,
)

UNGUARDED = """
import numpy as np
import rsdask

print("script ran")
rows = np.random.default_rng(0).normal(size=(300, 12))
print(len(rsdask.cluster(rows, "store", workers=2, block_rows=100, search="exact").linkage()))
"""

BUSY = """
import ctypes, os, sys
from tests.clusters.helpers import executor_for, results

def hold_the_gil(folder=sys.argv[1]):
    open(f"{folder}/{os.getpid()}.pid", "w").close()
    ctypes.PyDLL(None).sleep(300)

with executor_for(sys.argv[1], workers=1) as executor:
    results(executor, [hold_the_gil])
"""


@pytest.fixture(scope="module")
def executor(tmp_path_factory):
    with executor_for(tmp_path_factory.mktemp("store"), workers=2) as executor:
        wait_until(lambda: len(executor.connection.workers()) == 2, "both workers have started")
        yield executor


def test_nobody_without_the_runs_key_can_connect(executor):
    from distributed import Security
    from distributed.comm import connect

    async def knock(address, security):
        await connect(address, timeout=0.3, **security.get_connection_args("client"))

    client = executor.connection.client
    strangers = Security(**temporary_tls() | {"tls_ca_file": client.security.tls_ca_file})
    for address in (client.scheduler.address, *executor.connection.workers()):
        assert address.startswith(f"tls://{LOOPBACK}:")
        for tried, security in ((address, strangers), (address.replace("tls", "tcp"), Security())):
            with pytest.raises(OSError):
                asyncio.run(knock(tried, security))
        asyncio.run(knock(address, client.security))


def meet(folder, size):
    """Returns once `size` processes are here together."""
    (folder / str(os.getpid())).touch()
    deadline = time.monotonic() + 60
    while len(list(folder.iterdir())) < size and time.monotonic() < deadline:
        time.sleep(0.02)
    return os.getpid()


def fail(error, tally=None, times=None):
    if tally is not None:
        with tally.open("a") as file:
            file.write("x")
    if times is None or len(tally.read_text()) <= times:
        raise error
    return "passed"


def test_tasks_run_side_by_side_in_processes_on_loopback(executor, tmp_path):
    pids = set(results(executor, [partial(meet, tmp_path, 2)] * 2))
    assert len(pids - {os.getpid()}) == 2
    assert [listening_hosts(psutil.Process(pid)) for pid in (*pids, os.getpid())] == [{LOOPBACK}] * 3
    assert (executor.task_bytes, executor.threads_per_task(1), executor.threads_per_task(5)) == (None, 2, 1)
    assert results(executor, [partial(pow, number, 2) for number in range(50)]) == [n * n for n in range(50)]


@pytest.mark.parametrize("error", [InputError("row 7 is bad"), StoreDamagedError("c.0 is missing"), KeyError("bug")])
def test_an_error_arrives_as_it_is_without_a_retry(executor, tmp_path, error):
    with pytest.raises(type(error)) as raised:
        results(executor, [partial(fail, error, tmp_path / "tally")])
    assert (raised.value.args, (tmp_path / "tally").read_text()) == (error.args, "x")


def test_an_error_that_cannot_be_pickled_keeps_its_text(executor):
    def task():
        raise ValueError("the cause", threading.Lock())

    with pytest.raises(RuntimeError, match=r"ValueError.*the cause"):
        results(executor, [task])


def test_a_task_that_cannot_be_pickled_is_bad_input(executor):
    with pytest.raises(InputError, match="cannot be sent to Dask workers"):
        results(executor, [partial(id, threading.Lock())])


def test_a_passing_failure_is_retried_and_a_lasting_one_explained(executor, tmp_path):
    assert results(executor, [partial(fail, ConnectionResetError(), tmp_path / "a", MOST_ATTEMPTS - 1)]) == ["passed"]
    with pytest.raises(ClusterError, match=r"stage test failed 3 times.*ConnectionResetError: reset"):
        results(executor, [partial(fail, ConnectionResetError("reset"), tmp_path / "b")])
    assert len((tmp_path / "b").read_text()) == MOST_ATTEMPTS


def test_nothing_runs_on_after_a_failure(executor, tmp_path):
    def slow(number):
        (tmp_path / f"{number}.started").touch()
        time.sleep(1)
        (tmp_path / f"{number}.ended").touch()

    with pytest.raises(InputError):
        results(executor, [partial(fail, InputError()), *(partial(slow, number) for number in range(50))])
    assert 0 < len(list(tmp_path.glob("*.started"))) == len(list(tmp_path.glob("*.ended"))) < 10
    wait_until(lambda: not executor.connection.client.who_has(), "the scheduler holds no task")


def test_a_script_without_a_main_guard_runs_once_and_quietly(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    run = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert (run.stdout, run.stderr) == ("script ran\n299\n", "")
    assert "2 Dask workers on this machine" in (tmp_path / "store/run-1/zarr.json").read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["script.py", "store"]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_no_worker_outlives_a_coordinator_read_from_standard_input(tmp_path, pytestconfig, stop):
    with running(sys.executable, "-", tmp_path, stdin=subprocess.PIPE, cwd=pytestconfig.rootpath) as coordinator:
        coordinator.stdin.write(b"import signal; signal.signal(2, signal.default_int_handler)" + BUSY.encode())
        coordinator.stdin.close()
        worker = psutil.Process(int(wait_until(lambda: list(tmp_path.glob("*.pid")), "the task runs")[0].stem))
        coordinator.send_signal(stop)
        wait_until_ended([coordinator, worker], 20)


def test_it_works_inside_a_running_event_loop_as_in_a_notebook_and_leaves_nothing_changed(tmp_path):
    import asyncio

    import dask
    import distributed

    def surroundings():
        settings = [dask.config.get(name, None) for name in ("scheduler", "distributed.scheduler.worker-ttl")]
        return settings, logging.getLogger("distributed").level, dict(os.environ), psutil.Process().children()

    async def cell():
        with executor_for(tmp_path, workers=1) as executor:
            return results(executor, [partial(abs, -1)])

    assert distributed.__version__
    before = surroundings()
    assert asyncio.run(cell()) == [1]
    assert surroundings() == before


def test_workers_that_cannot_start_are_reported_in_their_own_words(tmp_path):
    cluster = cluster_file(tmp_path, kind="local", workers=1, environment={"PYTHONHASHSEED": "many"})
    with pytest.raises(ClusterError, match=r"cannot be started\. local-0: "):
        rsdask.cluster(rows(), cluster=cluster)
