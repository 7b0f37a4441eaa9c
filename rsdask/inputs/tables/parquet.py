"""Parquet, streamed however large its row groups and however many its columns."""

import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any

import pyarrow as pa
from pyarrow.parquet import ParquetFile

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import is_numeric
from rsdask.inputs.location import Location, scratch_errors
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.columnar import ColumnarTable
from rsdask.usage import count

_BUFFER_BYTES = 2**16  # reading through a buffer keeps a whole column of a row group out of memory
_PAGE_BYTES = 2**20
_PAGE_COPIES = 3  # an open column holds a page as stored, the same unpacked, and its dictionary
_OPEN_COLUMNS_BYTES = 2**27
_BANDS_AT_ONCE = 2
_FETCHED_BYTES = 2**25
_REMOTE_HEAD_COLUMNS, _LAST_WHOLE_COLUMNS = 20, 8


class ParquetTable(ColumnarTable):
    """Where too many columns would be open at once, a row group is read in bands of columns, through a scratch file."""

    format = "parquet"

    def __init__(self, location: Location, options: ReadOptions) -> None:
        self._location = location.unpacked()
        with self._location.open_stored() as file:
            parquet = ParquetFile(file)
            self._metadata, self._schema = parquet.metadata, parquet.schema_arrow
        super().__init__(location.name, self._schema.names)
        self.adopt_schema(self._schema)
        self._by_name = len(set(self.stored)) == len(self.stored)

    def estimate_rows(self) -> int:
        return int(self._metadata.num_rows)

    def row_groups(self) -> list[int]:
        return [self._metadata.row_group(group).num_rows for group in range(self._metadata.num_row_groups)]

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        n_read, bands, lengths = 0, self._bands(wanted), self.row_groups()
        groups = range(len(lengths)) if self.groups is None else self.groups
        promised = self._metadata.num_rows - sum(lengths) + sum(lengths[group] for group in groups)
        filled = [group for group in groups if lengths[group]]
        direct = (batch.columns for batch in self._band(n_rows, wanted, filled, threaded=True))
        for columns in self._joined(n_rows, bands, filled) if len(bands) > _BANDS_AT_ONCE else direct:
            n_read += len(columns[0])
            yield columns
        if n_read != promised:
            raise InputError(f"{self.name} is damaged: it promises {promised:,} rows, not {n_read:,}.")

    def first_slice(self, n_rows: int) -> list[pa.Array] | None:
        """Opening a column costs a page, so past the first few numeric columns stand as nulls of their type."""
        n_opened = _BANDS_AT_ONCE * self._band_width if self._location.is_local else _REMOTE_HEAD_COLUMNS
        types, first = self._schema.types, list(range(min(len(self.stored), n_opened)))
        rest = range(len(first), len(types))
        whole = [index for index in rest if pa.types.is_integer(types[index])]  # the last may be ids or classes
        wanted = sorted(first + whole[-_LAST_WHOLE_COLUMNS:] + [at for at in rest if not is_numeric(types[at])])
        found: dict[int, pa.Array] = {}
        for band in self._bands(wanted):
            batch = next(self._band(n_rows, band, None, threaded=True), None)
            if batch is None:
                return None
            found |= zip(band, batch.columns, strict=True)
        return [found[index] if index in found else pa.nulls(len(found[0]), kind) for index, kind in enumerate(types)]

    @cached_property
    def _column_bytes(self) -> int:
        metadata = self._metadata
        largest = max((metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups)), default=0)
        return int(_PAGE_COPIES * min(_PAGE_BYTES, max(1, largest // max(1, metadata.num_columns))))

    @property
    def _band_width(self) -> int:
        memory = min(_OPEN_COLUMNS_BYTES, self.memory_bytes)
        return max(1, memory // (_BANDS_AT_ONCE * self._column_bytes)) if self._by_name else len(self.stored)

    def _bands(self, wanted: list[int]) -> list[list[int]]:
        return [wanted[start : start + self._band_width] for start in range(0, len(wanted), self._band_width)]

    def _band(
        self, n_rows: int, band: list[int], groups: list[int] | None, threaded: bool = False
    ) -> Iterator[pa.RecordBatch]:
        """`groups` is None for a look at the head, which fetches only the pages that it decodes."""
        names = [self.stored[index] for index in band] if self._by_name else None
        with self._location.open_stored(ahead=False) as file:
            is_fetched = groups is not None and not self._location.is_local
            for run, buffer_bytes in self._fetches(groups or [], band) if is_fetched else [(groups, _BUFFER_BYTES)]:
                parquet = ParquetFile(
                    file,
                    metadata=self._metadata,
                    buffer_size=buffer_bytes,
                    pre_buffer=not buffer_bytes,
                    page_checksum_verification=True,
                )
                for batch in parquet.iter_batches(n_rows, run, names, use_threads=threaded) if run != [] else ():
                    yield batch.select(names or band)

    def _fetches(self, groups: list[int], band: list[int]) -> list[tuple[Any, int]]:
        """Runs of row groups, and the buffer of each column: none if Arrow may fetch a run whole, in joined ranges."""
        limit = min(_FETCHED_BYTES, self.memory_bytes // 4)
        if not (step := limit // max((self._metadata.row_group(group).total_byte_size for group in groups), default=1)):
            return [(groups, max(_BUFFER_BYTES, limit // (2 * len(band))))]
        return [(groups[start : start + step], 0) for start in range(0, len(groups), step)]

    def _joined(self, n_rows: int, bands: list[list[int]], groups: list[int]) -> Iterator[list[pa.Array]]:
        """The last bands, which are read as they are needed, are as many as may be open at once."""
        spooled, live = bands[:-_BANDS_AT_ONCE], bands[-_BANDS_AT_ONCE:]
        for group in groups:
            with ExitStack() as stack:
                paths = [stack.enter_context(tempfile.NamedTemporaryFile(prefix="rsdask-band-")).name for _ in spooled]
                with ThreadPoolExecutor(_BANDS_AT_ONCE) as pool:
                    list(pool.map(partial(self._spool, n_rows, len(bands) // _BANDS_AT_ONCE, group), spooled, paths))
                for how in ("written", "read"):
                    count(f"scratch_local_{how}", sum(map(os.path.getsize, paths)), requests=0)
                streams = [pa.ipc.open_stream(stack.enter_context(pa.OSFile(path))) for path in paths]
                for parts in zip(*streams, *(self._band(n_rows, band, [group]) for band in live), strict=True):
                    yield [column for part in parts for column in part.columns]

    def _spool(self, n_rows: int, n_slices: int, group: int, band: list[int], path: str) -> None:
        """Decoding `n_slices` slices in one call, and writing through a buffer, halves the cost."""
        with ExitStack() as stack:
            writer = None
            for batch in self._band(n_rows * n_slices, band, [group]):
                with scratch_errors(self.name):
                    if writer is None:
                        # Appending: a file that is truncated on opening gets flushed to disk when it is closed.
                        sink = pa.BufferedOutputStream(pa.OSFile(path, "ab"), _PAGE_BYTES)
                        writer = stack.enter_context(pa.ipc.new_stream(stack.enter_context(sink), batch.schema))
                    writer.write_table(pa.Table.from_batches([batch]), n_rows)
            with scratch_errors(self.name):
                stack.close()
