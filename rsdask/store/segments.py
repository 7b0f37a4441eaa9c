"""Scratch arrays of fixed-size records, written in one go and read back a segment at a time.

Each is a Zarr array of one uncompressed chunk, a record to a row, so that a segment is one byte range.
A segment needs no seal: its checksum lies not beside it but with whoever asks for it, in a sealed record.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import google_crc32c
import numpy as np

from rsdask.errors import StoreDamagedError
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.documents import damaged
from rsdask.store.folder import Folder

_CHUNK = "c.0.0"
_PIECE_BYTES = 2**24


class Segment(NamedTuple):
    array: str
    start: int
    n_records: int
    checksum: int


def write_segments(folder: Folder, array: str, batches: Iterable[np.ndarray], record: np.dtype) -> list[Segment]:
    """Write each batch of records as one segment."""
    segments: list[Segment] = []
    checksum = 0

    def contents() -> Iterator[np.ndarray]:
        nonlocal checksum
        start = 0
        for batch in batches:
            content = batch.view(np.uint8)
            segments.append(Segment(array, start, len(batch), google_crc32c.value(content)))
            checksum = google_crc32c.extend(checksum, content)
            start += len(batch)
            yield content

    (folder / array).write(_CHUNK, contents())
    total = sum(segment.n_records for segment in segments)
    Array.new(folder / array, (total, record.itemsize), np.uint8, total).create(file_checksum=checksum)
    return segments


def read_segment(folder: Folder, segment: Segment, record: np.dtype) -> np.ndarray:
    array, length = folder / segment.array, segment.n_records * record.itemsize
    try:
        content = array.read(_CHUNK, segment.start * record.itemsize, length)
    except FileNotFoundError:
        raise damaged(array, _CHUNK, "is missing") from None
    if len(content) != length or google_crc32c.value(content) != segment.checksum:
        raise damaged(array, _CHUNK, "fails its checksum")
    return content.view(record)


def segment_faults(array: Array, file_checksum: int) -> Iterator[StoreDamagedError]:
    """Checks the whole of an array that `write_segments` wrote."""
    checksum = 0
    try:
        for start, stop in row_ranges(array.shape[0] * array.shape[1], _PIECE_BYTES):
            checksum = google_crc32c.extend(checksum, array.folder.read(_CHUNK, start, stop - start))
    except FileNotFoundError:
        yield damaged(array.folder, _CHUNK, "is missing")
    else:
        if checksum != file_checksum:
            yield damaged(array.folder, _CHUNK, "fails its checksum")
