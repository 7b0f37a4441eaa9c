"""The clusters that a run starts for itself: a scheduler in this process, and a thread to keep each worker running.

Dask's cluster classes wait in silence for a job that was refused, or that ended before it gave a worker.
"""

import contextlib
import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any

from rsdask.errors import ClusterError, InputError
from rsdask.runtime.clusters.connection import Connection, causes, last_line, own_client, quiet_dask
from rsdask.runtime.clusters.worker import LOOPBACK, PATIENT_SETTINGS

log = logging.getLogger(__name__)

_MOST_FAILED_STARTS = 3
_RETRY_SECONDS = 0.2
# An sshd turns away more than ten logins at a time.
_STAGGER_SECONDS = 0.03


class Launcher(ABC):
    """Starts one process or batch job of `n_workers` workers, and its successors."""

    def __init__(self, name: str, n_workers: int = 1) -> None:
        self.name, self.n_workers, self.stopped = name, n_workers, threading.Event()
        self.failure: str | None = None

    @abstractmethod
    def run(self, cluster: "Future[Any]", name: str) -> str | None:
        """Start one, and wait until it ends or is stopped. Returns why, if it gave no worker; raises if none will."""

    def stop(self) -> None:
        self.stopped.set()

    def keep_running(self, cluster: "Future[Any]", pause: float) -> None:
        """Linux sends its parent-death signal when the starting thread ends, so this one outlives each process."""
        starts = failed_starts = 0
        while not self.failure and not self.stopped.wait(pause):
            starts += 1
            try:
                fault = self.run(cluster, f"{self.name}-{starts}")
                failed_starts = failed_starts + 1 if fault else 0
            except Exception as error:  # reported by the coordinator's own thread
                fault, failed_starts = last_line(str(error)) or type(error).__name__, _MOST_FAILED_STARTS
            if failed_starts == _MOST_FAILED_STARTS and not self.stopped.is_set():
                log.info("Giving up on %s: %s", self.name, fault)
                self.failure = fault
            pause = _RETRY_SECONDS * failed_starts


@contextlib.contextmanager
def supervised(
    launchers: Sequence[Launcher], host: str | None, interface: str | None, tls: Mapping[str, Any], **about: Any
) -> Iterator[Connection]:
    """about : fields of the connection. Launchers start before the scheduler, so that their imports overlap."""
    started: Future[Any] = Future()
    threads = [
        threading.Thread(target=one.keep_running, args=(started, at * _STAGGER_SECONDS), daemon=True)
        for at, one in enumerate(launchers)
    ]

    def stop() -> None:
        for launcher in launchers:
            launcher.stop()
        started.cancel()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()

    def failures() -> dict[str, str]:
        workers = ((one, f"+{at}" if at else "") for one in launchers for at in range(one.n_workers))
        return {one.name + more: one.failure for one, more in workers if one.failure}

    with contextlib.ExitStack() as stack:
        stack.callback(stop)
        for thread in threads:
            thread.start()
        cluster = stack.enter_context(_scheduler(host, interface, tls))
        client = stack.enter_context(own_client(cluster.scheduler_address, about["timeout"], tls))
        # Also before the scheduler goes, which would wait for the workers.
        stack.callback(stop)
        started.set_result(cluster)
        n_workers = sum(one.n_workers for one in launchers)
        yield Connection(client, n_started=n_workers, failures=failures, own_scheduler=True, **about)


@contextlib.contextmanager
def _scheduler(host: str | None, interface: str | None, tls: Mapping[str, Any]) -> Iterator[Any]:
    """A Dask cluster without workers, on a free port."""
    import dask
    from distributed import Scheduler, Security, SpecCluster

    security = Security(**tls)
    options = {
        "host": host,
        "interface": None if host else interface,
        "port": 0,
        "protocol": "tls" if security.require_encryption else "tcp",
        "security": security,
        # It takes a second to start, and only the log gives its address.
        "dashboard": log.isEnabledFor(logging.INFO),
        "dashboard_address": f"{LOOPBACK}:0",
    }
    with quiet_dask(), dask.config.set(PATIENT_SETTINGS):
        try:
            cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
        except RuntimeError as error:
            *_, cause = causes(error)
            failure = f"Cannot start a Dask scheduler on {host or interface or 'this machine'}: {cause}."
            cure = "In the cluster file, `host` must be an address of this machine, and `interface` one of its own."
            raise ClusterError(failure) if host == LOOPBACK else InputError(failure, cure) from error
        with cluster:
            yield cluster
