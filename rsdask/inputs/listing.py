"""The files of an input that is a folder or a glob."""

import glob
import os
import re

from rsdask.errors import InputError, without_credentials
from rsdask.inputs.formats import NETWORK_SUFFIXES, SUFFIXES, is_zarr
from rsdask.inputs.location import Location, locate, reading_errors

_UNFINISHED = (".tmp", ".temp", ".partial", ".part", ".crc", ".crdownload", "~")
# Usually notes about the data when they lie beside files of another format.
_SIDE_SUFFIXES = (".txt", ".json")


def natural_key(name: str) -> tuple[list[int | str], str]:
    """Sorts part-2 before part-10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if index % 2 else part.casefold() for index, part in enumerate(parts)], name


def list_files(path: str | os.PathLike[str]) -> list[Location]:
    """The files that an input names, in natural order. A Zarr store counts as one file."""
    given = os.fsdecode(path).removeprefix("file://")
    pattern = Location(given, without_credentials(given))
    with reading_errors(pattern.name):
        if _is_glob(pattern):
            found = [file for match in _matches(pattern) if not _is_hidden(match, given) for file in _expand(match)]
            if not found:
                raise InputError(f"No file matches {pattern.name}.", kind="missing-input")
        else:
            found = _expand(locate(given))
            if not found:
                raise InputError(f"{pattern.name} is a folder with no data files in it.", kind="missing-input")
    return sorted(set(found), key=lambda file: natural_key(file.name))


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


def _is_hidden(file: Location, asked: str = "") -> bool:
    base = os.path.basename(file.name.split("::")[0].rstrip("/"))
    marked = base.startswith((".", "_", "~$")) and not os.path.basename(asked).startswith(base[0])
    return marked or (base.endswith(_UNFINISHED) and not asked.endswith(_UNFINISHED))


def _expand(location: Location) -> list[Location]:
    if not _is_folder(location) or is_zarr(location):
        return [location]
    files = _walk(location)
    known = [file for file in files if file.suffix in (*SUFFIXES, *NETWORK_SUFFIXES) or _is_folder(file)]
    return [file for file in known if file.suffix not in _SIDE_SUFFIXES] or known or files


def _walk(folder: Location) -> list[Location]:
    if folder.is_local:
        names = os.listdir(folder.url)
        entries = [Location(os.path.join(folder.url, name), os.path.join(folder.name, name)) for name in names]
        folders = {entry for entry in entries if os.path.isdir(entry.url)}
    else:
        filesystem, path = folder.filesystem()
        listed = [entry for entry in filesystem.ls(path, detail=True) if entry["name"].strip("/") != path.strip("/")]
        entries = [_sibling(folder, path, entry["name"]) for entry in listed]
        folders = {entry for entry, detail in zip(entries, listed, strict=True) if detail["type"] == "directory"}
    return [
        file
        for entry in entries
        if not _is_hidden(entry)
        for file in (_walk(entry) if entry in folders and not is_zarr(entry) else [entry])
    ]


def _is_folder(location: Location) -> bool:
    if location.is_local:
        return os.path.isdir(location.url)
    if location.url.startswith(("http://", "https://")):  # fsspec takes any page with links for a folder
        return False
    filesystem, path = location.filesystem()
    return bool(filesystem.isdir(path))
