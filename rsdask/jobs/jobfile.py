"""Job files: read and checked whole, before any work."""

import glob
import math
import os
import re
from collections.abc import Iterator
from typing import Annotated, Any

from msgspec import Struct, field
from msgspec.structs import replace

from rsdask.errors import InputError
from rsdask.inputs.options import ReadOptions
from rsdask.jobs.output import LATEST, STATE, VERSIONS, recorded_choices
from rsdask.options import Options, Resources, Shape, declared_options, did_you_mean, split_keywords
from rsdask.schema import Count, KeyFile, Rule, Switch, Unfit, absolute, seconds_in, text, typed
from rsdask.store.folder import Folder

EXPORTS = (
    *("labels.csv", "labels.parquet", "labels.npy", "clusters.csv", "clusters.parquet"),
    *("levels.csv", "levels.parquet", "tree.nwk", "tree.json", "report.html"),
    *("duplicates.csv", "duplicates.parquet", "sample.csv", "sample.parquet"),
)
_GROUPS = (Options, ReadOptions, Resources, Shape)
_OPTION_KEYS = tuple(option.name for group in _GROUPS for option in declared_options(group))
# How a pipeline's own reports begin. A scheduler may have sent other lines to the log.
_LOG = re.compile(rb"\A\Z|^\d{4}-\d\d-\d\dT[\d:]+\+00:00 [A-Z]+ |^(Error|Warning): ", re.MULTILINE)
_SUMMARY, _METRICS = re.compile(rb'\A(\Z|{\s*"pipeline":)'), re.compile(rb"\A(\Z|# HELP rsdask_pipeline_)")
# These pass for files when they are redirected to one.
_STREAM = re.compile("/dev/(std|fd/)")
_LONGEST_DEADLINE = 365 * 86400


def _place(value: Any) -> str:
    if not isinstance(value, str) or value.strip() in ("", "-") or "\0" in value:
        raise Unfit
    return value.removeprefix("file://")


def _path(place: str, home: str) -> str:
    return place if "://" in place else absolute(place, home)


def _pattern(place: str, home: str) -> str:
    """Only the user's own text may act as a glob, not the name of the job's folder."""
    plain = _path(place, home)
    return _path(place, glob.escape(home)) if glob.has_magic(place) and not os.path.exists(plain) else plain


def _patterns(places: list[Any], home: str) -> tuple[str, ...]:
    return tuple(_pattern(_place(place), home) for place in places)


def _several(value: Any) -> list[Any]:
    if value == []:
        raise Unfit("is an empty list.")
    return value if isinstance(value, list) else [value]


def _columns(value: Any) -> tuple[str, ...]:
    names = value if isinstance(value, list) else [value]
    if any(isinstance(name, bool) or not isinstance(name, str | int) for name in names):
        raise Unfit
    return tuple(map(str, names))


def _exports(value: Any) -> tuple[str, ...]:
    names = {str(name) for name in _several(value)}
    for name in sorted(names - set(EXPORTS)):
        raise Unfit(f"cannot be {name!r}; choose from {', '.join(EXPORTS)}.{did_you_mean(name, EXPORTS)}")
    return tuple(sorted(names))


def _deadline(value: Any) -> float:
    """A bare number is refused: YAML reads 1:30 as 90, and 30 could be meant as minutes."""
    if (seconds := seconds_in(value)) > _LONGEST_DEADLINE:
        raise Unfit
    return seconds


class Thresholds(Struct, frozen=True):
    """When updating gives way to a rebuild; see docs/pipelines.md."""

    max_growth: Annotated[float, typed(float, "a share such as 0.25", ge=0)] = math.inf
    max_drift: Annotated[float, typed(float, "a share such as 0.25", ge=0, le=1)] = 0.25


def _on_or_off(value: Any) -> Thresholds | None:
    if not isinstance(value, bool):
        raise Unfit
    return Thresholds() if value else None


_Place = Annotated[Folder, Rule("a path or a URL", _place, lambda place, home: Folder.at(_path(place, home)))]
_Incremental = Annotated[
    Thresholds, Rule("true, false or the keys max_growth and max_drift", _on_or_off, section=Thresholds)
]
_Deadline = Annotated[float, Rule("a time with its unit, such as 90s, 45m or 1h30m, up to 365d", _deadline)]


