"""Approximate search: rows are compared inside small k-means cells, and each belongs to several.

Most misses befall the rows whose nearest neighbour is far. So all rows first join a part of the cells that the
recall would take, which shows who those are, and then the harder a row is, the more cells it joins.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.search.block import Block
from rsdask.search.effort import Effort
from rsdask.search.lists import Lists, empty_lists, map_threads
from rsdask.search.routing import (
    MOST_FAN_OUT,
    Router,
    choose_geometry,
    enough_for,
    fit_router,
    met_share,
    needed_fan_outs,
)
from rsdask.search.shortlists import Shortlists
from rsdask.search.tiles import compare, side_of, tile_rows, tiles_of

LEAST_CELL_ROWS = 32

_CELLS_PER_ROOT, _FITTING_ROWS_PER_CELL = 2.5, 64
# From 0.2 to 0.4 it makes little difference. It is used where its table is no larger than the rows at hand.
_SPREAD = 0.3
_COARSENING, _SHARE_POWER = 4, 0.75
_MEMBERS_AT_ONCE = 2**14
# A cell this many times the size of an average one holds rows that the block's codes cannot tell apart.
_CROWDED, _LEAST_CROWD = 32, 2**13
# By the rank of a row's distance to its nearest: a row's cells go by the inverse root of the share of harder rows.
_WEIGHTS = np.linspace(1.05, 0.05, 64, dtype=np.float32) ** -0.5
# Powers of those weights to choose from: in some data, hardness says little.
_STEEPNESS, _SLACK = (0.2, 1), 1e-3


@dataclass(frozen=True)
class CellPlan:
    """fan_out : for all rows alike. met_share : of all pairs, those that are then compared.
    misses : aimed at. recall : of the known rows. meets_target : false if effort capped the fan-out.
    """

    router: Router
    fan_out: int
    met_share: float
    misses: float
    recall: float
    meets_target: bool


def cell_count(n_rows: float, effort: Effort) -> int:
    """Routing costs a product with each cell, and joining one with each member of a row's cells."""
    return max(1, int(min(effort.fineness * _CELLS_PER_ROOT * math.sqrt(n_rows), n_rows / LEAST_CELL_ROWS)))


