"""Exact search by matrix products.

A float32 product gives each pair a lower bound on its distance. Only a pair that might enter a list is scored
in float64, so the result is exact at nearly the speed of float32.
"""

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.search.frame import Frame, squared_norms
from rsdask.search.lists import Lists, empty_lists, map_threads, offer, squared_distance

_TILE_VALUES = 2**20
_MOST_TILE_ROWS = 512


def tile_rows(n_features: int) -> int:
    return min(_MOST_TILE_ROWS, max(32, _TILE_VALUES // n_features))


def tiles_of(rows: np.ndarray, most: int) -> list[np.ndarray]:
    """Nearly equal slices of at most `most`."""
    if len(rows) == 0:
        return []
    step = -(-len(rows) // -(-len(rows) // most))
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def compare(
    frame: Frame,
    queries: np.ndarray,
    query_lists: Lists,
    query_rows: np.ndarray,
    points: np.ndarray,
    point_lists: Lists,
    point_rows: np.ndarray,
    mutual: bool,
) -> None:
    """Offer each of points[point_rows] to each of queries[query_rows]; if `mutual`, also the other way."""
    most = tile_rows(points.shape[1])
    # Covers the rounding of the stand-ins, their norms and their products.
    shrink = np.float32(max(0.0, 1 - (points.shape[1] + 16) * 2.0**-22))
    for members in tiles_of(point_rows.astype(np.int64, copy=False), most):
        shadows = frame.project(points, members)
        norms = squared_norms(shadows) * shrink
        bounds, flags = np.empty_like(norms), np.zeros(-(-len(members) // 8), np.uint64)
        for asking in tiles_of(query_rows.astype(np.int64, copy=False), most):
            asked = frame.project(queries, asking)
            _sift(
                asked @ shadows.T,
                (queries, query_lists, asking, squared_norms(asked) * shrink),
                (points, point_lists, members, norms),
                frame.gain**2,
                mutual,
                bounds,
                flags.view(np.uint8),
                flags,
            )


def search_exactly(points: np.ndarray, lists: Lists, threads: int = 1) -> None:
    """Complete the lists of a block by comparing each pair once."""
    frame, everyone = Frame.around(points), np.arange(len(points))

    def compare_onwards(tile: np.ndarray) -> None:
        compare(frame, points, lists, tile, points, lists, tile, mutual=False)
        compare(frame, points, lists, everyone[tile[-1] + 1 :], points, lists, tile, mutual=True)

    map_threads(compare_onwards, tiles_of(everyone, tile_rows(points.shape[1])), threads)


def search_between(queries: np.ndarray, lists: Lists, points: np.ndarray, ids: np.ndarray, threads: int = 1) -> None:
    """Offer all `points`, whose nodes are `ids`, to the lists of all `queries`."""
    if len(points) == 0:
        return
    frame, named, asking = Frame.around(points), empty_lists(ids, 0, lists.seed), np.arange(len(queries))
    map_threads(
        lambda tile: compare(frame, queries, lists, asking, points, named, tile, mutual=False),
        tiles_of(np.arange(len(points)), tile_rows(points.shape[1])),
        threads,
    )


@lean_kernel
def _bound(lists: Lists, row: int, gain: float) -> np.float32:
    """The worst distance in a list, in the frame's units, rounded well up."""
    return np.float32(lists.squared[row, lists.squared.shape[1] - 1] * gain * 1.000001 + 1e-30)


@lean_kernel
def _sift(
    products: np.ndarray,
    query_side: tuple[np.ndarray, Lists, np.ndarray, np.ndarray],
    member_side: tuple[np.ndarray, Lists, np.ndarray, np.ndarray],
    gain: float,
    mutual: bool,
    bounds: np.ndarray,
    flags: np.ndarray,
    flag_words: np.ndarray,
) -> None:
    queries, query_lists, asking, query_norms = query_side
    points, point_lists, members, norms = member_side
    for at in range(len(members)):
        bounds[at] = _bound(point_lists, members[at], gain) if mutual else -np.inf
    for place in range(len(asking)):
        query, norm, row = asking[place], query_norms[place], products[place]
        bound = _bound(query_lists, query, gain)
        # Without branches, so that it runs on vectors; the few hits are then found eight flags at a time.
        for at in range(len(members)):
            lower = norm + norms[at] - (row[at] + row[at])
            flags[at] = (lower <= bound) | (lower <= bounds[at])
        for word in range(len(flag_words)):
            if flag_words[word] == 0:
                continue
            for at in range(word * 8, min(word * 8 + 8, len(members))):
                lower = norm + norms[at] - (row[at] + row[at])
                if lower <= bound or lower <= bounds[at]:
                    member = members[at]
                    squared = squared_distance(queries, query, points, member)
                    offer(query_lists, query, point_lists.ids[member], squared)
                    bound = _bound(query_lists, query, gain)
                    if mutual:
                        offer(point_lists, member, query_lists.ids[query], squared)
                        bounds[at] = _bound(point_lists, member, gain)
