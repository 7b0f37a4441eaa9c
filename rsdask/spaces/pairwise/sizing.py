"""When all distances are worth working out, how many at a time, and what that takes. Shared by plan and run."""

import math

from rsdask.neighbours.sizing import USUAL_NEIGHBOURS
from rsdask.options import Options
from rsdask.runtime.budget import COORDINATOR_BYTES_PER_ROW, LEAST_TASK_BYTES, Demand
from rsdask.spaces.pairwise.centroids import reduction_bytes
from rsdask.spaces.pairwise.scan import MOST_TASKS, list_bytes
from rsdask.spaces.pairwise.tiles import Grid
from rsdask.store.documents import Record

# A level of so few nodes is kept as a matrix, provided that its search would be exact anyway.
TABLE_NODES = 2048
ALWAYS_TABLE_NODES = 128
# Under approximate search, a root keeps only every other row once it would have more than this.
MOST_SLOTS = 32
# Rows that stand for all groups together, where graph linkage asks how far apart its islands and parts are.
MEMBERS, MEMBERS_FOR_FUNCTION = 4096, 1024
# The share of a task's memory for one strip of rows.
STRIP_SHARE = 16

_CHEAP_WORK = 1.2e11  # column comparisons; about ten seconds of one core
_PAIR_OVERHEAD = 24
_CHEAP_FUNCTION_ROWS = 4000
_MOST_ROWS_AT_ONCE = 2048
_TILE_COPIES = 6

# The share of a level's nodes that become clusters: 0.31 on uniform points in a plane, less in more dimensions.
SHRINK = 0.33
# While a sparse matrix is checked and made symmetric, for each entry as it was given.
_SPARSE_MATRIX_ENTRY_BYTES = 130
# Numbering the rows that move into roots, and hashing the rows to find copies.
_MOVING_BYTES_PER_ROW = 48


def most_cheap_rows(n_features: int, metric: object) -> int:
    return _CHEAP_FUNCTION_ROWS if callable(metric) else int(math.sqrt(2 * _CHEAP_WORK / (n_features + _PAIR_OVERHEAD)))


def is_cheap(n_rows: int, n_features: int, metric: object) -> bool:
    return n_rows <= most_cheap_rows(n_features, metric)


def rows_at_once(task_bytes: int) -> int:
    """The side of a tile of distances between rows; its copies take half of a task."""
    return min(_MOST_ROWS_AT_ONCE, math.isqrt(task_bytes // 2 // (8 * _TILE_COPIES)))


def tile_bytes(n_rows: int, task_bytes: int) -> int:
    return 8 * _TILE_COPIES * min(n_rows, rows_at_once(task_bytes)) ** 2


def list_length(options: Options) -> int:
    return (options.neighbours or USUAL_NEIGHBOURS) if options.linkage == "graph" else 1


def tree_bytes(n_rows: int) -> int:
    """Parent, link, distance and supporting, for the nodes of all levels."""
    return int(17 * n_rows / (1 - SHRINK))


def rows_demand(options: Options, n_rows: int, n_scanned: int, least_task_bytes: int, more: int = 0) -> Demand:
    """n_scanned : the most nodes in an exact search, whose lists every task and the coordinator hold."""
    lists = list_bytes(n_scanned, list_length(options))
    return Demand(
        coordinator_bytes=(COORDINATOR_BYTES_PER_ROW + _MOVING_BYTES_PER_ROW) * n_rows + 2 * lists + more,
        least_task_bytes=max(LEAST_TASK_BYTES, least_task_bytes) + 2 * lists,
    )


def _matrix_task_bytes(grid: Grid, itemsize: int) -> int:
    """The larger of reading, which holds two strips and their masks, and reducing."""
    return max(grid.side * grid.n_nodes * (2 * itemsize + 3) * 4 // 3, reduction_bytes(grid))


def matrix_demand(options: Options, n_rows: int, itemsize: int) -> Demand:
    return rows_demand(
        options, n_rows, n_rows, _matrix_task_bytes(Grid.for_storing(n_rows, options.block_rows), itemsize)
    )


def plan_matrix(options: Options, n_rows: int, itemsize: int, block_bytes: int) -> Record:
    grid = Grid.for_storing(n_rows, options.block_rows)
    n_roots = SHRINK * n_rows
    # The roots' half matrix, and as much again for each row that is sent: two a root, or all of them under ward.
    reduction = 4 * n_roots * (n_roots + (n_rows if options.linkage == "ward" else 2 * n_roots))
    reading = min(block_bytes, n_rows**2 * itemsize)
    return {
        "n_rows": n_rows,
        "n_features": None,
        "blocks": grid.n_strips,
        "block_rows": grid.side,
        # Reading is done alone, so half of its block is charged to each of two tasks.
        "task_peak_bytes": _matrix_task_bytes(grid, itemsize) + list_bytes(n_rows, list_length(options)) + reading // 2,
        "scratch_bytes": int(reduction) * (options.linkage != "graph") + _scan_bytes(options, grid),
        "store_bytes": grid.stored_values * itemsize + tree_bytes(n_rows),
    }


def _scan_bytes(options: Options, grid: Grid) -> int:
    return (1 + min(MOST_TASKS, (grid.n_strips + 1) // 2)) * list_bytes(grid.n_nodes, list_length(options))


def sparse_matrix_demand(options: Options, n_rows: int, n_entries: int) -> Demand:
    return rows_demand(options, n_rows, n_rows, 0, _SPARSE_MATRIX_ENTRY_BYTES * n_entries)


def plan_sparse_matrix(options: Options, n_rows: int, n_entries: int, least_task_bytes: int) -> Record:
    return {
        "n_rows": n_rows,
        "n_features": None,
        "blocks": 1,
        "task_peak_bytes": least_task_bytes * (options.linkage == "graph"),
        "scratch_bytes": 4 * list_bytes(n_rows, list_length(options)),
        "store_bytes": 2 * 12 * n_entries + 8 * n_rows + tree_bytes(n_rows),
    }


def plan_scan(options: Options, n_rows: int, row_bytes: float, task_bytes: int) -> Record:
    """An exact search over rows that take `row_bytes` each, in the store and in a task alike."""
    side = min(rows_at_once(task_bytes), max(1, int(task_bytes / STRIP_SHARE / max(row_bytes, 1))))
    grid = Grid.even(n_rows, min(side, options.block_rows or side))
    moving = min(task_bytes // 2, int(4 * n_rows * row_bytes))
    searching = tile_bytes(grid.side, task_bytes) + int(4 * grid.side * row_bytes)
    return {
        "n_rows": n_rows,
        "blocks": grid.n_strips,
        "block_rows": grid.side,
        "pairs": n_rows * (n_rows - 1) // 2,
        "task_peak_bytes": max(moving, searching + list_bytes(n_rows, list_length(options))),
        "scratch_bytes": int(4 * SHRINK * n_rows * row_bytes) + _scan_bytes(options, grid),
    }
