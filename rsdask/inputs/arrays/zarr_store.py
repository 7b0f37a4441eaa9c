"""Zarr arrays: opening them, reading them in place, and counting chunks that are absent."""

import asyncio
import os
import re
from typing import Any
from urllib.parse import parse_qsl

import numpy as np
import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.core.common import concurrent_map
from zarr.core.sync import sync

from rsdask.errors import InputError
from rsdask.inputs.arrays.rows import count_chunks
from rsdask.inputs.location import WEB, Location, at_url
from rsdask.inputs.remote import attempts_at
from rsdask.overlap import SMALL_AT_ONCE
from rsdask.usage import count_input

_CHUNK_KEY = re.compile(r"(c[./])?[0-9]+([./][0-9]+)*")


class _CountedStore(zarr.storage.WrapperStore):  # type: ignore[type-arg]
    """Counts the bytes that Zarr fetches, and asks again after a failure that may pass."""

    @property
    def fs(self) -> Any:
        return getattr(self._store, "fs", None)

    async def exists(self, key: str) -> bool:
        """fsspec takes any failure of a web server for absence, and only a fetch tells them apart."""
        return await self._store.exists(key) or await self.get(key, default_buffer_prototype()) is not None

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        url = self.fs.unstrip_protocol(f"{self._store.path}/{key}") if self.fs else key
        attempts = attempts_at(url)
        while True:
            try:
                content = await self._store.get(key, prototype, byte_range)
            except Exception as error:
                await asyncio.sleep(attempts.pause_after(error))
            else:
                count_input(url, 0 if content is None else len(content))
                return content


def open_zarr(location: Location) -> Any:
    """The array or group at a location, read-only."""
    store: Any
    if location.is_local and os.path.isfile(location.url):
        store = zarr.storage.ZipStore(location.url, mode="r")
    elif location.is_local:
        store = zarr.storage.LocalStore(location.url, read_only=True)
    else:
        store = _remote_store(location)
    try:
        return zarr.open(store if _is_remote_zip(location) else _CountedStore(store), mode="r")
    except FileNotFoundError as error:
        raise InputError(
            f"{location.name} is not a Zarr store: it has no zarr.json, .zarray or .zgroup.", kind="missing-input"
        ) from error


def _is_remote_zip(location: Location) -> bool:
    return not location.is_local and location.name.split("::")[0].lower().endswith(".zip")


def _remote_store(location: Location) -> Any:
    location.filesystem()  # names the package that is needed, if one is
    if _is_remote_zip(location):
        from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
        from fsspec.implementations.zip import ZipFileSystem

        archive = AsyncFileSystemWrapper(ZipFileSystem(location.open_stored()), asynchronous=True)
        return zarr.storage.FsspecStore(archive, read_only=True, path="")
    address, _, query = location.url.partition("?")
    if query and address.startswith(WEB):  # it belongs after the name of each chunk
        return zarr.storage.FsspecStore.from_url(address, {"params": parse_qsl(query, True)}, read_only=True)
    return zarr.storage.FsspecStore.from_url(location.url, read_only=True)


def reference_to(array: Any, location: Location | None) -> dict[str, Any] | None:
    """If `array` can be read in place."""
    if location is None and isinstance(array.store, zarr.storage.LocalStore):
        location = at_url(os.path.abspath(array.store.root))
    if location is None or not location.shareable or _is_remote_zip(location):
        return None
    return {"format": "zarr", "url": location.url, "path": array.path}


def count_absent(array: Any) -> tuple[int, int]:
    """Chunks or shards that are not stored, and all. `nchunks_initialized` miscounts shards at the array's edge."""
    prefix, unit = f"{array.path}/" if array.path else "", array.shards or array.chunks
    n_chunks = count_chunks(array.shape, unit)

    async def count_listed() -> int:
        keys = array.store.list_prefix(prefix)
        return sum([bool(_CHUNK_KEY.fullmatch(key.lstrip("/").removeprefix(prefix))) async for key in keys])

    async def count_asked() -> int:
        places = np.ndindex(*(-(-length // size) for length, size in zip(array.shape, unit, strict=True)))
        keys = [(prefix + array.metadata.encode_chunk_key(place),) for place in places]
        return sum(await concurrent_map(keys, array.store.exists, SMALL_AT_ONCE))

    is_web = "http" in getattr(getattr(array.store, "fs", None), "protocol", ())
    n_stored = sync(count_listed() if array.store.supports_listing and not is_web else count_asked())
    return max(0, n_chunks - n_stored), n_chunks
