"""Approximate search in a block: each row is compared with the rows of the k-means cells nearest to it."""

import math
from dataclasses import dataclass

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.search.effort import Effort
from rsdask.search.lists import Lists, map_threads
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
from rsdask.search.tiles import compare, side_of

MOST_MEAN_PROBES = 32

_MOST_PROBES = 96
_CELLS_PER_ROOT = 2
_SAMPLE_ROWS_PER_CELL = 24
_FEWEST_CELLS = 16
_LEAST_CELL_ROWS = 64
# Visitors are listed for this many times the block's rows at a time, to bound memory.
_VISITS_PER_ROW = 4


@dataclass(frozen=True)
class CellPlan:
    """pairs : the expected comparisons for each row, routing included. meets_target : false if effort capped it."""

    router: Router
    margin: float
    pairs: float
    meets_target: bool


def plan_cells(
    points: np.ndarray, pairs: np.ndarray, effort: Effort, rng: np.random.Generator, threads: int
) -> CellPlan:
    """Fit cells and find how widely to probe. pairs[i] holds places: a sampled row, then its true neighbours."""
    by_rows = int(effort.fineness * _CELLS_PER_ROOT * math.sqrt(len(points)))
    n_cells = max(2, min(by_rows, len(points) // _LEAST_CELL_ROWS))
    template = choose_geometry(points, pairs, len(points) * n_cells, rng)
    while True:
        fitting = rng.choice(len(points), min(len(points), n_cells * _SAMPLE_ROWS_PER_CELL), replace=False)
        router, shares = fit_router(points, fitting, n_cells, threads, template)
        margins, needed = probing_margins(router, points, thinned(pairs))
        wanted = margin_for(needed, effort.cell_misses)
        probes = min(MOST_MEAN_PROBES, max(2.0, effort.most_pairs * router.n_regions / len(points)))
        margin = affordable_margin(margins, wanted, probes)
        n_pairs = compared_share(margins, margin, shares) * len(points) + router.n_regions
        # Data that needs many probes gets fewer, larger cells, as far as the effort allows.
        if margin == wanted or probes < MOST_MEAN_PROBES or n_cells < 2 * _FEWEST_CELLS:
            return CellPlan(router, margin, n_pairs, margin == wanted)
        n_cells //= 2


def search_by_cells(points: np.ndarray, lists: Lists, plan: CellPlan, threads: int = 1) -> None:
    router, n_cells = plan.router, plan.router.n_regions

    def route(tile: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(part.astype(np.uint16) for part in router.route(points, tile, plan.margin, _MOST_PROBES))

    block = side_of(points, lists, len(points) * plan.pairs, router.frame)
    routes = map_threads(route, router.tiles(np.arange(len(points))), threads)
    homes = np.concatenate([homes for homes, _, _ in routes])
    members = np.split(np.argsort(homes, kind="stable"), np.cumsum(np.bincount(homes, minlength=n_cells))[:-1])

    def visit(cell_and_visitors: tuple[int, np.ndarray | None]) -> None:
        cell, visitors = cell_and_visitors
        asking = members[cell] if visitors is None else visitors
        compare(block, asking, block, members[cell], mutual=visitors is not None)

    # Homes first: they give every list a tight bound, so that few visitors need an exact score.
    map_threads(visit, ((cell, None) for cell in range(n_cells)), threads)
    visits = sum(np.bincount(probes, minlength=n_cells) for _, _, probes in routes)
    offsets = np.concatenate([[0], np.cumsum(visits)])
    first = 0
    while first < n_cells:
        last = max(
            first + 1, int(np.searchsorted(offsets, offsets[first] + _VISITS_PER_ROW * len(points), "right")) - 1
        )
        starts = offsets[first:last] - offsets[first]
        visitors, cursor, row = np.empty(offsets[last] - offsets[first], np.int32), starts.copy(), 0
        for _, counts, probes in routes:
            _list_visitors(row, counts, probes, first, cursor, visitors)
            row += len(counts)
        map_threads(visit, enumerate(np.split(visitors, starts[1:]), first), threads)
        first = last


@lean_kernel
def _list_visitors(
    first_row: int, counts: np.ndarray, probes: np.ndarray, first_cell: int, cursor: np.ndarray, visitors: np.ndarray
) -> None:
    at = 0
    for row in range(len(counts)):
        for _ in range(counts[row]):
            cell = probes[at] - first_cell
            if 0 <= cell < len(cursor):
                visitors[cursor[cell]] = first_row + row
                cursor[cell] += 1
            at += 1
