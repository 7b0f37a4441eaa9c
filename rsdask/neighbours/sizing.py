"""How many rows go into a piece and into a block. Plain arithmetic, shared by the plan and the run."""

from rsdask.options import SMALLEST_BLOCK_ROWS, Options
from rsdask.runtime.session import Session
from rsdask.search import costs
from rsdask.search.engines import uses_tree

MOST_NEIGHBOURS = 15
_PIECE_SHARE = 8
_MOST_PIECE_BYTES = 80_000_000
# What a task keeps beside each row of a piece: ids, destinations and their order.
_PIECE_ROW_BYTES = 48
# Larger blocks than these search more slowly for each row, whatever the memory.
_BEST_BLOCK_ROWS = {"tree": 2**21, "cells": 2**18, "pynndescent": 2**18}
_BLOCKS_BEFORE_GROWING = 256
_LEAST_DESCENT_ROWS = 2**14


def piece_rows(row_bytes: int, task_bytes: int, options: Options) -> int:
    """The rows that a task streams at a time: a power of two, and so a whole number of chunks."""
    rows = min(_MOST_PIECE_BYTES, task_bytes // _PIECE_SHARE) // (row_bytes + _PIECE_ROW_BYTES)
    if options.block_rows:
        rows = min(rows, 4 * options.block_rows)
    return 1 << max(0, rows.bit_length() - 1)


def planned_engine(options: Options, n_features: int) -> str:
    if uses_tree(options.search, n_features):
        return "tree"
    return "pynndescent" if options.search == "pynndescent" else "cells"


def fixed_block_bytes(task_bytes: int) -> int:
    """What a search task holds beside its block: the engine's buffers and the piece being loaded."""
    return costs.FIXED_BYTES + min(_MOST_PIECE_BYTES, task_bytes // _PIECE_SHARE)


def most_block_rows(n_features: int, itemsize: int, k: int, task_bytes: int, options: Options) -> int:
    """The rows that memory, or --block-rows, allows a block."""
    per_row = costs.row_bytes(planned_engine(options, n_features), n_features, itemsize, k)
    rows = max(SMALLEST_BLOCK_ROWS, (task_bytes - fixed_block_bytes(task_bytes)) // per_row)
    return min(rows, options.block_rows or rows)


def block_rows(n_rows: int, n_features: int, itemsize: int, k: int, task_bytes: int, options: Options) -> int:
    """The rows that blocks aim at."""
    engine = planned_engine(options, n_features)
    best = max(_BEST_BLOCK_ROWS[engine], n_rows // _BLOCKS_BEFORE_GROWING)
    if engine == "pynndescent":
        # It runs on one thread, so only several blocks keep several cores busy.
        best = min(best, max(_LEAST_DESCENT_ROWS, n_rows // 3))
    most = most_block_rows(n_features, itemsize, k, task_bytes, options)
    if engine == "cells" and options.effort == "low" and n_rows <= most:
        # So brief a search does not repay a shuffle.
        return most
    return min(options.block_rows or best, most)


def sample_rows(wanted: int, row_bytes: int, task_bytes: int) -> int:
    """As many of the wanted rows as fit in a quarter of a task."""
    return max(1, min(wanted, task_bytes // 4 // row_bytes))


def range_rows(row_bytes: int, session: Session) -> int:
    """`piece_rows` in a run."""
    return piece_rows(row_bytes, session.budget.task_bytes, session.options)


def neighbour_count(n_distinct: int) -> int:
    """Grows with log n, as it must for the graph of an even class to stay connected, and is 15 from 4,096 rows on."""
    return max(1, min(MOST_NEIGHBOURS, n_distinct.bit_length() + 2, n_distinct // 3))
