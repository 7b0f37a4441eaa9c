"""Identical rows. Workers hash them, and each compares the hashes of one share, so nobody holds all of them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rsdask.core.copies import first_copies
from rsdask.core.level import id_dtype
from rsdask.neighbours import sizing
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.store.arrays import Array, row_ranges, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.weights import Weights

# A hash and its row, and the table that finds its first occurrence.
_ROW_BYTES = 64


@dataclass(frozen=True)
class Copies:
    """first : for each row, the first row equal to it. counts : the weight of those whose first it is; 0 for a copy.

    Both are None if all rows differ and have no weights.
    """

    n_copies: int = 0
    first: Array | None = None
    counts: Array | None = None


@dataclass(frozen=True)
class HashShuffle:
    """Brings equal hashes together."""

    shuffle: Shuffle
    n_rows: int

    @classmethod
    def of(cls, session: Session, stage: str, n_rows: int) -> "HashShuffle":
        n_shares = -(-n_rows // sizing.range_rows(_ROW_BYTES, session))
        columns = {"hash": (np.uint64, (2,)), "id": id_dtype(n_rows)}
        return cls(Shuffle.of(session.scratch(stage) / "hashes", n_shares, **columns), n_rows)

    def send(self, start: int, hashes: np.ndarray) -> Sent:
        """From a task: the hashes of the rows from `start` on."""
        shares = (hashes[:, 1] % np.uint64(self.shuffle.n_destinations)).astype(np.int32)
        return self.shuffle.send(start, shares, hash=hashes, id=np.arange(start, start + len(hashes)))


def find_copies(session: Session, find: Callable[[Folder, str], int], stage: str = "1/copies") -> Copies:
    """Resumable. `find(folder, work)` ends in `match_hashes` or `save_first_copies`, and returns its result."""
    folder = session.scratch(stage)
    n_copies = session.once(stage, partial(find, folder))
    if (weights := Weights.as_copies(session.run)).array is not None:
        found = Array.open(folder / "first") if n_copies else None
        folder = session.scratch(f"{stage}/weighed")
        session.once(f"{stage}/weighed", lambda _: _save_weighed(folder, found, weights, len(weights.array or ())))
    elif not n_copies:
        return Copies()
    return Copies(n_copies, *(Array.open(folder / name) for name in ("first", "counts")))


def _save_weighed(folder: Folder, found: Array | None, weights: Weights, n_rows: int) -> None:
    first = np.arange(n_rows, dtype=id_dtype(n_rows)) if found is None else found.read()
    Array.save(folder / "first", first)
    Array.save(folder / "counts", np.bincount(first, weights.read(0, n_rows), n_rows))


def save_first_copies(folder: Folder, first: np.ndarray) -> int:
    """For copies that the coordinator has found by itself. Returns their number."""
    counts = np.bincount(first, minlength=len(first)).astype(first.dtype)
    if n_copies := len(first) - int(np.count_nonzero(counts)):
        Array.save(folder / "first", first)
        Array.save(folder / "counts", counts)
    return n_copies


def match_hashes(session: Session, folder: Folder, stage: str, hashes: HashShuffle, sent: Iterable[Sent]) -> int:
    """Find the copies among the rows whose hashes were sent, in row order. Returns their number."""
    n_rows, step = hashes.n_rows, sizing.range_rows(_ROW_BYTES, session)
    spans, kind = row_ranges(n_rows, step), id_dtype(n_rows)
    repeats = Shuffle.of(session.scratch(stage) / "repeats", len(spans), id=kind, first=kind, count=kind)
    shares = hashes.shuffle.deliver(session, f"{stage}/hashes", sent)
    found = session.map(f"{stage}/copies", _match, [(at, share, step, repeats) for at, share in enumerate(shares)])
    if n_copies := sum(count for count, _ in found):
        chunk_rows = min(step, rows_per_chunk(()))
        first, counts = (Array.new(folder / name, (n_rows,), kind, chunk_rows).create() for name in ("first", "counts"))
        inboxes = repeats.deliver(session, f"{stage}/repeats", (sent for _, sent in found))
        tasks = [(*span, inbox, first, counts) for span, inbox in zip(spans, inboxes, strict=True)]
        session.map(f"{stage}/repeats/copies", _write_range, tasks)
    return n_copies


def _match(sender: int, share: Inbox, step: int, repeats: Shuffle) -> tuple[int, Sent]:
    """One row may have any number of copies, so only the distinct hashes are held throughout."""
    known, known_ids, counts = np.empty((0, 2), np.uint64), np.empty(0, np.int64), np.empty(0, np.int64)
    sent: Sent = []
    for start, stop in row_ranges(len(share), step + step // 4):
        hashes, ids = share.columns("hash", "id", spans=[(start, stop)])
        hashes, ids = np.concatenate([known, hashes]), np.concatenate([known_ids, ids])
        first = first_copies(hashes)
        is_first = first == np.arange(len(first))
        later = np.flatnonzero(~is_first)
        columns = {"id": ids[later], "first": ids[first[later]], "count": np.zeros(len(later), np.int64)}
        sent += repeats.send(f"{sender}-{start}", ids[later] // step, **columns)
        counts = np.append(counts, np.ones(stop - start, np.int64)) + np.bincount(first[later], minlength=len(first))
        known, known_ids, counts = hashes[is_first], ids[is_first], counts[is_first]
    repeated = np.flatnonzero(counts > 1)
    sent += repeats.send(sender, known_ids[repeated] // step, repeated, id=known_ids, first=known_ids, count=counts)
    return len(share) - len(known), sent


def _write_range(start: int, stop: int, inbox: Inbox, first: Array, counts: Array) -> None:
    firsts, numbers = np.arange(start, stop), np.ones(stop - start, counts.dtype)
    for batch in inbox.batches():
        firsts[batch["id"] - start], numbers[batch["id"] - start] = batch["first"], batch["count"]
    first.write(start, firsts)
    counts.write(start, numbers)
