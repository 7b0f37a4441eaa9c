"""What a run on dense vectors will take, from their shape alone."""

from dataclasses import replace

import numpy as np

from rsdask.neighbours.costs import PlannedLevel
from rsdask.neighbours.sizing import neighbour_count
from rsdask.options import Options
from rsdask.runtime.budget import LEAST_TASK_BYTES, PROCESS_BYTES, Demand, coordinator_bytes
from rsdask.runtime.costs import Cost, Plan
from rsdask.search import costs
from rsdask.search.kdtree import TREE_FEATURES
from rsdask.search.lists import kernel_dtype
from rsdask.spaces.clusters import SHRINK
from rsdask.spaces.costs import plan_levels
from rsdask.spaces.dense.ingest import transformed_dtype
from rsdask.spaces.dense.vectors import stored_dtype

_LEAST_BLOCK_ROWS = 256
# In many dimensions, hubs gather more nodes into each cluster.
_WIDE_SHRINK = 0.2
_WARD_NEIGHBOURS = 6


def dense_demand(options: Options, n_rows: int, n_features: int) -> Demand:
    descent = options.search == "pynndescent"
    return Demand(
        coordinator_bytes=coordinator_bytes(n_rows),
        least_task_bytes=max(
            LEAST_TASK_BYTES, 2 * costs.FIXED_BYTES + 16 * n_features * min(n_rows, _LEAST_BLOCK_ROWS)
        ),
        process_bytes=PROCESS_BYTES + (costs.DESCENT_FIXED_BYTES if descent else 0),
        holds_gil=descent,
    )


def plan_dense(options: Options, shape: tuple[int, int], dtype: np.dtype, copied: bool, task_bytes: int) -> Plan:
    (n_rows, n_features), point = shape, kernel_dtype(dtype)
    if options.metric == "haversine":
        point = np.dtype(np.float64)
    if options.metric == "cosine" or options.scale != "none":
        point = transformed_dtype(options, shape, point)
    k = neighbour_count(n_rows, options) if options.linkage == "graph" else 1
    stored_size = stored_dtype(dtype).itemsize
    level = PlannedLevel(
        options, task_bytes, max(1, n_rows), options.n_coordinates(n_features), stored_size, point.itemsize, k
    )
    # Roots and centroids are float64, unless they are formed from routed rows.
    size = max(4, point.itemsize) if level.strategy == "blocks" else 8
    above = replace(level, stored_size=size, point_size=size, k=_WARD_NEIGHBOURS if options.linkage == "ward" else 1)

    def search(n_nodes: int, worth: float) -> Plan:
        return (level if worth == 1 else replace(above, n_rows=n_nodes)).plan()

    def node_bytes(worth: float) -> float:
        return level.code_bytes or level.n_features * stored_size if worth == 1 else above.point_bytes

    reading = Cost(level.part_bytes, level.n_bytes * (1 + (options.scale != "none")), 0, level.n_bytes * copied)
    shrink = SHRINK if level.n_features <= TREE_FEATURES else _WIDE_SHRINK
    return plan_levels(options, level.n_rows, reading, search, node_bytes, shrink) | {"n_features": n_features}
