"""Each row's likeliest neighbours by estimated distance, so that only those few are ever scored in full.

A join multiplies the codes of a cell's members, and offers each pair to the shortlists of both. A pair has one
estimate wherever it meets, and a shortlist keeps its smallest keys in whatever order they come, so threads change
nothing.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.search.block import Block, restore_code
from rsdask.search.codes import (
    NO_DIAGONAL,
    NORM,
    STEP,
    STRIP_ROWS,
    Codes,
    Panels,
    aligned,
    empty_panels,
    multiply_strip,
    pack_into,
    strip_buffers,
)
from rsdask.search.intrinsics import MASK_COLUMNS, has_key, hits, insert_key, lock, lowest_bit, prefetch_row, unlock
from rsdask.search.lists import map_threads, squared_distance
from rsdask.search.tiles import tiles_of

# A key is a float32 estimate widened to float64, with the other row's place in the bits that this leaves empty.
PLACE_BITS = 2**29 - 1
_TILE_BYTES, _ROWS_AT_ONCE = 2**18, 2**13
# Estimates are doubted by this many standard errors.
_DOUBT, _UNDERFLOW = 4, 1e-30


class _Room(NamedTuple):
    """What one thread needs for a join."""

    panels: Panels
    strip: Codes
    products: np.ndarray
    floors: np.ndarray
    bounds: np.ndarray


class Shortlists:
    """keys : float64, shape (n_rows, length), ascending; infinite in empty places."""

    def __init__(self, block: Block, length: int, threads: int) -> None:
        self._block, self._threads = block, threads
        self._locks = np.zeros(len(block.high) if threads > 1 else 0, np.uint8)
        self.keys = aligned((len(block.high), length), np.float64)
        self.keys[:] = np.inf

    def _room(self) -> _Room:
        codes = self._block.codes
        width = max(1, min(16, _TILE_BYTES // codes.words[0].nbytes // MASK_COLUMNS)) * MASK_COLUMNS
        return _Room(empty_panels(codes, width), *strip_buffers(codes, width), *np.zeros((2, width), np.float32))

    def join(self, groups: Iterable[tuple[np.ndarray, int]]) -> None:
        """In each group of members, estimate the pairs that have one of the first so many."""
        room = self._room()
        for members, n_new in groups:
            members = members.astype(np.int64)
            _meet(self._block.codes, self.keys, self._locks, members[:n_new], members, True, room)

    def meet_all(self, asking: np.ndarray) -> np.ndarray:
        """Offer every row of the block to the lists of these. Returns the places that they then hold, or -1."""

        def meet(members: np.ndarray) -> None:
            _meet(self._block.codes, self.keys, self._locks, asking, members, False, self._room())

        map_threads(meet, tiles_of(np.arange(len(self.keys)), 4 * _ROWS_AT_ONCE) if len(asking) else [], self._threads)
        return np.where(self.keys[asking] < np.inf, self.keys[asking].view(np.int64) & PLACE_BITS, -1)

    def are_unsure(self) -> np.ndarray:
        """For each row, whether the codes are too coarse to tell its nearest few from the rows left out."""
        near, last = self.keys[:, self.keys.shape[1] // 4 - 1].astype(np.float32), self.keys[:, -1]
        variance = np.square(self._block.codes.terms[:, STEP]) / 12
        doubt = _DOUBT * (np.sqrt(8 * variance) * np.sqrt(near.clip(0)) + self._block.shape[1] * variance)
        return last < near + doubt + _UNDERFLOW

    def rescored(self, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places listed, int32 or -1, and their squared distances, which take the memory of the keys.

        order : of the rows, such that those in a run have neighbours in common.
        """
        block, places = self._block, np.empty(self.keys.shape, np.int32)

        def rescore(rows: np.ndarray) -> None:
            _rescore(block, self.keys, rows, places, np.zeros((2, block.high.shape[1]), np.float32))

        map_threads(rescore, tiles_of(order, _ROWS_AT_ONCE), self._threads)
        return places, self.keys


@lean_kernel
def key_of(estimate: float, place: int) -> float:
    return np.int64(np.float64(estimate).view(np.int64) | place).view(np.float64)


@lean_kernel
def place_of(key: float) -> int:
    return np.float64(key).view(np.int64) & PLACE_BITS  # type: ignore[return-value]


