"""A weighted graph too large for the coordinator: kept in the store in pieces, and contracted by workers.

Weights are whole numbers, so their sums are exact and no result depends on how the graph is cut into pieces.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rsdask.core.graph import Graph, best_neighbours, sum_rows
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.folder import Folder

# What a task holds for each entry of a piece while it sums or sends it, and for each node of the whole graph.
ENTRY_BYTES = 96
NODE_BYTES = 16
_MOST_ENTRIES = 2**21
_ROWS = ("starts", "neighbours", "weights")

CompressedRows = tuple[np.ndarray, np.ndarray, np.ndarray]
# Makes the tasks that send a graph's entries, given where to send them.
Senders = Callable[["Outbox"], list[Sent]]


def piece_entries(session: Session) -> int:
    """The entries that a task handles at a time. --block-rows bounds them too, so that small data can have many."""
    entries = min(_MOST_ENTRIES, session.budget.task_bytes // 2 // ENTRY_BYTES)
    return min(entries, 64 * (session.options.block_rows or entries))


@dataclass(frozen=True)
class Outbox:
    """Sends entries to the pieces that own their sources."""

    shuffle: Shuffle
    bounds: np.ndarray

    def send(self, sender: str | int, source: np.ndarray, target: np.ndarray, weight: np.ndarray) -> Sent:
        piece = np.searchsorted(self.bounds, source, "right") - 1
        return self.shuffle.send(sender, piece, source=source, target=target, weight=weight)


@dataclass(frozen=True)
class Pieces:
    """Piece i holds, as compressed rows, the nodes from bounds[i] up to bounds[i + 1]."""

    folder: Folder
    bounds: list[int]
    n_entries: int

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def rows(self, piece: int) -> CompressedRows:
        starts, neighbours, weights = (self._read(piece, name) for name in _ROWS)
        return starts, neighbours, weights

    def degrees(self) -> np.ndarray:
        return np.concatenate([np.diff(self._read(piece, "starts")) for piece in range(len(self))])

    def received_weights(self) -> np.ndarray:
        """For each node, the weight of all entries that were sent to it, loops included."""
        return np.concatenate([self._read(piece, "received") for piece in range(len(self))])

    def load(self, volumes: np.ndarray) -> Graph:
        neighbours, weights = (np.concatenate([self._read(at, name) for at in range(len(self))]) for name in _ROWS[1:])
        return Graph(np.concatenate([[0], np.cumsum(self.degrees())]), neighbours, weights, volumes)

    def remove(self) -> None:
        """Free the space, but keep the stage's marker, which a resumed run reads."""
        for piece in range(len(self)):
            (self.folder / str(piece)).remove()

    def _read(self, piece: int, name: str) -> np.ndarray:
        # Kernels are compiled for writable arrays.
        return np.require(Array.open(self.folder / str(piece) / name).read(), requirements="W")


def gather_pieces(session: Session, stage: str, expect: Callable[[str], tuple[np.ndarray, Senders]]) -> Pieces:
    """Sum the entries that tasks send into a graph under `stage`. Resumable.

    expect : given a stage to work under, returns about how many entries each node will get, and the senders.
    """
    folder, limit = session.scratch(stage), piece_entries(session)

    def gather(work: str) -> tuple[list[int], int]:
        expected, senders = expect(work)
        bounds = [0, *(np.flatnonzero(np.diff(np.cumsum(expected + 1) // limit)) + 1).tolist(), len(expected)]
        columns = {"source": np.int32, "target": np.int32, "weight": np.float64}
        shuffle = Shuffle.of(session.scratch(work) / "entries", len(bounds) - 1, **columns)
        inboxes = shuffle.deliver(session, work, senders(Outbox(shuffle, np.array(bounds))))
        tasks = [
            (inbox, first, stop, bounds[-1], limit, folder / str(piece))
            for piece, (inbox, (first, stop)) in enumerate(zip(inboxes, pairwise(bounds), strict=True))
        ]
        return bounds, sum(session.map(f"{work}/sum", _sum_inbox, tasks))

    return Pieces(folder, *session.once(stage, gather))


def _sum_inbox(inbox: Inbox, first: int, stop: int, n_nodes: int, limit: int, folder: Folder) -> int:
    """A hub may be sent any number of entries, so they are added a slice at a time."""
    starts, neighbours, weights = np.zeros(stop - first + 1, np.int64), np.zeros(0, np.int32), np.zeros(0)
    nodes, received = np.arange(n_nodes, dtype=np.int32), np.zeros(stop - first)
    for low, high in row_ranges(len(inbox), limit + limit // 4):
        source, target, weight = inbox.columns("source", "target", "weight", spans=[(low, high)])
        received += np.bincount(source - first, weight, stop - first)
        # Each new entry is a row of its own, after the rows summed so far.
        starts = np.concatenate([starts, np.arange(starts[-1] + 1, starts[-1] + 1 + len(source))])
        neighbours, weights = np.concatenate([neighbours, target]), np.concatenate([weights, weight])
        source = np.concatenate([nodes[first:stop], source])
        del target, weight
        starts, neighbours, weights = sum_rows(starts, neighbours, weights, source, nodes, first, stop)
    arrays: list[np.ndarray] = [starts, neighbours, weights, received]
    for name, values in zip((*_ROWS, "received"), arrays, strict=True):
        Array.save(folder / name, values)
    return len(neighbours)


def best_links(session: Session, stage: str, pieces: Pieces, volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`best_neighbours` for every node."""
    stored = Array.save(session.scratch(stage) / "volumes", volumes)
    tasks = [(pieces, piece, stored, session.options.seed) for piece in range(len(pieces))]
    links, costs = zip(*session.compute(f"{stage}/link", _link_piece, tasks), strict=True)
    return np.concatenate(links), np.concatenate(costs)


def _link_piece(pieces: Pieces, piece: int, volumes: Array, seed: int) -> tuple[np.ndarray, np.ndarray]:
    return best_neighbours(*pieces.rows(piece), np.array(volumes.read()), pieces.bounds[piece], seed)


def contract(session: Session, stage: str, pieces: Pieces, labels: np.ndarray) -> Pieces:
    """The graph of the groups that `labels` numbers."""

    def expect(work: str) -> tuple[np.ndarray, Senders]:
        stored = Array.save(session.scratch(work) / "labels", labels)

        def senders(outbox: Outbox) -> list[Sent]:
            tasks = [(pieces, piece, stored, outbox) for piece in range(len(pieces))]
            return session.map(f"{work}/contract", _send_relabelled, tasks)

        return np.bincount(labels, pieces.degrees()), senders

    return gather_pieces(session, stage, expect)


def _send_relabelled(pieces: Pieces, piece: int, stored: Array, outbox: Outbox) -> Sent:
    labels, (starts, neighbours, weights) = stored.read(), pieces.rows(piece)
    source = np.repeat(labels[pieces.bounds[piece] : pieces.bounds[piece + 1]], np.diff(starts))
    target = labels[neighbours]
    between = source != target
    return outbox.send(piece, source[between], target[between], weights[between])
