"""Zarr arrays: opening them, reading them in place, and counting chunks that are absent."""

import os
import re
from typing import Any

import zarr
from zarr.core.sync import sync

from rsdask.errors import InputError
from rsdask.inputs.arrays.reader import Matrix
from rsdask.inputs.arrays.rows import SlicedRows, absent_chunks_warning, count_chunks
from rsdask.inputs.location import Location
from rsdask.usage import count_input

# Workers read ranges of about this size, and would decode a taller chunk again for each.
_MOST_BAND_BYTES = 2**26
_CHUNK_KEY = re.compile(r"(c[./])?[0-9]+([./][0-9]+)*")


class _CountedStore(zarr.storage.WrapperStore):  # type: ignore[type-arg]
    """Counts the bytes that Zarr fetches."""

    @property
    def fs(self) -> Any:
        return getattr(self._store, "fs", None)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        count_input(self.fs.unstrip_protocol(key) if self.fs else key, 0 if content is None else len(content))
        return content


def open_zarr(location: Location) -> Any:
    """The array or group at a location, read-only."""
    store: Any
    if location.is_local and os.path.isfile(location.url):
        store = zarr.storage.ZipStore(location.url, mode="r")
    elif location.is_local:
        store = zarr.storage.LocalStore(location.url, read_only=True)
    else:
        location.filesystem()  # names the package that is needed, if one is
        store = zarr.storage.FsspecStore.from_url(location.url, read_only=True)
    try:
        return zarr.open(_CountedStore(store), mode="r")
    except FileNotFoundError as error:
        raise InputError(
            f"{location.name} is not a Zarr store: it has no zarr.json, .zarray or .zgroup.", kind="missing-input"
        ) from error


def complete(matrix: Matrix, array: Any, location: Location | None) -> None:
    """Add to a matrix its reference, if `array` can be read in place, and a warning about absent chunks."""
    rows = matrix.rows
    if location is None and isinstance(array.store, zarr.storage.LocalStore):
        location = Location(os.path.abspath(array.store.root), matrix.name)
    band_bytes = min(rows.chunk_rows, rows.shape[0]) * rows.shape[1] * rows.dtype.itemsize
    if (
        location
        and location.shareable
        and isinstance(rows, SlicedRows)
        and rows.array is array
        and band_bytes <= _MOST_BAND_BYTES
    ):
        matrix.reference = {"format": "zarr", "url": location.url, "path": array.path}
    n_absent, n_chunks = _count_absent(array)
    if n_absent:
        unit = "shards" if array.shards else "chunks"
        matrix.warnings.append(absent_chunks_warning(array, matrix.name, n_absent, n_chunks, unit, array.fill_value))


def _count_absent(array: Any) -> tuple[int, int]:
    """Not by `nchunks_initialized`, which counts whole shards' worth of chunks even past the array's edge."""
    prefix = f"{array.path}/" if array.path else ""
    n_chunks = count_chunks(array.shape, array.shards or array.chunks)

    async def count_stored() -> tuple[int, int]:
        n_keys = n_stored = 0
        async for key in array.store.list_prefix(prefix):
            n_keys += 1
            n_stored += bool(_CHUNK_KEY.fullmatch(key.lstrip("/").removeprefix(prefix)))
        return n_keys, n_stored

    is_web = "http" in getattr(getattr(array.store, "fs", None), "protocol", ())
    n_keys, n_stored = sync(count_stored()) if array.store.supports_listing and not is_web else (0, 0)
    return max(0, n_chunks - n_stored) if n_keys else 0, n_chunks
