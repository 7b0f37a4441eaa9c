"""A place for files, local or remote, where each file appears whole or not at all.

A missing file raises FileNotFoundError or NotADirectoryError; any other failure is an RsdaskError.
"""

import contextlib
import errno
import os
import re
import shutil
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from rsdask.errors import without_credentials
from rsdask.overlap import CONNECTIONS, Item, Result, overlapped
from rsdask.store import s3
from rsdask.store.access import ABSENT, disk_errors
from rsdask.store.remote import Remote
from rsdask.usage import count, count_read, count_written

_DRAFT = re.compile(r"(.+)\.[0-9a-f]{32}\.partial")
_PIECE_BYTES = 2**24


def new_draft(name: str) -> str:
    """A name to write under until the file is whole."""
    return f"{name}.{uuid.uuid4().hex}.partial"


def draft_target(name: str) -> str | None:
    """The name that a draft was to take. None for any other file."""
    match = _DRAFT.fullmatch(name)
    return match[1] if match else None


def _fsync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some file systems cannot flush at all, or not a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise


def _flush(path: str) -> None:
    """Windows flushes only what is open for writing. It opens no folder, and neither may one who cannot list it."""
    excused = (*ABSENT, PermissionError) if os.path.isdir(path) else ABSENT
    with contextlib.suppress(*excused), disk_errors("write", path, excused):
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
        try:
            _fsync(descriptor)
        finally:
            os.close(descriptor)


