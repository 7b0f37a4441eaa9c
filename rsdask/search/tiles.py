"""Exact search by matrix products.

A product of 8-bit or float32 stand-ins gives each pair a lower bound on its distance. Only a pair that might
enter a list is scored in float64, so the result is exact, and the same whichever stand-ins were used.
"""

from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.search.codes import (
    FLOOR,
    NO_DIAGONAL,
    STRIP_ROWS,
    Codes,
    Panels,
    encode,
    multiply_strip,
    pack,
    padded,
    strip_buffers,
    worth_coding,
)
from rsdask.search.frame import Frame, squared_norms
from rsdask.search.intrinsics import MASK_COLUMNS, count_bits, hits, least_lower, lowest_bit, prefetch_row
from rsdask.search.lists import Lists, empty_lists, map_threads, offer, squared_distance

_TILE_VALUES = 2**20
_MOST_TILE_ROWS = 1024
_FLOAT_QUERY_ROWS = 256
# Once one pair in this many is scored for nothing, float32 is the quicker filter.
_PAIRS_PER_FALSE_ALARM = 16
_GUESSES = 12
_ROUNDED_UP, _TINY = 1.000001, 1e-30


class Side(NamedTuple):
    """Rows to compare. The two sides of a comparison share one frame."""

    points: np.ndarray
    lists: Lists
    frame: Frame
    codes: Codes | None = None


class _Tile(NamedTuple):
    """The members of a tile. bounds : what each one's list accepts. promising : room for `_sift`."""

    points: np.ndarray
    lists: Lists
    rows: np.ndarray
    floors: np.ndarray
    bounds: np.ndarray
    promising: np.ndarray
    gain: float
    mutual: bool


def side_of(points: np.ndarray, lists: Lists, n_pairs: float, frame: Frame | None = None) -> Side:
    """`n_pairs` is the work expected, which decides whether the rows are worth encoding."""
    frame = frame or Frame.around(points)
    return Side(points, lists, frame, encode(frame, points) if worth_coding(n_pairs, points.shape[1]) else None)


