"""JSON documents that carry their checksum and their place: Zarr metadata, commit records and task markers."""

import json
from typing import Any

import google_crc32c
import numpy as np

from rsdask.errors import StoreDamagedError
from rsdask.store.access import ABSENT
from rsdask.store.folder import Folder

METADATA = "zarr.json"
# What `zarr.consolidate_metadata` adds to a group. rsdask neither reads it nor vouches for it.
CONSOLIDATED = "consolidated_metadata"
REPAIR = "Run the job's `rsdask run` command again to repair the store."
MISPLACED = "belongs to another place or another run"

Record = dict[str, Any]


def damaged(folder: Folder, name: str, fault: str) -> StoreDamagedError:
    return StoreDamagedError(f"{folder}/{name} {fault}.", REPAIR)


def read_stored(
    folder: Folder, name: str, start: int = 0, length: int | None = None, checksum: int | None = None
) -> np.ndarray:
    """As `Folder.read`, for a file that must be there, and must have this length and CRC-32C if they are given."""
    try:
        content = folder.read(name, start, length)
    except ABSENT:
        raise damaged(folder, name, "is missing") from None
    if length not in (None, len(content)):
        raise damaged(folder, name, "has the wrong length")
    if checksum is not None and google_crc32c.value(content) != checksum:
        raise damaged(folder, name, "fails its checksum")
    return content


def _checksum(document: Record) -> int:
    own = {key: value for key, value in document.items() if key != CONSOLIDATED}
    return int(google_crc32c.value(json.dumps(own, sort_keys=True, separators=(",", ":")).encode()))


def _place(folder: Folder, name: str) -> str:
    return folder.place if name == METADATA else (folder / name).place


def write_document(folder: Folder, document: Record, name: str = METADATA, durably: bool = False) -> None:
    # Through JSON and back first, so that the checksum covers exactly what a reader will see.
    plain = json.loads(json.dumps({"attributes": {}, **document}))
    if folder.place:
        plain["attributes"]["place"] = _place(folder, name)
    plain["attributes"]["crc32c"] = _checksum(plain)
    (folder.write_durably if durably else folder.write)(name, [json.dumps(plain).encode()])


def read_with_place(folder: Folder, name: str = METADATA) -> tuple[Record, str]:
    """A document that passes its checksum, and the place that it was written for."""
    try:
        document = json.loads(read_stored(folder, name).tobytes())
        expected = document["attributes"].pop("crc32c")
    except (ValueError, KeyError, TypeError, AttributeError):
        raise damaged(folder, name, "is unreadable") from None
    if _checksum(document) != expected:
        raise damaged(folder, name, "fails its checksum")
    return dict(document), document["attributes"].pop("place", "")


def read_document(folder: Folder, name: str = METADATA) -> Record:
    document, place = read_with_place(folder, name)
    if place != _place(folder, name):
        raise damaged(folder, name, MISPLACED)
    return document


def write_record(folder: Folder, record: Record, name: str = METADATA, durably: bool = False) -> None:
    """Write a Zarr group whose attributes hold `record`."""
    write_document(folder, {"zarr_format": 3, "node_type": "group", "attributes": {"rsdask": record}}, name, durably)


def record_in(document: Record, folder: Folder, name: str = METADATA) -> Record:
    # In format 1, nothing else tells an array's metadata from a group's.
    if "rsdask" not in document["attributes"]:
        raise damaged(folder, name, MISPLACED)
    return dict(document["attributes"]["rsdask"])


def read_record(folder: Folder, name: str = METADATA) -> Record:
    return record_in(read_document(folder, name), folder, name)