@dataclass(frozen=True)
class Folder:
    """An absolute local path or an fsspec URL. Picklable, so that tasks can carry it.

    place : inside a run, the run's id and the path from there, such as "ID/levels/1". Chunks and records are sealed
        with it when written, and refused when read anywhere else. It is empty outside a run, and in one of format 1.
    """

    location: str
    place: str = ""

    @classmethod
    def at(cls, location: "str | os.PathLike[str]") -> "Folder":
        text = os.fspath(location).removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def __post_init__(self) -> None:
        # Windows takes either separator, and names are split at this one.
        if os.sep != "/" and self.is_local:
            object.__setattr__(self, "location", self.location.replace(os.sep, "/"))

    def __truediv__(self, name: str | int) -> "Folder":
        return Folder(f"{self.location}/{name}", self.place and f"{self.place}/{name}")

    def __str__(self) -> str:
        """The location without credentials, for messages."""
        return without_credentials(self.location)

    def __repr__(self) -> str:
        return f"Folder({str(self)!r})"

    @property
    def is_local(self) -> bool:
        return "://" not in self.location

    @property
    def name(self) -> str:
        return self.location.rsplit("/", 1)[-1]

    @property
    def parent(self) -> "Folder":
        return Folder(self.location.rpartition("/")[0])

    def _remote(self) -> Remote:
        return s3.S3(self.location) if self.location.startswith(s3.SCHEMES) else Remote(self.location)

    def overlapped(
        self, request: Callable[[Item], Result], items: Iterable[Item], at_once: int = CONNECTIONS
    ) -> Iterator[Result]:
        return overlapped(request, items, at_once, self.is_local)

    def read(self, name: str, start: int = 0, length: int | None = None) -> np.ndarray:
        """A file's bytes, or a range of them, as a writable uint8 array. Short if the file is."""
        path = f"{self.location}/{name}"
        if not self.is_local:
            content = np.frombuffer(bytearray((self / name)._remote().read(start, length)), np.uint8)
            count_read(path, len(content))
            return content
        with disk_errors("read", path, (*ABSENT, IsADirectoryError)), open(path, "rb") as file:
            content = np.empty(os.fstat(file.fileno()).st_size if length is None else length, np.uint8)
            file.seek(start)
            content = content[: file.readinto(content.data)]
        count_read(path, len(content))
        return content

    def write(self, name: str, parts: Iterable[Any]) -> None:
        """Replace a file, atomically, by the given buffers."""
        self._replace(name, parts, False, None)

    def write_durably(self, name: str, parts: Iterable[Any], draft: str | None = None) -> None:
        """The same, but not even a power loss leaves the file half written. For files that no run can repair.

        draft : the local path to write under meanwhile.
        """
        self._replace(name, parts, True, draft)
        self.flush_names()

    def _replace(self, name: str, parts: Iterable[Any], flush: bool, draft: str | None) -> None:
        target = f"{self.location}/{name}"
        if not self.is_local:
            (self / name)._remote().write(content := b"".join(parts))
            count_written(target, len(content))
            return
        draft = draft or new_draft(target)
        with disk_errors("write", target):
            os.makedirs(os.path.dirname(target), exist_ok=True)
            try:
                with open(draft, "wb") as file:
                    file.writelines(parts)
                    count_written(target, file.tell())
                    if flush:
                        file.flush()
                        _fsync(file.fileno())
                os.replace(draft, target)
            except BaseException:
                with contextlib.suppress(OSError):
                    os.unlink(draft)
                raise

    def _kind(self) -> str | None:
        """Either "file", "directory" or None. Unlike `exists` in os and fsspec, it never takes an error for absence."""
        count()
        with contextlib.suppress(*ABSENT):
            if not self.is_local:
                return self._remote().kind()
            with disk_errors("read", self.location, ABSENT):
                os.lstat(self.location)
            return "directory" if os.path.isdir(self.location) else "file"
        return None

    def has(self, name: str) -> bool:
        return (self / name)._kind() is not None

    def is_file(self) -> bool:
        return self._kind() == "file"

    def size(self, name: str) -> int:
        return os.path.getsize((self / name).location) if self.is_local else (self / name)._remote().size()

    def digest(self, name: str) -> str:
        """The XXH3-128 of a file's content."""
        digest, size = xxhash.xxh3_128(), self.size(name)
        for start in range(0, size, _PIECE_BYTES):
            digest.update(self.read(name, start, min(_PIECE_BYTES, size - start)).data)
        return digest.hexdigest()

    def modified(self, name: str) -> float:
        """When a file was last written, in seconds by the clock of its disk or service."""
        if not self.is_local:
            return (self / name)._remote().modified()
        path = f"{self.location}/{name}"
        # NFS may answer a bare stat from its cache, but asks the server when a file is opened.
        with disk_errors("read", path, ABSENT), open(path, "rb") as file:
            return os.fstat(file.fileno()).st_mtime

    def names(self) -> list[str]:
        """The entries directly inside; none if the folder does not exist."""
        count()
        try:
            if not self.is_local:
                return self._remote().names()
            with disk_errors("list", self.location, ABSENT):
                return sorted(os.listdir(self.location))
        except ABSENT:
            return []

    def remove_file(self, name: str) -> None:
        count_written(f"{self.location}/{name}", None)
        with contextlib.suppress(*ABSENT):
            if not self.is_local:
                (self / name)._remote().remove_file()
                return
            with disk_errors("delete", f"{self.location}/{name}", ABSENT):
                os.unlink(f"{self.location}/{name}")

    def remove(self) -> None:
        """Delete the folder with all that it holds."""
        count_written(self.location, None)
        if self.is_local:
            # A straggling copy of a task may still be writing here; the next run sweeps what it leaves.
            shutil.rmtree(self.location, ignore_errors=True)
            return
        with contextlib.suppress(*ABSENT):
            self._remote().remove()

    def remove_drafts(self, *targets: str) -> None:
        """Delete the half-written files that killed writers left below. Object stores have none.

        targets : only the drafts of these files, for a folder that others may be writing to.
        """
        if self.is_local:
            for name in filter(draft_target, self.names() if targets else self.files()):
                if not targets or draft_target(name) in targets:
                    self.remove_file(name)

    def files(self) -> list[str]:
        """Every file below, by relative name."""
        if not self.is_local:
            return self._remote().files()
        paths = (os.path.join(directory, name) for directory, _, names in os.walk(self.location) for name in names)
        return sorted(os.path.relpath(path, self.location).replace(os.sep, "/") for path in paths)

    def flush(self) -> None:
        """Make all files below survive a power loss. Object stores do so by themselves."""
        for directory, _, files in os.walk(self.location, topdown=False) if self.is_local else ():
            for name in (*files, "."):
                _flush(os.path.join(directory, name))

    def flush_names(self) -> None:
        """Make the renames in this folder survive a power loss."""
        if self.is_local:
            _flush(self.location)
