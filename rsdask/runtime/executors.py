"""What runs tasks. Every job takes the same stages, whichever executor is underneath."""

import ctypes
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import cache
from typing import Any, Protocol

Call = Callable[[], Any]


class Executor(Protocol):
    @property
    def task_bytes(self) -> int | None:
        """The most memory that its workers allow a task, if they have a limit of their own."""

    def describe(self) -> str: ...

    def threads_per_task(self, n_tasks: int) -> int:
        """Threads that each of this many tasks may use. They change speed, never results."""

    def run(self, stage: str, calls: Sequence[Call]) -> Iterator[tuple[int, Any]]:
        """Yield (position, result) as calls finish. The first failure cancels the rest and is raised."""


@cache
def _malloc_trim() -> Any:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_memory() -> None:
    """Hand freed pages back to the system, which glibc otherwise keeps for each thread."""
    if trim := _malloc_trim():
        trim(0)


class Threads:
    """Runs tasks in this process. The kernels release the GIL, so threads use every core without a cluster."""

    task_bytes: int | None = None

    def __init__(self, cores: int, slots: int) -> None:
        self._cores = cores
        self._slots = slots

    def describe(self) -> str:
        return f"{self._cores} {'thread' if self._cores == 1 else 'threads'} in this process"

    def threads_per_task(self, n_tasks: int) -> int:
        return max(1, self._cores // max(1, min(n_tasks, self._slots)))

    def run(self, stage: str, calls: Sequence[Call]) -> Iterator[tuple[int, Any]]:
        if len(calls) == 1 or self._slots == 1:
            yield from enumerate(call() for call in calls)
            return
        pool = ThreadPoolExecutor(self._slots, thread_name_prefix="rsdask")
        try:
            positions = {pool.submit(call): position for position, call in enumerate(calls)}
            for future in as_completed(positions):
                yield positions.pop(future), future.result()
        finally:
            pool.shutdown(cancel_futures=True)
