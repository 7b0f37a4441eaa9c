"""Job files: read and checked whole, before any work."""

import contextlib
import glob
import math
import numbers
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import yaml

from rsdask.errors import InputError
from rsdask.inputs.options import ReadOptions
from rsdask.jobs.output import LATEST, STATE, VERSIONS
from rsdask.options import COORDINATE_METRICS, Options, Resources, did_you_mean, split_keywords, whole_number
from rsdask.store.folder import Folder

EXPORTS = (
    *("labels.csv", "labels.parquet", "labels.npy", "clusters.csv", "clusters.parquet"),
    *("levels.csv", "levels.parquet", "tree.nwk", "tree.json", "report.html"),
)
RUN_KEYS = tuple(field.name for group in (Options, ReadOptions, Resources) for field in fields(group))
_OWN_KEYS = ("input", "output", "level", "clusters", "exports", "exact_ids", "keep", "incremental", "deadline")
_REPORT_KEYS = {"log": "pipeline.log", "summary": "summary.json", "prometheus": "metrics.prom"}
_DURATION = re.compile(r"(?:(\d+(?:\.\d+)?)\s*([smhd])\s*)")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_LONGEST_DEADLINE = 365 * 86400
_LARGEST_FILE = 2**20


@dataclass(frozen=True)
class Thresholds:
    """When labelling new rows gives way to a rebuild. Both are shares; see docs/pipelines.md."""

    max_growth: float = 0.25
    max_drift: float = 0.25


@dataclass(frozen=True)
class JobFile:
    """A checked job. Local paths are absolute; `log`, `summary` and `prometheus` each name a file."""

    name: str
    home: str
    inputs: tuple[str, ...]
    output: Folder
    options: Options
    reading: ReadOptions
    resources: Resources
    level: int | None
    clusters: int | None
    exports: tuple[str, ...]
    exact_ids: bool
    keep: int
    incremental: Thresholds | None
    deadline_seconds: float | None
    log: Folder | None
    summary: Folder
    prometheus: Folder


