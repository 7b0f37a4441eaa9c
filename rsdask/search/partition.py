"""Overlapping blocks for approximate search.

Small k-means cells are joined into blocks along the data's own neighbourhoods, so that borders fall where few
rows are. A row also goes to each block that is nearly as near as its own.
"""

import heapq
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from rsdask.search.calibration import affordable_stretch, choose_geometry, sharing_stretches, stretch_for, thinned
from rsdask.search.effort import Effort
from rsdask.search.lists import map_threads
from rsdask.search.routing import Router, fit_router

MOST_EXTRA_BLOCKS = 15
SAMPLE_ROWS_PER_CENTRE = 24

_CENTRES_PER_BLOCK = 16
_CENTRES_PER_ROOT = 3
_ENOUGH_CENTRES, _MOST_CENTRES = 4096, 8192
_ADJACENT_CELLS = 3
_FILL, _TOLERATED_EXCESS = 0.9, 1.07
_LOAD_SAMPLE_ROWS = 2000
_ATTEMPTS = 8
_OVERLAP_SAMPLE_ROWS = 1024


@dataclass(frozen=True)
class Partition:
    router: Router
    stretch: float

    def route(self, points: np.ndarray, rows: np.ndarray, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """(rows, blocks): a pair for each block that one of the given rows goes to."""

        def route_tile(tile: np.ndarray) -> np.ndarray:
            homes, counts, others = self.router.route(points, tile, self.stretch, MOST_EXTRA_BLOCKS)
            return np.concatenate([[tile, homes], [np.repeat(tile, counts), others]], axis=1, dtype=np.int32)

        routed, blocks = np.concatenate(map_threads(route_tile, self.router.tiles(rows), threads), axis=1)
        return routed, blocks


def centre_count(n_rows: int, block_rows: int) -> int:
    """Capped, so that routing stays linear in the rows however many blocks there are."""
    by_rows = min(_ENOUGH_CENTRES, int(_CENTRES_PER_ROOT * math.sqrt(n_rows)))
    return min(_MOST_CENTRES, max(by_rows, _CENTRES_PER_BLOCK * -(-n_rows // block_rows)))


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
    n_centres = max(1, min(centre_count(n_rows, block_rows), len(sample) // 4))
    sample, pairs = rng.permutation(sample), thinned(pairs)
    like = choose_geometry(points, pairs, n_rows * n_centres, rng)
    cells, shares = fit_router(points, sample, n_centres, threads, like)
    affinity = _affinity(cells, points, sample, threads)
    block_share = _FILL * block_rows / n_rows
    capacity = block_share
    for _ in range(_ATTEMPTS):
        block_of = _pack(_join(affinity, shares, capacity), shares, capacity)
        router = cells.grouped(block_of)
        stretch = stretch_for(sharing_stretches(router, points, pairs), effort.block_misses)
        some = router.stretches(points, sample[:_OVERLAP_SAMPLE_ROWS])
        partition = Partition(router, affordable_stretch(some, stretch, effort.most_overlap))
        weighed = sample[: _LOAD_SAMPLE_ROWS * router.n_regions]
        loads = np.bincount(partition.route(points, weighed, threads)[1], minlength=router.n_regions) / len(weighed)
        # A block of one cell cannot shrink; if it overflows, its task takes it in slices.
        heaviest = loads.max(initial=0, where=np.bincount(block_of) > 1)
        if heaviest <= block_share * _TOLERATED_EXCESS:
            break
        capacity *= max(0.3, block_share / heaviest)
    return partition


def _affinity(cells: Router, points: np.ndarray, sample: np.ndarray, threads: int) -> dict[tuple[int, int], int]:
    """For pairs of cells, how many rows of one have the other among their nearest."""
    stretch = affordable_stretch(cells.stretches(points, sample[:256]), 1e30, 2 * _ADJACENT_CELLS)

    def adjacent(tile: np.ndarray) -> np.ndarray:
        homes, counts, others = cells.route(points, tile, stretch, _ADJACENT_CELLS)
        homes = np.repeat(homes, counts)
        return np.minimum(homes, others) * cells.n_regions + np.maximum(homes, others)

    keys, counts = np.unique(np.concatenate(map_threads(adjacent, cells.tiles(sample), threads)), return_counts=True)
    return {divmod(key, cells.n_regions): count for key, count in zip(keys.tolist(), counts.tolist(), strict=True)}


def _join(affinity: dict[tuple[int, int], int], shares: np.ndarray, capacity: float) -> list[list[int]]:
    """Average linkage on the affinities, passing over merges that exceed the capacity."""
    members = {cell: [cell] for cell in range(len(shares))}
    size: list[float] = shares.tolist()
    adjacent: list[Counter[int]] = [Counter() for _ in size]
    for (a, b), weight in affinity.items():
        adjacent[a][b] = adjacent[b][a] = weight
    queue = [(-weight / (size[a] * size[b]), a, b) for (a, b), weight in affinity.items()]
    heapq.heapify(queue)
    while queue:
        _, a, b = heapq.heappop(queue)
        if a == b or a not in members or b not in members or size[a] + size[b] > capacity:
            continue
        joined = len(size)
        members[joined] = members.pop(a) + members.pop(b)
        size.append(size[a] + size[b])
        adjacent.append(Counter({c: weight for c, weight in (adjacent[a] + adjacent[b]).items() if c in members}))
        adjacent[a] = adjacent[b] = Counter()
        for other, weight in adjacent[joined].items():
            adjacent[other][joined] = weight
            heapq.heappush(queue, (-weight / (size[other] * size[joined]), other, joined))
    return list(members.values())


def _pack(groups: list[list[int]], shares: np.ndarray, capacity: float) -> np.ndarray:
    """Each cell's block: the groups, largest first, go into the first block with room."""
    block_of, loads = np.empty(len(shares), np.int64), np.zeros(len(groups))
    for group in sorted(groups, key=lambda cells: -shares[cells].sum()):
        size = shares[group].sum()
        block = int(np.argmax((loads + size <= capacity) | (loads == 0)))
        block_of[group] = block
        loads[block] += size
    return block_of
