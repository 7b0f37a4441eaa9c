"""How a run's memory is shared out. Plain arithmetic."""

from dataclasses import dataclass

from rsdask.errors import InputError
from rsdask.options import Resources, format_size
from rsdask.runtime.machine import available_cores, machine_bytes

COORDINATOR_BYTES_PER_ROW = 16
# An interpreter with NumPy, Arrow and numba loaded, while it compiles.
PROCESS_BYTES = 300_000_000
# What the Dask scheduler and client add to the coordinator's process.
SCHEDULER_BYTES = 100_000_000
LEAST_TASK_BYTES = 64_000_000
MOST_TASK_BYTES = 1_000_000_000
# A budget is split for this many tasks whatever the workers, so that their number cannot change the tree.
PLANNED_TASKS = 2


def coordinator_bytes(n_rows: int) -> int:
    """Twice as much once a row's number takes eight bytes."""
    return COORDINATOR_BYTES_PER_ROW * n_rows * (1 if n_rows < 2**31 - 1 else 2)


@dataclass(frozen=True)
class Demand:
    """What a job needs at the least."""

    coordinator_bytes: int
    least_task_bytes: int = LEAST_TASK_BYTES
    process_bytes: int = PROCESS_BYTES
    holds_gil: bool = False

    def bytes_with(self, task_bytes: int) -> int:
        return self.process_bytes + self.coordinator_bytes + task_bytes


@dataclass(frozen=True)
class Budget:
    """task_bytes : the most that one task may hold. It sizes the blocks, so it is recorded and kept on resume.
    spare_bytes : what is left for all tasks on this machine; the coordinator may use it while none runs.
    """

    demand: Demand
    task_bytes: int
    spare_bytes: int
    cores: int
    limited: bool

    @property
    def thread_slots(self) -> int:
        """Tasks at a time in the coordinator's process."""
        return max(1, min(self.cores, self.spare_bytes // self.task_bytes))

    @property
    def worker_bytes(self) -> int:
        return self.task_bytes + self.demand.process_bytes

    @property
    def process_slots(self) -> int:
        """Worker processes that fit; may be none."""
        return max(0, min(self.cores, (self.spare_bytes - SCHEDULER_BYTES) // self.worker_bytes))


def share_memory(
    demand: Demand, resources: Resources, task_limit: int | None = None, recorded: int | None = None
) -> Budget:
    """Divide the memory, or refuse a run that cannot fit and name the figure that would do.

    task_limit : what a cluster's workers allow a task. recorded : the task size of the run being resumed.
    """
    memory = resources.memory_bytes or machine_bytes()
    least = recorded or demand.least_task_bytes
    resuming = " This run started with larger blocks; --overwrite starts it anew." if recorded else ""
    if demand.bytes_with(least) > memory:
        source = "--memory allows" if resources.memory else "this machine has"
        raise InputError(
            f"This job needs {format_size(demand.bytes_with(least))} of memory, and {source} {format_size(memory)}. "
            f"Run it with --memory {format_size(demand.bytes_with(least))} or more.{resuming}"
        )
    if task_limit is not None and task_limit < least:
        raise InputError(
            f"A task of this job needs {format_size(least)}, and the cluster's workers leave it "
            f"{format_size(max(task_limit, 0))}. Give each worker more memory or fewer threads.{resuming}"
        )
    spare = memory - demand.bytes_with(0)
    task = recorded or max(least, min(MOST_TASK_BYTES, spare // PLANNED_TASKS, task_limit or MOST_TASK_BYTES))
    return Budget(demand, task, spare, resources.workers or available_cores(), resources.memory is not None)
