"""The files of an input that is a folder or a glob.

Where a manifest says which files count, it is followed if that can be done, and else the folder is refused.
"""

import glob
import json
import os
import posixpath
import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cache
from itertools import compress
from typing import Any
from urllib.parse import unquote

from rsdask.errors import InputError, import_extra
from rsdask.inputs.formats import NETWORK_SUFFIXES, store_format
from rsdask.inputs.location import WEB, Location, at_url, locate, map_files, reading_errors
from rsdask.inputs.options import SUFFIXES

_UNFINISHED = (".tmp", ".temp", ".partial", ".part", ".crc", ".crdownload", "~")
# What Spark, Hive, Delta and the like keep beside the data. Other names may begin with _, as those of cameras do.
_MARKER = re.compile(
    r"(?i)_+(success|temporary|tmp|(common_|spark_)?metadata|manifest|committed|started|delta_log|change_data"
    r"|symlink_format_manifest|staging|checkpoints?|logs?|macosx|pycache)(?![a-z]).*"
)
# Usually notes about the data when they lie beside files of another format.
_SIDE_SUFFIXES = (".txt", ".json")
_TABLE_FORMATS = ("csv", "jsonl", "parquet", "arrow", "xlsx", "arff")
_RECORDS = re.compile(rb"(\xef\xbb\xbf)?\s*(\[\s*[{\[]|[{\[].*[}\]]\s*\n\s*[{\[]|\{[^\n]{4000})")
_EXPORT = "Write its current rows to Parquet, or give its Arrow stream to rsdask.cluster in Python."
_SCAN = f"{_EXPORT} deltalake.DeltaTable(path).scan() is that stream, in no fixed order."
_MAPPED = re.compile(r"cache-[0-9a-f]{16}.*\.arrow")


