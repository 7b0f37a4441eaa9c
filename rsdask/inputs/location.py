"""Where an input is, and its bytes: a path, an fsspec URL or standard input, compressed or not."""

import functools
import io
import lzma
import os
import posixpath
import re
import stat
import sys
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any, TypeVar, cast

from rsdask.errors import InputError, RsdaskError, credentials_hidden, without_credentials
from rsdask.inputs.remote import RemoteFile, Seen, retrying
from rsdask.options import did_you_mean
from rsdask.overlap import SMALL_AT_ONCE, overlapped
from rsdask.retries import detail, find_outage
from rsdask.usage import count, open_input

T = TypeVar("T")
COMPRESSED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".zst", ".zstd", ".lz4", ".zip")
# These begin with a count, which may happen to spell a compression signature.
_UNSIGNED_SUFFIXES = (".fvecs", ".bvecs", ".ivecs", ".fbin", ".u8bin", ".i8bin")
_SIGNATURES = {
    "gzip": rb"\x1f\x8b\x08",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "zip": rb"PK\x03\x04",
}
_URL = re.compile(r"[A-Za-z][\w+.-]+(://|::)")
WEB = ("http://", "https://")


@contextmanager
def reading_errors(name: str) -> Iterator[None]:
    """Report whatever a library raises on a damaged or unreachable input as an error about that input."""
    with credentials_hidden():
        try:
            yield
        except RsdaskError:
            raise
        except Exception as error:  # parsers and file systems share no narrower base class
            if outage := find_outage(error):
                cause = f"{name} cannot be reached ({detail(outage)})."
                raise RsdaskError(cause, "Check the address and try again.", kind="unreachable") from error
            if isinstance(error, FileNotFoundError):
                raise InputError(f"{name} does not exist, or part of it is missing.", kind="missing-input") from error
            if isinstance(error, PermissionError):
                raise InputError(f"{name} cannot be read: permission denied.") from error
            if isinstance(error, MemoryError):
                raise InputError(f"{name} asks for more memory than there is; it may be damaged.") from error
            raise InputError(
                f"{name} cannot be read ({detail(error)}).",
                "It may be truncated or damaged, or in another format (--format).",
            ) from error


@contextmanager
def scratch_errors(name: str) -> Iterator[None]:
    """A full temporary folder is no fault of the input."""
    try:
        yield
    except OSError as error:
        raise RsdaskError(
            f"Reading {name} needs scratch space in {tempfile.gettempdir()} ({error.strerror or error}).",
            "Set TMPDIR to a folder with room.",
        ) from error


