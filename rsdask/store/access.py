"""Failures of the disk or service under a store, in words that name the cure and no credential."""

import contextlib
import errno
from collections.abc import Iterator

from rsdask.errors import RsdaskError

ABSENT = (FileNotFoundError, NotADirectoryError)

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_FORBIDDEN = (errno.EACCES, errno.EPERM, errno.EROFS)


class StorageError(RsdaskError):
    """The disk or service failed. It says nothing about the data, so it must never be taken for damage."""

    kind = "storage"


@contextlib.contextmanager
def disk_errors(verb: str, path: str, expected: tuple[type[OSError], ...] = ()) -> Iterator[None]:
    """Turn each OSError, apart from the `expected` ones, into a StorageError."""
    try:
        yield
    except expected:
        raise
    except OSError as error:
        if error.errno in _FULL:
            cure = "The disk is full or a limit on it is reached. Make room and run the same command again to resume."
        elif error.errno in _FORBIDDEN:
            cure = "Check its owner and permissions, or give another path."
        else:
            cure = "Check the path and its disk, and run the same command again."
        raise StorageError(f"Cannot {verb} {path}: {error.strerror or error}.", cure) from error
