"""Scratch files of fixed-size records, written in one go and read back a segment at a time.

A segment needs no seal: its checksum lies not beside it but with whoever asks for it, in a sealed record.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import google_crc32c
import numpy as np

from rsdask.store.documents import read_stored
from rsdask.store.folder import Folder


class Segment(NamedTuple):
    sender: str
    start: int
    n_records: int
    checksum: int


def write_segments(folder: Folder, sender: str, batches: Iterable[np.ndarray]) -> list[Segment]:
    """Write each batch of records as one segment of the sender's file."""
    segments: list[Segment] = []

    def contents() -> Iterator[np.ndarray]:
        start = 0
        for batch in batches:
            content = batch.view(np.uint8)
            segments.append(Segment(sender, start, len(batch), google_crc32c.value(content)))
            start += len(batch)
            yield content

    folder.write(f"{sender}.sent", contents())
    return segments


def read_segment(folder: Folder, segment: Segment, record: np.dtype) -> np.ndarray:
    start, length = segment.start * record.itemsize, segment.n_records * record.itemsize
    return read_stored(folder, f"{segment.sender}.sent", start, length, segment.checksum).view(record)
