"""Nodes as sets of supporting rows, for metrics under which a midpoint is no row.

A node is `slots` consecutive rows of equal weight. A root holds the rows of both its supporting nodes, so slots
double with each level; a lone node's rows are repeated. The mean of the squared distances between two nodes' rows,
less each node's spread, is exactly what the paper's formulas give level by level.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdask.runtime.session import Session
from rsdask.spaces.metric.measures import Measure
from rsdask.spaces.pairwise.sizing import STRIP_SHARE, rows_at_once
from rsdask.spaces.pairwise.tiles import Grid, Squares, Triangle
from rsdask.store.arrays import row_ranges
from rsdask.store.folder import Folder

_PAIRS_AT_ONCE = 2**18
_SPREAD_ROWS = 64


@dataclass(frozen=True)
class Sets:
    """rows : dense or sparse, read by range. rows_at_once : how many of them a task may compare with as many."""

    rows: Any
    slots: int
    measure: Measure
    rows_at_once: int

    @classmethod
    def of(cls, session: Session, rows: Any, measure: Measure, slots: int = 1) -> "Sets":
        task_bytes = session.budget.task_bytes
        return cls(rows, slots, measure, min(rows_at_once(task_bytes), rows_within(rows, task_bytes // STRIP_SHARE)))

    @property
    def n_nodes(self) -> int:
        return int(self.rows.shape[0]) // self.slots

    @property
    def nodes_at_once(self) -> int:
        return max(1, self.rows_at_once // self.slots)

    def read(self, start: int, stop: int) -> Any:
        return self.rows.read(start * self.slots, stop * self.slots)

    def mean_squares(self, a: Any, b: Any) -> np.ndarray:
        return mean_squares(self.measure, self.slots, a, b)


def rows_within(rows: Any, n_bytes: int) -> int:
    """How many consecutive rows are sure to take no more than `n_bytes`. Sparse ones differ, and know best."""
    return rows.rows_within(n_bytes) if hasattr(rows, "rows_within") else max(1, n_bytes // (rows.shape[1] * 8))


def mean_squares(measure: Measure, slots: int, a: Any, b: Any) -> np.ndarray:
    """The mean square between each node of the rows `a` and each node of the rows `b`."""
    squares = measure.squares(a, b)
    if slots == 1:
        return squares
    by_row = squares.reshape(-1, slots, squares.shape[1]).sum(axis=1)
    return by_row.reshape(len(by_row), -1, slots).sum(axis=2) / slots**2


@dataclass(frozen=True)
class ComputedMeans:
    """`Tiles` of mean squares, worked out from the rows when they are asked for."""

    sets: Sets
    grid: Grid

    def read(self, i: int, j: int) -> np.ndarray:
        rows, columns = (self._pieces(strip) for strip in (i, j))
        tiles = []
        for piece in rows:
            block = self.sets.read(*piece)
            tiles.append(
                [self.sets.mean_squares(block, block if at == piece else self.sets.read(*at)) for at in columns]
            )
        return tiles[0][0] if len(rows) == len(columns) == 1 else np.block(tiles)

    def _pieces(self, i: int) -> list[tuple[int, int]]:
        strip = self.grid.strip(i)
        return row_ranges(strip.stop, self.sets.nodes_at_once, strip.start)


def computed_squares(session: Session, stage: str, sets: Sets) -> Squares:
    """For one scan, which needs no tile twice."""
    grid = Grid.even(sets.n_nodes, min(sets.nodes_at_once, session.options.block_rows or sets.n_nodes))
    if sets.slots == 1:
        return Squares(ComputedMeans(sets, grid), np.zeros(0))
    tasks = [(sets, *piece) for piece in row_ranges(sets.n_nodes, sets.nodes_at_once)]
    return Squares(ComputedMeans(sets, grid), np.concatenate(session.compute(f"{stage}/spread", _spread, tasks)))


def _spread(sets: Sets, start: int, stop: int) -> np.ndarray:
    block, step = sets.read(start, stop), max(_SPREAD_ROWS, sets.slots)
    pieces = (block[first : first + step] for first in range(0, block.shape[0], step))
    return np.concatenate([sets.mean_squares(piece, piece).diagonal() for piece in pieces]) / 2


def tabulate(session: Session, stage: str, folder: Folder, means: ComputedMeans) -> None:
    """Store all the tiles as `Squares`, so that later levels need no rows."""
    stored = Squares.start(folder, means.grid)
    tasks = [(means, stored, i) for i in range(means.grid.n_strips)]
    Squares.finish(folder, session.map(f"{stage}/distances", _store_strip, tasks))


def _store_strip(means: ComputedMeans, stored: Triangle, i: int) -> list[float]:
    for j in range(i, means.grid.n_strips):
        stored.write(i, j, means.read(i, j))
    return stored.read(i, i).diagonal().tolist()


def paired_mean_squares(measure: Measure, rows: np.ndarray, slots: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The mean square between the nodes a[i] and b[i] of dense rows in memory."""
    of_a, of_b = np.divmod(np.arange(slots**2), slots)
    means = np.empty(len(a))
    for start, stop in row_ranges(len(a), max(1, _PAIRS_AT_ONCE // slots**2)):
        pairs = (a[start:stop, None] * slots + of_a).ravel(), (b[start:stop, None] * slots + of_b).ravel()
        means[start:stop] = np.square(measure.paired(rows, *pairs)).reshape(stop - start, -1).mean(axis=1)
    return means


def sample_members(chunks: Iterable[np.ndarray], most: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most` random rows of each group, ascending, and their groups. chunks : the groups of consecutive rows."""
    rng, start = np.random.default_rng(seed), 0
    rows, groups, lots = np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0)
    for chunk in chunks:
        shuffled = rng.permutation(len(chunk))
        rows, groups = np.append(rows, start + shuffled), np.append(groups, chunk[shuffled])
        lots, start = np.append(lots, (np.arange(len(chunk)) + 0.5) / len(chunk)), start + len(chunk)
        order, counts = np.lexsort((lots, groups)), np.bincount(groups)
        kept = order[np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts) < most]
        rows, groups, lots = rows[kept], groups[kept], lots[kept]
    return np.sort(rows), groups[np.argsort(rows)]
