"""A pipeline's output folder: numbered versions, and `latest`, which names a verified one.

A version's plan marks it as rsdask's; its manifest, written last, as whole.
"""

import contextlib
import errno
import json
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from rsdask.errors import InputError, RsdaskError, StoreDamagedError
from rsdask.store.access import disk_errors
from rsdask.store.documents import Record, read_document, write_document
from rsdask.store.folder import Folder, draft_target, new_draft
from rsdask.store.run import Run, part_faults
from rsdask.store.store import is_store, open_run, remove_store
from rsdask.store.verify import verify_store

PLAN, MANIFEST, STORE, ROWS = "plan.json", "manifest.json", "store", "rows"

_NO_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)
STATE, LATEST, VERSIONS = "rsdask-pipeline.json", "latest", "versions"
LAYOUT_VERSION = 3

_VERSION_NAME = re.compile(r"[0-9]{6}|[1-9][0-9]{6,17}")


def make_link(link: Folder, target: str) -> bool:
    """False where the file system has no symbolic links, and on Windows, which cannot replace one atomically."""
    if not link.is_local or os.name == "nt":
        return False
    with disk_errors("write", link.location):
        try:
            os.symlink(target, link.location, target_is_directory=True)
        except OSError as error:
            if error.errno not in _NO_LINKS:
                raise
            return False
    return True


@dataclass(frozen=True)
class Version:
    """versions : the folder that holds all versions of the pipeline."""

    versions: Folder
    number: int

    @property
    def rows(self) -> Folder:
        """Up to layout 2: each row's cluster, and the lasting numbers. In layout 2 the version's id seals them."""
        return Folder(self.folder.location, self._described().get("id", "")) / ROWS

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
        # A sound document in the wrong place: the other of the two, another version's, or no such document at all.
        expected = self.number if name == MANIFEST else None
        return document if "mode" in document and document.get("version") == expected else None

    def _described(self) -> Record:
        return self.document(PLAN) or self.document(MANIFEST) or {}

    def write(self, name: str, document: Record) -> None:
        write_document(self.folder, document, name, durably=name == MANIFEST)

    def manifest(self) -> Record:
        if (manifest := self.document(MANIFEST)) is None:
            raise StoreDamagedError(f"{self.folder}/{MANIFEST} is missing or damaged.")
        return manifest

    def tree_store(self, manifest: Record) -> Folder:
        """The store of this version's tree, which is an earlier version's if only the exports changed."""
        return Version(self.versions, manifest["tree_version"]).folder / STORE

    def open_tree(self, manifest: Record) -> Run:
        return open_run(self.tree_store(manifest), manifest.get("tree_id"))

    def link_store(self, manifest: Record) -> None:
        """Let `latest/store` work for a version that builds no tree, where the file system has links."""
        if self.folder.is_local and manifest["tree_version"] != self.number:
            target = os.path.relpath(self.tree_store(manifest).location, self.folder.location)
            make_link(self.folder / STORE, target)

    def export_faults(self, manifest: Record, thorough: bool) -> Iterator[StoreDamagedError]:
        """Exports that are missing or of another size; if `thorough`, also those of another content."""
        for name, published in manifest["exported"].items():
            if not (self.folder / name).is_file():
                yield StoreDamagedError(f"{self.folder}/{name} is missing.")
            elif self.folder.size(name) != published["bytes"] or (
                thorough and self.folder.digest(name) != published["xxh128"]
            ):
                yield StoreDamagedError(f"{self.folder}/{name} differs from what was published.")

    def faults(self, manifest: Record) -> list[RsdaskError]:
        """Reads every file that the version consists of, its tree included."""
        faults: list[RsdaskError] = []
        try:
            faults += verify_store(self.tree_store(manifest), manifest.get("tree_id"))
        except InputError as error:
            faults.append(error)
        faults += part_faults(self.rows) if "n_tree_rows" in manifest else ()
        return [*faults, *self.export_faults(manifest, thorough=True)]

    def clear_results(self) -> None:
        """Delete all that rsdask wrote here but the plan and the store."""
        own = (MANIFEST, *self._described().get("exports", ()))
        # The manifest goes first, so that a half-deleted version cannot pass for a whole one.
        for name in own:
            self.folder.remove_file(name)
        self.folder.remove_drafts(PLAN, *own)
        (self.folder / ROWS).remove()

    def is_ours(self) -> bool:
        """A kill may come before the plan is in place, or just after it is deleted."""
        leftovers = (draft_target(name) == PLAN for name in self.folder.names())
        return bool(self._described()) or (all(leftovers) and not self.folder.is_file())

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


def version_at(folder: Folder) -> Version | None:
    """The version that a path means, if it is a pipeline's output, its `latest`, or one of its versions."""
    if folder.is_local:
        folder = Folder(os.path.realpath(folder.location))
    above = folder.parent
    if above.name == VERSIONS and _VERSION_NAME.fullmatch(folder.name) and folder.has(PLAN):
        return Version(above, int(folder.name))
    root = above if folder.name == LATEST else folder
    if not root.has(STATE):
        return None
    _refuse_newer_layout(root)
    if (version := latest(root)) is None:
        raise InputError(f"{root} has no published version yet.", "Run its `rsdask pipeline` command.")
    return version


