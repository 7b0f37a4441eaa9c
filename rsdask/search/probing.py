"""Approximate search for new rows: one is compared with a stored row only if they share a k-means cell."""

from dataclasses import dataclass

import numpy as np

from rsdask.search.effort import Effort
from rsdask.search.lists import Lists, empty_lists, map_threads
from rsdask.search.routing import Router, affordable_margin, choose_geometry, compared_share, fit_router, margin_for
from rsdask.search.tiles import compare, side_of

_PAIRS_PER_PROBE = 800
_MOST_OVER_MEAN = 4
# Stored rows lie in several cells too. For the same recall, that takes a fraction of the comparisons.
_MEAN_HOMES = 4
_WIDEST_SPILL = 0.5


def mean_probes(effort: Effort) -> int:
    """The most cells that new rows may probe on average."""
    return effort.most_pairs // _PAIRS_PER_PROBE


@dataclass(frozen=True)
class Probing:
    """spill, margin : how far stored rows, and new ones, reach beyond their best cell.
    share : of all pairs, those compared. recall : on the known rows. meets_target : false if effort capped it.
    """

    router: Router
    spill: float
    margin: float
    most_probes: int
    share: float
    recall: float
    meets_target: bool


def plan_probing(
    sample: np.ndarray,
    asking: np.ndarray,
    answers: np.ndarray,
    n_cells: int,
    n_rows: int,
    effort: Effort,
    rng: np.random.Generator,
    threads: int,
) -> Probing:
    """Fit cells on a sample of the `n_rows` stored rows, and learn how far `asking` must probe to meet `answers`."""
    everyone = np.arange(len(asking))
    pairs = len(sample) + np.column_stack([everyone, everyone + len(asking)])
    template = choose_geometry(np.concatenate([sample, asking, answers]), pairs, n_rows * n_cells, rng)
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
    return Probing(router, spill, margin, most, share, recall, margin == wanted)


def _reached(margins: np.ndarray, margin: float, most: int) -> np.ndarray:
    """As `Router.route` would have it."""
    last = min(most, margins.shape[1] - 1)
    return margins <= np.minimum(np.partition(margins, last, axis=1)[:, last, None], margin)


class Probes:
    """New rows, listed under the cells that they probe."""

    def __init__(self, plan: Probing, queries: np.ndarray, lists: Lists, n_rows: int, threads: int) -> None:
        self._plan, self._threads, self._n_pairs = plan, threads, plan.share * len(queries) * n_rows
        self._queries = side_of(queries, lists, self._n_pairs, plan.router.frame)
        self._visitors = self._by_cell(queries, plan.margin, plan.most_probes)

    def _by_cell(self, points: np.ndarray, margin: float, most: int) -> list[np.ndarray]:
        """For each cell, the places of the points that reach it."""
        router = self._plan.router

        def route(tile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            homes, counts, others = router.route(points, tile, margin, most)
            cells = np.concatenate([homes, others]).astype(np.min_scalar_type(router.n_regions))
            return cells, np.concatenate([tile, np.repeat(tile, counts)]).astype(np.int32)

        tiles = router.tiles(np.arange(len(points)))
        cells, places = map(np.concatenate, zip(*map_threads(route, tiles, self._threads), strict=True))
        ends = np.cumsum(np.bincount(cells, minlength=router.n_regions))
        return np.split(places[np.argsort(cells, kind="stable")], ends[:-1])

    def offer(self, points: np.ndarray, rows: np.ndarray) -> None:
        """Compare a block of stored points, whose numbers are `rows`, with the new rows that share a cell."""
        members = self._by_cell(points, self._plan.spill, _MOST_OVER_MEAN * _MEAN_HOMES)
        named = empty_lists(rows, 0, self._queries.lists.seed)
        stored = side_of(points, named, self._n_pairs, self._plan.router.frame)

        def visit(cell: int) -> None:
            if len(self._visitors[cell]):
                compare(self._queries, self._visitors[cell], stored, members[cell], mutual=False)

        map_threads(visit, range(len(members)), self._threads)
