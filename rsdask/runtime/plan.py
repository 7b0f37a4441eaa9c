"""What a job would need, by arithmetic alone."""

from rsdask.runtime.budget import SCHEDULER_BYTES, coordinator_bytes
from rsdask.runtime.coordinator import Job
from rsdask.runtime.costs import Plan


def plan_job(job: Job) -> Plan:
    """The work's own figures, with the executor and the peak memory of this machine's processes."""
    budget = job.budget()
    plan, demand = job.work.plan(budget), budget.demand
    if job.resources.names_cluster:
        executor, workers, idle, tasks = "cluster", None, SCHEDULER_BYTES, 0
    elif job.starts_cluster(budget):
        executor, workers = "processes", budget.process_slots
        idle, tasks = SCHEDULER_BYTES + workers * demand.process_bytes, workers * plan["task_peak_bytes"]
    else:
        executor, workers = "threads", budget.cores
        idle, tasks = 0, min(budget.thread_slots, plan["blocks"]) * plan["task_peak_bytes"]
    # The coordinator links and merges while no task runs, and holds nothing by row while the largest tasks do.
    in_turn = min(tasks, coordinator_bytes(plan["n_rows"]), demand.coordinator_bytes)
    return plan | {
        "executor": executor,
        "workers": workers,
        "coordinator_bytes": demand.coordinator_bytes,
        "peak_bytes": demand.bytes_with(idle + tasks - in_turn),
        "least_memory_bytes": demand.bytes_with(demand.least_task_bytes),
    }
