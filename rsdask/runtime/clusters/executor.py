"""Runs a stage's tasks on a Dask cluster, whose workers may come and go: the worker's side, then the client's."""

import contextlib
import logging
import math
import os
import pickle
import queue
import re
import socket
import time
import traceback
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle

from rsdask.errors import ClusterError, InputError, RsdaskError
from rsdask.runtime.clusters.connection import RESUME, Connection, by_cause, causes, last_line
from rsdask.runtime.executors import Call

log = logging.getLogger(__name__)

MOST_ATTEMPTS = 3
_WATCH_SECONDS = 1.0
_DRAIN_SECONDS = 60.0
_QUEUE_DEPTH = 4
_SHORT_TASK_SECONDS = 0.1
_WARNINGS_TOPIC = "rsdask-warnings"
_REPEAT_SECONDS = 10.0

_last_shown: dict[str, float] = {}


@dataclass(frozen=True)
class Failure:
    """An exception, returned rather than raised: Dask would log it with the task's arguments, credentials and all."""

    error: BaseException

    @property
    def is_transient(self) -> bool:
        return isinstance(self.error, OSError | MemoryError) and not isinstance(self.error, RsdaskError)


def _this_process() -> str:
    return f"{socket.gethostname()}/{os.getpid()}"


class _WarningSender(logging.Handler):
    """Sends a task's warnings, such as of storage retries, to its coordinator at once, by way of the scheduler."""

    def __init__(self, coordinator: str) -> None:
        from distributed import get_worker

        super().__init__(logging.WARNING)
        self._coordinator, self._worker = coordinator, get_worker()

    def emit(self, record: logging.LogRecord) -> None:
        # Each running task has a handler, and they all see the record.
        if self._coordinator != _this_process() and not hasattr(record, "sent"):
            record.sent = True
            text = f"On the worker {self._worker.address}: {record.getMessage()}"
            self._worker.log_event(_WARNINGS_TOPIC, [self._coordinator, str(record.msg), text])


def _show_warning(event: tuple[float, Sequence[str]]) -> None:
    """Of warnings of one form, which all workers may send together, only one is shown every few seconds."""
    coordinator, form, text = event[1]
    if coordinator == _this_process() and time.monotonic() - _last_shown.get(form, -math.inf) > _REPEAT_SECONDS:
        _last_shown[form] = time.monotonic()
        log.warning("%s", text)


def attempt(coordinator: str, admit: Callable[[], None] | None, packed_call: bytes) -> Any:
    """The call's result, or a Failure. `admit` raises on a worker that must not take part."""
    logger, sender = logging.getLogger("rsdask"), _WarningSender(coordinator)
    logger.addHandler(sender)
    try:
        if admit is not None:
            admit()
        return _unpack(packed_call)()
    except Exception as error:
        if admit is not None and isinstance(error, InputError) and _is_missing(error):
            return Failure(
                worker_error(
                    f"does not see the input: {error.cause.rstrip('.')}",
                    "Put it where every worker can read it under the same path: a shared disk, or S3.",
                )
            )
        return Failure(_portable(error))
    finally:
        logger.removeHandler(sender)


def worker_error(fault: str, cure: str) -> ClusterError:
    from distributed import get_worker

    return ClusterError(f"The Dask worker {get_worker().address} {fault}.", cure)


def _unpack(packed_call: bytes) -> Any:
    try:
        return pickle.loads(packed_call)
    except (ImportError, AttributeError) as error:
        raise worker_error(f"cannot load its task ({error})", "Install the missing module on every worker.") from None


def _is_missing(error: BaseException) -> bool:
    return any(
        isinstance(one, FileNotFoundError) or getattr(one, "kind", "") == "missing-input" for one in causes(error)
    )


def _portable(error: Exception) -> Exception:
    trace = "".join(traceback.format_tb(error.__traceback__))
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(copy, RsdaskError):
        copy.add_note(f"Raised on a worker:\n{trace}")
    return copy


