"""Workers in the jobs of a batch system. dask-jobqueue writes and submits the scripts."""

import contextlib
import logging
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Container, Iterator, Mapping
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from rsdask.errors import ClusterError, InputError, import_extra
from rsdask.runtime.clusters.config import A_PLAIN_PATH, BATCH_SYSTEMS, PLAIN_PATH, BatchConfig, BatchSystem
from rsdask.runtime.clusters.connection import Connection, key_files, last_line, temporary_tls, tls_keywords
from rsdask.runtime.clusters.supervision import Launcher, supervised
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


class _Job(Launcher):
    def __init__(self, config: BatchConfig, folder: Path, number: int) -> None:
        super().__init__(f"job{number}", config.workers_per_job)
        self._config, self._folder, self._number = config, folder, number

    def run(self, cluster: "Future[Any]", name: str) -> str | None:
        own, kind = cluster.result(), self._config.kind
        job = make_job(self._config, name, own.scheduler_address, self._folder)
        try:
            own.sync(job.start, callback_timeout=_COMMAND_SECONDS)
        except TimeoutError:
            raise ClusterError(f"{kind} gave no answer within {_COMMAND_SECONDS:g} s") from None
        except (RuntimeError, ValueError) as error:
            # dask-jobqueue gives the command's output only inside its own message.
            said = re.split(r"\nstdout:\n|output is:\n", str(error))[-1].replace("\nstderr:\n", " ")
            raise ClusterError(f"{kind} did not accept a job: {' '.join(said.split()) or 'no reason'}") from None
        try:
            return self._watch(job, own.scheduler.aliases)
        finally:
            with contextlib.suppress(OSError, RuntimeError):
                own.sync(job.close, callback_timeout=_COMMAND_SECONDS)

    def _watch(self, job: Any, present: Container[str]) -> str | None:
        """Until the job ends, at its time limit or with its node. The jobs take turns to ask the batch system."""
        names = [job.name, *(f"{job.name}-{at}" for at in range(self.n_workers))]
        seen, turn = None, time.monotonic() + _STATUS_SECONDS * (self._number + 1)
        while not self.stopped.wait(_STATUS_SECONDS / 10):
            if any(name in present for name in names):
                seen = time.monotonic()
            elif (self._folder / f"{job.name}.ended").exists() or (seen and time.monotonic() - seen > _ABSENCE_SECONDS):
                log.info("%s job %s has ended", self._config.kind, job.job_id)
                output = (self._folder / f"{job.name}.log").read_text(errors="replace") if seen is None else ""
                return None if seen else f"{last_line(output)} (logs in {self._folder})"
            elif seen is None and time.monotonic() > turn:
                if state := _ended_state(BATCH_SYSTEMS[self._config.kind], job.job_id):
                    return f"job {job.job_id} ended before its script began ({state})"
                turn = time.monotonic() + _STATUS_SECONDS * self._config.jobs
        return None


def _ended_state(system: BatchSystem, job_id: str) -> str | None:
    """A job that dies before its script starts leaves no file behind; only the batch system knows."""
    try:
        command = [*shlex.split(system.status), job_id]
        reply = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_COMMAND_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return None
    ended = re.search(f"(?:{system.ended}).*", said := (reply.stdout + reply.stderr).strip(), re.MULTILINE)
    return (last_line(said[: ended.end()]) or "gone") if ended else None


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
    with _run_folder(config.log_directory or str(Path.home() / ".cache/rsdask/jobs"), tls) as folder:
        if not shutil.which(program := make_job(config, "job", "tls://host:1", folder).submit_command.split()[0]):
            raise InputError(
                f"A {config.kind} cluster needs {program}, which is not on PATH.",
                "Run rsdask where jobs are submitted.",
            )
        jobs = [_Job(config, folder, number) for number in range(config.jobs)]
        about = {"place": f"in {config.kind} jobs", "timeout": config.timeout, "min_workers": config.min_workers}
        with supervised(jobs, config.host, config.interface, tls, **about) as connection:
            yield connection
