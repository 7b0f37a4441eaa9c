"""What each stage of a run used: bytes, CPU time and scratch space, and on request a trace of every task."""

import contextlib
import json
import logging
import os
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from rsdask.store.documents import Record
from rsdask.store.records import RunRecord
from rsdask.usage import Meter, Usage

log = logging.getLogger(__name__)

# Names a file, to which each run appends the lines that benchmarks/replay.py reads.
TRACE_VARIABLE = "RSDASK_TRACE"
# The stage of what the coordinator does between stages.
OTHER = "other"


class _ScratchSizes:
    """The files that this attempt holds in scratch space, as nested folders, so that deleting one is cheap."""

    def __init__(self) -> None:
        self.peak = self._held = 0
        self._root: dict[str, Any] = {}

    def apply(self, changes: Sequence[tuple[str, int | None]]) -> None:
        for path, size in changes:
            *parents, name = path.split("/")
            folder = self._root
            for parent in parents:
                if not isinstance(folder.get(parent), dict):
                    self._held -= folder.get(parent, 0)
                    folder[parent] = {}
                folder = folder[parent]
            self._held += (size or 0) - _size(folder.pop(name, 0))
            if size is not None:
                folder[name] = size
            self.peak = max(self.peak, self._held)


def _size(entry: Any) -> int:
    return sum(map(_size, entry.values())) if isinstance(entry, dict) else int(entry)


def _moved(usage: Usage, how: str) -> int:
    return sum(n_bytes for key, n_bytes in usage.bytes.items() if key.endswith(how))


def _traced(usage: Usage) -> Record:
    times = {"cpu_seconds": round(usage.cpu_seconds, 5), "seconds": round(usage.seconds, 5)}
    moved = {"read": _moved(usage, "read"), "written": _moved(usage, "written"), "requests": usage.requests}
    return times | moved | {"overlapped": dict(usage.overlapped)}


class Ledger:
    """Counts from the moment that it is made. Of nested stages, the innermost is charged."""

    def __init__(self) -> None:
        self._tasks: dict[str, Usage] = defaultdict(Usage)
        self._coordinator: dict[str, Usage] = defaultdict(Usage)
        self._scratch = _ScratchSizes()
        self._stages = [OTHER]
        self._trace = os.environ.get(TRACE_VARIABLE)
        self._unwritten: list[Record] = []
        self._meter, self._since = Meter(), time.time()
        self._run = self._since

    @contextlib.contextmanager
    def stage(self, stage: str) -> Iterator[None]:
        self._settle()
        self._stages.append(stage)
        try:
            yield
        finally:
            self._settle()
            self._stages.pop()

    def add_task(self, usage: Usage) -> None:
        self._tasks[self._name].add(usage)
        self._scratch.apply(usage.scratch)
        if self._trace:
            self._unwritten.append(_traced(usage))

    def entries(self) -> RunRecord:
        """The entries of the run's record."""
        self._settle()
        stage_bytes, cpu_seconds = {}, {}
        for name, own in self._coordinator.items():
            tasks = self._tasks[name]
            totals = {how: _moved(tasks, how) + _moved(own, how) for how in ("read", "written")}
            stage_bytes[name] = totals | {"tasks": dict(tasks.bytes), "coordinator": dict(own.bytes)}
            cpu_seconds[name] = {"tasks": round(tasks.cpu_seconds, 3), "coordinator": round(own.cpu_seconds, 3)}
        return {"stage_bytes": stage_bytes, "stage_cpu_seconds": cpu_seconds, "peak_scratch_bytes": self._scratch.peak}

    @property
    def _name(self) -> str:
        return self._stages[-1].rsplit("/", 1)[-1]

    def _settle(self) -> None:
        """Charge the present stage with what the coordinator has used since the last time."""
        own, began, self._since = self._meter.take(), self._since, time.time()
        own.seconds = self._since - began
        self._coordinator[self._name].add(own)
        self._scratch.apply(own.scratch)
        step = {"run": self._run, "stage": self._stages[-1], "began": began}
        self._write(step | {"coordinator": _traced(own), "tasks": self._unwritten})
        self._unwritten = []

    def _write(self, line: Record) -> None:
        if self._trace:
            try:
                with open(self._trace, "a", encoding="utf-8") as file:
                    file.write(json.dumps(line) + "\n")
            except OSError as error:
                log.warning("Going on without a trace: %s cannot be written (%s).", self._trace, error.strerror)
                self._trace = None
