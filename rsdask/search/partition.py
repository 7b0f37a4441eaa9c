"""Overlapping blocks for approximate search.

Small k-means cells are joined into blocks along the data's own neighbourhoods, so that borders fall where few
rows are. A row also goes to each block that is nearly as near as its own.
"""

import math
from dataclasses import dataclass

import numpy as np

from rsdask.core.agglomeration import join_links, reciprocal_links
from rsdask.core.graph import Graph
from rsdask.search.effort import Effort
from rsdask.search.lists import map_threads
from rsdask.search.routing import (
    Router,
    affordable_margin,
    choose_geometry,
    fit_router,
    margin_for,
    sharing_margins,
    thinned,
)

MOST_EXTRA_BLOCKS = 15
SAMPLE_ROWS_PER_CENTROID = 24

_CENTROIDS_PER_BLOCK = 16
# Finer cells give better borders, but their sample is written and read, so it should stay a small share of the rows.
_CENTROIDS_PER_ROOT, _SAMPLE_SHARE = (1.5, 3), 0.05
_ENOUGH_CENTROIDS, _MOST_CENTROIDS = 4096, 8192
MOST_BLOCKS = _MOST_CENTROIDS // _CENTROIDS_PER_BLOCK
_ADJACENT_CELLS = 3
_FILL, _TOLERATED_EXCESS = 0.9, 1.07
_LOAD_SAMPLE_ROWS = 2000
_ATTEMPTS = 8


@dataclass(frozen=True)
class Partition:
    router: Router
    margin: float

    def route(self, points: np.ndarray, rows: np.ndarray, threads: int = 1) -> tuple[np.ndarray, ...]:
        """(rows, blocks, is_home): an entry for each block that one of the given rows goes to, row after row."""

        def route_tile(tile: np.ndarray) -> tuple[np.ndarray, ...]:
            homes, counts, others = self.router.route(points, tile, self.margin, MOST_EXTRA_BLOCKS)
            is_home, blocks = np.zeros(len(tile) + len(others), np.bool_), np.empty(len(tile) + len(others), np.int32)
            is_home[np.cumsum(counts + 1) - counts - 1] = True
            blocks[is_home], blocks[~is_home] = homes, others
            return np.repeat(tile.astype(np.int32), counts + 1), blocks, is_home

        return tuple(map(np.concatenate, zip(*map_threads(route_tile, self.router.tiles(rows), threads), strict=True)))


def centroid_count(n_rows: int, block_rows: int, effort: Effort) -> int:
    """Capped, so that routing stays linear in the rows. More than MOST_BLOCKS blocks take two steps."""
    fewest, most = (per_root * math.sqrt(n_rows) for per_root in _CENTROIDS_PER_ROOT)
    affordable = min(most, max(fewest, _SAMPLE_SHARE * n_rows / SAMPLE_ROWS_PER_CENTROID))
    by_rows = min(_ENOUGH_CENTROIDS, int(effort.fineness * affordable))
    return min(_MOST_CENTROIDS, max(by_rows, _CENTROIDS_PER_BLOCK * -(-n_rows // block_rows)))


def fit_partition(
    points: np.ndarray,
    sample: np.ndarray,
    pairs: np.ndarray,
    n_rows: int,
    block_rows: int,
    effort: Effort,
    rng: np.random.Generator,
    threads: int = 1,
) -> Partition:
    """Blocks of about `block_rows` at the most, overlap included, for `n_rows` rows like points[sample].

    pairs : shape (n_known, 1 + k). Places in `points`: a row, then its true neighbours.
    """
    n_centroids = max(1, min(centroid_count(n_rows, block_rows, effort), len(sample) // 4))
    sample, pairs = rng.permutation(sample), thinned(pairs)
    template = choose_geometry(points, pairs, n_rows * n_centroids, rng, threads)
    cells, shares = fit_router(points, sample, n_centroids, threads, template)
    affinity = _affinity(cells, shares, points, sample, threads)
    block_share = _FILL * block_rows / n_rows
    capacity = block_share
    for _ in range(_ATTEMPTS):
        block_of = _pack(_join(affinity, capacity), shares, capacity)
        router = cells.grouped(block_of)
        margin = margin_for(sharing_margins(router, points, pairs), effort.block_misses)
        known = router.margins(points, pairs[:, 0])
        partition = Partition(router, affordable_margin(known, margin, effort.most_overlap))
        weighed = sample[: _LOAD_SAMPLE_ROWS * router.n_regions]
        loads = np.bincount(partition.route(points, weighed, threads)[1], minlength=router.n_regions) / len(weighed)
        # The cells were fitted to the sample, so other rows lie near borders more often.
        loads *= max(1, np.count_nonzero(known <= partition.margin) / len(known) / loads.sum())
        # A block of one cell cannot shrink; if it overflows, its task takes it in slices.
        heaviest = loads.max(initial=0, where=np.bincount(block_of) > 1)
        if heaviest <= block_share * _TOLERATED_EXCESS:
            break
        capacity *= max(0.3, block_share / heaviest)
    return partition


def _affinity(cells: Router, shares: np.ndarray, points: np.ndarray, sample: np.ndarray, threads: int) -> Graph:
    """The graph of the cells: an edge counts the rows of either end that have the other among their nearest."""
    margin = affordable_margin(cells.margins(points, sample[:256]), 1e30, 2 * _ADJACENT_CELLS)

    def adjacent(tile: np.ndarray) -> np.ndarray:
        homes, counts, others = cells.route(points, tile, margin, _ADJACENT_CELLS)
        homes = np.repeat(homes, counts)
        return np.concatenate([homes * cells.n_regions + others, others * cells.n_regions + homes])

    keys, counts = np.unique(np.concatenate(map_threads(adjacent, cells.tiles(sample), threads)), return_counts=True)
    starts = np.searchsorted(keys, np.arange(cells.n_regions + 1) * cells.n_regions)
    return Graph(starts, (keys % cells.n_regions).astype(np.int32), counts.astype(np.float64), shares)


def _join(graph: Graph, capacity: float) -> np.ndarray:
    """Each cell's group under average linkage on the affinities, passing over merges that exceed the capacity."""
    groups = np.arange(graph.n_nodes)
    while True:
        graph = graph.keeping(graph.at_entries(graph.volumes) + graph.volumes[graph.neighbours] <= capacity)
        if not graph.n_entries:
            return groups
        link, _ = graph.best_neighbours(0)
        pairs = reciprocal_links(link)
        labels, _ = join_links(graph.n_nodes, pairs, link[pairs])
        graph, groups = graph.contracted(labels), labels[groups]


def _pack(groups: np.ndarray, shares: np.ndarray, capacity: float) -> np.ndarray:
    """Each cell's block: the groups, largest first, go into the first block with room."""
    sizes = np.bincount(groups, shares)
    block_of, loads = np.empty(len(sizes), np.int64), np.zeros(len(sizes))
    for group in np.argsort(-sizes, kind="stable"):
        block = block_of[group] = np.argmax((loads + sizes[group] <= capacity) | (loads == 0))
        loads[block] += sizes[group]
    return block_of[groups]
