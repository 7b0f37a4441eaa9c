"""Worker processes that a run starts and keeps running: on this machine's loopback, or through the system's own ssh.

Dask's own nannies start workers with `multiprocessing`, which runs the caller's script again. Its SSHCluster
puts the keys on a command line, and replaces no worker.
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
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

from rsdask.errors import InputError
from rsdask.options import format_size
from rsdask.runtime.budget import SCHEDULER_BYTES, Budget
from rsdask.runtime.clusters.config import LocalConfig, SshConfig
from rsdask.runtime.clusters.connection import MOST_FAILED_STARTS, Connection, last_line, own_scheduler, temporary_tls
from rsdask.runtime.clusters.worker import LOOPBACK, READY

WORKER_MODULE = "rsdask.runtime.clusters.worker"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

_RETRY_SECONDS = 0.2
# An sshd turns away more than ten logins at a time.
_STAGGER_SECONDS = 0.03
# Never ask a question that nobody is there to answer, and notice a dead link.
_UNATTENDED = ("BatchMode=yes", "ConnectTimeout=15", "ServerAliveInterval=15", "ServerAliveCountMax=4")


@dataclass
class _Worker:
    """One worker, and its successors. `environment` is set by the worker itself, `outer_environment` around it."""

    name: str
    command: Sequence[str]
    settings: Mapping[str, Any]
    environment: Mapping[str, str] = field(default_factory=dict, repr=False)
    outer_environment: Mapping[str, str] = field(default_factory=dict, repr=False)
    # What it said last, once it is given up.
    failure: str | None = None
    _process: "subprocess.Popen[bytes] | None" = None
    _stopped: threading.Event = field(default_factory=threading.Event)

    def keep_running(self, scheduler: "Future[dict[str, Any]]", pause: float) -> None:
        """Linux sends its parent-death signal when the starting thread ends, so this one outlives each process."""
        starts = failed_starts = 0
        while failed_starts < MOST_FAILED_STARTS and not self._stopped.wait(pause):
            try:
                said = self._run(scheduler, f"{self.name}-{(starts := starts + 1)}")
            except OSError as error:
                said = str(error)
            failed_starts = 0 if READY in said else failed_starts + 1
            pause = _RETRY_SECONDS * failed_starts
        if not self._stopped.is_set():
            self.failure = last_line(said)

    def _run(self, scheduler: "Future[dict[str, Any]]", name: str) -> str:
        """Until it ends. Returns its output."""
        with tempfile.TemporaryFile() as output:
            # In its own session, so that Ctrl-C reaches only the coordinator.
            self._process = process = subprocess.Popen(
                self.command,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env={**os.environ, **self.outer_environment},
                start_new_session=True,
            )
            with contextlib.suppress(BrokenPipeError, CancelledError), process:
                if not self._stopped.is_set():
                    _send(process, self.environment)
                    _send(process, {**scheduler.result(), **self.settings, "name": name})
                    process.wait()
            output.seek(0)
            return output.read().decode(errors="replace").strip() or f"exit status {process.returncode}"

    def stop(self) -> None:
        self._stopped.set()
        if self._process is not None:
            self._process.kill()


def _send(process: Any, message: Mapping[str, Any]) -> None:
    process.stdin.write(json.dumps(dict(message)).encode() + b"\n")
    process.stdin.flush()


@contextlib.contextmanager
def _supervised(
    workers: Sequence[_Worker], host: str | None, interface: str | None, is_secure: bool, timeout: float, **about: Any
) -> Iterator[Connection]:
    """The workers start before the scheduler, so that their imports overlap. All are killed on exit."""
    scheduler: Future[dict[str, Any]] = Future()
    threads = [
        threading.Thread(target=worker.keep_running, args=(scheduler, at * _STAGGER_SECONDS), daemon=True)
        for at, worker in enumerate(workers)
    ]

    def stop() -> None:
        for worker in workers:
            worker.stop()
        scheduler.cancel()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()

    def failures() -> dict[str, str]:
        return {worker.name: worker.failure for worker in workers if worker.failure}

    with contextlib.ExitStack() as stack:
        stack.callback(stop)
        for thread in threads:
            thread.start()
        tls = temporary_tls(is_secure)
        client = stack.enter_context(own_scheduler(host, interface, tls, timeout))
        # Also before the scheduler goes, which would wait for them.
        stack.callback(stop)
        scheduler.set_result({"scheduler_ip": client.scheduler.address, "tls": tls})
        yield Connection(client, timeout=timeout, n_started=len(workers), tend=failures, own_scheduler=True, **about)


def _inherited_environment() -> dict[str, str]:
    """What the caller set up in Python rather than in the environment: import paths and storage options."""
    environment = {"PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path)}
    for protocol, settings in getattr(sys.modules.get("fsspec.config"), "conf", {}).items():
        with contextlib.suppress(TypeError):
            environment[f"FSSPEC_{protocol.upper()}"] = json.dumps(settings)
    return environment


def connect_local(config: LocalConfig, budget: Budget) -> AbstractContextManager[Connection]:
    """The workers are still starting once it is open, so that reading the input overlaps with their imports."""
    budget = replace(budget, cores=config.workers or budget.cores)
    if budget.process_slots == 0:
        needed = budget.demand.bytes_with(budget.worker_bytes + SCHEDULER_BYTES)
        raise InputError(
            "No worker process fits in the memory of this run.",
            f"Leave out --cluster, so that it runs on threads, or raise --memory to {format_size(2 * needed)}.",
        )
    command, settings = [sys.executable, "-P", "-m", WORKER_MODULE], {"host": LOOPBACK, "memory_limit": 0}
    environment = {**ONE_THREAD, **_inherited_environment(), **config.environment}
    workers = [_Worker(f"local-{at}", command, settings, {}, environment) for at in range(budget.process_slots)]
    return _supervised(workers, LOOPBACK, None, True, config.timeout, place="on this machine", own_cores=budget.cores)


def ssh_command(config: SshConfig, host: str) -> list[str]:
    command = ["ssh", "-T", *(word for setting in _UNATTENDED for word in ("-o", setting))]
    for flag, value in (("-F", config.ssh_config), ("-i", config.identity_file), ("-p", config.port)):
        if value is not None:
            command += [flag, str(value)]
    threads = [f"{name}={value}" for name, value in ONE_THREAD.items() if name not in config.environment]
    remote = ["exec", "env", *threads, config.python or sys.executable, "-P", "-m", WORKER_MODULE]
    return [*command, "--", host, shlex.join(remote)]


def connect_ssh(config: SshConfig) -> AbstractContextManager[Connection]:
    if shutil.which("ssh") is None:
        raise InputError("An SSH cluster needs the ssh command, which is not on PATH.", "Install the OpenSSH client.")
    forwarded = {name: os.environ[name] for name in config.forward_environment if name in os.environ}
    settings = {"memory_limit": config.memory_per_worker or "auto", "interface": config.interface}
    workers = [
        _Worker(f"{host}-{at}-{number}", ssh_command(config, host), settings, {**forwarded, **config.environment})
        for number in range(config.workers_per_host)
        for at, host in enumerate(config.hosts)
    ]
    about = {"place": "over SSH", "min_workers": config.min_workers or len(workers)}
    return _supervised(workers, config.host, config.interface, config.tls, config.timeout, **about)
