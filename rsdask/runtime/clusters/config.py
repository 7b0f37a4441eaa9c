"""Cluster files: plain YAML data, checked whole before anything starts.

Whatever ends up in a script or a command is held to a form that no shell can take for code.
"""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, ValidationInfo

from rsdask.errors import InputError
from rsdask.options import did_you_mean, parse_size
from rsdask.runtime.clusters.connection import QUEUE_TIMEOUT, START_TIMEOUT
from rsdask.runtime.clusters.existing import scheduler_address
from rsdask.schema import Count, Keys, Switch, absolute, faults_in, must_be, read_keys, refusal, seconds_in, text

PLAIN_PATH = r"[\w.,:@/+~-]+"
A_PLAIN_PATH = "a path without spaces or shell characters"

_LINE = r"[^\x00-\x1f]+"


def _beside_the_file(path: str, info: ValidationInfo) -> str:
    return absolute(path, str(info.context))


def _existing_file(path: str) -> str:
    if not os.path.isfile(path):
        raise ValueError(f"names {path}, which is not a file.")
    return path


def _seconds(value: object) -> float:
    return seconds_in(f"{value}s" if re.fullmatch(r"[\d.]+\s*", str(value)) else value)


Line = Annotated[str, text(_LINE, "one line of text")]
Word = Annotated[str, text(r"\w[\w.,:@/+=-]*", "a name without spaces or shell characters")]
Host = Annotated[str, text(r"(?:\w[\w.-]*@)?[\w:][\w.:-]*", "a host name or address")]
Resource = Annotated[str, text(r"[a-z0-9](?:[a-z0-9.-]*[a-z0-9])?", "a Kubernetes name in lower case")]
Variable = Annotated[str, text(r"[A-Za-z_][A-Za-z0-9_]*", "the name of an environment variable")]
# Worded as a whole, since a mistyped name may hold the value.
Variables = Annotated[
    dict[Variable, Annotated[str, text(r"[^\x00-\x1f]*", "one line of text")]],
    must_be("a mapping from the name of an environment variable to one line of text or a whole number"),
]
# YAML reads an unquoted 4:00:00 as the number 14400, which a batch system would take for minutes.
Walltime = Annotated[str, Field(pattern=r"^[\d:-]+$"), must_be('a time in quotes, such as "04:00:00"')]
Address = Annotated[str, BeforeValidator(scheduler_address)]
Size = Annotated[int, Field(ge=10**6), BeforeValidator(parse_size), must_be("a size with its unit, such as 4GB")]
Duration = Annotated[float, BeforeValidator(_seconds)]
# Paths on the workers.
PlainPath = Annotated[str, text(PLAIN_PATH, A_PLAIN_PATH)]
NodePath = Annotated[str, text(r"(?:[\w.,:@/+~-]|\$\w)+", f"{A_PLAIN_PATH}, apart from $VARIABLE")]
Volumes = Annotated[
    dict[Resource, Annotated[str, Field(pattern="^/.*$")]],
    must_be("a mapping from a Kubernetes name in lower case to an absolute path"),
]
# Paths on this machine, relative to the file.
LocalPath = Annotated[str, text(_LINE, "a path"), AfterValidator(_beside_the_file)]
PlainLocalPath = Annotated[PlainPath, AfterValidator(_beside_the_file)]
File = Annotated[LocalPath, AfterValidator(_existing_file)]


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


class ClusterConfig(Keys):
    kind: str

    def conflicts(self) -> Iterator[str]:
        """Faults that lie between keys."""
        yield from ()


def _too_few(min_workers: int | None, n_workers: int) -> Iterator[str]:
    if min_workers is not None and min_workers > n_workers:
        yield f"`min_workers` is {min_workers}, but the file starts only {n_workers}."


class LocalConfig(ClusterConfig):
    workers: Count | None = None
    environment: Variables = Field(default_factory=dict)
    timeout: Duration = START_TIMEOUT


class Certificates(Keys):
    ca_file: File
    cert: File
    key: File | None = None


class SchedulerConfig(ClusterConfig):
    address: Address | None = None
    scheduler_file: LocalPath | None = None
    tls: Certificates | None = None
    min_workers: Count = 1
    timeout: Duration | None = None

    def conflicts(self) -> Iterator[str]:
        if (self.address is None) == (self.scheduler_file is None):
            yield "Give either `address` or `scheduler_file`."
        if self.tls and self.address and not self.address.startswith(("tls://", "wss://")):
            yield "With `tls`, `address` must begin with tls://."


class _NetworkConfig(ClusterConfig):
    """Workers on other machines, for a scheduler in this process."""

    python: PlainPath | None = None
    environment: Variables = Field(default_factory=dict)
    host: Host | None = None
    interface: Word | None = None
    tls: Switch = True


class SshConfig(_NetworkConfig):
    hosts: list[Host]
    workers_per_host: Count = 1
    memory_per_worker: Size | None = None
    port: Count | None = None
    identity_file: File | None = None
    ssh_config: File | None = None
    forward_environment: list[Variable] = Field(default_factory=list)
    min_workers: Count | None = None
    timeout: Duration = START_TIMEOUT

    def conflicts(self) -> Iterator[str]:
        if not self.hosts:
            yield "`hosts` is empty."
        yield from _too_few(self.min_workers, len(self.hosts) * self.workers_per_host)


class BatchConfig(_NetworkConfig):
    jobs: Count
    workers_per_job: Count = 1
    memory_per_worker: Size
    queue: Word | None = None
    account: Word | None = None
    walltime: Walltime | None = None
    resource_spec: Line | None = None
    disk: Size | None = None
    directives: list[Line] = Field(default_factory=list)
    modules: list[Word] = Field(default_factory=list)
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


class KubernetesConfig(ClusterConfig):
    image: Word
    workers: Count
    memory_per_worker: Size
    namespace: Resource | None = None
    service_account: Resource | None = None
    environment: Variables = Field(default_factory=dict)
    secrets: list[Resource] = Field(default_factory=list)
    volumes: Volumes = Field(default_factory=dict)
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
    path = os.path.expanduser(path)
    given = read_keys(path, "cluster file")
    kind = given.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        hint = did_you_mean(str(kind).lower(), KINDS)
        raise InputError(f"The cluster file {path} needs a `kind`, one of {', '.join(KINDS)}.", hint.strip())
    try:
        config = KINDS[kind].model_validate(given, context=os.path.dirname(os.path.abspath(path)))
        faults = list(config.conflicts())
    except ValidationError as error:
        faults = faults_in(error, KINDS[kind])
    if faults:
        raise refusal(path, "cluster file", faults)
    return config