def tile_rows(n_features: int) -> int:
    return min(_MOST_TILE_ROWS, max(64, _TILE_VALUES // n_features // 64 * 64))


def tiles_of(rows: np.ndarray, most: int) -> list[np.ndarray]:
    return [rows[start : start + most] for start in range(0, len(rows), most)]


def compare(queries: Side, query_rows: np.ndarray, members: Side, member_rows: np.ndarray, mutual: bool) -> None:
    """Offer each of the members to each of the queries; if `mutual`, also the other way."""
    query_rows, gain = query_rows.astype(np.int64, copy=False), members.frame.gain**2
    for rows in tiles_of(member_rows.astype(np.int64, copy=False), tile_rows(members.points.shape[1])):
        floors = padded(np.zeros(len(rows)))
        bounds, room = np.full(len(floors), -np.inf, np.float32), np.empty(_FLOAT_QUERY_ROWS, np.int64)
        tile = _Tile(members.points, members.lists, rows, floors, bounds, room, gain, mutual)
        if mutual:
            with np.errstate(over="ignore"):
                bounds[: len(rows)] = members.lists.squared[rows, -1] * gain * _ROUNDED_UP + _TINY
        done = 0
        if queries.codes is not None and members.codes is not None:
            floors[: len(rows)], panels = members.codes.terms[rows, FLOOR], pack(members.codes, rows)
            buffers = strip_buffers(members.codes, len(rows))
            done = _sift_codes(queries.points, queries.lists, queries.codes, query_rows, tile, panels, *buffers)
        if done < len(query_rows):
            _sift_floats(queries, query_rows[done:], tile)


def _sift_floats(queries: Side, query_rows: np.ndarray, tile: _Tile) -> None:
    # Centred on a member, so that a tight cluster far from the rest keeps its precision.
    frame, n_features = queries.frame.centred_on(tile.points[tile.rows[len(tile.rows) // 2]]), tile.points.shape[1]
    # Covers the rounding of the stand-ins, their norms and their products.
    shrink = np.float32(1 - (n_features + 16) * 2.0**-22)
    floats = frame.project(tile.points, np.resize(tile.rows, len(tile.floors)))
    tile.floors[: len(tile.rows)] = squared_norms(floats[: len(tile.rows)]) * shrink
    for asking in tiles_of(query_rows, min(_FLOAT_QUERY_ROWS, tile_rows(n_features))):
        asked = frame.project(queries.points, asking)
        floors = (squared_norms(asked) * shrink)[:, None].copy()
        _sift(asked @ floats.T, queries.points, queries.lists, asking, floors, 0, tile)


def search_exactly(points: np.ndarray, lists: Lists, threads: int = 1) -> None:
    """Complete the lists of a block by comparing each pair once."""
    block, everyone = side_of(points, lists, len(points) ** 2 / 2), np.arange(len(points))

    def compare_onwards(tile: np.ndarray) -> None:
        compare(block, tile, block, tile, mutual=False)
        compare(block, everyone[tile[-1] + 1 :], block, tile, mutual=True)

    map_threads(compare_onwards, tiles_of(everyone, tile_rows(points.shape[1])), threads)


def search_between(queries: np.ndarray, lists: Lists, points: np.ndarray, ids: np.ndarray, threads: int = 1) -> None:
    """Offer all `points`, whose nodes are `ids`, to the lists of all `queries`."""
    if len(points) == 0:
        return
    asking = side_of(queries, lists, len(queries) * len(points), Frame.around(points))

    def offer_tile(rows: np.ndarray) -> None:
        part = np.ascontiguousarray(points[rows[0] : rows[-1] + 1])
        codes = None if asking.codes is None else encode(asking.frame, part)
        members = Side(part, empty_lists(ids[rows], 0, lists.seed), asking.frame, codes)
        compare(asking, np.arange(len(queries)), members, rows - rows[0], mutual=False)

    map_threads(offer_tile, tiles_of(np.arange(len(points)), tile_rows(points.shape[1])), threads)


@lean_kernel
def _bound(squared: np.ndarray, row: int, gain: float) -> np.float32:
    """The worst distance in a list, in the frame's units, rounded well up."""
    return np.float32(squared[row, squared.shape[1] - 1] * gain * _ROUNDED_UP + _TINY)


@lean_kernel
def _sift_codes(
    queries: np.ndarray,
    lists: Lists,
    codes: Codes,
    asking: np.ndarray,
    tile: _Tile,
    panels: Panels,
    strip: Codes,
    products: np.ndarray,
) -> int:
    """Returns how many queries it took before 8 bits proved too coarse for these rows."""
    if len(asking) >= len(tile.rows):
        for member in tile.rows:
            prefetch_row(tile.points, member)
    false_alarms = 0
    for start in range(0, len(asking), STRIP_ROWS):
        if false_alarms * _PAIRS_PER_FALSE_ALARM > (start + 2 * STRIP_ROWS) * len(tile.rows):
            return start
        rows = asking[start : start + STRIP_ROWS]
        for coming in asking[start + STRIP_ROWS : start + 2 * STRIP_ROWS]:
            prefetch_row(codes.words, coming)
            prefetch_row(codes.terms, coming)
            prefetch_row(lists.squared, coming)
        multiply_strip(codes, rows, panels, strip, products, np.int64(NO_DIAGONAL), len(tile.rows))  # type: ignore[arg-type]
        false_alarms += _sift(products, queries, lists, rows, strip.terms, np.int64(FLOOR), tile)  # type: ignore[arg-type]
    return len(asking)


@lean_kernel
def _sift(
    products: np.ndarray,
    queries: np.ndarray,
    lists: Lists,
    asking: np.ndarray,
    terms: np.ndarray,
    floor_column: int,
    tile: _Tile,
) -> int:
    """Score and offer the pairs whose lower bound a list would accept. Returns how many were of no use."""
    floors, bounds = tile.floors, tile.bounds
    n_promising = false_alarms = 0
    # Most queries have no hit. The others are noted first, so that their rows load from memory meanwhile.
    for place in range(len(asking)):
        floor, bound, mask = terms[place, floor_column], _bound(lists.squared, asking[place], tile.gain), 0
        for left in range(0, len(floors), MASK_COLUMNS):
            mask |= hits(products, place, left, floor, floors, bound, bounds)
        if mask:
            prefetch_row(queries, asking[place])
            prefetch_row(lists.neighbours, asking[place])
            tile.promising[n_promising] = place
            n_promising += 1
    for noted in range(n_promising):
        place = tile.promising[noted]
        query, floor = asking[place], terms[place, floor_column]
        bound = _bound(lists.squared, query, tile.gain)
        # An unfilled list takes the likeliest members first, so that it does not climb there through many scores.
        likely = np.float32(-np.inf)
        if bound == np.inf:
            likely = bound_for_count(products, place, floor, floors, lists.squared.shape[1] + 1, floor)
        for sweep in range(0 if likely > -np.inf else 1, 2):
            for left in range(0, len(floors), MASK_COLUMNS):
                mask = hits(products, place, left, floor, floors, likely, None)
                if sweep:
                    mask = hits(products, place, left, floor, floors, bound, bounds) & ~mask
                while mask:
                    at = left + lowest_bit(mask)
                    mask &= mask - 1
                    lower = floor + floors[at] - (products[place, at] + products[place, at])
                    if lower > bound and lower > bounds[at]:
                        continue
                    member = tile.rows[at]
                    squared = squared_distance(queries, query, tile.points, member)
                    false_alarms += 1 if squared * tile.gain > max(bound, bounds[at]) else 0
                    offer(lists, query, tile.lists.ids[member], squared)
                    bound = _bound(lists.squared, query, tile.gain)
                    if tile.mutual:
                        offer(tile.lists, member, lists.ids[query], squared)
                        bounds[at] = _bound(tile.lists.squared, member, tile.gain)
    return false_alarms


@lean_kernel
def bound_for_count(
    products: np.ndarray, row: int, floor: np.float32, floors: np.ndarray, wanted: int, guess: np.float32
) -> np.float32:
    """A bound with at least `wanted` hits and seldom many more, or infinity. Counting is cheap beside any hit."""
    least = least_lower(products, row, floor, floors, None)
    low, high, bound = least, np.float32(np.inf), guess if guess > least else np.float32(least + abs(least))
    for _ in range(_GUESSES):
        count = 0
        for left in range(0, len(floors), MASK_COLUMNS):
            count += count_bits(hits(products, row, left, floor, floors, bound, None))
        if wanted <= count <= wanted + wanted // 2:
            return bound
        low, high = (bound, high) if count < wanted else (low, bound)
        bound = np.float32(least + 1.5 * (low - least) if high == np.inf else (low + high + high) / 3)
    return high
