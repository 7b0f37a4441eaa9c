"""The Arrow file format (Feather 2) and the Arrow stream format."""

import os
import struct
from collections.abc import Iterator
from typing import IO

import pyarrow as pa

from rsdask.inputs.location import Location, reading_errors
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.columnar import ColumnarTable, cut

_TAIL_BYTES = 10  # the footer's length, then the signature
_CONTINUATION = b"\xff" * 4


class ArrowFileTable(ColumnarTable):
    """A file's record batches are its row groups. A stream has no index of them, so it is read whole."""

    format = "arrow"

    def __init__(self, location: Location, options: ReadOptions) -> None:
        self._location = location.unpacked()
        self._is_stream = not self._location.head(6).startswith(b"ARROW1")
        with reading_errors(location.name), self._location.open_stored() as file:
            schema = (pa.ipc.open_stream if self._is_stream else pa.ipc.open_file)(file).schema
        super().__init__(location.name, schema.names)
        self.adopt_schema(schema)

    def row_groups(self) -> list[int] | None:
        if self._is_stream:
            return None
        with self._location.open_stored() as file:
            return list(_batch_rows(file))

    def estimate_rows(self) -> int:
        if (groups := self.row_groups()) is not None:
            return sum(groups)
        with self._location.open_stored() as file:
            stream, start = pa.ipc.open_stream(file), file.tell()
            first = next(iter(stream), None)
            return 0 if first is None else first.num_rows * (self._location.size() - start) // (file.tell() - start)

    def count_rows(self) -> int:
        return sum(len(columns[0]) for columns in self.slices(2**30, [0])) if self._is_stream else self.estimate_rows()

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        with self._location.open_stored() as file:
            if self._is_stream:
                batches = iter(pa.ipc.open_stream(file))
            else:
                reader = pa.ipc.open_file(file)
                batches = map(
                    reader.get_batch, range(reader.num_record_batches) if self.groups is None else self.groups
                )
            for batch in batches:
                batch = batch.select(wanted)
                batch.validate(full=True)  # offsets come straight from the file, and are trusted from here on
                yield from cut(batch.columns, n_rows)


def _batch_rows(file: IO[bytes]) -> Iterator[int]:
    """From the FlatBuffers of the footer and of each message, since pyarrow tells only by reading the batch."""
    end = file.seek(-_TAIL_BYTES, os.SEEK_END)
    (length,) = struct.unpack("<I", file.read(4))
    file.seek(end - length)
    footer = file.read(length)
    if not (listed := _field(footer, _follow(footer, 0), 3)):  # Footer.recordBatches
        return
    blocks = _follow(footer, listed)
    for index in range(struct.unpack_from("<I", footer, blocks)[0]):
        offset, n_bytes = struct.unpack_from("<qI", footer, blocks + 4 + 24 * index)
        file.seek(offset)
        message = file.read(min(n_bytes, end)).removeprefix(_CONTINUATION)[4:]
        batch = _follow(message, _field(message, _follow(message, 0), 2))  # Message.header
        n_rows = struct.unpack_from("<q", message, at)[0] if (at := _field(message, batch, 0)) else 0
        if n_rows < 0:
            raise ValueError(f"a record batch claims {n_rows} rows")
        yield n_rows


def _follow(buffer: bytes, at: int) -> int:
    return at + int(struct.unpack_from("<I", buffer, at)[0])


def _field(buffer: bytes, table: int, index: int) -> int:
    """Where a field of a FlatBuffers table lies; 0 if it has its default."""
    slots = table - struct.unpack_from("<i", buffer, table)[0]
    present = 4 + 2 * index < struct.unpack_from("<H", buffer, slots)[0]
    offset = struct.unpack_from("<H", buffer, slots + 4 + 2 * index)[0] if present else 0
    return int(offset and table + offset)
