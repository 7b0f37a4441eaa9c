"""The rows that stand for the clusters: all of a small tree, and a weighted sample of a large one."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rsdask.errors import InputError
from rsdask.neighbours.kept import KeptGraph
from rsdask.store.arrays import row_ranges
from rsdask.store.weights import Weights
from rsdask.tree.describing.columns import SomeRows
from rsdask.tree.describing.outline import Outline
from rsdask.tree.labels import UNLABELLED
from rsdask.tree.stored import BATCH_ROWS

log = logging.getLogger(__name__)

# Means and central rows of a larger cluster are taken from this many of its rows.
_MOST_WEIGHED = 4_096
NEIGHBOURS = 15
_MOST_VALUES = 24_000_000
_MOST_DIMENSIONS = 1_024
_TIER_RATIO = 8


class Stretch(NamedTuple):
    """A cluster's stretch of the sample, and that of its family: itself and its siblings."""

    start: int
    stop: int
    family_start: int
    family_stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def family(self) -> "Stretch":
        return Stretch(self.family_start, self.family_stop, self.family_start, self.family_stop)

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    def some_rows(self, most: int = _MOST_WEIGHED) -> slice:
        return slice(self.start, self.stop, -(-self.size // most))

    def some_siblings(self, most: int = _MOST_WEIGHED) -> np.ndarray:
        count = self.family.size - self.size
        places = self.family_start + np.arange(0, count, max(1, -(-count // most)))
        return places + self.size * (places >= self.start)


@dataclass(frozen=True)
class OutlineSample(SomeRows):
    """Rows in the order of the outline's leaves.

    leaves : each row's leaf, counted from the left. weights : how many rows each stands for.
    """

    outline: Outline
    leaves: np.ndarray
    weights: np.ndarray

    @classmethod
    def draw(cls, outline: Outline, quotas: np.ndarray, work_bytes: int) -> "OutlineSample":
        """quotas : the rows to take from each leaf, from left to right. A fraction is a chance."""
        cut, n_leaves = outline.cut, outline.n_leaves
        place, sizes = outline.starts[:n_leaves].astype(np.min_scalar_type(n_leaves)), outline.leaf_rows
        # Every so many rows of each leaf, from a random start: one pass, and no array as long as the input.
        whole, scale = np.rint(quotas * 2**16).astype(np.int64), sizes << 16
        passed = np.random.default_rng(0).integers(scale)
        found = []
        for start, stop in row_ranges(cut.tree.n_rows, min(BATCH_ROWS, work_bytes // 128)):
            labels = cut.of_range(start, stop)
            rows = np.flatnonzero(labels != UNLABELLED)
            leaves = place[labels[rows]]
            order, counts = np.argsort(leaves, kind="stable"), np.bincount(leaves, minlength=n_leaves)
            leaves = leaves[order]
            ranks = np.arange(len(leaves)) - (np.cumsum(counts) - counts)[leaves]
            taken = (passed[leaves] + ranks * whole[leaves]) % scale[leaves] + whole[leaves] >= scale[leaves]
            found.append(np.stack([rows[order[taken]] + start, leaves[taken].astype(np.int64)]))
            passed = (passed + counts * whole) % scale
        rows, leaves = np.concatenate(found, axis=1)
        order = np.lexsort((rows, leaves))
        weights = (sizes / quotas)[leaves] * Weights.as_copies(cut.tree.run).take(rows)
        return cls(cut.tree, rows[order], work_bytes, outline, leaves[order], weights[order])

    @property
    def most_values(self) -> int:
        return min(_MOST_VALUES, self.work_bytes // 16)

    def spans(self, nodes: np.ndarray) -> list[Stretch]:
        outline, families = self.outline, self.outline.families(nodes)
        bounds = [outline.starts[nodes], outline.stops[nodes], outline.starts[families], outline.stops[families]]
        return list(map(Stretch._make, np.searchsorted(self.leaves, bounds).T.tolist()))

    def coordinates(self) -> Iterator[tuple[np.ndarray, Any]]:
        """Places in the sample, and those rows as they were clustered, a block at a time."""
        order, space = np.argsort(self.rows), self.tree.row_space()
        for start, stop in row_ranges(len(order), max(1, int(self.most_values // (8 * self.tree.taken_width + 8)))):
            yield order[start:stop], space.coordinates(self.rows[order[start:stop]])

    @cached_property
    def points(self) -> np.ndarray | None:
        """float32, moved and scaled as a whole, and sketched if too wide. None if there are no coordinates."""
        width = self.tree.source["n_features"]
        if width is None:
            return None
        width = self.tree.space().options.n_coordinates(width)
        kept, sketch = min(width, _MOST_DIMENSIONS, self.most_values // len(self)), None
        if kept < width:
            rng = np.random.default_rng(0)
            entries = rng.choice([-1.0, 1.0], width), (np.arange(width), rng.permutation(width) % kept)
            sketch = sparse.csr_array(entries, (width, kept))
        points, origin, unit = np.empty((len(self), kept), np.float32), None, 1.0
        try:
            for places, block in self.coordinates():
                block = block.astype(np.float64) if sketch is None else block.astype(np.float64) @ sketch
                block = block.toarray() if sparse.issparse(block) else block
                if origin is None:
                    origin = np.median(block[:255], axis=0)
                    unit = float(np.abs(block - origin).max()) or 1.0
                points[places] = np.clip((block - origin) / unit, -1e12, 1e12)
        except InputError as error:
            if self.tree.source.get("reference") is None:
                raise
            log.warning("%s Meanwhile examples and the map come from the tree alone.", error)
            return None
        return points

    @cached_property
    def edges(self) -> sparse.csr_array | None:
        """Weights among these rows: a network's, or those of the kept neighbour graph if this is no mere sample."""
        if (network := self.tree.network()) is not None:
            return network[self.rows][:, self.rows]
        if len(self) < self.tree.n_rows or (graph := KeptGraph.open(self.tree.run)) is None:
            return None
        lists = np.full((len(self), min(graph.k, NEIGHBOURS)), -1)
        for ids, neighbours, _ in map(graph.shard, range(graph.n_shards)):
            lists[ids] = neighbours[:, :NEIGHBOURS]
        if graph.has_copies:
            first = graph.array("first").read()
            later = first != np.arange(len(self))
            lists[later] = np.column_stack([first[later], lists[first[later], :-1]])
        return weights_by_rank(lists)[self.rows][:, self.rows]

    def central(self, span: Stretch, count: int) -> np.ndarray:
        """The places of a cluster's most central rows, best first."""
        if (points := self.points) is not None:
            some = span.some_rows()
            own, weights = points[some], self.weights[some]
            own = own - (weights / weights.sum()).astype(np.float32) @ own
            scores = np.einsum("ij,ij->i", own, own)
        elif self.edges is not None:
            some = slice(span.start, span.stop, 1)
            scores = -self.edges[some, some].sum(axis=1)
        else:
            # The first leaf is where one ends by always stepping into the larger child.
            return span.start + np.arange(min(count, span.size)) * span.size // min(count, span.size)
        return span.start + some.step * np.lexsort((self.rows[some], scores))[:count]


def weights_by_rank(lists: np.ndarray) -> sparse.csr_array:
    """lists : each row's neighbours, nearest first; -1 in empty places."""
    rows, ranks = np.nonzero(lists >= 0)
    return sparse.csr_array(((ranks + 1) ** -0.75, (rows, lists[rows, ranks])), (len(lists), len(lists)))


def spread_quotas(outline: Outline, total: int) -> np.ndarray:
    """A row from each leaf, and the rest shared so that small clusters get more than their size would give them."""
    sizes, weights = outline.leaf_rows, outline.sizes[outline.leaves]
    if sizes.sum() <= total:
        return sizes
    claims, count = np.zeros(len(sizes)), 1
    while count < outline.n_leaves or count == 1:
        nodes = outline.across(count)
        claims += weights / np.repeat(outline.sizes[nodes], outline.stops[nodes] - outline.starts[nodes]) / count
        count *= _TIER_RATIO
    # A leaf cannot give more than it has, so the factor that reaches the total is found by bisection.
    low, high = 0.0, float((sizes / claims).max())
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if np.clip(np.floor(claims * middle), 1, sizes).sum() <= total else (low, middle)
    return np.clip(np.floor(claims * low), 1, sizes)
