"""Cluster files: plain YAML data, checked whole before anything starts.

Whatever ends up in a script or a command is held to a form that no shell can take for code.
"""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated

from msgspec import Struct, field

from rsdask.errors import InputError
from rsdask.options import did_you_mean, parse_size
from rsdask.schema import Count, KeyFile, Rule, Switch, Unfit, absolute, seconds_in, text, typed

START_TIMEOUT = 300.0
QUEUE_TIMEOUT = 3600.0
PLAIN_PATH = r"[\w.,:@/+~-]+"
A_PLAIN_PATH = "a path without spaces or shell characters"

_LINE = r"[^\x00-\x1f]+"
_AN_ADDRESS = "an address such as tcp://host:8786, with its port"


def scheduler_address(value: object) -> str:
    match = re.fullmatch(r"(?:[a-z]+://)?(?:[\w.-]+|\[[\w:.%]+\]):(\d{1,5})|inproc://\S+", str(value))
    if match is None:
        raise Unfit(f"must be {_AN_ADDRESS}.")
    if match[1] and not 0 < int(match[1]) < 2**16:
        raise Unfit("must have a port from 1 to 65535.")
    return match[0]


def _size(value: str) -> int:
    with contextlib.suppress(InputError):
        if (n_bytes := parse_size(value)) >= 10**6:
            return n_bytes
    raise Unfit


def _existing_file(path: str, folder: str) -> str:
    if not os.path.isfile(path := absolute(path, folder)):
        raise Unfit(f"names {path}, which is not a file.")
    return path


def _seconds(value: object) -> float:
    return seconds_in(f"{value}s" if re.fullmatch(r"[\d.]+\s*", str(value)) else value)


Line = Annotated[str, text(_LINE, "one line of text")]
Word = Annotated[str, text(r"\w[\w.,:@/+=-]*", "a name without spaces or shell characters")]
Host = Annotated[str, text(r"(?:\w[\w.-]*@)?[\w:][\w.:-]*", "a host name or address")]
Resource = Annotated[str, text(r"[a-z0-9](?:[a-z0-9.-]*[a-z0-9])?", "a Kubernetes name in lower case")]
Variable = Annotated[str, text(r"[A-Za-z_][A-Za-z0-9_]*", "the name of an environment variable")]
Variables = dict[Variable, Annotated[str, text(r"[^\x00-\x1f]*", "one line of text or a whole number")]]
# YAML reads an unquoted 4:00:00 as the number 14400, which a batch system would take for minutes.
Walltime = Annotated[str, typed(str, 'a time in quotes, such as "04:00:00"', pattern=r"\A[\d:-]+\Z")]
Address = Annotated[str, Rule(_AN_ADDRESS, scheduler_address)]
Size = Annotated[int, Rule("a size with its unit, such as 4GB or 512MiB", _size)]
Duration = Annotated[float, Rule("a time such as 90s, 10m or 2h", _seconds)]
# Paths on the workers.
PlainPath = Annotated[str, text(PLAIN_PATH, A_PLAIN_PATH)]
NodePath = Annotated[str, text(r"(?:[\w.,:@/+~-]|\$\w)+", f"{A_PLAIN_PATH}, apart from $VARIABLE")]
MountPath = Annotated[str, text("/.*", "an absolute path")]
# Paths on this machine, relative to the file.
File = Annotated[str, text(_LINE, "the path of a file", resolve=_existing_file)]
LocalPath = Annotated[str, text(_LINE, "a path", resolve=absolute)]
PlainLocalPath = Annotated[str, text(PLAIN_PATH, A_PLAIN_PATH, resolve=absolute)]


@dataclass(frozen=True)
class BatchSystem:
    """keywords : for each key of a cluster file that only some systems take, the keyword of dask-jobqueue.
    status : the command that asks about the job whose id follows.
    ended : what it prints for a job that will never run, and not when the system merely fails to answer.
    """

    job_class: str
    keywords: Mapping[str, str]
    status: str
    ended: str


_QUEUED = {"queue": "queue", "walltime": "walltime"}
_SPECIFIED = {**_QUEUED, "resource_spec": "resource_spec"}
BATCH_SYSTEMS = {
    "slurm": BatchSystem(
        "SLURMJob",
        {**_QUEUED, "account": "account"},
        "squeue --noheader --states=all --format='%T %r' --jobs",
        r"^(\w*FAIL\w*|CANCELLED|COMPLETED|DEADLINE|OUT_OF_MEMORY|PREEMPTED|TIMEOUT)\b|requeued.held|Invalid job id",
    ),
    "pbs": BatchSystem(
        "PBSJob", {**_SPECIFIED, "account": "account"}, "qstat -f", r"job_state = [CF]|Unknown Job Id|Job has finished"
    ),
    "moab": BatchSystem(
        "MoabJob", {**_SPECIFIED, "account": "account"}, "checkjob", r"^State: (Completed|Removed|Vacated)|invalid job"
    ),
    "sge": BatchSystem("SGEJob", {**_SPECIFIED, "account": "project"}, "qstat -j", r"^error reason|jobs do not exist"),
    "oar": BatchSystem("OARJob", {**_SPECIFIED, "account": "project"}, "oarstat -s -j", r": (Error|Terminated)$"),
    "lsf": BatchSystem("LSFJob", {**_QUEUED, "account": "project"}, "bjobs", r"\s(DONE|EXIT)\s|> is not found"),
    # States 3 to 5 are removed, completed and held. A job that has left the queue prints nothing.
    "htcondor": BatchSystem(
        "HTCondorJob", {"disk": "disk"}, "condor_q -af JobStatus HoldReason -nobatch", r"\A([345] |\Z)"
    ),
}


