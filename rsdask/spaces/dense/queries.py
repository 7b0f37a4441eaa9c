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
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.lists import as_points, kernel_dtype, map_threads, squared_distance
from rsdask.spaces.dense.index import indexed_nearest
from rsdask.spaces.dense.nearest import EuclideanSearch, bytes_per_query
from rsdask.spaces.dense.vectors import is_on_sphere, open_vectors, stored_transform
from rsdask.spaces.queries import Grouping, Limits, Matches, RowSpan, Search, Tally, blocks_of, take_rows
from rsdask.spaces.querying import RowQueries
from rsdask.spaces.sphere import on_sphere
from rsdask.store.arrays import Array, row_ranges, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.run import Run

# Beyond this many ranges of clusters, sorting the rows on disk costs less than reading them again for each range.
MOST_RANGES = 4
_SPAN_BLOCKS = 4
# Sums travel only if a task's rows outnumber the clusters by this much.
_ROWS_PER_SUM = 16
_SUMMING_TASKS = 16

# Points, their rows, their float64 weights, and their labels under each cut.
_Block = tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]


def scaled(run: Run, values: Any) -> np.ndarray:
    """New rows, dense or sparse, as the run's own were clustered. One without a direction under cosine gets NaN."""
    if is_on_sphere(run):
        return on_sphere(values)
    transform = stored_transform(run)
    # What overflows is refused afterwards, by row.
    with np.errstate(over="ignore", invalid="ignore"):
        points = transform.apply(values if isinstance(values, np.ndarray) else values.toarray())
    if transform.normalise:
        points[~points.any(axis=1)] = np.nan
    return points


