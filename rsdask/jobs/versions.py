"""One version of a pipeline's result. Its plan marks it as rsdask's; its manifest, written last, as whole."""

import contextlib
import errno
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass

import xxhash

from rsdask.errors import InputError, StoreDamagedError
from rsdask.store.access import disk_errors
from rsdask.store.documents import Record, read_document, write_document
from rsdask.store.folder import Folder, draft_target
from rsdask.store.remote import Remote
from rsdask.store.run import part_faults
from rsdask.store.store import remove_store
from rsdask.store.verify import verify_store

PLAN, MANIFEST, STORE, ROWS = "plan.json", "manifest.json", "store", "rows"

_PIECE_BYTES = 2**24
_NO_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)


def make_link(link: Folder, target: str) -> bool:
    """False where the file system has no symbolic links."""
    if not link.is_local:
        return False
    with disk_errors("write", link.location):
        try:
            os.symlink(target, link.location, target_is_directory=True)
        except OSError as error:
            if error.errno not in _NO_LINKS:
                raise
            return False
    return True


def file_facts(folder: Folder, name: str) -> Record:
    """A file's size and digest, as read back."""
    digest, size, expected = xxhash.xxh3_128(), 0, file_size(folder, name)
    while size < expected and len(piece := folder.read(name, size, min(_PIECE_BYTES, expected - size))):
        digest.update(piece.data)
        size += len(piece)
    return {"bytes": size, "xxh128": digest.hexdigest()}


def file_size(folder: Folder, name: str) -> int:
    if folder.is_local:
        return os.path.getsize((folder / name).location)
    remote = Remote((folder / name).location)
    return int(remote.retrying("read", lambda: remote.filesystem.size(remote.path)))


@dataclass(frozen=True)
class Version:
    """versions : the folder that holds all versions of the pipeline."""

    versions: Folder
    number: int

    @property
    def name(self) -> str:
        return f"{self.number:06d}"

    @property
    def folder(self) -> Folder:
        return self.versions / self.name

    def document(self, name: str) -> Record | None:
        """The plan or the manifest; None if it is missing or damaged."""
        try:
            document = read_document(self.folder, name)
        except (StoreDamagedError, IsADirectoryError):
            return None
        del document["attributes"]
        return document

    def write(self, name: str, document: Record) -> None:
        write_document(self.folder, document, name)

    def manifest(self) -> Record:
        if (manifest := self.document(MANIFEST)) is None:
            raise StoreDamagedError(f"{self.folder}/{MANIFEST} is missing or damaged.")
        return manifest

    def tree_store(self, manifest: Record) -> Folder:
        """The store of this version's tree, which is that of the last rebuild."""
        return Version(self.versions, manifest["tree_version"]).folder / STORE

    def link_store(self, manifest: Record) -> None:
        """Let `latest/store` work for a version that builds no tree, where the file system has links."""
        if self.folder.is_local and manifest["tree_version"] != self.number:
            target = os.path.relpath(self.tree_store(manifest).location, self.folder.location)
            make_link(self.folder / STORE, target)

    def export_faults(self, manifest: Record, thorough: bool) -> Iterator[str]:
        """Exports that are missing or of another size; if `thorough`, also those of another content."""
        for name, facts in manifest["exported"].items():
            try:
                same = (
                    file_facts(self.folder, name) == facts
                    if thorough
                    else file_size(self.folder, name) == facts["bytes"]
                )
            except FileNotFoundError:
                yield f"{self.folder}/{name} is missing."
            else:
                if not same:
                    yield f"{self.folder}/{name} differs from what was published."

    def faults(self, manifest: Record) -> list[str]:
        """Reads every file that the version consists of, its tree included."""
        try:
            faults = verify_store(self.tree_store(manifest))
        except InputError as error:
            faults = [str(error)]
        found = [*faults, *part_faults(self.folder / ROWS), *self.export_faults(manifest, thorough=True)]
        return [re.sub(r"(?<=\.) (Run|Give) .*", "", fault) for fault in found]

    def clear_results(self) -> None:
        """Delete all that rsdask wrote here but the plan and the store."""
        described = self.document(PLAN) or self.document(MANIFEST) or {}
        own = (MANIFEST, *described.get("exports", ()))
        # The manifest goes first, so that a half-deleted version cannot pass for a whole one.
        for name in own:
            self.folder.remove_file(name)
        self.folder.remove_drafts_of(PLAN, *own)
        (self.folder / ROWS).remove()

    def is_ours(self) -> bool:
        """A kill may come before the plan is in place, or just after it is deleted."""
        leftovers = (draft_target(name) == PLAN for name in self.folder.names())
        described = self.document(PLAN) or self.document(MANIFEST)
        return bool(described) or (all(leftovers) and not self.folder.is_file())

    def remove(self) -> None:
        """Files that someone else put here stay, and so then does the folder."""
        self.clear_results()
        store = self.folder / STORE
        if store.is_local and os.path.islink(store.location):
            self.folder.remove_file(STORE)
        else:
            remove_store(store)
        self.folder.remove_file(PLAN)
        if self.folder.is_local:
            with contextlib.suppress(OSError):
                os.rmdir(self.folder.location)
