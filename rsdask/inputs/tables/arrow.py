"""Arrow's file and stream formats, and what speaks Arrow: Lance, Polars, Hugging Face and any Arrow stream."""

import os
import struct
import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO, Any

import pyarrow as pa

from rsdask.errors import InputError, import_extra
from rsdask.inputs.arrow_arrays import single
from rsdask.inputs.location import Location, reading_errors, scratch_errors
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.columnar import ColumnarTable, SlicedTable

_TAIL_BYTES = 10  # the footer's length, then the signature
_CONTINUATION = b"\xff" * 4
_STREAMED_ROWS = 1024
_MOST_HELD_BYTES = 2**27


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
                batches = map(reader.get_batch, self.groups or range(reader.num_record_batches))
            for batch in batches:
                batch = batch.select(wanted)
                batch.validate(full=True)  # offsets come straight from the file, and are trusted from here on
                yield from _cut(batch.columns, n_rows)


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


def open_arrow_object(data: Any) -> ColumnarTable:
    if hasattr(data, "collect_batches"):  # a lazy frame of Polars, which is then computed once
        return _from_stream(frame.to_arrow() for frame in data.collect_batches(chunk_size=16 * _STREAMED_ROWS))
    if hasattr(data, "get_fragments"):
        return ScannedTable(data, "the data set")
    if hasattr(data, "projected_schema"):
        return _from_stream(data.to_reader())
    if hasattr(data, "to_arrow"):
        data = (data if hasattr(data, "columns") else data.to_frame()).to_arrow()
    if not isinstance(data, pa.Table | pa.RecordBatch):
        if not hasattr(data, "__arrow_c_stream__"):
            data = pa.array(data)
        elif not isinstance(data, pa.ChunkedArray):
            try:
                reader = pa.RecordBatchReader.from_stream(data)
            except pa.ArrowInvalid:  # a stream of one column, not of records
                data = pa.chunked_array(data)
            else:
                return _from_stream(reader)
        data = pa.table({"values": data})
    return _from_arrow(data, data.schema, "the table", "arrow table")


def open_hugging_face(data: Any) -> ColumnarTable:
    """Sliced through the data set, not its Arrow table, which ignores `select`, `filter` and `shuffle`."""
    if isinstance(data, dict):
        first = next(iter(data), "train")
        raise InputError(f"The input has the splits {', '.join(data)}.", f"Give one of them, as in data[{first!r}].")
    if hasattr(data, "num_rows"):
        schema = data.features.arrow_schema
        return _from_arrow(data.with_format("arrow"), schema, "the data set", "Hugging Face data set")
    if data.features:
        return _from_stream(data.with_format("arrow").iter(_STREAMED_ROWS), data.features.arrow_schema)
    return _from_stream(map(pa.table, data.with_format(None).iter(_STREAMED_ROWS)))


class ScannedTable(ColumnarTable):
    """A data set of pyarrow or of Lance, which share their methods."""

    format = "arrow data set"

    def __init__(self, dataset: Any, name: str) -> None:
        self._dataset = dataset
        super().__init__(name, dataset.schema.names)
        self.adopt_schema(dataset.schema)

    def estimate_rows(self) -> int:
        return int(self._dataset.count_rows())

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        names, fragments = [self.stored[index] for index in wanted], list(self._dataset.get_fragments())
        for source in [self._dataset] if self.groups is None else [fragments[group] for group in self.groups]:
            for batch in source.to_batches(columns=names, batch_size=n_rows, batch_readahead=1):
                yield from _cut(batch.columns, n_rows)


class LanceTable(ScannedTable):
    """The latest version. Its fragments are its row groups, less their deleted rows."""

    format = "lance"

    def __init__(self, location: Location, options: ReadOptions) -> None:
        lance = import_extra("lance", "lance", f"Reading the Lance data set {location.name}")
        super().__init__(lance.dataset(location.url, storage_options=location.object_store_options()), location.name)

    def row_groups(self) -> list[int]:
        return [fragment.count_rows() for fragment in self._dataset.get_fragments()]


def _from_stream(batches: Iterable[Any], schema: pa.Schema | None = None) -> ColumnarTable:
    """A stream may be good for one reading, so it is copied to a temporary file, as a pipe is."""
    name, remaining, held = "the Arrow stream", iter(batches), []
    for batch in remaining:  # a column of nulls has yet to show its type
        held.append(batch)
        schema = pa.unify_schemas([schema or batch.schema, batch.schema], promote_options="permissive")
        if "null" not in str(schema.types) or sum(one.nbytes for one in held) > _MOST_HELD_BYTES:
            break
    if not held or schema is None:
        raise InputError(f"{name} has no rows.", "If it has been read before, make it again.", kind="no-rows")
    spool = tempfile.NamedTemporaryFile(prefix="rsdask-input-")  # noqa: SIM115 (lives as long as the Location)
    with pa.ipc.new_stream(spool.name, schema) as writer:
        for batch in chain(held, remaining):
            with scratch_errors(name):
                writer.write(batch if batch.schema == schema else batch.select(schema.names).cast(schema))
    return ArrowFileTable(Location(spool.name, name, spool), ReadOptions())


def _from_arrow(source: Any, schema: pa.Schema, name: str, form: str) -> SlicedTable:
    """source : has a length, and gives an Arrow table when it is sliced."""
    table = SlicedTable(name, form, schema.names, len(source), lambda rows, wanted: source[rows].select(wanted).columns)
    table.adopt_schema(schema)
    return table


def _cut(columns: list[Any], n_rows: int) -> Iterator[list[pa.Array]]:
    for start in range(0, len(columns[0]), n_rows):
        yield [single(column.slice(start, n_rows)) for column in columns]
