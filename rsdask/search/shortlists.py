"""Each row's likeliest neighbours by estimated distance, so that only those few are ever scored exactly.

A cell's members and its visitors are quantised around the cell's own mean, which keeps the estimates sharp however far
the cell lies from the others. Every pair is estimated once, and a shortlist keeps its smallest keys whatever the order
in which they come, so threads do not change the result. Rows are numbered by their place in the order of the cells.
"""

from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.search.codes import (
    NORM,
    SCALE,
    STRIP_ROWS,
    Codes,
    Panels,
    aligned,
    encode,
    multiply_strip,
    pack,
    padded,
    rows_ahead,
    strip_buffers,
)
from rsdask.search.frame import Frame
from rsdask.search.intrinsics import MASK_COLUMNS, hits, insert_key, lock, lowest_bit, prefetch_row, unlock
from rsdask.search.lists import Lists, map_threads, offer, squared_distance
from rsdask.search.tiles import bound_for_count, tile_rows

# A key is a float32 estimate widened to float64, with the other row's place in the bits that this leaves empty.
_PLACE_BITS = 2**29 - 1
# An estimate's standard error is about 0.8 of its row's scale times its norm. This is four of them.
_DOUBT, _UNDERFLOW = 3.2, 1e-30
_RESCORED_ROWS, _VISITOR_BYTES = 4096, 2**19


class Routes(NamedTuple):
    """order : the row at each place. homes : each place's cell. starts : each cell's first place, and the end.
    probes : the other cells that place i visits are probes[offsets[i] : offsets[i + 1]].
    """

    order: np.ndarray
    homes: np.ndarray
    starts: np.ndarray
    offsets: np.ndarray
    probes: np.ndarray


