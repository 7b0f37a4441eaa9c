"""The user's id for each input row, and which rows were clustered."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xxhash

from rsdask.errors import StoreDamagedError
from rsdask.store.arrays import Appender, Array, as_bytes, digest_of, row_ranges
from rsdask.store.documents import REPAIR, Record
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, NamesRecord

if TYPE_CHECKING:
    import pyarrow as pa

ID_TEXT, ID_ENDS, DROPPED = "id_text", "id_ends", "dropped"

# A read of this many ids is worth a pass over all of them, where chunks have no seal.
_MANY_IDS = 2**16


class RowNamesWriter:
    """Digests ids and dropped rows, batch by batch, and writes them into `folder` unless that is None."""

    def __init__(self, folder: Folder | None) -> None:
        self._writing = folder is not None
        self._digests = {name: xxhash.xxh3_128() for name in (ID_TEXT, ID_ENDS, DROPPED)}
        kinds = {ID_TEXT: np.uint8, ID_ENDS: np.int64, DROPPED: np.int64}
        self._appenders = {name: Appender(folder / name, (), kind) for name, kind in kinds.items() if folder}
        self._lengths = dict.fromkeys(kinds, 0)
        self._n_rows = 0

    def append(self, n_kept: int, ids: "pa.Array | None" = None, kept: np.ndarray | None = None) -> None:
        if ids is not None and len(ids):
            import pyarrow as pa

            ids = ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids
            ids = ids if ids.type in (pa.string(), pa.large_string()) else ids.cast(pa.large_string())
            ids = ids.fill_null("") if ids.null_count else ids
            _, offsets, text = ids.buffers()
            bounds = np.frombuffer(offsets, np.int32 if ids.type == pa.string() else np.int64)
            bounds = bounds[ids.offset : ids.offset + len(ids) + 1].astype(np.int64)
            self._add(ID_ENDS, bounds[1:] - bounds[0] + self._lengths[ID_TEXT])
            self._add(ID_TEXT, np.frombuffer(text or b"", np.uint8)[bounds[0] : bounds[-1]])
        if kept is not None:
            self._add(DROPPED, np.flatnonzero(~kept).astype(np.int64) + self._n_rows)
        self._n_rows += n_kept if kept is None else len(kept)

    def finish(self) -> NamesRecord:
        """The entries that these names add to the input's record."""
        has_ids, n_dropped = self._lengths[ID_ENDS] > 0, self._lengths[DROPPED]
        for name, appender in self._appenders.items():
            if n_dropped if name == DROPPED else has_ids:
                appender.finish()
        digest = xxhash.xxh3_128_hexdigest(b"".join(part.digest() for part in self._digests.values()))
        return {"has_ids": has_ids, "n_dropped": n_dropped, "names_digest": digest}

    def _add(self, name: str, values: np.ndarray) -> None:
        self._digests[name].update(as_bytes(values).data)
        self._lengths[name] += len(values)
        if self._writing:
            self._appenders[name].append(values)


def typed_ids(ids: "pa.Array", id_type: str | None) -> "pa.Array":
    """Ids, which are kept as text, in the type that `Reading.id_type` names."""
    import pyarrow as pa

    if id_type is None:
        return ids
    zoned = re.fullmatch(r"timestamp\[(\w+), tz=(.+)\]", id_type)
    return ids.cast(pa.timestamp(*zoned.groups()) if zoned else pa.type_for_alias(id_type))


def with_gaps(of_rows: np.ndarray, gaps: np.ndarray, fill: float) -> np.ndarray:
    """Values of the clustered rows, by input position. gaps : the ascending positions of the dropped rows."""
    return np.insert(of_rows, gaps - np.arange(len(gaps)), fill, axis=0) if len(gaps) else of_rows


class Positions(NamedTuple):
    """A range of input positions. first_row : of its clustered rows. gaps : the places in it of the dropped ones."""

    start: int
    stop: int
    first_row: int
    gaps: np.ndarray

    @property
    def rows(self) -> tuple[int, int]:
        return self.first_row, self.first_row + self.stop - self.start - len(self.gaps)

    @property
    def kept(self) -> np.ndarray:
        return self.with_gaps(np.ones(self.stop - self.start - len(self.gaps), bool), False)

    def with_gaps(self, of_rows: np.ndarray, fill: float = -1) -> np.ndarray:
        return with_gaps(of_rows, self.gaps, fill)


class RowNames:
    """Reads them back. Positions count every input row, dropped ones included."""

    def __init__(self, folder: Folder, record: InputRecord | Record) -> None:
        self._folder = folder
        self.has_ids: bool = record.get("has_ids", False)
        self.n_dropped: int = record.get("n_dropped", 0)
        self.n_input_rows: int = record["n_rows"] + self.n_dropped
        self.id_type: str | None = record.get("reading", {}).get("id_type")
        self._digest = record.get("names_digest")

    @cached_property
    def digest_fault(self) -> StoreDamagedError | None:
        """Reads all the names, and compares them with the digest in the record."""
        digests = []
        for name in (ID_TEXT, ID_ENDS, DROPPED):
            stored = self.n_dropped if name == DROPPED else self.has_ids
            digests.append(digest_of(Array.open(self._folder / name).chunks() if stored else ()).digest())
        if self._digest in (None, xxhash.xxh3_128_hexdigest(b"".join(digests))):
            return None
        return StoreDamagedError(f"{self._folder} holds other ids or dropped rows than the run read.", REPAIR)

    def dropped(self) -> np.ndarray:
        """The ascending positions of the rows left out for missing values."""
        return Array.open(self._folder / DROPPED).read() if self.n_dropped else np.empty(0, np.int64)

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """The input positions of clustered rows."""
        dropped = self.dropped()
        return rows + np.searchsorted(dropped - np.arange(len(dropped)), rows, side="right")

    def ranges(self, step: int) -> Iterator[Positions]:
        dropped = self.dropped()
        for start, stop in row_ranges(self.n_input_rows, step):
            before, within = np.searchsorted(dropped, [start, stop]).tolist()
            yield Positions(start, stop, start - before, dropped[before:within] - start)

    def ids_in(self, span: Positions) -> "pa.Array | None":
        return self.ids(span.start, span.stop) if self.has_ids else None

    def typed(self, start: int, stop: int) -> "pa.Array":
        """As `ids`, in the type that the input had."""
        return typed_ids(self.ids(start, stop), self.id_type)

    def ids(self, start: int, stop: int) -> "pa.Array":
        """The ids at positions start..stop, as Arrow strings. Needs `has_ids`."""
        import pyarrow as pa

        unsealed = self._digest and self._folder.is_local and not self._folder.place
        if unsealed and stop - start >= min(_MANY_IDS, self.n_input_rows) and self.digest_fault:
            raise self.digest_fault
        bounds = Array.open(self._folder / ID_ENDS).read(max(start - 1, 0), stop)
        bounds = bounds if start else np.concatenate([[0], bounds])
        text = Array.open(self._folder / ID_TEXT).read(int(bounds[0]), int(bounds[-1]))
        return pa.LargeStringArray.from_buffers(len(bounds) - 1, pa.py_buffer(bounds - bounds[0]), pa.py_buffer(text))
