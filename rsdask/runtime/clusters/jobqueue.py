"""Workers in the jobs of a batch system. dask-jobqueue writes and submits the scripts.

Its cluster classes are not used: they swallow a refused submission, and never replace a job that has ended.
"""

import contextlib
import logging
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rsdask.errors import ClusterError, InputError, import_extra
from rsdask.runtime.clusters.config import A_PLAIN_PATH, BATCH_SYSTEMS, PLAIN_PATH, BatchConfig
from rsdask.runtime.clusters.connection import (
    MOST_FAILED_STARTS,
    Connection,
    key_files,
    last_line,
    own_scheduler,
    temporary_tls,
    tls_keywords,
)
from rsdask.runtime.clusters.worker import LOOPBACK, PATIENT_VARIABLES
from rsdask.store.access import disk_errors

log = logging.getLogger(__name__)

# Longer than a nanny takes to restart its worker.
_ABSENCE_SECONDS = 120.0
_COMMAND_SECONDS = 60.0
# Between two questions to the batch system about jobs that have given no worker yet.
_STATUS_SECONDS = 10.0
# SGE would run the script under the queue's shell, which is often csh. HTCondor would copy this machine's shell.
_OWN_DIRECTIVES = {"sge": ("-S /bin/bash",), "htcondor": ("transfer_executable = False",)}


def make_job(config: BatchConfig, name: str, address: str, folder: Path) -> Any:
    """One job, not yet submitted. `folder` is seen by the nodes: it holds the keys, and takes the log."""
    module = import_extra(f"dask_jobqueue.{config.kind}", "clusters", f"A {config.kind} cluster")
    from distributed import Security

    system = BATCH_SYSTEMS[config.kind]
    cert, key = f"{folder}/run.cert", f"{folder}/run.key"
    variables = {**PATIENT_VARIABLES, **config.environment}
    if config.kind == "htcondor":  # whose submit files take $(NAME) for a macro
        variables = {variable: value.replace("$", "$(DOLLAR)") for variable, value in variables.items()}
    prologue = [
        f"exec >{folder}/{name}.log 2>&1",
        f"trap 'touch {folder}/{name}.ended' EXIT",
        # Environment modules are a function of the login shell, and not every system heeds the script's first line.
        *(["type module >/dev/null 2>&1 || . /etc/profile"] if config.modules else []),
        *(f"module load {module_name} || exit 1" for module_name in config.modules),
        *(f"export {variable}={shlex.quote(value)}" for variable, value in variables.items()),
    ]
    particular = {keyword: getattr(config, key) for key, keyword in system.keywords.items()}
    if config.kind == "lsf" and config.walltime:
        particular["walltime"] = _hours_and_minutes(config.walltime)
    directives = [*_OWN_DIRECTIVES.get(config.kind, ()), *config.directives]
    arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    if f"://{LOOPBACK}:" in address and not config.interface:
        # Left to itself, a worker listens on every interface.
        arguments += ["--host", LOOPBACK]
    job = getattr(module, system.job_class)(
        address,
        name=name,
        job_name="rsdask",
        cores=config.workers_per_job,
        processes=config.workers_per_job,
        memory=str(config.memory_per_worker * config.workers_per_job),
        python=shlex.quote(config.python or sys.executable),
        interface=config.interface,
        protocol="tls" if config.tls else "tcp",
        security=Security(**tls_keywords(cert, cert, key)) if config.tls else None,
        local_directory=config.local_directory,
        log_directory=str(folder),
        shebang="#!/bin/bash -l" if config.modules else None,
        job_script_prologue=prologue,
        job_extra_directives=_as_mapping(directives) if config.kind == "htcondor" else directives,
        worker_extra_args=arguments,
        **{keyword: value for keyword, value in particular.items() if value is not None},
    )
    if config.kind == "htcondor":
        job.executable = "/bin/bash"
    if config.kind == "lsf":
        # dask-jobqueue throws bsub's standard error away, and with it the reason for a refusal.
        job.submit_command = shlex.join(["sh", "-c", f'{job.submit_command} "$@" 2>&1', "sh"])
        job.job_id_regexp = r"Job <(?P<job_id>\d+)>"
    return job


