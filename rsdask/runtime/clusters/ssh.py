"""Workers on other machines, each started through the system's own ssh, so that ~/.ssh/config and agents apply."""

import contextlib
import os
import shlex
import shutil
import sys
from collections.abc import Iterator

from rsdask.errors import InputError
from rsdask.runtime.clusters.config import SshConfig
from rsdask.runtime.clusters.connection import Connection
from rsdask.runtime.clusters.processes import ONE_THREAD, WORKER_MODULE, Launch, WorkerProcesses
from rsdask.runtime.clusters.scheduler import own_scheduler, temporary_tls

# Never ask a question that nobody is there to answer, and notice a dead link.
_UNATTENDED = ("BatchMode=yes", "ConnectTimeout=15", "ServerAliveInterval=15", "ServerAliveCountMax=4")


def ssh_command(config: SshConfig, host: str) -> list[str]:
    command = ["ssh", "-T", *(word for setting in _UNATTENDED for word in ("-o", setting))]
    for flag, value in (("-F", config.ssh_config), ("-i", config.identity_file), ("-p", config.port)):
        if value is not None:
            command += [flag, str(value)]
    threads = [f"{name}={value}" for name, value in ONE_THREAD.items() if name not in config.environment]
    remote = ["exec", "env", *threads, config.python or sys.executable, "-P", "-m", WORKER_MODULE]
    return [*command, "--", host, shlex.join(remote)]


@contextlib.contextmanager
def connect(config: SshConfig) -> Iterator[Connection]:
    if shutil.which("ssh") is None:
        raise InputError("An SSH cluster needs the ssh command, which is not on PATH. Install the OpenSSH client.")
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
            yield Connection(client, "over SSH", config.timeout, least, len(launches), tend=workers.failures)
        finally:
            workers.stop()
