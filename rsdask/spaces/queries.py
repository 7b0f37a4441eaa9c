"""What the queries of every space share: their limits, what they are asked, and what they answer."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from rsdask.options import Resources
from rsdask.runtime.budget import MOST_TASK_BYTES, Demand, share_memory
from rsdask.store.arrays import row_ranges
from rsdask.store.weights import Weights

# A block of stored rows may be held three times: as read, as scaled, and while the next one is read.
_BLOCK_SHARE = 8
_BLOCK_ROW_BYTES = 160
_NO_ROW = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Limits:
    """work_bytes : for rows and what is computed from them."""

    work_bytes: int
    threads: int

    @classmethod
    def of(cls, resources: Resources, held_bytes: int = 0) -> "Limits":
        budget = share_memory(Demand(held_bytes), resources)
        return cls(budget.spare_bytes if budget.limited else min(budget.spare_bytes, MOST_TASK_BYTES), budget.cores)

    @property
    def block_bytes(self) -> int:
        return min(self.work_bytes, MOST_TASK_BYTES) // _BLOCK_SHARE

    def block_rows(self, rows: Any) -> int:
        """For dense rows. A power of two, and so a whole number of chunks."""
        most = self.block_bytes * 3 // 2 // (rows.shape[1] * rows.dtype.itemsize + _BLOCK_ROW_BYTES)
        return 1 << max(0, most.bit_length() - 1)


@dataclass(frozen=True)
class Search:
    """How to look for the nearest stored rows.

    index : what `info` says of the run's index, if the search is to go through it.
    span : one of `Space.search_spans`, if only those stored rows count. Matches are then numbered from its start.
    """

    limits: Limits
    exact: bool = False
    effort: str = "normal"
    index: dict[str, Any] | None = None
    span: tuple[int, int] | None = None


@dataclass(frozen=True)
class RowSpan:
    """Some consecutive rows of others."""

    rows: Any
    start: int
    stop: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stop - self.start, *self.rows.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.rows.dtype)

    def read(self, start: int, stop: int) -> Any:
        return self.rows.read(self.start + start, min(self.start + stop, self.stop))


class Matches(NamedTuple):
    """For each new row, its nearest stored row and the distance to it, which is infinite if there is none.

    recall : sampled, if the search was approximate. capped : whether the effort kept it below its target.
    """

    rows: np.ndarray
    distances: np.ndarray
    recall: float | None = None
    capped: bool = False


class Grouping(Protocol):
    """The clusters of the stored rows, numbered from 0. A row in none has -1."""

    @property
    def n_groups(self) -> int: ...

    @property
    def weights(self) -> Weights: ...

    def of_range(self, start: int, stop: int) -> np.ndarray: ...


class Tally:
    """Each cluster's most central row so far, and the weighted sum of its rows' scores.

    A score is the squared distance to the centroid. Without coordinates it is half the mean squared distance to the
    cluster's rows, which on Euclidean distances has the same best row and the same mean.
    """

    def __init__(self, n_clusters: int) -> None:
        self.rows, self.totals = np.full(n_clusters, _NO_ROW), np.zeros(n_clusters)
        self._least = np.full(n_clusters, np.inf)

    def offer(self, clusters: np.ndarray, rows: np.ndarray, scores: np.ndarray, weights: Any = 1) -> None:
        """The lowest score wins, and then the lowest row, in whatever order they come."""
        np.add.at(self.totals, clusters, scores * weights)
        self.rows[clusters[scores < self._least[clusters]]] = _NO_ROW
        np.minimum.at(self._least, clusters, scores)
        best = scores == self._least[clusters]
        np.minimum.at(self.rows, clusters[best], rows[best])

    def absorb(self, other: "Tally", first: int = 0) -> None:
        """Add a tally of further rows, whose clusters are numbered from `first`."""
        clusters = np.arange(first, first + len(other.rows))
        totals = self.totals[clusters] + other.totals
        self.offer(clusters, other.rows, other._least)
        self.totals[clusters] = totals


def blocks_of(rows: Any, step: int) -> Iterator[tuple[int, Any]]:
    """The first row and the values of each block."""
    return ((start, rows.read(start, stop)) for start, stop in row_ranges(rows.shape[0], step))


def spans_within(weights: np.ndarray, most: int) -> list[tuple[int, int]]:
    """Consecutive ranges that each weigh at most `most`, or hold a single item."""
    ends, spans, start = weights.astype(np.result_type(weights, np.int64)), [], 0
    np.cumsum(ends, out=ends)
    while start < len(weights):
        stop = max(start + 1, int(np.searchsorted(ends, ends[start] - weights[start] + most, side="right")))
        spans.append((start, stop))
        start = stop
    return spans


def stacked(blocks: list[Any]) -> Any:
    """NumPy or CSR arrays, one below the other."""
    if isinstance(blocks[0], np.ndarray):
        return np.concatenate(blocks)
    from scipy import sparse

    return sparse.vstack(blocks, format="csr")


def take_rows(rows: Any, wanted: np.ndarray, step: int) -> Any:
    """These ascending rows, in one pass over the blocks of `step` rows that hold them."""
    blocks, starts = np.unique(wanted // step, return_index=True)
    pieces = zip(blocks.tolist(), np.split(wanted, starts[1:]), strict=True)
    return stacked([rows.read(block * step, (block + 1) * step)[some - block * step] for block, some in pieces])
