"""The stages of a run, and the one rule behind resume: work counts once its marker is written, last."""

import contextlib
import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

from rsdask.options import Options
from rsdask.overlap import SMALL_AT_ONCE
from rsdask.runtime.budget import Budget
from rsdask.runtime.executors import Call, Executor, release_memory
from rsdask.runtime.ledger import Ledger
from rsdask.store.documents import read_record, write_record
from rsdask.store.folder import Folder
from rsdask.store.run import Run
from rsdask.usage import Usage, task_usage

# Called with the level (0 while the input is read), the stage, tasks done and tasks in all.
Progress = Callable[[int, str, int, int], None]

_DONE = "done"
_LARGE_TASK_SECONDS = 0.05
_RESULTS_AT_ONCE = 128


def no_progress(level: int, stage: str, done: int, total: int) -> None:
    """The progress display of a quiet run."""


def _run_task(
    markers: Folder | None, name: str, function: Callable[..., Any], arguments: tuple[Any, ...]
) -> tuple[Any, Usage]:
    with task_usage() as usage:
        started = time.perf_counter()
        summary = function(*arguments)
        if time.perf_counter() - started > _LARGE_TASK_SECONDS:
            release_memory()
        if markers is not None:
            write_record(markers, {"summary": summary}, name)
            # A fresh summary must look just like one that is read back on resume.
            summary = json.loads(json.dumps(summary))
    return summary, usage


def _read_markers(markers: Folder, n_tasks: int) -> dict[int, Any]:
    """The summaries of the finished tasks, by position."""
    names = set(markers.names())
    done = [at for at in range(n_tasks) if str(at) in names]
    records = markers.overlapped(partial(read_record, markers), map(str, done), SMALL_AT_ONCE)
    return {at: record["summary"] for at, record in zip(done, records, strict=True)}


class _Begun:
    """Which stages may have markers. On an object store, asking about each would cost a round trip."""

    def __init__(self) -> None:
        self._inherited: dict[Folder, set[str]] = {}
        self.stages: set[str] = set()

    def includes(self, scratch: Folder, stage: str) -> bool:
        if scratch not in self._inherited:
            self._inherited[scratch] = set(scratch.names())
        return stage in self.stages or stage.partition("/")[0] in self._inherited[scratch]


@dataclass(frozen=True)
class Session:
    """What every stage needs. Stage names are paths in the run's scratch space, by custom "LEVEL/what/step"."""

    options: Options
    budget: Budget
    executor: Executor
    progress: Progress = no_progress
    writing: Run | None = None
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    ledger: Ledger = field(default_factory=Ledger)
    _begun: _Begun = field(default_factory=_Begun)

    @property
    def run(self) -> Run:
        return cast(Run, self.writing)

    def on(self, run: Run) -> "Session":
        return replace(self, writing=run)

    def scratch(self, stage: str) -> Folder:
        return self.run.scratch / stage

    def map(self, stage: str, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Run idempotent tasks, skipping those that an earlier attempt finished. Each returns a little JSON."""
        markers = self.scratch(stage) / _DONE
        finished = _read_markers(markers, len(arguments)) if self._begun.includes(self.run.scratch, stage) else {}
        self._begun.stages.add(stage)
        self.run.guard()
        return self._complete(stage, markers, function, arguments, finished)

    def compute(self, stage: str, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Run tasks that leave no marker and may return any small object."""
        return self._complete(stage, None, function, arguments, {})

    def stream(self, stage: str, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        """As `compute`, for results that are too large to be held all at once."""
        for start in range(0, len(arguments), _RESULTS_AT_ONCE):
            yield from self.compute(stage, function, arguments[start : start + _RESULTS_AT_ONCE])

    def is_done(self, stage: str) -> bool:
        """Whether `once` has finished this stage."""
        return self._begun.includes(self.run.scratch, stage) and self.scratch(stage).has(_DONE)

    def once(self, stage: str, work: Callable[[str], Any]) -> Any:
        """Run a group of stages, unless it is done, and return its JSON result.

        `work` gets the name under which to put its stages. They are deleted as soon as the group is done, so
        whatever must last goes directly under `scratch(stage)`.
        """
        folder = self.scratch(stage)
        if self.is_done(stage):
            result = read_record(folder, _DONE)["result"]
        else:
            self._begun.stages.add(stage)
            # A fresh result must look just like one that is read back on resume.
            result = json.loads(json.dumps(work(f"{stage}/work")))
            self.run.guard()
            write_record(folder, {"result": result}, _DONE)
        (folder / "work").remove()
        return result

    @contextlib.contextmanager
    def timing(self, stage: str, n_tasks: int = 1) -> Iterator[Callable[[int], None]]:
        """Show and time a stage. Yields a function to call with the number of tasks done."""
        first, _, _ = stage.partition("/")
        level, name = int(first) if first.isdigit() else 0, stage.rsplit("/", 1)[-1]
        started = time.perf_counter()
        self.progress(level, name, 0, n_tasks)
        with self.ledger.stage(stage):
            yield lambda done: self.progress(level, name, done, n_tasks)
        self.progress(level, name, n_tasks, n_tasks)
        self.seconds[name] += time.perf_counter() - started

    def _complete(
        self,
        stage: str,
        markers: Folder | None,
        function: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        finished: dict[int, Any],
    ) -> list[Any]:
        waiting = [at for at in range(len(arguments)) if at not in finished]
        calls: list[Call] = [partial(_run_task, markers, str(at), function, arguments[at]) for at in waiting]
        with self.timing(stage, len(arguments)) as advance:
            results = self.executor.run(stage, calls) if calls else iter(())
            try:
                for position, (summary, usage) in results:
                    self.ledger.add_task(usage)
                    finished[waiting[position]] = summary
                    advance(len(finished))
            finally:
                # Stops the remaining tasks now, while the lease is still held.
                getattr(results, "close", lambda: None)()
        return [finished[at] for at in range(len(arguments))]
