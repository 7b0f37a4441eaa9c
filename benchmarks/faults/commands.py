"""Runs rsdask commands in forked processes, each with a fault planted at a chosen step.

A fork inherits the imports and compiled kernels, so that faults land in the work and not in start-up.
"""

import errno
import itertools
import os
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rsdask.cli import main
from rsdask.runtime import session
from rsdask.runtime.executors import Threads
from rsdask.store.folder import Folder

# Called in the command's process before it starts.
Fault = Callable[[], None]


class BrokenPromiseError(AssertionError):
    """rsdask did not do what docs/faults.md says."""


def expect(holds: object, message: str) -> None:
    if not holds:
        raise BrokenPromiseError(message)


@dataclass(frozen=True)
class Outcome:
    """status : the exit status, or minus the signal. steps : files written or deleted.

    started, finished : the resumable tasks, by their markers.
    """

    status: int
    text: str
    steps: int
    started: frozenset[str]
    finished: frozenset[str]

    def expect(self, status: int, saying: str = "") -> "Outcome":
        expect(self.status == status, f"exit status {self.status} instead of {status}: {self.text[-600:]}")
        expect(saying in self.text, f"{saying!r} is not in the message: {self.text[-600:]}")
        expect("Traceback" not in self.text and "a fault in rsdask" not in self.text, self.text[-600:])
        return self


def _before_each_step(act: Callable[[str], None]) -> None:
    def wrap(name: str) -> None:
        original = getattr(Folder, name)

        def step(*arguments: Any) -> None:
            act(name)
            original(*arguments)

        setattr(Folder, name, step)

    for name in ("write", "remove_file", "remove"):
        wrap(name)


def _keep_journal(descriptor: int) -> None:
    original = session._run_task

    def run_task(markers: Folder | None, name: str, *rest: Any) -> Any:
        if markers is None:
            return original(markers, name, *rest)
        os.write(descriptor, f"started {markers}/{name}\n".encode())
        summary = original(markers, name, *rest)
        os.write(descriptor, f"finished {markers}/{name}\n".encode())
        return summary

    session._run_task = run_task
    _before_each_step(lambda name: os.write(descriptor, b"step -\n"))


def rsdask(*arguments: object, fault: Fault | None = None) -> Outcome:
    with tempfile.TemporaryFile("a+") as text, tempfile.TemporaryFile("a+") as journal:
        sys.stdout.flush()
        if (child := os.fork()) == 0:
            status = 99
            try:
                os.dup2(text.fileno(), 1)
                os.dup2(text.fileno(), 2)
                _keep_journal(journal.fileno())
                if fault:
                    fault()
                status = main([str(argument) for argument in arguments])
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(status)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        text.seek(0)
        journal.seek(0)
        events = [line.split(" ", 1) for line in journal]
        started, finished = (frozenset(task for kind, task in events if kind == one) for one in ("started", "finished"))
        return Outcome(status, text.read(), sum(kind == "step" for kind, _ in events), started, finished)


def at_step(number: int, act: Callable[[], object]) -> Fault:
    counter = itertools.count()
    return lambda: _before_each_step(lambda name: act() if next(counter) == number else None)


def signal_after(number: int, seconds: float, signal: int) -> Fault:
    """The delay lets a signal fall anywhere: inside a write, a kernel or the coordinator's own code."""

    def send() -> None:
        os.kill(os.getpid(), signal)

    return at_step(number, threading.Timer(seconds, send).start if seconds else send)


def disk_full_from(number: int) -> Fault:
    """From this write on, each one fails with ENOSPC after half of its first buffer."""

    def plant() -> None:
        counter, original = itertools.count(), Folder.write

        def cut_short(parts: Any) -> Any:
            first = bytes(next(iter(parts), b""))
            yield first[: len(first) // 2]
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        def write(folder: Folder, name: str, parts: Any) -> None:
            original(folder, name, cut_short(parts) if next(counter) >= number else parts)

        Folder.write = write

    return plant


def every_task_twice() -> None:
    """Two copies of each task start together, and the run goes on as soon as either has finished."""
    from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

    original, pool = Threads.run, ThreadPoolExecutor(8)

    def twice(call: Callable[[], Any]) -> Callable[[], Any]:
        def race() -> Any:
            done, _ = wait([pool.submit(call), pool.submit(call)], return_when=FIRST_COMPLETED)
            return done.pop().result()

        return race

    Threads.run = lambda self, stage, calls: original(self, stage, [twice(call) for call in calls])
