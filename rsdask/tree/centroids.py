"""For dense rows: each row's squared distance to its cluster's centroid, in two passes."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.core.totals import add_rows
from rsdask.inputs.source import Rows
from rsdask.options import Options
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.executors import Threads
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Shuffle
from rsdask.search.lists import as_points, map_threads, squared_distance
from rsdask.store.arrays import row_ranges
from rsdask.store.folder import Folder
from rsdask.store.run import Run
from rsdask.tree.limits import Limits, blocks_of
from rsdask.tree.stored import Cut
from rsdask.tree.tally import Tally

# Beyond this many ranges of clusters, sorting the rows on disk costs less than reading them again for each range.
MOST_RANGES = 4

# Points, their rows, and their labels under each cut.
_Block = tuple[np.ndarray, np.ndarray, list[np.ndarray]]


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


def tally_centroids(rows: Rows, cuts: Sequence[Cut], limits: Limits) -> list[Tally]:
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
            for span, parcel in zip(spans, _sorted_on_disk(rows, cut, most, limits, Folder.at(directory)), strict=True):
                _two_passes(partial(_parcel_blocks, parcel), [_Centroids(tally, span, width)], 1)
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


def _stored_blocks(rows: Rows, cuts: Sequence[Cut], limits: Limits) -> Iterator[_Block]:
    for start, points in blocks_of(rows, limits.block_rows(rows)):
        stop = start + len(points)
        yield as_points(points), np.arange(start, stop), [cut.of_range(start, stop) for cut in cuts]


def _sorted_on_disk(rows: Rows, cut: Cut, step: int, limits: Limits, folder: Folder) -> list[Inbox]:
    """The rows of each range of `step` clusters."""
    point = rows.dtype, rows.shape[1:]
    shuffle = Shuffle.of(folder, -(-cut.n_groups // step), id=np.int64, label=np.int64, point=point)
    receipts = []
    for points, ids, (labels,) in _stored_blocks(rows, [cut], limits):
        places = np.flatnonzero(labels >= 0)
        receipts.append(shuffle.send(int(ids[0]), labels[places] // step, places, id=ids, label=labels, point=points))
    budget = Budget(Demand(0), limits.work_bytes // 2, limits.work_bytes, 1, limited=True)
    return shuffle.deliver(Session(Options(), budget, Threads(1, 1), writing=Run(folder)), "sort", receipts)


def _parcel_blocks(parcel: Inbox) -> Iterator[_Block]:
    return ((batch["point"].copy(), batch["id"], [batch["label"]]) for batch in parcel.batches())


@lean_kernel
def _measure(
    points: np.ndarray, places: np.ndarray, clusters: np.ndarray, centres: np.ndarray, squared: np.ndarray
) -> None:
    for at in range(len(places)):
        squared[at] = squared_distance(points, places[at], centres, clusters[at])
