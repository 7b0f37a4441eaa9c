"""k-means cells that overlap: a row belongs to a few of those nearest to it, and meets the other members of each.

How many, its fan-out, and the kind of cell are set from rows whose true neighbours are known, so that neither is a
tuned constant. Throughout, `pairs` has shape (n_known, 2 or 3) and holds places in `points`: a row, its nearest
neighbour and perhaps a further one. A count of cells serves real embeddings better than a margin of distance does,
which sends the rows that are far from everything into the same few cells.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsdask.core.agglomeration import cheapest_links, join_links
from rsdask.core.compiled import lean_kernel
from rsdask.core.graph import Graph
from rsdask.search.block import Block
from rsdask.search.codes import (
    NO_DIAGONAL,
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
from rsdask.search.intrinsics import (
    KEY_LANES,
    MASK_COLUMNS,
    PICK_LANES,
    hits,
    insert_key,
    least_lower,
    lowest_bit,
    place_of_least,
)
from rsdask.search.lists import map_threads
from rsdask.search.shortlists import PLACE_BITS, key_of, place_of
from rsdask.search.tiles import bound_for_count, tile_rows

MOST_FAN_OUT = 24

_SCORE_VALUES = 2**18
_TINY = 1e-30
_BATCH_ROWS_PER_CENTROID, _MEMORY, _MERGING_SHARE = 6, 0.7, 0.5
# Later cells are picked to avoid the first so many.
_AVOIDED_CELLS = 6
_TRIAL_CENTROIDS, TRIAL_ROWS, _TRIAL_ROUNDS, _TRIAL_FAN_OUT = 128, 2048, 2, 3
_ORIGIN_VALUES = 2**18
# Codes blur a row by about 1% of its distance from the origin, which must be small beside its cell.
_LEAST_RESIDUAL_FOR_CODES = 0.05


class _Choice(NamedTuple):
    """A centroid's cost for a row is its floor less twice their product. The rest is room for one row."""

    floors: np.ndarray
    lanes: np.ndarray
    zeros: np.ndarray