def _hours_and_minutes(walltime: str) -> str:
    """LSF takes no days and no seconds."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+)(?::(\d+))?", walltime)
    if match is None:
        return walltime
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return "{:02d}:{:02d}".format(*divmod((days * 24 + hours) * 60 + minutes + -(-seconds // 60), 60))


def _as_mapping(directives: list[str]) -> dict[str, str]:
    return {name.strip(): value.strip() for name, _, value in (line.partition("=") for line in directives)}


@dataclass
class _Slot:
    """One job, and its successors."""

    number: int
    job: Any = None
    submissions: int = 0
    failed_starts: int = 0
    last_seen: float | None = None
    asked: float = 0.0
    last_line: str = ""


class _Jobs:
    def __init__(self, config: BatchConfig, connection: Connection, folder: Path) -> None:
        self._config = config
        self._connection = connection
        self._folder = folder
        self._slots = [_Slot(number) for number in range(config.jobs)]
        self._asked = time.monotonic()

    def submit_all(self) -> None:
        for slot in self._slots:
            self._submit(slot)

    def _submit(self, slot: _Slot) -> None:
        slot.submissions += 1
        slot.last_seen, slot.asked = None, time.monotonic()
        client, kind = self._connection.client, self._config.kind
        name = f"job{slot.number}.{slot.submissions}"
        slot.job = make_job(self._config, name, client.scheduler.address, self._folder)
        try:
            client.sync(slot.job.start, callback_timeout=_COMMAND_SECONDS)
        except FileNotFoundError as error:
            raise InputError(
                f"A {kind} cluster needs {error.filename}, which is not on PATH.",
                "Run rsdask where jobs are submitted.",
            ) from error
        except TimeoutError as error:
            raise ClusterError(f"{kind} gave no answer within {_COMMAND_SECONDS:g} s.", "Check its server.") from error
        except (RuntimeError, ValueError, OSError) as error:
            # dask-jobqueue gives the command's output only inside its own message.
            said = re.split(r"\nstdout:\n|output is:\n", str(error))[-1].replace("\nstderr:\n", " ")
            cause = last_line(" ".join(said.split())) or "it gave no reason"
            raise ClusterError(f"{kind} did not accept a job ({cause}).", "Check the cluster file.") from error

    def tend(self) -> dict[str, str]:
        """Replace each job that has ended, at its time limit or with its node."""
        present = {str(worker["name"]).partition("-")[0] for worker in self._connection.workers().values()}
        for slot in self._slots:
            if slot.failed_starts >= MOST_FAILED_STARTS:
                continue
            name = slot.job.name
            if name in present:
                slot.last_seen, slot.failed_starts = time.monotonic(), 0
            elif (self._folder / f"{name}.ended").exists() or (
                slot.last_seen is not None and time.monotonic() - slot.last_seen > _ABSENCE_SECONDS
            ):
                self._replace(slot)
        self._ask_about_one()
        workers = range(self._config.workers_per_job)
        failed = [slot for slot in self._slots if slot.failed_starts >= MOST_FAILED_STARTS]
        return {f"{slot.job.name}-{worker}": slot.last_line for slot in failed for worker in workers}

    def _ask_about_one(self) -> None:
        """A job that dies before its script starts leaves no file behind; only the batch system knows."""
        waiting = [slot for slot in self._slots if slot.last_seen is None and slot.failed_starts < MOST_FAILED_STARTS]
        if not waiting or time.monotonic() - self._asked < _STATUS_SECONDS:
            return
        system, slot = BATCH_SYSTEMS[self._config.kind], min(waiting, key=lambda slot: slot.asked)
        try:
            command = [*shlex.split(system.status), slot.job.job_id]
            reply = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_COMMAND_SECONDS)
        except (OSError, subprocess.TimeoutExpired):
            return
        finally:
            self._asked = slot.asked = time.monotonic()
        said = (reply.stdout + reply.stderr).strip()
        if ended := re.search(system.ended, said, re.MULTILINE):
            state = last_line(said[: ended.end()] + said[ended.end() :].partition("\n")[0]) or "gone"
            slot.last_line = f"job {slot.job.job_id} ended before its script began ({state})"
            self._replace(slot)
            self._asked = 0.0  # where one has died, more may have

    def _replace(self, slot: _Slot) -> None:
        self._cancel(slot)
        if slot.last_seen is None:
            slot.failed_starts += 1
            with contextlib.suppress(OSError):
                output = (self._folder / f"{slot.job.name}.log").read_text(errors="replace")
                slot.last_line = f"{last_line(output)} (logs in {self._folder})"
        if slot.failed_starts < MOST_FAILED_STARTS:
            log.info("%s job %s has ended; submitting another", self._config.kind, slot.job.job_id)
            try:
                self._submit(slot)
            except ClusterError as error:
                slot.failed_starts, slot.last_line = MOST_FAILED_STARTS, last_line(error.cause)

    def _cancel(self, slot: _Slot) -> None:
        if slot.job is not None:
            with contextlib.suppress(OSError, RuntimeError):
                self._connection.client.sync(slot.job.close, callback_timeout=_COMMAND_SECONDS)

    def cancel_all(self) -> None:
        for slot in self._slots:
            self._cancel(slot)


@contextlib.contextmanager
def _run_folder(parent: str, tls: Mapping[str, Any]) -> Iterator[Path]:
    """A private folder for this run's keys and logs. The logs stay if the cluster fails."""
    if not re.fullmatch(PLAIN_PATH, parent):
        raise InputError(f"`log_directory` is {parent}, but must be {A_PLAIN_PATH}.", "Set it in the cluster file.")
    with disk_errors("write", parent):
        Path(parent).mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent))
        for file, text in key_files(tls).items():
            (folder / file).write_text(text)
    keep_logs = False
    try:
        yield folder
    except ClusterError:
        keep_logs = any(folder.glob("*.log"))
        raise
    finally:
        for file in key_files(tls):
            (folder / file).unlink(missing_ok=True)
        if not keep_logs:
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def connect(config: BatchConfig) -> Iterator[Connection]:
    import_extra("dask_jobqueue", "clusters", f"A {config.kind} cluster")
    tls = temporary_tls(config.tls)
    with (
        _run_folder(config.log_directory or str(Path.home() / ".cache/rsdask/jobs"), tls) as folder,
        own_scheduler(config.host, config.interface, tls, _COMMAND_SECONDS) as client,
    ):
        place = f"in {config.kind} jobs"
        jobs = _Jobs(config, Connection(client, place, _COMMAND_SECONDS), folder)
        try:
            jobs.submit_all()
            n_workers = config.jobs * config.workers_per_job
            yield Connection(
                client, place, config.timeout, config.min_workers, n_workers, tend=jobs.tend, own_scheduler=True
            )
        finally:
            jobs.cancel_all()
