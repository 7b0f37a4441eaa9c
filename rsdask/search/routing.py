"""Sends each row to its nearest region and to every region that is nearly as near.

"Nearly" is a stretch: a ratio of squared distances to the regions' centres. It is not a constant but is measured
on rows whose true neighbours are known, so it is as small as the data allows.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsdask.search.effort import FURTHER_NEIGHBOUR_MISSES
from rsdask.search.frame import Frame, squared_norms
from rsdask.search.lists import map_threads
from rsdask.search.tiles import tile_rows, tiles_of

_LLOYD_ROUNDS = 3
_SCORE_VALUES = 2**19
_TINY = np.float32(1e-30)


@dataclass(frozen=True)
class Router:
    """centres : float32, shape (n_centres, d), in the frame.
    starts : where each region's run of centres begins; None if each centre is a region.
    """

    frame: Frame
    centres: np.ndarray
    starts: np.ndarray | None = None

    @property
    def n_regions(self) -> int:
        return len(self.centres if self.starts is None else self.starts)

    @cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ascontiguousarray(-2 * self.centres.T), squared_norms(self.centres)

    def tiles(self, rows: np.ndarray) -> list[np.ndarray]:
        most = min(tile_rows(self.centres.shape[1]), max(128, _SCORE_VALUES // len(self.centres)))
        return tiles_of(rows, most)

    def scores(self, points: np.ndarray, tile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Squared distances to the regions, short of each row's own squared norm; and those norms."""
        shadows = self.frame.project(points, tile)
        scores = shadows @ self._terms[0]
        scores += self._terms[1]
        if self.starts is not None:
            scores = np.minimum.reduceat(scores, self.starts, axis=1)
        return scores, squared_norms(shadows)

    def homes(self, points: np.ndarray, rows: np.ndarray, threads: int = 1) -> np.ndarray:
        nearest = map_threads(lambda tile: self.scores(points, tile)[0].argmin(axis=1), self.tiles(rows), threads)
        return np.concatenate(nearest)

    def stretches(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """float32, shape (len(rows), n_regions): the stretch at which each row reaches each region; 1 at home."""
        parts = []
        for tile in self.tiles(rows):
            scores, norms = self.scores(points, tile)
            squared = np.maximum(scores + norms[:, None], _TINY)
            with np.errstate(over="ignore"):
                parts.append(np.minimum(squared / squared.min(axis=1, keepdims=True), 1 / _TINY))
        return np.concatenate(parts)

    def route(
        self, points: np.ndarray, tile: np.ndarray, stretch: float, most: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's home, how many other regions it reaches (`most` at the most), and those regions in a row."""
        scores, norms = self.scores(points, tile)
        everyone, homes = np.arange(len(tile)), scores.argmin(axis=1)
        best = scores[everyone, homes]
        scores[everyone, homes] = np.inf
        reach = np.minimum(best + (stretch - 1) * np.maximum(best + norms, 0, dtype=np.float64), 1e38)
        reached = scores <= reach.astype(np.float32)[:, None]
        asking, regions = np.divmod(np.flatnonzero(reached), self.n_regions)
        counts = np.bincount(asking, minlength=len(tile))
        if len(crowded := np.flatnonzero(counts > most)):
            reached[crowded], counts[crowded] = False, most
            reached[crowded[:, None], np.argpartition(scores[crowded], most, axis=1)[:, :most]] = True
            regions = np.flatnonzero(reached) % self.n_regions
        return homes, counts, regions

    def grouped(self, region_of: np.ndarray) -> "Router":
        """The router whose regions are the given unions of centres, numbered without gaps."""
        order = np.argsort(region_of, kind="stable")
        starts = np.searchsorted(region_of[order], np.arange(region_of.max() + 1))
        return replace(self, centres=self.centres[order], starts=starts)


def fit_router(points: np.ndarray, sample: np.ndarray, n_centres: int, threads: int = 1) -> tuple[Router, np.ndarray]:
    """A few rounds of k-means on points[sample], a shuffled sample. Also returns each centre's share of it."""
    frame = Frame.around(points)
    router = Router(frame, frame.project(points, sample[:n_centres]))
    for _ in range(_LLOYD_ROUNDS):
        homes = router.homes(points, sample, threads)
        counts = np.bincount(homes)
        counts = counts[counts > 0]
        members = np.split(sample[np.argsort(homes, kind="stable")], np.cumsum(counts)[:-1])
        sums = np.stack([frame.project(points, rows).sum(axis=0) for rows in members])
        router = Router(frame, sums / counts[:, None].astype(np.float32))
    return router, counts / len(sample)


def stretch_for(needed: np.ndarray, misses: float) -> float:
    """The stretch that loses about `misses` of all nearest neighbours.

    needed : shape (n_samples, k). The least stretch at which each sampled row meets each of its neighbours.
    """

    def quantile(values: np.ndarray, share: float) -> float:
        # A new value exceeds the j-th largest of n with probability j / (n + 1).
        return float(np.sort(values)[-min(len(values), max(1, int(share * (len(values) + 1))))])

    further = quantile(needed[:, 1:].ravel(), max(misses, FURTHER_NEIGHBOUR_MISSES)) if needed.shape[1] > 1 else 1.0
    return max(quantile(needed[:, 0], misses), further) * (1 + 1e-5)


def affordable_stretch(stretches: np.ndarray, stretch: float, most_regions: float) -> float:
    """`stretch`, lowered if rows would reach more than `most_regions` on average."""
    allowed = int(most_regions * len(stretches))
    if np.count_nonzero(stretches <= stretch) <= allowed:
        return stretch
    return max(1.0, float(np.partition(stretches.ravel(), allowed)[allowed]) * (1 - 1e-6))
