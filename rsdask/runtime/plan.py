"""What a job would need, by arithmetic alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Batch, Reading
from rsdask.options import Options, Resources, split_keywords, whole_number
from rsdask.runtime.budget import SCHEDULER_BYTES
from rsdask.runtime.coordinator import Job
from rsdask.spaces.kinds import vector_kind
from rsdask.store.documents import Record


def plan_job(job: Job) -> Record:
    """The kind's own projection, with the executor and the peak memory of this machine's processes."""
    budget = job.budget()
    plan, demand = job.kind.plan(budget), budget.demand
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


@dataclass(frozen=True)
class _Shape:
    """Stands in for an array that can be read in place."""

    n_rows: int
    n_features: int
    dtype: np.dtype
    name = "the planned array"
    sparse = False

    @property
    def reference(self) -> dict[str, Any]:
        return {}

    def estimate(self) -> tuple[int, int, np.dtype]:
        return self.n_rows, self.n_features, self.dtype

    def batches(self, max_bytes: int) -> Iterator[Batch]:
        return iter(())

    def reading(self) -> Reading:
        return Reading("shape")


def plan_shape(n_rows: int, n_features: int, dtype: Any = "float32", **keywords: Any) -> Record:
    """The plan for vectors that need not exist yet."""
    options, _, resources = split_keywords(keywords, Options, ReadOptions, Resources)
    if options.network or options.metric == "precomputed":
        raise InputError("A shape describes vectors. To plan for a network or a distance matrix, give the input.")
    try:
        numeric = np.dtype(dtype).kind in "biuf"
    except TypeError:
        numeric = False
    if not numeric:
        raise InputError(f"{dtype!r} is not a type of real numbers; give one such as float32 or uint8.")
    shape = _Shape(whole_number("--rows", n_rows, 1), whole_number("--features", n_features, 1), np.dtype(dtype))
    return plan_job(Job(vector_kind(shape, options, resources), options, resources))
