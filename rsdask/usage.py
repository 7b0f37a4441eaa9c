"""Counts bytes where they are read and written, and CPU time, for the task that is running or else the coordinator.

A count's key is "WHAT_WHERE_HOW": input, store or scratch; local or remote; read or written. Bytes are those asked of
the system or the service, whether or not a cache held them.
"""

import contextlib
import io
import os
import re
import threading
import time
import weakref
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import IO, Any

_SCRATCH = re.compile(r"/run-\d+/scratch(/|$)")


@dataclass(eq=False)
class Usage:
    """requests : operations on files, each of which is a round trip to an object store.
    overlapped : of the "bytes" and "requests", those that an object store is asked for several at a time; the
        "bursts" in which they come; and the "turns" that they take if every burst is full.
    scratch : in order, each scratch file written and its size, and each path deleted, with None.
    """

    bytes: Counter[str] = field(default_factory=Counter)
    requests: int = 0
    cpu_seconds: float = 0.0
    seconds: float = 0.0
    overlapped: Counter[str] = field(default_factory=Counter)
    scratch: list[tuple[str, int | None]] = field(default_factory=list)

    def add(self, other: "Usage") -> None:
        self.bytes.update(other.bytes)
        self.requests += other.requests
        self.cpu_seconds += other.cpu_seconds
        self.seconds += other.seconds


class Meter:
    """What this process uses outside its tasks, for as long as the meter lives."""

    def __init__(self) -> None:
        self.usage = Usage()
        with _accounts.lock:
            _accounts.share_cpu()
            _accounts.meters.add(self)

    def take(self) -> Usage:
        """The usage since the last call."""
        with _accounts.lock:
            _accounts.share_cpu()
            taken, self.usage = self.usage, Usage()
        return taken


class _Accounts:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.tasks: list[Usage] = []
        self.meters: weakref.WeakSet[Meter] = weakref.WeakSet()
        self._cpu_seconds = time.process_time()

    def share_cpu(self) -> None:
        """Tasks start threads of their own, so the whole process's time is divided among those that are running."""
        before, self._cpu_seconds = self._cpu_seconds, time.process_time()
        for usage in self.tasks or [meter.usage for meter in self.meters]:
            usage.cpu_seconds += (self._cpu_seconds - before) / max(1, len(self.tasks))

    def payers(self) -> list[Usage]:
        """A thread that a task started does not know it, so its bytes go to the newest task."""
        own = _task.get()
        return [own] if own in self.tasks else self.tasks[-1:] or [meter.usage for meter in self.meters]


_accounts = _Accounts()
_task: ContextVar[Usage | None] = ContextVar("task", default=None)
# The requests that may be in flight together with the present one, and whether it is the first of them.
burst: ContextVar[tuple[int, bool]] = ContextVar("burst", default=(1, False))
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_accounts.__init__)  # type: ignore[misc]


@contextlib.contextmanager
def task_usage() -> Iterator[Usage]:
    """Measure a task. The figures are complete once the block ends."""
    usage, started = Usage(), time.perf_counter()
    with _accounts.lock:
        _accounts.share_cpu()
        _accounts.tasks.append(usage)
    token = _task.set(usage)
    try:
        yield usage
    finally:
        _task.reset(token)
        with _accounts.lock:
            _accounts.share_cpu()
            _accounts.tasks.remove(usage)
        usage.seconds = time.perf_counter() - started


def count(key: str | None = None, n_bytes: int = 0, requests: int = 1) -> None:
    """Without a key, a request that moves no data, such as a listing."""
    at_once, is_first = burst.get()
    with _accounts.lock:
        for usage in _accounts.payers():
            usage.requests += requests
            if key and n_bytes:
                usage.bytes[key] += n_bytes
            if at_once > 1:
                usage.overlapped.update(bytes=n_bytes, requests=requests, bursts=is_first * requests)
                usage.overlapped["turns"] += requests / at_once  # type: ignore[assignment]


def _where(location: str) -> str:
    return "remote" if "://" in location and not location.startswith(("memory://", "file://")) else "local"


def count_input(location: str, n_bytes: int) -> None:
    count(f"input_{_where(location)}_read", n_bytes)


def count_read(path: str, n_bytes: int) -> None:
    """From a file of a store."""
    count(f"{'scratch' if _SCRATCH.search(path) else 'store'}_{_where(path)}_read", n_bytes)


def count_written(path: str, n_bytes: int | None) -> None:
    """To a file of a store; None for a file or a folder that was deleted."""
    is_scratch = _SCRATCH.search(path)
    with _accounts.lock:
        count(f"{'scratch' if is_scratch else 'store'}_{_where(path)}_written", n_bytes or 0)
        for usage in _accounts.payers() if is_scratch else ():
            usage.scratch.append((path, n_bytes))


class _InputFile(io.FileIO):
    def readinto(self, buffer: Any) -> int:
        n_bytes = super().readinto(buffer) or 0
        count("input_local_read", n_bytes, requests=0)
        return n_bytes

    def readall(self) -> bytes:
        content = super().readall()
        count("input_local_read", len(content), requests=0)
        return content


def open_input(path: str) -> IO[bytes]:
    """A local file whose reads are counted."""
    count()
    return io.BufferedReader(_InputFile(path))
