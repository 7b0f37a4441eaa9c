"""Parquet, streamed however large its row groups and however many its columns."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import pyarrow as pa
from pyarrow.parquet import ParquetFile

from rsdask.errors import InputError
from rsdask.inputs.location import Location, reading_errors, scratch_errors
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.cells import is_numeric
from rsdask.inputs.tables.columnar import ColumnarTable, open_native

_BUFFER_BYTES = 2**16  # reading through a buffer keeps a whole column of a row group out of memory
_PAGE_BYTES = 2**20
_PAGE_COPIES = 3  # an open column holds a page as stored, the same unpacked, and its dictionary
_OPEN_COLUMNS_BYTES = 2**27


class ParquetTable(ColumnarTable):
    """Where too many columns would be open at once, a row group is read in bands of columns, through a scratch file."""

    format = "parquet"

    def __init__(self, location: Location, options: ReadOptions) -> None:
        self._location = location.unpacked()
        with reading_errors(location.name), open_native(self._location) as file:
            parquet = ParquetFile(file)
            self._metadata, self._schema = parquet.metadata, parquet.schema_arrow
        super().__init__(location.name, self._schema.names)
        self.adopt_pandas_index(self._schema)
        self._by_name = len(set(self.names)) == len(self.names)

    def estimate_rows(self) -> int:
        return int(self._metadata.num_rows)

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        n_read, bands = 0, self._bands(wanted)
        with open_native(self._location) as file:
            read = self._joined(file, n_rows, bands) if bands[1:] else self._band(file, n_rows, wanted)
            for batch in read:
                n_read += batch.num_rows
                yield batch.columns
        if n_read != self._metadata.num_rows:
            raise InputError(f"{self.name} is damaged: it promises {self._metadata.num_rows:,} rows, not {n_read:,}.")

    def first_slice(self, n_rows: int) -> list[pa.Array] | None:
        """Opening a column costs a page, so past the first band numeric columns stand as nulls of their type."""
        types, first = self._schema.types, self._bands(list(range(len(self.names))))[0]
        wanted = first + [index for index in range(len(first), len(types)) if not is_numeric(types[index])]
        found: dict[int, pa.Array] = {}
        with open_native(self._location) as file:
            for band in self._bands(wanted):
                batch = next(self._band(file, n_rows, band), None)
                if batch is None:
                    return None
                found |= zip(band, batch.columns, strict=True)
        return [found[index] if index in found else pa.nulls(len(found[0]), kind) for index, kind in enumerate(types)]

    @cached_property
    def _band_width(self) -> int:
        metadata = self._metadata
        largest = max((metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups)), default=0)
        column_bytes = _PAGE_COPIES * min(_PAGE_BYTES, max(1, largest // max(1, metadata.num_columns)))
        return max(1, _OPEN_COLUMNS_BYTES // column_bytes) if self._by_name else len(self.names)

    def _bands(self, wanted: list[int]) -> list[list[int]]:
        return [wanted[start : start + self._band_width] for start in range(0, len(wanted), self._band_width)]

    def _band(self, file: Any, n_rows: int, band: list[int], groups: list[int] | None = None) -> Iterator[Any]:
        parquet = ParquetFile(
            file, metadata=self._metadata, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        )
        names = [self.names[index] for index in band] if self._by_name else None
        return (batch.select(names or band) for batch in parquet.iter_batches(n_rows, groups, names))

    def _joined(self, file: Any, n_rows: int, bands: list[list[int]]) -> Iterator[Any]:
        with ExitStack() as stack:
            paths = [stack.enter_context(tempfile.NamedTemporaryFile(prefix="rsdask-band-")).name for _ in bands[1:]]
            for group in range(self._metadata.num_row_groups):
                if not self._metadata.row_group(group).num_rows:
                    continue
                for band, path in zip(bands, paths, strict=False):
                    self._spool(self._band(file, n_rows, band, [group]), path)
                with ExitStack() as spools:
                    stored = [pa.ipc.open_stream(spools.enter_context(pa.OSFile(path))) for path in paths]
                    for parts in zip(*stored, self._band(file, n_rows, bands[-1], [group]), strict=True):
                        names = [name for part in parts for name in part.schema.names]
                        yield pa.record_batch([column for part in parts for column in part.columns], names)

    def _spool(self, batches: Iterator[Any], path: str) -> None:
        with ExitStack() as stack:
            writer = None
            for batch in batches:
                with scratch_errors(self.name):
                    writer = writer or stack.enter_context(pa.ipc.new_stream(path, batch.schema))
                    writer.write_batch(batch)
