"""Tables that their own libraries read for us: Lance, Hugging Face and Arrow data sets, and any Arrow stream."""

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

_STREAMED_ROWS = 1024


class ScannedTable(ColumnarTable):
    """A data set of pyarrow or of Lance, which share their methods."""

    format = "arrow data set"

    def __init__(self, dataset: Any, name: str = "the data set") -> None:
        self._dataset = dataset
        super().__init__(name, dataset.schema.names)
        self.adopt_schema(dataset.schema)

    def estimate_rows(self) -> int:
        return int(self._dataset.count_rows())

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        names = [self.stored[index] for index in wanted]
        for source in self._sources():
            for batch in source.to_batches(columns=names, batch_size=n_rows, batch_readahead=1):
                yield from cut(batch.columns, n_rows)

    def _sources(self) -> list[Any]:
        return [self._dataset]


class LanceTable(ScannedTable):
    """The latest version. Its fragments are its row groups, less their deleted rows."""

    format = "lance"

    def __init__(self, location: Location, options: ReadOptions) -> None:
        lance = import_extra("lance", "lance", f"Reading the Lance data set {location.name}")
        super().__init__(lance.dataset(location.url), location.name)

    def row_groups(self) -> list[int]:
        return [fragment.count_rows() for fragment in self._dataset.get_fragments()]

    def _sources(self) -> list[Any]:
        fragments = self._dataset.get_fragments()
        return fragments if self.groups is None else [fragments[group] for group in self.groups]


class HuggingFaceTable(ColumnarTable):
    """Sliced through the data set, not its Arrow table, which ignores `select`, `filter` and `shuffle`."""

    format = "Hugging Face data set"

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset.with_format("arrow")
        super().__init__("the data set", list(dataset.column_names))
        self.adopt_fields([dataset.data.schema.field(name).type for name in self.stored])

    def estimate_rows(self) -> int:
        return len(self._dataset)

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        for start in range(0, len(self._dataset), n_rows):
            rows = self._dataset[start : start + n_rows]
            yield from cut([_stored(rows[self.stored[index]]) for index in wanted], n_rows)


def _stored(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pa.chunked_array([getattr(chunk, "storage", chunk) for chunk in column.chunks])


def from_hugging_face(data: Any) -> ColumnarTable:
    if isinstance(data, dict):
        first = next(iter(data), "train")
        raise InputError(f"The input has the splits {', '.join(data)}.", f"Give one of them, as in data[{first!r}].")
    if hasattr(data, "num_rows"):
        return HuggingFaceTable(data)
    return from_stream(data.with_format("arrow").iter(_STREAMED_ROWS))


def from_stream(batches: Iterable[Any]) -> ColumnarTable:
    """A stream may be good for one reading, so it is copied to a temporary file, as a pipe is."""
    name, remaining = "the Arrow stream", iter(batches)
    if (first := next(remaining, None)) is None:
        raise InputError(f"{name} has no rows.", "If it has been read before, make it again.", kind="no-rows")
    spool = tempfile.NamedTemporaryFile(prefix="rsdask-input-")  # noqa: SIM115 (lives as long as the Location)
    with pa.ipc.new_stream(spool.name, first.schema) as writer:
        for batch in chain([first], remaining):
            with scratch_errors(name):
                writer.write(batch)
    return ArrowFileTable(Location(spool.name, name, spool), ReadOptions())
