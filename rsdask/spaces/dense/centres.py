"""The row nearest each cluster's centroid, in two passes: one sums the cluster's rows, and one measures them."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from rsdask.core.totals import add_rows
from rsdask.inputs.source import Rows
from rsdask.runtime.executors import Threads
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.lists import as_points
from rsdask.search.residuals import paired_squared_distances
from rsdask.spaces.queries import Grouping, Limits, Members, Tally, members_of
from rsdask.store.arrays import Array, row_ranges

# Beyond this many ranges of clusters, sorting the rows on disk costs less than reading them again for each range.
_MOST_RANGES = 4
# Sums travel only if a task's rows outnumber the clusters by this much.
_ROWS_PER_SUM = 16
_SUMMING_TASKS = 16

_Blocks = Callable[[], Iterator[Members]]


def tally_centroids(session: Session, rows: Rows, cut: Grouping, sizes: np.ndarray) -> Tally:
    """In one process, a range of clusters at a time. Tasks trade the sums of few clusters, and the rows of many."""
    (n_rows, width), n_clusters, in_task = rows.shape, len(sizes), Limits(session.budget.task_bytes, 1)
    here, block_rows = Limits.whole(session.budget), in_task.block_rows(rows)
    blocks = [
        partial(members_of, rows, block_rows, cut, (0, n_clusters), span) for span in row_ranges(n_rows, block_rows)
    ]
    ranges = row_ranges(n_clusters, _most_centroids(here, width))
    parts: Iterable[Tally]
    if isinstance(session.executor, Threads) and len(ranges) <= _MOST_RANGES:
        members = partial(members_of, rows, here.block_rows(rows), cut)
        parts = (_two_passes(partial(members, own), sizes[slice(*own)], width) for own in ranges)
    elif n_clusters * _ROWS_PER_SUM <= block_rows:
        ranges, centroids = [(0, n_clusters)] * len(blocks), _summed(session, blocks, sizes, width)
        parts = session.stream("centres", _measure_stored, [(own, centroids) for own in blocks])
    else:
        step = max(1, min(_most_centroids(in_task, width), n_clusters * block_rows // n_rows))
        ranges, inboxes = row_ranges(n_clusters, step), _sorted(session, blocks, n_clusters, step, rows.dtype, width)
        tasks = [(partial(_received, box), sizes[slice(*own)], width) for box, own in zip(inboxes, ranges, strict=True)]
        parts = session.stream("centres", _two_passes, tasks)
    tally = Tally(n_clusters)
    for (first, _), part in zip(ranges, parts, strict=True):
        tally.absorb(part, first)
    return tally


def _most_centroids(limits: Limits, width: int) -> int:
    return max(1, limits.work_bytes // 2 // (8 * width + 8))


def _two_passes(blocks: _Blocks, sizes: np.ndarray, width: int) -> Tally:
    centroids = _sums(blocks, len(sizes), width)
    centroids /= sizes[:, None]
    return _measure(blocks, centroids)


def _sums(blocks: _Blocks, n_clusters: int, width: int) -> np.ndarray:
    """In row order, so that they do not depend on the memory."""
    sums, counts = np.zeros((n_clusters, width)), np.zeros(n_clusters)
    for points, _, labels, weights in blocks():
        add_rows(as_points(points), np.arange(len(labels)), labels, weights, sums, counts)
    return sums


def _measure(blocks: _Blocks, centroids: np.ndarray) -> Tally:
    tally = Tally(len(centroids))
    for points, rows, labels, weights in blocks():
        # As NumPy's own instance of the type: with a kernel's equal one, `ufunc.at` is twenty times as slow.
        squared = paired_squared_distances(centroids, labels, as_points(points)).view(np.float64)
        tally.offer(labels, rows, squared, weights)
    return tally


def _measure_stored(blocks: _Blocks, centroids: Array) -> Tally:
    return _measure(blocks, centroids.read())


def _summed(session: Session, blocks: Iterable[_Blocks], sizes: np.ndarray, width: int) -> Array:
    """The centroids of few clusters. Each task's sums travel as if they were rows."""
    step = -(-len(sizes) // _SUMMING_TASKS)
    centroids = Array.new(session.scratch("centroids"), (len(sizes), width), np.float64, step)
    sums = [partial(_sums_as_rows, own, len(sizes), width) for own in blocks]
    inboxes = enumerate(_sorted(session, sums, len(sizes), step, centroids.dtype, width))
    tasks = [(inbox, sizes[at * step :][:step], centroids, at * step) for at, inbox in inboxes]
    session.compute("centroids", _average, tasks)
    return centroids


def _sums_as_rows(blocks: _Blocks, n_clusters: int, width: int) -> Iterator[Members]:
    sums = _sums(blocks, n_clusters, width)
    present = np.flatnonzero(sums.any(axis=1))
    yield Members(sums[present], present, present, np.ones(len(present)))


def _average(inbox: Inbox, sizes: np.ndarray, centroids: Array, first: int) -> None:
    centroids.write(first, _sums(partial(_received, inbox), len(sizes), centroids.shape[1]) / sizes[:, None])


def _sorted(
    session: Session, blocks: Iterable[_Blocks], n_clusters: int, step: int, dtype: np.dtype, width: int
) -> list[Inbox]:
    """The rows of each range of `step` clusters. Each of `blocks` gives one block at the most."""
    columns = {"id": np.int64, "label": np.int64, "weight": np.float64, "point": (dtype, (width,))}
    shuffle = Shuffle.of(session.scratch("sort") / "sent", -(-n_clusters // step), **columns)
    sent = session.compute("sort", _send, [(at, own, step, shuffle) for at, own in enumerate(blocks)])
    return shuffle.deliver(session, "sort", sent)


def _send(sender: int, blocks: _Blocks, step: int, shuffle: Shuffle) -> Sent:
    for points, rows, labels, weights in blocks():
        return shuffle.send(sender, labels // step, id=rows, label=labels % step, weight=weights, point=points)
    return []


def _received(inbox: Inbox) -> Iterator[Members]:
    return (
        Members(batch["point"], batch["id"], batch["label"].copy(), batch["weight"].copy()) for batch in inbox.batches()
    )