def between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Euclidean distances by a matrix product. Those that it would leave with few digits are worked out directly."""
    a, b = (np.subtract(rows, a[0], dtype=np.float64) for rows in (a, b))
    own, other = np.einsum("ij,ij->i", a, a), np.einsum("ij,ij->i", b, b)
    squared = (-2 * a) @ b.T
    squared += own[:, None]
    squared += other
    i, j = np.divmod(np.flatnonzero(squared < 1e-6 * own[:, None]), max(1, len(b)))
    for start, stop in row_ranges(len(i), rows_per_chunk(a.shape[1:])):
        squared[i[start:stop], j[start:stop]] = np.square(a[i[start:stop]] - b[j[start:stop]]).sum(axis=1)
    return np.sqrt(squared, out=squared)


def coordinates(run: Run, wanted: np.ndarray) -> np.ndarray:
    rows = open_vectors(run)
    return take_rows(rows, wanted, rows_per_chunk(rows.shape[1:]))


def query_bytes(space: RowQueries, values: Any, search: Search) -> int:
    if search.index:
        # As read, as scaled, and in float64.
        return int(values.shape[0] * (24 * values.shape[1] + 160))
    itemsize = max(kernel_dtype(values.dtype).itemsize, space.rows.dtype.itemsize)
    return int(values.shape[0]) * bytes_per_query(values.shape[1], itemsize, search)


def search_spans(space: RowQueries, search: Search) -> Sequence[tuple[int, int] | None]:
    if search.index:
        return [None]
    return row_ranges(space.rows.shape[0], _SPAN_BLOCKS * search.limits.block_rows(space.rows))


def nearest_points(space: RowQueries, queries: np.ndarray, search: Search) -> Matches:
    """Under Euclidean distance; also under cosine and correlation, which are Euclidean on rows of length 1."""
    if search.index:
        found = indexed_nearest(space.run, search.index, queries, search)
    else:
        rows = space.rows if search.span is None else RowSpan(space.rows, *search.span)
        found = EuclideanSearch(rows, search, space.options.seed).nearest(queries)
    if space.options.metric in ("euclidean", "haversine"):
        return found._replace(distances=space.in_metric_units(np.sqrt(found.distances) * space.unit))
    return found._replace(distances=found.distances / 2)


class _Centroids:
    """Of the clusters start..stop of one cut. Sums run in row order, so they do not depend on the memory."""

    def __init__(self, tally: Tally, span: tuple[int, int], n_features: int) -> None:
        self._tally, self._start, self._sizes = tally, span[0], np.zeros(span[1] - span[0])
        self._centroids = np.zeros((len(self._sizes), n_features))

    def _own(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = np.flatnonzero((labels >= self._start) & (labels < self._start + len(self._sizes)))
        return places, labels[places].astype(np.int64) - self._start

    def add(self, points: np.ndarray, rows: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> None:
        places, own = self._own(labels)
        add_rows(points, places, own, weights[places], self._centroids, self._sizes)

    def settle(self) -> None:
        self._centroids /= self._sizes[:, None]

    def measure(self, points: np.ndarray, rows: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> None:
        places, own = self._own(labels)
        squared = np.empty(len(places))
        _measure(points, places, own, self._centroids, squared)
        self._tally.offer(own + self._start, rows[places], squared, weights[places])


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
            budget = Budget(Demand(0), limits.work_bytes // 2, limits.work_bytes, 1, limited=True)
            session = Session(Options(), budget, Threads(1, 1), writing=Run(Folder.at(directory)))
            tally.absorb(_tally_sorted(session, rows, cut, limits.block_rows(rows), most))
    return tallies


def _two_passes(blocks: Callable[[], Iterator[_Block]], parts: list[_Centroids], threads: int) -> None:
    def run(step: Callable[..., None]) -> None:
        for *block, labels in blocks():
            calls = [partial(step, part, *block, own) for part, own in zip(parts, labels, strict=True)]
            map_threads(lambda call: call(), calls, min(threads, len(calls)))

    run(_Centroids.add)
    for part in parts:
        part.settle()
    run(_Centroids.measure)


def _stored_blocks(rows: Rows, cuts: Sequence[Grouping], limits: Limits) -> Iterator[_Block]:
    for start, points in blocks_of(rows, limits.block_rows(rows)):
        stop = start + len(points)
        weights = cuts[0].weights.read(start, stop).astype(np.float64)
        yield as_points(points), np.arange(start, stop), weights, [cut.of_range(start, stop) for cut in cuts]


def tally_on_workers(session: Session, rows: Rows, cut: Grouping) -> Tally:
    """With few clusters their sums travel and the rows stay. With many, the rows travel to their clusters' tasks."""
    (n_rows, width), block_rows = rows.shape, Limits(session.budget.task_bytes, 1).block_rows(rows)
    if cut.n_groups * _ROWS_PER_SUM > block_rows:
        most = session.budget.task_bytes // 2 // (8 * width + 8)
        return _tally_sorted(session, rows, cut, block_rows, max(1, min(most, cut.n_groups * block_rows // n_rows)))
    spans, step, folder = (
        row_ranges(n_rows, block_rows),
        -(-cut.n_groups // _SUMMING_TASKS),
        session.scratch("centroids"),
    )
    centroids = Array.new(folder / "means", (cut.n_groups, width), np.float64, step)
    shuffle = Shuffle.of(
        folder / "sent", centroids.n_chunks, label=np.int64, size=np.float64, total=(np.float64, (width,))
    )
    sent = session.compute("sum", _send_sums, [(rows, cut, *span, step, shuffle) for span in spans])
    inboxes = shuffle.deliver(session, "sum", sent)
    session.compute("centroids", _average, [(inbox, at * step, centroids) for at, inbox in enumerate(inboxes)])
    tally = Tally(cut.n_groups)
    for part in session.stream("centres", _measure_range, [(rows, cut, *span, centroids) for span in spans]):
        tally.absorb(part)
    return tally


def _labelled(cut: Grouping, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places in this range of the rows that are no noise, their clusters and their weights."""
    labels = cut.of_range(start, stop).astype(np.int64)
    return np.flatnonzero(labels >= 0), labels[labels >= 0], cut.weights.read(start, stop)[labels >= 0].astype(float)


def _send_sums(rows: Rows, cut: Grouping, start: int, stop: int, step: int, shuffle: Shuffle) -> Sent:
    places, labels, weights = _labelled(cut, start, stop)
    clusters, own = np.unique(labels, return_inverse=True)
    totals, sizes = np.zeros((len(clusters), rows.shape[1])), np.zeros(len(clusters))
    add_rows(as_points(rows.read(start, stop)), places, own, weights, totals, sizes)
    return shuffle.send(start, clusters // step, label=clusters, size=sizes, total=totals)


def _average(inbox: Inbox, first: int, centroids: Array) -> None:
    count = min(centroids.chunk_rows, len(centroids) - first)
    totals, sizes = np.zeros((count, centroids.shape[1])), np.zeros(count)
    for batch in inbox.batches():
        np.add.at(totals, batch["label"] - first, batch["total"])
        np.add.at(sizes, batch["label"] - first, batch["size"])
    centroids.write(first, totals / sizes[:, None])


def _measure_range(rows: Rows, cut: Grouping, start: int, stop: int, centroids: Array) -> Tally:
    (places, labels, weights), tally = _labelled(cut, start, stop), Tally(cut.n_groups)
    squared = np.empty(len(places))
    _measure(as_points(rows.read(start, stop)), places, labels, centroids.read(), squared)
    tally.offer(labels, start + places, squared, weights)
    return tally


def _tally_sorted(session: Session, rows: Rows, cut: Grouping, block_rows: int, step: int) -> Tally:
    """Sends the rows of each range of `step` clusters to a task."""
    spans, point = row_ranges(cut.n_groups, step), (rows.dtype, rows.shape[1:])
    columns = {"id": np.int64, "weight": np.float64, "label": np.int64, "point": point}
    shuffle = Shuffle.of(session.scratch("sort") / "sent", len(spans), **columns)
    tasks = [(rows, cut, *span, step, shuffle) for span in row_ranges(rows.shape[0], block_rows)]
    inboxes = shuffle.deliver(session, "sort", session.compute("sort", _send_rows, tasks))
    parts = session.stream(
        "centres", _tally_inbox, [(inbox, span[1] - span[0]) for inbox, span in zip(inboxes, spans, strict=True)]
    )
    tally = Tally(cut.n_groups)
    for (first, _), part in zip(spans, parts, strict=True):
        tally.absorb(part, first)
    return tally


def _send_rows(rows: Rows, cut: Grouping, start: int, stop: int, step: int, shuffle: Shuffle) -> Sent:
    labels, points = cut.of_range(start, stop).astype(np.int64), as_points(rows.read(start, stop))
    places = np.flatnonzero(labels >= 0)
    columns: dict[str, Any] = {
        "id": np.arange(start, stop),
        "weight": cut.weights.read(start, stop),
        "label": labels % step,
    }
    return shuffle.send(start, labels[places] // step, places, point=points, **columns)


def _tally_inbox(inbox: Inbox, n_clusters: int) -> Tally:
    tally = Tally(n_clusters)
    _two_passes(partial(_inbox_blocks, inbox), [_Centroids(tally, (0, n_clusters), inbox.record["point"].shape[0])], 1)
    return tally


def _inbox_blocks(inbox: Inbox) -> Iterator[_Block]:
    return ((batch["point"].copy(), batch["id"], batch["weight"], [batch["label"]]) for batch in inbox.batches())


@lean_kernel
def _measure(
    points: np.ndarray, places: np.ndarray, clusters: np.ndarray, centroids: np.ndarray, squared: np.ndarray
) -> None:
    for at in range(len(places)):
        squared[at] = squared_distance(points, places[at], centroids, clusters[at])
