"""Sends each row to its best region and to every region that is nearly as good.

A region is a k-means cell or a union of cells. "Nearly" is the margin: how far a centroid may fall short of the
best one, as a share of the best one's squared distance or, if the router is angular, of its cosine. Divided by
the gap between the two centroids, that shortfall is the row's distance from their border, which can serve instead.

The margin and the kind of cell are set from rows whose true neighbours are known, so that neither is a tuned constant.
Throughout, `pairs` has shape (n_known, 1 + k) and holds places in `points`: a row, then its true neighbours.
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
    multiply_strip,
    pack,
    padded,
    strip_buffers,
    worth_coding,
)
from rsdask.search.effort import FURTHER_NEIGHBOUR_MISSES
from rsdask.search.frame import Frame, squared_norms
from rsdask.search.intrinsics import MASK_COLUMNS, hits, least_lower, lowest_bit
from rsdask.search.lists import map_threads
from rsdask.search.tiles import tile_rows, tiles_of

_SCORE_VALUES = 2**18
_TINY, _ROUNDING = 1e-30, 1e-6

_TRIAL_CENTROIDS, _TRIAL_ROWS, _TRIAL_ROUNDS, _TRIAL_MISSES = 128, 3072, 3, 0.1
_ORIGIN_VALUES = 2**18
# Codes blur a row by about 1% of its distance from the origin, which must be small beside its cell.
_LEAST_RESIDUAL_FOR_CODES = 0.05


class _Choice(NamedTuple):
    """A centroid's cost for a row is its floor less twice their product.

    Rows' homes, their counts of other regions, and those regions are written from others[filled[0]] on.
    chosen, costs : room for one row's regions, best first. near : for its centroids within the margin.
    limits : for the most that each centroid may cost.
    """

    floors: np.ndarray
    gaps: np.ndarray
    region_of: np.ndarray
    angular: bool
    margin: float
    homes: np.ndarray
    counts: np.ndarray
    others: np.ndarray
    filled: np.ndarray
    chosen: np.ndarray
    costs: np.ndarray
    near: np.ndarray
    limits: np.ndarray


@dataclass(frozen=True)
class Router:
    """centroids : float32, shape (n_centroids, d), in the frame; of unit length if angular.
    region_of : int32, each centroid's region, ascending without gaps.
    angular : go by direction from the frame's origin. Where k-means explains little of the variance, its shortest
        centroids are near to everything; directions have no such hubs.
    coded : score with 8-bit codes.
    by_borders : measure margins to the borders of the home cell. It takes fewer probes for the same recall, but a
        table of all pairs of centroids, and regions of one cell each.
    """

    frame: Frame
    centroids: np.ndarray
    region_of: np.ndarray
    angular: bool = False
    coded: bool = False
    by_borders: bool = False

    @property
    def n_regions(self) -> int:
        return int(self.region_of[-1]) + 1

    @cached_property
    def _bias(self) -> np.ndarray:
        """A centroid's merit for a row is their product plus this."""
        return squared_norms(self.centroids) * np.float32(0 if self.angular else -0.5)

    @cached_property
    def _floors(self) -> np.ndarray:
        return padded(-2 * self._bias)

    @cached_property
    def _gaps(self) -> np.ndarray:
        """The distances between centroids, with columns padded like the floors; no rows unless `by_borders`."""
        if not self.by_borders:
            return np.empty((0, 0), np.float32)
        gaps, norms = self.centroids @ self._columns, squared_norms(self.centroids)
        for row, norm in zip(gaps[:, : len(norms)], norms, strict=True):
            # The product rounds away a gap that is tiny beside the norms.
            row[:] = np.sqrt(np.maximum(norm + norms - 2 * row, _ROUNDING * norm + _TINY))
        return gaps

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.pad(self.centroids, ((0, len(self._floors) - len(self.centroids)), (0, 0))).T

    @cached_property
    def _panels(self) -> Panels:
        codes = encode(Frame(np.zeros(self.centroids.shape[1]), 1.0), np.require(self.centroids, None, ["C", "W"]))
        return pack(codes, np.arange(len(self.centroids)))

    def tiles(self, rows: np.ndarray) -> list[np.ndarray]:
        most = tile_rows(self.centroids.shape[1])
        return tiles_of(rows, most if self.coded else min(most, max(128, _SCORE_VALUES // len(self.centroids))))

    def route(
        self, points: np.ndarray, tile: np.ndarray, margin: float, most: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's home, how many other regions it reaches (`most` at the most), and those regions in a row."""
        homes, counts, others = (np.empty(len(tile) * width, np.int32) for width in (1, 1, most))
        found = (homes, counts, others, np.zeros(1, np.int64))
        room = (
            *(np.zeros(most + 1, np.int32), np.empty(most + 1, np.float32)),
            *(np.empty(len(self._floors), np.uint32), np.full_like(self._floors, -np.inf)),
        )
        choice = _Choice(self._floors, self._gaps, self.region_of, self.angular, float(margin), *found, *room)
        if self.coded:
            codes = encode(self.frame, points, tile)
            buffers = strip_buffers(codes, len(self.centroids))
            _choose_by_codes(codes, np.arange(len(tile)), self._panels, *buffers, choice)
        else:
            floats = self.frame.project(points, tile)
            _choose(floats @ self._columns, squared_norms(floats)[:, None].copy(), 0, 0, len(tile), choice)
        return homes, counts, others[: choice.filled[0]].copy()

    def homes(self, points: np.ndarray, rows: np.ndarray, threads: int = 1) -> np.ndarray:
        return np.concatenate(map_threads(lambda tile: self.route(points, tile, 0, 0)[0], self.tiles(rows), threads))

    def margins(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """float32, shape (len(rows), n_regions): the margin at which each row reaches each region; 0 at home."""
        parts, starts = [], np.searchsorted(self.region_of, np.arange(self.n_regions))
        for tile in tiles_of(rows, min(256, tile_rows(points.shape[1]))):
            floats = self.frame.project(points, tile)
            merits = floats @ self.centroids.T + self._bias
            best = merits.max(axis=1, keepdims=True)
            unit = np.maximum(best if self.angular else squared_norms(floats)[:, None] / 2 - best, _TINY)
            if self.by_borders:
                gaps = self._gaps[merits.argmax(axis=1), : len(self.centroids)]
                unit = np.maximum(gaps * (unit if self.angular else np.sqrt(unit / 2)), _TINY)
            elif self.n_regions < len(self.centroids):
                merits = np.maximum.reduceat(merits, starts, axis=1)
            with np.errstate(over="ignore"):
                parts.append(np.minimum((best - merits) / unit, 1 / _TINY))
        return np.concatenate(parts)

    def grouped(self, region_of: np.ndarray) -> "Router":
        """The router whose regions are the given unions of centroids, numbered without gaps."""
        order = np.argsort(region_of, kind="stable")
        return replace(self, centroids=self.centroids[order], region_of=region_of[order].astype(np.int32))


def fit_router(
    points: np.ndarray,
    sample: np.ndarray,
    n_centroids: int,
    threads: int = 1,
    template: Router | None = None,
    rounds: int = 4,
) -> tuple[Router, np.ndarray]:
    """A few rounds of k-means on points[sample], a shuffled sample. Also returns each centroid's share of it.

    template : gives the frame and the way of scoring; by default Euclidean in float32.
    """
    template = template or Router(Frame.around(points), np.empty(0), np.empty(0))

    def router_at(means: np.ndarray) -> Router:
        centroids = template.frame.project(means)
        if template.angular:
            centroids /= np.maximum(np.sqrt(squared_norms(centroids)), _TINY)[:, None]
        return replace(template, centroids=centroids, region_of=np.arange(len(centroids), dtype=np.int32))

    router, counts = router_at(points[sample[:n_centroids]].astype(np.float64)), np.ones(1)
    # Ascending, since sweeping through memory is quicker than leaping about.
    sample = np.sort(sample)
    for _ in range(rounds):
        sums, counts = np.zeros(router.centroids.shape), np.zeros(len(router.centroids))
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
        _choose(products, strip.terms, np.int64(NORM), start, min(start + STRIP_ROWS, len(rows)), choice)  # type: ignore[arg-type]


@lean_kernel
def _choose(products: np.ndarray, terms: np.ndarray, norm_column: int, start: int, stop: int, choice: _Choice) -> None:
    floors, chosen, costs, zero = choice.floors, choice.chosen, choice.costs, np.float32(0)
    limits, near = choice.limits, choice.near
    grouped = choice.region_of[len(choice.region_of) - 1] < len(choice.region_of) - 1
    for row in range(stop - start):
        best, count, n_near, home = least_lower(products, row, zero, floors), 0, 0, 0
        unit = max(-best if choice.angular else terms[row, norm_column] + best, zero)
        most = np.float32(best + choice.margin * unit)
        if len(choice.gaps):
            for left in range(0, len(floors), MASK_COLUMNS):
                mask = hits(products, row, left, zero, floors, best, None)
                if mask:
                    home = left + lowest_bit(mask)
                    break
            gaps = choice.gaps[home]
            reach, most = np.float32(choice.margin * (unit if choice.angular else np.sqrt(unit))), best
            for at in range(len(limits)):
                limits[at] = best + reach * gaps[at]
        for left in range(0, len(floors), MASK_COLUMNS):
            mask = hits(products, row, left, zero, floors, most, limits)
            while mask:
                near[n_near] = left + lowest_bit(mask)
                mask &= mask - 1
                n_near += 1
        if len(choice.gaps) and n_near <= len(chosen):
            # All are taken and the best is known, which spares sorting them.
            chosen[0], count = home, 1
            for at in near[:n_near]:
                if at != home and count < len(chosen):
                    chosen[count] = at
                    count += 1
            n_near = 0
        for at in near[:n_near]:
            cost, region = floors[at] - (products[row, at] + products[row, at]), choice.region_of[at]
            # The place to give up: this region's own, if it has one, else a new one or the worst.
            place = 0 if grouped else count
            while place < count and chosen[place] != region:
                place += 1
            place = min(place, len(chosen) - 1)
            if place < count and cost >= costs[place]:
                continue
            count = max(count, place + 1)
            while place and costs[place - 1] > cost:
                chosen[place], costs[place] = chosen[place - 1], costs[place - 1]
                place -= 1
            chosen[place], costs[place] = region, cost
        choice.homes[start + row], choice.counts[start + row] = chosen[0], max(count - 1, 0)
        others = choice.others[choice.filled[0] :]
        for place in range(count - 1):
            others[place] = chosen[place + 1]
        choice.filled[0] += max(count - 1, 0)


def choose_geometry(
    points: np.ndarray, pairs: np.ndarray, n_pairs: float, rng: np.random.Generator, threads: int = 1
) -> Router:
    """Try Euclidean and angular cells on a small scale, and return the kind that needs fewer comparisons."""
    frame = Frame.around(points, max(128, _ORIGIN_VALUES // points.shape[1]))
    sample = rng.choice(len(points), min(len(points), _TRIAL_ROWS), replace=False)
    n_centroids = max(2, min(_TRIAL_CENTROIDS, len(sample) // 8))

    def trial(angular: bool) -> tuple[float, Router]:
        template = Router(frame, np.empty(0), np.empty(0), angular)
        router, shares = fit_router(points, sample, n_centroids, template=template, rounds=_TRIAL_ROUNDS)
        margins, needed = probing_margins(router, points, pairs[:, :2])
        return compared_share(margins, margin_for(needed, _TRIAL_MISSES), shares), router

    trials = map_threads(trial, (False, True), threads)
    euclidean, best = trials[0][1], min(trials, key=lambda tried: tried[0])[1]
    floats = frame.project(points, pairs[:, 0])
    residuals = squared_norms(floats - euclidean.centroids[euclidean.homes(points, pairs[:, 0])])
    coarse = np.mean(residuals >= _LEAST_RESIDUAL_FOR_CODES * squared_norms(floats)) > 0.9
    return replace(best, coded=bool(coarse) and worth_coding(n_pairs, points.shape[1]))


def probing_margins(router: Router, points: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The known rows' margins, and the least at which each meets each neighbour, by either probing the other."""
    margins, everyone = router.margins(points, pairs[:, 0]), np.arange(len(pairs))
    homes, needed = margins.argmin(axis=1), []
    for neighbours in pairs.T[1:]:
        theirs = router.margins(points, neighbours)
        needed.append(np.minimum(margins[everyone, theirs.argmin(axis=1)], theirs[everyone, homes]))
    return margins, np.stack(needed, axis=1)


def sharing_margins(router: Router, points: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The least margin at which some region takes both a known row and each neighbour."""
    own = router.margins(points, pairs[:, 0])
    return np.stack([np.maximum(own, router.margins(points, others)).min(axis=1) for others in pairs.T[1:]], axis=1)


def thinned(pairs: np.ndarray) -> np.ndarray:
    """Each row with its first neighbour and one of the further ones, which is enough to calibrate by."""
    if pairs.shape[1] <= 3:
        return pairs
    everyone = np.arange(len(pairs))
    return np.column_stack([pairs[:, :2], pairs[everyone, 2 + everyone % (pairs.shape[1] - 2)]])


def compared_share(margins: np.ndarray, margin: float, shares: np.ndarray) -> float:
    """The share of all rows that a row is compared with, on average."""
    return float(np.count_nonzero(margins <= margin, axis=0) @ shares) / len(margins)


def margin_for(needed: np.ndarray, misses: float) -> float:
    """The margin that loses about `misses` of all nearest neighbours, given the least that each pair needs."""

    def quantile(values: np.ndarray, share: float) -> float:
        # A new value exceeds the j-th largest of n with probability j / (n + 1).
        return float(np.sort(values)[-min(len(values), max(1, int(share * (len(values) + 1))))])

    further = quantile(needed[:, 1:].ravel(), max(misses, FURTHER_NEIGHBOUR_MISSES)) if needed.shape[1] > 1 else 0.0
    return max(quantile(needed[:, 0], misses), further) * (1 + 1e-4)


def affordable_margin(margins: np.ndarray, margin: float, most_regions: float) -> float:
    """`margin`, lowered if rows would reach more than `most_regions` on average."""
    allowed = int(most_regions * len(margins))
    if np.count_nonzero(margins <= margin) <= allowed:
        return margin
    return float(np.partition(margins.ravel(), allowed)[allowed]) * (1 - 1e-6)
