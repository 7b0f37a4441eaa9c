"""The engines' one interface: a block in, neighbour lists out. And the choice among them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rsdask.search import costs
from rsdask.search.block import Block
from rsdask.search.cells import CellMembers, CellPlan, cell_count, plan_cells, search_by_cells
from rsdask.search.descent import search_by_descent
from rsdask.search.effort import EFFORT
from rsdask.search.kdtree import TREE_FEATURES, search_by_tree
from rsdask.search.lists import (
    SINGLE_BITS,
    Lists,
    as_points,
    empty_lists,
    lists_of,
    map_threads,
    merge_lists,
    squared_distance,
)
from rsdask.search.routing import TRIAL_ROWS, known_pairs
from rsdask.search.shortlists import Shortlists
from rsdask.search.tiles import search_between, search_exactly, tiles_of

EXACT_ENGINES = ("tree", "exact")

# Even a forced approximate engine leaves blocks this small to exact search.
_TINY_BLOCK_ROWS = 128
# Exactness is worth this many times the work of an approximation.
_EXACTNESS_PREMIUM = 1.5
_LEAST_APART_ROWS = 2**12


@dataclass(frozen=True)
class SearchRequest:
    """seed : breaks ties. variant : varies the random choices from pass to pass.
    calibration_rows : rows searched exactly, to learn how many cells a row must join.
    task_bytes : pynndescent is taken only if it fits.
    shares : for each row, the part of its surroundings that lies in this block; by default all.
    lost : the share of nearest neighbours that the borders of the blocks have already lost.
    known : `known_pairs` that have been found already, for a block of ascending ids that holds all of theirs.
    """

    k: int
    seed: int
    search: str = "auto"
    effort: str = "normal"
    task_bytes: int = 10**9
    calibration_rows: int = 1000
    variant: int = 0
    threads: int = 1
    shares: np.ndarray | None = None
    lost: float = 0.0
    known: np.ndarray | None = None


class Searched(NamedTuple):
    """n_pairs : the products of two rows, or of a row and a centroid, that it took; 0 if they were not counted.
    homes : if the engine has them, a number for each row that is close for near rows.
    """

    lists: Lists
    engine: str
    n_pairs: int = 0
    homes: np.ndarray | None = None


def uses_tree(search: str, n_features: int) -> bool:
    return search in ("auto", "exact") and n_features <= TREE_FEATURES


def is_exhaustive(search: str, n_rows: int, n_features: int, k: int) -> bool:
    """Whether all pairs are compared, without a look at the data."""
    tiny = n_rows <= max(_TINY_BLOCK_ROWS, 4 * k)
    return search == "exact" or tiny or (search == "auto" and costs.is_small(n_rows, n_features))


def search_block(rows: np.ndarray | Block, ids: np.ndarray, request: SearchRequest) -> Searched:
    """Each row's k nearest others in the block. Coded rows are freed on the way, unless the caller holds them."""
    (n_rows, n_features), rng = rows.shape, np.random.default_rng([request.seed, request.variant, int(ids[0])])
    # A block among others is no place for exactness, since its borders lose neighbours anyway.
    wanted = "cells" if request.search == "auto" and request.shares is not None else request.search
    if uses_tree(request.search, n_features):
        return _search_points(rows, ids, request, "tree", rng)
    if is_exhaustive(wanted, n_rows, n_features, request.k):
        return _search_points(rows, ids, request, "exact", rng)
    if request.search == "pynndescent":
        return _search_points(rows, ids, request, "pynndescent", rng)
    block = rows if isinstance(rows, Block) else Block.of_points(as_points(rows), request.threads)
    shares = np.ones(n_rows, np.float32) if request.shares is None else request.shares
    shortlists = Shortlists(block, costs.shortlist_length(request.k), request.threads)
    plan, pairs = _calibrate(block, ids, shortlists, shares, request, rng)
    is_exact, is_coded = _is_worth_exactness(plan, shares, request), not len(block.points)
    if request.search == "auto" and not is_coded:
        n_pairs = n_rows / 2 / _EXACTNESS_PREMIUM if is_exact else plan.met_share * n_rows / 2 + plan.router.n_cells
        if costs.is_descent_cheaper(block.points, n_pairs, request.k, request.task_bytes):
            searched = _search_points(rows, ids, request, "pynndescent", rng)
            least = [squared_distance(block.points, row, block.points, other) for row, other in pairs[:, :2]]
            if np.mean(searched.lists.squared[pairs[:, 0], 0] <= least) >= 1 - plan.misses:
                return searched
        if is_exact:
            del block, shortlists
            return _search_points(rows, ids, request, "exact", rng)
    elif is_exact and request.search == "auto":
        plan = replace(plan, router=replace(plan.router, centroids=plan.router.centroids[:1]), fan_out=1)
    members, homes, n_pairs = search_by_cells(block, shortlists, plan, pairs, shares, request.threads)
    # A row whose cells were nearly empty meets all the others, unless it only visits.
    shortlists.meet_all(np.flatnonzero((shortlists.keys[:, request.k - 1] == np.inf) & (shares >= 0.5)))
    is_unsure = shortlists.are_unsure()
    places, squared = shortlists.rescored(np.argsort(homes, kind="stable"))
    _search_apart(block, members, is_unsure, places, squared, request)
    del rows, block, shortlists, members
    lists = lists_of(ids, places, squared, request.k, request.seed, is_coded, request.threads)
    n_sampled = len(pairs) - (0 if request.known is None else len(request.known))
    return Searched(lists, "cells", n_pairs + n_rows * n_sampled, homes)


