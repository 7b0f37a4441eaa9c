"""Overlapping blocks for approximate search.

Small k-means cells are joined into blocks along the data's own neighbourhoods, so that borders fall where few
rows are. A row also goes to each block that is nearly as near as its own.
"""

import heapq
from collections import Counter
from dataclasses import dataclass

import numpy as np

from rsdask.search.effort import Effort
from rsdask.search.routing import Router, affordable_stretch, fit_router, stretch_for

MOST_EXTRA_BLOCKS = 15
SAMPLE_ROWS_PER_CENTRE = 32

_CENTRES_PER_BLOCK = 16
_FEWEST_CENTRES, _MOST_CENTRES = 512, 8192
_ADJACENT_CELLS = 4
_FILL = 0.95
_ATTEMPTS = 8
_OVERLAP_SAMPLE_ROWS = 1024


@dataclass(frozen=True)
class Partition:
    router: Router
    stretch: float

    def route(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(rows, blocks): a pair for each block that a row goes to."""
        rows, blocks = [np.empty(0, np.int32)], [np.empty(0, np.int32)]
        for tile in self.router.tiles(np.arange(len(points), dtype=np.int32)):
            homes, counts, others = self.router.route(points, tile, self.stretch, MOST_EXTRA_BLOCKS)
            rows += [tile, np.repeat(tile, counts)]
            blocks += [homes.astype(np.int32), others.astype(np.int32)]
        return np.concatenate(rows), np.concatenate(blocks)


def centre_count(n_rows: int, block_rows: int) -> int:
    """Capped, so that routing stays linear in the rows however many blocks there are."""
    return min(_MOST_CENTRES, max(_FEWEST_CENTRES, _CENTRES_PER_BLOCK * -(-n_rows // block_rows)))


def fit_partition(
    sample: np.ndarray,
    known: np.ndarray,
    pairs: np.ndarray,
    n_rows: int,
    block_rows: int,
    effort: Effort,
    rng: np.random.Generator,
    threads: int = 1,
) -> Partition:
    """Blocks of about `block_rows` at the most, overlap included, for `n_rows` rows like those in `sample`.

    pairs : shape (n_known, 1 + k). Places in `known`: a row, then its true neighbours.
    """
    n_centres = max(1, min(centre_count(n_rows, block_rows), len(sample) // 4))
    cells, shares = fit_router(sample, rng.permutation(len(sample)), n_centres, threads)
    affinity = _affinity(cells, sample)
    block_share = _FILL * block_rows / n_rows
    capacity = block_share
    for _ in range(_ATTEMPTS):
        block_of = _pack(_join(affinity, shares, capacity), shares, capacity)
        router = cells.grouped(block_of)
        stretch = stretch_for(_meeting_stretches(router, known, pairs), effort.block_misses)
        some = router.stretches(sample, rng.permutation(len(sample))[:_OVERLAP_SAMPLE_ROWS])
        partition = Partition(router, affordable_stretch(some, stretch, effort.most_overlap))
        loads = np.bincount(partition.route(sample)[1], minlength=router.n_regions) / len(sample)
        # A block of one cell cannot shrink; if it overflows, its task takes it in slices.
        heaviest = loads.max(initial=0, where=np.bincount(block_of) > 1)
        if heaviest <= block_share / _FILL**0.5:
            break
        capacity *= max(0.5, _FILL * block_share / heaviest)
    return partition


def _meeting_stretches(router: Router, known: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Two rows meet once some block takes them both."""
    own = router.stretches(known, pairs[:, 0])
    return np.stack([np.maximum(own, router.stretches(known, others)).min(axis=1) for others in pairs.T[1:]], axis=1)


def _affinity(cells: Router, sample: np.ndarray) -> dict[tuple[int, int], int]:
    """For pairs of cells, how many rows of one have the other among their nearest."""
    n_cells, keys = cells.n_regions, []
    for tile in cells.tiles(np.arange(len(sample))):
        scores, everyone = cells.scores(sample, tile)[0], np.arange(len(tile))
        nearest = homes = scores.argmin(axis=1)
        for _ in range(min(_ADJACENT_CELLS, n_cells) - 1):
            scores[everyone, nearest] = np.inf
            nearest = scores.argmin(axis=1)
            keys.append(np.minimum(homes, nearest) * n_cells + np.maximum(homes, nearest))
    if not keys:
        return {}
    distinct, counts = np.unique(np.concatenate(keys), return_counts=True)
    return {divmod(key, n_cells): count for key, count in zip(distinct.tolist(), counts.tolist(), strict=True)}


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
