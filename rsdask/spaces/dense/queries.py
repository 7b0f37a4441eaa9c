"""Queries on dense rows: the nearest to new ones, and each cluster's centroid."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.core.totals import add_rows
from rsdask.inputs.source import Rows
from rsdask.options import Options
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.executors import Threads
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Shuffle
from rsdask.search.lists import as_points, kernel_dtype, map_threads, squared_distance
from rsdask.spaces.dense.nearest import EuclideanSearch, bytes_per_query
from rsdask.spaces.dense.vectors import open_vectors, stored_transform
from rsdask.spaces.queries import Grouping, Limits, Matches, Search, Tally, blocks_of, take_rows
from rsdask.store.arrays import row_ranges, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.run import Run

# Beyond this many ranges of clusters, sorting the rows on disk costs less than reading them again for each range.
MOST_RANGES = 4

# Points, their rows, and their labels under each cut.
_Block = tuple[np.ndarray, np.ndarray, list[np.ndarray]]


def scaled(run: Run, values: Any) -> np.ndarray:
    """New rows, dense or sparse, as the run's own were clustered. One without a direction under cosine gets NaN."""
    transform = stored_transform(run)
    # What overflows is refused afterwards, by row.
    with np.errstate(over="ignore", invalid="ignore"):
        points = transform.apply(values if isinstance(values, np.ndarray) else values.toarray())
    if transform.normalise:
        points[~points.any(axis=1)] = np.nan
    return points


def coordinates(run: Run, wanted: np.ndarray) -> np.ndarray:
    rows = open_vectors(run)
    return take_rows(rows, wanted, rows_per_chunk(rows.shape[1:]))


def query_bytes(rows: Rows, values: Any, search: Search) -> int:
    itemsize = max(kernel_dtype(values.dtype).itemsize, rows.dtype.itemsize)
    return int(values.shape[0]) * bytes_per_query(rows.shape[1], itemsize, search)


def nearest_points(run: Run, options: Options, rows: Rows, queries: np.ndarray, search: Search) -> Matches:
    """Under Euclidean distance; also under cosine and correlation, which are Euclidean on rows of length 1."""
    found = EuclideanSearch(rows, search, options.seed).nearest(queries)
    if options.metric == "euclidean":
        return found._replace(distances=np.sqrt(found.distances) * stored_transform(run).unit)
    return found._replace(distances=found.distances / 2)


class _Centroids:
    """Of the clusters start..stop of one cut. Sums run in row order, so they do not depend on the memory."""

    def __init__(self, tally: Tally, span: tuple[int, int], n_features: int) -> None:
        self._tally, self._start, self._sizes = tally, span[0], np.zeros(span[1] - span[0])
        self._centres = np.zeros((len(self._sizes), n_features))

    def _own(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = np.flatnonzero((labels >= self._start) & (labels < self._start + len(self._sizes)))
        return places, labels[places].astype(np.int64) - self._start

    def add(self, points: np.ndarray, rows: np.ndarray, labels: np.ndarray) -> None:
        places, own = self._own(labels)
        add_rows(points, places, own, np.ones(len(own)), self._centres, self._sizes)

    def settle(self) -> None:
        self._centres /= self._sizes[:, None]

    def measure(self, points: np.ndarray, rows: np.ndarray, labels: np.ndarray) -> None:
        places, own = self._own(labels)
        squared = np.empty(len(places))
        _measure(points, places, own, self._centres, squared)
        self._tally.offer(own + self._start, rows[places], squared)


def tally_centroids(rows: Rows, cuts: Sequence[Grouping], limits: Limits) -> list[Tally]:
    """Cuts whose centroids fit in memory together share the passes."""
    tallies = [Tally(cut.n_groups) for cut in cuts]
    width, most = rows.shape[1], max(1, limits.work_bytes // 2 // (8 * rows.shape[1] + 8))
    if sum(cut.n_groups for cut in cuts) <= most:
        parts = [_Centroids(tally, (0, len(tally.rows)), width) for tally in tallies]
        _two_passes(partial(_stored_blocks, rows, cuts, limits), parts, limits.threads)
        return tallies
    for cut, tally in zip(cuts, tallies, strict=True):
        spans = row_ranges(cut.n_groups, most)
        if len(spans) <= MOST_RANGES:
            for span in spans:
                _two_passes(partial(_stored_blocks, rows, [cut], limits), [_Centroids(tally, span, width)], 1)
            continue
        with tempfile.TemporaryDirectory(prefix="rsdask-") as directory:
            for span, inbox in zip(spans, _sorted_on_disk(rows, cut, most, limits, Folder.at(directory)), strict=True):
                _two_passes(partial(_inbox_blocks, inbox), [_Centroids(tally, span, width)], 1)
    return tallies


def _two_passes(blocks: Callable[[], Iterator[_Block]], parts: list[_Centroids], threads: int) -> None:
    def run(step: Callable[..., None]) -> None:
        for points, rows, labels in blocks():
            calls = [partial(step, part, points, rows, own) for part, own in zip(parts, labels, strict=True)]
            map_threads(lambda call: call(), calls, min(threads, len(calls)))

    run(_Centroids.add)
    for part in parts:
        part.settle()
    run(_Centroids.measure)


def _stored_blocks(rows: Rows, cuts: Sequence[Grouping], limits: Limits) -> Iterator[_Block]:
    for start, points in blocks_of(rows, limits.block_rows(rows)):
        stop = start + len(points)
        yield as_points(points), np.arange(start, stop), [cut.of_range(start, stop) for cut in cuts]


def _sorted_on_disk(rows: Rows, cut: Grouping, step: int, limits: Limits, folder: Folder) -> list[Inbox]:
    """The rows of each range of `step` clusters."""
    point = rows.dtype, rows.shape[1:]
    shuffle = Shuffle.of(folder, -(-cut.n_groups // step), id=np.int64, label=np.int64, point=point)
    sent = []
    for points, ids, (labels,) in _stored_blocks(rows, [cut], limits):
        places = np.flatnonzero(labels >= 0)
        sent.append(shuffle.send(int(ids[0]), labels[places] // step, places, id=ids, label=labels, point=points))
    budget = Budget(Demand(0), limits.work_bytes // 2, limits.work_bytes, 1, limited=True)
    return shuffle.deliver(Session(Options(), budget, Threads(1, 1), writing=Run(folder)), "sort", sent)


def _inbox_blocks(inbox: Inbox) -> Iterator[_Block]:
    return ((batch["point"].copy(), batch["id"], [batch["label"]]) for batch in inbox.batches())


@lean_kernel
def _measure(
    points: np.ndarray, places: np.ndarray, clusters: np.ndarray, centres: np.ndarray, squared: np.ndarray
) -> None:
    for at in range(len(places)):
        squared[at] = squared_distance(points, places[at], centres, clusters[at])
