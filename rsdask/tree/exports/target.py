"""Where an export goes: standard output, a file that appears whole, or a folder of parts. No input is replaced."""

import contextlib
import os
import re
import stat
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rsdask.errors import InputError, RsdaskError
from rsdask.store.access import disk_errors
from rsdask.store.documents import METADATA
from rsdask.store.folder import Folder
from rsdask.store.lease import LEASE_PREFIX
from rsdask.store.store import is_store
from rsdask.tree.stored import Tree

OutputPath = str | os.PathLike[str] | None

_ZARR_FILES = (METADATA, ".zarray", ".zgroup", ".zattrs")
# Readers of Parquet folders pass over names that begin with an underscore.
_FINISHED, _UNFINISHED = "_SUCCESS", "_rsdask_unfinished"
_OWN_NAME = re.compile(r"part-\d+\.parquet(\.\w+\.partial)?|_query\..*")
_CONTROL = re.compile(rb"[\x00-\x08\x0b-\x1f\x7f]|\xc2[\x80-\x9f]")
_STREAMS = re.compile(r"/dev/(stdout|stderr|fd/\d+)")


@dataclass(frozen=True)
class Target:
    """file : None for standard output. suffix : of the path as given, in lower case; empty for a stream.
    parts : the same place as `file`, if that is a folder for Parquet parts.
    """

    file: Folder | None
    suffix: str = ""
    parts: Folder | None = None

    @classmethod
    def of_table(cls, path: OutputPath, tree: Tree | None = None, inputs: Iterable[Any] = ()) -> "Target":
        """As `at`, but a path that ends in / is a folder of parts. It must be new, empty, or an unfinished export."""
        if path is None or not os.fspath(path).endswith("/"):
            return cls.at(path, tree, inputs)
        folder = Folder.at(path)
        cls.at((folder / _FINISHED).location, tree, inputs)
        if folder.is_file() or (folder.names() and not folder.has(_UNFINISHED)):
            raise InputError(
                f"{folder} exists and is not an empty folder, so it is left untouched.",
                "Give a new folder for the parts, or delete this one.",
            )
        return cls(folder, ".parquet", folder)

    @contextlib.contextmanager
    def filling(self) -> Iterator[None]:
        """Around the writing of parts. A folder without the file _SUCCESS is unfinished; a failure leaves no parts."""
        if (folder := self.parts) is None:
            yield
            return
        _clear(folder)
        folder.write(_UNFINISHED, [b""])
        try:
            yield
        except BaseException:
            with contextlib.suppress(RsdaskError):
                _clear(folder)
                folder.remove_file(_UNFINISHED)
            raise
        folder.remove_file(_UNFINISHED)
        folder.write(_FINISHED, [b""])

    @classmethod
    def at(cls, path: OutputPath, tree: Tree | None = None, inputs: Iterable[Any] = ()) -> "Target":
        """Refuses a folder, a store's own files, the input of `tree`, and the paths or globs among `inputs`."""
        if path is None or os.fspath(path) in ("-", "/dev/stdout"):
            return cls(None)
        given = Folder.at(path)
        if given.is_local and _is_stream(given.location):
            return cls(given)
        file = Folder(os.path.realpath(given.location)) if given.is_local else given
        if os.fspath(path).endswith("/") or (file.is_local and os.path.isdir(file.location)):
            raise InputError(
                f"{given} is a folder.",
                "Give the name of a file as output, or for Parquet parts of a table a new folder and a final /.",
            )
        if file.is_local and any(above.is_file() for above in Path(file.location).parents):
            raise InputError(f"{given} cannot be made, as part of its path is a file.", "Give another path as output.")
        if _is_in_zarr(file):
            raise InputError(
                f"{given} lies among the files of a store, so nothing is written.", "Give a path outside it."
            )
        if any(_belongs_to(file, other) for other in _input_files(tree, inputs)):
            raise InputError(f"{given} is an input, so it is left untouched.", "Give another file as output.")
        return cls(file, os.path.splitext(given.name)[1].lower())

    @property
    def is_stream(self) -> bool:
        return self.file is None or (self.file.is_local and _is_stream(self.file.location))

    def write(self, parts: Iterable[Any]) -> None:
        """Write buffers of bytes. If `parts` raises, a file keeps its earlier content."""
        if self.file is None:
            _print(parts)
        elif self.is_stream:
            with disk_errors("write", str(self.file), (BrokenPipeError,)), open(self.file.location, "ab") as stream:
                stream.writelines(parts)
        else:
            mode = os.stat(self.file.location).st_mode if self.file.is_local and self.file.is_file() else None
            _above(self.file).write_durably(self.file.name, parts)
            if mode is not None:
                with contextlib.suppress(OSError):  # not every file system has modes
                    os.chmod(self.file.location, stat.S_IMODE(mode))


