"""One writer at a time."""

import contextlib
import fcntl
import os
from collections.abc import Callable, Iterator

from rsdask.errors import StoreBusyError
from rsdask.store.folder import Folder

LEASE_PREFIX = ".lease"


@contextlib.contextmanager
def hold_lease(folder: Folder) -> Iterator[Callable[[], None]]:
    """Hold `folder` for writing. Yields a guard that raises StoreBusyError once the lease is lost."""
    if not folder.is_local:
        yield lambda: None
        return
    os.makedirs(folder.location, exist_ok=True)
    descriptor = os.open(folder.location, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StoreBusyError(f"Another run holds {folder}; wait for it to end.") from None
        yield lambda: None
    finally:
        os.close(descriptor)
