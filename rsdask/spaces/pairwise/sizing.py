"""When all distances are worth working out, and how many at a time. Plain arithmetic, shared by plan and run."""

import math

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


def most_cheap_rows(n_features: int, metric: object) -> int:
    return _CHEAP_FUNCTION_ROWS if callable(metric) else int(math.sqrt(2 * _CHEAP_WORK / (n_features + _PAIR_OVERHEAD)))


def is_cheap(n_rows: int, n_features: int, metric: object) -> bool:
    return n_rows <= most_cheap_rows(n_features, metric)


def rows_at_once(task_bytes: int) -> int:
    """The side of a tile of distances between rows; its copies take half of a task."""
    return min(_MOST_ROWS_AT_ONCE, math.isqrt(task_bytes // 2 // (8 * _TILE_COPIES)))


def tile_bytes(n_rows: int, task_bytes: int) -> int:
    return 8 * _TILE_COPIES * min(n_rows, rows_at_once(task_bytes)) ** 2
