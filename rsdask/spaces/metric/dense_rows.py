"""Dense rows under another metric: as the metric wants them, checked, and moved into sets."""

from dataclasses import dataclass

import numpy as np

from rsdask.core.metrics import canonical
from rsdask.errors import InputError
from rsdask.inputs.source import Rows
from rsdask.neighbours.nodes import Nodes
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.spaces.moves import Moves
from rsdask.store.arrays import Array, rows_per_chunk
from rsdask.store.folder import Folder


def packed_bytes(rows: np.ndarray, metric: str | None) -> np.ndarray:
    """Signed bytes are written in two ways, which differ in the top bit. Only hamming is the same under both."""
    if rows.dtype != np.uint8:
        rows = rows.astype(np.float64)
        if (wrong := (rows < -128) | (rows > 255) | (rows != np.round(rows))).any():
            raise InputError(
                f"--packed-bits takes bytes, but the rows hold {rows[wrong][0]:g}.",
                "Give wider integers as rows.view(numpy.uint8). If the values are not packed bits, leave out the flag.",
            )
        if metric == "jaccard" and (rows < 0).any():
            raise InputError(
                "The bytes are signed, so it is not known which of their bits are set, and jaccard depends on that.",
                "Give unsigned bytes: add 128 if it was subtracted, or else take rows.view(numpy.uint8).",
            )
        rows = rows.astype(np.int16).astype(np.uint8)
    return np.require(rows, requirements=["C", "W", "A"])


@dataclass(frozen=True)
class CanonicalRows:
    rows: Rows
    metric: str | None
    packed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape

    @property
    def dtype(self) -> np.dtype:
        return self.convert(np.arange(2, dtype=self.rows.dtype)[None]).dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.convert(self.rows.read(start, stop))

    def convert(self, values: np.ndarray) -> np.ndarray:
        return (packed_bytes if self.packed else canonical)(values, self.metric)


def gather_rows(session: Session, stage: str, folder: Folder, rows: Rows, moves: Moves) -> Array:
    """Write the moves' targets to `folder`. Each gets one row."""
    nodes = Nodes.of(session, rows)
    step = nodes.part_rows
    chunk_rows = min(step, max(1, rows_per_chunk(rows.shape[1:]) // 8))
    gathered = Array.new(folder, (moves.n_targets, rows.shape[1]), rows.dtype, chunk_rows).create()
    shuffle = nodes.shuffle(session, stage, -(-moves.n_targets // step))
    tasks = [(rows, span, moves, step, shuffle) for span in nodes.ranges()]
    inboxes = shuffle.deliver(session, stage, session.map(f"{stage}/collect", _send, tasks))
    session.map(f"{stage}/roots", _place, [(inbox, at * step, gathered) for at, inbox in enumerate(inboxes)])
    return gathered


def _send(rows: Rows, span: tuple[int, int], moves: Moves, step: int, shuffle: Shuffle) -> Sent:
    sources, targets, _ = moves.within(*span)
    if not len(sources):
        return []
    first = int(sources[0])
    points = rows.read(first, int(sources[-1]) + 1)[sources - first]
    return shuffle.send(first, targets // step, id=targets, point=points)


def _place(inbox: Inbox, start: int, gathered: Array) -> None:
    points, ids = inbox.columns("point", "id")
    gathered.write(start, points[np.argsort(ids)])
