"""What a run on dense vectors will take, from their shape alone."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rsdask.neighbours.costs import PlannedLevel, finding_copies, sampling, searching
from rsdask.neighbours.sizing import neighbour_count
from rsdask.options import Options
from rsdask.runtime.budget import LEAST_TASK_BYTES, PROCESS_BYTES, Demand, coordinator_bytes
from rsdask.runtime.costs import Plan, StageCost, shuffle_cost
from rsdask.search import costs
from rsdask.search.kdtree import TREE_FEATURES
from rsdask.search.lists import kernel_dtype
from rsdask.spaces.clusters import SHRINK, tree_bytes
from rsdask.spaces.dense.ingest import transformed_dtype
from rsdask.spaces.dense.vectors import stored_dtype
from rsdask.store.arrays import CHUNK_VALUES

_LEAST_BLOCK_ROWS = 256
# In many dimensions, hubs gather more nodes into each cluster.
_WIDE_SHRINK = 0.2
# Ward's rounds: the neighbours of a centroid, the share of the clusters that a round leaves, and where they end.
_WARD_NEIGHBOURS, _WARD_SHRINK, _WARD_EXACT_NODES = 6, 0.62, 3000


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
    """Blocks are those of level 1. Under graph linkage, "late_stages" follow the linkage's own."""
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
    copy_bytes = level.n_bytes if copied else 0
    stages = [StageCost("read", level.n_parts, level.part_bytes, level.n_bytes, copy_bytes)]
    if options.scale != "none":
        stages.append(StageCost("hash", level.n_parts, level.part_bytes, level.n_bytes))
    stages += [*finding_copies(level), *sampling(level, is_folded=True), *searching(level), _linking(level)]
    n_levels = 1 + math.ceil(math.log(level.n_rows, 1 / SHRINK))
    return {
        "n_rows": n_rows,
        "n_features": n_features,
        "blocks": level.n_blocks,
        "shards": level.n_shards,
        "block_rows": level.block_rows,
        "store_bytes": copy_bytes + tree_bytes(n_rows),
        "store_objects": (copy_bytes // stored_size + tree_bytes(n_rows) // 4) // CHUNK_VALUES + 9 * n_levels + 6,
        "stages": stages,
        "late_stages": list(_above(level)),
    }


def _linking(level: PlannedLevel) -> StageCost:
    return StageCost("link", 0, read=20 * level.n_rows, written=17 * level.n_rows)


def _above(level: PlannedLevel) -> Iterator[StageCost]:
    linkage = level.options.linkage
    if linkage == "graph" and level.strategy == "blocks":
        # Rough centroids of a few islands and parts, if there are any, from about a quarter of the codes.
        yield StageCost("collect", level.n_parts // 4, level.part_bytes, level.n_rows * level.routed_bytes / 4)
        return
    usual = SHRINK if level.n_features <= TREE_FEATURES else _WIDE_SHRINK
    shrink, last = usual, _WARD_EXACT_NODES if linkage == "ward" else 1
    while True:
        size = max(4, level.point_size) if level.strategy == "blocks" else 8
        above = replace(level, n_rows=max(1, int(level.n_rows * shrink)), stored_size=size, point_size=size, k=1)
        yield from _averaging(level, above, 2 * usual if linkage == "midpoint" else 1)
        if above.n_rows <= last or linkage == "graph":
            return
        level = above if linkage == "midpoint" else replace(above, k=_WARD_NEIGHBOURS)
        shrink = usual if linkage == "midpoint" else _WARD_SHRINK
        yield from (*sampling(level, is_folded=False), *searching(level), _linking(level))


def _averaging(level: PlannedLevel, above: PlannedLevel, share: float) -> Iterator[StageCost]:
    """share : of the nodes, those that move into a mean."""
    is_routed = level.strategy == "blocks" and (level.options.linkage == "midpoint" or level.k == 1)
    row_bytes = level.routed_bytes if is_routed else level.n_bytes / level.n_rows
    yield StageCost(
        "collect", level.n_parts, level.part_bytes, level.n_rows * row_bytes * (level.overlap if is_routed else 1)
    )
    tasks = above.ranges(8 * level.n_features)
    yield shuffle_cost("moved", share * level.n_rows * (row_bytes + 12), level.n_parts, tasks, level.task_bytes)
    held = 2 * 8 * above.n_rows * level.n_features / tasks
    yield StageCost(
        "roots", tasks, held, 0, above.n_bytes, {"roots": above.n_bytes}, ("moved", "codes", "graph", "nodes")
    )
    yield StageCost("roots", 0, keeps={"roots": 0, "nodes": above.n_bytes})
