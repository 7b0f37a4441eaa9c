"""The engines' one interface: a block in, neighbour lists out. And the choice among them."""

from dataclasses import dataclass

import numpy as np

from rsdask.search import costs
from rsdask.search.cells import plan_cells, search_by_cells
from rsdask.search.descent import search_by_descent
from rsdask.search.effort import EFFORT
from rsdask.search.kdtree import TREE_FEATURES, search_by_tree
from rsdask.search.lists import Lists, as_points, empty_lists
from rsdask.search.sketches import fit_sketch
from rsdask.search.tiles import search_between, search_exactly

EXACT_ENGINES = ("tree", "exact")

# Even a forced approximate engine leaves blocks this small to exact search.
_TINY_BLOCK_ROWS = 128
# Exactness is worth this many times the work of an approximation.
_EXACTNESS_PREMIUM = 1.5
# A sample in which this many neighbours may be missed is large enough to set the probing by.
_MISSES_TO_CALIBRATE = 30
# The sample shrinks, down to this many rows, where it would take more products than this.
_LEAST_CALIBRATION_ROWS, _CALIBRATION_PRODUCTS = 500, 2 * 10**10


@dataclass(frozen=True)
class Request:
    """seed : breaks ties. variant : varies the random choices from pass to pass.
    calibration_rows : rows searched exactly, to learn how widely to probe.
    task_bytes : pynndescent and sketches are taken only if they fit.
    """

    k: int
    seed: int
    search: str = "auto"
    effort: str = "normal"
    task_bytes: int = 10**9
    calibration_rows: int = 1000
    variant: int = 0
    threads: int = 1


def uses_tree(search: str, n_features: int) -> bool:
    return search in ("auto", "exact") and n_features <= TREE_FEATURES


def is_exhaustive(search: str, n_rows: int, n_features: int, k: int) -> bool:
    """Whether all pairs are compared, without a look at the data."""
    tiny = n_rows <= max(_TINY_BLOCK_ROWS, 4 * k)
    return search == "exact" or tiny or (search == "auto" and costs.is_small(n_rows, n_features))


def search_block(points: np.ndarray, ids: np.ndarray, request: Request) -> tuple[Lists, str]:
    """Each row's k nearest others in the block, and the name of the engine that found them."""
    points, lists = as_points(points), empty_lists(ids, request.k, request.seed)
    if uses_tree(request.search, points.shape[1]):
        search_by_tree(points, lists, request.threads)
        return lists, "tree"
    if is_exhaustive(request.search, len(points), points.shape[1], request.k):
        search_exactly(points, lists, request.threads)
        return lists, "exact"
    rng = np.random.default_rng([request.seed, request.variant, int(ids[0])])
    if request.search == "pynndescent":
        search_by_descent(points, lists, request.effort, int(rng.integers(2**31)))
        engine = "pynndescent"
    else:
        engine = _search_calibrated(points, lists, request, rng)
    if len(short := np.flatnonzero(lists.neighbours[:, -1] < 0)):
        filled = empty_lists(lists.ids[short], request.k, request.seed)
        search_between(points[short], filled, points, lists.ids, request.threads)
        lists.neighbours[short], lists.squared[short] = filled.neighbours, filled.squared
    return lists, engine


def _search_calibrated(points: np.ndarray, lists: Lists, request: Request, rng: np.random.Generator) -> str:
    """Learn from a sample what probing cells would cost, then take the cheapest engine."""
    (n_rows, n_features), effort = points.shape, EFFORT[request.effort]
    enough = int(_MISSES_TO_CALIBRATE / effort.cell_misses) if effort.cell_misses else n_rows
    affordable_rows = max(_LEAST_CALIBRATION_ROWS, _CALIBRATION_PRODUCTS // points.size)
    sample = rng.choice(n_rows, min(n_rows, request.calibration_rows, enough, affordable_rows), replace=False)
    truth = empty_lists(sample, request.k, request.seed)
    search_between(points[sample], truth, points, np.arange(n_rows), request.threads)
    pairs, exact_pairs = np.column_stack([sample, truth.neighbours]), n_rows / 2
    plan = plan_cells(points, pairs, effort, rng, request.threads)
    affordable = not plan.meets_target and exact_pairs <= _EXACTNESS_PREMIUM * effort.most_pairs
    exact = request.search == "auto" and (affordable or exact_pairs <= _EXACTNESS_PREMIUM * plan.pairs)
    spare = costs.sketch_room(request.task_bytes, n_rows, n_features, points.itemsize, request.k)
    sketch = None if exact else fit_sketch(points, pairs, plan.pairs, effort, spare, rng, request.threads)
    if request.search == "auto" and sketch is None:
        work = n_rows * (exact_pairs if exact else plan.pairs) * costs.pair_work(n_features, plan.router.coded)
        room = costs.DESCENT_FIXED_BYTES + n_rows * costs.row_bytes(
            "pynndescent", n_features, points.itemsize, request.k
        )
        premium = _EXACTNESS_PREMIUM if exact else 1
        if room <= request.task_bytes and premium * costs.descent_work(n_rows, n_features) < work:
            search_by_descent(points, lists, request.effort, int(rng.integers(2**31)))
            if np.mean(lists.squared[sample, 0] <= truth.squared[:, 0]) >= effort.enough_recall:
                return "pynndescent"
        if exact:
            search_exactly(points, lists, request.threads)
            return "exact"
    search_by_cells(points, lists, plan, request.threads, sketch)
    return "cells"
