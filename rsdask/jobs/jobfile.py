"""Job files: read and checked whole, before any work."""

import glob
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Annotated, Any

from msgspec import Meta, Struct

from rsdask.errors import InputError
from rsdask.inputs.options import ReadOptions
from rsdask.jobs.output import LATEST, STATE, VERSIONS, recorded_choices
from rsdask.options import Options, Resources, Shape, declared_options, did_you_mean, split_keywords
from rsdask.schema import Count, Switch, Unfit, by_key, parsed, read_keys, read_yaml, refuse_faults, seconds_in, text
from rsdask.store.folder import Folder

EXPORTS = (
    *("labels.csv", "labels.parquet", "labels.npy", "clusters.csv", "clusters.parquet"),
    *("levels.csv", "levels.parquet", "tree.nwk", "tree.json", "report.html"),
    *("duplicates.csv", "duplicates.parquet", "sample.csv", "sample.parquet"),
)
RUN_KEYS = tuple(field.name for group in (Options, ReadOptions, Resources) for field in declared_options(group))
# How a pipeline's own reports begin. A scheduler may have sent other lines to the log.
_LOG = re.compile(rb"\A\Z|^\d{4}-\d\d-\d\dT[\d:]+\+00:00 [A-Z]+ |^(Error|Warning): ", re.MULTILINE)
_SUMMARY, _METRICS = re.compile(rb'\A(\Z|{\s*"pipeline":)'), re.compile(rb"\A(\Z|# HELP rsdask_pipeline_)")
_LONGEST_DEADLINE = 365 * 86400


def _place(value: Any) -> str:
    if not isinstance(value, str) or value.strip() in ("", "-") or "\0" in value:
        raise Unfit
    return value.removeprefix("file://")


def _several(value: Any) -> list[Any]:
    if value == []:
        raise Unfit("is an empty list.")
    return value if isinstance(value, list) else [value]


def _columns(value: Any) -> list[str]:
    names = value if isinstance(value, list) else [value]
    if any(isinstance(name, bool) or not isinstance(name, str | int) for name in names):
        raise Unfit
    return list(map(str, names))


def _exports(value: Any) -> list[str]:
    names = {str(name) for name in _several(value)}
    for name in sorted(names - set(EXPORTS)):
        raise Unfit(f"cannot be {name!r}; choose from {', '.join(EXPORTS)}.{did_you_mean(name, EXPORTS)}")
    return sorted(names)


def _deadline(value: Any) -> float:
    """A bare number is refused: YAML reads 1:30 as 90, and 30 could be meant as minutes."""
    if (seconds := seconds_in(value)) > _LONGEST_DEADLINE:
        raise Unfit
    return seconds


def _on_or_off(value: Any) -> dict[str, float] | None:
    if not isinstance(value, bool):
        raise Unfit
    return {} if value else None


class Thresholds(Struct, frozen=True):
    """When updating gives way to a rebuild; see docs/pipelines.md."""

    max_growth: Annotated[float, Meta(ge=0, description="a share such as 0.25")] = math.inf
    max_drift: Annotated[float, Meta(ge=0, le=1, description="a share such as 0.25")] = 0.25


_Place = Annotated[str, parsed(_place, "a path or a URL")]
_Places = Annotated[tuple[str, ...], parsed(lambda value: list(map(_place, _several(value))), "paths or URLs")]
_Columns = Annotated[tuple[str, ...], parsed(_columns, "names of columns")]
_Exports = Annotated[tuple[str, ...], parsed(_exports, "names of exports")]
_Incremental = Annotated[Thresholds, parsed(_on_or_off, "true, false or the keys max_growth and max_drift")]
_Deadline = Annotated[float, parsed(_deadline, "a time with its unit, such as 90s, 45m or 1h30m, up to 365d")]


