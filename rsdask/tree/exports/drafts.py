"""How an export replaces a file: under another name until it is whole, and with a receipt that says it is rsdask's.

The next export clears up the draft of a killed one. A receipt is the digest of the content, so a file that was edited
since is somebody's work too. It is kept as an extended attribute or, where there are none, in a hidden file.
"""

import contextlib
import os
import stat
import time
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import xxhash

from rsdask.errors import RsdaskError
from rsdask.store.access import ABSENT, disk_errors
from rsdask.store.folder import Folder, draft_target
from rsdask.store.lease import Holder
from rsdask.store.privacy import allowed_mode, restrict

# Whether another machine is still writing cannot be seen from here.
_ABANDONED_SECONDS = 24 * 3600
_ATTRIBUTE = "user.rsdask"


def replace_file(
    file: Folder,
    parts: Iterable[Any],
    sources: tuple[str, ...],
    earlier: bytes | None = None,
    has_receipt: bool = False,
) -> None:
    """sources : what it must be no more readable than. earlier : the receipt of the file that is there now."""
    draft = mode = None
    if file.is_local:
        _remove_abandoned_drafts(file)
        mode = stat.S_IMODE(os.stat(file.location).st_mode) if file.is_file() else None
        draft = _start_draft(file, sources, 0o666 if mode is None else mode)
    file.parent.write_durably(file.name, _with_receipt(parts, file, draft, earlier) if has_receipt else parts, draft)
    if mode is not None:
        with contextlib.suppress(OSError):  # not every file system has modes
            allowed = allowed_mode(file.location, os.stat(file.location).st_gid, sources, is_new=False)
            os.chmod(file.location, mode & allowed)


def _machine() -> str:
    process = Holder.this_process()
    return xxhash.xxh32_hexdigest(f"{process.host} {process.table}".encode())


def _start_draft(file: Folder, sources: Iterable[str], most_mode: int) -> str:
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


def _remove_abandoned_drafts(file: Folder) -> None:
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


def _beside(file: Folder) -> str:
    return f".{file.name}.rsdask"


def _receipts(file: Folder) -> list[bytes]:
    found = []
    if file.is_local:
        with contextlib.suppress(OSError, AttributeError):
            found.append(os.getxattr(file.location, _ATTRIBUTE))
    with contextlib.suppress(*ABSENT):
        found += file.parent.read(_beside(file)).tobytes().split()
    return found


def own_digest(file: Folder) -> bytes | None:
    """That of the file's content, if rsdask wrote just that."""
    if not (receipts := _receipts(file)):
        return None
    return found if (found := file.parent.digest(file.name).encode()) in receipts else None


def _with_receipt(parts: Iterable[Any], file: Folder, draft: str | None, earlier: bytes | None) -> Iterator[Any]:
    """Passes the parts on, and leaves their receipt before the `draft`, if any, takes the name of `file`."""
    digest = xxhash.xxh3_128()
    for part in parts:
        digest.update(part)
        yield part
    receipt = digest.hexdigest().encode()
    if draft is not None:
        with contextlib.suppress(OSError, AttributeError):
            os.setxattr(draft, _ATTRIBUTE, receipt)
            return
    # The earlier content stays if this process is killed now.
    file.parent.write_durably(_beside(file), [receipt, b"\n", earlier or b""])
