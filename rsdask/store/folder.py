"""A place for files, local or remote, where each file appears whole or not at all."""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

PARTIAL_SUFFIX = ".partial"


@dataclass(frozen=True)
class Folder:
    """An absolute local path or an fsspec URL. Picklable, so that tasks can carry it."""

    location: str

    @classmethod
    def at(cls, location: "str | os.PathLike[str]") -> "Folder":
        text = os.fspath(location).removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def __truediv__(self, name: str | int) -> "Folder":
        return Folder(f"{self.location}/{name}")

    def __str__(self) -> str:
        """The location without credentials, for messages."""
        return self.location if self.is_local else re.sub(r"(?<=://)[^/]*@|\?[^/]*", "", self.location)

    def __repr__(self) -> str:
        return f"Folder({str(self)!r})"

    @property
    def is_local(self) -> bool:
        return "://" not in self.location

    @property
    def name(self) -> str:
        return self.location.rsplit("/", 1)[-1]

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system and this folder's path in it."""
        import fsspec

        # A cached listing would hide what other processes wrote.
        return fsspec.core.url_to_fs(self.location, use_listings_cache=False)

    def read(self, name: str, start: int = 0, length: int | None = None) -> np.ndarray:
        """A file's bytes, or a range of them, as a writable uint8 array. Short if the file is."""
        if not self.is_local:
            filesystem, path = self.filesystem()
            span = {} if length is None else {"start": start, "end": start + length}
            return np.frombuffer(bytearray(filesystem.cat_file(f"{path}/{name}", **span)), np.uint8)
        with open(f"{self.location}/{name}", "rb") as file:
            content = np.empty(os.fstat(file.fileno()).st_size if length is None else length, np.uint8)
            file.seek(start)
            return content[: file.readinto(content.data)]

    def write(self, name: str, parts: Iterable[Any]) -> None:
        """Replace a file, atomically, by the given buffers."""
        if not self.is_local:
            filesystem, path = self.filesystem()
            filesystem.pipe_file(f"{path}/{name}", b"".join(parts))
            return
        target = f"{self.location}/{name}"
        draft = f"{target}.{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
        os.makedirs(os.path.dirname(target), exist_ok=True)
        try:
            with open(draft, "wb") as file:
                file.writelines(parts)
            os.replace(draft, target)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(draft)
            raise

    def has(self, name: str) -> bool:
        if self.is_local:
            return os.path.lexists(f"{self.location}/{name}")
        filesystem, path = self.filesystem()
        return bool(filesystem.exists(f"{path}/{name}"))

    def is_file(self) -> bool:
        if self.is_local:
            return os.path.lexists(self.location) and not os.path.isdir(self.location)
        filesystem, path = self.filesystem()
        return bool(filesystem.isfile(path))

    def names(self) -> list[str]:
        """The entries directly inside; none if the folder does not exist."""
        try:
            if self.is_local:
                return sorted(os.listdir(self.location))
            filesystem, path = self.filesystem()
            entries = (entry.rstrip("/") for entry in filesystem.ls(path, detail=False))
            return sorted({entry.rsplit("/", 1)[-1] for entry in entries if entry != path})
        except (FileNotFoundError, NotADirectoryError):
            return []

    def remove_file(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            if self.is_local:
                os.unlink(f"{self.location}/{name}")
            else:
                filesystem, path = self.filesystem()
                filesystem.rm_file(f"{path}/{name}")

    def remove(self) -> None:
        """Delete the folder with all that it holds."""
        if self.is_local:
            # A straggling copy of a task may still be writing here; the next run sweeps what it leaves.
            shutil.rmtree(self.location, ignore_errors=True)
            return
        filesystem, path = self.filesystem()
        with contextlib.suppress(FileNotFoundError):
            filesystem.rm(path, recursive=True)

    def files(self) -> list[str]:
        """Every file below, by relative name."""
        filesystem, path = self.filesystem()
        return [found[len(path) + 1 :] for found in filesystem.find(path)]

    def flush(self) -> None:
        """Make all files below survive a power loss. Object stores do so by themselves."""
        if not self.is_local or os.name != "posix":
            return
        for directory, _, files in os.walk(self.location, topdown=False):
            for name in (*files, "."):
                descriptor = os.open(os.path.join(directory, name), os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)
