"""The files under an s3:// URL: s3fs, apart from its listings, its deletion of folders and its retries.

It lists the parent of an empty folder, takes an empty page for an absent folder, and ignores failed deletions. Its
retries and botocore's nest three deep and tell nobody.
"""

import base64
import contextlib
import functools
import hashlib
import os
from collections.abc import Iterator
from typing import Any

from rsdask.errors import InputError, import_extra
from rsdask.retries import reply_to
from rsdask.store.access import StorageError
from rsdask.store.remote import Remote

SCHEMES = ("s3://", "s3a://")

_MOST_KEYS_PER_DELETE = 1000
_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


@functools.lru_cache(maxsize=4)
def _session(settings: str) -> Any:
    """One for each process and configuration; fsspec's own cache would outlive a change of credentials."""
    import fsspec.config

    s3fs = import_extra("s3fs", "s3", "A store on S3")
    config = {**fsspec.config.conf.get("s3", {}).get("config_kwargs", {}), "retries": {"total_max_attempts": 1}}
    filesystem = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True, config_kwargs=config)
    filesystem.retries = 1
    return filesystem


def _add_content_md5(params: dict[str, Any], **_: Any) -> None:
    """botocore sends a CRC in its place, which servers such as MinIO before 2025 do not take for DeleteObjects."""
    digest = hashlib.md5(params["body"], usedforsecurity=False).digest()
    params["headers"]["Content-MD5"] = base64.b64encode(digest).decode()


class S3(Remote):
    credentials_cure = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, here and on every worker."

    def _connect(self) -> tuple[Any, str]:
        import fsspec.config

        path = self.url.split("://", 1)[1]
        authority = path.split("/")[0]
        if "@" in authority or (":" in authority and "@" in path and not authority.startswith("arn:")):
            raise InputError(f"The URL of {self.shown} holds credentials.", f"Leave them out. {self.credentials_cure}")
        variables = [(name, os.environ[name]) for name in os.environ if name.startswith("AWS_")]
        filesystem = _session(repr((os.getpid(), sorted(variables), fsspec.config.conf.get("s3"))))
        self._bucket, self._key, _ = filesystem.split_path(path)
        self._prefix = f"{self._key}/" if self._key else ""
        return filesystem, path

    def secrets(self) -> list[str]:
        return [os.environ.get(name, "") for name in _SECRET_VARIABLES]

    def lasting_error(self, error: Exception, verb: str) -> Exception | None:
        _, code = reply_to(error)
        failed, kind = f"Cannot {verb} {self.shown}", type(error).__name__
        if code == "NoSuchBucket":
            return InputError(f"{failed}: there is no bucket {self._bucket!r}.", "Create it, or correct the URL.")
        if not code and any(word in kind for word in ("Credential", "Profile", "Token")):
            return StorageError(f"{failed}: no usable S3 credentials were found ({kind}).", self.credentials_cure)
        if kind == "ParamValidationError":
            return InputError(f"{self.shown} is not a valid S3 URL.", "Write it as s3://BUCKET/PATH.")
        return super().lasting_error(error, verb)

    def _call(self, verb: str, method: str, **arguments: Any) -> Any:
        return self.retrying(verb, lambda: self.filesystem.call_s3(method, Bucket=self._bucket, **arguments))

    def write(self, content: bytes) -> None:
        # Without making the folder after a failure, which s3fs would take as leave to make the bucket.
        self.retrying("write", lambda: self.filesystem.pipe_file(self.path, content))

    def kind(self) -> str | None:
        with contextlib.suppress(FileNotFoundError):
            if self._key and self._call("read", "head_object", Key=self._key):
                return "file"
        # A page can be empty and yet not the last, as behind many delete markers.
        return "directory" if any(self._keys(MaxKeys=1)) else None

    def _keys(self, **arguments: Any) -> Iterator[str]:
        while True:
            page = self._call("list", "list_objects_v2", Prefix=self._prefix, **arguments)
            yield from (entry["Key"] for entry in page.get("Contents", ()))
            yield from (entry["Prefix"] for entry in page.get("CommonPrefixes", ()))
            if not page.get("IsTruncated"):
                return
            arguments["ContinuationToken"] = page["NextContinuationToken"]

    def names(self) -> list[str]:
        return sorted({key[len(self._prefix) :].rstrip("/") for key in self._keys(Delimiter="/")} - {""})

    def files(self) -> list[str]:
        return [key[len(self._prefix) :] for key in self._keys() if not key.endswith("/")]

    def remove(self) -> None:
        keys = list(self._keys())
        for first in range(0, len(keys), _MOST_KEYS_PER_DELETE):
            self.retrying("delete", functools.partial(self._delete, keys[first : first + _MOST_KEYS_PER_DELETE]))

    def _delete(self, keys: list[str]) -> None:
        self.filesystem.s3.meta.events.register("before-call.s3.DeleteObjects", _add_content_md5, "rsdask-md5")
        batch = {"Objects": [{"Key": key} for key in keys], "Quiet": True}
        reply = self.filesystem.call_s3("delete_objects", Bucket=self._bucket, Delete=batch)
        codes = {failure["Code"] for failure in reply.get("Errors", ())} - {"NoSuchKey"}
        if "AccessDenied" in codes:
            raise PermissionError
        if codes:
            raise OSError(f"S3 answered {min(codes)}")
