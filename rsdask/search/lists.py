"""Neighbour lists, and the one distance that every engine's candidates are scored by.

A list keeps the k best of all that it is offered, under a total order. So it does not depend on the order of
the offers, and threads, blocks and passes can feed it in any order.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.core.order import is_nearer
from rsdask.search.intrinsics import LANES, lane_squares, lock, unlock

Item = TypeVar("Item")
Result = TypeVar("Result")

_KERNEL_DTYPES = ("uint8", "int8", "uint16", "int16", "float32", "float64")
# Distances between coded rows have fewer true digits than float32, so they are cut to these bits and stored as such.
SINGLE_BITS = -1 << 29
_ROWS_AT_ONCE = 2**15


class Lists(NamedTuple):
    """ids : int64, shape (m,). The node that owns each list; a node never lists itself.
    neighbours : int64, shape (m, k). Nodes, nearest first; -1 in empty places.
    squared : float64, shape (m, k). Their squared distances; in empty places a bound, at first infinite.
    """

    ids: np.ndarray
    neighbours: np.ndarray
    squared: np.ndarray
    locks: np.ndarray
    seed: int


def empty_lists(ids: np.ndarray, k: int, seed: int) -> Lists:
    shape = (len(ids), k)
    locks = np.zeros(len(ids), np.uint8)
    return Lists(np.ascontiguousarray(ids, np.int64), np.full(shape, -1, np.int64), np.full(shape, np.inf), locks, seed)


def kernel_dtype(dtype: np.dtype) -> np.dtype:
    """The smallest dtype that the kernels take and that holds these values."""
    if dtype.name in _KERNEL_DTYPES:
        return np.dtype(dtype.name)
    return np.dtype({"bool": np.uint8, "float16": np.float32}.get(dtype.name, np.float64))


def as_points(values: np.ndarray) -> np.ndarray:
    """Rows as the kernels take them. A read-only array would compile them a second time."""
    return np.require(values, kernel_dtype(values.dtype), ["C", "W", "A", "E"])


def map_threads(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    if threads == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


@lean_kernel
def squared_distance(left: np.ndarray, i: int, right: np.ndarray, j: int) -> float:
    """In float64, the same bit for bit from either end and for any dtype that holds the values."""
    n_groups = min(left.shape[1] // LANES, 2**16)
    total = lane_squares(left, i, right, j, n_groups) if n_groups else 0.0
    for column in range(n_groups * LANES, left.shape[1]):
        gap = np.float64(left[i, column]) - np.float64(right[j, column])
        total += gap * gap
    return total


@lean_kernel
def offer(lists: Lists, row: int, candidate: int, squared: float) -> None:
    """Put a candidate into a list if it belongs there. Safe from several threads."""
    last = lists.squared.shape[1] - 1
    node = lists.ids[row]
    if squared > lists.squared[row, last] or candidate == node:
        return
    lock(lists.locks, row)
    neighbours, squares, place = lists.neighbours[row], lists.squared[row], 0
    # Whole loops without a branch, since a mispredicted exit costs more than they do.
    for at in range(len(squares)):
        place += squares[at] < squared
    while (
        place <= last
        and neighbours[place] != candidate
        and not is_nearer(node, candidate, squared, neighbours[place], squares[place], lists.seed)
    ):
        place += 1
    if place <= last and neighbours[place] != candidate:
        for step in range(last):
            target, source = np.uint64(last - step), np.uint64(last - step - (last - step > place))
            neighbours[target], squares[target] = neighbours[source], squares[source]
        neighbours[place], squares[place] = candidate, squared
    unlock(lists.locks, row)


def lists_of(
    ids: np.ndarray, places: np.ndarray, squared: np.ndarray, k: int, seed: int, is_coded: bool, threads: int
) -> Lists:
    """The best k of each row's distinct candidates, which are places in `ids` or -1, and nearly in order."""
    lists, bits = empty_lists(ids, k, seed), SINGLE_BITS if is_coded else -1
    starts = range(0, len(ids), _ROWS_AT_ONCE)
    map_threads(lambda at: _fill(lists, places, squared, bits, at, min(at + _ROWS_AT_ONCE, len(ids))), starts, threads)
    return lists


@lean_kernel
def _fill(lists: Lists, places: np.ndarray, squared: np.ndarray, bits: int, start: int, stop: int) -> None:
    for row in range(start, stop):
        node, neighbours, squares, count = lists.ids[row], lists.neighbours[row], lists.squared[row], 0
        for rank in range(places.shape[1]):
            if places[row, rank] < 0:
                continue
            other, at = lists.ids[places[row, rank]], count
            square = np.int64(np.float64(squared[row, rank]).view(np.int64) & bits).view(np.float64)
            while at and is_nearer(node, other, square, neighbours[at - 1], squares[at - 1], lists.seed):
                if at < len(squares):
                    neighbours[at], squares[at] = neighbours[at - 1], squares[at - 1]
                at -= 1
            if at < len(squares):
                neighbours[at], squares[at] = other, square
            count = min(count + 1, len(squares))


def merge_lists(lists: Lists, rows: np.ndarray, neighbours: np.ndarray, squared: np.ndarray) -> None:
    """Offer the scored candidates neighbours[i] to list rows[i]."""
    _merge(lists, *(np.ascontiguousarray(values) for values in (rows, neighbours, squared)))


@lean_kernel
def _merge(lists: Lists, rows: np.ndarray, neighbours: np.ndarray, squared: np.ndarray) -> None:
    for at in range(len(rows)):
        for place in range(neighbours.shape[1]):
            if neighbours[at, place] >= 0:
                offer(lists, rows[at], neighbours[at, place], squared[at, place])


@lean_kernel
def score_candidates(points: np.ndarray, lists: Lists, candidates: np.ndarray) -> None:
    """Score candidates[i], given as places in `points` or -1, and offer each pair to both of its ends."""
    for row in range(len(candidates)):
        for place in range(candidates.shape[1]):
            other = np.int64(candidates[row, place])
            if other >= 0:
                squared = squared_distance(points, row, points, other)  # type: ignore[arg-type]
                offer(lists, row, lists.ids[other], squared)
                offer(lists, other, lists.ids[row], squared)  # type: ignore[arg-type]


def offer_tile(lists: Lists, tile: np.ndarray, top: int, left: int) -> None:
    """Offer each finite entry above the matrix's diagonal to both of its nodes. A node with id -1 takes no part."""
    bounds = lists.squared[left : left + tile.shape[1], -1].copy()
    bounds[lists.ids[left : left + tile.shape[1]] < 0] = -np.inf
    _offer_entries(lists, tile, top, left, bounds)


@lean_kernel
def _offer_entries(lists: Lists, tile: np.ndarray, top: int, left: int, bounds: np.ndarray) -> None:
    last = lists.squared.shape[1] - 1
    for row in range(len(tile)):
        node, entries = top + row, tile[row]
        if lists.ids[node] < 0:
            continue
        bound = lists.squared[node, last]
        for column in range(np.uint64(max(0, node + 1 - left)), np.uint64(len(entries))):
            squared = entries[column]
            if squared <= bound or squared <= bounds[column]:
                other = left + np.int64(column)
                if lists.ids[other] >= 0 and squared < np.inf:
                    offer(lists, node, lists.ids[other], squared)
                    offer(lists, other, lists.ids[node], squared)  # type: ignore[arg-type]
                    bound, bounds[column] = lists.squared[node, last], lists.squared[other, last]
