"""A store: a Zarr group of numbered runs, of which the newest complete one is the result.

A new run is built beside the old one, so that a failure never costs the previous result.
"""

import contextlib
import json
import os
import re
from collections.abc import Callable, Iterator

from rsdask.errors import InputError, StoreDamagedError
from rsdask.store.documents import METADATA, read_record, write_record
from rsdask.store.folder import Folder, draft_target
from rsdask.store.lease import LEASE_PREFIX, hold_lease
from rsdask.store.run import INPUT, Run

FORMAT_VERSION = 1

_RUN_NAME = re.compile(r"run-([1-9]\d*)")


def _run_numbers(folder: Folder) -> list[int]:
    """Newest first."""
    return sorted((int(match[1]) for match in map(_RUN_NAME.fullmatch, folder.names()) if match), reverse=True)


def _runs(folder: Folder) -> list[Run]:
    return [Run(folder / f"run-{number}") for number in _run_numbers(folder)]


def _is_leftover(name: str) -> bool:
    """What a run that was killed at its very start may leave."""
    return name.startswith(LEASE_PREFIX) or draft_target(name) == METADATA


def _remove_drafts(folder: Folder) -> None:
    """The lease clears up after itself, and a contender may be writing its claim, so its files stay."""
    folder.remove_drafts_of(METADATA)
    for run in _runs(folder):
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


def _doubt_about_version(folder: Folder) -> str:
    """A flipped bit can look like a newer format, and only the user can tell which it is."""
    try:
        read_record(folder)
    except StoreDamagedError:
        return f" If no newer rsdask wrote it, {folder}/{METADATA} is damaged: delete that file and repeat the run."
    return ""


def is_store(folder: Folder) -> bool:
    """Whether rsdask made this folder, even if its root document is damaged. Refuses a newer format."""
    version = _declared_version(folder)
    if version is not None and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has store format version {version}, and this rsdask reads up to version {FORMAT_VERSION}. "
            f"Upgrade rsdask to use it.{_doubt_about_version(folder)}"
        )
    return version is not None or any(run.job() for run in _runs(folder))


def open_run(folder: Folder) -> Run:
    """The newest complete run, else the newest unfinished one."""
    if folder.is_local:
        # A link, such as a pipeline's `latest`, may move to another store while this one is being read.
        folder = Folder(os.path.realpath(folder.location))
    if not is_store(folder):
        fault = "is not an rsdask store" if folder.is_file() or _contents(folder) else "holds no store"
        raise InputError(f"{folder} {fault}. Give the STORE path of an `rsdask run`.")
    read_record(folder)
    runs = [run for run in _runs(folder) if run.folder.has(METADATA) or run.has_part(INPUT)]
    for run in runs:
        if run.record()["complete"]:
            return run
    for run in runs:
        if run.has_part(INPUT):
            return run
    raise InputError(f"{folder} holds no result yet. Run its `rsdask run` command again, or wait for it.")


def store_faults(folder: Folder) -> Iterator[str]:
    """One message for each file of the result that is missing or fails its checksum."""
    try:
        run = open_run(folder)
    except StoreDamagedError as error:
        yield str(error)
    else:
        yield from run.faults()


class StoreWriter:
    """The right to add and remove runs, held under a lease."""

    def __init__(self, folder: Folder, guard: Callable[[], None]) -> None:
        self.folder = folder
        self._guard = guard

    def runs(self) -> list[Run]:
        """Newest first."""
        return [Run(run.folder, self._guard) for run in _runs(self.folder)]

    def new_run(self) -> Run:
        run = Run(self.folder / f"run-{max(_run_numbers(self.folder), default=0) + 1}", self._guard)
        run.update(complete=False)
        return run

    def discard(self, run: Run) -> None:
        self._guard()
        # The records go first, so that what a kill leaves behind cannot pass for a run.
        run.part(INPUT).remove_file(METADATA)
        run.folder.remove_file(METADATA)
        run.folder.remove()

    def keep_only(self, result: Run) -> None:
        others = [run for run in self.runs() if run != result]
        if others:
            result.folder.flush()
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
            f"{folder} exists and is not an rsdask store, so it is left untouched, even under --overwrite. "
            "Give a new or empty folder as STORE."
        )


@contextlib.contextmanager
def write_store(folder: Folder) -> Iterator[StoreWriter]:
    """Open or create a store for writing. A store that ends up without a run is removed again."""
    check_writable(folder)
    existed = not folder.is_local or os.path.isdir(folder.location)
    try:
        with hold_lease(folder) as guard:
            _remove_drafts(folder)
            try:
                read_record(folder)
            except StoreDamagedError:
                write_record(folder, {"format_version": FORMAT_VERSION})
            try:
                yield StoreWriter(folder, guard)
            finally:
                if _contents(folder) == [METADATA]:
                    guard()
                    folder.remove_file(METADATA)
    finally:
        if not existed:
            with contextlib.suppress(OSError):
                os.rmdir(folder.location)