class ClusterConfig(Struct, frozen=True, kw_only=True):
    kind: Line = ""

    def conflicts(self) -> Iterator[str]:
        """Faults that lie between keys."""
        yield from ()


def _too_few(min_workers: int | None, n_workers: int) -> Iterator[str]:
    if min_workers is not None and min_workers > n_workers:
        yield f"`min_workers` is {min_workers}, but the file starts only {n_workers}."


class LocalConfig(ClusterConfig, frozen=True, kw_only=True):
    workers: Count | None = None
    environment: Variables = field(default_factory=dict)
    timeout: Duration = START_TIMEOUT


class Certificates(Struct, frozen=True):
    ca_file: File
    cert: File
    key: File | None = None


_Tls = Annotated[Certificates, Rule("a mapping with ca_file, cert, key", typed(dict, "").read, section=Certificates)]


class SchedulerConfig(ClusterConfig, frozen=True, kw_only=True):
    address: Address | None = None
    scheduler_file: LocalPath | None = None
    tls: _Tls | None = None
    min_workers: Count = 1
    timeout: Duration | None = None

    def conflicts(self) -> Iterator[str]:
        if (self.address is None) == (self.scheduler_file is None):
            yield "Give either `address` or `scheduler_file`."
        if self.tls and self.address and not self.address.startswith(("tls://", "wss://")):
            yield "With `tls`, `address` must begin with tls://."


class _NetworkConfig(ClusterConfig, frozen=True, kw_only=True):
    """Workers on other machines, for a scheduler in this process."""

    python: PlainPath | None = None
    environment: Variables = field(default_factory=dict)
    host: Host | None = None
    interface: Word | None = None
    tls: Switch = True


class SshConfig(_NetworkConfig, frozen=True, kw_only=True):
    hosts: tuple[Host, ...]
    workers_per_host: Count = 1
    memory_per_worker: Size | None = None
    port: Count | None = None
    identity_file: File | None = None
    ssh_config: File | None = None
    forward_environment: tuple[Variable, ...] = ()
    min_workers: Count | None = None
    timeout: Duration = START_TIMEOUT

    def conflicts(self) -> Iterator[str]:
        if not self.hosts:
            yield "`hosts` is empty."
        yield from _too_few(self.min_workers, len(self.hosts) * self.workers_per_host)


class BatchConfig(_NetworkConfig, frozen=True, kw_only=True):
    jobs: Count
    workers_per_job: Count = 1
    memory_per_worker: Size
    queue: Word | None = None
    account: Word | None = None
    walltime: Walltime | None = None
    resource_spec: Line | None = None
    disk: Size | None = None
    directives: tuple[Line, ...] = ()
    modules: tuple[Word, ...] = ()
    local_directory: NodePath | None = None
    log_directory: PlainLocalPath | None = None
    min_workers: Count = 1
    timeout: Duration = QUEUE_TIMEOUT

    def conflicts(self) -> Iterator[str]:
        for name in ("queue", "account", "walltime", "resource_spec", "disk"):
            if getattr(self, name) is not None and name not in BATCH_SYSTEMS[self.kind].keywords:
                yield f"{self.kind} takes no `{name}`; use `directives`."
        if self.kind == "htcondor" and self.disk is None:
            yield "htcondor needs `disk`."
        yield from _too_few(self.min_workers, self.jobs * self.workers_per_job)


class KubernetesConfig(ClusterConfig, frozen=True, kw_only=True):
    image: Word
    workers: Count
    memory_per_worker: Size
    namespace: Resource | None = None
    service_account: Resource | None = None
    environment: Variables = field(default_factory=dict)
    secrets: tuple[Resource, ...] = ()
    volumes: dict[Resource, MountPath] = field(default_factory=dict)
    tls: Switch = True
    min_workers: Count = 1
    timeout: Duration = START_TIMEOUT

    def conflicts(self) -> Iterator[str]:
        yield from _too_few(self.min_workers, self.workers)


KINDS: dict[str, type[ClusterConfig]] = {
    "local": LocalConfig,
    "scheduler": SchedulerConfig,
    "ssh": SshConfig,
    **dict.fromkeys(BATCH_SYSTEMS, BatchConfig),
    "kubernetes": KubernetesConfig,
}


def load_config(path: "str | os.PathLike[str]") -> ClusterConfig:
    """Read a cluster file, or raise one InputError that lists all its faults. Starts nothing."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"cluster must be the path of a cluster file, not {type(path).__name__}.", "Or pass client=.")
    file = KeyFile(path := os.path.expanduser(path), "cluster file")
    kind = file.given.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        hint = did_you_mean(str(kind).lower(), KINDS)
        raise InputError(f"The cluster file {path} needs a `kind`, one of {', '.join(KINDS)}.", hint.strip())
    config = file.read(KINDS[kind])
    file.refuse_faults(() if file.faults else config.conflicts())
    return config
