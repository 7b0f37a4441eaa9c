"""How the blocks of a level are searched, and how large they are."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsdask.neighbours import sizing
from rsdask.options import SMALLEST_BLOCK_ROWS, Options
from rsdask.search import costs
from rsdask.search.effort import EFFORT
from rsdask.search.engines import Searched, SearchRequest, search_block, uses_tree
from rsdask.search.lists import Lists
from rsdask.search.tiles import search_between

# Larger blocks than this search more slowly for each row, whatever the memory.
_BEST_BLOCK_ROWS = 2**21
# Above this, one task should neither read all the rows nor weigh all their edges.
_BEST_SHARD_ROWS = 2**18
_LEAST_DESCENT_ROWS = 2**14


@dataclass(frozen=True)
class Engine:
    """Picklable. By default it measures Euclidean distance.

    block_rows, most_rows : the rows that a block aims at, and the most that fit in memory.
    recall_rows : the nodes whose true neighbours are found by brute force.
    search : (points or a `Block`, ids, request) -> lists. A pair must get the same distance in every block.
    compare : (queries, their lists, points, ids, threads); offers all the points to all the lists.
    geometry : for another distance, rows -> coordinates in which near rows are near, to partition by.
    shard_rows : a larger block leaves several shards of the graph.
    """

    block_rows: int
    most_rows: int
    recall_rows: int
    search: Callable[[Any, np.ndarray, SearchRequest], Searched] = search_block
    compare: Callable[[np.ndarray, Lists, np.ndarray, np.ndarray, int], None] = search_between
    geometry: Callable[[np.ndarray], np.ndarray] | None = None
    shard_rows: int = 2**31


def planned_engine(options: Options, n_features: int) -> str:
    if uses_tree(options.search, n_features):
        return "tree"
    return "pynndescent" if options.search == "pynndescent" else "cells"


def block_row_bytes(options: Options, n_features: int, itemsize: int, k: int) -> int:
    """The peak for each row of a block, while it is searched or while its edges are summed."""
    searching = costs.row_bytes(planned_engine(options, n_features), n_features, n_features * itemsize, k)
    return max(searching, sizing.EDGE_BYTES * k * (options.linkage == "graph"))


def euclidean_engine(options: Options, task_bytes: int, shape: tuple[int, int], itemsize: int, k: int) -> Engine:
    (n_rows, n_features), name = shape, planned_engine(options, shape[1])
    room = task_bytes - sizing.fixed_block_bytes(task_bytes)
    most = max(SMALLEST_BLOCK_ROWS, room // block_row_bytes(options, n_features, itemsize, k))
    most, best = min(most, options.block_rows or most), _BEST_BLOCK_ROWS if name == "tree" else _BEST_SHARD_ROWS
    if name == "pynndescent":
        # It runs on one thread, so only several blocks keep several cores busy.
        best = min(best, max(_LEAST_DESCENT_ROWS, n_rows // 3))
    known = sizing.sample_rows(EFFORT[options.effort].recall_rows, 9 * n_features * itemsize, task_bytes)
    return Engine(min(options.block_rows or best, most), most, known)


def routed_row_bytes(n_features: int, itemsize: int, code_bytes: int, k: int) -> int:
    """The peak for each row in a search by cells. code_bytes : 0 unless the rows travel as codes."""
    return costs.row_bytes("cells", n_features, code_bytes or n_features * itemsize, k, code_bytes > 0)


def routed_engine(engine: Engine, options: Options, task_bytes: int, row_bytes: int) -> Engine:
    """For routed rows, whose blocks may be larger: the fewer they are, the less they overlap."""
    if engine.geometry is not None or options.search == "pynndescent":
        return engine
    most = max(SMALLEST_BLOCK_ROWS, (task_bytes - sizing.fixed_block_bytes(task_bytes)) // row_bytes)
    most = min(most, options.block_rows or most)
    block_rows = min(options.block_rows or _BEST_BLOCK_ROWS, most)
    return replace(engine, block_rows=block_rows, most_rows=most, shard_rows=engine.block_rows)