def _clear(folder: Folder) -> None:
    """Delete what an export wrote in its folder. Any other file stays."""
    for name in filter(_OWN_NAME.fullmatch, folder.names()):
        (folder / name).remove() if name.startswith("_") else folder.remove_file(name)


def _print(parts: Iterable[Any]) -> None:
    """As bytes where possible, so that the locale cannot change an id. A notebook's stream takes only text."""
    raw = getattr(sys.stdout, "buffer", None)
    with disk_errors("write", "standard output", (BrokenPipeError,)):
        sys.stdout.flush()
        for part in map(_spelled_out, parts) if sys.stdout.isatty() else parts:
            if raw is None:
                sys.stdout.write(bytes(part).decode())
                continue
            rest = memoryview(part)
            while len(rest):  # an unbuffered stream may take only some
                rest = rest[raw.write(rest) :]
        sys.stdout.flush()


def _spelled_out(part: Any) -> bytes:
    """So that no id can steer a terminal. A pipe or a file gets it as it is."""
    return _CONTROL.sub(lambda found: ascii(found[0].decode())[1:-1].encode(), bytes(part))


def _is_stream(path: str) -> bool:
    """A device or a pipe, which must be written to and not replaced."""
    return bool(_STREAMS.fullmatch(path)) or (
        os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    )


def _above(file: Folder) -> Folder:
    return Folder(file.location.rpartition("/")[0])


def _is_in_zarr(file: Folder) -> bool:
    """The top folder of a store may take other files. Its runs, and any Zarr array, may not."""
    folder = _above(file)
    if file.name in _ZARR_FILES or file.name.startswith(LEASE_PREFIX):
        return True
    above = file.location.partition("://")[2].split("/")[:-1] if not file.is_local else file.location.split("/")[1:-1]
    for name in reversed(above):
        if (re.fullmatch(r"run-\d+", name) and is_store(_above(folder))) or (file.is_local and _is_zarr_array(folder)):
            return True
        folder = _above(folder)
    return False


def _is_zarr_array(folder: Folder) -> bool:
    try:
        with open((folder / METADATA).location, "rb") as file:
            return re.search(rb'"node_type":\s*"array"', file.read()) is not None
    except OSError:
        return os.path.exists((folder / ".zarray").location)


def _input_files(tree: Tree | None, inputs: Iterable[Any]) -> list[Folder]:
    from rsdask.inputs.listing import list_files

    known = []
    if tree is not None:
        known = [*tree.source.get("files", ()), *filter(None, [(tree.source.get("reference") or {}).get("url")])]
    for path in inputs:
        # A pipe can be read only once, and a web server cannot be written to.
        if isinstance(path, str | os.PathLike) and not re.match(r"-$|https?://", os.fspath(path)):
            known += [] if _is_stream(os.fspath(path)) else [file.url for file in list_files(path)]
    return [Folder.at(path) for path in known]


def _belongs_to(file: Folder, source: Folder) -> bool:
    """Whether `file` exists and is, or lies in, the input `source`. For very many files, a run records folders."""
    if not (file.is_local and source.is_local):
        return f"{file}/".startswith(f"{source}/") and file.is_file()
    try:
        same = os.path.samefile(file.location, source.location)
        return same or file.location.startswith(os.path.realpath(source.location) + "/")
    except OSError:
        return False
