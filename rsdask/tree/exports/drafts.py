"""A local export is written under another name until it is whole. The next one clears up what a killed one left."""

import contextlib
import os
import time
import uuid
from collections.abc import Iterable

import xxhash

from rsdask.errors import RsdaskError
from rsdask.store.access import disk_errors
from rsdask.store.folder import Folder, draft_target
from rsdask.store.lease import Holder
from rsdask.store.privacy import allowed_mode, restrict

# Whether another machine is still writing cannot be seen from here.
_ABANDONED_SECONDS = 24 * 3600


def _machine() -> str:
    process = Holder.this_process()
    return xxhash.xxh32_hexdigest(f"{process.host} {process.table}".encode())


def start_draft(file: Folder, sources: Iterable[str], most_mode: int) -> str:
    """Makes an empty file, private from the start, whose name tells its writer's machine and process."""
    folder = file.parent.location or "/"
    draft = f"{file.location}.{_machine()}{os.getpid():08x}{uuid.uuid4().hex[:16]}.partial"
    with disk_errors("write", file.location):
        os.makedirs(folder, exist_ok=True)
        mode = most_mode & allowed_mode(draft, os.stat(folder).st_gid, sources)
        os.close(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode | 0o600))
    try:
        restrict(Folder(draft), sources)
    except RsdaskError:
        os.unlink(draft)
        raise
    return draft


def remove_abandoned_drafts(file: Folder) -> None:
    """Those of any ended process of this machine, and old ones of this very file."""
    import psutil

    folder, machine = file.parent, _machine()
    with contextlib.suppress(RsdaskError, OSError):  # a folder may take files and yet not be listed
        for name in filter(draft_target, folder.names()):
            tag = name.rsplit(".", 2)[1]
            has_ended = tag.startswith(machine) and not psutil.pid_exists(int(tag[8:16], 16))
            if has_ended or (
                draft_target(name) == file.name and time.time() - folder.modified(name) > _ABANDONED_SECONDS
            ):
                folder.remove_file(name)
