"""What must hold before a cluster gets any work: enough workers, the same versions, and the same store."""

import asyncio
import contextlib
import functools
import importlib.metadata
import logging
import os
import sys
import time
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from rsdask.errors import ClusterError, RsdaskError
from rsdask.runtime.clusters.connection import Connection, by_cause, last_line
from rsdask.runtime.clusters.executor import worker_error
from rsdask.store.folder import Folder
from rsdask.store.lease import LEASE_PREFIX
from rsdask.version import __version__

log = logging.getLogger(__name__)

# Another version of one of these may fail to load a task, or may give another tree.
PACKAGES = ("dask", "distributed", "numba", "numpy", "pyarrow", "pynndescent", "scikit-learn", "scipy", "zarr")
# Dask pauses a worker at 80% of its limit.
_USABLE_SHARE = 0.75
_POLL_SECONDS = 0.1
_NOTICE_SECONDS = 5.0
# A network file system may go on reporting a new folder as missing for a moment.
_SIGHT_SECONDS = 3.0
_SAME_VERSIONS = "Install the same versions everywhere."
_SAME_STORE = "Put the store where every worker can read and write it under the same path: a shared disk, or S3."


@functools.cache
def installed_versions() -> dict[str, str]:
    """From the packages' metadata, since importing them all would take many seconds."""
    versions = {"python": "{}.{}".format(*sys.version_info), "rsdask": __version__}
    for package in PACKAGES:
        try:
            versions[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            versions[package] = "missing"
    return versions


def _differences(theirs: Mapping[str, str], ours: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {theirs[name]} (here {ours[name]})" for name in theirs if theirs[name] != ours.get(name))


@dataclass(frozen=True)
class Requirements:
    """What a worker must share with the coordinator. `probe` is a file in the store for as long as the run lasts."""

    versions: Mapping[str, str]
    folder: Folder
    probe: str

    def fault(self, writing: bool = False) -> tuple[str, str] | None:
        """What is wrong with this process as a worker, and the cure."""
        if differences := _differences(installed_versions(), self.versions):
            return f"has {differences}", _SAME_VERSIONS
        deadline = time.monotonic() + _SIGHT_SECONDS
        try:
            while not self.folder.has(self.probe):
                if time.monotonic() > deadline:
                    return f"does not see the store {self.folder}", _SAME_STORE
                time.sleep(5 * _POLL_SECONDS)
            if writing:
                name = f"{self.probe}-{uuid.uuid4().hex}"
                self.folder.write(name, [b""])
                self.folder.remove_file(name)
        except RsdaskError as error:
            return f"cannot use the store ({str(error).rstrip('.')})", _SAME_STORE
        return None

    def admit(self) -> None:
        """Runs before each task: it checks late workers, and stops the tasks of a run whose lease was taken over."""
        if fault := self.fault():
            raise worker_error(*fault)


async def _examine(requirements: Requirements) -> tuple[str, str] | None:
    return await asyncio.to_thread(requirements.fault, True)


def _wait_for_workers(connection: Connection) -> None:
    started, noticed = time.monotonic(), False
    # An adaptive cluster starts workers only for a waiting task.
    nudge = connection.client.submit(os.getpid, pure=False)
    try:
        while (n_workers := len(connection.running_threads())) < connection.min_workers:
            connection.require_workers(connection.min_workers)
            waited = time.monotonic() - started
            if waited > connection.timeout:
                found = f"only {n_workers} of {connection.min_workers} workers" if n_workers else "no workers"
                cure = "Check that they can start and reach the scheduler" if connection.n_started else "Start some"
                raise ClusterError(
                    f"The Dask cluster {connection.place} has {found} after {connection.timeout:g} s.",
                    f"{cure}, or raise `timeout` in a cluster file.",
                )
            if waited > _NOTICE_SECONDS and not noticed:
                log.info("Waiting up to %g s for Dask workers %s", connection.timeout, connection.place)
                noticed = True
            time.sleep(min(1.0, _POLL_SECONDS + waited / 20))
    finally:
        nudge.release()


def _check_dask_versions(connection: Connection) -> None:
    """Asked in Dask's own protocol, because a process with another Python may crash on a pickled function."""
    reports = connection.ask("broadcast", msg={"op": "versions"}, on_error="ignore")
    reports["the scheduler"] = connection.ask("versions")
    faults = {}
    for name, report in reports.items():
        packages = report["packages"]
        theirs = {"python": ".".join(packages["python"].split(".")[:2]), "distributed": packages["distributed"]}
        if differences := _differences(theirs, installed_versions()):
            faults[name] = f"has {differences}"
    if faults:
        raise ClusterError(f"The Dask cluster {connection.place} does not match. {by_cause(faults)}.", _SAME_VERSIONS)


def _check_workers(connection: Connection, requirements: Requirements) -> None:
    try:
        replies = connection.client.run(_examine, requirements, on_error="return", callback_timeout=connection.timeout)
    except OSError as error:
        connection.running_threads()
        raise ClusterError(
            f"Not every Dask worker {connection.place} could check the store {requirements.folder} within "
            f"{connection.timeout:g} s.",
            "Look for one that hangs or cannot reach it.",
        ) from error
    present = connection.workers()
    faults = {
        f"worker {address}": _explain(reply) for address, reply in replies.items() if reply and address in present
    }
    if faults:
        causes = by_cause({name: cause for name, (cause, _) in faults.items()})
        cures = " ".join(dict.fromkeys(cure for _, cure in faults.values()))
        raise ClusterError(f"The Dask cluster {connection.place} cannot run this job. {causes}.", cures)


def _explain(reply: Any) -> tuple[str, str]:
    if isinstance(reply, OSError):
        return "cannot be reached by the scheduler", "Open the workers' ports to it."
    if isinstance(reply, BaseException):
        return f"cannot load rsdask {__version__} ({last_line(str(reply))})", _SAME_VERSIONS
    return reply[0], reply[1]


@contextlib.contextmanager
def checked(connection: Connection, folder: Folder) -> Iterator[Requirements]:
    """Check the cluster, and yield the requirements that workers who join later must meet too."""
    # Named like the lease, so that the next holder sweeps it away after a kill.
    requirements = Requirements(installed_versions(), folder, f"{LEASE_PREFIX}-probe-{uuid.uuid4().hex}")
    folder.write(requirements.probe, [b""])
    try:
        _check_dask_versions(connection)
        if len(connection.running_threads()) < connection.min_workers:
            _wait_for_workers(connection)
            _check_dask_versions(connection)
        _check_workers(connection, requirements)
        yield requirements
    finally:
        with contextlib.suppress(RsdaskError):
            folder.remove_file(requirements.probe)


def task_bytes(connection: Connection, process_bytes: int) -> int | None:
    """What the smallest worker can give each of its threads; None if no worker has a limit."""
    shares = [
        int(_USABLE_SHARE * worker["memory_limit"] - process_bytes) // worker["nthreads"]
        for worker in connection.workers().values()
        if worker["memory_limit"]
    ]
    return min(shares, default=None)
