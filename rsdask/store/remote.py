"""The files under an fsspec URL. Every request is retried for a bounded time, then reported in plain words."""

import contextlib
import re
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

from rsdask.errors import InputError, RsdaskError, without_credentials
from rsdask.retries import Attempts, Result, detail, find_outage, reply_to
from rsdask.store.access import ABSENT, StorageError

_PAST_THE_END = 416


class Remote:
    credentials_cure = "Check the credentials and their rights."

    def __init__(self, url: str) -> None:
        self.url = url
        self.shown = without_credentials(url)
        self.filesystem, self.path = self.retrying("reach", self._connect)

    def _connect(self) -> tuple[Any, str]:
        import fsspec

        try:
            # A cached listing would hide what other processes wrote.
            return fsspec.core.url_to_fs(self.url, use_listings_cache=False)
        except ImportError as error:
            raise InputError(
                f"{self.shown} needs a package that is not installed: {error}.", "Install it, or give another URL."
            ) from None
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{self.shown} is not a URL that can hold a store: {self.describe(error)}.",
                "Give a folder, or a URL such as s3://BUCKET/PATH.",
            ) from None

    def secrets(self) -> list[str]:
        passwords = re.findall(r"://[^:@]*:([^@]*)@", self.url)
        return [*passwords, *map(unquote, passwords)]

    def describe(self, error: Exception) -> str:
        return detail(error, self.secrets())

    def lasting_error(self, error: Exception, verb: str) -> Exception | None:
        """What to raise if another attempt cannot help. An error of an unknown kind gets more attempts."""
        if isinstance(error, RsdaskError | MemoryError):
            return error
        if find_outage(error):
            return None
        status, code = reply_to(error)
        failed = f"Cannot {verb} {self.shown}"
        if isinstance(error, (*ABSENT, IsADirectoryError)):
            return error
        if status == 404:
            return FileNotFoundError(self.shown)
        if status == _PAST_THE_END:
            return EOFError()
        # gcsfs reports a 403 as a bare OSError, and S3 a bad session token as a 400.
        is_refusal = status in (401, 403) or str(error).startswith("Forbidden: ") or "Token" in code
        if is_refusal or isinstance(error, PermissionError):
            return StorageError(
                f"{failed}: {self.describe(error) if code else 'access denied'}. The credentials are wrong or "
                "expired, or lack the right to list, read, write and delete there.",
                self.credentials_cure,
            )
        if 0 < status < 500:
            return StorageError(f"{failed}: {self.describe(error)}.", "Check the URL, and its region and endpoint.")
        if isinstance(error, NotImplementedError):
            return InputError(f"{failed}: this kind of URL does not support it.", "Give a folder or an s3:// URL.")
        return None

    def retrying(self, verb: str, request: Callable[[], Result]) -> Result:
        attempts = Attempts(
            verb, self.url, lambda error: None if self.lasting_error(error, verb) else self.describe(error)
        )
        try:
            return attempts.run(request)
        except Exception as error:
            # Never chained: a library's own message may quote the URL with its credentials.
            raise self.lasting_error(error, verb) or StorageError(
                f"Cannot {verb} {self.shown} after {attempts.count} attempts: {self.describe(error)}.",
                "Check the service and its address, and run the same command again to resume.",
            ) from None

    def read(self, start: int, length: int | None) -> bytes:
        if length == 0:
            return b""
        end = None if length is None else start + length
        try:
            # Always with a start, or s3fs would first ask for the size.
            return self.retrying("read", lambda: self.filesystem.cat_file(self.path, start=start, end=end))
        except EOFError:
            return b""

    def write(self, content: bytes) -> None:
        def request() -> None:
            try:
                self.filesystem.pipe_file(self.path, content)
            except FileNotFoundError:  # a service with real folders
                self.filesystem.makedirs(self.path.rsplit("/", 1)[0], exist_ok=True)
                self.filesystem.pipe_file(self.path, content)

        self.retrying("write", request)

    def kind(self) -> str | None:
        return str(self.retrying("read", lambda: self.filesystem.info(self.path))["type"])

    def size(self) -> int:
        return int(self.retrying("read", lambda: self.filesystem.size(self.path)))

    def modified(self) -> float:
        return float(self.retrying("read", lambda: self.filesystem.modified(self.path)).timestamp())

    def names(self) -> list[str]:
        entries = self.retrying("list", lambda: self.filesystem.ls(self.path, detail=False))
        return sorted({entry.rstrip("/").rsplit("/", 1)[-1] for entry in entries if entry.rstrip("/") != self.path})

    def files(self) -> list[str]:
        found = self.retrying("list", lambda: self.filesystem.find(self.path))
        return [path[len(self.path) + 1 :] for path in found if path != self.path]

    def remove_file(self) -> None:
        self.retrying("delete", lambda: self.filesystem.rm_file(self.path))

    def remove(self) -> None:
        def request() -> None:
            # Not fsspec's `rm`, which would expand a * or [ in the name and delete the folder's neighbours.
            for path in self.filesystem.find(self.path):
                with contextlib.suppress(*ABSENT):
                    self.filesystem.rm_file(path)
            for path in sorted({self.path, *self.filesystem.find(self.path, withdirs=True)}, reverse=True):
                with contextlib.suppress(OSError):
                    self.filesystem.rmdir(path)

        self.retrying("delete", request)
