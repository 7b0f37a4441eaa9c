"""Remote files: fetching just what is asked for, and trying again after a failure that may well pass.

fsspec's own cache fetches up to 50 MB for a look at ten bytes.
"""

import contextlib
import gc
import io
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rsdask.errors import InputError
from rsdask.retries import Attempts, Result, detail, find_outage, was_replaced
from rsdask.usage import count_input

_LEAST_FETCH_BYTES = 2**12
_MOST_HEAD_BYTES = 2**21
_SMALL_READ_BYTES = 2**20
_STREAM_BYTES = 2**19  # small reads that go on for this long are a stream, not a look
_MOST_AHEAD_BYTES = 2**23
_GAP_BYTES = 2**15  # cheaper to fetch than to skip with another request


def attempts_at(url: str) -> Attempts:
    return Attempts("read", url, lambda error: detail(outage) if (outage := find_outage(error)) else None)


def retrying(url: str, request: Callable[[], Result]) -> Result:
    return attempts_at(url).run(request)


class _CollectorPause:
    """Holds off the garbage collector while any thread is inside.

    h5py keeps its one lock while it waits for fsspec's thread. If that thread collected an h5py object meanwhile, it
    would wait for the lock, and both for ever.
    """

    def __init__(self) -> None:
        self._lock, self._n_inside, self._was_enabled = threading.Lock(), 0, False

    def __enter__(self) -> None:
        with self._lock:
            self._was_enabled = self._was_enabled if self._n_inside else gc.isenabled()
            self._n_inside += 1
            gc.disable()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if self._was_enabled and not self._n_inside:
                gc.enable()


COLLECTOR_PAUSE = _CollectorPause()


@dataclass
class Seen:
    """What one opening of a file leaves to the next: telling its format takes several looks at its head."""

    size: int | None = None
    head: bytes = b""


class RemoteFile(io.RawIOBase):
    """connect : gives the fsspec file, without a cache. ahead : read ahead of a long run of small reads."""

    def __init__(self, connect: Callable[[], Any], url: str, seen: Seen, ahead: bool) -> None:
        self._connect, self._url, self._seen, self._ahead = connect, url, seen, ahead
        self._file: Any = None
        self.is_hdf5 = False
        self._size = seen.size or 0
        self._position = self._run_start = self._run_stop = 0
        self._latest = (0, b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("it is shorter than its format requires")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        stop = self._size if size is None or size < 0 else min(self._size, self._position + size)
        pieces = []
        while self._position < stop:
            start, content = self._holding(self._position, stop)
            pieces.append(content[self._position - start : stop - start])
            self._position += len(pieces[-1])
        return b"".join(pieces)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        content = self.read(len(view))
        view[: len(content)] = content
        return len(content)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._latest = (0, b"")
        super().close()

    def _holding(self, start: int, stop: int) -> tuple[int, bytes]:
        """Some bytes that include `start`, and where they begin."""
        head = self._seen.head
        for first, content in ((0, head), self._latest):
            if first <= start < first + len(content):
                return first, content
        if not self._run_stop <= start <= self._run_stop + _GAP_BYTES:
            self._run_start = start
        run = start - self._run_start
        if self._ahead and run >= _STREAM_BYTES and stop - start < _SMALL_READ_BYTES:
            stop += min(run, _MOST_AHEAD_BYTES)
        content = self._fetch(start, max(stop, start + _LEAST_FETCH_BYTES))
        self._latest, self._run_stop = (start, content), start + len(content)
        if self._ahead and start == len(head) and self._run_stop <= _MOST_HEAD_BYTES:
            self._seen.head = head + content
        return self._latest

    def _fetch(self, start: int, stop: int) -> bytes:
        with COLLECTOR_PAUSE if self.is_hdf5 else contextlib.nullcontext():
            if self._file is None:
                self._file = self._connect()
            self._file.seek(start)
            try:
                content: bytes = retrying(self._url, lambda: self._file.read(min(stop, self._size) - start))
            except OSError as error:
                if was_replaced(error):
                    raise InputError(f"{self._url} was replaced while it was being read.", "Run again.") from None
                raise
        count_input(self._url, len(content))
        if not content:
            raise EOFError("it was cut short while it was being read")
        return content
