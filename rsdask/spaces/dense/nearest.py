"""The nearest stored row of each new row, by Euclidean distance.

The new rows stay in memory and the stored ones stream past, so a store needs no index.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from rsdask.core.copies import first_copies, hash_rows
from rsdask.inputs.source import Rows
from rsdask.search import costs
from rsdask.search.cells import LEAST_CELL_ROWS, CellPlan, Probes, plan_cells
from rsdask.search.effort import EFFORT, Effort
from rsdask.search.kdtree import TREE_FEATURES, build_tree, query_tree
from rsdask.search.lists import Lists, as_points, empty_lists, map_threads
from rsdask.search.routing import MOST_FAN_OUT
from rsdask.search.tiles import search_between
from rsdask.spaces.queries import Matches, Search, blocks_of

# In multiply-adds, as in `costs`: exact search is always worth the first, and worth the second if cells do badly.
QUICK_WORK, BEARABLE_WORK = 3e11, 3e12
CALIBRATION_ROWS = 1000
_SAMPLE_ROWS_PER_CELL = 16

# Routing a stored row costs a product with each cell, and comparing it one with each of the cells' new rows.
_CELLS_SQUARED_PER_QUERY = 48
_VISIT_BYTES = 10
_HASHED_ROWS = 2**14
_WORTHWHILE_SHARE = 0.5


def bytes_per_query(n_features: int, itemsize: int, search: Search) -> int:
    """A new row is held as read, as scaled, as searched and in 8-bit codes."""
    probes = 0 if search.exact or n_features <= TREE_FEATURES else MOST_FAN_OUT
    return (3 * itemsize + 1) * n_features + 160 + _VISIT_BYTES * probes


class EuclideanSearch:
    """Equal rows are always found, whatever the search; of several copies, the first."""

    def __init__(self, rows: Rows, search: Search, seed: int) -> None:
        self._rows, self._limits, self._seed = rows, search.limits, seed
        self._read = partial(blocks_of, rows, search.limits.block_rows(rows), search.span)
        self._exact = search.exact or rows.shape[1] <= TREE_FEATURES
        self._effort: Effort = EFFORT[search.effort]
        self._distinct: dict[int, np.ndarray] = {}
        self._probing: CellPlan | None = None

    def nearest(self, queries: np.ndarray) -> Matches:
        """With squared distances."""
        # The kernels are compiled for each pair of types, and the run has done so for its own.
        fits = np.can_cast(queries.dtype, self._rows.dtype)
        queries = as_points(queries.astype(self._rows.dtype, copy=False) if fits else queries)
        rows, squared = self._equal_rows(queries), np.zeros(len(queries))
        if len(unmatched := np.flatnonzero(rows < 0)):
            lists = self._search(queries if len(unmatched) == len(queries) else queries[unmatched])
            rows[unmatched], squared[unmatched] = lists.neighbours[:, 0], lists.squared[:, 0]
        plan = self._probing
        return Matches(rows, squared) if plan is None else Matches(rows, squared, plan.recall, not plan.meets_target)

    def _hashes(self, points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, -(-len(points) // _HASHED_ROWS))
        return np.concatenate(map_threads(hash_rows, parts, self._limits.threads))

    def _equal_rows(self, queries: np.ndarray) -> np.ndarray:
        """-1 where there is none. Also notes which rows of each block are distinct: copies would only slow a search."""
        wanted, rows = self._hashes(queries), np.full(len(queries), -1)
        for start, points in self._read():
            first = first_copies(np.concatenate([self._hashes(as_points(points)), wanted]))
            self._distinct[start] = np.packbits(first[: len(points)] == np.arange(len(points)))
            found = (first[len(points) :] < len(points)) & (rows < 0)
            rows[found] = first[len(points) :][found].astype(np.int64) + start
        return rows

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The distinct points of each block, and their rows."""
        for start, points in self._read():
            places = np.flatnonzero(np.unpackbits(self._distinct[start], count=len(points)))
            yield as_points(points if len(places) == len(points) else points[places]), places + start

    def _lists(self, count: int) -> Lists:
        """All new rows go by one number that no stored row has, so that ties do not depend on their order."""
        return empty_lists(np.full(count, self._rows.shape[0]), 1, self._seed)

    def _search(self, queries: np.ndarray) -> Lists:
        plan = self._probing = self._plan(queries)
        if plan is None:
            return self._search_exactly(queries)
        lists = self._lists(len(queries))
        probes = Probes(plan, queries, lists, self._n_distinct(), self._limits.threads)
        for points, rows in self._blocks():
            probes.offer(points, rows)
        if len(unmet := np.flatnonzero(lists.neighbours[:, 0] < 0)):
            found = self._search_exactly(queries[unmet])
            lists.neighbours[unmet], lists.squared[unmet] = found.neighbours, found.squared
        return lists

    def _search_exactly(self, queries: np.ndarray) -> Lists:
        lists = self._lists(len(queries))
        for points, rows in self._blocks():
            if points.shape[1] <= TREE_FEATURES:
                query_tree(build_tree(points, rows), queries, lists, self._limits.threads)
            else:
                search_between(queries, lists, points, rows, self._limits.threads)
        return lists

    def _n_distinct(self) -> int:
        return sum(int(np.bitwise_count(bits).sum()) for bits in self._distinct.values())

    def _plan(self, queries: np.ndarray) -> CellPlan | None:
        """None if exact search is the better deal."""
        n_rows = self._n_distinct()
        exact_work = len(queries) * n_rows * costs.pair_work(queries.shape[1])
        sample_rows = self._limits.block_rows(self._rows) // 2
        n_cells = min(
            math.isqrt(_CELLS_SQUARED_PER_QUERY * len(queries)),
            n_rows // LEAST_CELL_ROWS,
            sample_rows // _SAMPLE_ROWS_PER_CELL,
        )
        if self._exact or exact_work <= QUICK_WORK or len(queries) < 4 * CALIBRATION_ROWS or n_cells < 8:
            return None
        rng = np.random.default_rng(self._seed)
        asking = queries[np.sort(rng.choice(len(queries), CALIBRATION_ROWS, replace=False))]
        answers, sample = self._survey(asking, n_cells * _SAMPLE_ROWS_PER_CELL / n_rows, rng)
        points = np.concatenate([sample, np.stack([asking, answers], axis=1).reshape(-1, asking.shape[1])])
        misses, most_share = self._effort.query_misses, self._effort.most_pairs / n_rows
        plan = plan_cells(points, (len(asking), 2), n_cells, n_rows, misses, most_share, rng, self._limits.threads)
        saves_little = plan.met_share + n_cells / len(queries) > _WORTHWHILE_SHARE
        return None if saves_little or (not plan.meets_target and exact_work <= BEARABLE_WORK) else plan

    def _survey(self, asking: np.ndarray, share: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """In one pass: the nearest stored point of each asking row, and this share of all stored points."""
        lists, answers, sample = self._lists(len(asking)), np.zeros(asking.shape, self._rows.dtype), []
        for points, rows in self._blocks():
            search_between(asking, lists, points, rows, self._limits.threads)
            here = lists.neighbours[:, 0] >= rows[0]
            answers[here] = points[np.searchsorted(rows, lists.neighbours[here, 0])]
            sample.append(points[rng.choice(len(points), math.ceil(share * len(points)), replace=False)])
        return answers, np.concatenate(sample)
