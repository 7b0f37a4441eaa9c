"""Checksummed JSON documents: Zarr metadata, commit records and task markers."""

import json
from typing import Any

import google_crc32c

from rsdask.errors import StoreDamagedError
from rsdask.store.folder import Folder

METADATA = "zarr.json"

Record = dict[str, Any]


def damaged(folder: Folder, name: str, fault: str) -> StoreDamagedError:
    return StoreDamagedError(f"{folder}/{name} {fault}. Run the job's `rsdask run` command again to repair the store.")


def _checksum(document: Record) -> int:
    return int(google_crc32c.value(json.dumps(document, sort_keys=True, separators=(",", ":")).encode()))


def write_document(folder: Folder, document: Record, name: str = METADATA) -> None:
    # Through JSON and back first, so that the checksum covers exactly what a reader will see.
    plain = json.loads(json.dumps({"attributes": {}, **document}))
    plain["attributes"]["crc32c"] = _checksum(plain)
    folder.write(name, [json.dumps(plain).encode()])


def read_document(folder: Folder, name: str = METADATA) -> Record:
    try:
        document = json.loads(folder.read(name).tobytes())
        expected = document["attributes"].pop("crc32c")
    except (FileNotFoundError, NotADirectoryError):
        raise damaged(folder, name, "is missing") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise damaged(folder, name, "is unreadable") from None
    if _checksum(document) != expected:
        raise damaged(folder, name, "fails its checksum")
    return dict(document)


def write_record(folder: Folder, record: Record, name: str = METADATA) -> None:
    """Write a Zarr group whose attributes hold `record`."""
    write_document(folder, {"zarr_format": 3, "node_type": "group", "attributes": {"rsdask": record}}, name)


def read_record(folder: Folder, name: str = METADATA) -> Record:
    return dict(read_document(folder, name)["attributes"]["rsdask"])
