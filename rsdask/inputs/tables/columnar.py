"""Tables whose columns have declared types: Parquet, Arrow files and what is converted to Arrow."""

import json
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator
from functools import cached_property, partial
from typing import Any

import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import single
from rsdask.inputs.limits import MAX_TABLE_COLUMNS, check_limit
from rsdask.inputs.location import Location, reading_errors
from rsdask.inputs.reader import numbered_rows
from rsdask.inputs.tables.table import Piece, Table, sample_rows

_FEWEST_HEAD_ROWS = 100
_MOST_PIECE_BYTES = 2**24
_PARQUET_BUFFER_BYTES = 2**16


class ColumnarTable(Table):
    typed = True

    def __init__(self, name: str, names: list[str]) -> None:
        super().__init__()
        self.name, self.names = name, names
        if not names:
            raise InputError(f"{name} has no columns.")
        check_limit(name, "columns", len(names), MAX_TABLE_COLUMNS)

    @abstractmethod
    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        """The `wanted` columns, at most `n_rows` at a time."""

    def head(self) -> list[pa.Array]:
        return self._head

    @cached_property
    def _head(self) -> list[pa.Array]:
        n_rows, everything = min(_FEWEST_HEAD_ROWS, sample_rows(len(self.names))), list(range(len(self.names)))
        filled = (columns for columns in self.slices(n_rows, everything) if len(columns[0]))
        return next(filled, [pa.nulls(0)] * len(self.names))

    def parts(
        self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Callable[[], Piece]]:
        indices, head = sorted(set(wanted)), self.head()
        row_bytes = sum(head[index].nbytes for index in indices) / max(1, len(head[0])) + len(indices)
        n_rows = max(1, int(min(_MOST_PIECE_BYTES, max_bytes / 4) / row_bytes))
        start = 0
        for columns in self.slices(n_rows, indices):
            found = dict(zip(indices, columns, strict=True))
            yield partial(Piece, [found.get(i) for i in range(len(self.names))], numbered_rows(self.name, start))
            start += len(columns[0])

    def adopt_pandas_index(self, schema: pa.Schema) -> None:
        stored = json.loads((schema.metadata or {}).get(b"pandas", b"{}")).get("index_columns", [])
        levels = [self.names.index(name) for name in stored if isinstance(name, str) and name in self.names]
        self.index = levels[0] if levels else None
        self.declared |= dict.fromkeys(levels, "part of the index")


def cut(columns: list[Any], n_rows: int) -> Iterator[list[pa.Array]]:
    for start in range(0, len(columns[0]), n_rows):
        yield [single(column.slice(start, n_rows)) for column in columns]


def _open_native(location: Location) -> Any:
    return pa.OSFile(location.url) if location.is_local else location.open_stored()


class ParquetTable(ColumnarTable):
    format = "parquet"

    def __init__(self, location: Location) -> None:
        # Not pyarrow.parquet.read_table, which loads the dataset layer and pandas.
        from pyarrow.parquet import ParquetFile

        self._location = location.unpacked()
        with reading_errors(location.name), _open_native(self._location) as file:
            parquet = ParquetFile(file)
            self._metadata, schema = parquet.metadata, parquet.schema_arrow
        super().__init__(location.name, schema.names)
        self.adopt_pandas_index(schema)

    def estimate_rows(self) -> int:
        return int(self._metadata.num_rows)

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        from pyarrow.parquet import ParquetFile

        names = [self.names[index] for index in wanted]
        by_name = len(set(self.names)) == len(self.names) and not any("." in name for name in names)
        n_read = 0
        with _open_native(self._location) as file:
            # Reading through a small buffer keeps a huge row group out of memory.
            parquet = ParquetFile(
                file,
                metadata=self._metadata,
                buffer_size=_PARQUET_BUFFER_BYTES,
                pre_buffer=False,
                page_checksum_verification=True,
            )
            for batch in parquet.iter_batches(n_rows, columns=names if by_name else None):
                n_read += batch.num_rows
                yield batch.select(names if by_name else wanted).columns
        if n_read != self._metadata.num_rows:
            raise InputError(
                f"{self.name} is damaged: it promises {self._metadata.num_rows:,} rows but has {n_read:,}."
            )


class ArrowFileTable(ColumnarTable):
    """The Arrow file format (Feather 2) or the Arrow stream format."""

    format = "arrow"

    def __init__(self, location: Location) -> None:
        self._location = location.unpacked()
        self._is_stream = not self._location.head(6).startswith(b"ARROW1")
        with reading_errors(location.name), _open_native(self._location) as file:
            schema = (pa.ipc.open_stream if self._is_stream else pa.ipc.open_file)(file).schema
        super().__init__(location.name, schema.names)
        self.adopt_pandas_index(schema)

    def estimate_rows(self) -> int:
        with _open_native(self._location) as file:
            if not self._is_stream:
                reader = pa.ipc.open_file(file)
                n_batches = reader.num_record_batches
                ends = [reader.get_batch(index).num_rows for index in (0, n_batches - 1)] if n_batches else [0, 0]
                return int(ends[0] * (n_batches - 1) + ends[1])
            stream, start = pa.ipc.open_stream(file), file.tell()
            first = next(iter(stream), None)
            return 0 if first is None else first.num_rows * (self._location.size() - start) // (file.tell() - start)

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        with _open_native(self._location) as file:
            if self._is_stream:
                batches = iter(pa.ipc.open_stream(file))
            else:
                reader = pa.ipc.open_file(file)
                batches = (reader.get_batch(index) for index in range(reader.num_record_batches))
            for batch in batches:
                batch = batch.select(wanted)
                batch.validate(full=True)  # offsets come straight from the file, and are trusted from here on
                yield from cut(batch.columns, n_rows)
