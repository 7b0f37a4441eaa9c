"""Approximate search by the neighbours of neighbours: pynndescent, and a plain version for any distance."""

import threading
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from rsdask.core.compiled import cache_folder, compile_lock
from rsdask.search.effort import EFFORT
from rsdask.search.frame import Frame
from rsdask.search.lists import Lists, empty_lists, merge_lists, score_candidates

# From here pynndescent takes another path, with kernels of its own.
WIDE_FEATURES = 512

# numba's fallback threading layer aborts the process if two threads are in parallel code at once.
_one_at_a_time = threading.Lock()

# Signed squared distances between the nodes a[i] and b[i].
Score = Callable[[np.ndarray, np.ndarray], np.ndarray]

_BATCH_CANDIDATES = 2**19
_MOST_ROUNDS = 12
_SETTLED_SHARE = 0.02


def _descend(floats: np.ndarray, n_neighbours: int, seed: int, metric: str = "euclidean") -> Any:
    from pynndescent import NNDescent

    with warnings.catch_warnings():
        # It warns of unfilled lists, which the caller completes.
        warnings.simplefilter("ignore")
        # One thread, since the thread count changes the graph.
        return NNDescent(floats, metric, n_neighbors=n_neighbours, random_state=seed, n_jobs=1).neighbor_graph[0]


@cache
def load_descent(wide: bool) -> None:
    """Import pynndescent and run it once. That compiles for minutes, so one process does it while the others wait."""
    with compile_lock(cache_folder(), "pynndescent"):
        _descend(np.random.default_rng(0).random((256, WIDE_FEATURES if wide else 8), np.float32), 8, 0)


def descent_candidates(rows: np.ndarray, n_neighbours: int, seed: int, metric: str) -> np.ndarray:
    """Each row's near others under one of pynndescent's other metrics, as places or -1. Compiles in each process."""
    with _one_at_a_time:
        return _descend(rows.astype(np.float32), n_neighbours + 1, seed, metric)


def search_by_descent(points: np.ndarray, lists: Lists, effort: str, seed: int) -> None:
    n_neighbours = min(len(points) - 1, max(EFFORT[effort].descent_neighbours, lists.squared.shape[1]) + 1)
    floats = Frame.around(points).project(points)
    with _one_at_a_time:
        load_descent(points.shape[1] >= WIDE_FEATURES)
        candidates = _descend(floats, n_neighbours, seed)
    score_candidates(points, lists, np.ascontiguousarray(candidates))


def refined_lists(candidates: np.ndarray, score: Score, k: int, reach: int) -> Lists:
    """Lists by place in the block, from each node's first candidates (places, or -1).

    reach : how many of a node's neighbours, and of the nodes that list it, lead on to others; 0 for none.
    """
    n_nodes = len(candidates)
    lists = empty_lists(np.arange(n_nodes), max(k, reach), 0)
    step = max(1, _BATCH_CANDIDATES // max(candidates.shape[1], 4 * reach**2))
    for start in range(0, n_nodes, step):
        _try(lists, start, candidates[start : start + step].astype(np.int64), score)
    before = np.full((n_nodes, 2 * reach), -1, np.int32)
    for _ in range(_MOST_ROUNDS if reach else 0):
        around = _surroundings(lists, reach)
        fresh = around >= 0
        for known in before.T:
            fresh &= around != known[:, None]
        if fresh[:, :reach].mean() < _SETTLED_SHARE:
            break
        for start in range(0, n_nodes, step):
            near = around[start : start + step]
            untried = (fresh[start : start + step, :, None] | fresh[near]) & (near >= 0)[:, :, None]
            further = np.where(untried, around[near], -1).reshape(len(near), -1)
            # A pair is offered to both of its ends, so only the earlier one need try it.
            further[further <= np.arange(start, start + len(near))[:, None]] = -1
            _try(lists, start, further, score)
        before = around
    return lists


def _surroundings(lists: Lists, reach: int) -> np.ndarray:
    """int32, shape (n_nodes, 2 * reach): each node's nearest, then the nearest of those that list it."""
    listing = empty_lists(lists.ids, reach, 0)
    for place in range(reach):
        nodes = np.flatnonzero(lists.neighbours[:, place] >= 0)
        merge_lists(listing, lists.neighbours[nodes, place], nodes[:, None], lists.squared[nodes, place, None])
    return np.concatenate([lists.neighbours[:, :reach], listing.neighbours], axis=1, dtype=np.int32)


def _try(lists: Lists, start: int, candidates: np.ndarray, score: Score) -> None:
    candidates.sort(axis=1)
    new = candidates >= 0
    new[:, 1:] &= candidates[:, 1:] != candidates[:, :-1]
    nodes, others = np.nonzero(new)[0] + start, candidates[new].astype(np.int64)
    new = (nodes != others) & (lists.neighbours[nodes] != others[:, None]).all(axis=1)
    nodes, others = nodes[new], others[new]
    squared = score(np.minimum(nodes, others), np.maximum(nodes, others))
    finite = squared < np.inf
    for one, other in ((nodes, others), (others, nodes)):
        merge_lists(lists, one[finite], other[finite, None], squared[finite, None])
