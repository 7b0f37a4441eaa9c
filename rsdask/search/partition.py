"""Overlapping blocks for approximate search.

Small k-means cells are joined into blocks along the data's own neighbourhoods, so that borders fall where few
rows are. A row goes to the blocks of its few nearest cells. In each it has a share, that of those cells which lie
there, and it is searched there with that share of the effort. So more blocks add little work.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rsdask.core.agglomeration import join_links, reciprocal_links
from rsdask.core.graph import Graph
from rsdask.search.effort import Effort
from rsdask.search.routing import (
    MOST_FAN_OUT,
    Router,
    cell_graph,
    choose_geometry,
    enough_for,
    fit_router,
    needed_fan_outs,
)

SAMPLE_ROWS_PER_CENTROID = 16

# For each block that the rows would fill if none overlapped.
_CENTROIDS_PER_BLOCK = 64
# Finer cells give better borders, but their sample is written and read, so it should stay a small share of the rows.
_CENTROIDS_PER_ROOT, _SAMPLE_SHARE = (1, 2), 0.015
_ENOUGH_CENTROIDS, _MOST_CENTROIDS = 4096, 8192
MOST_BLOCKS = 256
_ADJACENT_CELLS = 3
_FILL, _TOLERATED_EXCESS = 0.9, 1.08
_FITTING_ROUNDS = 3
_ATTEMPTS, _SHRINKING = 12, 0.96


class Visits(NamedTuple):
    """An entry for each block that a row goes to, row after row."""

    rows: np.ndarray
    blocks: np.ndarray
    is_home: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True)
class Partition:
    """block_of : int32, each cell's block. misses : the share of the known rows that it parts from their nearest."""

    router: Router
    block_of: np.ndarray
    fan_out: int
    misses: float

    def route(self, points: np.ndarray) -> Visits:
        return visits_to(self.block_of[self.router.nearest(points, self.fan_out)])


def visits_to(blocks: np.ndarray) -> Visits:
    """blocks : of each row's nearest cells."""
    ordered = np.sort(blocks, axis=1)
    firsts = np.flatnonzero(np.diff(ordered, axis=1, prepend=-1))
    rows, counts, found = firsts // blocks.shape[1], np.diff(firsts, append=blocks.size), ordered.ravel()[firsts]
    return Visits(rows, found, found == blocks[rows, 0], (counts / blocks.shape[1]).astype(np.float32))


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

    pairs : as in `routing`.
    """
    n_centroids = max(1, min(centroid_count(n_rows, block_rows, effort), len(sample) // 4))
    sample = rng.permutation(sample)
    template = choose_geometry(points, pairs, n_rows, n_centroids, rng, threads)
    router, shares = fit_router(points, sample, n_centroids, threads, template, _FITTING_ROUNDS)
    cells, known = router.nearest(points, MOST_FAN_OUT, sample, threads), router.of_pairs(points, pairs)
    affinity, block_share = cell_graph(cells[:, : 1 + _ADJACENT_CELLS], shares), _FILL * block_rows / n_rows
    capacity = block_share
    for _ in range(_ATTEMPTS):
        block_of = _pack(_join(affinity, capacity), affinity.volumes, capacity).astype(np.int32)
        needed = needed_fan_outs(block_of[known])
        fan_out = int(min(enough_for(needed, effort.block_misses), cells.shape[1]))
        while (overlap := len(visits_to(block_of[known[:, 0, :fan_out]]).rows) / len(known)) > effort.most_overlap:
            fan_out -= 1
        visited = visits_to(block_of[cells[:, :fan_out]]).blocks
        # The cells were fitted to the sample, so other rows lie near borders more often.
        loads = np.bincount(visited, minlength=block_of.max() + 1) * max(1 / len(cells), overlap / len(visited))
        # A block of one cell cannot shrink; if it overflows, its task takes it in slices.
        if loads.max(initial=0, where=np.bincount(block_of) > 1) <= block_share * _TOLERATED_EXCESS:
            break
        # Some cells draw far more visitors than others, so each now weighs its part of its block's load.
        members = np.bincount(cells[:, :fan_out].ravel(), minlength=router.n_cells) + 1.0
        affinity = replace(affinity, volumes=members * (loads / np.bincount(block_of, members))[block_of])
        capacity *= _SHRINKING
    return Partition(router, block_of, fan_out, float(np.mean(needed[:, 0] > fan_out)))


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