class _Keys(Struct):
    """Those of a job file, apart from the options of a run."""

    input: _Places
    output: _Place
    level: Count | None = None
    clusters: Count | None = None
    polish: Switch = False
    strength: Switch = False
    noise: Switch = False
    min_size: Count | None = None
    max_size: Count | None = None
    within: Annotated[float, Meta(ge=0, le=1e300, description="a distance of 0 or more")] | None = None
    similarity: Annotated[float, Meta(ge=0, le=1, description="a number from 0 to 1")] | None = None
    keep_by: Annotated[str, text(".+", "the name of a column")] | None = None
    sample_rows: Count | None = None
    exports: _Exports = ("labels.csv",)
    exact_ids: Switch = False
    describe: _Columns = ()
    table: _Place | None = None
    index: Switch = False
    keep: Count = 3
    incremental: _Incremental | None = None
    deadline: _Deadline | None = None
    log: _Place | None = None
    summary: _Place | None = None
    prometheus: _Place | None = None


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
    shape: Shape
    within: float | None
    keep_by: str | None
    sample_rows: int | None
    exports: tuple[str, ...]
    exact_ids: bool
    describe: tuple[str, ...]
    table: str | None
    index: bool
    keep: int
    incremental: Thresholds | None
    deadline_seconds: float | None
    log: Folder | None
    summary: Folder
    prometheus: Folder

    @property
    def reports(self) -> list[Folder]:
        return [file for file in (self.log, self.summary, self.prometheus) if file]


def read_job_file(path: str) -> JobFile:
    given, home = read_yaml(path, "job file"), os.path.dirname(os.path.abspath(path))
    if not isinstance(given, dict):
        raise InputError(f"{path} must hold lines such as `input: data.csv` and `output: results`.")
    faults: list[str] = []
    keys = read_keys(_Keys, given, home, faults, RUN_KEYS)
    output = Folder.at(_path(keys.output or home, home))

    def report(place: str | None, name: str) -> Folder:
        return Folder.at(_path(place, home)) if place else output / name

    log = report(keys.log, "pipeline.log")
    if keys.log and not log.is_local:
        faults.append("log must be a local file, since it is appended to.")
    given = by_key(given)
    if keys.output:
        given |= {key: value for key, value in recorded_choices(output).items() if given.get(key) is None}
    if given.get("as_is") is True and given.get("scale") is None:
        given["scale"] = "none"
    options, reading, resources = _run_options(given, home, faults)
    job = JobFile(
        name=os.path.splitext(os.path.basename(path))[0],
        home=home,
        inputs=tuple(_pattern(one, home) for one in keys.input or ()),
        output=output,
        options=options,
        reading=reading,
        resources=resources,
        **{
            name: getattr(keys, name)
            for name in ("level", "clusters", "exports", "exact_ids", "index", "keep", "incremental")
        },
        describe=keys.describe,
        table=_pattern(keys.table, home) if keys.table else None,
        shape=_shape(keys, faults),
        within=_within(keys, options, faults),
        keep_by=keys.keep_by,
        sample_rows=keys.sample_rows,
        deadline_seconds=keys.deadline,
        log=log if log.is_local else None,
        summary=report(keys.summary, "summary.json"),
        prometheus=report(keys.prometheus, "metrics.prom"),
    )
    refuse_faults([*faults, *_conflicts(job), *_curation_conflicts(job)], path, "job file")
    return job


def _run_options(given: dict[str, Any], home: str, faults: list[str]) -> list[Any]:
    """Each key is tried beside only those that it depends on, so that one fault does not hide the next."""
    groups = (Options, ReadOptions, Resources)
    # A published version must outlive its input. A distance matrix is never read again, so it needs no copy.
    accepted: dict[str, Any] = {"copy_input": given.get("metric") != "precomputed" and not given.get("in_place")}
    for key in RUN_KEYS:
        if (value := given.get(key)) is None:
            continue
        try:
            if isinstance(value, dict) or (isinstance(value, list) and key not in ("exclude", "columns")):
                raise InputError(f"{key} takes a single value.")
            if key == "model" and (str(value).startswith(".") or os.path.isdir(_path(str(value), home))):
                value = _path(str(value), home)
            if key == "cluster":
                value = _cluster_file(value, home)
            if key == "scheduler" and not isinstance(value, str):
                raise InputError(f"scheduler takes an address such as tcp://host:8786, not {value!r}.")
            split_keywords(accepted | {key: value}, *groups)
            accepted[key] = value
        except InputError as error:
            faults.append(_with_keys(error))
    return split_keywords(accepted, *groups)