@dataclass(frozen=True)
class Router:
    """centroids : float32, shape (n_cells, d), in the frame; of unit length if angular.
    angular : go by direction from the frame's origin. Where k-means explains little of the variance, its shortest
        centroids are near to everything; directions have no such hubs.
    coded : score with 8-bit codes.
    spread : how far a row's later cells avoid its earlier ones. A neighbour that is not in those is unlikely to be in
        cells much like them. This takes a table of all pairs of cells.
    """

    frame: Frame
    centroids: np.ndarray
    angular: bool = False
    coded: bool = False
    spread: float = 0.0

    @property
    def n_cells(self) -> int:
        return len(self.centroids)

    @cached_property
    def _floors(self) -> np.ndarray:
        return padded(squared_norms(self.centroids) * (not self.angular))

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.pad(self.centroids, ((0, len(self._floors) - self.n_cells), (0, 0))).T

    @cached_property
    def _panels(self) -> Panels:
        codes = encode(Frame(np.zeros(self.centroids.shape[1]), 1.0), np.require(self.centroids, None, ["C", "W"]))
        return pack(codes, np.arange(self.n_cells))

    @cached_property
    def _gaps(self) -> np.ndarray:
        """The squared distances between the centroids, times `spread`."""
        norms = self.spread * squared_norms(self.centroids)
        gaps = self.centroids @ (-2 * self.spread * self.centroids.T)
        gaps += norms
        gaps += norms[:, None]
        return gaps

    def nearest(self, points: np.ndarray, count: int, rows: np.ndarray | None = None, threads: int = 1) -> np.ndarray:
        """int32: `count` cells of the rows, by default of all, the nearest first; fewer if there are."""
        rows, most = np.arange(len(points)) if rows is None else rows, tile_rows(self.centroids.shape[1])
        most = most if self.coded else min(most, max(128, _SCORE_VALUES // self.n_cells))
        cells = np.empty((len(rows), min(count, self.n_cells)), np.int32)
        width = min(MOST_FAN_OUT if self.spread else count, self.n_cells)

        def choose(start: int) -> None:
            tile, (lanes, zeros) = rows[start : start + most], np.zeros((2, MASK_COLUMNS), np.float32)
            choice, chosen = _Choice(self._floors, lanes, zeros[None]), cells[start : start + most]
            keys = np.full((len(tile), width - width % -KEY_LANES), np.inf)
            if self.coded:
                codes = encode(self.frame, points, tile)
                buffers, norms = strip_buffers(codes, self.n_cells), codes.terms[:, NORM]
                _choose_by_codes(codes, np.arange(len(tile)), self._panels, self.n_cells, *buffers, choice, width, keys)
            else:
                floats = self.frame.project(points, tile)
                norms = squared_norms(floats)
                _choose(floats @ self._columns, choice, width, keys)
            if self.spread:
                lengths = np.sqrt(norms) if self.angular else np.ones(len(tile), np.float32)
                _spread(keys, self._gaps, lengths, np.zeros((len(tile), 2, PICK_LANES), np.float32), chosen)
            else:
                chosen[:] = keys[:, :width].view(np.int64) & PLACE_BITS

        map_threads(choose, range(0, len(rows), most), threads)
        return cells

    def of_pairs(self, points: np.ndarray, pairs: np.ndarray, count: int = MOST_FAN_OUT) -> np.ndarray:
        """`nearest` for each entry of `pairs`."""
        return self.nearest(points, count, pairs.ravel()).reshape(*pairs.shape, -1)

    def in_a_chain(self) -> "Router":
        """The cells numbered along a tree of them, so that any run of cells shares most of its rows."""
        near = self.nearest(self.centroids / np.float64(self.frame.gain) + self.frame.origin, MOST_FAN_OUT // 2)
        graph, levels = cell_graph(near, np.ones(self.n_cells)), [np.arange(self.n_cells)]
        while graph.n_entries:
            link, cost = graph.best_neighbours(0)
            merging = cheapest_links(link, cost, _MERGING_SHARE)
            labels = join_links(graph.n_nodes, merging, link[merging])[0]
            graph, levels = graph.contracted(labels), [*levels, labels[levels[-1]]]
        return replace(self, centroids=self.centroids[np.lexsort(levels)])


def cell_graph(cells: np.ndarray, volumes: np.ndarray) -> Graph:
    """cells : of some rows, the nearest first. An edge counts the rows of either end that have the other too."""
    n_cells, homes, others = len(volumes), cells[:, :1].astype(np.int64), cells[:, 1:].astype(np.int64)
    keys, counts = np.unique([homes * n_cells + others, others * n_cells + homes], return_counts=True)
    starts = np.searchsorted(keys, np.arange(n_cells + 1) * n_cells)
    return Graph(starts, (keys % n_cells).astype(np.int32), counts.astype(np.float64), volumes)


def fit_router(
    points: np.ndarray | Block,
    sample: np.ndarray,
    n_centroids: int,
    threads: int = 1,
    template: Router | None = None,
    rounds: int = 4,
) -> tuple[Router, np.ndarray]:
    """k-means in `rounds` passes over points[sample], a shuffled sample. Also returns each centroid's share of it.

    The centroids move after every few rows each, and slowly forget, which gets much further than whole rounds do.
    template : gives the frame and the way of scoring; by default Euclidean in float32.
    """
    take = points.take if isinstance(points, Block) else points.__getitem__
    first = take(sample[:n_centroids])
    template = template or Router(Frame.around(take(sample[:128])), np.empty(0))

    def router_at(means: np.ndarray) -> Router:
        centroids = template.frame.project(means)
        if template.angular:
            centroids /= np.maximum(np.sqrt(squared_norms(centroids)), _TINY)[:, None]
        return replace(template, centroids=centroids)

    # Each first row stands for its cell until others come.
    means, counts = first.astype(np.float64), np.zeros(len(first))
    n_batches = max(1, len(sample) // (_BATCH_ROWS_PER_CENTROID * len(first)))
    for batch in rounds * np.array_split(np.roll(sample, -len(first)), n_batches):
        # Ascending, since sweeping through memory is quicker than leaping about.
        rows, counts = take(np.sort(batch)), counts * (_MEMORY if n_batches > 1 else 0)
        _move_means(rows, router_at(means).nearest(rows, 1, threads=threads)[:, 0].copy(), means, counts)
    return router_at(means[counts > 0]), counts[counts > 0] / counts.sum()


def choose_geometry(
    points: np.ndarray, pairs: np.ndarray, n_rows: int, n_cells: int, rng: np.random.Generator, threads: int = 1
) -> Router:
    """Try Euclidean and angular cells on a small scale, and return the kind in which fewer rows meet in vain."""
    frame = Frame.around(points, max(128, _ORIGIN_VALUES // points.shape[1]))
    n_tried = max(2, min(_TRIAL_CENTROIDS, n_cells, len(points) // 8))
    sample = rng.choice(len(points), min(len(points), TRIAL_ROWS * n_tried // _TRIAL_CENTROIDS), replace=False)

    def trial(angular: bool) -> tuple[float, Router]:
        router, _ = fit_router(points, sample, n_tried, 1, Router(frame, np.empty(0), angular), _TRIAL_ROUNDS)
        cells = router.of_pairs(points, pairs[:, [0, -1]])
        # Each pair needs about the comparisons of its own fan-out, which grow with the square of that.
        needed = np.minimum(needed_fan_outs(cells), MOST_FAN_OUT)
        return met_share(cells[:, 0, :_TRIAL_FAN_OUT]) * float(np.mean(needed**2)), router

    trials = map_threads(trial, (False, True), threads)
    euclidean, best = trials[0][1], min(trials, key=lambda tried: tried[0])[1]
    floats = frame.project(points, pairs[:, 0])
    residuals = squared_norms(floats - euclidean.centroids[euclidean.nearest(points, 1, pairs[:, 0])[:, 0]])
    coarse = np.mean(residuals >= _LEAST_RESIDUAL_FOR_CODES * squared_norms(floats)) > 0.9
    return replace(best, coded=bool(coarse) and worth_coding(n_rows * n_cells, points.shape[1]))


def known_pairs(rows: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Each row with its first neighbour and one of the further ones, which is enough to calibrate by."""
    everyone, k = np.arange(len(rows)), neighbours.shape[1]
    further = [neighbours[everyone, 1 + everyone % (k - 1)]] if k > 1 else []
    return np.column_stack([rows, neighbours[:, 0], *further])


def needed_fan_outs(cells: np.ndarray) -> np.ndarray:
    """From `Router.of_pairs`: the least at which each known row shares a cell with each neighbour, or infinity."""
    ranks = np.arange(1.0, cells.shape[2] + 1)
    shared = cells[:, :1, :, None] == cells[:, 1:, None, :]
    return np.broadcast_to(np.maximum.outer(ranks, ranks), shared.shape).min((2, 3), where=shared, initial=np.inf)


def met_share(cells: np.ndarray) -> float:
    """The comparisons among all rows as a share of all pairs, given the cells of some. -1 stands for none."""
    counts = np.bincount(cells[cells >= 0])
    return float(counts @ (counts - 1)) / max(1, len(cells) * (len(cells) - 1))


def enough_for(needed: np.ndarray, misses: float) -> float:
    """The setting that loses about `misses` of all nearest neighbours, given the least that each pair needs."""

    def quantile(values: np.ndarray, share: float) -> float:
        # A new value exceeds the j-th largest of n with probability j / (n + 1).
        return float(np.sort(values)[-min(len(values), max(1, int(share * (len(values) + 1))))])

    further = misses * FURTHER_NEIGHBOUR_MISSES
    return max(quantile(needed[:, 0], misses), quantile(needed[:, 1], further) if needed.shape[1] > 1 else 0)


@lean_kernel
def _choose_by_codes(
    codes: Codes,
    rows: np.ndarray,
    panels: Panels,
    n_cells: int,
    strip: Codes,
    products: np.ndarray,
    choice: _Choice,
    count: int,
    keys: np.ndarray,
) -> None:
    for start in range(0, len(rows), STRIP_ROWS):
        multiply_strip(codes, rows[start : start + STRIP_ROWS], panels, strip, products, np.int64(NO_DIAGONAL), n_cells)  # type: ignore[arg-type]
        _choose(products, choice, count, keys[start : start + STRIP_ROWS])


@lean_kernel
def _choose(products: np.ndarray, choice: _Choice, count: int, keys: np.ndarray) -> None:
    """Fill at least `count` of each row's keys with its least costs and their cells."""
    floors, zero, first = choice.floors, np.float32(0), np.int64(0)
    gap = zero
    for row in range(len(keys)):
        bound = best = least_lower(products, row, zero, floors, choice.lanes)
        if count > 1:
            # So many of the lanes' least costs are a bound with few more hits, found without another pass.
            bound = bound_for_count(choice.zeros, first, zero, choice.lanes, count, np.float32(best + gap))  # type: ignore[arg-type]
            gap = bound - best if bound < np.inf else zero
        for left in range(0, len(floors), MASK_COLUMNS):
            mask = hits(products, row, left, zero, floors, bound, None)
            while mask:
                at = left + lowest_bit(mask)
                mask &= mask - 1
                insert_key(keys, row, key_of(floors[at] - (products[row, at] + products[row, at]), at))


@lean_kernel
def _spread(keys: np.ndarray, gaps: np.ndarray, lengths: np.ndarray, room: np.ndarray, cells: np.ndarray) -> None:
    """Pick from each row's MOST_FAN_OUT keys in turn: the least cost, less the mean gap to the cells picked before.

    room : zeros, for each row's costs and its sums of gaps.
    """
    for row in range(len(cells)):
        for at in range(PICK_LANES):
            room[row, 0, at] = np.float32(keys[row, at]) - np.float32(keys[row, 0]) if at < MOST_FAN_OUT else np.inf
    # Rank by rank, since each pick of one row waits for the last.
    for rank in range(cells.shape[1]):
        for row in range(len(cells)):
            weight = lengths[row] / np.float32(max(1, min(rank, _AVOIDED_CELLS)))
            best = place_of_least(room[row, 0], room[row, 1], weight)
            cells[row, rank], room[row, 0, best] = place_of(keys[row, best]), np.inf
        for row in range(len(cells) if rank < _AVOIDED_CELLS else 0):
            own, sums, line = keys[row], room[row, 1], gaps[np.uint64(cells[row, rank])]
            for at in range(MOST_FAN_OUT):
                sums[at] += line[np.uint64(place_of(own[at]))]


@lean_kernel
def _move_means(rows: np.ndarray, homes: np.ndarray, means: np.ndarray, counts: np.ndarray) -> None:
    for at, home in enumerate(homes):
        counts[home] += 1
        row, mean, share = rows[at], means[home], 1 / counts[home]
        for column in range(len(row)):
            mean[column] += share * (row[column] - mean[column])
