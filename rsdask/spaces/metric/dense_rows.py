"""Dense rows under another metric: as the metric wants them, checked, and moved into sets."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rsdask.core.metrics import canonical
from rsdask.inputs.source import Rows
from rsdask.neighbours.nodes import Nodes
from rsdask.runtime.costs import StageCost, shuffle_cost
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.store.arrays import Array, rows_per_chunk
from rsdask.store.folder import Folder


@dataclass(frozen=True)
class CanonicalRows:
    rows: Rows
    metric: str | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape

    @property
    def dtype(self) -> np.dtype:
        return canonical(np.arange(2, dtype=self.rows.dtype)[None], self.metric).dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        return canonical(self.rows.read(start, stop), self.metric)


def gather_rows(session: Session, stage: str, folder: Folder, rows: Rows, sources: np.ndarray) -> Array:
    """Write the rows `sources` to `folder`, in that order."""
    nodes = Nodes.of(session, rows)
    step = nodes.part_rows
    chunk_rows = min(step, max(1, rows_per_chunk(rows.shape[1:]) // 8))
    gathered = Array.new(folder, (len(sources), rows.shape[1]), rows.dtype, chunk_rows).create()
    shuffle = nodes.shuffle(session, stage, -(-len(sources) // step))
    order = np.argsort(sources, kind="stable")
    bounds = np.searchsorted(sources[order], [start for start, _ in nodes.ranges()][1:])
    tasks = [(rows, sources[targets], targets, step, shuffle) for targets in np.split(order, bounds) if len(targets)]
    inboxes = shuffle.deliver(session, stage, session.map(f"{stage}/collect", _send, tasks))
    session.map(f"{stage}/roots", _place, [(inbox, at * step, gathered) for at, inbox in enumerate(inboxes)])
    return gathered


def gathering_costs(n_bytes: float, share: float, task_bytes: int) -> Iterator[StageCost]:
    """Of moving this share of so many bytes of rows into the next level's "nodes"."""
    n_parts, moved = int(8 * n_bytes / task_bytes) + 1, share * n_bytes
    yield StageCost("collect", n_parts, 3 * n_bytes / n_parts, n_bytes, frees=("graph",))
    yield shuffle_cost("moved", moved, n_parts, n_parts, task_bytes)
    yield StageCost("roots", n_parts, 3 * moved / n_parts, 0, moved, {"roots": moved}, ("moved", "nodes"))
    yield StageCost("roots", 0, keeps={"roots": 0, "nodes": moved})


def _send(rows: Rows, sources: np.ndarray, targets: np.ndarray, step: int, shuffle: Shuffle) -> Sent:
    first = int(sources[0])
    points = rows.read(first, int(sources[-1]) + 1)[sources - first]
    return shuffle.send(first, targets // step, id=targets, point=points)


def _place(inbox: Inbox, start: int, gathered: Array) -> None:
    points, ids = inbox.columns("point", "id")
    gathered.write(start, points[np.argsort(ids)])
