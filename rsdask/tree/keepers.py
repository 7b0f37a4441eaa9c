"""Which rows stay, if each in turn is dropped when it lies within a distance of one that stayed before it.

Rows go by their rank in that order. The listed pairs settle most. They can miss a pair only if both its rows are
crowded, that is if all their listed neighbours are within the distance. So a connected part with a crowded row is
settled from the rows themselves, and parts whose kept rows prove too close are joined and settled again.
"""

from typing import Any

import numpy as np

from rsdask.core.agglomeration import first_joined
from rsdask.core.compiled import lean_kernel
from rsdask.spaces.queries import DistanceQueries
from rsdask.store.arrays import row_ranges

_TILE_ROWS = 512


@lean_kernel
def _claim(keeper: np.ndarray, earlier: np.ndarray, later: np.ndarray) -> None:
    """`earlier` ascends, so a row's own fate is settled before it claims any other."""
    for at in range(len(earlier)):
        if keeper[earlier[at]] == earlier[at] and keeper[later[at]] == later[at]:
            keeper[later[at]] = earlier[at]


def keepers_by_pairs(n_rows: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each row's keeper, which for a row that stays is itself, if these are all the near pairs."""
    keeper, earlier = np.arange(n_rows), np.minimum(a, b)
    order = np.argsort(earlier)
    _claim(keeper, earlier[order].astype(np.int64), np.maximum(a, b)[order].astype(np.int64))
    return keeper


def keepers_by_distance(
    space: DistanceQueries, values: Any, part: np.ndarray, crowded: np.ndarray, length: float
) -> np.ndarray:
    """The same for taken rows. part : the lowest row of each one's connected part. crowded : a mask."""
    keeper, part = np.arange(len(part)), part.copy()
    unsettled, compared = np.ones(len(part), bool), np.zeros(len(part), bool)
    while unsettled.any():
        rows = np.flatnonzero(unsettled)
        rows = rows[np.argsort(part[rows], kind="stable")]
        for members in np.split(rows, np.flatnonzero(np.diff(part[rows])) + 1):
            _settle(space, values, members, length, keeper)
        kept, before = crowded & (keeper == np.arange(len(part))), part.copy()
        join_close(space, values, np.flatnonzero(kept & ~compared), np.flatnonzero(kept & compared), length, part)
        unsettled, compared = np.isin(part, part[part != before]), kept
    return keeper


def _settle(space: DistanceQueries, values: Any, waiting: np.ndarray, length: float, keeper: np.ndarray) -> None:
    """The first row of a part mostly claims all the rest, so the rows that take their turn together begin few."""
    count = 1
    while len(waiting):
        turn, waiting = waiting[:count], waiting[count:]
        keeper[turn] = turn
        if len(turn) > 1:
            own = values[turn]
            near = np.triu(space.between(own, own) <= length, 1)
            keeper[turn] = turn[keepers_by_pairs(len(turn), *np.nonzero(near))]
        kept = turn[keeper[turn] == turn]
        for start, stop in row_ranges(len(waiting), 8 * _TILE_ROWS):
            rows = waiting[start:stop]
            near = space.between(values[kept], values[rows]) <= length
            keeper[rows] = np.where(near.any(axis=0), kept[near.argmax(axis=0)], rows)
        waiting, count = waiting[keeper[waiting] == waiting], min(4 * count, _TILE_ROWS)


def join_close(
    space: DistanceQueries, values: Any, new: np.ndarray, old: np.ndarray, length: float, part: np.ndarray
) -> None:
    """Join the parts of kept rows that are within the distance. The old ones have been compared with each other."""
    rows = np.concatenate([new[np.argsort(part[new], kind="stable")], old])
    for low, high in row_ranges(len(new), _TILE_ROWS):
        own = rows[low:high]
        tile = values[own]
        for start in range(low, len(rows), 2 * _TILE_ROWS):
            other = rows[start : start + 2 * _TILE_ROWS]
            if np.ptp(part[np.append(own, other)]):
                a, b = np.nonzero(space.between(tile, values[other]) <= length)
                if (apart := part[own[a]] != part[other[b]]).any():
                    part[:] = first_joined(len(part), part[own[a[apart]]], part[other[b[apart]]])[part]
