"""Telling, without reading them, whether the files of an input have changed."""

import contextlib
import operator
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import xxhash

from rsdask.errors import InputError, RsdaskError, without_credentials
from rsdask.inputs.listing import list_files
from rsdask.inputs.location import WEB, Location, map_files, reading_errors
from rsdask.inputs.remote import retrying

_MOST_NAMED = 1000
_VERSION_KEYS = ("ETag", "etag", "generation", "LastModified", "mtime", "created")


class InputChangedError(RsdaskError):
    """The input changed while it was read; the same command may well succeed later."""


class Stamp(NamedTuple):
    """mark : differs once the content does. changed : a local file's last change, in seconds of the epoch."""

    mark: str
    changed: float


def members(file: Location) -> list[str]:
    """The paths that a local input file consists of: itself, or all files of a Zarr store."""
    if not os.path.isdir(file.url):
        return [file.url]
    return sorted(os.path.join(top, name) for top, _, names in os.walk(file.url, followlinks=True) for name in names)


def stamp(file: Location) -> Stamp | None:
    """None where the file system does not say when a file changes."""
    if file.spool is not None or file.url.startswith(WEB):
        return None
    with reading_errors(file.name):
        if file.is_local:
            # Unlike the modification time, the change time cannot be set back.
            found = [os.stat(path) for path in members(file)]
            versions: list[Any] = [(one.st_ino, one.st_size, one.st_mtime_ns, one.st_ctime_ns) for one in found]
            changed = max((one.st_ctime for one in found), default=0)
        else:
            versions, changed = retrying(file.url, partial(_remote_versions, *file.filesystem())), 0
    is_known = all(version is not None for *_, version in versions)
    return Stamp(xxhash.xxh3_128_hexdigest(ascii(versions).encode()), changed) if is_known else None


def _remote_versions(filesystem: Any, path: str) -> list[tuple[str, int, str | None]]:
    listed = filesystem.find(path, detail=True) if filesystem.isdir(path) else {path: filesystem.info(path)}
    return [
        (name, entry["size"], next((str(entry[key]) for key in _VERSION_KEYS if entry.get(key)), None))
        for name, entry in sorted(listed.items())
    ]


def changed_while_read(name: str) -> InputChangedError:
    return InputChangedError(
        f"{name} changed while it was being read, so nothing was kept from it.",
        "Run the command again once it is whole; a writer should use a temporary name and then rename.",
    )


@dataclass(frozen=True)
class Watch:
    """files : where the input lies, without credentials; if there are very many, their folders.

    check : raises if any of the files has changed since the watch began.
    sources : all that a result must be no more readable than.
    """

    files: tuple[str, ...] = ()
    check: Callable[[], None] = lambda: None
    sources: tuple[str, ...] = ()


def unlisted_sources(inputs: Iterable[Any]) -> Iterator[str]:
    """What no listing of files shows: redirected input, a URL with credentials, and the file behind an array."""
    for data in inputs:
        if isinstance(data, str):
            yield from ["/dev/stdin"] if data == "-" else [data] if without_credentials(data) != data else []
            continue
        # NumPy's memmap and backed AnnData; h5py; Zarr.
        for name in ("filename", "file.filename", "store.root"):
            with contextlib.suppress(AttributeError, TypeError):
                yield os.fspath(operator.attrgetter(name)(data))


def watch_input(data: Any) -> Watch:
    """Watch the files that `data` names now. Data in memory has none."""
    given = data if isinstance(data, list | tuple) else [data]
    # Listing a file on the web would fetch it a second time.
    paths = [one for one in given if isinstance(one, str | os.PathLike) and not os.fsdecode(one).startswith(WEB)]
    files = [file for path in paths for file in list_files(path) if file.spool is None]
    before = dict(zip(files, map_files(stamp, files), strict=True))

    def check_file(file: Location) -> None:
        with contextlib.suppress(InputError):
            if stamp(file) == before[file]:
                return
        raise changed_while_read(file.name)

    def check() -> None:
        map_files(check_file, files)

    places = [file.url if file.is_local else without_credentials(file.url) for file in before]
    # A Zarr store's folder may be open while its chunks are not.
    chunks = [path for file in before if file.is_local and os.path.isdir(file.url) for path in members(file)[:1]]
    sources = (*places, *chunks, *unlisted_sources(given))
    while len(places) > _MOST_NAMED:
        places = sorted({place.rpartition("/")[0] for place in places})
    return Watch(tuple(places), check, sources)
