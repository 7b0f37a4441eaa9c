"""A store: a Zarr group of numbered runs, of which the newest complete one is the result.

A new run is built beside the old one, so that a failure never costs the previous result.
"""

import contextlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator

from rsdask.errors import InputError, StoreDamagedError
from rsdask.store.documents import CONSOLIDATED, METADATA, MISPLACED, damaged, read_document, record_in, write_record
from rsdask.store.folder import Folder, draft_target
from rsdask.store.lease import LEASE_PREFIX, hold_lease
from rsdask.store.privacy import restrict
from rsdask.store.run import FORMAT_VERSION, INPUT, Run

_RUN_NAME = re.compile(r"run-([1-9]\d*)")


def _run_numbers(folder: Folder) -> list[int]:
    """Newest first."""
    return sorted((int(match[1]) for match in map(_RUN_NAME.fullmatch, folder.names()) if match), reverse=True)


def stored_runs(folder: Folder) -> list[Run]:
    return [Run(folder / f"run-{number}") for number in _run_numbers(folder)]


def _is_leftover(name: str) -> bool:
    """What a run that was killed at its very start may leave."""
    return name.startswith(LEASE_PREFIX) or draft_target(name) == METADATA


def _remove_drafts(folder: Folder) -> None:
    """The lease clears up after itself, and a contender may be writing its claim, so its files stay."""
    folder.remove_drafts(METADATA)
    for run in stored_runs(folder):
        run.folder.remove_drafts()


def _contents(folder: Folder) -> list[str]:
    return [name for name in folder.names() if not _is_leftover(name)]


def _declared_version(folder: Folder) -> int | None:
    """Read without the checksum, whose form a later format may change."""
    try:
        version = json.loads(folder.read(METADATA).tobytes())["attributes"]["rsdask"]["format_version"]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, KeyError, TypeError):
        return None
    return version if isinstance(version, int) else None


def _read_root(folder: Folder) -> tuple[int, bool]:
    """The format version, and whether Zarr has consolidated the metadata there."""
    document = read_document(folder)
    if "format_version" not in (record := record_in(document, folder)):
        raise damaged(folder, METADATA, MISPLACED)
    return record["format_version"], bool(document.get(CONSOLIDATED))


def _doubt_about_version(folder: Folder) -> str:
    """A flipped bit can look like a newer format, and only the user can tell which it is."""
    try:
        _read_root(folder)
    except StoreDamagedError:
        return f" If no newer rsdask wrote it, {folder}/{METADATA} is damaged: delete that file and repeat the run."
    return ""


def is_store(folder: Folder) -> bool:
    """Whether rsdask made this folder, even if its root document is damaged. Refuses a newer format."""
    version = _declared_version(folder)
    if version is not None and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has store format version {version}, and this rsdask reads up to version {FORMAT_VERSION}.",
            f"Upgrade rsdask to use it.{_doubt_about_version(folder)}",
            kind="newer-format",
        )
    return version is not None or any(run.job() for run in stored_runs(folder))


def open_run(folder: Folder, expected_id: str | None = None) -> Run:
    """The newest complete run, else the newest unfinished one."""
    run = _newest_run(folder)
    if expected_id is not None and run.id != expected_id:
        raise damaged(run.folder, METADATA, MISPLACED)
    return run


def _newest_run(folder: Folder) -> Run:
    if folder.is_local:
        # A link, such as a pipeline's `latest`, may move to another store while this one is being read.
        folder = Folder(os.path.realpath(folder.location))
    if not is_store(folder):
        fault = "is not an rsdask store" if folder.is_file() or _contents(folder) else "holds no store"
        raise InputError(f"{folder} {fault}.", "Give the STORE path of an `rsdask run`.", kind="no-store")
    _read_root(folder)
    runs = [run for run in stored_runs(folder) if run.folder.has(METADATA) or run.has_part(INPUT)]
    for run in runs:
        if run.record()["complete"]:
            return run
    for run in runs:
        if run.has_part(INPUT):
            return run
    raise InputError(
        f"{folder} holds no result yet.", "Run its `rsdask run` command again, or wait for it.", kind="no-result"
    )


class StoreWriter:
    """The right to add and remove runs, held under a lease.

    version, consolidated : what the store's root document says.
    """

    def __init__(
        self, folder: Folder, guard: Callable[[], None], version: int = FORMAT_VERSION, consolidated: bool = False
    ) -> None:
        self.folder = folder
        self._holds_lease = guard
        self._version = self._first_version = version
        self._consolidated = consolidated
        self._started: set[Run] = set()

    def _guard(self) -> None:
        self._holds_lease()
        if self._consolidated:
            # Plain Zarr would go on believing it after the change that is about to come.
            self._declare(self._version)

    def _declare(self, version: int) -> None:
        if self._consolidated or version != self._version:
            self._holds_lease()
            write_record(self.folder, {"format_version": version}, durably=True)
            self._version, self._consolidated = version, False

    def runs(self) -> list[Run]:
        """Newest first."""
        return [Run(run.folder, self._guard) for run in stored_runs(self.folder)]

    def new_run(self) -> Run:
        self._declare(FORMAT_VERSION)
        run = Run.create(self.folder / f"run-{max(_run_numbers(self.folder), default=0) + 1}", self._guard)
        self._started.add(run)
        return run

    def discard(self, run: Run) -> None:
        self._guard()
        # The records go first, so that what a kill leaves behind cannot pass for a run.
        (run.folder / INPUT).remove_file(METADATA)
        run.folder.remove_file(METADATA)
        run.folder.remove()
        if self._started == {run}:
            # A rebuild that was refused leaves the store to the rsdask that wrote it.
            self._declare(self._first_version)
        self._started.discard(run)

    def keep_only(self, result: Run) -> None:
        others = [run for run in self.runs() if run != result]
        if others:
            result.folder.flush()
            self.folder.flush_names()
        for run in others:
            self.discard(run)


def remove_store(folder: Folder) -> None:
    """Delete what rsdask wrote in a store that nobody is writing. Any other file stays."""
    writer = StoreWriter(folder, lambda: None)
    for run in writer.runs():
        writer.discard(run)
    for name in folder.names():
        if name == METADATA or _is_leftover(name):
            folder.remove_file(name)
    if folder.is_local:
        with contextlib.suppress(OSError):
            os.rmdir(folder.location)


def check_writable(folder: Folder) -> None:
    if folder.is_file() or (_contents(folder) and not is_store(folder)):
        raise InputError(
            f"{folder} exists and is not an rsdask store, so it is left untouched, even under --overwrite.",
            "Give a new or empty folder as STORE.",
            kind="no-store",
        )


@contextlib.contextmanager
def write_store(folder: Folder, sources: Iterable[str] = ()) -> Iterator[StoreWriter]:
    """Open or create a store for writing. A store that ends up without a run is removed again.

    sources : the input's files, than which it is to be no more readable.
    """
    check_writable(folder)
    existed = not folder.is_local or os.path.isdir(folder.location)
    try:
        with hold_lease(folder) as guard:
            if folder.is_local:
                restrict(folder, sources, is_new=not _contents(folder))
            _remove_drafts(folder)
            try:
                writer = StoreWriter(folder, guard, *_read_root(folder))
            except StoreDamagedError:
                write_record(folder, {"format_version": FORMAT_VERSION})
                writer = StoreWriter(folder, guard)
            try:
                yield writer
            finally:
                if _contents(folder) == [METADATA]:
                    guard()
                    folder.remove_file(METADATA)
    finally:
        if not existed:
            with contextlib.suppress(OSError):
                os.rmdir(folder.location)
