"""The nodes of a level as tasks read them: piece by piece, or a chosen few."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rsdask.inputs.source import Rows
from rsdask.neighbours import sizing
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.store.arrays import Array, row_ranges


@dataclass(frozen=True)
class Nodes:
    """searched : bool, one for each row, false for later copies of a row; None if every row is searched."""

    rows: Rows
    piece_rows: int
    searched: Array | None
    n_searched: int

    @classmethod
    def of(cls, session: Session, rows: Rows, searched: Array | None = None) -> "Nodes":
        row_bytes = rows.shape[1] * rows.dtype.itemsize
        n_searched = rows.shape[0] if searched is None else sum(map(np.count_nonzero, searched.chunks()))
        piece_rows = sizing.piece_rows(row_bytes, session.budget.task_bytes, session.options)
        return cls(rows, piece_rows, searched, int(n_searched))

    @property
    def n_rows(self) -> int:
        return self.rows.shape[0]

    @property
    def n_features(self) -> int:
        return self.rows.shape[1]

    @property
    def row_bytes(self) -> int:
        return self.n_features * self.rows.dtype.itemsize

    def ranges(self) -> list[tuple[int, int]]:
        return row_ranges(self.n_rows, self.piece_rows)

    def pieces(self, start: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(points, ids) of the searched nodes, a piece at a time."""
        for first, last in row_ranges(stop, self.piece_rows, start):
            if self.searched is None:
                yield self.rows.read(first, last), np.arange(first, last)
            elif len(places := np.flatnonzero(self.searched.read(first, last))):
                yield self.rows.read(first, last)[places], places + first

    def load(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """(points, ids) of the searched nodes in a range."""
        if self.searched is None and stop - start <= self.piece_rows:
            return next(self.pieces(start, stop))
        most = min(stop - start, self.n_searched)
        points, ids, count = np.empty((most, self.n_features), self.rows.dtype), np.empty(most, np.int64), 0
        for piece, piece_ids in self.pieces(start, stop):
            points[count : count + len(piece)], ids[count : count + len(piece)] = piece, piece_ids
            count += len(piece)
        return points[:count], ids[:count]

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The ascending ids of a uniform sample of the searched nodes."""
        ranks = np.sort(rng.choice(self.n_searched, min(count, self.n_searched), replace=False))
        if self.searched is None:
            return ranks
        chosen, start = [], 0
        for chunk in self.searched.chunks():
            ids = np.flatnonzero(chunk) + start
            chosen.append(ids[ranks[(ranks >= 0) & (ranks < len(ids))]])
            ranks, start = ranks - len(ids), start + len(chunk)
        return np.concatenate(chosen)

    def shuffle(self, session: Session, stage: str, n_destinations: int, **more: object) -> Shuffle:
        """A shuffle of "point" and "id"."""
        point = (self.rows.dtype, (self.n_features,))
        return Shuffle.of(session.scratch(stage) / "sent", n_destinations, id=np.int64, point=point, **more)

    def gather(self, session: Session, stage: str, ids: np.ndarray) -> Inbox:
        """Collect the rows with these ascending ids in the store, where a task can read them."""
        shuffle = self.shuffle(session, stage, 1)
        _, starts = np.unique(ids // self.piece_rows, return_index=True)
        tasks = [(self.rows, shuffle, wanted) for wanted in np.split(ids, starts[1:])]
        return shuffle.deliver(session, stage, session.map(f"{stage}/sample", _send_rows, tasks))[0]


def _send_rows(rows: Rows, shuffle: Shuffle, ids: np.ndarray) -> Sent:
    first = int(ids[0])
    points = rows.read(first, int(ids[-1]) + 1)[ids - first]
    return shuffle.send(first, np.zeros(len(ids), np.int32), id=ids, point=points)
