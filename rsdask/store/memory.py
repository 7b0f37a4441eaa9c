"""Runs that live in memory, for as long as something refers to them."""

import uuid
import weakref
from typing import Any

from rsdask.store.folder import Folder


class MemoryFolder:
    """Owns a folder in fsspec's memory file system, and pickles with its contents."""

    def __init__(self, files: dict[str, bytes] | None = None) -> None:
        self.folder = Folder(f"memory://rsdask-{uuid.uuid4().hex}")
        weakref.finalize(self, self.folder.remove).atexit = False
        for name, content in (files or {}).items():
            self.folder.write(name, [content])

    def copy_from(self, source: Folder) -> None:
        for name in source.files():
            self.folder.write(name, [source.read(name)])

    def __reduce__(self) -> tuple[Any, ...]:
        return MemoryFolder, ({name: self.folder.read(name).tobytes() for name in self.folder.files()},)
