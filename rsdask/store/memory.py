"""Stores that were never asked for by path. They last as long as something refers to them."""

import os
import tempfile
import uuid
import weakref
from typing import Any

from rsdask.store.folder import Folder

_MOST_LOADED_BYTES = 100_000_000


def _remove(folder: Folder, owner: int) -> None:
    # A forked child shares the folder, and must not take it along when it ends.
    if os.getpid() == owner:
        folder.remove()


class MemoryFolder:
    """Owns a folder, by default in fsspec's memory file system."""

    def __init__(self, files: dict[str, Any] | None = None, folder: Folder | None = None) -> None:
        self.folder = folder or Folder(f"memory://rsdask-{uuid.uuid4().hex}")
        weakref.finalize(self, _remove, self.folder, os.getpid()).atexit = self.folder.is_local
        for name, content in (files or {}).items():
            self.folder.write(name, [content])

    @classmethod
    def on_disk(cls) -> "MemoryFolder":
        return cls(folder=Folder.at(tempfile.mkdtemp(prefix="rsdask-")))

    def loaded_if_small(self) -> "MemoryFolder":
        """A folder on disk, moved into memory unless it is large, as when it holds a copy of many rows."""
        size = sum(os.path.getsize(f"{self.folder.location}/{name}") for name in self.folder.files())
        return self if size > _MOST_LOADED_BYTES else MemoryFolder(self.contents())

    def contents(self) -> dict[str, bytes]:
        return {name: self.folder.read(name).tobytes() for name in self.folder.files()}
