"""A scheduler in this process, with workers that this process starts."""

import contextlib
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rsdask.execution.clusters.connection import Connection, own_client, quiet_dask
from rsdask.execution.clusters.processes import ONE_THREAD, WORKER_MODULE, Launch, WorkerProcesses
from rsdask.execution.clusters.worker import PATIENT_SETTINGS

LOOPBACK = "127.0.0.1"
LOCAL_TIMEOUT = 300.0


@contextlib.contextmanager
def supervised_cluster(
    launches: Sequence[Launch], listen: Mapping[str, Any], tls: Mapping[str, Any], timeout: float
) -> Iterator[tuple[Any, WorkerProcesses]]:
    """Yield a client and its workers. `listen` places the scheduler; `tls` holds keywords of Dask's Security."""
    with WorkerProcesses(launches) as workers, quiet_dask():
        import dask
        from distributed import Scheduler, Security, SpecCluster

        security = Security(**tls)
        options = {"port": 0, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0", "security": security, **listen}
        with (
            dask.config.set(PATIENT_SETTINGS),
            SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security) as cluster,
        ):
            workers.connect(cluster.scheduler_address, tls)
            with own_client(cluster.scheduler_address, timeout, security) as client:
                try:
                    yield client, workers
                finally:
                    workers.stop()


@contextlib.contextmanager
def local_cluster(
    n_workers: int, cores: int, environment: Mapping[str, str] | None = None, timeout: float = LOCAL_TIMEOUT
) -> Iterator[Connection]:
    """Worker processes on loopback. They are still starting when this yields, so reading the input overlaps."""
    # The workers import from the same places as this process, so that they find a caller's own metric.
    search_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    launches = [
        Launch(
            f"local-{number}",
            [sys.executable, "-P", "-m", WORKER_MODULE],
            {"host": LOOPBACK, "memory_limit": 0},
            {**ONE_THREAD, **(environment or {})},
            {"PYTHONPATH": search_path},
        )
        for number in range(n_workers)
    ]
    with supervised_cluster(launches, {"host": LOOPBACK, "protocol": "tcp"}, {}, timeout) as (client, workers):
        yield Connection(client, "on this machine", timeout, n_workers, cores, workers.failures)
