"""What a stored run is asked: of any kind of data, of data with distances, and of rows. `space` builds the run."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from rsdask.inputs.source import Reading
from rsdask.options import Options, Resources
from rsdask.runtime.budget import LEAST_TASK_BYTES, MOST_TASK_BYTES, Budget, Demand, share_memory
from rsdask.runtime.session import Session
from rsdask.spaces.sphere import EARTH_RADIUS_KM, arcs
from rsdask.store.arrays import row_ranges
from rsdask.store.run import Run
from rsdask.store.weights import Weights

Span = tuple[int, int]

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
        return cls.whole(share_memory(Demand(held_bytes), resources))

    @classmethod
    def whole(cls, budget: Budget) -> "Limits":
        """For this process, while no task runs."""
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
    span : one of `search_spans`, if only those stored rows count.
    """

    limits: Limits
    exact: bool = False
    effort: str = "normal"
    index: dict[str, Any] | None = None
    span: Span | None = None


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


class Members(NamedTuple):
    """Some stored rows: their values, their numbers, their clusters as counted within a range, and their weights."""

    values: Any
    rows: np.ndarray
    labels: np.ndarray
    weights: np.ndarray


class Queries(ABC):
    """Comes from `space_of`. Picklable."""

    def __init__(self, run: Run, options: Options) -> None:
        self.run, self.options = run, options

    @property
    def unit(self) -> float:
        """As `Space.unit`."""
        return 1.0

    def stored_reading(self) -> Reading:
        """How the input was read, so that new rows are read alike."""
        reading = self.run.input_record()["reading"]
        return Reading(**{key.name: reading[key.name] for key in fields(Reading) if key.name in reading})

    @abstractmethod
    def tally(self, session: Session, cut: Grouping, sizes: np.ndarray) -> Tally | None:
        """Each cluster's most central row; None if the space cannot tell."""

    def spreads(self, mean_scores: np.ndarray) -> np.ndarray:
        """From the mean of each cluster's scores in a tally."""
        if self.options.metric == "cosine":
            # The mean of 1 - cos to the centroid is 1 less its length; in this form no digits cancel.
            return mean_scores / (1 + np.sqrt(np.maximum(1 - mean_scores, 0)))
        return np.sqrt(mean_scores) * self.unit

    def in_metric_units(self, lengths: np.ndarray) -> np.ndarray:
        """Under cosine a tree measures the chord between rows of length 1, and users expect 1 - cos.

        Under haversine it measures the chord through the Earth, and they expect the arc.
        """
        if self.options.metric == "haversine":
            return arcs(lengths)
        return lengths**2 / 2 if self.options.metric == "cosine" else lengths

    def as_stored(self, distance: float) -> float:
        """The inverse of `in_metric_units`."""
        if self.options.metric == "haversine":
            return 2 * EARTH_RADIUS_KM * math.sin(min(distance / EARTH_RADIUS_KM, math.pi) / 2)
        return math.sqrt(2 * distance) if self.options.metric == "cosine" else distance


class DistanceQueries(Queries):
    """For all but networks."""

    def query_width(self) -> tuple[int, str]:
        """The columns that a new row must have, and the cure for one that has not."""
        cure = "Give the same columns as the run had; --exclude and --id-column set others aside."
        return self.run.input_record()["n_features"] or 0, cure

    def query_bytes(self, values: Any, search: Search) -> int:
        """The memory that matching these new rows takes. They are a NumPy or a CSR array."""
        return int(24 * (values.size + values.shape[0]))

    def search_spans(self, search: Search) -> Sequence[Span | None]:
        """The ranges of stored rows that tasks search, one each. None stands for all of them."""
        return [None]

    @abstractmethod
    def prepare(self, values: Any) -> Any:
        """New rows, scaled like the stored ones. A row that the metric cannot measure holds a NaN."""

    @abstractmethod
    def nearest_rows(self, queries: Any, search: Search) -> Matches:
        """For prepared rows, with distances in the metric's unit."""

    @abstractmethod
    def take(self, rows: np.ndarray) -> Any:
        """These rows, in a form that can be indexed and that `between` takes."""

    @abstractmethod
    def between(self, a: Any, b: Any) -> np.ndarray:
        """All distances between two sets of taken rows, as the tree stores them. Infinite where unknown."""


class RowQueries(DistanceQueries):
    """For an input with features."""

    # As they are clustered: dense or sparse, and read by range.
    rows: Any

    @property
    def has_points(self) -> bool:
        """Whether Euclidean distances between the `rows` rise with the metric's, which is what an index needs."""
        return True

    @abstractmethod
    def block_rows(self, limits: Limits) -> int:
        """How many of the `rows` are read at a time."""

    def take(self, rows: np.ndarray) -> Any:
        return take_rows(self.rows, rows, self._least_block_rows)

    def coordinates(self, rows: np.ndarray) -> Any:
        """These rows, scaled but not otherwise shaped for the metric: for a map, and for naming features."""
        return self.take(rows)

    @cached_property
    def _least_block_rows(self) -> int:
        return self.block_rows(Limits(LEAST_TASK_BYTES, 1))


def blocks_of(rows: Any, step: int, span: Span | None = None) -> Iterator[tuple[int, Any]]:
    """The first row and the values of each block, of all rows or of a span."""
    first, last = span or (0, rows.shape[0])
    return ((start, rows.read(start, stop)) for start, stop in row_ranges(last, step, first))


def members_of(rows: Any, step: int, cut: Grouping, clusters: Span, span: Span | None = None) -> Iterator[Members]:
    """Block by block, the rows that lie in a range of clusters."""
    for start, block in blocks_of(rows, step, span):
        labels = cut.of_range(start, start + block.shape[0]).astype(np.int64)
        places = np.flatnonzero((labels >= clusters[0]) & (labels < clusters[1]))
        if len(places):
            values = block if len(places) == len(labels) else block[places]
            weights = cut.weights.read(start, start + len(labels))[places].astype(np.float64)
            yield Members(values, places + start, labels[places] - clusters[0], weights)


def spans_within(weights: np.ndarray, most: int) -> list[Span]:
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
    """These rows in the given order, from one pass over the blocks of `step` rows that hold them."""
    ascending, places = np.unique(wanted, return_inverse=True)
    pieces = np.split(ascending, np.flatnonzero(np.diff(ascending // step)) + 1)
    values = stacked([rows.read(int(some[0]), int(some[-1]) + 1)[some - some[0]] for some in pieces])
    return values if np.array_equal(ascending, wanted) else values[places]
