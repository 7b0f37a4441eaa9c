"""Worker processes that a run starts and keeps running: on this machine's loopback, or through the system's own ssh.

Dask's own nannies start workers with `multiprocessing`, which runs the caller's script again.
"""

import contextlib
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import IO, Any

from rsdask.errors import InputError
from rsdask.options import format_size
from rsdask.runtime.budget import SCHEDULER_BYTES, Budget
from rsdask.runtime.clusters.config import LocalConfig, SshConfig
from rsdask.runtime.clusters.connection import MOST_FAILED_STARTS, Connection, last_line, own_scheduler, temporary_tls
from rsdask.runtime.clusters.worker import LOOPBACK, READY

WORKER_MODULE = "rsdask.runtime.clusters.worker"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

_POLL_SECONDS = 0.2
# An sshd turns away more than ten logins at a time.
_STAGGER_SECONDS = 0.03
# Never ask a question that nobody is there to answer, and notice a dead link.
_UNATTENDED = ("BatchMode=yes", "ConnectTimeout=15", "ServerAliveInterval=15", "ServerAliveCountMax=4")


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
        self.last_line = ""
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
            self.failed_starts, self.last_line = MOST_FAILED_STARTS, str(error)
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
        self.last_line = last_line(output) or f"exit status {status}"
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
        return {slot.launch.name: slot.last_line for slot in self._slots if slot.failed_starts >= MOST_FAILED_STARTS}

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


def _inherited_environment() -> dict[str, str]:
    """What the caller set up in Python rather than in the environment: import paths and storage options."""
    environment = {"PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path)}
    for protocol, settings in getattr(sys.modules.get("fsspec.config"), "conf", {}).items():
        with contextlib.suppress(TypeError):
            environment[f"FSSPEC_{protocol.upper()}"] = json.dumps(settings)
    return environment


@contextlib.contextmanager
def connect_local(config: LocalConfig, budget: Budget) -> Iterator[Connection]:
    """The workers are still starting when this yields, so that reading the input overlaps with their imports."""
    budget = replace(budget, cores=config.workers or budget.cores)
    if budget.process_slots == 0:
        needed = budget.demand.bytes_with(budget.worker_bytes + SCHEDULER_BYTES)
        raise InputError(
            "No worker process fits in the memory of this run.",
            f"Leave out --cluster, so that it runs on threads, or raise --memory to {format_size(2 * needed)}.",
        )
    launches = [
        Launch(
            f"local-{number}",
            [sys.executable, "-P", "-m", WORKER_MODULE],
            {"host": LOOPBACK, "memory_limit": 0},
            launcher_environment={**ONE_THREAD, **_inherited_environment(), **config.environment},
        )
        for number in range(budget.process_slots)
    ]
    tls = temporary_tls()
    with WorkerProcesses(launches) as workers, own_scheduler(LOOPBACK, None, tls, config.timeout) as client:
        workers.connect(client.scheduler.address, tls)
        try:
            yield Connection(
                client,
                "on this machine",
                config.timeout,
                1,
                len(launches),
                budget.cores,
                workers.failures,
                own_scheduler=True,
            )
        finally:
            workers.stop()


def ssh_command(config: SshConfig, host: str) -> list[str]:
    command = ["ssh", "-T", *(word for setting in _UNATTENDED for word in ("-o", setting))]
    for flag, value in (("-F", config.ssh_config), ("-i", config.identity_file), ("-p", config.port)):
        if value is not None:
            command += [flag, str(value)]
    threads = [f"{name}={value}" for name, value in ONE_THREAD.items() if name not in config.environment]
    remote = ["exec", "env", *threads, config.python or sys.executable, "-P", "-m", WORKER_MODULE]
    return [*command, "--", host, shlex.join(remote)]


@contextlib.contextmanager
def connect_ssh(config: SshConfig) -> Iterator[Connection]:
    if shutil.which("ssh") is None:
        raise InputError("An SSH cluster needs the ssh command, which is not on PATH.", "Install the OpenSSH client.")
    forwarded = {name: os.environ[name] for name in config.forward_environment if name in os.environ}
    tls = temporary_tls() if config.tls else {}
    settings = {"memory_limit": config.memory_per_worker or "auto", "interface": config.interface}
    launches = [
        Launch(f"{host}-{at}-{number}", ssh_command(config, host), settings, {**forwarded, **config.environment})
        for number in range(config.workers_per_host)
        for at, host in enumerate(config.hosts)
    ]
    with (
        WorkerProcesses(launches) as workers,
        own_scheduler(config.host, config.interface, tls, config.timeout) as client,
    ):
        workers.connect(client.scheduler.address, tls or {"require_encryption": False})
        try:
            least = config.min_workers or len(launches)
            yield Connection(
                client, "over SSH", config.timeout, least, len(launches), tend=workers.failures, own_scheduler=True
            )
        finally:
            workers.stop()
