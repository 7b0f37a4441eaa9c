"""Zarr format 3 arrays, chunked by rows, with a CRC-32C and a seal on every chunk.

This is the small subset of Zarr that a store uses. Unlike zarr-python, it takes a missing chunk for damage
rather than for fill values, and costs no import time; docs/architecture.md says more.

The seal is a hash of the chunk's place in its run. Zarr has room for such bytes only in a shard, so each file is a
shard of one chunk: the values, their CRC, the seal, which Zarr skips, and the shard's index.
"""

import math
import os
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import google_crc32c
import numpy as np
import xxhash

from rsdask.errors import StoreDamagedError
from rsdask.overlap import CONNECTIONS
from rsdask.store.documents import METADATA, MISPLACED, Record, damaged, read_document, read_stored, write_document
from rsdask.store.folder import Folder

CHUNK_VALUES = 2**20

_CHECKED_BYTES: list[Record] = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


def rows_per_chunk(row_shape: tuple[int, ...]) -> int:
    """A power of two, set by the width alone, so that sums and digests do not depend on an input's chunking."""
    return 1 << max(0, (CHUNK_VALUES // max(1, math.prod(row_shape))).bit_length() - 1)


def as_bytes(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, values.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)


def narrowed(values: np.ndarray) -> np.ndarray:
    """Floats as float32, if that loses nothing."""
    with np.errstate(over="ignore", under="ignore"):
        narrow = values.astype(np.float32, copy=False)
    return narrow if np.array_equal(narrow, values) else values


def digest_of(chunks: Iterable[np.ndarray]) -> xxhash.xxh3_128:
    digest = xxhash.xxh3_128()
    for chunk in chunks:
        digest.update(as_bytes(chunk).data)
    return digest


def row_ranges(n_rows: int, step: int, start: int = 0) -> list[tuple[int, int]]:
    return [(first, min(first + step, n_rows)) for first in range(start, n_rows, step)]


def _crc(content: Any) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(4, "little")


@dataclass(frozen=True)
class Array:
    """A stored array. Picklable. Writers must own whole chunks; readers may ask for any rows.

    digests : each chunk's XXH3, as 8 little-endian bytes, to check reads against where chunks have no seal.
    inherited : for runs of first chunks that it shares with earlier arrays, where each run ends, and its place.
    """

    folder: Folder
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk_rows: int
    digests: bytes = b""
    inherited: tuple[tuple[int, str], ...] = ()

    @classmethod
    def new(cls, folder: Folder, shape: tuple[int, ...], dtype: Any, chunk_rows: int | None = None) -> "Array":
        """Describe an array without writing anything."""
        shape = tuple(int(length) for length in shape)
        return cls(folder, shape, np.dtype(dtype), max(1, min(shape[0], chunk_rows or rows_per_chunk(shape[1:]))))

    @classmethod
    def open(cls, folder: Folder) -> "Array":
        return cls.described_by(folder, read_document(folder))

    @classmethod
    def described_by(cls, folder: Folder, document: Record) -> "Array":
        if document["node_type"] != "array":
            raise damaged(folder, METADATA, MISPLACED)
        chunk_rows = document["chunk_grid"]["configuration"]["chunk_shape"][0]
        inherited = tuple(map(tuple, document["attributes"].get("inherited", ())))
        return cls(folder, tuple(document["shape"]), np.dtype(document["data_type"]), chunk_rows, b"", inherited)

    @classmethod
    def save(cls, folder: Folder, values: np.ndarray, axis: str | None = None, chunk_rows: int = 0) -> "Array":
        array = cls.new(folder, values.shape, values.dtype, chunk_rows).create(axis)
        array.write(0, values)
        return array

    def create(self, axis: str | None = None) -> "Array":
        """Write the metadata. `axis` names the first dimension, for xarray."""
        chunk_shape, codecs = (self.chunk_rows, *self.shape[1:]), _CHECKED_BYTES
        if self.folder.place:
            shard = {"chunk_shape": chunk_shape, "codecs": codecs, "index_codecs": codecs, "index_location": "end"}
            codecs = [{"name": "sharding_indexed", "configuration": shard}]
        name = self.folder.name
        document = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": {"f": "NaN", "i": -1, "b": False}.get(self.dtype.kind, 0),
            "codecs": codecs,
            "dimension_names": [axis or f"{name}_0", *(f"{name}_{at}" for at in range(1, len(self.shape)))],
        }
        write_document(
            self.folder, document | ({"attributes": {"inherited": self.inherited}} if self.inherited else {})
        )
        return self

    def inheriting(self, earlier: "Array", n_rows: int) -> "Array":
        """This array, which begins with `n_rows` of the earlier one's, with hard links to those chunks where it can."""
        count, folders = n_rows // self.chunk_rows, (earlier.folder, self.folder)
        is_alike = (earlier.dtype, earlier.chunk_rows) == (self.dtype, self.chunk_rows)
        if not (count and is_alike and all(folder.is_local and folder.place for folder in folders)):
            return self
        try:
            for name in map(self.chunk_name, range(count)):
                os.link(*(f"{folder.location}/{name}" for folder in folders))
        except OSError:  # a disk without links
            return self
        runs = [*earlier.inherited, (count, earlier.folder.place)]
        last = next(at for at, (end, _) in enumerate(runs) if end >= count)
        return replace(self, inherited=(*runs[:last], (count, runs[last][1]))).create("row")

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def n_chunks(self) -> int:
        return -(-len(self) // self.chunk_rows)

    def spans(self) -> list[tuple[int, int]]:
        """The rows of each chunk."""
        return row_ranges(len(self), self.chunk_rows)

    def chunk_name(self, index: int) -> str:
        return f"c.{index}" + ".0" * (len(self.shape) - 1)

    def _seal(self, number: int, n_bytes: int) -> bytes:
        """What follows a chunk's `n_bytes` of values and their CRC."""
        if not self.folder.place:
            return b""
        index = struct.pack("<QQ", 0, n_bytes + 4)
        place = next((place for end, place in self.inherited if number < end), self.folder.place)
        return xxhash.xxh3_64_digest(f"{place}/{self.chunk_name(number)}".encode()) + index + _crc(index)

    def write(self, start: int, values: np.ndarray) -> None:
        stop = start + len(values)
        if start % self.chunk_rows or (stop % self.chunk_rows and stop != len(self)):
            raise ValueError(f"rows {start}..{stop} are not whole chunks of {self.chunk_rows}")
        self.write_chunks([values[slice(*span)] for span in row_ranges(len(values), self.chunk_rows)], start)

    def write_chunks(self, chunks: Iterable[np.ndarray], start: int = 0) -> None:
        """Consecutive ones, which must stay as they are once they have been yielded."""
        numbered = zip(range(start // self.chunk_rows, self.n_chunks), chunks, strict=False)
        list(self.folder.overlapped(lambda one: self._write_chunk(*one), numbered, self._at_once))

    def _write_chunk(self, index: int, values: np.ndarray) -> None:
        if self.inherited and index < self.inherited[-1][0]:
            return
        chunk, n_rows = values.astype(self.dtype, copy=False), min(self.chunk_rows, len(self) - index * self.chunk_rows)
        if len(chunk) not in (n_rows, self.chunk_rows):
            raise ValueError(f"chunk {index} has {n_rows} rows, not {len(chunk)}")
        if len(chunk) < self.chunk_rows:
            chunk = np.concatenate([chunk, np.zeros((self.chunk_rows - len(chunk), *self.shape[1:]), self.dtype)])
        content, name = as_bytes(chunk), self.chunk_name(index)
        self.folder.write(name, [content, _crc(content) + self._seal(index, len(content))])

    @property
    def _at_once(self) -> int:
        """Tasks read and write vectors, and have no room for further chunks of them."""
        return CONNECTIONS if len(self.shape) == 1 else 1

    def read_chunk(self, index: int) -> np.ndarray:
        name = self.chunk_name(index)
        content = read_stored(self.folder, name)
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        n_bytes, n_rows = self.chunk_rows * row_bytes, len(self) - index * self.chunk_rows
        seal, content, trailer = self._seal(index, n_bytes), content[:n_bytes], content[n_bytes:].tobytes()
        if len(trailer) != 4 + len(seal):
            raise damaged(self.folder, name, "has the wrong length")
        if trailer[:4] != _crc(content) or trailer[12:] != seal[8:]:
            raise damaged(self.folder, name, "fails its checksum")
        if trailer[4:] != seal or (self.digests and not self._has_digest(index, content[: n_rows * row_bytes])):
            raise damaged(self.folder, name, MISPLACED)
        # NumPy's own instance of the type: with an equal one, `ufunc.at` takes twenty times as long.
        values = content.view(self.dtype.newbyteorder("<")).astype(self.dtype, copy=False).view(self.dtype.type)
        return values.reshape(self.chunk_rows, *self.shape[1:])[:n_rows]

    def _has_digest(self, index: int, content: np.ndarray) -> bool:
        return xxhash.xxh3_64_intdigest(content.data).to_bytes(8, "little") == self.digests[8 * index : 8 * index + 8]

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        stop = len(self) if stop is None else min(stop, len(self))
        if start % self.chunk_rows == 0 and start < stop == min(start + self.chunk_rows, len(self)):
            [chunk] = self.chunks([start // self.chunk_rows])
            return chunk
        values = np.empty((max(0, stop - start), *self.shape[1:]), self.dtype.type)
        spans = row_ranges(stop, self.chunk_rows, start - start % self.chunk_rows) if len(values) else []
        chunks = self.chunks(first // self.chunk_rows for first, _ in spans)
        for (first, last), chunk in zip(spans, chunks, strict=True):
            values[max(first, start) - start : last - start] = chunk[max(first, start) - first : last - first]
        return values

    def chunks(self, indices: Iterable[int] | None = None) -> Iterator[np.ndarray]:
        indices = range(self.n_chunks) if indices is None else indices
        return self.folder.overlapped(self.read_chunk, indices, self._at_once)

    def take(self, rows: np.ndarray) -> np.ndarray:
        """The given rows, in the given order; each chunk that they touch is read once."""
        rows = np.asarray(rows, np.int64)
        values = np.empty((len(rows), *self.shape[1:]), self.dtype)
        order = np.argsort(rows, kind="stable")
        indices, starts = np.unique(rows[order] // self.chunk_rows, return_index=True)
        for chunk, places in zip(self.chunks(indices.tolist()), np.split(order, starts[1:]), strict=False):
            values[places] = chunk[rows[places] % self.chunk_rows]
        return values

    def looked_up(self, table: np.ndarray, folder: Folder) -> "Array":
        """Write `table[self]` to `folder`, a chunk at a time."""
        found = Array.new(folder, self.shape, table.dtype, self.chunk_rows).create()
        found.write_chunks(table[chunk] for chunk in self.chunks())
        return found

    def faults(self) -> Iterator[StoreDamagedError]:
        """One for each damaged chunk."""
        for index in range(self.n_chunks):
            try:
                self.read_chunk(index)
            except StoreDamagedError as error:
                yield error


class Rechunker:
    """Turns batches of any length into chunks of one length."""

    def __init__(self, chunk_rows: int) -> None:
        self._chunk_rows = chunk_rows
        self._waiting: list[np.ndarray] = []
        self._n_waiting = 0

    def push(self, values: np.ndarray) -> Iterator[np.ndarray]:
        while self._n_waiting + len(values) >= self._chunk_rows:
            head, values = np.split(values, [self._chunk_rows - self._n_waiting])
            yield np.concatenate([*self.drain(), head]) if self._waiting else head
        if len(values):
            self._waiting.append(values.copy())
            self._n_waiting += len(values)

    def drain(self) -> Iterable[np.ndarray]:
        """The rows that do not fill a chunk, as at most one array."""
        rest = [np.concatenate(self._waiting)] if self._waiting else []
        self._waiting, self._n_waiting = [], 0
        return rest


def rechunked(batches: Iterable[np.ndarray], chunk_rows: int) -> Iterator[np.ndarray]:
    """All but the last have `chunk_rows` rows."""
    rechunker = Rechunker(chunk_rows)
    for batch in batches:
        yield from rechunker.push(batch)
    yield from rechunker.drain()


class Appender:
    """Writes an array whose length is not known beforehand."""

    def __init__(
        self, folder: Folder, row_shape: tuple[int, ...], dtype: Any, axis: str | None = None, chunk_rows: int = 0
    ) -> None:
        self._array = Array(folder, (0, *row_shape), np.dtype(dtype), chunk_rows or rows_per_chunk(row_shape))
        self._rechunker = Rechunker(self._array.chunk_rows)
        self._axis = axis

    def append(self, values: np.ndarray) -> None:
        for chunk in self._rechunker.push(values):
            self._extend(chunk)

    def finish(self) -> Array:
        for rest in self._rechunker.drain():
            if len(self._array) == 0:
                self._array = replace(self._array, chunk_rows=len(rest))
            self._extend(rest)
        return self._array.create(self._axis)

    def _extend(self, chunk: np.ndarray) -> None:
        start = len(self._array)
        self._array = replace(self._array, shape=(start + len(chunk), *self._array.shape[1:]))
        self._array.write(start, chunk)
