"""Sends each row to its best region and to every region that is nearly as good.

A region is a k-means cell or a union of cells. "Nearly" is the stretch: how far a centre may fall short of the
best one, as a share of the best one's squared distance or, if the router is angular, of its cosine.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.core.totals import add_rows
from rsdask.search.codes import (
    NORM,
    STRIP_ROWS,
    Codes,
    Panels,
    encode,
    encode_shadows,
    multiply_strip,
    pack,
    strip_buffers,
)
from rsdask.search.frame import Frame, squared_norms
from rsdask.search.lists import map_threads
from rsdask.search.tiles import tile_rows, tiles_of

_SCORE_VALUES = 2**18
_TINY = 1e-30


class _Choice(NamedTuple):
    """chosen[i, :counts[i]] are row i's regions, best first. The last three fields are room to work in."""

    bias: np.ndarray
    region_of: np.ndarray
    angular: bool
    stretch: float
    chosen: np.ndarray
    counts: np.ndarray
    merits: np.ndarray
    flags: np.ndarray
    flag_words: np.ndarray


@dataclass(frozen=True)
class Router:
    """centres : float32, shape (n_centres, d), in the frame; of unit length if angular.
    region_of : int32, each centre's region, ascending without gaps.
    angular : go by direction from the frame's origin. Where k-means explains little of the variance, its shortest
        centres are near to everything; directions have no such hubs.
    coded : score with 8-bit codes.
    """

    frame: Frame
    centres: np.ndarray
    region_of: np.ndarray
    angular: bool = False
    coded: bool = False

    @property
    def n_regions(self) -> int:
        return int(self.region_of[-1]) + 1

    @cached_property
    def _bias(self) -> np.ndarray:
        """A centre's merit for a row is their product plus this."""
        return squared_norms(self.centres) * np.float32(0 if self.angular else -0.5)

    @cached_property
    def _panels(self) -> Panels:
        return pack(encode_shadows(self.centres), np.arange(len(self.centres)))

    def tiles(self, rows: np.ndarray) -> list[np.ndarray]:
        most = tile_rows(self.centres.shape[1])
        return tiles_of(rows, most if self.coded else min(most, max(128, _SCORE_VALUES // len(self.centres))))

    def route(
        self, points: np.ndarray, tile: np.ndarray, stretch: float, most: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's home, how many other regions it reaches (`most` at the most), and those regions in a row."""
        chosen, counts = np.zeros((len(tile), most + 1), np.int32), np.empty(len(tile), np.int32)
        words = np.zeros(-(-len(self.centres) // 8), np.uint64)
        room = (np.empty(most + 1, np.float32), words.view(np.uint8), words)
        choice = _Choice(self._bias, self.region_of, self.angular, float(stretch), chosen, counts, *room)
        if self.coded:
            codes = encode(self.frame, points, tile)
            _choose_by_codes(codes, np.arange(len(tile)), self._panels, *strip_buffers(self._panels), choice)
        else:
            shadows = self.frame.project(points, tile)
            _choose(shadows @ self.centres.T, squared_norms(shadows)[:, None].copy(), 0, 0, len(tile), choice)
        return chosen[:, 0], counts - 1, chosen[:, 1:][np.arange(1, most + 1) < counts[:, None]]

    def homes(self, points: np.ndarray, rows: np.ndarray, threads: int = 1) -> np.ndarray:
        return np.concatenate(map_threads(lambda tile: self.route(points, tile, 0, 0)[0], self.tiles(rows), threads))

    def stretches(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """float32, shape (len(rows), n_regions): the stretch at which each row reaches each region; 0 at home."""
        parts, starts = [], np.searchsorted(self.region_of, np.arange(self.n_regions))
        for tile in tiles_of(rows, min(256, tile_rows(points.shape[1]))):
            shadows = self.frame.project(points, tile)
            merits = shadows @ self.centres.T + self._bias
            if self.n_regions < len(self.centres):
                merits = np.maximum.reduceat(merits, starts, axis=1)
            best = merits.max(axis=1, keepdims=True)
            unit = np.maximum(best if self.angular else squared_norms(shadows)[:, None] / 2 - best, _TINY)
            with np.errstate(over="ignore"):
                parts.append(np.minimum((best - merits) / unit, 1 / _TINY))
        return np.concatenate(parts)

    def grouped(self, region_of: np.ndarray) -> "Router":
        """The router whose regions are the given unions of centres, numbered without gaps."""
        order = np.argsort(region_of, kind="stable")
        return replace(self, centres=self.centres[order], region_of=region_of[order].astype(np.int32))


def fit_router(
    points: np.ndarray,
    sample: np.ndarray,
    n_centres: int,
    threads: int = 1,
    like: Router | None = None,
    rounds: int = 4,
) -> tuple[Router, np.ndarray]:
    """A few rounds of k-means on points[sample], a shuffled sample. Also returns each centre's share of it.

    like : gives the frame and the way of scoring; by default Euclidean in float32.
    """
    like = like or Router(Frame.around(points), np.empty(0), np.empty(0))

    def router_at(means: np.ndarray) -> Router:
        centres = like.frame.project(means)
        if like.angular:
            centres /= np.maximum(np.sqrt(squared_norms(centres)), _TINY)[:, None]
        return replace(like, centres=centres, region_of=np.arange(len(centres), dtype=np.int32))

    router, counts = router_at(points[sample[:n_centres]].astype(np.float64)), np.ones(1)
    # Ascending, since sweeping through memory is quicker than leaping about.
    sample = np.sort(sample)
    for _ in range(rounds):
        sums, counts = np.zeros(router.centres.shape), np.zeros(len(router.centres))
        add_rows(
            points, sample, router.homes(points, sample, threads).astype(np.int64), np.ones(len(sample)), sums, counts
        )
        router = router_at(sums[counts > 0] / counts[counts > 0, None])
    return router, counts[counts > 0] / len(sample)


@lean_kernel
def _choose_by_codes(
    codes: Codes, rows: np.ndarray, panels: Panels, strip: Codes, products: np.ndarray, choice: _Choice
) -> None:
    for start in range(0, len(rows), STRIP_ROWS):
        multiply_strip(codes, rows[start : start + STRIP_ROWS], panels, strip, products)
        _choose(products, strip.facts, np.int64(NORM), start, min(start + STRIP_ROWS, len(rows)), choice)  # type: ignore[arg-type]


@lean_kernel
def _largest(products: np.ndarray, bias: np.ndarray) -> np.float32:
    """Adds the bias in place. Floats are compared through integers that order like them, which runs on vectors."""
    top = np.int32(-(2**31))
    for at in range(len(bias)):
        merit = products[at] + bias[at]
        products[at] = merit
        bits = np.float32(merit).view(np.int32)
        top = max(top, np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF)))
    return np.int32(top ^ ((top >> 31) & 0x7FFFFFFF)).view(np.float32)


@lean_kernel
def _choose(products: np.ndarray, facts: np.ndarray, norm_column: int, start: int, stop: int, choice: _Choice) -> None:
    flags, merits, n_centres = choice.flags, choice.merits, len(choice.bias)
    for row in range(start, stop):
        line, chosen, count = products[row - start], choice.chosen[row], 0
        best = _largest(line, choice.bias)
        unit = best if choice.angular else facts[row - start, norm_column] / 2 - best
        least = np.float32(best - choice.stretch * max(unit, 0.0))
        for at in range(n_centres):
            flags[at] = line[at] >= least
        for word in range(len(choice.flag_words)):
            if choice.flag_words[word] == 0:
                continue
            for at in range(word * 8, min(word * 8 + 8, n_centres)):
                if not flags[at] or (count == len(chosen) and line[at] <= merits[count - 1]):
                    continue
                # The place to give up: this region's own, if it has one, else a new one or the worst.
                place = 0
                while place < count and chosen[place] != choice.region_of[at]:
                    place += 1
                if place < count and line[at] <= merits[place]:
                    continue
                place = min(place, len(chosen) - 1)
                count = max(count, place + 1)
                while place and merits[place - 1] < line[at]:
                    chosen[place], merits[place] = chosen[place - 1], merits[place - 1]
                    place -= 1
                chosen[place], merits[place] = choice.region_of[at], line[at]
        choice.counts[row] = max(count, 1)
