"""Exact search in few dimensions: a kd-tree inside a block, and disjoint boxes that serve as the blocks.

Unlike SciPy's, this tree breaks ties by the order on pairs.
A row visits another box only if its neighbour may lie there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.search.lists import Lists, empty_lists, map_threads, offer

TREE_FEATURES = 8

_LEAF_ROWS = 24
_DEEPEST = 256
_QUERY_ROWS = 2**16
_START, _STOP, _LEFT, _AXIS, _DEPTH = range(5)

SAMPLE_ROWS_PER_BOX = 1024

_FILL = 0.9


class KdTree(NamedTuple):
    """points, ids and places (in the input) are in tree order. A branch's children are _LEFT and _LEFT + 1."""

    points: np.ndarray
    ids: np.ndarray
    places: np.ndarray
    branches: np.ndarray
    pivots: np.ndarray
    low: np.ndarray
    high: np.ndarray


def build_tree(points: np.ndarray, ids: np.ndarray) -> KdTree:
    """Over one point at least."""
    capacity = len(points) // 4 + 16
    corners = [np.empty((capacity, points.shape[1])) for _ in range(2)]
    places, branches = np.arange(len(points)), np.empty((capacity, 5), np.int32)
    tree = KdTree(np.array(points, np.float64, order="C"), places, places, branches, np.empty(capacity), *corners)
    _build(tree)
    return tree._replace(ids=ids.astype(np.int64, copy=False)[places])


def query_tree(tree: KdTree, queries: np.ndarray, lists: Lists, threads: int = 1) -> None:
    """Offer each query its nearest points in the tree."""
    queries = np.require(queries, np.float64, ["C", "W"])

    def query_from(start: int) -> None:
        stack, gaps = np.empty(_DEEPEST + 2, np.int64), np.empty(_DEEPEST + 2)
        _query(tree, queries, lists, start, min(start + _QUERY_ROWS, len(queries)), stack, gaps)

    map_threads(query_from, range(0, len(queries), _QUERY_ROWS), threads if len(queries) > _QUERY_ROWS else 1)


def search_by_tree(points: np.ndarray, lists: Lists, threads: int = 1) -> None:
    """Fill the empty lists of a block. Queries go in tree order, which keeps them in cache."""
    tree = build_tree(points, lists.ids)
    found = empty_lists(tree.ids, lists.squared.shape[1], lists.seed)
    query_tree(tree, tree.points, found, threads)
    lists.neighbours[tree.places], lists.squared[tree.places] = found.neighbours, found.squared


@lean_kernel
def _fit_box(tree: KdTree, branch: int, start: int, stop: int) -> int:
    """Record the bounding box and return its widest axis."""
    widest, width = 0, 0.0
    for axis in range(tree.points.shape[1]):
        low = high = tree.points[start, axis]
        for row in range(np.uint64(start), np.uint64(stop)):
            value = tree.points[row, axis]
            low, high = (value if value < low else low), (value if value > high else high)
        tree.low[branch, axis], tree.high[branch, axis] = low, high
        if high - low > width:
            widest, width = axis, high - low
    return widest


