"""From what a job says about its cluster to an executor."""

import contextlib
from collections.abc import Iterator
from typing import Any

from rsdask.execution.budget import Budget
from rsdask.execution.clusters.connection import Connection, own_client
from rsdask.execution.clusters.executor import DaskExecutor
from rsdask.execution.clusters.local import local_cluster
from rsdask.execution.executors import Executor
from rsdask.options import Resources
from rsdask.store.folder import Folder


@contextlib.contextmanager
def open_cluster(client: Any, resources: Resources, budget: Budget, folder: Folder) -> Iterator[Executor]:
    """Run tasks on the caller's client, on the cluster that `resources` names, or else on local worker processes."""
    if client is not None:
        yield DaskExecutor(Connection(client, f"at {client.scheduler.address}"))
    elif resources.scheduler is not None:
        with own_client(resources.scheduler, 30) as client:
            yield DaskExecutor(Connection(client, f"at {resources.scheduler}"))
    else:
        with local_cluster(max(1, budget.process_slots), budget.cores) as connection:
            yield DaskExecutor(connection)