@dataclass(frozen=True)
class Location:
    """One file or folder. `url` is an absolute path or a URL; `name` is safe to show and to store.

    checked : the file has been opened before, so checks that list all its chunks need not be made again.
    rank : it is sorted by this in place of its name, where a manifest gives an order.
    """

    url: str = field(repr=False)
    name: str
    spool: IO[bytes] | None = field(default=None, repr=False, compare=False)  # keeps a temporary copy alive
    checked: bool = field(default=False, repr=False, compare=False)
    rank: str = field(default="", repr=False, compare=False, kw_only=True)
    _seen: Seen = field(default_factory=Seen, init=False, repr=False, compare=False)

    def reopened(self) -> "Location":
        """For another pass or another process: it holds none of the file's bytes."""
        return replace(self, checked=True)

    @property
    def is_local(self) -> bool:
        return not _URL.match(self.url)

    @property
    def is_public(self) -> bool:
        """Whether `url` means the same in another process."""
        return self.spool is None and "memory://" not in self.url

    @property
    def shareable(self) -> bool:
        """Whether `url` may also be stored."""
        return self.is_public and (self.is_local or without_credentials(self.url) == self.url)

    @property
    def suffix(self) -> str:
        """The extension in lower case, ignoring that of compression: ".csv" for "a.CSV.gz"."""
        stem, suffix = os.path.splitext(self.name.split("::")[0].rstrip("/").lower())
        return os.path.splitext(stem)[1] if suffix in COMPRESSED_SUFFIXES else suffix

    @credentials_hidden()
    def filesystem(self) -> tuple[Any, str]:
        import fsspec

        try:
            return fsspec.core.url_to_fs(self.url, use_listings_cache=False)
        except ImportError as error:
            cure = ' Install the extra "s3": pip install ".[s3]".' if "s3" in self.url.split("://")[0] else ""
            raise InputError(f"{self.name} needs a package that is not installed: {error}.{cure}") from error
        except ValueError as error:
            raise InputError(
                f"{self.name} is not a URL that fsspec knows: {without_credentials(str(error))}."
            ) from error

    def is_file(self) -> bool:
        if self.is_local:
            return os.path.isfile(self.url)
        filesystem, path = self.filesystem()
        return bool(filesystem.isfile(path))

    def is_folder(self) -> bool:
        if self.is_local:
            return os.path.isdir(self.url)
        filesystem, path = self.filesystem()
        return not self.url.startswith(WEB) and filesystem.isdir(path)  # fsspec takes any page with links for one

    def inside(self, name: str) -> "Location":
        if self.is_local:
            return Location(os.path.join(self.url, name), os.path.join(self.name, name))
        path = self.filesystem()[1]
        return self.sibling(path, posixpath.join(path, name))

    def sibling(self, own_path: str, path: str) -> "Location":
        """Another path of the same file system, keeping the host and the chain of this URL."""
        first, chained, rest = self.url.partition("::")
        if account := re.match(r"\w+://([^/:@]+)@[^/]+", first):
            container, _, inside = path.partition("/")
            if container == account[1] == own_path.partition("/")[0]:  # as in abfs://box@account/folder
                return at_url(f"{account[0]}/{inside}{chained}{rest}")
        start = first.rfind(own_path.strip("/")) if own_path.strip("/") else len(first)
        return at_url(first[:start] + path.lstrip("/") + chained + rest if start >= 0 else path)

    def object_store_options(self) -> dict[str, str] | None:
        """The endpoint and keys that s3fs was given, for libraries that bring their own client."""
        if not self.url.startswith(("s3://", "s3a://")):
            return None
        s3 = self.filesystem()[0]
        found = {"aws_access_key_id": s3.key, "aws_secret_access_key": s3.secret, "aws_session_token": s3.token}
        if not (endpoint := s3.s3.meta.endpoint_url).endswith(".amazonaws.com"):
            found |= {"aws_endpoint": endpoint, "aws_region": s3.s3.meta.region_name, "allow_http": "true"}
        return {key: value for key, value in (found | {"aws_skip_signature": s3.anon and "true"}).items() if value}

    def size(self) -> int:
        """Bytes as stored."""
        with reading_errors(self.name), self.open_stored() as file:
            return file.seek(0, os.SEEK_END)

    def open_stored(self, ahead: bool = True) -> IO[bytes]:
        """The bytes as stored, seekable. ahead : a remote file may read ahead of a long run of small reads."""
        if self.is_local:
            return open_input(self.url)
        if self._seen.size is not None:
            return cast(IO[bytes], RemoteFile(self._connect, self.url, self._seen, ahead))
        from fsspec.spec import AbstractBufferedFile

        file = self._connect()
        if isinstance(file, AbstractBufferedFile) and file.size is not None:
            self._seen.size = file.size
            return cast(IO[bytes], RemoteFile(lambda: file, self.url, self._seen, ahead))
        # The memory file system hands every reader the same object, position included.
        return io.BytesIO(file.getvalue()) if isinstance(file, io.BytesIO) else file

    def _connect(self) -> Any:
        filesystem, path = self.filesystem()
        file = retrying(self.url, lambda: filesystem.open(path, "rb", cache_type="none"))
        count()
        weakref.finalize(file, id, filesystem)  # an archive's file system closes its members when it is collected
        return file

    def is_read_whole(self) -> bool:
        """Compressed, or fetched for a library that maps it. The chunks of a zipped Zarr store are read one by one."""
        if self.suffix == ".safetensors" and not self.is_local:
            return True
        try:
            return self.suffix != ".zarr" and self.compression() is not None
        except InputError:  # a folder
            return False

    def compression(self) -> str | None:
        if self.name.lower().endswith(_UNSIGNED_SUFFIXES):
            return None
        with reading_errors(self.name), self.open_stored() as file:
            head = file.read(10)
        return next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, head)), None)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The bytes after decompression, to be read from start to end."""
        with reading_errors(self.name), self.open_stored() as stored, self._decompressing(stored) as file:
            yield file

    def _decompressing(self, file: IO[bytes]) -> Any:
        if (compression := self.compression()) is None:
            return file
        if compression == "xz":
            return lzma.open(file)
        if compression != "zip":
            import pyarrow as pa

            return io.BufferedReader(pa.CompressedInputStream(pa.PythonFile(file, mode="r"), compression))
        archive = zipfile.ZipFile(file)
        members = [member for member in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", member)]
        if len(members) != 1:
            raise InputError(
                f"{self.name} holds {len(members)} files ({', '.join(members[:10])}).",
                f"Unpack it, or name one as zip://MEMBER::{self.name}.",
            )
        return archive.open(members[0])

    def head(self, n_bytes: int) -> bytes:
        with self.open() as file:
            return file.read(n_bytes)

    def unpacked_size(self) -> int:
        """Bytes after decompression; for a large compressed file, a guess from its beginning."""
        if self.compression() is None:
            return self.size()
        with reading_errors(self.name), self.open_stored() as stored, self._decompressing(stored) as file:
            n_read = 0
            while stored.tell() < 2**22 and n_read < 2**27 and (block := file.read(2**20)):
                n_read += len(block)
            return n_read * self.size() // max(1, stored.tell())

    def unpacked(self, local: bool = False) -> "Location":
        """This file or, if it is compressed, a temporary plain copy: for formats that must seek.

        local : a remote file is copied too.
        """
        if self.compression() is None and (self.is_local or not local):
            return self
        with self.open() as file:
            return _spooled(file, self.name)


def at_url(url: str) -> Location:
    return Location(url, without_credentials(url))


@dataclass(frozen=True)
class Files:
    """The files of one input. open : their `Opener`."""

    locations: list[Location]
    open: Any

    @functools.cached_property
    def sizes(self) -> list[int]:
        return map_files(Location.size, self.locations)


def map_files(look: Callable[[Location], T], files: list[Location]) -> list[T]:
    """A short look at each file; at several at once if they are remote, where each waits for a round trip."""
    return list(overlapped(look, files, SMALL_AT_ONCE, all(file.is_local for file in files)))


def client_of(collection: Any) -> Any:
    """That of the cluster which holds some of its data, or else Dask's default client, if there is one."""
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client, futures_of

    if futures := [future for future in futures_of(collection) if future.client]:
        return futures[0].client
    try:
        return default_client()
    except ValueError:
        return None


