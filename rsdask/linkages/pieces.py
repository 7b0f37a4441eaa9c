"""A weighted graph of clusters that is too large for one process: kept in the store in pieces, contracted by workers.

A piece holds the edges of the clusters that it owns, which lie near each other, so few of its edges lead elsewhere.
Weights are whole numbers, so their sums are exact, however the graph is cut into pieces.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rsdask.core.graph import Graph, distinct, places_in, sum_entries, sum_rows
from rsdask.neighbours.lookup import look_up
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.store.arrays import Array, narrowed, row_ranges
from rsdask.store.folder import Folder

# What a task holds for each entry of a piece while it sums or sends it.
ENTRY_BYTES = 96
_MOST_ENTRIES = 2**22
_MERGED = "merged"


def piece_entries(task_bytes: int, block_rows: int | None) -> int:
    """The entries that a task handles at a time. --block-rows bounds them too, so that small data can have many."""
    entries = min(_MOST_ENTRIES, task_bytes // 2 // ENTRY_BYTES)
    return min(entries, 64 * (block_rows or entries))


class GraphPiece(NamedTuple):
    """Compressed rows over `nodes`, the ascending clusters that the piece owns or borders on.

    Neighbours are places in `nodes`. A cluster of another piece has an empty row.
    """

    nodes: np.ndarray
    starts: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, source: np.ndarray, target: np.ndarray, weight: np.ndarray) -> tuple["GraphPiece", np.ndarray]:
        """Sum entries. Also returns each node's total weight, loops included."""
        nodes = distinct(np.append(distinct(source), distinct(target)))
        source = places_in(nodes, source)
        rows = sum_entries(source, places_in(nodes, target), weight, len(nodes))
        return cls(nodes, *rows), np.bincount(source, weight, len(nodes))

    @classmethod
    def load(cls, folder: Folder) -> "GraphPiece":
        # Kernels are compiled for writable arrays of these types.
        kinds = zip(cls._fields, (np.int32, np.int64, np.int32, np.float64), strict=True)
        return cls(*(np.require(Array.open(folder / name).read(), kind, "W") for name, kind in kinds))

    def save(self, folder: Folder) -> None:
        for name, values in self._replace(weights=narrowed(self.weights))._asdict().items():
            Array.save(folder / name, values)

    def graph(self, volumes: np.ndarray) -> Graph:
        return Graph(self.starts, self.neighbours, self.weights, volumes)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.repeat(self.nodes, np.diff(self.starts)), self.nodes[self.neighbours], self.weights


