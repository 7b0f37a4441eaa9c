"""The nearest stored row of each new row, by Euclidean distance.

The new rows stay in memory and the stored ones stream past, so a store needs no index. Many new rows are sorted
into k-means cells; each stored row is then compared only with those that probe its own cell.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rsdask.core.copies import first_copies, hash_rows
from rsdask.execution.queries.limits import Limits, blocks_of
from rsdask.inputs.source import Rows
from rsdask.search import costs
from rsdask.search.effort import EFFORT, Effort
from rsdask.search.kdtree import TREE_FEATURES, build_tree, query_tree
from rsdask.search.lists import Lists, as_points, empty_lists, map_threads
from rsdask.search.routing import Router, affordable_stretch, fit_router, stretch_for
from rsdask.search.tiles import compare, search_between

log = logging.getLogger(__name__)

# In multiply-adds, as in `costs`: exact search is always worth the first, and worth the second if cells do badly.
QUICK_WORK, BEARABLE_WORK = 1e11, 1e12
CALIBRATION_ROWS = 500

_SAMPLE_ROWS_PER_CELL = 16
_LEAST_CELL_ROWS = 64
_PAIRS_PER_PROBE = 800
_VISIT_BYTES = 16
_HASHED_ROWS = 2**14


@dataclass(frozen=True)
class _Cells:
    router: Router
    stretch: float
    most_probes: int


class EuclideanSearch:
    """Equal rows are always found, whatever the search; of several copies, the first."""

    def __init__(self, rows: Rows, limits: Limits, search: str, effort: str, seed: int) -> None:
        self._rows, self._limits, self._seed = rows, limits, seed
        self._exact = search == "exact" or rows.shape[1] <= TREE_FEATURES
        self._effort: Effort = EFFORT[effort]
        self._distinct: dict[int, np.ndarray] = {}
        self._has_spoken = False

    @property
    def bytes_per_query(self) -> int:
        probes = 0 if self._exact else self._effort.most_pairs // _PAIRS_PER_PROBE
        return 3 * 8 * self._rows.shape[1] + 160 + _VISIT_BYTES * probes

    def nearest(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows, and squared distances to them."""
        # The kernels are compiled for each pair of types, and the run has done so for its own.
        fits = np.can_cast(queries.dtype, self._rows.dtype)
        queries = as_points(queries.astype(self._rows.dtype, copy=False) if fits else queries)
        rows, squared = self._equal_rows(queries), np.zeros(len(queries))
        if len(unmatched := np.flatnonzero(rows < 0)):
            lists = self._search(queries if len(unmatched) == len(queries) else queries[unmatched])
            rows[unmatched], squared[unmatched] = lists.neighbours[:, 0], lists.squared[:, 0]
        return rows, squared

    def _hashes(self, points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, -(-len(points) // _HASHED_ROWS))
        return np.concatenate(map_threads(hash_rows, parts, self._limits.threads))

    def _equal_rows(self, queries: np.ndarray) -> np.ndarray:
        """-1 where there is none. Also notes which rows of each block are distinct: copies would only slow a search."""
        wanted, rows = self._hashes(queries), np.full(len(queries), -1)
        for start, points in blocks_of(self._rows, self._limits.block_rows(self._rows)):
            first = first_copies(np.concatenate([self._hashes(as_points(points)), wanted]))
            self._distinct[start] = np.packbits(first[: len(points)] == np.arange(len(points)))
            found = (first[len(points) :] < len(points)) & (rows < 0)
            rows[found] = first[len(points) :][found].astype(np.int64) + start
        return rows

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The distinct points of each block, and their rows."""
        for start, points in blocks_of(self._rows, self._limits.block_rows(self._rows)):
            places = np.flatnonzero(np.unpackbits(self._distinct[start], count=len(points)))
            yield as_points(points if len(places) == len(points) else points[places]), places + start

    def _lists(self, count: int) -> Lists:
        """All new rows go by one number that no stored row has, so that ties do not depend on their order."""
        return empty_lists(np.full(count, self._rows.shape[0]), 1, self._seed)

    def _search(self, queries: np.ndarray) -> Lists:
        cells = self._plan(queries)
        if cells is None:
            return self._search_exactly(queries)
        lists = self._search_cells(queries, cells)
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

    def _plan(self, queries: np.ndarray) -> _Cells | None:
        """Fit cells, and learn from some exact answers how widely to probe. None if exact search is the better deal."""
        n_rows = sum(int(np.bitwise_count(bits).sum()) for bits in self._distinct.values())
        exact_work = len(queries) * n_rows * costs.pair_work(queries.shape[1])
        sample_rows = self._limits.block_rows(self._rows) // 2
        n_cells = min(math.isqrt(12 * len(queries)), n_rows // _LEAST_CELL_ROWS, sample_rows // _SAMPLE_ROWS_PER_CELL)
        if self._exact or exact_work <= QUICK_WORK or len(queries) < 4 * CALIBRATION_ROWS or n_cells < 8:
            return None
        rng = np.random.default_rng(self._seed)
        asking = queries[np.sort(rng.choice(len(queries), CALIBRATION_ROWS, replace=False))]
        answers, sample = self._survey(asking, n_cells * _SAMPLE_ROWS_PER_CELL / n_rows, rng)
        router, shares = fit_router(sample, rng.permutation(len(sample)), n_cells, self._limits.threads)
        everyone = np.arange(len(asking))
        stretches = router.stretches(asking, everyone)
        needed = stretches[everyone, router.homes(answers, everyone)]
        wanted, probes = (
            stretch_for(needed[:, None], self._effort.cell_misses),
            self._effort.most_pairs // _PAIRS_PER_PROBE,
        )
        stretch = affordable_stretch(stretches, wanted, probes)
        share = float(((stretches <= stretch) @ shares).mean()) + router.n_regions / len(queries)
        if share > 0.6 or (stretch < wanted and exact_work <= BEARABLE_WORK):
            return None
        ranks = np.count_nonzero(stretches < needed[:, None], axis=1)
        self._report(float(np.mean((needed <= stretch) & (ranks <= 4 * probes))), stretch < wanted)
        return _Cells(router, stretch, 4 * probes)

    def _survey(self, asking: np.ndarray, share: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """In one pass: the nearest stored point of each asking row, and this share of all stored points."""
        lists, answers, sample = self._lists(len(asking)), np.zeros(asking.shape, self._rows.dtype), []
        for points, rows in self._blocks():
            search_between(asking, lists, points, rows, self._limits.threads)
            here = lists.neighbours[:, 0] >= rows[0]
            answers[here] = points[np.searchsorted(rows, lists.neighbours[here, 0])]
            sample.append(points[rng.choice(len(points), math.ceil(share * len(points)), replace=False)])
        return answers, np.concatenate(sample)

    def _report(self, recall: float, falls_short: bool) -> None:
        if falls_short and not self._has_spoken:
            log.warning(
                "These rows are hard to search: about %.0f%% get their very nearest stored row, and the others a "
                "near one. --effort high or --search exact finds more, in more time.",
                100 * recall,
            )
        elif not self._has_spoken:
            log.info("Approximate search; sampled recall %.3f", recall)
        self._has_spoken = True

    def _search_cells(self, queries: np.ndarray, cells: _Cells) -> Lists:
        lists, visitors = self._lists(len(queries)), _visitors(queries, cells, self._limits.threads)
        for points, rows in self._blocks():
            _visit(cells.router, queries, lists, visitors, points, rows, self._limits.threads)
        return lists


def _grouped(cells: np.ndarray, members: np.ndarray, n_cells: int) -> list[np.ndarray]:
    order = np.argsort(cells.astype(np.min_scalar_type(n_cells), copy=False), kind="stable")
    return np.split(members[order], np.cumsum(np.bincount(cells, minlength=n_cells))[:-1])


def _visitors(queries: np.ndarray, cells: _Cells, threads: int) -> list[np.ndarray]:
    """For each cell, the new rows that probe it."""
    router = cells.router

    def route(tile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        homes, counts, others = router.route(queries, tile, cells.stretch, cells.most_probes)
        probed = np.concatenate([homes, others]).astype(np.min_scalar_type(router.n_regions))
        return probed, np.concatenate([tile, np.repeat(tile, counts)]).astype(np.int32)

    probed, asking = map(
        np.concatenate, zip(*map_threads(route, router.tiles(np.arange(len(queries))), threads), strict=True)
    )
    return _grouped(probed, asking, router.n_regions)


def _visit(
    router: Router,
    queries: np.ndarray,
    lists: Lists,
    visitors: list[np.ndarray],
    points: np.ndarray,
    rows: np.ndarray,
    threads: int,
) -> None:
    everyone, named = np.arange(len(points)), empty_lists(rows, 0, lists.seed)
    members = _grouped(router.homes(points, everyone, threads), everyone, router.n_regions)

    def visit(cell: int) -> None:
        if len(members[cell]) and len(visitors[cell]):
            frame = router.frame.centred_on(points[members[cell][0]])
            compare(frame, queries, lists, visitors[cell], points, named, members[cell], mutual=False)

    map_threads(visit, range(router.n_regions), threads)
