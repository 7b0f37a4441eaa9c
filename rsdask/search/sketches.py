"""Wide rows on their block's principal axes, so that shortlists can be drawn up from a fraction of the products.

Rows whose true neighbours are known say how many axes that takes, and how long a shortlist.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from rsdask.search import costs
from rsdask.search.effort import FURTHER_NEIGHBOUR_MISSES, Effort
from rsdask.search.frame import Frame, squared_norms
from rsdask.search.lists import empty_lists, map_threads
from rsdask.search.tiles import search_between, tile_rows, tiles_of

_FITTING_VALUES, _ROUNDS = 2**22, 2
_LONGEST_OVER_USUAL = 3
# Axes that hold less than this share of the neighbours' squared distances seldom rank them well.
_LEAST_SHARE = 0.5
_TINY = 1e-30


class Sketch(NamedTuple):
    """rows : float32, shape (n_rows, n_axes). length : of a shortlist that holds a row's neighbours."""

    rows: np.ndarray
    length: int


def fit_sketch(
    points: np.ndarray,
    pairs: np.ndarray,
    n_compared: float,
    effort: Effort,
    room: int,
    rng: np.random.Generator,
    threads: int,
) -> Sketch | None:
    """The cheapest that keeps the recall and fits in `room` bytes; None if whole rows are cheaper.

    pairs : places in `points`: a sampled row, then its true neighbours. n_compared : with each row.
    """
    (n_rows, n_features), usual = points.shape, costs.shortlist_length(pairs.shape[1] - 1)
    work, widest = partial(costs.shortlisting_work, n_compared, n_features), costs.most_axes(n_features)
    widths = [width for width in (widest // 2, widest) if n_rows * (4 * width + 8 * usual) <= room]
    if not widest or not widths or not effort.cell_misses:
        return None
    if work(widest, 2 * usual) + costs.sketching_work(n_features, widest) > work(n_features, usual):
        return None
    frame = Frame.around(points)
    axes = _principal_axes(points, frame, widths[-1], rng)
    gaps = frame.project(points, pairs[:, 0]) - frame.project(points, pairs[:, -1])
    if np.mean(squared_norms(gaps @ axes) >= _LEAST_SHARE * squared_norms(gaps)) < 0.5:
        return None
    rows, best = _projected(points, frame, axes, threads), (n_features, usual)
    longest = min(_LONGEST_OVER_USUAL * usual, (room // n_rows - 4 * widths[-1]) // 8)
    for width in widths:
        if work(width, usual) < work(*best):
            length = max(usual, _length_needed(rows[:, :width], pairs, longest, effort, threads))
            if length <= longest and work(width, length) < work(*best):
                best = width, length
    return None if best[0] == n_features else Sketch(_first_columns(rows, best[0]), best[1])


def _principal_axes(points: np.ndarray, frame: Frame, n_axes: int, rng: np.random.Generator) -> np.ndarray:
    """As columns, the weightiest first, by subspace iteration. Rows count alike, so that no outlier rules."""
    count = min(len(points), max(4 * n_axes, _FITTING_VALUES // points.shape[1]))
    sample = frame.project(points, np.sort(rng.choice(len(points), count, replace=False)))
    sample /= np.maximum(np.sqrt(squared_norms(sample)), _TINY)[:, None]
    sample -= sample.mean(axis=0)
    axes = rng.standard_normal((points.shape[1], n_axes), np.float32)
    for _ in range(_ROUNDS):
        axes = np.linalg.qr(sample.T @ (sample @ axes)).Q
    scores = sample @ axes
    return np.ascontiguousarray(axes @ np.linalg.eigh(scores.T @ scores).eigenvectors[:, ::-1])


def _projected(points: np.ndarray, frame: Frame, axes: np.ndarray, threads: int) -> np.ndarray:
    rows = np.empty((len(points), axes.shape[1]), np.float32)

    def project(tile: np.ndarray) -> None:
        np.matmul(frame.project(points, tile), axes, out=rows[tile[0] : tile[-1] + 1])

    map_threads(project, tiles_of(np.arange(len(points)), tile_rows(points.shape[1])), threads)
    return rows


def _first_columns(rows: np.ndarray, width: int) -> np.ndarray:
    """Packed in the memory of `rows`, since a block has no room for a copy."""
    packed = rows.reshape(-1)[: len(rows) * width].reshape(-1, width)
    for tile in tiles_of(np.arange(len(rows)), tile_rows(width)) if width < rows.shape[1] else ():
        packed[tile] = rows[tile, :width]
    return packed


def _length_needed(rows: np.ndarray, pairs: np.ndarray, longest: int, effort: Effort, threads: int) -> int:
    """Of a shortlist that loses half as many neighbours as probing may. Over `longest` if that will not do."""
    nearest = empty_lists(pairs[:, 0], longest, 0)
    search_between(rows[pairs[:, 0]], nearest, rows, np.arange(len(rows)), threads)
    is_listed = pairs[:, 1:, None] == nearest.neighbours[:, None]
    ranks = np.where(is_listed.any(axis=2), is_listed.argmax(axis=2) + 1, longest + 1)
    first = np.quantile(ranks[:, 0], 1 - effort.cell_misses / 2, method="higher")
    further = np.quantile(ranks, 1 - max(effort.cell_misses, FURTHER_NEIGHBOUR_MISSES) / 2, method="higher")
    return -(-int(max(first, further)) // 4) * 4