@lean_kernel
def _estimate_of(key: float) -> np.float32:
    return np.float32(np.int64(np.float64(key).view(np.int64) & ~PLACE_BITS).view(np.float64))


@lean_kernel
def _offer(keys: np.ndarray, locks: np.ndarray, row: int, key: float) -> np.float32:
    """Returns the list's new bound."""
    if len(locks):
        lock(locks, row)
    last = insert_key(keys, row, np.inf if has_key(keys, row, key) else key)
    if len(locks):
        unlock(locks, row)
    return _estimate_of(last)


@lean_kernel
def _meet(
    codes: Codes,
    keys: np.ndarray,
    locks: np.ndarray,
    asking: np.ndarray,
    members: np.ndarray,
    mutual: bool,
    room: _Room,
) -> None:
    """If `mutual`, the members begin with the asking rows, and each pair is estimated once for both."""
    floors, bounds, last = room.floors, room.bounds, keys.shape[1] - 1
    for left in range(0, len(members), len(floors)):
        tile = members[left : left + len(floors)]
        for row in tile:
            prefetch_row(codes.words, row)
            prefetch_row(codes.terms, row)
            prefetch_row(keys, row * mutual)
        pack_into(codes, tile, room.panels)
        floors[len(tile) :] = np.nan
        for at, row in enumerate(tile):
            floors[at], bounds[at] = codes.terms[row, NORM], _estimate_of(keys[row, last]) if mutual else -np.inf
        for start in range(0, min(len(asking), left + len(tile)) if mutual else len(asking), STRIP_ROWS):
            rows, diagonal = asking[start : start + STRIP_ROWS], start - left if mutual else NO_DIAGONAL
            multiply_strip(codes, rows, room.panels, room.strip, room.products, diagonal, len(tile))
            _sift(keys, locks, rows, tile, diagonal, room.strip.terms, room.products, floors, bounds)


@lean_kernel
def _sift(
    keys: np.ndarray,
    locks: np.ndarray,
    asking: np.ndarray,
    tile: np.ndarray,
    diagonal: int,
    terms: np.ndarray,
    products: np.ndarray,
    floors: np.ndarray,
    bounds: np.ndarray,
) -> None:
    for row in range(len(asking)):
        own, floor, first = asking[row], terms[row, NORM], max(0, diagonal + row + 1)
        bound = _estimate_of(keys[own, keys.shape[1] - 1])
        for left in range(first - first % MASK_COLUMNS, len(tile), MASK_COLUMNS):
            mask = hits(products, row, left, floor, floors, bound, bounds) & -1 << max(0, first - left)
            while mask:
                at = np.uint64(left + lowest_bit(mask))
                mask &= mask - 1
                other, product = tile[at], products[row, at]
                estimate = floor + floors[at] - (product + product)
                if estimate <= bound and other != own:
                    bound = _offer(keys, locks, own, key_of(estimate, other))
                if estimate <= bounds[at]:
                    bounds[at] = _offer(keys, locks, other, key_of(estimate, own))


@lean_kernel
def _rescore(block: Block, keys: np.ndarray, rows: np.ndarray, places: np.ndarray, pair: np.ndarray) -> None:
    """pair : room for two restored rows."""
    terms, is_coded = block.codes.terms, len(block.points) == 0
    for at, row in enumerate(rows):
        following = rows[min(at + 1, len(rows) - 1)]
        prefetch_row(keys, rows[min(at + 3, len(rows) - 1)])
        prefetch_row(places, following)
        if is_coded:
            restore_code(terms[row, STEP], block.high[row], block.low[row], pair[0])
        for rank in range(keys.shape[1]):
            other, coming = place_of(keys[row, rank]), place_of(keys[following, rank])
            places[row, rank] = other if keys[row, rank] < np.inf else -1
            if is_coded:
                prefetch_row(block.high, coming)
                prefetch_row(block.low, coming)
                prefetch_row(terms, coming)
                restore_code(terms[other, STEP], block.high[other], block.low[other], pair[1])
                squared = squared_distance(pair, np.int64(0), pair, np.int64(1))  # type: ignore[arg-type]
            else:
                prefetch_row(block.points, coming)
                squared = squared_distance(block.points, row, block.points, other)
            keys[row, rank] = squared
