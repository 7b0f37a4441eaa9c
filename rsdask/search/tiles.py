"""Exact search by matrix products.

A product of 8-bit or float32 stand-ins gives each pair a lower bound on its distance. Only a pair that might
enter a list is scored in float64, so the result is exact, and the same whichever stand-ins were used.
"""

from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.search.byte_products import PATCH_COLUMNS
from rsdask.search.codes import (
    FLOOR,
    STRIP_ROWS,
    Codes,
    Panels,
    encode,
    multiply_strip,
    pack,
    strip_buffers,
    worth_coding,
)
from rsdask.search.frame import Frame, squared_norms
from rsdask.search.intrinsics import prefetch_row
from rsdask.search.lists import Lists, empty_lists, map_threads, offer, squared_distance

_TILE_VALUES = 2**20
_MOST_TILE_ROWS = 1024
_FLOAT_QUERY_ROWS = 256
# Once one pair in this many is scored for nothing, float32 is the quicker filter.
_PAIRS_PER_FALSE_ALARM = 16


class Side(NamedTuple):
    """Rows to compare. The two sides of a comparison share one frame."""

    points: np.ndarray
    lists: Lists
    frame: Frame
    codes: Codes | None = None


class _Tile(NamedTuple):
    """The members of a tile. bounds : what each one's list accepts. flags and flag_words share their memory."""

    points: np.ndarray
    lists: Lists
    rows: np.ndarray
    floors: np.ndarray
    bounds: np.ndarray
    flags: np.ndarray
    flag_words: np.ndarray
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
    query_rows, n_features = query_rows.astype(np.int64, copy=False), members.points.shape[1]
    for rows in tiles_of(member_rows.astype(np.int64, copy=False), tile_rows(n_features)):
        # Padded with members that nothing accepts, so that vector loops have no remainder.
        width = -(-len(rows) // PATCH_COLUMNS) * PATCH_COLUMNS
        floors, bounds = np.full(width, np.inf, np.float32), np.full(width, -np.inf, np.float32)
        words, gain = np.zeros(width // 8, np.uint64), members.frame.gain**2
        room = (words.view(np.uint8), words, np.empty(_FLOAT_QUERY_ROWS, np.int64))
        tile = _Tile(members.points, members.lists, rows, floors, bounds, *room, gain, mutual)
        if mutual:
            _read_bounds(tile)
        done = 0
        if queries.codes is not None and members.codes is not None:
            floors[: len(rows)], panels = members.codes.terms[rows, FLOOR], pack(members.codes, rows)
            done = _sift_codes(
                queries.points, queries.lists, queries.codes, query_rows, tile, panels, *strip_buffers(panels)
            )
        if done < len(query_rows):
            _sift_floats(queries, query_rows[done:], tile)


def _sift_floats(queries: Side, query_rows: np.ndarray, tile: _Tile) -> None:
    # Centred on a member, so that a tight cluster far from the rest keeps its precision.
    frame, n_features = queries.frame.centred_on(tile.points[tile.rows[len(tile.rows) // 2]]), tile.points.shape[1]
    # Covers the rounding of the stand-ins, their norms and their products.
    shrink = np.float32(1 - (n_features + 16) * 2.0**-22)
    floats = frame.project(tile.points, tile.rows)
    tile.floors[: len(floats)] = squared_norms(floats) * shrink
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
        part = points[rows[0] : rows[-1] + 1]
        codes = None if asking.codes is None else encode(asking.frame, part)
        members = Side(part, empty_lists(ids[rows], 0, lists.seed), asking.frame, codes)
        compare(asking, np.arange(len(queries)), members, rows - rows[0], mutual=False)

    map_threads(offer_tile, tiles_of(np.arange(len(points)), tile_rows(points.shape[1])), threads)


@lean_kernel
def _bound(squared: np.ndarray, row: int, gain: float) -> np.float32:
    """The worst distance in a list, in the frame's units, rounded well up."""
    return np.float32(squared[row, squared.shape[1] - 1] * gain * 1.000001 + 1e-30)


@lean_kernel
def _read_bounds(tile: _Tile) -> None:
    for at in range(len(tile.rows)):
        tile.bounds[at] = _bound(tile.lists.squared, tile.rows[at], tile.gain)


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
            prefetch_row(tile.points, member)  # type: ignore[call-arg]
    false_alarms = 0
    for start in range(0, len(asking), STRIP_ROWS):
        if false_alarms * _PAIRS_PER_FALSE_ALARM > (start + 2 * STRIP_ROWS) * len(tile.rows):
            return start
        rows = asking[start : start + STRIP_ROWS]
        for coming in asking[start + STRIP_ROWS : start + 2 * STRIP_ROWS]:
            prefetch_row(codes.words, coming)  # type: ignore[call-arg]
            prefetch_row(codes.terms, coming)  # type: ignore[call-arg]
            prefetch_row(lists.squared, coming)  # type: ignore[call-arg]
        multiply_strip(codes, rows, panels, strip, products)
        false_alarms += _sift(products, queries, lists, rows, strip.terms, np.int64(FLOOR), tile)  # type: ignore[arg-type]
    return len(asking)


@lean_kernel
def _offer_likeliest(row: np.ndarray, queries: np.ndarray, lists: Lists, query: int, tile: _Tile) -> None:
    """Start an empty list with its best guess, so that it does not climb there through many exact scores."""
    best, least = -1, np.inf
    for at in range(len(tile.rows)):
        lower = tile.floors[at] - (row[at] + row[at])
        if lower < least and tile.lists.ids[tile.rows[at]] != lists.ids[query]:
            best, least = tile.rows[at], lower
    if best >= 0:
        offer(lists, query, tile.lists.ids[best], squared_distance(queries, query, tile.points, best))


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
    floors, bounds, flags, n_members = tile.floors, tile.bounds, tile.flags, len(tile.rows)
    n_promising = false_alarms = 0
    # Most queries have no hit. The others are noted first, so that their rows load from memory meanwhile.
    for place in range(len(asking)):
        floor, row, any_hit = terms[place, floor_column], products[place], False
        bound = _bound(lists.squared, asking[place], tile.gain)
        for at in range(len(row)):
            lower = floor + floors[at] - (row[at] + row[at])
            any_hit |= (lower <= bound) | (lower <= bounds[at])
        if any_hit:
            prefetch_row(queries, asking[place])  # type: ignore[call-arg]
            prefetch_row(lists.neighbours, asking[place])  # type: ignore[call-arg]
            tile.promising[n_promising] = place
            n_promising += 1
    for noted in range(n_promising):
        place = tile.promising[noted]
        query, floor, row = asking[place], terms[place, floor_column], products[place]
        if lists.squared.shape[1] == 1 and lists.squared[query, 0] == np.inf:
            _offer_likeliest(row, queries, lists, query, tile)
        bound = _bound(lists.squared, query, tile.gain)
        # Without branches, so that it runs on vectors; the few hits are then found eight flags at a time.
        for at in range(len(row)):
            lower = floor + floors[at] - (row[at] + row[at])
            flags[at] = (lower <= bound) | (lower <= bounds[at])
        for word in range(len(tile.flag_words)):
            if tile.flag_words[word] == 0:
                continue
            for at in range(word * 8, min(word * 8 + 8, n_members)):
                lower = floor + floors[at] - (row[at] + row[at])
                if lower <= bound or lower <= bounds[at]:
                    member = tile.rows[at]
                    if tile.lists.ids[member] == lists.neighbours[query, 0] and lower > bounds[at]:
                        continue
                    squared = squared_distance(queries, query, tile.points, member)
                    false_alarms += 1 if squared * tile.gain > max(bound, bounds[at]) else 0
                    offer(lists, query, tile.lists.ids[member], squared)
                    bound = _bound(lists.squared, query, tile.gain)
                    if tile.mutual:
                        offer(tile.lists, member, lists.ids[query], squared)
                        bounds[at] = _bound(tile.lists.squared, member, tile.gain)
    return false_alarms
