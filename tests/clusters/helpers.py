"""Processes on loopback for the tests of clusters."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml

import rsdask
from rsdask.options import Options, Resources
from rsdask.runtime.budget import Demand, share_memory
from rsdask.runtime.opening import open_session
from rsdask.store.folder import Folder

LOOPBACK = "127.0.0.1"
IN_BLOCKS = {"block_rows": 200, "search": "exact"}


WAIT = """
import os, sys, time
from tests.clusters.helpers import executor_for, results

with executor_for(sys.argv[1], cluster=sys.argv[2]) as executor:
    print(*results(executor, [os.getpid]), flush=True)
    results(executor, [lambda: time.sleep(300)])
"""


def rows():
    return np.random.default_rng(3).normal(size=(600, 12)).astype(np.float32)


def assert_is_the_tree(tree):
    """The tree must be that of the same job on threads."""
    np.testing.assert_array_equal(tree.linkage(), rsdask.cluster(rows(), workers=1, **IN_BLOCKS).linkage())


def executor_of(store):
    return json.loads(next(store.glob("run-*/zarr.json")).read_text())["attributes"]["rsdask"]["executor"]


def unavailable(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(f"{reason}; CI must run this test")
    pytest.skip(f"{reason}; .ci/services installs the system services")


def free_port():
    with socket.socket() as listener:
        listener.bind((LOOPBACK, 0))
        return listener.getsockname()[1]


def wait_until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)
    return result


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_until_ended(processes, seconds=30):
    wait_until(lambda: not any(map(is_running, processes)), "the workers have ended", seconds)


def listening_hosts(process):
    return {link.laddr.ip for link in process.net_connections() if link.status == psutil.CONN_LISTEN}


@contextlib.contextmanager
def running(*command, log=None, **options):
    """A process that is killed at the end, with its descendants."""
    with open(log or os.devnull, "ab") as output:
        process = psutil.Popen(list(map(str, command)), **{"stdout": output, "stderr": output, **options})
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in (process, *process.children(recursive=True))[::-1]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()


def dask(program, *arguments, **options):
    fixed = ["--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    return running(sys.executable, "-m", "dask", program, *fixed, *arguments, **options)


def dask_worker(*arguments, **options):
    return dask("worker", "--nthreads", 1, "--no-nanny", *arguments, **options)


@contextlib.contextmanager
def dask_scheduler(folder, *arguments):
    """Yields the process and its address, which is also in folder/scheduler.json."""
    file = folder / "scheduler.json"
    with dask("scheduler", "--port", 0, "--scheduler-file", file, *arguments) as process:
        wait_until(lambda: file.exists() and file.read_text().endswith("}"), "the scheduler has started")
        yield process, json.loads(file.read_text())["address"]


def cluster_file(folder, **keys):
    path = folder / "cluster.yaml"
    path.write_text(yaml.safe_dump(keys))
    return path


@contextlib.contextmanager
def executor_for(folder, client=None, **resources):
    resources = Resources(client=client, **resources)
    budget = share_memory(Demand(0), resources)
    with open_session(Options(), budget, resources, Folder.at(folder), on_processes=True) as session:
        yield session.executor


def results(executor, calls):
    return [result for _, result in sorted(executor.run("test", calls))]


def worker_of_a_killed_coordinator(folder, cluster):
    root = Path(__file__).resolve().parents[2]
    with running(sys.executable, "-c", WAIT, folder, cluster, stdout=subprocess.PIPE, cwd=root) as coordinator:
        worker = psutil.Process(int(coordinator.stdout.readline()))
        time.sleep(1)
        coordinator.kill()
        coordinator.wait()
    return worker


def command(*arguments, **options):
    """Run the command line."""
    line = [sys.executable, "-m", "rsdask", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, **{"timeout": 600, **options})
