"""Moves records to numbered destinations through the store, in large sequential reads and writes.

A task writes at most FAN_OUT segments. More destinations take further rounds, as in a radix sort, so that
segments stay large and their number grows with the data, not with tasks times destinations.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdask.runtime.session import Session
from rsdask.store.folder import Folder
from rsdask.store.segments import Segment, read_segment, write_segments

FAN_OUT = 128
# A task of a further round holds this part of its memory in records.
BUNDLE_SHARE = 4

# What a sending task returns, as JSON: a (group of destinations, segment) for each segment.
Sent = list[tuple[int, Segment]]


def shuffle_rounds(n_destinations: int) -> int:
    rounds = 1
    while FAN_OUT**rounds < n_destinations:
        rounds += 1
    return rounds


@dataclass(frozen=True)
class Inbox:
    """Everything sent to one destination, in the order of the senders."""

    folder: Folder
    record: np.dtype
    segments: tuple[Segment, ...]

    def __len__(self) -> int:
        return sum(segment.n_records for segment in self.segments)

    def batches(self) -> Iterator[np.ndarray]:
        """Structured arrays with the shuffle's columns as fields, a segment at a time."""
        return (read_segment(self.folder, segment, self.record) for segment in self.segments)

    def columns(self, *names: str, spans: Sequence[tuple[int, int]] | None = None) -> list[np.ndarray]:
        """The named columns, each as one contiguous array; of all records, or of the given (start, stop) spans."""
        spans = [(0, len(self))] if spans is None else spans
        length = sum(stop - start for start, stop in spans)
        columns = [np.empty((length, *self.record[name].shape), self.record[name].base) for name in names]
        filled = 0
        for start, stop in spans:
            last = 0
            for segment in self.segments:
                first, last = last, last + segment.n_records
                if first < stop and last > start:
                    batch = read_segment(self.folder, segment, self.record)[max(start - first, 0) : stop - first]
                    for name, column in zip(names, columns, strict=True):
                        column[filled : filled + len(batch)] = batch[name]
                    filled += len(batch)
        return columns


@dataclass(frozen=True)
class Shuffle:
    """Tasks call `send` and return its result; the coordinator turns those into inboxes with `deliver`."""

    folder: Folder
    record: np.dtype
    n_destinations: int

    @classmethod
    def of(cls, folder: Folder, n_destinations: int, **columns: Any) -> "Shuffle":
        """Each column is given as a dtype or as (dtype, shape)."""
        fields = [(name, np.dtype(kind)) for name, kind in columns.items()]
        if n_destinations > FAN_OUT:
            fields.append(("destination", np.dtype(np.int32)))
        return cls(folder, np.dtype(fields, align=True), n_destinations)

    def send(
        self, sender: str | int, destinations: np.ndarray, rows: np.ndarray | None = None, **columns: np.ndarray
    ) -> Sent:
        """Send row `rows[i]` of the columns to `destinations[i]`; without `rows`, row i."""
        width = FAN_OUT ** (shuffle_rounds(self.n_destinations) - 1)

        def gather(places: np.ndarray) -> np.ndarray:
            # Zeroed, so that padding cannot make two runs of a task differ.
            batch = np.zeros(len(places), self.record)
            chosen = places if rows is None else rows[places]
            for name, values in columns.items():
                batch[name] = values.take(chosen, axis=0)
            if width > 1:
                batch["destination"] = destinations[places]
            return batch

        groups, members = _split(destinations // width if width > 1 else destinations)
        return self._write(str(sender), groups, map(gather, members))

    def deliver(self, session: Session, stage: str, sendings: Iterable[Sent]) -> list[Inbox]:
        """One inbox for each destination, after any further rounds."""
        groups = _collect(sendings)
        most_records = max(1, session.budget.task_bytes // BUNDLE_SHARE // self.record.itemsize)
        for remaining in range(shuffle_rounds(self.n_destinations) - 1, 0, -1):
            bundles = [bundle for group in sorted(groups) for bundle in _bundles(groups[group], most_records)]
            tasks = [(self, f"r{remaining}-{at}", bundle, remaining) for at, bundle in enumerate(bundles)]
            groups = _collect(session.map(f"{stage}/round-{remaining}/shuffle", Shuffle._forward, tasks))
        return [Inbox(self.folder, self.record, tuple(groups.get(at, ()))) for at in range(self.n_destinations)]

    def _forward(self, sender: str, segments: list[Segment], remaining: int) -> Sent:
        whole = np.dtype((np.void, self.record.itemsize))
        records, filled = np.empty(sum(segment.n_records for segment in segments), whole), 0
        for segment in segments:
            records[filled : (filled := filled + segment.n_records)] = read_segment(self.folder, segment, whole)
        groups, members = _split(records.view(self.record)["destination"] // FAN_OUT ** (remaining - 1))
        return self._write(sender, groups, (records[places] for places in members))

    def _write(self, sender: str, groups: list[int], batches: Iterable[np.ndarray]) -> Sent:
        if not groups:
            return []
        return list(zip(groups, write_segments(self.folder, sender, batches, self.record), strict=True))


def _split(keys: np.ndarray) -> tuple[list[int], list[np.ndarray]]:
    """The keys that occur, which span at most FAN_OUT, and the ascending places of each."""
    if len(keys) == 0:
        return [], []
    least = int(keys.min())
    narrow = (keys - least).astype(np.uint8)
    counts = np.bincount(narrow)
    present = np.flatnonzero(counts)
    return (present + least).tolist(), np.split(np.argsort(narrow, kind="stable"), np.cumsum(counts[present])[:-1])


def _collect(sendings: Iterable[Sent]) -> dict[int, list[Segment]]:
    groups: dict[int, list[Segment]] = {}
    for sent in sendings:
        for group, segment in sent:
            groups.setdefault(group, []).append(Segment(*segment))
    return groups


def _bundles(segments: list[Segment], most_records: int) -> Iterator[list[Segment]]:
    bundle: list[Segment] = []
    size = 0
    for segment in segments:
        if bundle and size + segment.n_records > most_records:
            yield bundle
            bundle, size = [], 0
        bundle.append(segment)
        size += segment.n_records
    yield bundle
