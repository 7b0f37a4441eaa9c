"""Telling a file that rsdask wrote from any other, whatever it holds and wherever its folder has moved.

A receipt is the digest of the content, so a file that was edited since is somebody's work too. It is kept as an
extended attribute or, where there are none, in a hidden file beside the export.
"""

import contextlib
import os
from collections.abc import Iterable, Iterator
from typing import Any

import xxhash

from rsdask.store.access import ABSENT
from rsdask.store.folder import Folder

_ATTRIBUTE = "user.rsdask"
_PIECE_BYTES = 2**24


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
    digest, size = xxhash.xxh3_128(), 0
    while len(piece := file.parent.read(file.name, size, _PIECE_BYTES)):
        digest.update(piece.data)
        size += len(piece)
    return found if (found := digest.hexdigest().encode()) in receipts else None


def with_receipt(parts: Iterable[Any], file: Folder, draft: str | None, earlier: bytes | None) -> Iterator[Any]:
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
