"""Worker processes that a run starts and keeps running: on this machine's loopback, or through the system's own ssh.

Dask's own nannies start workers with `multiprocessing`, which runs the caller's script again. Its SSHCluster
puts the keys on a command line, and its workers outlive a killed run.
"""

import contextlib
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import Future
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from rsdask.errors import InputError
from rsdask.options import format_size
from rsdask.runtime.budget import SCHEDULER_BYTES, Budget
from rsdask.runtime.clusters.connection import START_TIMEOUT, Connection, last_line, temporary_tls
from rsdask.runtime.clusters.supervision import Launcher, supervised
from rsdask.runtime.clusters.worker import LOOPBACK, READY

if TYPE_CHECKING:
    from rsdask.runtime.clusters.config import SshConfig

WORKER_MODULE = "rsdask.runtime.clusters.worker"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

# Never ask a question that nobody is there to answer, and notice a dead link.
_UNATTENDED = ("BatchMode=yes", "ConnectTimeout=15", "ServerAliveInterval=15", "ServerAliveCountMax=4")


class _Process(Launcher):
    """settings, environment : for the worker, by way of its standard input. outer : variables around the command."""

    def __init__(
        self,
        name: str,
        command: list[str],
        settings: dict[str, Any],
        environment: dict[str, str],
        outer: dict[str, str],
    ) -> None:
        super().__init__(name)
        self._command, self._settings, self._environment, self._outer = command, settings, environment, outer
        self._process: Any = None

    def run(self, cluster: "Future[Any]", name: str) -> str | None:
        with tempfile.TemporaryFile() as output:
            # In its own session, so that Ctrl-C reaches only the coordinator.
            self._process = subprocess.Popen(
                self._command,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=os.environ | self._outer,
                start_new_session=True,
            )
            with contextlib.suppress(BrokenPipeError), self._process:
                if not self.stopped.is_set():
                    self._send(self._environment)
                    self._send({"scheduler_ip": cluster.result().scheduler_address, "name": name, **self._settings})
                    self._process.wait()
            output.seek(0)
            said = output.read().decode(errors="replace")
        return None if READY in said else last_line(said) or f"exit status {self._process.returncode}"

    def _send(self, message: dict[str, Any]) -> None:
        self._process.stdin.write(json.dumps(message).encode() + b"\n")
        self._process.stdin.flush()

    def stop(self) -> None:
        super().stop()
        if self._process is not None:
            self._process.kill()


def _inherited_environment() -> dict[str, str]:
    """What the caller set up in Python rather than in the environment: import paths and storage options."""
    environment = {"PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path)}
    for protocol, settings in getattr(sys.modules.get("fsspec.config"), "conf", {}).items():
        with contextlib.suppress(TypeError):
            environment[f"FSSPEC_{protocol.upper()}"] = json.dumps(settings)
    return environment


def connect_local(
    budget: Budget,
    workers: int | None = None,
    environment: dict[str, str] | None = None,
    timeout: float = START_TIMEOUT,
) -> AbstractContextManager[Connection]:
    """The workers are still starting once it is open, so that reading the input overlaps with their imports."""
    budget = replace(budget, cores=workers or budget.cores)
    if budget.process_slots == 0:
        needed = budget.demand.bytes_with(budget.worker_bytes + SCHEDULER_BYTES)
        raise InputError(
            "No worker process fits in the memory of this run.",
            f"Leave out --cluster, so that it runs on threads, or raise --memory to {format_size(2 * needed)}.",
        )
    command, tls = [sys.executable, "-P", "-m", WORKER_MODULE], temporary_tls()
    settings = {"host": LOOPBACK, "memory_limit": 0, "tls": tls}
    environment = {**ONE_THREAD, **_inherited_environment(), **(environment or {})}
    processes = [_Process(f"local-{at}", command, settings, {}, environment) for at in range(budget.process_slots)]
    return supervised(processes, LOOPBACK, None, tls, timeout=timeout, place="on this machine", own_cores=budget.cores)


def ssh_command(config: "SshConfig", host: str) -> list[str]:
    command = ["ssh", "-T", *(word for setting in _UNATTENDED for word in ("-o", setting))]
    for flag, value in (("-F", config.ssh_config), ("-i", config.identity_file), ("-p", config.port)):
        if value is not None:
            command += [flag, str(value)]
    threads = [f"{name}={value}" for name, value in ONE_THREAD.items() if name not in config.environment]
    remote = ["exec", "env", *threads, config.python or sys.executable, "-P", "-m", WORKER_MODULE]
    return [*command, "--", host, shlex.join(remote)]


def connect_ssh(config: "SshConfig") -> AbstractContextManager[Connection]:
    if shutil.which("ssh") is None:
        raise InputError("An SSH cluster needs the ssh command, which is not on PATH.", "Install the OpenSSH client.")
    forwarded = {name: os.environ[name] for name in config.forward_environment if name in os.environ}
    tls = temporary_tls(config.tls)
    settings = {"memory_limit": config.memory_per_worker or "auto", "interface": config.interface, "tls": tls}
    workers = [
        _Process(f"{host}-{at}-{number}", ssh_command(config, host), settings, forwarded | config.environment, {})
        for number in range(config.workers_per_host)
        for at, host in enumerate(config.hosts)
    ]
    about = {"place": "over SSH", "min_workers": config.min_workers or len(workers)}
    return supervised(workers, config.host, config.interface, tls, timeout=config.timeout, **about)