def locate(path: str | os.PathLike[str]) -> Location:
    """The location of a path, a URL or "-". Pipes are copied to a temporary file, so that they can be read twice."""
    given = os.fsdecode(path).removeprefix("file://")
    if given == "-":
        return _standard_input(sys.stdin)
    if _URL.match(given):
        return _remote(at_url(given))
    full = os.path.abspath(os.path.expanduser(given))
    if not given or not os.path.exists(full):
        folder, base = os.path.split(full)
        near = os.listdir(folder) if os.path.isdir(folder) and os.access(folder, os.R_OK) else []
        raise InputError(
            f"{given or 'An empty path'} does not exist.", did_you_mean(base, near[:5000]).strip(), kind="missing-input"
        )
    if stat.S_ISFIFO(os.stat(full).st_mode):
        return _pipe(full, os.stat(full).st_ino, given)
    return Location(full, given)


def _remote(location: Location) -> Location:
    """A web server may not serve ranges, so a file on one is fetched once unless it says that it does."""
    if not location.url.startswith(WEB) or location.name.rstrip("/").lower().endswith(".zarr"):
        return location
    filesystem, path = location.filesystem()
    with reading_errors(location.name):
        # ValueError is how fsspec reports a stream that cannot seek.
        with suppress(ValueError), filesystem.open(path, "rb", cache_type="none") as file:
            file.seek(1)
            if file.read(1):
                return location
        with filesystem.open(path, "rb", block_size=0) as file:
            return _spooled(file, location.name)


@functools.lru_cache(maxsize=1)
def _standard_input(stream: Any) -> Location:
    if stream is None or stream.isatty():
        raise InputError('The input is "-", but nothing is piped to standard input.')
    return _spooled(stream.buffer, "standard input")


@functools.lru_cache(maxsize=4)
def _pipe(path: str, inode: int, name: str) -> Location:
    with reading_errors(name), open(path, "rb") as file:
        return _spooled(file, name)


def _spooled(stream: IO[bytes], name: str) -> Location:
    spool = tempfile.NamedTemporaryFile(prefix="rsdask-input-")  # noqa: SIM115 (lives as long as the Location)
    while block := stream.read(2**20):
        with scratch_errors(name):
            spool.write(block)
            spool.flush()
        count("scratch_local_written", len(block), requests=0)
    return Location(spool.name, name, spool)


def paths_in(data: Any) -> list[Any]:
    """The paths and URLs that an input consists of; none if it is a Python object."""
    given = data if isinstance(data, list | tuple) else [data]
    return list(given) if all(isinstance(path, str | os.PathLike) for path in given) else []


def libraries_of(data: Any) -> set[str]:
    """Those that define an object's class and its bases. Telling them by name imports none."""
    return {base.__module__.partition(".")[0] for base in type(data).__mro__}
