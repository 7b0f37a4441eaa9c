"""A pipeline's output folder: numbered versions, and `latest`, which names a verified one."""

import contextlib
import json
import os
import re
from collections.abc import Callable, Iterator

from rsdask.errors import InputError, StoreDamagedError
from rsdask.jobs.versions import MANIFEST, PLAN, Version, make_link
from rsdask.store.documents import Record, read_document, write_document
from rsdask.store.folder import Folder, new_draft
from rsdask.store.lease import hold_lease
from rsdask.store.store import is_store

STATE, LATEST, VERSIONS = "rsdask-pipeline.json", "latest", "versions"
LAYOUT_VERSION = 1

_VERSION_NAME = re.compile(r"[0-9]{6}|[1-9][0-9]{6,17}")


def version_at(folder: Folder) -> Version | None:
    """The version that a path means, if it is a pipeline's output, its `latest`, or one of its versions."""
    if folder.is_local:
        folder = Folder(os.path.realpath(folder.location))
    above = Folder(folder.location.rpartition("/")[0])
    if above.name == VERSIONS and _VERSION_NAME.fullmatch(folder.name) and folder.has(PLAN):
        return Version(above, int(folder.name))
    root = above if folder.name == LATEST else folder
    if not root.has(STATE):
        return None
    _refuse_newer_layout(root)
    if (version := latest(root)) is None:
        raise InputError(f"{root} has no published version yet. Run its `rsdask pipeline` command.")
    return version


def latest(root: Folder) -> Version | None:
    pointer = (root / LATEST).location
    try:
        target = (
            os.readlink(pointer) if root.is_local and os.path.islink(pointer) else root.read(LATEST).tobytes().decode()
        )
    except (FileNotFoundError, IsADirectoryError, UnicodeDecodeError):
        return None
    name = target.strip().removeprefix(f"{VERSIONS}/")
    return Version(root / VERSIONS, int(name)) if _VERSION_NAME.fullmatch(name) else None


def _refuse_newer_layout(root: Folder) -> None:
    try:
        version = int(json.loads(root.read(STATE).tobytes())["layout_version"])
    except (ValueError, KeyError, TypeError):
        return
    if version > LAYOUT_VERSION:
        raise InputError(
            f"{root} has pipeline layout version {version}, and this rsdask reads up to version {LAYOUT_VERSION}. "
            "Upgrade rsdask to use it."
        )


def check_output(root: Folder, reports: list[Folder]) -> None:
    """Refuse a place where the pipeline would replace something that it did not make. Other files may lie there."""
    if root.has(STATE):
        _refuse_newer_layout(root)
        return
    cure = "so it is left untouched. Give a new or empty folder as output."
    if root.is_file() or is_store(root):
        raise InputError(f"The output {root} is a {'file' if root.is_file() else 'store'}, {cure}")
    for name in root.names():
        # The state is written before anything else, so a first run at this moment has made it by now.
        if (name in (LATEST, VERSIONS) or root / name in reports) and not root.has(STATE):
            raise InputError(f"The output {root} holds {name!r}, which rsdask did not make, {cure}")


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
        """Keep facts for the next run. Losing them costs only time."""
        if self.state | entries != self.state:
            self.guard()
            write_document(self.root, self.state | entries, STATE)
            self.state |= entries

    def _numbered(self) -> list[Version]:
        numbers = (int(name) for name in (self.root / VERSIONS).names() if _VERSION_NAME.fullmatch(name))
        return [Version(self.root / VERSIONS, number) for number in sorted(numbers, reverse=True)]

    def whole_versions(self) -> Iterator[tuple[Version, Record]]:
        """With their manifests, newest first."""
        return ((version, manifest) for version in self._numbered() if (manifest := version.document(MANIFEST)))

    def draft(self) -> Version | None:
        """The version that an interrupted run was making."""
        newest = self._numbered()[:1]
        if (
            newest
            and newest[0].document(PLAN)
            and not newest[0].folder.has(MANIFEST)
            and newest[0] != latest(self.root)
        ):
            return newest[0]
        return None

    def start_version(self, plan: Record) -> Version:
        """Numbers are never reused, so a writer that lost its lease cannot write into another plan's version."""
        abandoned = self.draft()
        used = [self.state.get("last_number", 0), *(known.number for known in self._numbered())]
        version = Version(self.root / VERSIONS, max(used) + 1)
        self.remember(last_number=version.number)
        version.write(PLAN, plan)
        if abandoned:
            abandoned.remove()
        return version

    def publish(self, version: Version, manifest: Record) -> None:
        """Verify a version, declare it whole and point `latest` at it."""
        if faults := version.faults(manifest):
            raise StoreDamagedError(f"Version {version.name} was not published: {faults[0]} Run the job again.")
        version.folder.flush()
        self.guard()
        version.write(MANIFEST, manifest)
        self.point_at(version)
        self.remember(next_id=manifest["next_id"])

    def point_at(self, version: Version) -> None:
        """One atomic replacement: of a link where there are links, else of a one-line file."""
        version.folder.flush()
        target = f"{VERSIONS}/{version.name}"
        link = self.root / new_draft(LATEST)
        linked = make_link(link, target)
        self.guard()
        if linked:
            os.replace(link.location, (self.root / LATEST).location)
        else:
            self.root.write(LATEST, [f"{target}\n".encode()])

    def prune(self, keep: int) -> list[str]:
        """Delete all but the newest `keep` versions and those whose trees they use. Returns the names deleted."""
        kept = list(self.whole_versions())[:keep]
        needed = {number for version, manifest in kept for number in (version.number, manifest["tree_version"])}
        published = latest(self.root)
        doomed = [one for one in self._numbered() if one.number not in needed and one != published and one.is_ours()]
        for version in doomed:
            self.guard()
            version.remove()
        self.root.remove_drafts_of(STATE, LATEST)
        return [version.name for version in reversed(doomed)]


@contextlib.contextmanager
def hold_output(root: Folder) -> Iterator[Output]:
    with hold_lease(root) as guard:
        yield Output(root, guard)