def natural_key(name: str) -> tuple[list[int | str], str]:
    """Sorts part-2 before part-10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if index % 2 else part.casefold() for index, part in enumerate(parts)], name


def data_files(paths: Iterable[Any], skipped: list[str] | None = None, by_name: bool = False) -> list[Location]:
    """As `list_files`, of several paths, and less the parts of no bytes that Spark and others leave."""
    files = [file for path in paths for file in list_files(path, skipped, by_name)]
    return files if len(files) == 1 else list(compress(files, map_files(_has_bytes, files))) or files


def _has_bytes(file: Location) -> bool:
    try:
        return file.suffix in (".zarr", ".lance") or bool(os.path.getsize(file.url) if file.is_local else file.size())
    except (InputError, OSError):  # a folder, or a fault that opening it reports
        return True


def list_files(path: str | os.PathLike[str], skipped: list[str] | None = None, by_name: bool = False) -> list[Location]:
    """The files that an input names, in natural order. A Zarr store or a Lance data set counts as one file.

    skipped : gets the names of a folder's other files. by_name : even where a manifest has an order of its own.
    """
    skipped = [] if skipped is None else skipped
    pattern = at_url(given := os.fsdecode(path).removeprefix("file://"))
    with reading_errors(pattern.name):
        if glob.has_magic(given if pattern.is_local else pattern.name) and not os.path.exists(
            os.path.expanduser(given)
        ):
            matches = _still_counted([match for match in _matches(pattern) if not _is_hidden(match, given)])
            found = [file for match in matches for file in _expand(match, skipped)]
            if not found:
                raise InputError(f"No file matches {pattern.name}.", kind="missing-input")
        else:
            location = locate(given)
            found = _expand(location, skipped)
            found = found if found == [location] else _still_counted(found, location)
            if not found:
                raise InputError(f"{pattern.name} is a folder with no data files in it.", kind="missing-input")
    return sorted(set(found), key=lambda file: natural_key(file.name if by_name else file.rank or file.name))


def _matches(pattern: Location) -> list[Location]:
    if pattern.is_local:
        return [locate(match) for match in glob.glob(os.path.expanduser(pattern.url), recursive=True)]
    filesystem, path = pattern.filesystem()
    return [pattern.sibling(path, match) for match in filesystem.glob(path)]


def _is_hidden(file: Location, pattern: str = "") -> bool:
    """pattern : that the file matched. It may spell out what is otherwise hidden, and its ** may pass through it."""
    parts, asked = file.name.split("::")[0].rstrip("/").split("/"), pattern.split("::")[0].rstrip("/").split("/")
    n_fixed = next((at for at, part in enumerate(asked) if glob.has_magic(part)), len(parts) - 1)
    if pattern and file.is_local:
        n_fixed = len(os.path.expanduser("/".join(asked[:n_fixed])).split("/")) if n_fixed else 0
    hidden = (part for part in parts[n_fixed:] if part.startswith((".", "~$")) or _MARKER.fullmatch(part))
    is_marked = any(not any(one.startswith(part[0]) for one in asked[n_fixed:]) for part in hidden)
    return is_marked or (parts[-1].endswith(_UNFINISHED) and not pattern.endswith(_UNFINISHED))


def _expand(location: Location, skipped: list[str]) -> list[Location]:
    if not location.is_folder() or store_format(location):
        return [location]
    files = _walk(location)
    known = [file for file in files if file.suffix in (*SUFFIXES, *NETWORK_SUFFIXES) or file.is_folder()]
    data = [file for file in known if file.suffix not in _SIDE_SUFFIXES] or known or files
    others = sorted(set(files) - set(data), key=lambda file: file.name)
    if all(SUFFIXES.get(file.suffix) in _TABLE_FORMATS for file in data):
        data += compress(others, map_files(_holds_rows, others))
    skipped += [file.name for file in sorted(set(others) - set(data), key=lambda file: file.name)]
    return data


def _holds_rows(file: Location) -> bool:
    """Whether a file that its name does not give away begins as a table does: records, or like lines of numbers."""
    try:
        head = file.head(2**14)
    except InputError:  # an archive, say
        return False
    lines = head.splitlines()[1:6]
    if head.startswith((b"PAR1", b"ARROW1")) or _RECORDS.match(head):
        return True
    are_numbers = all(2 * len(re.findall(rb"[-0-9.,;\t ]", line)) > len(line) for line in lines)
    return file.suffix in ("", ".txt") and bool(lines) and are_numbers and bool(re.search(rb"[0-9][,;\t ]", lines[0]))


def _entries(folder: Location) -> dict[str, bool]:
    """The names in a folder, and whether each is a folder."""
    if folder.is_local:
        return {entry.name: entry.is_dir() for entry in os.scandir(folder.url)}
    filesystem, path = folder.filesystem()
    return {
        posixpath.basename(entry["name"].rstrip("/")): entry["type"] == "directory"
        for entry in filesystem.ls(path, detail=True)
        if entry["name"].strip("/") != path.strip("/")
    }


def _walk(folder: Location) -> list[Location]:
    entries = _entries(folder)
    counted, files = _counted_files(folder, entries), []
    for at, name in enumerate(entries if counted is None else counted):
        entry = replace(folder.inside(name), rank=f"{folder.name}/{at}" if "_delta_log" in entries else "")
        if counted is not None or not _is_hidden(entry):
            files += _walk(entry) if entries.get(name) and not store_format(entry) else [entry]
    return files


def _parent(location: Location) -> Location | None:
    if location.is_local:
        url = os.path.dirname(location.url)
        return Location(url, os.path.dirname(location.name.rstrip("/")) or url)
    if location.url.startswith(WEB) or "::" in location.url:
        return None
    url = location.url.rstrip("/").rpartition("/")[0]
    return None if url.endswith("/") else at_url(url)


def _table_around(folder: Location | None) -> Location | None:
    """Data files lie in their table's folder, below partitions such as year=2024, or in Iceberg's `data`."""
    while folder is not None and re.fullmatch(r".+=.*|data", os.path.basename(folder.url.rstrip("/"))):
        if "_delta_log" in _entries(folder) or (parent := _parent(folder)) is None:
            break
        folder = parent
    return folder


def _still_counted(files: list[Location], named: Location | None = None) -> list[Location]:
    """A glob, or the `named` folder of one partition, must not slip past the manifest above its files."""
    table_around, live_files = cache(_table_around), cache(_live_files)
    kept = []
    for file in files:
        table = table_around(named or _parent(file))
        live = None if table is None or table == named else live_files(table)
        if live is None or file.url in live or file.suffix not in (".parquet", ".arrow"):
            kept.append((live or {}).get(file.url, file))
    return kept


def _live_files(table: Location) -> dict[str, Location] | None:
    """By URL; None if there is no manifest."""
    try:
        has_manifest = _counted_files(table, _entries(table)) is not None
    except PermissionError:  # one may be allowed a prefix of a bucket and no more
        return None
    return {file.url: file for file in _walk(table)} if has_manifest else None


def _counted_files(folder: Location, names: dict[str, bool]) -> list[str] | None:
    """The paths in a folder that its manifest names; None if it has none. names : its `_entries`."""
    if "_delta_log" in names:
        return _delta_files(folder)
    if kind := _unfollowed(folder, names):
        raise InputError(
            f"{folder.name} is {kind}. Its files may hold deleted rows, and rsdask cannot follow its manifest.",
            _EXPORT,
            kind="manifest",
        )
    state = _object_in(folder, "state.json") if {"state.json", "dataset_info.json"} <= set(names) else {}
    if "_data_files" in state:
        if state.get("_indices_data_files"):
            raise InputError(
                f"{folder.name} picks its rows by a file of indices.",
                "Load it with datasets.load_from_disk and save it again.",
                kind="manifest",
            )
        return [entry["filename"] for entry in state["_data_files"]]
    if "dataset_dict.json" in names:
        return _object_in(folder, "dataset_dict.json").get("splits")
    if "dataset_info.json" in names and any(map(_MAPPED.fullmatch, names)):  # the cache of load_dataset
        return [name for name in names if name.endswith(".arrow") and not _MAPPED.fullmatch(name)]
    if any(name.startswith(("_committed_", "_started_")) for name in names):
        return _committed_files(folder, names)
    return None


def _committed_files(folder: Location, names: Collection[str]) -> list[str]:
    """Databricks writes files before it commits them, under the id of their transaction, and removes them lazily."""
    commits = {
        name.removeprefix("_committed_"): _object_in(folder, name) for name in names if name.startswith("_committed_")
    }
    removed = {path for commit in commits.values() for path in commit.get("removed", ())}

    def counts(name: str) -> bool:
        transaction = found[1] if (found := re.search(r"-tid-([0-9]+)-", name)) else None
        if transaction in commits:
            return name in commits[transaction].get("added", [name])
        return f"_started_{transaction}" not in names and not name.startswith(("_", "."))

    return [name for name in names if name not in removed and counts(name)]


def _unfollowed(folder: Location, names: dict[str, bool]) -> str | None:
    if ".hoodie" in names:
        return "a Hudi table"
    if "_spark_metadata" in names:
        return "the output of a Spark stream"
    metadata = _entries(folder.inside("metadata")) if names.get("metadata") else {}
    if any(re.search(r"\.metadata\.json(\.gz)?$", name) for name in metadata):
        return "an Iceberg table"
    if {"snapshot", "manifest", "schema"} <= set(names):
        return "a Paimon table"
    if any(re.fullmatch(r"(delete_)?delta_\d{7}_\d{7}.*", name) for name in names):
        return "a transactional Hive table"
    return None


def _object_in(folder: Location, name: str) -> dict[str, Any]:
    with (file := folder.inside(name)).open() as stream:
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
