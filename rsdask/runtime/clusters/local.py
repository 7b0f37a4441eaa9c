"""Worker processes on this machine, listening on loopback only."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from dataclasses import replace

from rsdask.errors import InputError
from rsdask.options import format_size
from rsdask.runtime.budget import SCHEDULER_BYTES, Budget
from rsdask.runtime.clusters.config import LocalConfig
from rsdask.runtime.clusters.connection import Connection
from rsdask.runtime.clusters.processes import ONE_THREAD, WORKER_MODULE, Launch, WorkerProcesses
from rsdask.runtime.clusters.scheduler import own_scheduler
from rsdask.runtime.clusters.worker import LOOPBACK


def _inherited_environment() -> dict[str, str]:
    """What the caller set up in Python rather than in the environment: import paths and storage options."""
    environment = {"PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path)}
    for protocol, settings in getattr(sys.modules.get("fsspec.config"), "conf", {}).items():
        with contextlib.suppress(TypeError):
            environment[f"FSSPEC_{protocol.upper()}"] = json.dumps(settings)
    return environment


@contextlib.contextmanager
def connect(config: LocalConfig, budget: Budget) -> Iterator[Connection]:
    """The workers are still starting when this yields, so that reading the input overlaps with their imports."""
    budget = replace(budget, cores=config.workers or budget.cores)
    if budget.process_slots == 0:
        needed = budget.demand.bytes_with(budget.worker_bytes + SCHEDULER_BYTES)
        raise InputError(
            f"No worker process fits in the memory of this run. Leave out --cluster, so that it runs on threads, "
            f"or raise --memory to {format_size(2 * needed)}."
        )
    launches = [
        Launch(
            f"local-{number}",
            [sys.executable, "-P", "-m", WORKER_MODULE],
            {"host": LOOPBACK, "memory_limit": 0},
            launcher_environment={**ONE_THREAD, **_inherited_environment(), **config.environment},
        )
        for number in range(budget.process_slots)
    ]
    with WorkerProcesses(launches) as workers, own_scheduler(LOOPBACK, None, {}, config.timeout) as client:
        workers.connect(client.scheduler.address, {"require_encryption": False})
        try:
            yield Connection(
                client, "on this machine", config.timeout, 1, len(launches), budget.cores, workers.failures
            )
        finally:
            workers.stop()
