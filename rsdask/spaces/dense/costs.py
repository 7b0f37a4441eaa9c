"""What a run on dense vectors will take, from its shape alone."""

import math

import numpy as np

from rsdask.neighbours import sizing
from rsdask.neighbours.sizing import neighbour_count
from rsdask.options import Options
from rsdask.runtime.budget import COORDINATOR_BYTES_PER_ROW, LEAST_TASK_BYTES, PROCESS_BYTES, Demand
from rsdask.runtime.shuffle import BUNDLE_SHARE, FAN_OUT, shuffle_rounds
from rsdask.search import costs
from rsdask.search.effort import EFFORT
from rsdask.search.lists import kernel_dtype
from rsdask.spaces.dense.ingest import transformed_dtype
from rsdask.store.arrays import CHUNK_VALUES
from rsdask.store.documents import Record

# The share of a level's nodes that become clusters: 0.31 on uniform points in a plane, less in more dimensions.
_SHRINK = 0.33
_TYPICAL_OVERLAP = 1.5
_LEAST_BLOCK_ROWS = 256
# What contracting a kNN graph shuffles for each of its edges.
_CONTRACTION_BYTES = 48


def dense_demand(options: Options, n_rows: int, n_features: int) -> Demand:
    descent = options.search == "pynndescent"
    return Demand(
        coordinator_bytes=COORDINATOR_BYTES_PER_ROW * n_rows * (1 if n_rows < 2**31 - 1 else 2),
        least_task_bytes=max(
            LEAST_TASK_BYTES, 2 * costs.FIXED_BYTES + 16 * n_features * min(n_rows, _LEAST_BLOCK_ROWS)
        ),
        process_bytes=PROCESS_BYTES + (costs.DESCENT_FIXED_BYTES if descent else 0),
        holds_gil=descent,
    )


def project_dense(options: Options, shape: tuple[int, int], dtype: np.dtype, copied: bool, task_bytes: int) -> Record:
    """Blocks are those of level 1; the other figures cover all levels."""
    (n_rows, n_features), stored = shape, kernel_dtype(dtype)
    transformed = options.metric == "cosine" or options.scale != "none"
    itemsize = (transformed_dtype(options, shape, stored) if transformed else stored).itemsize
    k = neighbour_count(n_rows) if options.linkage == "graph" else 1
    levels, n_nodes = [_project_level(options, n_rows, n_features, itemsize, k, task_bytes)], int(n_rows * _SHRINK)
    while n_nodes > 1:
        levels.append(_project_level(options, n_nodes, n_features, 8, 1, task_bytes))
        n_nodes = int(n_nodes * _SHRINK)
    copy_bytes = n_rows * n_features * stored.itemsize if copied else 0
    # Parent, link, distance and supporting, for the nodes of all levels.
    tree_bytes = int(17 * n_rows / (1 - _SHRINK))
    return {
        "n_rows": n_rows,
        "n_features": n_features,
        "blocks": levels[0]["blocks"],
        "block_rows": levels[0]["block_rows"],
        **{name: max(level[name] for level in levels) for name in ("task_peak_bytes", "scratch_bytes")},
        "store_bytes": copy_bytes + tree_bytes,
        "store_objects": (copy_bytes // stored.itemsize + tree_bytes // 4) // CHUNK_VALUES + 9 * len(levels) + 6,
        **{name: sum(level[name] for level in levels) for name in ("tasks", "shuffled_bytes", "shuffle_segments")},
    }


def _project_level(options: Options, n_nodes: int, n_features: int, itemsize: int, k: int, task_bytes: int) -> Record:
    engine, row_bytes = sizing.planned_engine(options, n_features), n_features * itemsize
    block_rows = max(1, min(n_nodes, sizing.block_rows(n_nodes, n_features, itemsize, k, task_bytes, options)))
    piece_rows = sizing.piece_rows(row_bytes, task_bytes, options)
    pieces = max(1, math.ceil(n_nodes / piece_rows))
    ranges = max(1, math.ceil(n_nodes / sizing.piece_rows(16 * k, task_bytes, options)))
    roots = max(1, math.ceil(n_nodes * _SHRINK / sizing.piece_rows(8 * n_features, task_bytes, options)))
    # Each shuffle as (bytes, senders, destinations). Two supporting nodes make a root.
    shuffles = [(2 * _SHRINK * n_nodes * (row_bytes + 16), pieces, roots)]
    blocks, tasks = 1, 2 * pieces + roots + 1
    if n_nodes > block_rows:
        overlap = 1.0 if engine == "tree" else min(_TYPICAL_OVERLAP, EFFORT[options.effort].most_overlap)
        blocks = math.ceil(n_nodes * overlap / (0.9 * block_rows))
        shuffles += [
            (n_nodes * overlap * (row_bytes + 8), pieces, blocks),
            (n_nodes * overlap * (16 * k + 8), blocks, ranges),
        ]
        tasks += (2 * pieces + 2 * blocks if engine == "tree" else 4 * pieces + blocks) + ranges
    if k > 1:
        shuffles.append((n_nodes * k * _CONTRACTION_BYTES, ranges, ranges))
    sizes, segments, forwarded = [], 0, 0
    for size, senders, destinations in shuffles:
        rounds = shuffle_rounds(destinations)
        forwarders = (rounds - 1) * math.ceil(BUNDLE_SHARE * size / task_bytes)
        forwarded = max(forwarded, int(min(size, task_bytes / BUNDLE_SHARE)) if forwarders else 0)
        sizes.append(int(size * rounds))
        segments += senders * math.ceil(destinations / FAN_OUT ** (rounds - 1)) + forwarders * FAN_OUT
        tasks += forwarders
    nodes_bytes = n_nodes * (12 * k + (row_bytes if itemsize == 8 else 0))
    block_bytes = block_rows * costs.row_bytes(engine, n_features, itemsize, k)
    return {
        "blocks": blocks,
        "block_rows": block_rows,
        "task_peak_bytes": costs.FIXED_BYTES + min(n_nodes, piece_rows) * row_bytes + max(block_bytes, forwarded),
        "scratch_bytes": nodes_bytes + max(sum(sizes[1:]), sizes[0] + int(n_nodes * _SHRINK) * 8 * n_features),
        "tasks": tasks,
        "shuffled_bytes": sum(sizes),
        "shuffle_segments": segments,
    }
