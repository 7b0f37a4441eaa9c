"""Approximate search: a row is compared with the rows of the k-means cells nearest to it.

The rows of a block look for each other in `search_by_cells`, and new rows look among stored ones in `Probes`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.search.costs import shortlist_length
from rsdask.search.effort import Effort
from rsdask.search.frame import Frame, squared_norms
from rsdask.search.lists import Lists, empty_lists, map_threads
from rsdask.search.routing import (
    Router,
    affordable_margin,
    choose_geometry,
    compared_share,
    fit_router,
    margin_for,
    probing_margins,
    thinned,
)
from rsdask.search.shortlists import Routes, Shortlists
from rsdask.search.sketches import Sketch
from rsdask.search.tiles import Side, compare, side_of

SAMPLE_ROWS_PER_CELL = 24
LEAST_CELL_ROWS = 64

_MOST_MEAN_PROBES, _MOST_PROBES = 32, 96
_CELLS_PER_ROOT = 2
_FEWEST_CELLS = 16
# Visitors are listed for this many times the block's rows at a time, to bound memory.
_VISITS_PER_ROW = 4

_PAIRS_PER_PROBE, _MOST_OVER_MEAN = 800, 4
# For new rows, stored ones lie in several cells too. For the same recall, that takes a fraction of the comparisons.
_MEAN_HOMES, _WIDEST_SPILL = 4, 0.5


@dataclass(frozen=True)
class CellPlan:
    """pairs : the expected comparisons for each row that asks. meets_target : false if effort capped the margin.

    For new rows: `spill` is the margin of the stored ones, and `recall` is that of the known rows.
    """

    router: Router
    margin: float
    pairs: float
    meets_target: bool
    most_probes: int = _MOST_PROBES
    spill: float = 0.0
    recall: float | None = None


def plan_cells(
    points: np.ndarray, pairs: np.ndarray, effort: Effort, rng: np.random.Generator, threads: int
) -> CellPlan:
    """Fit cells and find how widely to probe. pairs[i] holds places: a sampled row, then its true neighbours."""
    by_rows = int(effort.fineness * _CELLS_PER_ROOT * math.sqrt(len(points)))
    n_cells = max(2, min(by_rows, len(points) // LEAST_CELL_ROWS))
    template = choose_geometry(points, pairs, len(points) * n_cells, rng, threads)
    while True:
        fitting = rng.choice(len(points), min(len(points), n_cells * SAMPLE_ROWS_PER_CELL), replace=False)
        router, shares = fit_router(points, fitting, n_cells, threads, template)
        router = replace(router, by_borders=True)
        margins, needed = probing_margins(router, points, thinned(pairs))
        wanted = margin_for(needed, effort.cell_misses)
        probes = min(_MOST_MEAN_PROBES, max(2.0, effort.most_pairs * router.n_regions / len(points)))
        margin = affordable_margin(margins, wanted, probes)
        n_pairs = compared_share(margins, margin, shares) * len(points) + router.n_regions
        # Data that needs many probes gets fewer, larger cells, as far as the effort allows.
        if margin == wanted or probes < _MOST_MEAN_PROBES or n_cells < 2 * _FEWEST_CELLS:
            return CellPlan(_in_a_chain(router), margin, n_pairs, margin == wanted)
        n_cells //= 2


def _in_a_chain(router: Router) -> Router:
    """Number the cells so that each is near the one before, whose visitors are then still in the cache."""
    centroids, n_cells = router.centroids, router.n_regions
    halves, numbers, cell = squared_norms(centroids) / 2, np.empty(n_cells, np.int64), 0
    products = centroids @ centroids.T
    for number in range(n_cells):
        numbers[cell], halves[cell] = number, np.inf
        cell = int((halves - products[cell]).argmin())
    return router.grouped(numbers)


def search_by_cells(
    points: np.ndarray, lists: Lists, plan: CellPlan, threads: int = 1, sketch: Sketch | None = None
) -> None:
    routes = _route(points, plan.router, plan.margin, plan.most_probes, threads)
    unsure = _compare_by_estimates(points, lists, plan.router.frame, routes, threads, sketch)
    if unsure.any():
        _compare_exactly(Side(points, lists, plan.router.frame), routes, unsure, threads)


def mean_probes(effort: Effort) -> int:
    """The most cells that new rows may probe on average."""
    return effort.most_pairs // _PAIRS_PER_PROBE


def plan_probes(
    sample: np.ndarray,
    asking: np.ndarray,
    answers: np.ndarray,
    n_cells: int,
    n_rows: int,
    effort: Effort,
    rng: np.random.Generator,
    threads: int,
) -> CellPlan:
    """Fit cells on a sample of the `n_rows` stored rows, and learn how far `asking` must probe to meet `answers`."""
    everyone = np.arange(len(asking))
    pairs = len(sample) + np.column_stack([everyone, everyone + len(asking)])
    template = choose_geometry(np.concatenate([sample, asking, answers]), pairs, n_rows * n_cells, rng, threads)
    router, _ = fit_router(sample, rng.permutation(len(sample)), n_cells, threads, template)
    typical = router.margins(sample, rng.choice(len(sample), min(len(sample), len(asking)), replace=False))
    spill = affordable_margin(typical, _WIDEST_SPILL, _MEAN_HOMES)
    homes = _reached(router.margins(answers, everyone), spill, _MOST_OVER_MEAN * _MEAN_HOMES)
    margins = router.margins(asking, everyone)
    needed = margins.min(axis=1, where=homes, initial=np.inf, keepdims=True)
    wanted, most = margin_for(needed, effort.cell_misses), _MOST_OVER_MEAN * mean_probes(effort)
    margin = affordable_margin(margins, wanted, mean_probes(effort))
    recall = float((homes & _reached(margins, margin, most)).any(axis=1).mean())
    share = compared_share(margins, margin, (typical <= spill).mean(axis=0))
    return CellPlan(router, margin, share * n_rows, margin == wanted, most, spill, recall)


def _reached(margins: np.ndarray, margin: float, most: int) -> np.ndarray:
    """As `Router.route` would have it."""
    last = min(most, margins.shape[1] - 1)
    return margins <= np.minimum(np.partition(margins, last, axis=1)[:, last, None], margin)


class Probes:
    """New rows, listed under the cells that they probe."""

    def __init__(self, plan: CellPlan, queries: np.ndarray, lists: Lists, threads: int) -> None:
        self._plan, self._threads, self._n_pairs = plan, threads, plan.pairs * len(queries)
        self._queries = side_of(queries, lists, self._n_pairs, plan.router.frame)
        routes = _route(queries, plan.router, plan.margin, plan.most_probes, threads)
        self._asking = {cell: rows.astype(np.int32) for batch in _reaching(routes) for cell, rows in batch}

    def offer(self, points: np.ndarray, rows: np.ndarray) -> None:
        """Compare a block of stored points, whose numbers are `rows`, with the new rows that share a cell."""
        router, named = self._plan.router, empty_lists(rows, 0, self._queries.lists.seed)
        routes = _route(points, router, self._plan.spill, _MOST_OVER_MEAN * _MEAN_HOMES, self._threads)
        stored = side_of(points, named, self._n_pairs, router.frame)
        for batch in _reaching(routes):
            met = [(self._asking[cell], stored, members) for cell, members in batch if cell in self._asking]
            map_threads(lambda sides: compare(self._queries, *sides, mutual=False), met, self._threads)


def _route(points: np.ndarray, router: Router, margin: float, most: int, threads: int) -> Routes:
    def route(tile: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(part.astype(np.uint16) for part in router.route(points, tile, margin, most))

    parts = map_threads(route, router.tiles(np.arange(len(points))), threads)
    homes, counts, probes = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(homes, kind="stable")
    del parts
    routes = Routes(
        order,
        homes[order],
        _offsets(np.bincount(homes, minlength=router.n_regions)),
        _offsets(counts[order]),
        np.empty_like(probes),
    )
    _copy_probes(probes, _offsets(counts), routes)
    return routes


def _offsets(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def _visitors(routes: Routes, places: np.ndarray) -> Iterator[list[tuple[int, np.ndarray]]]:
    """In batches of cells: each cell, and those of `places` that probe it."""
    n_cells, first = len(routes.starts) - 1, 0
    counts = np.zeros(n_cells, np.int64)
    _list_visitors(routes, places, 0, counts, np.empty(0, np.int32))
    offsets = _offsets(counts)
    while first < n_cells:
        room = offsets[first] + _VISITS_PER_ROW * len(routes.order)
        last = max(first + 1, int(np.searchsorted(offsets, room, "right")) - 1)
        starts, visitors = offsets[first:last] - offsets[first], np.empty(offsets[last] - offsets[first], np.int32)
        _list_visitors(routes, places, first, starts.copy(), visitors)
        yield list(enumerate(np.split(visitors, starts[1:]), first))
        first = last


def _reaching(routes: Routes, chosen: np.ndarray | None = None) -> Iterator[list[tuple[int, np.ndarray]]]:
    """In batches of cells: each that a chosen place, by default any, is at home in or probes, and those rows."""
    chosen = np.ones(len(routes.order), bool) if chosen is None else chosen
    for batch in _visitors(routes, np.flatnonzero(chosen)):
        homes = (np.arange(*routes.starts[cell : cell + 2]) for cell, _ in batch)
        places = (np.append(home[chosen[home]], visitors) for home, (_, visitors) in zip(homes, batch, strict=True))
        yield [(cell, routes.order[found]) for (cell, _), found in zip(batch, places, strict=True) if len(found)]


def _compare_by_estimates(
    points: np.ndarray, lists: Lists, frame: Frame, routes: Routes, threads: int, sketch: Sketch | None
) -> np.ndarray:
    """Returns, for each place, whether the estimates were too coarse for it."""
    k = lists.squared.shape[1]
    rows, length = sketch or (points, shortlist_length(k))
    shortlists = Shortlists(rows, Frame.around(rows) if sketch else frame, routes, length, threads)
    # Homes first: they give every shortlist a tight bound, so that few visitors enter it.
    map_threads(shortlists.compare_at_home, np.flatnonzero(np.diff(routes.starts)).tolist(), threads)
    for batch in _visitors(routes, np.arange(len(points))):
        map_threads(lambda visit: shortlists.compare_visitors(*visit), batch, threads)
    shortlists.rescore(points, lists, length if sketch else k)
    return shortlists.unsure(k)


def _compare_exactly(block: Side, routes: Routes, chosen: np.ndarray, threads: int) -> None:
    """Search the cells again for the chosen places, by true bounds instead of estimates."""

    def visit(cell: int, asking: np.ndarray) -> None:
        compare(block, asking, block, routes.order[slice(*routes.starts[cell : cell + 2])], mutual=True)

    for batch in _reaching(routes, chosen):
        map_threads(lambda entry: visit(*entry), batch, threads)


@lean_kernel
def _copy_probes(probes: np.ndarray, offsets: np.ndarray, routes: Routes) -> None:
    """From the order of the rows into that of the places."""
    for place, row in enumerate(routes.order):
        for at in range(offsets[row + 1] - offsets[row]):
            routes.probes[routes.offsets[place] + at] = probes[offsets[row] + at]


@lean_kernel
def _list_visitors(
    routes: Routes, places: np.ndarray, first_cell: int, cursor: np.ndarray, visitors: np.ndarray
) -> None:
    """Write each visit at its cell's cursor, and advance that. Without room for `visitors`, this counts them."""
    for place in places:
        for probe in range(routes.offsets[place], routes.offsets[place + 1]):
            cell = routes.probes[probe] - first_cell
            if 0 <= cell < len(cursor):
                if len(visitors):
                    visitors[cursor[cell]] = place
                cursor[cell] += 1
