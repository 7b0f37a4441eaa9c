"""From the stored kNN graph of the rows to the weighted graph of the first level's clusters.

An edge's weight needs the radius of both its rows, so each edge travels to the task that holds its far end.
"""

from dataclasses import dataclass

import numpy as np

from rsdask.linkages.pieces import Outbox, Pieces, Senders, gather_pieces, piece_entries
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.neighbours.sizing import neighbour_count
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.spaces.space import Space
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.run import level_part

_FULL_WEIGHT = 2**16


@dataclass(frozen=True)
class _Rows:
    lists: NeighbourGraph
    clusters: Array
    copies: Array | None

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Squared distances to the neighbours, and each row's radius, cluster and number of copies."""
        squared = self.lists.squared.read(start, stop).clip(0)
        radius = np.sqrt(squared.max(axis=1, initial=np.finfo(float).tiny, where=np.isfinite(squared)))
        copies = np.ones(len(radius), np.int32) if self.copies is None else self.copies.read(start, stop)
        return squared, radius, self.clusters.read(start, stop), copies


def weigh(space: Space, stage: str, sizes: np.ndarray) -> Pieces:
    """The graph among clusters of these sizes. Resumable."""
    session = space.session

    def expect(work: str) -> tuple[np.ndarray, Senders]:
        lists = space.neighbours(1, neighbour_count(space.run.input_record()["n_rows"] - space.copies().n_copies))
        (n_rows, k), limit = lists.neighbours.shape, piece_entries(session) // 2
        step = 1 << max(0, (limit // k).bit_length() - 1)
        folder, copies = session.scratch(work), space.copies().counts
        rows = _Rows(lists, session.run.array(level_part(1), "parent"), copies)
        ranges = row_ranges(n_rows, step)
        columns = {"place": np.int32, "cluster": np.int32, "copies": np.int32, "stretch": np.float32}
        shuffle = Shuffle.of(folder / "edges", len(ranges), **columns)
        sendings = session.map(f"{work}/edges", _send_edges, [(rows, *span, step, shuffle) for span in ranges])
        inboxes = shuffle.deliver(session, f"{work}/edges", sendings)

        def senders(outbox: Outbox) -> list[Sent]:
            tasks = [
                (rows, span, inbox, part, outbox)
                for span, inbox in zip(ranges, inboxes, strict=True)
                for part in row_ranges(len(inbox), limit + limit // 4)
            ]
            return session.map(f"{work}/weigh", _weigh_edges, tasks)

        return 2 * k * sizes, senders

    return gather_pieces(session, stage, expect)


def _send_edges(rows: _Rows, start: int, stop: int, step: int, shuffle: Shuffle) -> Sent:
    squared, radius, clusters, copies = rows.read(start, stop)
    neighbours = rows.lists.neighbours.read(start, stop)
    listed = (neighbours >= 0) & np.isfinite(squared)
    counts, far = listed.sum(axis=1), neighbours[listed]
    stretch = squared[listed] / np.repeat(radius, counts)
    near = {"cluster": np.repeat(clusters, counts), "copies": np.repeat(copies, counts)}
    return shuffle.send(start, far // step, place=far % step, stretch=stretch, **near)


def _weigh_edges(rows: _Rows, span: tuple[int, int], inbox: Inbox, part: tuple[int, int], outbox: Outbox) -> Sent:
    """exp(-2 d² / (radius radius')), once for each pair of copies that the two rows can form, in both directions."""
    _, radius, clusters, copies = rows.read(*span)
    columns = inbox.columns("place", "cluster", "copies", "stretch", spans=[part])
    place, near, near_copies, stretch = columns
    closeness = np.exp(-2 * stretch / radius[place])
    weight = np.maximum(np.rint(_FULL_WEIGHT * closeness), 1) * np.minimum(near_copies, copies[place])
    far = clusters[place]
    sender = f"{span[0]}-{part[0]}"
    return outbox.send(sender, np.concatenate([near, far]), np.concatenate([far, near]), np.tile(weight, 2))
