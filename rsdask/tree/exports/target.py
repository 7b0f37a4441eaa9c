"""Where an export goes: standard output, a file that appears whole, or a folder of parts. Nobody's work is lost."""

import contextlib
import os
import re
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rsdask.errors import InputError, RsdaskError, spelled_out
from rsdask.store.access import disk_errors
from rsdask.store.documents import METADATA
from rsdask.store.folder import Folder
from rsdask.store.lease import LEASE_PREFIX
from rsdask.store.privacy import restrict
from rsdask.store.store import is_store
from rsdask.tree.exports.drafts import own_digest, replace_file
from rsdask.tree.stored import Tree

_ZARR_FILES = (METADATA, ".zarray", ".zgroup", ".zattrs")
# Readers of Parquet folders pass over names that begin with an underscore.
_FINISHED, _UNFINISHED = "_SUCCESS", "_rsdask_unfinished"
_OWN_NAME = re.compile(r"part-\d+\.parquet(\.\w+\.partial)?|_query\..*|(rsdask_)*(cluster=-?\d+|split=(train|test))")
_STREAMS = re.compile(r"/dev/(stdout|stderr|fd/\d+)")


@dataclass(frozen=True)
class Destination:
    """What the user asked for. path : None for standard output; a table's may end in /, for Parquet parts.

    exact_ids : in CSV, an id that begins like a formula gets no '. overwrite : replace somebody else's file.
    is_managed : a pipeline keeps track of the file, and keeps its folder private.
    """

    path: str | os.PathLike[str] | None
    exact_ids: bool = False
    overwrite: bool = False
    is_managed: bool = False
    with_input: bool = False
    partition_by: str | None = None

    @property
    def has_input(self) -> bool:
        """Whether the input's own rows are written, with the answer beside them."""
        return bool(self.with_input or self.partition_by)


@dataclass(frozen=True)
class Target:
    """file : None for standard output. suffix : of the path as given, in lower case; empty for a stream.

    parts : the same place as `file`, if that is a folder for Parquet parts.
    sources : what it must be no more readable than. earlier : the receipt of the file that is there now.
    """

    output: Destination
    file: Folder | None
    suffix: str = ""
    parts: Folder | None = None
    sources: tuple[str, ...] = ()
    earlier: bytes | None = None

    @classmethod
    def of_table(cls, output: Destination, tree: Tree | None = None, inputs: Iterable[Any] = ()) -> "Target":
        """As `at`, but a path that ends in / is a folder of parts. It must be new, empty, or an earlier export."""
        if output.path is None or not os.fspath(output.path).endswith("/"):
            if output.partition_by:
                raise InputError("--partition-by writes folders.", "Give a new folder and a final / as --output.")
            return cls.at(output, tree, inputs)
        folder, files = Folder.at(output.path), _input_files(tree, inputs)
        names = [] if folder.is_file() else folder.names()
        for name in [_FINISHED, *names[-1:]]:
            _refuse_harm(folder / name, folder, files)
        if any(os.path.realpath(file.location).startswith(f"{os.path.realpath(folder.location)}/") for file in files):
            raise InputError(f"{folder} holds an input, so it is left untouched.", "Give another folder as output.")
        only_parts = all(name == _FINISHED or _OWN_NAME.fullmatch(name) for name in names)
        if folder.is_file() or (names and _UNFINISHED not in names and not (only_parts and output.overwrite)):
            raise InputError(
                f"{folder} exists and is not an empty folder, so it is left untouched.",
                f"Give a new folder for the parts, or {'--overwrite' if names and only_parts else 'delete this one'}.",
            )
        return cls(output, folder, ".parquet", folder, _sources(output, tree, inputs, files))

    @classmethod
    def at(cls, output: Destination, tree: Tree | None = None, inputs: Iterable[Any] = ()) -> "Target":
        """Refuses a folder, a store's own files, the input of `tree`, `inputs`, and a file that is not rsdask's."""
        if output.path is None or os.fspath(output.path) in ("-", "/dev/stdout"):
            return cls(output, None)
        given = Folder.at(output.path)
        if given.is_local and _is_stream(given.location):
            return cls(output, given)
        file = Folder(os.path.realpath(given.location)) if given.is_local else given
        if os.fspath(output.path).endswith("/") or (file.is_local and os.path.isdir(file.location)):
            raise InputError(
                f"{given} is a folder.",
                "Give the name of a file as output, or for Parquet parts of a table a new folder and a final /.",
            )
        _refuse_harm(file, given, files := _input_files(tree, inputs))
        # An empty file, such as one from mktemp, has nothing to lose.
        is_taken = not (output.overwrite or output.is_managed) and file.is_file()
        earlier = own_digest(file) if is_taken else None
        if is_taken and earlier is None and len(file.parent.read(file.name, 0, 1)):
            raise InputError(
                f"{given} exists, and rsdask did not write it or it was changed since, so it is left untouched.",
                "Give another file as output, or --overwrite to replace it.",
                kind="exists",
            )
        return cls(
            output, file, os.path.splitext(given.name)[1].lower(), None, _sources(output, tree, inputs, files), earlier
        )

    @contextlib.contextmanager
    def filling(self) -> Iterator[None]:
        """Around the writing of parts. A folder without the file _SUCCESS is unfinished; a failure leaves no parts."""
        if (folder := self.parts) is None:
            yield
            return
        folder.write(_UNFINISHED, [b""])
        restrict(folder, self.sources)
        folder.remove_file(_FINISHED)
        _clear(folder)
        try:
            yield
        except BaseException:
            with contextlib.suppress(RsdaskError):
                _clear(folder)
                folder.remove_file(_UNFINISHED)
            raise
        folder.remove_file(_UNFINISHED)
        folder.write(_FINISHED, [b""])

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
            replace_file(self.file, parts, self.sources, self.earlier, not self.output.is_managed)


