"""From what a job says about its cluster to an executor."""

import contextlib
from collections.abc import Iterator
from contextlib import AbstractContextManager

from rsdask.options import Resources
from rsdask.runtime.budget import Budget
from rsdask.runtime.clusters import checks, existing, processes
from rsdask.runtime.clusters.connection import Connection
from rsdask.runtime.clusters.executor import DaskExecutor
from rsdask.runtime.executors import Executor
from rsdask.store.folder import Folder


def _connect(resources: Resources, budget: Budget) -> AbstractContextManager[Connection]:
    if resources.client is not None:
        return contextlib.nullcontext(existing.borrow(resources.client))
    if resources.scheduler is not None:
        return existing.connect_by_name(resources.scheduler)
    if resources.cluster is None:
        return processes.connect_local(budget)
    # Only a file needs pydantic, which is slow to import.
    from rsdask.runtime.clusters import config, jobqueue, kubernetes

    match config.load_config(resources.cluster):
        case config.LocalConfig() as chosen:
            return processes.connect_local(budget, chosen.workers, chosen.environment, chosen.timeout)
        case config.SchedulerConfig() as chosen:
            return existing.connect(**chosen.model_dump(exclude={"kind"}))
        case config.SshConfig() as chosen:
            return processes.connect_ssh(chosen)
        case config.BatchConfig() as chosen:
            return jobqueue.connect(chosen)
        case config.KubernetesConfig() as chosen:
            return kubernetes.connect(chosen)
        case chosen:
            raise NotImplementedError(chosen.kind)


@contextlib.contextmanager
def connect(resources: Resources, budget: Budget) -> Iterator[Connection]:
    """To the cluster that `resources` names, or else to local worker processes."""
    with _connect(resources, budget) as connection, connection.kept_busy():
        connection.announce()
        yield connection


@contextlib.contextmanager
def open_executor(connection: Connection, budget: Budget, folder: Folder) -> Iterator[Executor]:
    if connection.own_cores and not folder.location.startswith("memory://"):
        # These workers share this process's packages, disks and memory budget.
        yield DaskExecutor(connection)
        return
    with checks.checked(connection, folder) as requirements:
        yield DaskExecutor(connection, checks.task_bytes(connection, budget.demand.process_bytes), requirements.admit)
