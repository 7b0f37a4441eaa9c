"""The optional part of a complete run that lets a query read small pieces of it.

Its arrays are ordinary checksummed ones, which is what `verify` reads. A query reads byte ranges inside their chunks,
and so checks each range against a checksum of its own. The run's record does not list the part: a damaged index is
no reason to cluster again.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import google_crc32c
import numpy as np

from rsdask.errors import StoreDamagedError
from rsdask.overlap import SMALL_AT_ONCE
from rsdask.store.arrays import Array, as_bytes, row_ranges
from rsdask.store.documents import Record, damaged, read_stored
from rsdask.store.run import Run, level_part, part_faults

INDEX = "index"
# An index of another layout counts as absent, and `rsdask index` replaces it.
LAYOUT = 1
PAGE_ROWS = 1024

# Pieces this close are read together, since a request costs as much as these bytes.
_LOCAL_GAP_BYTES, _REMOTE_GAP_BYTES = 2**14, 2**19


def index_damage(error: StoreDamagedError) -> StoreDamagedError:
    return StoreDamagedError(error.cause, "Run `rsdask index STORE` to repair the index.", kind="damaged-index")


@contextlib.contextmanager
def _in_index() -> Iterator[None]:
    try:
        yield
    except StoreDamagedError as error:
        raise index_damage(error) from None


@_in_index()
def index_record(run: Run) -> Record | None:
    """None if the run has no index."""
    record = run.part_record(INDEX) if run.has_part(INDEX) else {}
    return record if record.get("layout") == LAYOUT else None


def index_faults(run: Run, name: str = "") -> list[StoreDamagedError]:
    """Those of one array, or of all. Raises if the record is damaged."""
    folder = run.part(INDEX) / name if name else run.part(INDEX)
    return list(map(index_damage, part_faults(folder))) if index_record(run) else []


def read_pieces(array: Array, chunk: int, starts: np.ndarray, stops: np.ndarray) -> list[np.ndarray]:
    """The bytes of these ascending ranges of rows, counted within one chunk. The caller must check them."""
    folder, name = array.folder, array.chunk_name(chunk)
    row_bytes = array.dtype.itemsize * int(np.prod(array.shape[1:]))
    starts, stops = starts.astype(np.int64) * row_bytes, stops.astype(np.int64) * row_bytes
    apart = starts[1:] - stops[:-1] > (_LOCAL_GAP_BYTES if folder.is_local else _REMOTE_GAP_BYTES)
    bounds, lows, highs = [0, *(np.flatnonzero(apart) + 1).tolist(), len(starts)], starts.tolist(), stops.tolist()

    def read(first: int, last: int) -> list[np.ndarray]:
        origin = lows[first]
        content = read_stored(folder, name, origin, highs[last - 1] - origin)
        return [content[lows[at] - origin : highs[at] - origin] for at in range(first, last)]

    runs = folder.overlapped(lambda run: read(*run), itertools.pairwise(bounds), SMALL_AT_ONCE)
    return [piece for pieces in runs for piece in pieces]


def read_checked(array: Array, chunk: int, starts: np.ndarray, stops: np.ndarray, checksums: np.ndarray) -> np.ndarray:
    """The same as one run of bytes, given each range's CRC-32C."""
    pieces = read_pieces(array, chunk, starts, stops)
    if list(map(google_crc32c.value, pieces)) != checksums.tolist():
        raise damaged(array.folder, array.chunk_name(chunk), "fails its checksum")
    return np.concatenate(pieces)


def checksums_of(values: np.ndarray, spans: list[tuple[int, int]]) -> list[int]:
    return [google_crc32c.value(as_bytes(values[start:stop])) for start, stop in spans]


def page_checksums(values: np.ndarray) -> list[int]:
    return checksums_of(values, row_ranges(len(values), PAGE_ROWS))


def pages_name(number: int) -> str:
    return f"pages_{number}"


@dataclass(frozen=True)
class PagedArray:
    """A level's "parent" array, of which a query reads only the pages that it needs. Picklable."""

    array: Array
    checksums: Array

    @classmethod
    def of_level(cls, run: Run, number: int) -> "PagedArray":
        parent = run.array(level_part(number), "parent")
        with _in_index():
            return cls(parent, run.array(INDEX, pages_name(number)))

    def take(self, rows: np.ndarray) -> np.ndarray:
        array, per_chunk = self.array, -(-self.array.chunk_rows // PAGE_ROWS)
        chunks, within = np.divmod(np.asarray(rows, np.int64), array.chunk_rows)
        pages, places = np.unique(chunks * per_chunk + within // PAGE_ROWS, return_inverse=True)
        with _in_index():
            checksums = self.checksums.take(pages)
        values = np.zeros((len(pages), PAGE_ROWS), array.dtype)
        for chunk in np.unique(chunks).tolist():
            first, last = np.searchsorted(pages, [chunk * per_chunk, (chunk + 1) * per_chunk])
            starts = pages[first:last] % per_chunk * PAGE_ROWS
            stops = np.minimum(starts + PAGE_ROWS, min(array.chunk_rows, len(array) - chunk * array.chunk_rows))
            found = read_checked(array, chunk, starts, stops, checksums[first:last]).view(array.dtype.newbyteorder("<"))
            values[first:last].reshape(-1)[: len(found)] = found
        return values[places, within % PAGE_ROWS]
