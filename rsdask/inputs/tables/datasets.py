"""Tables that their own libraries read for us: Arrow, Lance, Polars and Hugging Face objects, and any Arrow stream."""

import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import pyarrow as pa

from rsdask.errors import InputError, import_extra
from rsdask.inputs.location import Location, scratch_errors
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.arrow_file import ArrowFileTable
from rsdask.inputs.tables.columnar import ColumnarTable, cut
from rsdask.inputs.tables.frames import from_arrow

_STREAMED_ROWS = 1024
_MOST_HELD_BYTES = 2**27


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
    return from_arrow(data, data.schema, "the table", "arrow table")


def open_hugging_face(data: Any) -> ColumnarTable:
    """Sliced through the data set, not its Arrow table, which ignores `select`, `filter` and `shuffle`."""
    if isinstance(data, dict):
        first = next(iter(data), "train")
        raise InputError(f"The input has the splits {', '.join(data)}.", f"Give one of them, as in data[{first!r}].")
    if hasattr(data, "num_rows"):
        return from_arrow(
            data.with_format("arrow"), data.features.arrow_schema, "the data set", "Hugging Face data set"
        )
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
                yield from cut(batch.columns, n_rows)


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
