"""Keeps worker processes running, here or through SSH, for as long as a run needs them.

Dask's own nannies start workers with `multiprocessing`, which runs the caller's script again.
"""

import contextlib
import json
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any

from rsdask.runtime.clusters.connection import MOST_FAILED_STARTS, last_words
from rsdask.runtime.clusters.worker import READY

WORKER_MODULE = "rsdask.runtime.clusters.worker"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

_POLL_SECONDS = 0.2
# An sshd turns away more than ten logins at a time.
_STAGGER_SECONDS = 0.03


@dataclass(frozen=True)
class Launch:
    """How to start one worker. `environment` is set by the worker itself, `launcher_environment` around the command."""

    name: str
    command: Sequence[str]
    settings: Mapping[str, Any] = field(default_factory=dict)
    environment: Mapping[str, str] = field(default_factory=dict, repr=False)
    launcher_environment: Mapping[str, str] = field(default_factory=dict, repr=False)


class _Slot:
    """One worker, and its successors."""

    def __init__(self, launch: Launch, output: IO[bytes]) -> None:
        self.launch = launch
        self.process: subprocess.Popen[bytes] | None = None
        self.starts = 0
        self.failed_starts = 0
        self.last_words = ""
        self._output = output
        self._addressed = False

    def tend(self, settings: Mapping[str, Any] | None) -> None:
        if self.process is not None and self.process.poll() is not None:
            self._record_death(self.process.returncode)
        if self.process is None and self.failed_starts < MOST_FAILED_STARTS:
            self._start()
        if self.process is not None and settings is not None and not self._addressed:
            self._addressed = True
            self._send({**settings, **self.launch.settings, "name": f"{self.launch.name}-{self.starts}"})

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            with contextlib.suppress(OSError):
                self.process.stdin.close()  # type: ignore[union-attr]
            self.process = None

    def _start(self) -> None:
        self.starts += 1
        self._addressed = False
        self._output.seek(0)
        self._output.truncate()
        try:
            # In its own session, so that Ctrl-C reaches only the coordinator.
            self.process = subprocess.Popen(
                self.launch.command,
                stdin=subprocess.PIPE,
                stdout=self._output,
                stderr=self._output,
                env={**os.environ, **self.launch.launcher_environment},
                start_new_session=True,
            )
        except OSError as error:
            self.failed_starts, self.last_words = MOST_FAILED_STARTS, str(error)
        else:
            self._send(self.launch.environment)
            time.sleep(_STAGGER_SECONDS)

    def _send(self, message: Mapping[str, Any]) -> None:
        assert self.process is not None and self.process.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            self.process.stdin.write(json.dumps(dict(message)).encode() + b"\n")
            self.process.stdin.flush()

    def _record_death(self, status: int) -> None:
        self._output.seek(0)
        output = self._output.read().decode(errors="replace").strip()
        served = READY in output
        self.failed_starts = 0 if served else self.failed_starts + 1
        self.last_words = last_words(output) or f"exit status {status}"
        self.stop()
        time.sleep(_POLL_SECONDS * self.failed_starts)


class WorkerProcesses:
    """Starts the workers at once, replaces any that dies, and kills them all on exit."""

    def __init__(self, launches: Sequence[Launch]) -> None:
        self._files = contextlib.ExitStack()
        self._slots = [_Slot(launch, self._files.enter_context(tempfile.TemporaryFile())) for launch in launches]  # noqa: SIM115
        self._settings: Mapping[str, Any] | None = None
        self._wake = threading.Event()
        self._stopping = False
        # Linux sends its parent-death signal when the starting thread ends, so one thread starts and outlives them.
        self._thread = threading.Thread(target=self._supervise, name="rsdask-workers", daemon=True)

    def __enter__(self) -> "WorkerProcesses":
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()
        self._thread.join()

    def connect(self, address: str, tls: Mapping[str, Any]) -> None:
        self._settings = {"scheduler_ip": address, "tls": tls}
        self._wake.set()

    def failures(self) -> dict[str, str]:
        """What each worker that cannot be started said last."""
        return {slot.launch.name: slot.last_words for slot in self._slots if slot.failed_starts >= MOST_FAILED_STARTS}

    def _supervise(self) -> None:
        with self._files:
            try:
                while not self._stopping:
                    for slot in self._slots:
                        slot.tend(self._settings)
                    self._wake.wait(_POLL_SECONDS)
                    self._wake.clear()
            finally:
                for slot in self._slots:
                    slot.stop()