def _refuse_harm(file: Folder, shown: Folder, inputs: list[Folder]) -> None:
    """What not even --overwrite allows."""
    if file.is_local and any(above.is_file() for above in Path(file.location).parents):
        raise InputError(f"{shown} cannot be made, as part of its path is a file.", "Give another path as output.")
    if _is_in_zarr(file):
        raise InputError(f"{shown} lies among the files of a store, so nothing is written.", "Give a path outside it.")
    if any(_belongs_to(file, other) for other in inputs):
        raise InputError(f"{shown} is an input, so it is left untouched.", "Give another file as output.")


def _sources(output: Destination, tree: Tree | None, inputs: Iterable[Any], files: list[Folder]) -> tuple[str, ...]:
    """The store stands for an input that has since moved, or that lies on a server."""
    from rsdask.inputs.stamps import unlisted_sources

    if output.is_managed:
        return ()
    sources = [*(file.location for file in files), *unlisted_sources(inputs)]
    if tree is None or tree.memory is not None:
        return tuple(sources)
    on_servers = {file for file in tree.source.get("files", ()) if "://" in file}
    return tree.run.folder.location, *(source for source in sources if source not in on_servers)


def _clear(folder: Folder) -> None:
    """Delete what an export wrote in its folder. Any other file stays."""
    for name in filter(_OWN_NAME.fullmatch, folder.names()):
        if "=" in name:
            _clear(folder / name)
        if name.startswith("_") or ("=" in name and not (folder / name).names()):
            (folder / name).remove()
        elif "=" not in name:
            folder.remove_file(name)


def _print(parts: Iterable[Any]) -> None:
    """As bytes where possible, so that the locale cannot change an id. A notebook's stream takes only text."""
    raw = getattr(sys.stdout, "buffer", None)
    with disk_errors("write", "standard output", (BrokenPipeError,)):
        sys.stdout.flush()
        for part in parts:
            part = spelled_out(bytes(part).decode()).encode() if sys.stdout.isatty() else part
            if raw is None:
                sys.stdout.write(bytes(part).decode())
                continue
            rest = memoryview(part)
            while len(rest):  # an unbuffered stream may take only some
                rest = rest[raw.write(rest) :]
        sys.stdout.flush()


def _is_stream(path: str) -> bool:
    """A device or a pipe, which must be written to and not replaced."""
    return bool(_STREAMS.fullmatch(path)) or (
        os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    )


def _is_in_zarr(file: Folder) -> bool:
    """The top folder of a store may take other files. Its runs, and any Zarr array, may not."""
    folder = file.parent
    if file.name in _ZARR_FILES or file.name.startswith(LEASE_PREFIX):
        return True
    above = file.location.partition("://")[2].split("/")[:-1] if not file.is_local else file.location.split("/")[1:-1]
    for name in reversed(above):
        if (re.fullmatch(r"run-\d+", name) and is_store(folder.parent)) or (file.is_local and _is_zarr_array(folder)):
            return True
        folder = folder.parent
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
