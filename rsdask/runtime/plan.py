"""What a job would need, by arithmetic alone."""

from rsdask.runtime.budget import SCHEDULER_BYTES
from rsdask.runtime.coordinator import Job
from rsdask.runtime.costs import Plan


def plan_job(job: Job) -> Plan:
    """The work's own figures, with the executor and the peak memory of this machine's processes."""
    budget = job.budget()
    plan, demand = job.work.plan(budget), budget.demand
    if job.names_cluster:
        executor, workers, task_side = "cluster", None, SCHEDULER_BYTES
    elif job.starts_cluster(budget):
        executor, workers = "processes", budget.process_slots
        task_side = SCHEDULER_BYTES + workers * (demand.process_bytes + plan["task_peak_bytes"])
    else:
        executor, workers = "threads", budget.cores
        task_side = min(budget.thread_slots, plan["blocks"]) * plan["task_peak_bytes"]
    return plan | {
        "executor": executor,
        "workers": workers,
        "coordinator_bytes": demand.coordinator_bytes,
        "peak_bytes": demand.bytes_with(task_side),
        "least_memory_bytes": demand.bytes_with(demand.least_task_bytes),
    }