def _with_keys(error: InputError) -> str:
    """The option classes name flags, which are keys here."""
    return re.sub(r"(?<![\w'-])--([a-z][a-z-]*)", lambda flag: flag[1].replace("-", "_"), str(error))


def _shape(keys: _Keys, faults: list[str]) -> Shape:
    try:
        return Shape(**{field.name: value for field in fields(Shape) if (value := getattr(keys, field.name))})
    except InputError as error:
        faults.append(_with_keys(error))
        return Shape()


def _within(keys: _Keys, options: Options, faults: list[str]) -> float | None:
    if keys.similarity is None:
        return keys.within
    from rsdask.tree.duplicates import asked_distance

    try:
        return asked_distance(str(options.metric), keys.within, keys.similarity)
    except InputError as error:
        faults.append(_with_keys(error))
        return 0.0


def _curation_conflicts(job: JobFile) -> Iterator[str]:
    shape, options = job.shape, job.options
    has_graph = options.network or (options.linkage == "graph" and not options.discard_graph)
    if not has_graph and (shape.polish or shape.strength or (shape.noise and not shape.min_size)):
        yield "polish, strength and noise need the neighbour graph: give linkage: graph, without discard_graph."
    for key, stem in (("within", "duplicates"), ("sample_rows", "sample")):
        is_given = getattr(job, key) is not None
        if is_given != any(name.startswith(stem) for name in job.exports):
            yield f"{key} and the export {stem}.csv or {stem}.parquet go together; give both or neither."
    if job.keep_by and job.within is None:
        yield "keep_by chooses among duplicates; give within or similarity too."
    if job.within is not None and options.network:
        yield "within needs distances, which a network lacks."


def _cluster_file(value: Any, home: str) -> str:
    from rsdask.runtime.clusters.config import load_config

    try:
        path = _path(_place(value), home)
    except Unfit:
        raise InputError(
            f"cluster takes the path of a cluster file, not {value!r}.", "Did you mean 'clusters'?"
        ) from None
    load_config(path)
    return path


def _conflicts(job: JobFile) -> Iterator[str]:
    if job.level is not None and job.clusters is not None:
        yield "level and clusters each choose the cut; give only one."
    if job.table and not (job.describe or job.keep_by):
        yield "table holds the columns that describe the clusters; name one under describe."
    if job.incremental and (job.options.network or job.options.metric == "precomputed"):
        yield "incremental needs rows; a network or a distance matrix is rebuilt, and keeps its cluster ids without it."
    if any(job.output.location.startswith(f"{place.rstrip('/')}/") for place in job.inputs):
        yield "The job would read its own exports. Move the output out of the input's folder."
    files = job.reports
    if len(set(files)) < len(files):
        yield "log, summary and prometheus must be different files."
    for name in (STATE, LATEST, VERSIONS):
        taken = f"{(job.output / name).location}/"
        yield from (f"{file} is kept for results." for file in files if f"{file.location}/".startswith(taken))
    yield from (f"{file} is a folder; name a file." for file in files if file.is_local and os.path.isdir(file.location))
    for file, form in ((job.log, _LOG), (job.summary, _SUMMARY), (job.prometheus, _METRICS)):
        is_there = file and file.is_local and os.path.isfile(file.location) and not file.location.startswith("/dev/")
        if file and is_there and not form.search(file.parent.read(file.name, 0, 4096).tobytes()):
            yield f"{file} is a file that rsdask did not write. Name another, or delete it."


def _path(place: str, home: str) -> str:
    return place if "://" in place else os.path.normpath(os.path.join(home, os.path.expanduser(place)))


def _pattern(place: str, home: str) -> str:
    """Only the user's own text may act as a glob, not the name of the job's folder."""
    plain = _path(place, home)
    return _path(place, glob.escape(home)) if glob.has_magic(place) and not os.path.exists(plain) else plain
