"""Folders in which a manifest says which files count: followed where that can be done, and else refused."""

import json
import posixpath
import re
from collections.abc import Callable, Collection
from typing import Any
from urllib.parse import unquote

from rsdask.errors import InputError, import_extra
from rsdask.inputs.location import Location

_EXPORT = "Write its current rows to Parquet, or give its Arrow stream to rsdask.cluster in Python."
_SCAN = f"{_EXPORT} deltalake.DeltaTable(path).scan() is that stream, in no fixed order."
_MAPPED = re.compile(r"cache-[0-9a-f]{16}.*\.arrow")


def counted_files(
    folder: Location, names: Collection[str], inside: Callable[[str], Location], listed: Callable[[str], list[str]]
) -> list[str] | None:
    """The paths in a folder that its manifest names; None if it has none.

    names : the folder's entries. inside : the location of a path in it. listed : the entries of a subfolder.
    """
    if "_delta_log" in names:
        return _delta_files(folder)
    if kind := _unfollowed(names, listed):
        raise InputError(
            f"{folder.name} is {kind}. Its files may hold deleted rows, and rsdask cannot follow its manifest.",
            _EXPORT,
            kind="manifest",
        )
    if {"state.json", "dataset_info.json"} <= set(names) and "_data_files" in (
        state := _object_in(inside("state.json"))
    ):
        if state.get("_indices_data_files"):
            raise InputError(
                f"{folder.name} picks its rows by a file of indices.",
                "Load it with datasets.load_from_disk and save it again.",
                kind="manifest",
            )
        return [entry["filename"] for entry in state["_data_files"]]
    if "dataset_dict.json" in names:
        return _object_in(inside("dataset_dict.json")).get("splits")
    if "dataset_info.json" in names and any(map(_MAPPED.fullmatch, names)):  # the cache of load_dataset
        return [name for name in names if name.endswith(".arrow") and not _MAPPED.fullmatch(name)]
    if any(name.startswith(("_committed_", "_started_")) for name in names):
        return _committed_files(names, inside)
    return None


def _committed_files(names: Collection[str], inside: Callable[[str], Location]) -> list[str]:
    """Databricks writes files before it commits them, under the id of their transaction, and removes them lazily."""
    commits = {
        name.removeprefix("_committed_"): _object_in(inside(name)) for name in names if name.startswith("_committed_")
    }
    removed = {path for commit in commits.values() for path in commit.get("removed", ())}

    def counts(name: str) -> bool:
        transaction = found[1] if (found := re.search(r"-tid-([0-9]+)-", name)) else None
        if transaction in commits:
            return name in commits[transaction].get("added", [name])
        return f"_started_{transaction}" not in names and not name.startswith(("_", "."))

    return [name for name in names if name not in removed and counts(name)]


def _unfollowed(names: Collection[str], listed: Callable[[str], list[str]]) -> str | None:
    if ".hoodie" in names:
        return "a Hudi table"
    if "_spark_metadata" in names:
        return "the output of a Spark stream"
    if "metadata" in names and any(re.search(r"\.metadata\.json(\.gz)?$", name) for name in listed("metadata")):
        return "an Iceberg table"
    if {"snapshot", "manifest", "schema"} <= set(names):
        return "a Paimon table"
    if any(re.fullmatch(r"(delete_)?delta_\d{7}_\d{7}.*", name) for name in names):
        return "a transactional Hive table"
    return None


def _object_in(file: Location) -> dict[str, Any]:
    with file.open() as stream:
        try:
            found = json.load(stream)
        except ValueError as error:
            raise InputError(f"{file.name} is not JSON ({error}), so the files that count are unknown.") from error
    return found if isinstance(found, dict) else {}


def _delta_files(folder: Location) -> list[str]:
    import pyarrow as pa

    deltalake = import_extra("deltalake", "delta", f"Reading the Delta table {folder.name}")
    table = deltalake.DeltaTable(folder.url, storage_options=folder.object_store_options())
    features = set(table.protocol().reader_features or ())
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise InputError(f"The Delta table {folder.name} renames the columns of its files.", _SCAN, kind="manifest")
    if "deletionVectors" in features and any(batch.num_rows for batch in table.deletion_vectors()):
        raise InputError(
            f"The Delta table {folder.name} marks deleted rows in deletion vectors, which rsdask does not apply.",
            _SCAN,
            kind="manifest",
        )
    # Files have random names, so the order of appends is that of their times.
    added = pa.table(table.get_add_actions()).select(["modification_time", "path"]).to_pylist()
    paths = [unquote(one["path"]) for one in sorted(added, key=lambda one: (one["modification_time"], one["path"]))]
    if any(":/" in path or posixpath.isabs(path) for path in paths):
        raise InputError(f"The Delta table {folder.name} is a clone whose files lie elsewhere.", _SCAN, kind="manifest")
    return paths