class Shortlists:
    """keys : float64, shape (n_rows, length), ascending. doubts : how far each row's estimates may be out."""

    def __init__(self, points: np.ndarray, frame: Frame, routes: Routes, length: int, threads: int) -> None:
        self._points, self._frame, self._routes, self._threads = points, frame, routes, threads
        self._frames: dict[int, Frame] = {}
        self._locks = np.zeros(len(points) if threads > 1 else 0, np.uint8)
        self.keys, self.doubts = aligned((len(points), length), np.float64), np.empty(len(points), np.float32)
        self.keys[:] = np.inf

    def _tiles(self, start: int, stop: int, step: int = 0) -> list[np.ndarray]:
        step = step or tile_rows(self._points.shape[1])
        return [np.arange(first, min(first + step, stop)) for first in range(start, stop, step)]

    def _encode(self, frame: Frame, places: np.ndarray) -> Codes:
        return encode(frame, self._points, self._routes.order[places])

    def compare_at_home(self, cell: int) -> None:
        """Compare the members of a cell that has some. It comes before any visit."""
        tiles = self._tiles(*self._routes.starts[cell : cell + 2])
        mean = self._points[self._routes.order[tiles[0][:: 1 + len(tiles[0]) // 64]]].mean(0, np.float64)
        frame = self._frames[cell] = self._frame.centred_on(mean.astype(np.result_type(self._points, np.float32)))
        for members in tiles:
            own = self._encode(frame, members)
            self.doubts[members] = _DOUBT * own.terms[:, SCALE] * np.sqrt(own.terms[:, NORM]) + _UNDERFLOW
            columns = _columns(own)
            for asking in tiles:
                codes = own if asking is members else self._encode(frame, asking)
                _sift_home(self.keys, codes, np.arange(len(asking)), asking[0], members[0], *columns)

    def compare_visitors(self, cell: int, visitors: np.ndarray) -> None:
        """Compare a cell's members with rows of other cells, for the shortlists of both."""
        if len(visitors) == 0:
            return
        routes = self._routes
        for members in self._tiles(*routes.starts[cell : cell + 2]):
            frame = self._frames[cell]
            panels, norms, strip, products = _columns(self._encode(frame, members))
            bounds = padded((self.keys[members, -1].view(np.int64) & ~_PLACE_BITS).view(np.float64))
            met = np.zeros((len(routes.starts), len(norms) // MASK_COLUMNS), np.int64)
            _mark_met(routes, members[0], len(members), met)
            for part in self._tiles(0, len(visitors), STRIP_ROWS * (1 + _VISITOR_BYTES // strip.words.nbytes)):
                places = visitors[part]
                asking = (self._encode(frame, places), part - part[0], places, routes.homes[places])
                _sift_visitors(self.keys, self._locks, *asking, members[0], bounds, met, panels, norms, strip, products)

    def unsure(self, k: int) -> np.ndarray:
        """For each place, whether the codes were too coarse to tell its nearer neighbours from those left out."""
        return (self.keys[:, -1] < self.keys[:, (k - 1) // 2] + self.doubts) & (self.keys[:, -1] < np.inf)

    def rescore(self, points: np.ndarray, lists: Lists, count: int) -> None:
        """Score each row's first candidates and those within doubt of them, and offer each pair to both its ends."""
        cuts = self.keys[:, count - 1] + self.doubts
        np.minimum(cuts, self.keys[:, -1], out=cuts)

        def rescore_from(start: int) -> None:
            stop, room = min(start + _RESCORED_ROWS, len(points)), np.empty(self.keys.shape[1], np.int64)
            _rescore(points, lists, self._routes.order, self.keys, cuts, start, stop, rows_ahead(points), room)

        map_threads(rescore_from, range(0, len(points), _RESCORED_ROWS), self._threads)


def _columns(members: Codes) -> tuple[Panels, np.ndarray, Codes, np.ndarray]:
    n_members = len(members.words)
    return pack(members, np.arange(n_members)), padded(members.terms[:, NORM]), *strip_buffers(members, n_members)


@lean_kernel
def _estimate(key: float) -> np.float32:
    return np.float32(np.int64(np.float64(key).view(np.int64) & ~_PLACE_BITS).view(np.float64))


@lean_kernel
def _key(estimate: float, place: int) -> float:
    return np.int64(np.float64(estimate).view(np.int64) & ~_PLACE_BITS | place).view(np.float64)


@lean_kernel
def _sift_home(
    keys: np.ndarray,
    codes: Codes,
    rows: np.ndarray,
    first_asking: int,
    first_member: int,
    panels: Panels,
    norms: np.ndarray,
    strip: Codes,
    products: np.ndarray,
) -> None:
    length, guess = keys.shape[1], np.float32(codes.terms[0, NORM])
    for start in range(0, len(rows), STRIP_ROWS):
        multiply_strip(codes, rows[start : start + STRIP_ROWS], panels, strip, products)
        for row in range(min(STRIP_ROWS, len(rows) - start)):
            place, norm = first_asking + start + row, strip.terms[row, NORM]
            # One of the hits may be the row itself.
            bound = bound_for_count(products, row, norm, norms, length + 1, guess)
            guess = bound if 0 < bound < np.inf else norm
            for left in range(0, len(norms), MASK_COLUMNS):
                mask = hits(products, row, left, norm, norms, bound, None)
                while mask:
                    at = left + lowest_bit(mask)
                    mask &= mask - 1
                    if first_member + at != place:
                        estimate = norm + norms[at] - (products[row, at] + products[row, at])
                        insert_key(keys, place, _key(estimate, first_member + at))


@lean_kernel
def _mark_met(routes: Routes, first: int, n_members: int, met: np.ndarray) -> None:
    """Where two rows visit each other's cells, the earlier cell estimates them. Set a bit for such members of this."""
    for at in range(n_members):
        for probe in range(routes.offsets[first + at], routes.offsets[first + at + 1]):
            if routes.probes[probe] < routes.homes[first]:
                met[routes.probes[probe], at // MASK_COLUMNS] |= 1 << (at % MASK_COLUMNS)


@lean_kernel
def _sift_visitors(
    keys: np.ndarray,
    locks: np.ndarray,
    codes: Codes,
    rows: np.ndarray,
    places: np.ndarray,
    homes: np.ndarray,
    first_member: int,
    bounds: np.ndarray,
    met: np.ndarray,
    panels: Panels,
    norms: np.ndarray,
    strip: Codes,
    products: np.ndarray,
) -> None:
    shared = len(locks) > 0
    for start in range(0, len(rows), STRIP_ROWS):
        stop = min(start + STRIP_ROWS, len(rows))
        for visitor in range(start, stop):
            prefetch_row(keys, places[visitor])
        multiply_strip(codes, rows[start:stop], panels, strip, products)
        for row in range(stop - start):
            place, home, norm = np.int64(places[start + row]), homes[start + row], strip.terms[row, NORM]
            bound = _estimate(keys[place, keys.shape[1] - 1])
            for left in range(0, len(norms), MASK_COLUMNS):
                mask = hits(products, row, left, norm, norms, bound, bounds) & ~met[home, left // MASK_COLUMNS]
                while mask:
                    at = left + lowest_bit(mask)
                    mask &= mask - 1
                    member, estimate = first_member + at, norm + norms[at] - (products[row, at] + products[row, at])
                    # Into both shortlists, since asking which one wants it costs more than an insertion in vain.
                    if shared:
                        lock(locks, min(place, member))
                        lock(locks, max(place, member))
                    bound = _estimate(insert_key(keys, place, _key(estimate, member)))
                    bounds[at] = _estimate(insert_key(keys, member, _key(estimate, place)))  # type: ignore[arg-type]
                    if shared:
                        unlock(locks, place)
                        unlock(locks, member)


@lean_kernel
def _rescore(
    points: np.ndarray,
    lists: Lists,
    order: np.ndarray,
    keys: np.ndarray,
    cuts: np.ndarray,
    start: int,
    stop: int,
    ahead: int,
    others: np.ndarray,
) -> None:
    for place in range(start, stop):
        row, count = order[place], 0
        for at in range(keys.shape[1]):
            key = keys[place, at]
            if key > cuts[place] or key == np.inf:
                break
            other = np.float64(key).view(np.int64) & _PLACE_BITS
            others[count] = order[other]
            # A pair that both ends want is scored by the earlier one.
            count += (other > place) | (_key(key, place) > cuts[other])
        for at in range(count):
            prefetch_row(lists.ids, others[at])
            prefetch_row(lists.squared, others[at])
            prefetch_row(lists.neighbours, others[at])
            if at < ahead:
                prefetch_row(points, others[at])
        following = order[min(place + 1, stop - 1)]
        prefetch_row(lists.squared, following)
        prefetch_row(lists.neighbours, following)
        for at in range(count):
            other = others[at]
            if at + ahead < count or at == count - 1:
                prefetch_row(points, others[at + ahead] if at + ahead < count else following)
            squared = squared_distance(points, row, points, other)
            offer(lists, row, lists.ids[other], squared)
            offer(lists, other, lists.ids[row], squared)
