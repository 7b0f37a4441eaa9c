"""Cluster files: plain YAML data, checked whole before anything starts."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from rsdask.errors import InputError
from rsdask.options import did_you_mean
from rsdask.runtime.clusters import fields
from rsdask.runtime.clusters.fields import count, duration, key, line, list_of, mapping_of, size, switch, word

START_TIMEOUT = 300.0
QUEUE_TIMEOUT = 3600.0

_variables = mapping_of(fields.variable_name, fields.matching(r"[^\x00-\x1f]*", "one line of text or a whole number"))


@dataclass(frozen=True)
class BatchSystem:
    """keywords : for each key of a cluster file that only some systems take, the keyword of dask-jobqueue."""

    job_class: str
    keywords: Mapping[str, str]


_QUEUED = {"queue": "queue", "walltime": "walltime"}
_SPECIFIED = {**_QUEUED, "resource_spec": "resource_spec"}
BATCH_SYSTEMS = {
    "slurm": BatchSystem("SLURMJob", {**_QUEUED, "account": "account"}),
    "pbs": BatchSystem("PBSJob", {**_SPECIFIED, "account": "account"}),
    "moab": BatchSystem("MoabJob", {**_SPECIFIED, "account": "account"}),
    "sge": BatchSystem("SGEJob", {**_SPECIFIED, "account": "project"}),
    "oar": BatchSystem("OARJob", {**_SPECIFIED, "account": "project"}),
    "lsf": BatchSystem("LSFJob", {**_QUEUED, "account": "project"}),
    "htcondor": BatchSystem("HTCondorJob", {"disk": "disk"}),
}


@dataclass(frozen=True, kw_only=True)
class ClusterConfig:
    kind: str = key(line, "")

    def conflicts(self) -> Iterator[str]:
        """Faults that lie between keys."""
        yield from ()


def _too_few(min_workers: int | None, n_workers: int) -> Iterator[str]:
    if min_workers is not None and min_workers > n_workers:
        yield f"`min_workers` is {min_workers}, but the file starts only {n_workers}."


@dataclass(frozen=True, kw_only=True)
class LocalConfig(ClusterConfig):
    workers: int | None = key(count, None)
    environment: Mapping[str, str] = key(_variables, {})
    timeout: float = key(duration, START_TIMEOUT)


@dataclass(frozen=True)
class Certificates:
    ca_file: str = key(line, must_exist=True)
    cert: str = key(line, must_exist=True)
    key: str | None = key(line, None, must_exist=True)


@dataclass(frozen=True, kw_only=True)
class SchedulerConfig(ClusterConfig):
    address: str | None = key(fields.scheduler_address, None)
    scheduler_file: str | None = key(line, None, is_path=True)
    tls: Certificates | None = key(Certificates, None)  # noqa: RUF009
    min_workers: int = key(count, 1)
    timeout: float | None = key(duration, None)

    def conflicts(self) -> Iterator[str]:
        if (self.address is None) == (self.scheduler_file is None):
            yield "Give either `address` or `scheduler_file`."
        if self.tls and self.address and not self.address.startswith(("tls://", "wss://")):
            yield "With `tls`, `address` must begin with tls://."


@dataclass(frozen=True, kw_only=True)
class _NetworkConfig(ClusterConfig):
    """Workers on other machines, for a scheduler in this process."""

    python: str | None = key(fields.plain_path, None)
    environment: Mapping[str, str] = key(_variables, {})
    host: str | None = key(fields.host_name, None)
    interface: str | None = key(word, None)
    tls: bool = key(switch, True)


@dataclass(frozen=True, kw_only=True)
class SshConfig(_NetworkConfig):
    hosts: tuple[str, ...] = key(list_of(fields.host_name))
    workers_per_host: int = key(count, 1)
    memory_per_worker: int | None = key(size, None)
    port: int | None = key(count, None)
    identity_file: str | None = key(line, None, must_exist=True)
    ssh_config: str | None = key(line, None, must_exist=True)
    forward_environment: tuple[str, ...] = key(list_of(fields.variable_name), ())
    min_workers: int | None = key(count, None)
    timeout: float = key(duration, START_TIMEOUT)

    def conflicts(self) -> Iterator[str]:
        if not self.hosts:
            yield "`hosts` is empty."
        yield from _too_few(self.min_workers, len(self.hosts) * self.workers_per_host)


@dataclass(frozen=True, kw_only=True)
class BatchConfig(_NetworkConfig):
    jobs: int = key(count)
    workers_per_job: int = key(count, 1)
    memory_per_worker: int = key(size)
    queue: str | None = key(word, None)
    account: str | None = key(word, None)
    walltime: str | None = key(fields.walltime, None)
    resource_spec: str | None = key(line, None)
    disk: int | None = key(size, None)
    directives: tuple[str, ...] = key(list_of(line), ())
    modules: tuple[str, ...] = key(list_of(word), ())
    local_directory: str | None = key(fields.node_path, None)
    log_directory: str | None = key(fields.plain_path, None, is_path=True)
    min_workers: int = key(count, 1)
    timeout: float = key(duration, QUEUE_TIMEOUT)

    def conflicts(self) -> Iterator[str]:
        for name in ("queue", "account", "walltime", "resource_spec", "disk"):
            if getattr(self, name) is not None and name not in BATCH_SYSTEMS[self.kind].keywords:
                yield f"{self.kind} takes no `{name}`; use `directives`."
        if self.kind == "htcondor" and self.disk is None:
            yield "htcondor needs `disk`."
        yield from _too_few(self.min_workers, self.jobs * self.workers_per_job)


@dataclass(frozen=True, kw_only=True)
class KubernetesConfig(ClusterConfig):
    image: str = key(word)
    workers: int = key(count)
    memory_per_worker: int = key(size)
    namespace: str | None = key(fields.resource_name, None)
    service_account: str | None = key(fields.resource_name, None)
    environment: Mapping[str, str] = key(_variables, {})
    secrets: tuple[str, ...] = key(list_of(fields.resource_name), ())
    volumes: Mapping[str, str] = key(mapping_of(fields.resource_name, fields.matching("/.*", "an absolute path")), {})
    min_workers: int = key(count, 1)
    timeout: float = key(duration, START_TIMEOUT)

    def conflicts(self) -> Iterator[str]:
        yield from _too_few(self.min_workers, self.workers)


KINDS: dict[str, type[ClusterConfig]] = {
    "local": LocalConfig,
    "scheduler": SchedulerConfig,
    "ssh": SshConfig,
    **dict.fromkeys(BATCH_SYSTEMS, BatchConfig),
    "kubernetes": KubernetesConfig,
}


def _read_yaml(path: str) -> Any:
    import yaml

    class Loader(yaml.SafeLoader):
        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            names = [name.value for name, _ in node.value if isinstance(name.value, str)]
            if repeated := [name for name in names if names.count(name) > 1]:
                raise InputError(f"The cluster file {path} gives `{repeated[0]}` twice; keep one.")
            return super().construct_mapping(node, deep)

    try:
        with open(path, "rb") as file:
            return yaml.load(file, Loader)
    except OSError as error:
        raise InputError(f"The cluster file {path} cannot be read: {error.strerror}.") from error
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        # PyYAML's own message quotes the line, which may hold a secret.
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        raise InputError(f"The cluster file {path} is not plain YAML{where}; correct it.") from None


def load_config(path: "str | os.PathLike[str]") -> ClusterConfig:
    """Read a cluster file, or raise one InputError that lists all its faults. Starts nothing."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"cluster must be the path of a cluster file, not {type(path).__name__}; or pass client=.")
    path = os.path.expanduser(path)
    given = _read_yaml(path)
    kind = given.get("kind") if isinstance(given, dict) else None
    if not isinstance(kind, str) or kind not in KINDS:
        hint = did_you_mean(str(kind).lower(), KINDS)
        raise InputError(f"The cluster file {path} needs a `kind`, one of {', '.join(KINDS)}.{hint}")
    faults: list[str] = []
    values = fields.read_keys(KINDS[kind], given, os.path.dirname(path), faults)
    if not faults:
        config = KINDS[kind](**values)
        faults += config.conflicts()
    if faults:
        raise InputError("\n  ".join([f"The cluster file {path} needs correcting:", *faults]))
    return config
