"""Approximate search in a block by pynndescent."""

import threading
import warnings
from functools import cache
from typing import Any

import numpy as np

from rsdask.core.compiled import cache_folder, compile_lock
from rsdask.search.effort import EFFORT
from rsdask.search.frame import Frame
from rsdask.search.lists import Lists, score_candidates

# From here pynndescent takes another path, with kernels of its own.
WIDE_FEATURES = 512

# numba's fallback threading layer aborts the process if two threads are in parallel code at once.
_one_at_a_time = threading.Lock()


def _descend(shadows: np.ndarray, n_neighbours: int, seed: int, metric: str = "euclidean") -> Any:
    from pynndescent import NNDescent

    with warnings.catch_warnings():
        # It warns of unfilled lists, which the caller completes.
        warnings.simplefilter("ignore")
        # One thread, since the thread count changes the graph.
        return NNDescent(shadows, metric, n_neighbors=n_neighbours, random_state=seed, n_jobs=1).neighbor_graph[0]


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
    shadows = Frame.around(points).project(points)
    with _one_at_a_time:
        load_descent(points.shape[1] >= WIDE_FEATURES)
        candidates = _descend(shadows, n_neighbours, seed)
    score_candidates(points, lists, np.ascontiguousarray(candidates))