class _Loader(yaml.SafeLoader):
    """Plain data only. A repeated key is refused, where YAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            name = str(key.value).replace("-", "_")
            if name in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark)
            seen.add(name)
        return super().construct_mapping(node, deep)


def _load(path: str) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST_FILE + 1)
        if len(content) > _LARGEST_FILE:
            raise InputError(f"{path} is too large to be a job file.")
        document = yaml.load(content, _Loader)
    except OSError as error:
        raise InputError(f"The job file {path} cannot be read: {error.strerror}.") from None
    except yaml.MarkedYAMLError as error:
        # Only the problem is shown, since the text around it may hold a secret.
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line} is not plain YAML: {error.problem}.") from None
    except (yaml.YAMLError, ValueError, RecursionError):
        raise InputError(f"{path} is not plain YAML text.") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold lines such as `input: data.csv` and `output: results`.")
    return {str(key).replace("-", "_"): value for key, value in document.items()}


class _Keys:
    """A job file's entries. Collects every fault, so that one attempt shows them all."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.given = given
        self.faults: list[str] = []

    @contextlib.contextmanager
    def checking(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            # The option classes name flags, which are keys here.
            message = re.sub(r"(?<![\w'-])--([a-z][a-z-]*)", lambda flag: flag[1].replace("-", "_"), str(error))
            self.faults.append(message)

    def get(self, key: str, parse: Callable[[str, Any], Any], default: Any = None) -> Any:
        with self.checking():
            return default if self.given.get(key) is None else parse(key, self.given[key])
        return default


def read_job_file(path: str) -> JobFile:
    keys = _Keys(_load(path))
    home = os.path.dirname(os.path.abspath(path))
    known = (*_OWN_KEYS, *_REPORT_KEYS, *RUN_KEYS)
    keys.faults += [_unknown(key, known) for key in keys.given if key not in known]
    keys.faults += [f"The key {key!r} is missing." for key in ("input", "output") if keys.given.get(key) is None]

    def place(key: str, value: Any) -> Folder:
        return Folder.at(_path(key, value, home))

    output = keys.get("output", place, Folder(home))
    reports = {key: keys.get(key, place, output / name) for key, name in _REPORT_KEYS.items()}
    if not reports["log"].is_local:
        reports["log"] = None
        if keys.given.get("log") is not None:
            keys.faults.append("log must be a local file, since it is appended to.")
    options, reading, resources = _run_options(keys, home)
    job = JobFile(
        name=os.path.splitext(os.path.basename(path))[0],
        home=home,
        inputs=keys.get("input", lambda key, value: tuple(_pattern(one, home) for one in _several(key, value)), ()),
        output=output,
        options=options,
        reading=reading,
        resources=resources,
        level=keys.get("level", _count),
        clusters=keys.get("clusters", _count),
        exports=keys.get("exports", _exports, ("labels.csv",)),
        exact_ids=keys.get("exact_ids", _switch, False),
        keep=keys.get("keep", _count, 3),
        incremental=keys.get("incremental", _thresholds),
        deadline_seconds=keys.get("deadline", _duration),
        **reports,
    )
    faults = keys.faults + list(_conflicts(job))
    if faults:
        raise InputError(f"{path} is not a valid job:" + "".join(f"\n  {fault}" for fault in faults))
    return job


def _run_options(keys: _Keys, home: str) -> list[Any]:
    """Each key is tried beside only those that it depends on, so that one fault does not hide the next."""
    groups = (Options, ReadOptions, Resources)
    # A published version must outlive its input. A distance matrix is never read again, so it needs no copy.
    accepted: dict[str, Any] = {"copy_input": keys.given.get("metric") != "precomputed"}
    for key in RUN_KEYS:
        if (value := keys.given.get(key)) is not None:
            with keys.checking():
                if isinstance(value, dict) or (isinstance(value, list) and key not in ("exclude", "columns")):
                    raise InputError(f"{key} takes a single value.")
                if key == "cluster":
                    value = _cluster_file(value, home)
                if key == "scheduler" and not isinstance(value, str):
                    raise InputError(f"scheduler takes an address such as tcp://host:8786, not {value!r}.")
                split_keywords(accepted | {key: value}, *groups)
                accepted[key] = value
    return split_keywords(accepted, *groups)


def _cluster_file(value: Any, home: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"cluster takes the path of a cluster file, not {value!r}. Did you mean 'clusters'?")
    path = _path("cluster", value, home)
    from rsdask.runtime.clusters.config import load_config

    load_config(path)
    return path


def _conflicts(job: JobFile) -> Iterator[str]:
    if job.level is not None and job.clusters is not None:
        yield "level and clusters each choose the cut; give only one."
    if job.incremental and (job.options.network or job.options.metric not in COORDINATE_METRICS):
        yield f"incremental needs vectors under the metric {' or '.join(COORDINATE_METRICS)}."
    if any(job.output.location.startswith(f"{place.rstrip('/')}/") for place in job.inputs):
        yield "The job would read its own exports. Move the output out of the input's folder."
    files = [file for file in (job.log, job.summary, job.prometheus) if file]
    if len(set(files)) < len(files):
        yield "log, summary and prometheus must be different files."
    for name in (STATE, LATEST, VERSIONS):
        taken = f"{(job.output / name).location}/"
        yield from (f"{file} is kept for results." for file in files if f"{file.location}/".startswith(taken))
    yield from (f"{file} is a folder; name a file." for file in files if file.is_local and os.path.isdir(file.location))


def _unknown(key: str, known: tuple[str, ...], within: str = "") -> str:
    hint = did_you_mean(key, known) or f" The keys are {', '.join(known)}."
    return f"There is no key {key!r}{within}.{hint}"


def _several(key: str, value: Any) -> list[Any]:
    if value == []:
        raise InputError(f"{key} is an empty list.")
    return value if isinstance(value, list) else [value]


def _path(key: str, value: Any, home: str) -> str:
    if not isinstance(value, str) or value.strip() in ("", "-") or "\0" in value:
        raise InputError(f"{key} must be a path or a URL, not {value!r}.")
    value = value.removeprefix("file://")
    return value if "://" in value else os.path.normpath(os.path.join(home, os.path.expanduser(value)))


def _pattern(value: Any, home: str) -> str:
    """Only the user's own text may act as a glob, not the name of the job's folder."""
    plain = _path("input", value, home)
    return _path("input", value, glob.escape(home)) if glob.has_magic(value) and not os.path.exists(plain) else plain


def _switch(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}.")
    return value


def _count(key: str, value: Any) -> int:
    return whole_number(key, value, 1)


def _exports(key: str, value: Any) -> tuple[str, ...]:
    names = [str(name) for name in _several(key, value)]
    for name in names:
        if name not in EXPORTS:
            raise InputError(
                f"There is no export {name!r}; choose from {', '.join(EXPORTS)}.{did_you_mean(name, EXPORTS)}"
            )
    return tuple(sorted(set(names)))


def _thresholds(key: str, value: Any) -> Thresholds | None:
    if isinstance(value, bool):
        return Thresholds() if value else None
    known = tuple(field.name for field in fields(Thresholds))
    if not isinstance(value, dict):
        raise InputError(f"{key} takes true, false or the keys {' and '.join(known)}, not {value!r}.")
    shares = {str(name).replace("-", "_"): share for name, share in value.items()}
    for name, share in shares.items():
        if name not in known:
            raise InputError(_unknown(name, known, f" under {key}"))
        most = 1 if name == "max_drift" else math.inf
        if isinstance(share, bool) or not isinstance(share, numbers.Real) or not 0 <= float(share) <= most:
            raise InputError(f"{name} must be a share such as 0.25, not {share!r}.")
    return Thresholds(**shares)


def _duration(key: str, value: Any) -> float:
    """A bare number is refused: YAML reads 1:30 as 90, and 30 could be meant as minutes."""
    text = str(value).strip()
    seconds = sum(float(amount) * _SECONDS[unit] for amount, unit in _DURATION.findall(text))
    if _DURATION.sub("", text) or not 0 < seconds <= _LONGEST_DEADLINE:
        raise InputError(f"{key} must be a time with its unit, such as 90s, 45m or 1h30m, up to 365d; not {value!r}.")
    return seconds