def plan_cells(
    points: np.ndarray,
    known_shape: tuple[int, ...],
    n_cells: int,
    n_rows: int,
    misses: float,
    most_share: float,
    rng: np.random.Generator,
    threads: int,
    block: Block | None = None,
) -> CellPlan:
    """Fit cells to a sample of the `n_rows`, and learn the fan-out that loses `misses` or compares `most_share`.

    points : the sample, and then for each known row itself, its nearest neighbour and perhaps a further one.
    known_shape : the number of those rows, and 2 or 3. block : all the rows, if they are at hand to fit to.
    """
    n_sampled = len(points) - math.prod(known_shape)
    pairs = np.arange(n_sampled, len(points)).reshape(known_shape)
    rows: np.ndarray | Block = points[:n_sampled] if block is None else block
    template = choose_geometry(points, pairs, n_rows, n_cells, rng, threads)
    while True:
        n_fitting = _FITTING_ROWS_PER_CELL * n_cells
        fitting = rng.choice(rows.shape[0], min(n_fitting, rows.shape[0]), replace=False)
        router = fit_router(rows, fitting, n_cells, threads, template, n_fitting // len(fitting))[0].in_a_chain()
        router = replace(router, spread=_SPREAD * (MOST_FAN_OUT <= router.n_cells <= math.isqrt(math.prod(rows.shape))))
        cells = router.of_pairs(points, pairs)
        needed, shares = needed_fan_outs(cells), [met_share(cells[:, 0, : at + 1]) for at in range(cells.shape[2])]
        wanted, affordable = enough_for(needed, misses), max(1, int(np.searchsorted(shares, most_share, "right")))
        fan_out = int(min(wanted, affordable))
        # Data that needs more cells than a row can list gets fewer, larger ones, as far as the effort allows.
        if fan_out == wanted or shares[-1] >= min(1, most_share / 2) or n_cells < _COARSENING:
            recall = float(np.mean(needed[:, 0] <= fan_out))
            return CellPlan(router, fan_out, shares[fan_out - 1], misses, recall, fan_out == wanted)
        n_cells //= _COARSENING


def search_by_cells(
    block: Block, shortlists: Shortlists, plan: CellPlan, pairs: np.ndarray, shares: np.ndarray, threads: int
) -> tuple["CellMembers", np.ndarray, int]:
    """Fill the shortlists. Returns the cells' members, each row's nearest cell, and the products that it took.

    pairs : the places of the plan's known rows. shares : of its fan-out, what each row spends in this block.
    """
    n_rows, n_cells = block.shape[0], plan.router.n_cells
    cells = np.empty((n_rows, min(n_cells, MOST_FAN_OUT, 3 * plan.fan_out)), np.uint16)

    def route(tile: np.ndarray) -> None:
        cells[tile] = plan.router.nearest(block.take(tile), cells.shape[1])

    map_threads(route, tiles_of(np.arange(n_rows), tile_rows(block.shape[1])), threads)
    fan_outs = _fan_outs(min(plan.fan_out, math.ceil(plan.fan_out / 3) + 1), shares, cells)
    members, n_pairs = _join(shortlists, cells, n_cells, np.zeros_like(fan_outs), fan_outs, threads)
    if plan.fan_out >= 3:
        del members
        joined, fan_outs = fan_outs, _escalated(shortlists, cells, pairs, shares, fan_outs, plan)
        members, more = _join(shortlists, cells, n_cells, joined, fan_outs, threads)
        n_pairs += more
    return members, cells[:, 0].copy(), n_pairs + n_rows * n_cells


class CellMembers(NamedTuple):
    """rows[starts[i] : starts[i + 1]] : of cell i, int32. The first n_new[i] of them have just joined it."""

    rows: np.ndarray
    starts: np.ndarray
    n_new: np.ndarray

    @classmethod
    def listed(cls, cells: np.ndarray, n_cells: int, joined: np.ndarray, fan_outs: np.ndarray) -> "CellMembers":
        """Row i is in cells[i, : fan_outs[i]], and was in the first joined[i] of them before."""
        cursors = np.zeros((n_cells, 2), np.int64)
        _list_members(cells, joined, fan_outs, cursors, np.empty(0, np.int32))
        n_new, ends = cursors[:, 0].copy(), np.append(0, np.cumsum(cursors))
        members = cls(np.empty(ends[-1], np.int32), ends[::2].copy(), n_new)
        _list_members(cells, joined, fan_outs, ends[:-1].reshape(-1, 2), members.rows)
        return members

    def of(self, cell: int) -> np.ndarray:
        return self.rows[self.starts[cell] : self.starts[cell + 1]]

    def are_crowded(self) -> np.ndarray:
        return np.diff(self.starts) > max(_LEAST_CROWD, _CROWDED * len(self.rows) / len(self.n_new))


def _fan_outs(wanted: float | np.ndarray, shares: np.ndarray, cells: np.ndarray) -> np.ndarray:
    # In proportion to their shares, two rows that both only visit a block would seldom meet there.
    return np.ceil(wanted * shares**_SHARE_POWER - _SLACK).clip(1, cells.shape[1]).astype(np.uint8)


def _join(
    shortlists: Shortlists, cells: np.ndarray, n_cells: int, joined: np.ndarray, fan_outs: np.ndarray, threads: int
) -> tuple[CellMembers, int]:
    """Compare the rows that join a cell with all of its members. Also returns the number of pairs."""
    members = CellMembers.listed(cells, n_cells, joined, fan_outs)
    n_new, step = members.n_new * ~members.are_crowded(), max(1, _MEMBERS_AT_ONCE * n_cells // len(members.rows))

    def join(some: np.ndarray) -> None:
        shortlists.join((members.of(cell), n_new[cell]) for cell in some)

    map_threads(join, tiles_of(np.flatnonzero(n_new), step), threads)
    return members, int(n_new @ (2 * np.diff(members.starts) - n_new - 1)) // 2


def _escalated(
    shortlists: Shortlists,
    cells: np.ndarray,
    pairs: np.ndarray,
    shares: np.ndarray,
    joined: np.ndarray,
    plan: CellPlan,
) -> np.ndarray:
    """The least fan-outs that grow with the rows' hardness and bring the known rows together, if any pay."""
    nearest = shortlists.keys[:, 0]
    typical = np.sort(nearest[:: 1 + len(nearest) // 4096])
    hardness = np.searchsorted(typical[np.arange(1, len(_WEIGHTS)) * len(typical) // len(_WEIGHTS)], nearest)
    known, ranks, choices = cells[pairs], np.arange(cells.shape[1]), [np.full(len(_WEIGHTS), plan.fan_out)]
    shared = known[:, :1, :, None] == known[:, 1:, None, :]
    for weights in (_WEIGHTS**power for power in _STEEPNESS):
        # The scale of the weights from which each known row is in each of its cells.
        scales = (ranks + 2 * _SLACK) / (weights[hardness[pairs]] * shares[pairs] ** _SHARE_POWER)[..., None]
        scales[ranks < joined[pairs][..., None]] = 0
        needed = np.maximum(scales[:, :1, :, None], scales[:, 1:, None, :]).min((2, 3), where=shared, initial=np.inf)
        choices.append(min(enough_for(needed, plan.misses), MOST_FAN_OUT) * weights)
    return min((np.maximum(joined, _fan_outs(wanted[hardness], shares, cells)) for wanted in choices), key=np.sum)


class Probes:
    """New rows, listed under their cells, for stored rows that stream past."""

    def __init__(self, plan: CellPlan, queries: np.ndarray, lists: Lists, n_stored: int, threads: int) -> None:
        self._plan, self._threads, self._n_pairs = plan, threads, plan.met_share * n_stored * len(queries)
        self._queries, self._asking = side_of(queries, lists, self._n_pairs, plan.router.frame), self._members(queries)

    def _members(self, points: np.ndarray) -> CellMembers:
        cells = self._plan.router.nearest(points, self._plan.fan_out, threads=self._threads).astype(np.uint16)
        joined = np.zeros(len(points), np.uint8)
        return CellMembers.listed(cells, self._plan.router.n_cells, joined, joined + np.uint8(cells.shape[1]))

    def offer(self, points: np.ndarray, rows: np.ndarray) -> None:
        """Compare a block of stored points, whose numbers are `rows`, with the new rows that share a cell."""
        members, named = self._members(points), empty_lists(rows, 0, self._queries.lists.seed)
        stored = side_of(points, named, self._n_pairs, self._plan.router.frame)

        def meet(cell: int) -> None:
            compare(self._queries, self._asking.of(cell), stored, members.of(cell), mutual=False)

        map_threads(meet, np.flatnonzero(self._asking.n_new).tolist(), self._threads)


@lean_kernel
def _list_members(
    cells: np.ndarray, joined: np.ndarray, fan_outs: np.ndarray, cursors: np.ndarray, rows: np.ndarray
) -> None:
    """Write each row at its cells' cursors, for new members and for old, and advance those. Without room, count."""
    for row in range(len(cells)):
        for rank in range(fan_outs[row]):
            cell, is_old = cells[row, rank], np.int64(rank < joined[row])
            if len(rows):
                rows[cursors[cell, is_old]] = row
            cursors[cell, is_old] += 1