def latest(root: Folder) -> Version | None:
    pointer = (root / LATEST).location
    try:
        target = (
            os.readlink(pointer) if root.is_local and os.path.islink(pointer) else root.read(LATEST).tobytes().decode()
        )
    except (FileNotFoundError, UnicodeDecodeError):
        return None
    except IsADirectoryError:
        cause = f"{pointer} should be a link to a version, and is a folder, as after a copy that followed links."
        raise InputError(cause, f"Move it out of {root}; the pipeline's next run makes the link again.") from None
    name = target.strip().removeprefix(f"{VERSIONS}/")
    return Version(root / VERSIONS, int(name)) if _VERSION_NAME.fullmatch(name) else None


def _numbered(root: Folder) -> list[Version]:
    """Newest first."""
    numbers = (int(name) for name in (root / VERSIONS).names() if _VERSION_NAME.fullmatch(name))
    return [Version(root / VERSIONS, number) for number in sorted(numbers, reverse=True)]


def recorded_choices(root: Folder) -> Record:
    """What the newest whole version, else one that was begun, settles for a job file that is silent on it."""
    versions = _numbered(root) if root.has(STATE) else []
    if versions:
        _refuse_newer_layout(root)
    documents = (version.document(name) for name in (MANIFEST, PLAN) for version in versions)
    found = next(filter(None, documents), None)
    # Release 0.1 took every input as it was.
    return {"linkage": found["options"]["linkage"], "as_is": found["reading"].get("as_is", True)} if found else {}


def _refuse_newer_layout(root: Folder) -> None:
    try:
        version = int(json.loads(root.read(STATE).tobytes())["layout_version"])
    except (ValueError, KeyError, TypeError):
        return
    if version > LAYOUT_VERSION:
        raise InputError(
            f"{root} has pipeline layout version {version}, and this rsdask reads up to version {LAYOUT_VERSION}.",
            "Upgrade rsdask to use it.",
        )


def check_output(root: Folder, reports: list[Folder]) -> None:
    """Refuse a place where the pipeline would replace something that it did not make. Other files may lie there."""
    if root.has(STATE):
        _refuse_newer_layout(root)
        return
    cure = "Give a new or empty folder as output."
    if root.is_file() or is_store(root):
        raise InputError(
            f"The output {root} is a {'file' if root.is_file() else 'store'}, so it is left untouched.", cure
        )
    for name in root.names():
        # The state is written before anything else, so a first run at this moment has made it by now.
        if (name in (LATEST, VERSIONS) or root / name in reports) and not root.has(STATE):
            raise InputError(
                f"The output {root} holds {name!r}, which rsdask did not make, so it is left untouched.", cure
            )


class Output:
    """The right to add, publish and delete versions, held under a lease."""

    def __init__(self, root: Folder, guard: Callable[[], None]) -> None:
        self.root = root
        self.guard = guard
        self.state: Record = {}
        with contextlib.suppress(StoreDamagedError):
            self.state = read_document(root, STATE)
        self.remember(layout_version=LAYOUT_VERSION)

    def remember(self, **entries: object) -> None:
        """Keep entries for the next run. Losing them costs only time."""
        if self.state | entries != self.state:
            self.guard()
            write_document(self.root, self.state | entries, STATE)
            self.state |= entries

    def whole_versions(self) -> Iterator[tuple[Version, Record]]:
        """With their manifests, newest first."""
        return ((version, manifest) for version in _numbered(self.root) if (manifest := version.document(MANIFEST)))

    def draft(self) -> Version | None:
        """The version that an interrupted run was making."""
        for newest in _numbered(self.root)[:1]:
            if newest.document(PLAN) and not newest.folder.has(MANIFEST) and newest != latest(self.root):
                return newest
        return None

    def start_version(self, plan: Record) -> Version:
        """Numbers are never reused, so a writer that lost its lease cannot write into another plan's version."""
        abandoned = self.draft()
        used = [self.state.get("last_number", 0), *(known.number for known in _numbered(self.root))]
        version = Version(self.root / VERSIONS, max(used) + 1)
        self.remember(last_number=version.number)
        version.write(PLAN, plan)
        if abandoned:
            abandoned.remove()
        return version

    def publish(self, version: Version, manifest: Record) -> None:
        """Verify a version, declare it whole and point `latest` at it."""
        if faults := version.faults(manifest):
            raise StoreDamagedError(
                f"Version {version.name} was not published: {faults[0].cause}", "Run the job again."
            )
        version.folder.flush()
        self.guard()
        version.write(MANIFEST, manifest)
        self.point_at(version)
        self.remember(next_id=manifest["next_id"])

    def point_at(self, version: Version) -> None:
        """One atomic replacement: of a link where there are links, else of a one-line file."""
        version.folder.flush()
        version.versions.flush_names()
        target = f"{VERSIONS}/{version.name}"
        link = self.root / new_draft(LATEST)
        linked = make_link(link, target)
        self.guard()
        if linked:
            os.replace(link.location, (self.root / LATEST).location)
            self.root.flush_names()
        else:
            self.root.write_durably(LATEST, [f"{target}\n".encode()])

    def prune(self, keep: int) -> list[str]:
        """Delete all but the newest `keep` versions and those whose trees they use. Returns the names deleted."""
        kept = list(self.whole_versions())[:keep]
        needed = {number for version, manifest in kept for number in (version.number, manifest["tree_version"])}
        published = latest(self.root)
        doomed = [
            one for one in _numbered(self.root) if one.number not in needed and one != published and one.is_ours()
        ]
        for version in doomed:
            self.guard()
            version.remove()
        self.root.remove_drafts(STATE, LATEST)
        return [version.name for version in reversed(doomed)]
