"""When all distances are worth working out, how many at a time, and what that takes. Shared by plan and run."""

import math
from collections.abc import Callable, Iterable

from rsdask.neighbours.sizing import USUAL_NEIGHBOURS, part_rows
from rsdask.options import Options
from rsdask.runtime.budget import LEAST_TASK_BYTES, Demand, coordinator_bytes
from rsdask.runtime.costs import Plan, StageCost
from rsdask.spaces.clusters import SHRINK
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

_CHEAP_WORK = 1.2e11  # column comparisons; about ten seconds of one core
_PAIR_OVERHEAD = 24
_CHEAP_FUNCTION_ROWS = 4000
_MOST_ROWS_AT_ONCE = 2048
_TILE_COPIES = 6

# The share of the clusters that a round of Ward's linkage leaves.
_WARD_SHRINK = 0.62

Search = Callable[[int, float], Plan]
Gather = Callable[[int, float], Iterable[StageCost]]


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


def moving_share(options: Options) -> float:
    """Of a level's nodes, those that go into a root or a centroid."""
    return 2 * SHRINK if options.linkage == "midpoint" else 1.0


def linking_cost(n_nodes: int) -> StageCost:
    return StageCost("link", 0, read=20 * n_nodes, written=25 * n_nodes)


def plan_scan(options: Options, n_rows: int, held: float, stored: float, task_bytes: int) -> Plan:
    """An exact search over rows that each take `held` bytes in a task and `stored` in the store."""
    side = min(rows_at_once(task_bytes), max(1, int(task_bytes / STRIP_SHARE / max(held, 1))))
    grid = Grid.even(n_rows, min(side, options.block_rows or side))
    tile = tile_bytes(grid.side, task_bytes) + 4 * grid.side * held
    return {
        "blocks": grid.n_strips,
        "block_rows": grid.side,
        "pairs": n_rows * (n_rows - 1) // 2,
        "stages": [scan_cost(grid, list_length(options), tile, 2 * grid.n_tiles * grid.side * stored)],
    }


def plan_levels(options: Options, n_rows: int, task_bytes: int, search: Search, gather: Gather) -> Plan:
    """The plan of level 1's search, with the stages of all levels. A root takes as much as two of the nodes below.

    search, gather : take the nodes of a level, and the rows that each is worth.
    """
    plan, late = search(n_rows, 1.0), list[StageCost]()
    n_nodes, worth, shrink = n_rows, 1.0, SHRINK
    while options.linkage != "graph" and n_nodes > ALWAYS_TABLE_NODES:
        late += gather(n_nodes, worth)
        n_nodes, worth = int(n_nodes * shrink), worth * (2 if options.linkage == "midpoint" else 0.8 / shrink)
        late += [*search(n_nodes, worth)["stages"], linking_cost(n_nodes)]
        shrink = SHRINK if options.linkage == "midpoint" else _WARD_SHRINK
    stages = [*plan["stages"], linking_cost(n_rows)]
    return plan | {
        "n_rows": n_rows,
        "shards": n_shards(options, n_rows, task_bytes),
        "stages": stages,
        "late_stages": late,
    }


def n_shards(options: Options, n_rows: int, task_bytes: int) -> int:
    """Of a graph that is kept in ranges of rows."""
    return max(1, -(-n_rows // part_rows(16 * list_length(options), task_bytes, options)))