def _unpack_and_run() -> Callable[[bytes], Any]:
    """A function that travels by value, so that the scheduler needs no rsdask."""

    def run(payload: bytes) -> Any:
        return pickle.loads(payload)()

    return run


def _pack(call: Call) -> bytes:
    try:
        return bytes(cloudpickle.dumps(call))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"This job cannot be sent to Dask workers ({error}).",
            "Give a metric that can be pickled, or run without a cluster and with workers=1.",
        ) from error


class DaskExecutor:
    def __init__(
        self, connection: Connection, task_bytes: int | None = None, admit: Callable[[], None] | None = None
    ) -> None:
        """admit : runs on the worker before each task, and so also checks workers that join later."""
        self.connection = connection
        self.task_bytes = task_bytes
        self.admit = admit
        self._threads: dict[str, int] = connection.running_threads()
        self._most_workers = connection.n_started if connection.own_cores else len(self._threads)
        self._watched = self._last_seen_worker = time.monotonic()
        connection.client.subscribe_topic(_WARNINGS_TOPIC, _show_warning)

    @property
    def slots(self) -> int:
        return max(sum(self._threads.values()), self.connection.n_started if self.connection.own_cores else 1)

    def describe(self) -> str:
        return f"{self._most_workers} Dask {'worker' if self._most_workers == 1 else 'workers'} {self.connection.place}"

    def threads_per_task(self, n_tasks: int) -> int:
        if cores := self.connection.own_cores:
            return max(1, cores // max(1, min(n_tasks, self.slots)))
        tasks_per_worker = -(-max(1, n_tasks) // max(1, len(self._threads)))
        return max(1, min(self._threads.values(), default=1) // tasks_per_worker)

    def run(self, stage: str, calls: Sequence[Call]) -> Iterator[tuple[int, Any]]:
        self._last_seen_worker = time.monotonic()
        tasks = _Stage(self, stage, calls)
        try:
            while tasks.waiting or tasks.running:
                tasks.submit()
                if finished := tasks.next_result():
                    yield finished
                self._watch(is_last=not (tasks.waiting or tasks.running))
        finally:
            tasks.cancel()

    def _watch(self, is_last: bool = False) -> None:
        """Follow the number of workers. Without any, Dask would wait for ever."""
        # While some are still to come, look after each task, or one could come and be lost unseen.
        # A stage's last task is looked after too, since a worker can be replaced between two looks.
        is_due = is_last or time.monotonic() - self._watched >= _WATCH_SECONDS
        if not is_due and len(self._threads) >= self._most_workers:
            return
        before, self._threads = self._threads, self.connection.running_threads()
        if stopped := before.keys() - self._threads.keys():
            present = self.connection.workers()
            fates = {address: "paused, or closing" if address in present else "lost" for address in stopped}
            log.warning("Dask workers have stopped (%s); %d are at work.", by_cause(fates), len(self._threads))
        self._most_workers = max(self._most_workers, len(self._threads))
        self._watched = time.monotonic()
        self.connection.require_workers(0 if self._threads else 1)
        if self._threads:
            self._last_seen_worker = self._watched
        if self._watched - self._last_seen_worker > self.connection.timeout:
            raise ClusterError(
                f"The Dask cluster {self.connection.place} has had no worker that can take a task for "
                f"{self.connection.timeout:g} s: all are gone, or paused for lack of memory.",
                RESUME,
            )


class _Stage:
    """One stage's tasks. Only a few for each worker are submitted at a time, so a failure leaves little to stop."""

    def __init__(self, executor: DaskExecutor, stage: str, calls: Sequence[Call]) -> None:
        self.waiting = deque(range(len(calls)))
        self.running: dict[Any, tuple[int, float]] = {}
        self._executor = executor
        self._connection = executor.connection
        self._stage = stage
        self._calls = calls
        # The dashboard groups tasks by what comes before the first dash.
        first, *rest = re.sub(r"[^\w/]", "_", stage).split("/")
        name = f"{rest[-1]}_level_{first}" if rest and first.isdigit() else [first, *rest][-1]
        self._name = f"rsdask_{name}-{uuid.uuid4().hex}"
        self._attempts: Counter[int] = Counter()
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # A queue hides the round trip and lets an adaptive cluster grow, but may leave a long task behind another.
        self._depth = 1 if self._connection.own_cores else _QUEUE_DEPTH

    def submit(self) -> None:
        room = self._depth * self._executor.slots - len(self.running)
        positions = [self.waiting.popleft() for _ in range(min(room, len(self.waiting)))]
        if not positions:
            return
        self._attempts.update(positions)
        task = partial(attempt, _this_process(), self._executor.admit)
        payloads = [pickle.dumps(partial(task, _pack(self._calls[at]))) for at in positions]
        keys = [f"{self._name}-{at}-{self._attempts[at]}" for at in positions]
        if self._connection.client.status != "running":
            raise self._connection.lost()
        futures = self._connection.client.map(_unpack_and_run(), payloads, key=keys, pure=False)
        for future, position in zip(futures, positions, strict=True):
            self.running[future] = position, time.monotonic()
            future.add_done_callback(self._done.put)

    def next_result(self) -> tuple[int, Any] | None:
        try:
            future = self._done.get(timeout=_WATCH_SECONDS)
        except queue.Empty:
            return None
        position, submitted = self.running[future]
        try:
            outcome = self._outcome(future)
        except TimeoutError:
            # The worker died with the result, which is being computed again, or it is too busy to answer.
            future.add_done_callback(self._done.put)
            return None
        del self.running[future]
        future.release()
        if not isinstance(outcome, Failure):
            if self._connection.own_cores:
                short = time.monotonic() - submitted < _SHORT_TASK_SECONDS * self._depth
                self._depth = _QUEUE_DEPTH if short else 1
            return position, outcome
        if outcome.is_transient and self._attempts[position] < MOST_ATTEMPTS:
            log.warning("Retrying a task of stage %s after %s.", self._stage, type(outcome.error).__name__)
            time.sleep(0.2 * self._attempts[position])
            self.waiting.append(position)
            return None
        self._drain()
        if not outcome.is_transient:
            raise outcome.error
        cause = last_line(f"{type(outcome.error).__name__}: {outcome.error}")
        raise ClusterError(
            f"A task of stage {self._stage} failed {MOST_ATTEMPTS} times {self._connection.place} ({cause}).",
            f"Check the workers' memory, and that they can read the input and the store. {RESUME}",
        ) from outcome.error

    def _outcome(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result(timeout=5 * _WATCH_SECONDS)
        except TimeoutError:
            raise
        except KilledWorker as error:
            return Failure(
                ClusterError(
                    f"A task of stage {self._stage} was running on {error.allowed_failures + 1} workers as they died, "
                    f"last on {error.last_worker.address}. The likely cause is too little memory, a time limit or a "
                    "crash in compiled code; give the workers more, or lower --block-rows.",
                    RESUME,
                )
            )
        except (CancelledError, OSError) as error:
            self._connection.running_threads()
            if isinstance(error, CancelledError):
                return Failure(ConnectionError(f"the Dask scheduler {self._connection.place} cancelled a task"))
            return Failure(error)
        except (ImportError, AttributeError, pickle.UnpicklingError) as error:
            return Failure(
                ClusterError(
                    f"A worker {self._connection.place} cannot load its task ({error}).",
                    "Install the same rsdask on every worker.",
                )
            )

    def _drain(self) -> None:
        """Dask cannot stop a running task, and none should write to the store after the run has failed."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        with contextlib.suppress(queue.Empty):
            while self.running:
                future = self._done.get(timeout=max(0.0, deadline - time.monotonic()))
                del self.running[future]
                future.release()

    def cancel(self) -> None:
        for future in self.running:
            future.release()
        self.running.clear()
