"""When all distances are worth working out, how many at a time, and what that takes. Shared by plan and run."""

import math

from rsdask.neighbours.sizing import USUAL_NEIGHBOURS
from rsdask.options import Options
from rsdask.runtime.budget import LEAST_TASK_BYTES, Demand, coordinator_bytes
from rsdask.runtime.costs import Cost, Plan
from rsdask.spaces.pairwise.scan import list_bytes, scan_cost
from rsdask.spaces.pairwise.tiles import Grid

# A level of so few nodes is kept as a matrix, provided that its search would be exact anyway.
TABLE_NODES = 2048
ALWAYS_TABLE_NODES = 128
# Under approximate search, a root keeps only every other row once it would have more than this.
MOST_SLOTS = 32
# Rows that stand for all groups together, where graph linkage asks how far apart its islands and parts are.
MEMBERS, MEMBERS_FOR_FUNCTION = 4096, 1024
# The share of a task's memory for one strip of rows.
STRIP_SHARE = 16
HASHED_BYTES = 2**25

_CHEAP_WORK = 1.2e11  # column comparisons; about ten seconds of one core
_PAIR_OVERHEAD = 24
_CHEAP_FUNCTION_ROWS = 4000
_MOST_ROWS_AT_ONCE = 2048
_TILE_COPIES = 6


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


def rows_demand(options: Options, n_rows: int, n_scanned: int, least_task_bytes: int, more: int = 0) -> Demand:
    """n_scanned : the most nodes in an exact search, whose lists every task holds."""
    lists = list_bytes(n_scanned, list_length(options))
    return Demand(
        coordinator_bytes=coordinator_bytes(n_rows) + more,
        least_task_bytes=max(LEAST_TASK_BYTES, least_task_bytes) + 2 * lists,
    )


def plan_scan(options: Options, n_rows: int, held: float, stored: float, task_bytes: int) -> Plan:
    """An exact search over rows that each take `held` bytes in a task and `stored` in the store."""
    side = min(rows_at_once(task_bytes), max(1, int(task_bytes / STRIP_SHARE / max(held, 1))))
    grid = Grid.even(n_rows, min(side, options.block_rows or side))
    tile = tile_bytes(grid.side, task_bytes) + 4 * grid.side * held
    return {
        "blocks": grid.n_strips,
        "block_rows": grid.side,
        "pairs": n_rows * (n_rows - 1) // 2,
        "cost": scan_cost(grid, list_length(options), tile, 2 * grid.n_tiles * grid.side * stored),
    }


def reading_cost(n_bytes: float, copy_bytes: float, task_bytes: int) -> Cost:
    """Rows are read a second time, to find the equal ones."""
    return Cost(4 * min(n_bytes, HASHED_BYTES, task_bytes // STRIP_SHARE), 2 * n_bytes, 0, copy_bytes)
