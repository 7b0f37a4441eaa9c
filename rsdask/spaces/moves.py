"""Where the rows of a level go, to form roots, centroids or a selection.

It is kept in scratch space, so that the coordinator never holds it and a task reads only its own range.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rsdask.core.level import id_dtype
from rsdask.inputs.source import Rows
from rsdask.neighbours.nodes import Nodes
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.spaces.clusters import cluster_sizes, supporting_nodes
from rsdask.store.arrays import Array, rechunked, row_ranges, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.run import level_part
from rsdask.store.weights import Weights

_NOWHERE = -1
# Tasks of wide rows take few of them, and each reads a whole chunk.
_MOST_CHUNK_ROWS = 2**16


@dataclass(frozen=True)
class Moves:
    """places : shape (n_nodes, 1 or 2). The places, of `n_places`, to which each node goes.
    weights : one for each node, or one for all.
    slots : the rows in a node, and so in a place. stride : of the rows at the places, one in so many is kept.
    """

    places: Array
    n_places: int
    weights: Array | float = 1.0
    slots: int = 1
    stride: int = 1

    @property
    def n_targets(self) -> int:
        return self.n_places * self.slots // self.stride

    def within(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Among these rows: the ascending ones that move, their target rows, and their weights."""
        span, rows = (start // self.slots, -(-stop // self.slots)), np.arange(start, stop)
        places = self.places.read(*span)[rows // self.slots - span[0]]
        sources = rows[np.nonzero(places != _NOWHERE)[0]]
        targets = places[places != _NOWHERE].astype(np.int64) * self.slots + sources % self.slots
        sources, targets = sources[targets % self.stride == 0], targets[targets % self.stride == 0] // self.stride
        if isinstance(self.weights, Array):
            return sources, targets, self.weights.read(*span)[sources // self.slots - span[0]]
        return sources, targets, np.full(len(sources), self.weights)


def to_roots(session: Session, number: int, stage: str, side_by_side: bool = False) -> Moves:
    """Both supporting nodes of each root go to one place, at half weight, or else to a place each."""
    record = session.run.level_record(number)
    n_nodes, n_clusters = record["n_nodes"], record["n_clusters"]
    chunks: Iterable[np.ndarray] = supporting_nodes(session.run, number)
    if not side_by_side:
        return Moves(_saved(session, f"{stage}/places", (n_nodes, 2), id_dtype(n_nodes), chunks), n_clusters, 0.5)
    chunks = (np.where(roots < 0, _NOWHERE, 2 * roots.astype(np.int64) + [0, 1]) for roots in chunks)
    return Moves(_saved(session, f"{stage}/places", (n_nodes, 2), id_dtype(2 * n_nodes), chunks), 2 * n_clusters)


def to_centroids(session: Session, groups: np.ndarray, sizes: np.ndarray, stage: str) -> Moves:
    """Clusters of these sizes go to their groups, each by its share of the rows."""
    totals = np.zeros(int(groups.max()) + 1)
    np.add.at(totals, groups, sizes)
    spans = [slice(*span) for span in row_ranges(len(groups), rows_per_chunk(()))]
    places = _saved(session, f"{stage}/places", (len(groups), 1), groups.dtype, (groups[at, None] for at in spans))
    shares = _saved(
        session, f"{stage}/shares", groups.shape, np.dtype(float), (sizes[at] / totals[groups[at]] for at in spans)
    )
    return Moves(places, len(totals), shares)


def rows_to_centroids(session: Session, groups: np.ndarray, stage: str) -> Moves:
    """The same for the input's rows, given the group of each cluster of level 1."""
    totals, n_rows = np.bincount(groups, cluster_sizes(session.run, 1)), session.run.level_record(1)["n_nodes"]
    places = (own[:, None] for own in groups_of_rows(session, groups))
    weights, parent = Weights.as_copies(session.run), session.run.array(level_part(1), "parent")
    shares = (weights.read(*at) / totals[groups[parent.read(*at)]] for at in parent.spans())
    return Moves(
        _saved(session, f"{stage}/places", (n_rows, 1), groups.dtype, places),
        len(totals),
        _saved(session, f"{stage}/shares", (n_rows,), np.dtype(float), shares),
    )


def groups_of_rows(session: Session, groups: np.ndarray) -> Iterator[np.ndarray]:
    return (groups[parent] for parent in session.run.array(level_part(1), "parent").chunks())


def to_selection(session: Session, stage: str, n_rows: int, chosen: Iterable[np.ndarray]) -> Moves:
    """The chosen rows close ranks. chosen : for consecutive chunks of rows, which of them are."""
    n_chosen = 0

    def ranks() -> Iterator[np.ndarray]:
        nonlocal n_chosen
        for mask in chosen:
            first, n_chosen = n_chosen, n_chosen + int(np.count_nonzero(mask))
            yield np.where(mask, first + np.cumsum(mask) - 1, _NOWHERE)[:, None]

    places = _saved(session, f"{stage}/places", (n_rows, 1), id_dtype(n_rows), ranks())
    return Moves(places, n_chosen)


def gather_rows(session: Session, stage: str, folder: Folder, rows: Rows, moves: Moves) -> Array:
    """Write the moves' targets to `folder`. Each gets one dense row."""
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


def _saved(session: Session, stage: str, shape: tuple[int, ...], dtype: np.dtype, parts: Iterable[np.ndarray]) -> Array:
    array = Array.new(session.scratch(stage), shape, dtype, min(_MOST_CHUNK_ROWS, rows_per_chunk(shape[1:]))).create()
    array.write_chunks(rechunked(parts, array.chunk_rows))
    return array
