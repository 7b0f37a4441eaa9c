"""The nodes of a level as tasks read them: in parts of a fixed size, from the input or from a shuffle's codes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from rsdask.core.scaling import Transform
from rsdask.inputs.source import Rows
from rsdask.neighbours import sizing
from rsdask.neighbours.copies import Copies
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Shuffle
from rsdask.search.lists import as_points, kernel_dtype
from rsdask.store.arrays import Array, row_ranges

# A task reads at least this many of an input's own row groups or chunks, since it may need one more at either end.
_GRANULES_A_TASK = 4


class PointBatch(NamedTuple):
    """points : as they are compared. ids : int64, ascending. stored : the same rows as they were read.

    is_home, shares : for rows from a shuffle, as in `Visits`. None for rows from the input.
    """

    points: np.ndarray
    ids: np.ndarray
    stored: np.ndarray
    is_home: np.ndarray | None = None
    shares: np.ndarray | None = None


class Part(Protocol):
    """Picklable. Parts are set by the data's shape and the budget alone, so results may depend on their bounds."""

    @property
    def name(self) -> str: ...

    def read(self) -> PointBatch: ...

    def codes(self) -> tuple[np.ndarray, np.ndarray]:
        """The bytes of each row that is at home here, as they are stored, and the rows' ids."""


@dataclass(frozen=True)
class Region:
    """All nodes of a level, or those that a first step of routing has sent to one place."""

    parts: Sequence[Part]
    n_rows: int
    part_rows: int
    least_task_rows: int = 0

    def shares(self, least_rows: int = 0) -> list[Sequence[Part]]:
        """Consecutive parts for each task."""
        step = max(1, -(-max(least_rows, self.least_task_rows) // self.part_rows))
        return [self.parts[start : start + step] for start in range(0, len(self.parts), step)]


def map_shares(
    session: Session,
    stage: str,
    function: Callable[..., Any],
    regions: Sequence[Region],
    arguments: Sequence[tuple[Any, ...]],
    least_rows: int = 0,
) -> list[list[Any]]:
    """For each region, the results of `function(parts, *its arguments)`, which returns a list, end to end."""
    tasks = [(at, share) for at, region in enumerate(regions) for share in region.shares(least_rows)]
    # A resumed run may find its input chunked in another way, and must not take these tasks for its own.
    above, _, name = stage.rpartition("/")
    named = f"{above}/{len(tasks)}-tasks/{name}"
    found = session.map(named, function, [(share, *arguments[at]) for at, share in tasks])
    results: list[list[Any]] = [[] for _ in regions]
    for (at, _), result in zip(tasks, found, strict=True):
        results[at] += result
    return results


@dataclass(frozen=True)
class Nodes:
    """rows : as stored; `transform` gives the points. counts : as in `Copies`; rows with a count of 0 are left out."""

    rows: Rows
    part_rows: int
    n_searched: int
    counts: Array | None = None
    transform: Transform = field(default_factory=Transform)

    @classmethod
    def of(
        cls, session: Session, rows: Rows, copies: Copies | None = None, transform: Transform | None = None
    ) -> "Nodes":
        transform = transform or Transform()
        part_rows = sizing.range_rows(rows.shape[1] * point_dtype(rows.dtype, transform).itemsize, session)
        if copies is None:
            return cls(rows, part_rows, rows.shape[0], None, transform)
        return cls(rows, part_rows, rows.shape[0] - copies.n_copies, copies.counts, transform)

    @property
    def n_rows(self) -> int:
        return self.rows.shape[0]

    @property
    def n_features(self) -> int:
        return self.rows.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return point_dtype(self.rows.dtype, self.transform)

    def ranges(self) -> list[tuple[int, int]]:
        return row_ranges(self.n_rows, self.part_rows)

    def region(self) -> Region:
        parts = [RowRange(self, start, stop) for start, stop in self.ranges()]
        return Region(parts, self.n_searched, self.part_rows, _GRANULES_A_TASK * getattr(self.rows, "granule_rows", 0))

    def batches(self, start: int, stop: int) -> Iterator[PointBatch]:
        return (RowRange(self, *span).read() for span in row_ranges(stop, self.part_rows, start))

    def load(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """(points, ids) of the searched nodes in a range."""
        if stop - start <= self.part_rows:
            return RowRange(self, start, stop).read()[:2]
        most = min(stop - start, self.n_searched)
        points, ids, count = np.empty((most, self.n_features), self.dtype), np.empty(most, np.int64), 0
        for batch in self.batches(start, stop):
            span = slice(count, count := count + len(batch.ids))
            points[span], ids[span] = batch.points, batch.ids
        return points[:count], ids[:count]

    def shuffle(self, session: Session, stage: str, n_destinations: int, **more: object) -> Shuffle:
        """A shuffle of "point" and "id"."""
        point = (self.dtype, (self.n_features,))
        return Shuffle.of(session.scratch(stage) / "sent", n_destinations, id=np.int64, point=point, **more)


def point_dtype(stored: np.dtype, transform: Transform) -> np.dtype:
    return np.dtype(transform.dtype) if transform.changes_rows else kernel_dtype(stored)


@dataclass(frozen=True)
class RowRange:
    """A `Part` of the rows as they are stored."""

    nodes: Nodes
    start: int
    stop: int

    @property
    def name(self) -> str:
        return str(self.start)

    def read(self) -> PointBatch:
        stored, ids = self._stored()
        return PointBatch(as_points(self.nodes.transform.apply(stored)), ids, stored)

    def codes(self) -> tuple[np.ndarray, np.ndarray]:
        stored, ids = self._stored()
        return np.ascontiguousarray(stored).view(np.uint8), ids

    def _stored(self) -> tuple[np.ndarray, np.ndarray]:
        nodes, ids = self.nodes, np.arange(self.start, self.stop)
        stored = nodes.rows.read(self.start, self.stop)
        if nodes.counts is not None and not (counts := nodes.counts.read(self.start, self.stop)).all():
            stored, ids = stored[counts > 0], ids[counts > 0]
        return stored, ids