@lean_kernel
def _pivot(points: np.ndarray, start: int, stop: int, axis: int) -> float:
    """The median of nine evenly spaced values."""
    step = (stop - start) // 9
    for candidate in range(9):
        value, below, level = points[start + step // 2 + candidate * step, axis], 0, 0
        for other in range(9):
            below += points[start + step // 2 + other * step, axis] < value
            level += points[start + step // 2 + other * step, axis] <= value
        if below <= 4 < level:
            break
    return value


@lean_kernel
def _build(tree: KdTree) -> None:
    points, branches = tree.points, tree.branches
    branches[0, _START], branches[0, _STOP], branches[0, _DEPTH] = 0, len(points), 0
    branch, n_branches = 0, 1
    while branch < n_branches:
        start, stop = np.int64(branches[branch, _START]), np.int64(branches[branch, _STOP])
        axis = _fit_box(tree, np.int64(branch), start, stop)  # type: ignore[arg-type]
        low, high = tree.low[branch, axis], tree.high[branch, axis]
        branches[branch, _LEFT] = -1
        has_room = n_branches + 2 <= len(branches) and branches[branch, _DEPTH] < _DEEPEST
        if stop - start > _LEAF_ROWS and low < high and has_room:
            pivot = _pivot(points, start, stop, axis)  # type: ignore[arg-type]
            if pivot == low:
                pivot = low / 2 + high / 2 if low / 2 + high / 2 > low else high
            middle = np.uint64(start)
            # Swaps every row, because a branch here would be mispredicted half the time.
            for row in range(np.uint64(start), np.uint64(stop)):
                goes_left = points[row, axis] < pivot
                for column in range(points.shape[1]):
                    points[row, column], points[middle, column] = points[middle, column], points[row, column]
                tree.places[row], tree.places[middle] = tree.places[middle], tree.places[row]
                middle += np.uint64(goes_left)
            branches[branch, _LEFT], branches[branch, _AXIS], tree.pivots[branch] = n_branches, axis, pivot
            branches[n_branches, _START], branches[n_branches, _STOP] = start, middle
            branches[n_branches + 1, _START], branches[n_branches + 1, _STOP] = middle, stop
            branches[n_branches, _DEPTH] = branches[n_branches + 1, _DEPTH] = branches[branch, _DEPTH] + 1
            n_branches += 2
        branch += 1


@lean_kernel
def _query(
    tree: KdTree, queries: np.ndarray, lists: Lists, start: int, stop: int, stack: np.ndarray, gaps: np.ndarray
) -> None:
    """Sums run column by column, as in `squared_distance`, so the distances match it and the bounds hold."""
    branches, last = tree.branches, lists.squared.shape[1] - 1
    for row in range(start, stop):
        query, node, bound = queries[row], lists.ids[row], lists.squared[row, last]
        stack[0], gaps[0], height = 0, 0.0, 1
        while height:
            height -= 1
            if gaps[height] > bound:
                continue
            branch, squared = stack[height], 0.0
            for axis in range(len(query)):
                gap = max(tree.low[branch, axis] - query[axis], query[axis] - tree.high[branch, axis], 0.0)
                squared += gap * gap
            if squared > bound:
                continue
            while branches[branch, _LEFT] >= 0:
                left = branches[branch, _LEFT]
                gap = query[branches[branch, _AXIS]] - tree.pivots[branch]
                branch, stack[height], gaps[height] = left + (gap >= 0), left + (gap < 0), gap * gap
                height += 1
            for other in range(np.uint64(branches[branch, _START]), np.uint64(branches[branch, _STOP])):
                squared = 0.0
                for axis in range(len(query)):
                    gap = query[axis] - tree.points[other, axis]
                    squared += gap * gap
                if squared <= bound and tree.ids[other] != node:
                    offer(lists, row, tree.ids[other], squared)
                    bound = lists.squared[row, last]


@dataclass(frozen=True)
class Boxes:
    """splits : rows of (axis, pivot, left, right). Values below the pivot go left. A child c < 0 is box ~c."""

    splits: np.ndarray

    @classmethod
    def fit(cls, sample: np.ndarray, n_rows: int, block_rows: int) -> "Boxes":
        splits: list[list[float]] = []
        most, n_boxes = max(1.0, _FILL * block_rows * len(sample) / n_rows), 0

        def divide(points: np.ndarray) -> int:
            nonlocal n_boxes
            parts = int(np.ceil(len(points) / most))
            split = _best_split(points, len(points) * (parts // 2) // parts) if parts > 1 else None
            if split is None:
                n_boxes += 1
                return ~(n_boxes - 1)
            at, below = len(splits), points[:, split[0]] < split[1]
            splits.append([*split])
            splits[at] += [divide(points[below]), divide(points[~below])]
            return at

        divide(sample.astype(np.float64))
        return cls(np.array(splits, np.float64).reshape(-1, 4))

    def __len__(self) -> int:
        return len(self.splits) + 1

    def homes(self, points: np.ndarray) -> np.ndarray:
        homes = np.empty(len(points), np.int32)
        for box, rows in self._descend(points, np.arange(len(points)), None):
            homes[rows] = box
        return homes

    def visits(self, home: int, points: np.ndarray, squared: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """(box, rows) for the rows of box `home` that may have a point of another box within `squared`."""
        near_border = np.zeros(len(points), np.bool_)
        child = ~home
        while len(above := np.flatnonzero((self.splits[:, 2:] == child).any(axis=1))):
            child = int(above[0])
            axis, pivot = self.splits[child, :2]
            near_border |= np.square(points[:, int(axis)] - pivot) <= squared
        return (visit for visit in self._descend(points, np.flatnonzero(near_border), squared) if visit[0] != home)

    def _descend(
        self, points: np.ndarray, rows: np.ndarray, squared: np.ndarray | None
    ) -> Iterator[tuple[int, np.ndarray]]:
        waiting = [(0 if len(self.splits) else ~0, rows)]
        while waiting:
            at, rows = waiting.pop()
            if len(rows) and at < 0:
                yield ~at, rows
            elif len(rows):
                axis, pivot, left, right = self.splits[at]
                gaps = points[:, int(axis)][rows] - pivot
                both = False if squared is None else np.square(gaps) <= squared[rows]
                waiting += [
                    (int(left), rows.compress((gaps < 0) | both)),
                    (int(right), rows.compress((gaps >= 0) | both)),
                ]


def _best_split(points: np.ndarray, n_left: int) -> tuple[int, float] | None:
    """On the widest axis that repeated values allow to split near the wanted place; else on the one that is nearest."""
    options = []
    for axis in np.argsort(-np.ptp(points, axis=0), kind="stable").tolist():
        values = np.sort(points[:, axis])
        if len(steps := np.flatnonzero(values[1:] > values[:-1]) + 1):
            step = int(steps[np.abs(steps - n_left).argmin()])
            if abs(step - n_left) <= len(points) // 4:
                return axis, float(values[step])
            options.append((abs(step - n_left), axis, float(values[step])))
    return min(options)[1:] if options else None
