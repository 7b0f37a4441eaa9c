"""What is made from an input is no more readable than that input."""

import contextlib
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from rsdask.errors import InputError
from rsdask.store.folder import Folder


def allowed_mode(place: str, group: int, sources: Iterable[str], is_new: bool = True) -> int:
    """The permission bits that something at `place`, which belongs to `group`, may have.

    A source is guarded by its own mode and by the folders above it, apart from those that guard `place` too. Nobody
    can tell who may read one on a server, so what is made from it starts private, and its owner may open it up.
    """
    allowed, guards = 0o7777, set()
    for source in sources:
        if "://" in source:
            allowed &= 0o7700 if is_new and not source.startswith("memory://") else 0o7777
        elif os.path.exists(path := Path(os.path.realpath(source))):
            guards |= {path, *path.parents}
    for guard in guards - set(Path(os.path.realpath(place)).parents):
        allowed &= _admitted(guard.stat(), group)
    return allowed


def _admitted(guard: os.stat_result, group: int) -> int:
    right = stat.S_IXOTH if stat.S_ISDIR(guard.st_mode) else stat.S_IROTH
    if not guard.st_mode & right << 3:
        return 0o7700
    return 0o7777 if guard.st_mode & right else 0o7770 if guard.st_gid == group else 0o7700


def restrict(place: Folder, sources: Iterable[str], is_new: bool = True) -> None:
    """Take from a local file or folder the permissions that its sources withhold. None is ever added.

    Refuses a place where that cannot be done.
    """
    if not place.is_local:
        return
    found = os.stat(place.location)
    mode = stat.S_IMODE(found.st_mode)
    if (allowed := mode & allowed_mode(place.location, found.st_gid, sources, is_new)) != mode:
        # A file system without modes may refuse, or may only pretend.
        with contextlib.suppress(OSError):
            os.chmod(place.location, allowed)
        if stat.S_IMODE(os.stat(place.location).st_mode) & ~allowed:
            raise InputError(
                f"{place} cannot be made as private as its input: it is someone else's, or its disk has no modes.",
                "Write to a folder of your own on another disk, or let others read the input.",
            )
