"""From what a job says about its cluster to an executor."""

import contextlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

from rsdask.errors import InputError
from rsdask.options import Resources
from rsdask.runtime.budget import Budget
from rsdask.runtime.clusters import checks, config, existing, jobqueue, kubernetes, processes
from rsdask.runtime.clusters.connection import Connection
from rsdask.runtime.clusters.executor import DaskExecutor
from rsdask.runtime.executors import Executor
from rsdask.store.folder import Folder


def _connect(client: Any, resources: Resources, budget: Budget) -> AbstractContextManager[Connection]:
    if client is not None:
        if resources.scheduler is not None or resources.cluster is not None:
            raise InputError("client, scheduler and cluster each name a cluster; give only one.")
        return contextlib.nullcontext(existing.borrow(client))
    if resources.scheduler is not None:
        return existing.connect(existing.named_scheduler(resources.scheduler))
    match config.LocalConfig() if resources.cluster is None else config.load_config(resources.cluster):
        case config.LocalConfig() as chosen:
            return processes.connect_local(chosen, budget)
        case config.SchedulerConfig() as chosen:
            return existing.connect(chosen)
        case config.SshConfig() as chosen:
            return processes.connect_ssh(chosen)
        case config.BatchConfig() as chosen:
            return jobqueue.connect(chosen)
        case config.KubernetesConfig() as chosen:
            return kubernetes.connect(chosen)
        case chosen:
            raise NotImplementedError(chosen.kind)


@contextlib.contextmanager
def open_cluster(client: Any, resources: Resources, budget: Budget, folder: Folder) -> Iterator[Executor]:
    """Run tasks on the caller's client, on the cluster that `resources` names, or else on local worker processes."""
    with _connect(client, resources, budget) as connection, connection.kept_busy():
        connection.announce()
        if connection.own_cores and not folder.location.startswith("memory://"):
            # These workers share this process's packages, disks and memory budget.
            yield DaskExecutor(connection)
            return
        with checks.checked(connection, folder) as requirements:
            yield DaskExecutor(
                connection, checks.task_bytes(connection, budget.demand.process_bytes), requirements.admit
            )
