"""Runs rsdask commands in forked processes, each with a fault planted at a chosen step.

A fork inherits the imports and compiled kernels, so that faults land in the work and not in start-up.
"""

import errno
import itertools
import os
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

import psutil

from rsdask.cli import app, main  # noqa: F401  (each fork would import `app` again)
from rsdask.runtime import session
from rsdask.runtime.executors import Threads
from rsdask.store.folder import Folder

# Called in the command's process before it starts.
Fault = Callable[[], None]

_RUN_TASK = session._run_task
_JOURNAL = "RSDASK_FAULTS_JOURNAL"


class BrokenPromiseError(AssertionError):
    """rsdask did not do what docs/faults.md says."""


def expect(holds: object, message: str) -> None:
    if not holds:
        raise BrokenPromiseError(message)


@dataclass(frozen=True)
class Outcome:
    """status : the exit status, or minus the signal. steps : files written or deleted.

    started, finished : the resumable tasks, by their markers. processes : the ids of those that ran them.
    """

    status: int
    text: str
    steps: int
    started: frozenset[str]
    finished: frozenset[str]
    processes: frozenset[int]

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

    for name in ("write", "write_durably", "remove_file", "remove"):
        wrap(name)


def _note(journal: str, *lines: str) -> None:
    with open(journal, "ab", buffering=0) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def _noted(journal: str, kind: str) -> list[str]:
    return [line.partition(" ")[2] for line in Path(journal).read_text().splitlines() if line.startswith(f"{kind} ")]


def _run_noted_task(journal: str, markers: Folder | None, name: str, *rest: Any) -> Any:
    """Picklable, so that worker processes write to the journal too."""
    if markers is None:
        return _RUN_TASK(markers, name, *rest)
    _note(journal, f"started {markers}/{name}", f"process {os.getpid()}")
    summary = _RUN_TASK(markers, name, *rest)
    _note(journal, f"finished {markers}/{name}")
    return summary


def _keep_journal(journal: str) -> None:
    os.environ[_JOURNAL] = journal
    session._run_task = partial(_run_noted_task, journal)
    _before_each_step(lambda name: _note(journal, "step -"))


def rsdask(*arguments: object, fault: Fault | None = None) -> Outcome:
    with tempfile.TemporaryFile("a+") as text, tempfile.NamedTemporaryFile() as journal:
        sys.stdout.flush()
        if (child := os.fork()) == 0:
            status = 99
            try:
                os.dup2(text.fileno(), 1)
                os.dup2(text.fileno(), 2)
                _keep_journal(journal.name)
                if fault:
                    fault()
                status = main([str(argument) for argument in arguments])
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(status)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        text.seek(0)
        steps, started, finished, processes = (
            _noted(journal.name, kind) for kind in ("step", "started", "finished", "process")
        )
        return Outcome(
            status, text.read(), len(steps), frozenset(started), frozenset(finished), frozenset(map(int, processes))
        )


def at_step(number: int, act: Callable[[], object]) -> Fault:
    counter = itertools.count()
    return lambda: _before_each_step(lambda name: act() if next(counter) == number else None)


def signal_after(number: int, seconds: float, sent: int) -> Fault:
    """The delay lets a signal fall anywhere: inside a write, a kernel or the coordinator's own code."""

    def send() -> None:
        os.kill(os.getpid(), sent)

    return at_step(number, threading.Timer(seconds, send).start if seconds else send)


def kill_in_cluster(n_tasks: int, victim: str, random: Random) -> Fault:
    """Once `n_tasks` have started, kill the "worker" that has the last of them, the "coordinator", or "all"."""
    delay = random.uniform(0, 0.004)

    def watch() -> None:
        while len(processes := _noted(os.environ[_JOURNAL], "process")) < n_tasks:
            time.sleep(0.002)
        time.sleep(delay)
        workers = {child.pid for child in psutil.Process().children(recursive=True)}
        chosen = {"worker": workers & {int(processes[-1])}, "coordinator": set(), "all": workers}[victim]
        for pid in chosen:
            os.kill(pid, signal.SIGKILL)
        os.write(2, f"killed {len(chosen)} workers\n".encode())
        if victim != "worker":
            os.kill(os.getpid(), signal.SIGKILL)

    return lambda: threading.Thread(target=watch, daemon=True).start()


def disk_full_from(number: int) -> Fault:
    """From this write on, each one fails with ENOSPC after half of its first buffer."""

    def plant() -> None:
        counter, original = itertools.count(), Folder._replace

        def cut_short(parts: Any) -> Any:
            first = bytes(next(iter(parts), b""))
            yield first[: len(first) // 2]
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        def write(folder: Folder, name: str, parts: Any, *more: Any) -> None:
            original(folder, name, cut_short(parts) if next(counter) >= number else parts, *more)

        Folder._replace = write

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
