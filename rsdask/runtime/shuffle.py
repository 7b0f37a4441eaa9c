"""Moves records to numbered destinations through the store, in large sequential reads and writes.

A task writes at most FAN_OUT segments. More destinations take further rounds, as in a radix sort, so that
segments stay large and their number grows with the data, not with tasks times destinations.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rsdask.overlap import SMALL_AT_ONCE
from rsdask.runtime.session import Session
from rsdask.store.folder import Folder
from rsdask.store.segments import Segment, read_segment, write_segments

FAN_OUT = 128
# A task of a further round holds this part of its memory in records.
BUNDLE_SHARE = 4
_FETCHED_BYTES = 2**24
# Columns are gathered in slices that stay in cache.
_GATHERED_BYTES = 2**19

# What a sending task returns, as JSON: a (group of destinations, segment) for each segment. The group ~d is
# destination d alone.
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

    def batches(self, spans: Sequence[tuple[int, int]] | None = None) -> Iterator[np.ndarray]:
        """Structured arrays with the shuffle's columns as fields, a segment at a time; of all records, or of spans."""
        ends = np.cumsum([0, *(segment.n_records for segment in self.segments)])
        for start, stop in [(0, len(self))] if spans is None else spans:
            first, last = int(np.searchsorted(ends, start, "right")) - 1, int(np.searchsorted(ends, stop))
            for begins, batch in zip(ends[first:last].tolist(), self._read(self.segments[first:last]), strict=True):
                yield batch[max(start - begins, 0) : stop - begins]

    def _read(self, segments: Sequence[Segment]) -> Iterator[np.ndarray]:
        """An object store takes long to answer, so small segments are fetched several at a time."""
        read = partial(read_segment, self.folder, record=self.record)
        for bundle in _bundles(segments, _FETCHED_BYTES // self.record.itemsize) if segments else ():
            yield from self.folder.overlapped(read, bundle, SMALL_AT_ONCE)

    def columns(self, *names: str, spans: Sequence[tuple[int, int]] | None = None) -> list[np.ndarray]:
        """The named columns, each as one contiguous array; of all records, or of the given (start, stop) spans."""
        length, filled = len(self) if spans is None else sum(stop - start for start, stop in spans), 0
        columns = [np.empty((length, *self.record[name].shape), self.record[name].base) for name in names]
        for batch in self.batches(spans):
            for name, column in zip(names, columns, strict=True):
                column[filled : filled + len(batch)] = batch[name]
            filled += len(batch)
        return columns

    def split(self, most_records: int) -> list["Inbox"]:
        """Consecutive inboxes of whole segments, each with at most so many records unless a single segment has more."""
        return [replace(self, segments=tuple(bundle)) for bundle in _bundles(self.segments, most_records)]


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

    def like(self, folder: Folder, n_destinations: int) -> "Shuffle":
        """Another shuffle of the same columns."""
        names = [name for name in self.record.names or () if name != "destination"]
        return Shuffle.of(folder, n_destinations, **{name: self.record[name] for name in names})

    def send(
        self,
        sender: str | int,
        destinations: np.ndarray,
        rows: np.ndarray | None = None,
        *,
        each: dict[str, np.ndarray] | None = None,
        direct: int | None = None,
        **columns: np.ndarray,
    ) -> Sent:
        """Send row `rows[i]` of the columns to `destinations[i]`; without `rows`, row i.

        each : columns with an entry for each destination given, not for each row.
        direct : a destination that gets most of the records. They skip any further rounds, and arrive first.
        """
        width = FAN_OUT ** (shuffle_rounds(self.n_destinations) - 1)
        each = (each or {}) | ({"destination": destinations} if width > 1 else {})
        step = max(1, _GATHERED_BYTES // self.record.itemsize)

        def gather(places: np.ndarray) -> np.ndarray:
            # Zeroed, so that padding cannot make two runs of a task differ.
            batch = np.zeros(len(places), self.record)
            chosen = places if rows is None else rows[places]
            for name, values in columns.items():
                for start in range(0, len(chosen), step):
                    batch[name][start : start + step] = values.take(chosen[start : start + step], axis=0)
            for name, values in each.items():
                batch[name] = values[places]
            return batch

        keys = destinations // width if width > 1 else destinations
        if direct is not None and width > 1:
            keys = np.where(destinations == direct, -1, keys)
        groups, members = _split(keys)
        groups = [~direct if direct is not None and group < 0 else group for group in groups]
        return self._write(str(sender), groups, map(gather, members))

    def inbox(self, sendings: Iterable[Sent]) -> Inbox:
        """All that was sent, whatever its destination."""
        return Inbox(self.folder, self.record, tuple(Segment(*segment) for sent in sendings for _, segment in sent))

    def deliver(self, session: Session, stage: str, sendings: Iterable[Sent]) -> list[Inbox]:
        """One inbox for each destination, after any further rounds."""
        groups = _collect(sendings)
        direct = {~group: groups.pop(group) for group in list(groups) if group < 0}
        most_records = max(1, session.budget.task_bytes // BUNDLE_SHARE // self.record.itemsize)
        for remaining in range(shuffle_rounds(self.n_destinations) - 1, 0, -1):
            bundles = [bundle for group in sorted(groups) for bundle in _bundles(groups[group], most_records)]
            tasks = [(self, f"r{remaining}-{at}", bundle, remaining) for at, bundle in enumerate(bundles)]
            groups = _collect(session.map(f"{stage}/round-{remaining}/shuffle", Shuffle._forward, tasks))
        segments = ((*direct.get(at, ()), *groups.get(at, ())) for at in range(self.n_destinations))
        return [Inbox(self.folder, self.record, own) for own in segments]

    def _forward(self, sender: str, segments: list[Segment], remaining: int) -> Sent:
        whole = np.dtype((np.void, self.record.itemsize))
        records, filled = np.empty(sum(segment.n_records for segment in segments), whole), 0
        for batch in Inbox(self.folder, whole, tuple(segments)).batches():
            records[filled : (filled := filled + len(batch))] = batch
        groups, members = _split(records.view(self.record)["destination"] // FAN_OUT ** (remaining - 1))
        return self._write(sender, groups, (records[places] for places in members))

    def _write(self, sender: str, groups: list[int], batches: Iterable[np.ndarray]) -> Sent:
        if not groups:
            return []
        return list(zip(groups, write_segments(self.folder, sender, batches), strict=True))


def _split(keys: np.ndarray) -> tuple[list[int], list[np.ndarray]]:
    """The keys that occur, which span at most FAN_OUT + 1, and the ascending places of each."""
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


def _bundles(segments: Sequence[Segment], most_records: int) -> Iterator[list[Segment]]:
    bundle: list[Segment] = []
    size = 0
    for segment in segments:
        if bundle and size + segment.n_records > most_records:
            yield bundle
            bundle, size = [], 0
        bundle.append(segment)
        size += segment.n_records
    yield bundle