class JobFile(Struct, frozen=True):
    """A checked job. Local paths are absolute; `log`, `summary` and `prometheus` each name a file."""

    inputs: Annotated[tuple[str, ...], Rule("paths or URLs", _several, _patterns)] = field(name="input")
    output: _Place
    level: Count | None = None
    clusters: Count | None = None
    within: Annotated[float, typed(float, "a distance of 0 or more", ge=0, le=1e300)] | None = None
    similarity: Annotated[float, typed(float, "a number from 0 to 1", ge=0, le=1)] | None = None
    keep_by: Annotated[str, text(".+", "the name of a column")] | None = None
    sample_rows: Count | None = None
    exports: Annotated[tuple[str, ...], Rule("names of exports", _exports)] = ("labels.csv",)
    exact_ids: Switch = False
    describe: Annotated[tuple[str, ...], Rule("names of columns", _columns)] = ()
    table: Annotated[str, Rule("a path or a URL", _place, _pattern)] | None = None
    index: Switch = False
    keep: Count = 3
    incremental: _Incremental | None = None
    deadline_seconds: _Deadline | None = field(default=None, name="deadline")
    # By default these lie in the output, and the log only if that is local.
    log: _Place | None = None
    summary: _Place = Folder("")
    prometheus: _Place = Folder("")

    # From the file's path, and from the keys that are also flags
    name: str = ""
    home: str = ""
    options: Options = field(default_factory=Options)
    reading: ReadOptions = field(default_factory=ReadOptions)
    resources: Resources = field(default_factory=Resources)
    shape: Shape = field(default_factory=Shape)

    @property
    def reports(self) -> list[Folder]:
        return [file for file in (self.log, self.summary, self.prometheus) if file]


def read_job_file(path: str) -> JobFile:
    file = KeyFile(path, "job file")
    given, home, faults = file.given, file.folder, file.faults
    if not given:
        raise InputError(f"{path} must hold lines such as `input: data.csv` and `output: results`.")
    job = file.read(JobFile, _OPTION_KEYS)
    if job.log and not job.log.is_local:
        faults.append("log must be a local file, since it is appended to.")
    if job.output:
        given |= {key: value for key, value in recorded_choices(job.output).items() if given.get(key) is None}
    if given.get("as_is") is True and given.get("scale") is None:
        given["scale"] = "none"
    options, reading, resources, shape = _options(given, home, faults)
    output = job.output or Folder.at(home)
    log = job.log or output / "pipeline.log"
    job = replace(
        job,
        inputs=job.inputs or (),
        output=output,
        within=_within(job, options, faults),
        log=log if log.is_local else None,
        summary=job.summary if job.summary.location else output / "summary.json",
        prometheus=job.prometheus if job.prometheus.location else output / "metrics.prom",
        name=os.path.splitext(os.path.basename(path))[0],
        home=home,
        options=options,
        reading=reading,
        resources=resources,
        shape=shape,
    )
    file.refuse_faults([*_conflicts(job), *_curation_conflicts(job)])
    return job


def _options(given: dict[str, Any], home: str, faults: list[str]) -> list[Any]:
    """Each key is tried beside only those that it depends on, so that one fault does not hide the next."""
    # A published version must outlive its input. A distance matrix is never read again, so it needs no copy.
    accepted: dict[str, Any] = {"copy_input": given.get("metric") != "precomputed" and not given.get("in_place")}
    for key in _OPTION_KEYS:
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
            split_keywords(accepted | {key: value}, *_GROUPS)
            accepted[key] = value
        except InputError as error:
            faults.append(_with_keys(error))
    return split_keywords(accepted, *_GROUPS)


def _with_keys(error: InputError) -> str:
    """The option classes name flags, which are keys here."""
    return re.sub(r"(?<![\w'-])--([a-z][a-z-]*)", lambda flag: flag[1].replace("-", "_"), str(error))


def _within(job: JobFile, options: Options, faults: list[str]) -> float | None:
    if job.similarity is None:
        return job.within
    from rsdask.tree.duplicates import asked_distance

    try:
        return asked_distance(str(options.metric), job.within, job.similarity)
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
        is_there = file and file.is_local and os.path.isfile(file.location) and not _STREAM.match(file.location)
        if file and is_there and not form.search(file.parent.read(file.name, 0, 4096).tobytes()):
            yield f"{file} is a file that rsdask did not write. Name another, or delete it."