def _search_points(
    rows: np.ndarray | Block, ids: np.ndarray, request: SearchRequest, engine: str, rng: np.random.Generator
) -> Searched:
    points = rows.take(np.arange(len(ids))) if isinstance(rows, Block) else as_points(rows)
    lists, n_pairs = empty_lists(ids, request.k, request.seed), len(ids) * (len(ids) - 1) // 2 * (engine == "exact")
    if engine == "pynndescent":
        search_by_descent(points, lists, request.effort, int(rng.integers(2**31)))
        if len(short := np.flatnonzero(lists.neighbours[:, -1] < 0)):
            filled = empty_lists(lists.ids[short], request.k, request.seed)
            search_between(points[short], filled, points, lists.ids, request.threads)
            lists.neighbours[short], lists.squared[short] = filled.neighbours, filled.squared
    else:
        (search_by_tree if engine == "tree" else search_exactly)(points, lists, request.threads)
    if isinstance(rows, Block):
        found, lists = lists, empty_lists(ids, request.k, request.seed)
        shortened = (found.squared.view(np.int64) & SINGLE_BITS).view(float)
        merge_lists(lists, np.arange(len(ids)), found.neighbours, shortened)
    return Searched(lists, engine, n_pairs)


def _calibrate(
    block: Block,
    ids: np.ndarray,
    shortlists: Shortlists,
    shares: np.ndarray,
    request: SearchRequest,
    rng: np.random.Generator,
) -> tuple[CellPlan, np.ndarray]:
    """A plan, and the known pairs behind it."""
    n_rows, effort, weight = block.shape[0], EFFORT[request.effort], float(shares.sum(dtype=np.float64))
    count = min(request.calibration_rows, costs.calibration_rows(weight, effort), n_rows)
    given = np.empty((0, 2 + (request.k > 1)), np.int64) if request.known is None else ids.searchsorted(request.known)
    count = max(0, count - len(given))
    sample = rng.choice(n_rows, count, replace=False, p=None if request.shares is None else shares / np.float64(weight))
    pairs = np.concatenate([given, known_pairs(sample, shortlists.meet_all(sample)[:, : request.k])])
    # They must seem as hard as any other row.
    shortlists.keys[sample] = np.inf
    n_cells = cell_count(weight**2 / n_rows, effort)
    points = block.take(np.append(np.sort(rng.choice(n_rows, min(n_rows, TRIAL_ROWS), replace=False)), pairs))
    misses, most_share = max(effort.misses - request.lost, effort.misses / 4), 2 * effort.most_pairs / n_rows
    # Half a standard error, since the cheapest plan that satisfies a sample has been lucky with it.
    misses = max(0.0, misses - (misses / len(pairs)) ** 0.5 / 2)
    plan = plan_cells(points, pairs.shape, n_cells, n_rows, misses, most_share, rng, request.threads, block)
    return plan, pairs


def _is_worth_exactness(plan: CellPlan, shares: np.ndarray, request: SearchRequest) -> bool:
    if not plan.meets_target and len(shares) / 2 <= _EXACTNESS_PREMIUM * EFFORT[request.effort].most_pairs:
        return True
    return _EXACTNESS_PREMIUM * plan.met_share * float(shares.mean(dtype=np.float64)) ** 2 >= 1


def _search_apart(
    block: Block,
    members: CellMembers,
    is_unsure: np.ndarray,
    places: np.ndarray,
    squared: np.ndarray,
    request: SearchRequest,
) -> None:
    """In each cell, the rows that the codes cannot tell apart are searched as a block of their own."""
    for cell in np.flatnonzero(members.are_crowded()).tolist():
        is_unsure[members.of(cell)] = True
    if not len(unsure := np.flatnonzero(is_unsure)):
        return
    lists = empty_lists(unsure, places.shape[1], 0)
    most = max(_LEAST_APART_ROWS, request.task_bytes // 64 // block.shape[1])
    merge_lists(lists, np.arange(len(unsure)), places[unsure].astype(np.int64), squared[unsure])

    def search(cell: int) -> None:
        own = members.of(cell)
        for some in tiles_of(own[is_unsure[own]].astype(np.int64), most):
            engine = "exact" if len(some) == len(is_unsure) else "auto"
            alone = replace(request, search=engine, threads=1, shares=None, known=None)
            found = search_block(block.take(some), some, alone).lists
            merge_lists(lists, np.searchsorted(unsure, some), found.neighbours, found.squared)

    counts = np.add.reduceat(np.append(is_unsure[members.rows], False), members.starts[:-1], dtype=np.int64)
    map_threads(search, np.flatnonzero(counts > 1).tolist(), request.threads)
    places[unsure], squared[unsure] = lists.neighbours, lists.squared