@dataclass(frozen=True)
class Pieces:
    """sizes : the entries in each piece."""

    folder: Folder
    sizes: list[int]

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def n_entries(self) -> int:
        return sum(self.sizes)

    def piece(self, number: int) -> GraphPiece:
        return GraphPiece.load(self.folder / number)

    def nodes(self, number: int) -> np.ndarray:
        return Array.open(self.folder / number / "nodes").read()

    def totals(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes, and the weight of all entries that were sent from each, loops included."""
        totals = Array.open(self.folder / number / "totals").read()
        return self.nodes(number)[totals > 0], totals[totals > 0]

    def save_merged(self, number: int, piece: GraphPiece) -> None:
        """Keep what merges inside a piece have left of it. Each of its nodes goes by the first of its clusters."""
        piece.save(self.folder / number / _MERGED)

    def latest(self, number: int) -> Folder:
        folder = self.folder / number
        return folder / _MERGED if folder.has(_MERGED) else folder

    def latest_nodes(self, number: int) -> np.ndarray:
        return Array.open(self.latest(number) / "nodes").read()

    def latest_degrees(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that have entries, and how many."""
        degrees = np.diff(Array.open(self.latest(number) / "starts").read()).astype(np.int32)
        return self.latest_nodes(number)[degrees > 0], degrees[degrees > 0]

    def whole(self, volumes: np.ndarray) -> Graph:
        entries = (self.piece(at).entries() for at in range(len(self)))
        source, target, weight = map(np.concatenate, zip(*entries, strict=True))
        return Graph(*sum_entries(source, target, weight, len(volumes)), volumes)

    def remove(self) -> None:
        self.folder.remove()


@dataclass(frozen=True)
class Outbox:
    """Sends entries to the pieces that own their sources. A negative weight stands for both directions."""

    shuffle: Shuffle

    @classmethod
    def of(cls, session: Session, stage: str, n_pieces: int) -> "Outbox":
        columns = {"weight": np.float32, "source": np.int32, "target": np.int32}
        return cls(Shuffle.of(session.scratch(stage) / "entries", n_pieces, **columns))

    def send_edges(
        self, sender: int, a: np.ndarray, b: np.ndarray, weight: np.ndarray, owners: tuple[np.ndarray, ...]
    ) -> Sent:
        """Each edge goes once if one piece owns both its ends, else to either. `owners` are those of `a` and `b`."""
        weight, heavy = _in_singles(weight)
        a, b, *ends = (np.append(column, column[heavy]) if len(heavy) else column for column in (a, b, *owners))
        crosses = np.flatnonzero(ends[0] != ends[1])
        signed = np.append(-weight, weight[crosses])
        signed[crosses] = weight[crosses]
        pieces = np.append(ends[0], ends[1][crosses])
        direct = int(np.bincount(pieces).argmax()) if len(pieces) else None
        source, target = np.append(a, b[crosses]), np.append(b, a[crosses])
        return self.shuffle.send(sender, pieces, direct=direct, source=source, target=target, weight=signed)

    def sum(self, session: Session, stage: str, sent: Iterable[Sent], folder: Folder) -> list[int]:
        """Write the pieces to `folder`, and return their sizes."""
        limit = piece_entries(session.budget.task_bytes, session.options.block_rows)
        tasks = [(inbox, limit, folder / at) for at, inbox in enumerate(self.shuffle.deliver(session, stage, sent))]
        return session.map(f"{stage}/sum", _sum_inbox, tasks)


def _in_singles(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positive float32 terms with the same sums: one for each weight, then more for those at the places returned."""
    singles = weights.astype(np.float32)
    if len(heavy := np.flatnonzero(singles != weights)) == 0:
        return singles, heavy
    singles[heavy] = np.nextafter(singles[heavy], np.float32(0))
    rest, again = _in_singles(weights[heavy] - singles[heavy])
    return np.append(singles, rest), np.append(heavy, heavy[again])


def _sum_inbox(inbox: Inbox, limit: int, folder: Folder) -> int:
    """A hub may be sent any number of entries, so they are added a slice at a time."""
    piece, totals = GraphPiece.of(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
    for span in row_ranges(len(inbox), limit):
        source, target, weight = inbox.columns("source", "target", "weight", spans=[span])
        mirrored, old = weight < 0, piece.entries()
        loops = totals - np.bincount(
            np.repeat(np.arange(len(totals)), np.diff(piece.starts)), piece.weights, len(totals)
        )
        source, target = (
            np.concatenate([old[0], piece.nodes, source, target[mirrored]]),
            np.concatenate([old[1], piece.nodes, target, source[mirrored]]),
        )
        weight = np.abs(np.concatenate([old[2], loops, weight, weight[mirrored]]))
        del old, piece
        piece, totals = GraphPiece.of(source, target, weight)
    piece.save(folder)
    Array.save(folder / "totals", totals.astype(np.float64))
    return len(piece.neighbours)


def contract(session: Session, stage: str, pieces: Pieces, labels: np.ndarray) -> Pieces:
    """The graph of the groups that `labels` numbers. Resumable."""
    folder = session.scratch(stage) / "pieces"
    return Pieces(folder, session.once(stage, partial(_contract, session, pieces, labels, folder)))


def _contract(session: Session, pieces: Pieces, labels: np.ndarray, folder: Folder, work: str) -> list[int]:
    owners = _new_owners(session, work, pieces, labels)
    arrays = {"label": Array.save(session.scratch(work) / "labels", labels)}
    arrays["owner"] = Array.save(session.scratch(work) / "owners", owners[labels])
    outbox = Outbox.of(session, work, int(owners.max()) + 1)
    del owners
    found = look_up(session, work, [partial(pieces.latest_nodes, at) for at in range(len(pieces))], **arrays)
    tasks = [(pieces, at, inbox, outbox) for at, inbox in enumerate(found)]
    return outbox.sum(session, work, session.map(f"{work}/contract", _send_relabelled, tasks), folder)


def _new_owners(session: Session, stage: str, pieces: Pieces, labels: np.ndarray) -> np.ndarray:
    """Each group's piece. Groups stay with their neighbours: old pieces are joined while they fit, or else split."""
    limit = piece_entries(session.budget.task_bytes, session.options.block_rows)
    old, load = np.zeros(int(labels.max()) + 1, np.int32), np.zeros(int(labels.max()) + 1, np.int64)
    tasks = [(pieces, at) for at in range(len(pieces))]
    found = session.compute(f"{stage}/degrees/contract", Pieces.latest_degrees, tasks)
    for at, (nodes, degrees) in enumerate(found):
        old[labels[nodes]] = at
        np.add.at(load, labels[nodes], degrees.astype(np.int64))
    del found
    totals, first, number, filled = np.bincount(old, load, len(pieces)), np.empty(len(pieces), np.int32), 0, 0
    for at, total in enumerate(totals.astype(np.int64).tolist()):
        if filled and filled + total > limit:
            number, filled = number + 1, 0
        first[at], filled = number, filled + total
        if total > 2 * limit:
            number, filled = number + (total - 1) // limit, limit
    owners = first[old]
    for at in np.flatnonzero(totals > 2 * limit).tolist():
        groups = np.flatnonzero(old == at)
        owners[groups] += (np.cumsum(load[groups]) - 1).clip(0) // limit
    return owners


def _send_relabelled(pieces: Pieces, number: int, found: Inbox, outbox: Outbox) -> Sent:
    piece, (labels, owners) = GraphPiece.load(pieces.latest(number)), found.columns("label", "owner")
    groups = distinct(labels)
    places, owner_of = places_in(groups, labels), np.empty(len(groups), np.int32)
    owner_of[places] = owners
    starts, neighbours, weights = sum_rows(piece.starts, piece.neighbours, piece.weights, places, places, len(groups))
    del piece
    # The piece of an entry's far end holds its mirror image, so each edge is sent from its earlier end alone.
    source = np.repeat(np.arange(len(groups), dtype=np.int32), np.diff(starts))
    source, target, weights = (column[source < neighbours] for column in (source, neighbours, weights))
    return outbox.send_edges(number, groups[source], groups[target], weights, (owner_of[source], owner_of[target]))
