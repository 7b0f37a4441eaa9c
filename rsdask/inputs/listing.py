"""The files of an input that is a folder or a glob."""

import glob
import os
import posixpath
import re
from dataclasses import replace
from functools import cache
from itertools import compress

from rsdask.errors import InputError, without_credentials
from rsdask.inputs.formats import NETWORK_SUFFIXES, SUFFIXES, is_lance, is_zarr
from rsdask.inputs.location import Location, locate, map_files, reading_errors
from rsdask.inputs.manifests import counted_files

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


def natural_key(name: str) -> tuple[list[int | str], str]:
    """Sorts part-2 before part-10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if index % 2 else part.casefold() for index, part in enumerate(parts)], name


def list_files(path: str | os.PathLike[str], skipped: list[str] | None = None, by_name: bool = False) -> list[Location]:
    """The files that an input names, in natural order. A Zarr store or a Lance data set counts as one file.

    skipped : gets the names of a folder's other files. by_name : even where a manifest has an order of its own.
    """
    skipped = [] if skipped is None else skipped
    given = os.fsdecode(path).removeprefix("file://")
    pattern = Location(given, without_credentials(given))
    with reading_errors(pattern.name):
        if _is_glob(pattern):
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


def _is_glob(pattern: Location) -> bool:
    if pattern.is_local:
        return glob.has_magic(pattern.url) and not os.path.exists(os.path.expanduser(pattern.url))
    return glob.has_magic(pattern.name)


def _matches(pattern: Location) -> list[Location]:
    if pattern.is_local:
        return [locate(match) for match in glob.glob(os.path.expanduser(pattern.url), recursive=True)]
    filesystem, path = pattern.filesystem()
    return [_sibling(pattern, path, match) for match in filesystem.glob(path)]


def _sibling(known: Location, known_path: str, path: str) -> Location:
    """Another path of the same file system, keeping the host and the chain of the known URL."""
    first, chained, rest = known.url.partition("::")
    if account := re.match(r"\w+://([^/:@]+)@[^/]+", first):
        container, _, inside = path.partition("/")
        if container == account[1] and known_path.partition("/")[0] == container:  # as in abfs://box@account/folder
            url = f"{account[0]}/{inside}{chained}{rest}"
            return Location(url, without_credentials(url))
    start = first.rfind(known_path.strip("/")) if known_path.strip("/") else len(first)
    url = first[:start] + path.lstrip("/") + chained + rest if start >= 0 else path
    return Location(url, without_credentials(url))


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
    if not _is_folder(location) or _is_store(location):
        return [location]
    files = _walk(location)
    known = [file for file in files if file.suffix in (*SUFFIXES, *NETWORK_SUFFIXES) or _is_folder(file)]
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


def _is_store(folder: Location) -> bool:
    return is_zarr(folder) or is_lance(folder)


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


def _inside(folder: Location, name: str) -> Location:
    if folder.is_local:
        return Location(os.path.join(folder.url, name), os.path.join(folder.name, name))
    path = folder.filesystem()[1]
    return _sibling(folder, path, posixpath.join(path, name))


def _counted(folder: Location, entries: dict[str, bool]) -> list[str] | None:
    def listed(name: str) -> list[str]:
        return list(_entries(_inside(folder, name))) if entries[name] else []

    return counted_files(folder, entries, lambda name: _inside(folder, name), listed)


def _walk(folder: Location) -> list[Location]:
    entries = _entries(folder)
    counted, files = _counted(folder, entries), []
    for at, name in enumerate(entries if counted is None else counted):
        entry = replace(_inside(folder, name), rank=f"{folder.name}/{at}" if "_delta_log" in entries else "")
        if counted is not None or not _is_hidden(entry):
            files += _walk(entry) if entries.get(name) and not _is_store(entry) else [entry]
    return files


def _parent(location: Location) -> Location | None:
    if location.is_local:
        url = os.path.dirname(location.url)
        return Location(url, os.path.dirname(location.name.rstrip("/")) or url)
    if location.url.startswith(("http://", "https://")) or "::" in location.url:
        return None
    url = location.url.rstrip("/").rpartition("/")[0]
    return None if url.endswith("/") else Location(url, without_credentials(url))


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
        has_manifest = _counted(table, _entries(table)) is not None
    except PermissionError:  # one may be allowed a prefix of a bucket and no more
        return None
    return {file.url: file for file in _walk(table)} if has_manifest else None


def _is_folder(location: Location) -> bool:
    if location.is_local:
        return os.path.isdir(location.url)
    if location.url.startswith(("http://", "https://")):  # fsspec takes any page with links for a folder
        return False
    filesystem, path = location.filesystem()
    return bool(filesystem.isdir(path))
