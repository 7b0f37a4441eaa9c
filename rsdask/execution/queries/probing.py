"""Approximate search for new rows: a stored row is compared only with the new rows that probe its k-means cell."""

from dataclasses import dataclass

import numpy as np

from rsdask.search.calibration import affordable_stretch, choose_geometry, compared_share, stretch_for
from rsdask.search.effort import Effort
from rsdask.search.lists import Lists, empty_lists, map_threads
from rsdask.search.routing import Router, fit_router
from rsdask.search.tiles import Side, compare, side_of

_PAIRS_PER_PROBE = 800
_MOST_OVER_MEAN_PROBES = 4


def mean_probes(effort: Effort) -> int:
    """The most cells that new rows may probe on average."""
    return effort.most_pairs // _PAIRS_PER_PROBE


@dataclass(frozen=True)
class Probing:
    """share : of all pairs, those compared. recall : on the known rows. meets_target : false if effort capped it."""

    router: Router
    stretch: float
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
    like = choose_geometry(np.concatenate([sample, asking, answers]), pairs, n_rows * n_cells, rng)
    router, shares = fit_router(sample, rng.permutation(len(sample)), n_cells, threads, like)
    stretches = router.stretches(asking, everyone)
    needed = stretches[everyone, router.homes(answers, everyone), None]
    wanted, most = stretch_for(needed, effort.cell_misses), _MOST_OVER_MEAN_PROBES * mean_probes(effort)
    stretch = affordable_stretch(stretches, wanted, mean_probes(effort))
    recall = np.mean((needed[:, 0] <= stretch) & (np.count_nonzero(stretches < needed, axis=1) <= most))
    return Probing(router, stretch, most, compared_share(stretches, stretch, shares), float(recall), stretch == wanted)


class Probes:
    """New rows, listed under the cells that they probe."""

    def __init__(self, plan: Probing, queries: np.ndarray, lists: Lists, n_rows: int, threads: int) -> None:
        self._router, self._threads, self._n_pairs = plan.router, threads, plan.share * len(queries) * n_rows
        self._queries: Side = side_of(queries, lists, self._n_pairs, plan.router.frame)

        def route(tile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            homes, counts, others = plan.router.route(queries, tile, plan.stretch, plan.most_probes)
            probed = np.concatenate([homes, others]).astype(np.min_scalar_type(plan.router.n_regions))
            return probed, np.concatenate([tile, np.repeat(tile, counts)]).astype(np.int32)

        routes = map_threads(route, plan.router.tiles(np.arange(len(queries))), threads)
        probed, asking = map(np.concatenate, zip(*routes, strict=True))
        del routes
        self._visitors = self._by_cell(probed, asking)

    def _by_cell(self, cells: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
        n_cells = self._router.n_regions
        ends = np.cumsum(np.bincount(cells, minlength=n_cells))
        return np.split(members[np.argsort(cells.astype(np.min_scalar_type(n_cells)), kind="stable")], ends[:-1])

    def offer(self, points: np.ndarray, rows: np.ndarray) -> None:
        """Compare a block of stored points, whose numbers are `rows`, with those that probe their cells."""
        everyone = np.arange(len(points))
        members = self._by_cell(self._router.homes(points, everyone, self._threads), everyone)

        def visit(cell: int) -> None:
            if len(places := members[cell]) and len(self._visitors[cell]):
                named = empty_lists(rows[places], 0, self._queries.lists.seed)
                stored = side_of(points[places], named, self._n_pairs, self._router.frame)
                compare(self._queries, self._visitors[cell], stored, np.arange(len(places)), mutual=False)

        map_threads(visit, range(len(members)), self._threads)
