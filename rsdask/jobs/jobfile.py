"""Job files: read and checked whole, before any work."""

import glob
import math
import os
import re
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationError, ValidationInfo

from rsdask.errors import InputError
from rsdask.inputs.options import ReadOptions
from rsdask.jobs.output import LATEST, STATE, VERSIONS, recorded_choices
from rsdask.options import Options, Resources, Shape, declared_options, did_you_mean, split_keywords
from rsdask.schema import (
    A_TIME,
    Count,
    Keys,
    Switch,
    absolute,
    faults_in,
    must_be,
    read_keys,
    refusal,
    seconds_in,
    text,
)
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


def _path(place: Any, home: str) -> str:
    if not isinstance(place, str) or place.strip() in ("", "-") or "\0" in place:
        raise ValueError("must be a path or a URL.")
    place = place.removeprefix("file://")
    return place if "://" in place else absolute(place, home)


def _folder(place: Any, info: ValidationInfo) -> Folder:
    return Folder.at(_path(place, str(info.context)))


def _pattern(place: Any, info: ValidationInfo) -> str:
    """Only the user's own text may act as a glob, not the name of the job's folder."""
    plain = _path(place, home := str(info.context))
    return _path(place, glob.escape(home)) if glob.has_magic(place) and not os.path.exists(plain) else plain


def _several(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list) else (value,)


def _exports(value: Any) -> tuple[str, ...]:
    if value == []:
        raise ValueError("is an empty list.")
    names = {str(name) for name in _several(value)}
    for name in sorted(names - set(EXPORTS)):
        raise ValueError(f"cannot be {name!r}; choose from {', '.join(EXPORTS)}.{did_you_mean(name, EXPORTS)}")
    return tuple(sorted(names))


def _thresholds(value: Any) -> dict[str, Any] | None:
    if isinstance(value, bool):
        return {} if value else None
    if not isinstance(value, dict):
        raise ValueError("must be true, false or the keys max_growth and max_drift.")
    return value


class Thresholds(Keys):
    """When updating gives way to a rebuild; see docs/pipelines.md."""

    max_growth: Annotated[float, Field(ge=0), must_be("a share such as 0.25")] = math.inf
    max_drift: Annotated[float, Field(ge=0, le=1), must_be("a share such as 0.25")] = 0.25


_Place = Annotated[Folder, BeforeValidator(_folder)]
_Pattern = Annotated[str, BeforeValidator(_pattern)]
_Column = Annotated[str, text("(?s).*", "the name of a column")]
# A bare number is refused: YAML reads 1:30 as 90, and 30 could be meant as minutes.
_Deadline = Annotated[float, Field(le=365 * 86400), BeforeValidator(seconds_in), must_be(f"{A_TIME}, up to 365d")]


class _JobKeys(Keys):
    """Those that are not also flags. Each has a default, so that the sound ones can be checked without the others."""

    inputs: Annotated[tuple[_Pattern, ...], BeforeValidator(_several)] = Field((), alias="input")
    output: _Place | None = None
    level: Count | None = None
    clusters: Count | None = None
    within: Annotated[float, Field(ge=0, le=1e300), must_be("a distance of 0 or more")] | None = None
    similarity: Annotated[float, Field(ge=0, le=1), must_be("a number from 0 to 1")] | None = None
    keep_by: Annotated[str, text(".+", "the name of a column")] | None = None
    sample_rows: Count | None = None
    exports: Annotated[tuple[str, ...], BeforeValidator(_exports)] = ("labels.csv",)
    exact_ids: Switch = False
    describe: Annotated[tuple[_Column, ...], BeforeValidator(_several)] = ()
    table: _Pattern | None = None
    index: Switch = False
    keep: Count = 3
    incremental: Annotated[Thresholds | None, BeforeValidator(_thresholds)] = None
    deadline_seconds: _Deadline | None = Field(None, alias="deadline")
    # By default these lie in the output, and the log only if that is local.
    log: _Place | None = None
    summary: _Place | None = None
    prometheus: _Place | None = None


class JobFile(_JobKeys):
    """A checked job. Local paths are absolute; `log`, `summary` and `prometheus` each name a file."""

    output: Folder
    summary: Folder
    prometheus: Folder
    name: str
    home: str
    options: Options
    reading: ReadOptions
    resources: Resources
    shape: Shape

    @property
    def reports(self) -> list[Folder]:
        return [file for file in (self.log, self.summary, self.prometheus) if file]


def read_job_file(path: str) -> JobFile:
    given, home = read_keys(path, "job file"), os.path.dirname(os.path.abspath(path))
    if not given:
        raise InputError(f"{path} must hold lines such as `input: data.csv` and `output: results`.")
    faults = [f"`{key}` is required." for key in ("input", "output") if given.get(key) in (None, [])]
    keys = _own_keys(given, home, faults)
    if keys.log and not keys.log.is_local:
        faults.append("log must be a local file, since it is appended to.")
    if keys.output:
        given |= {key: value for key, value in recorded_choices(keys.output).items() if given.get(key) is None}
    if given.get("as_is") is True and given.get("scale") is None:
        given["scale"] = "none"
    options, reading, resources, shape = _options(given, home, faults)
    output = keys.output or Folder.at(home)
    log = keys.log or output / "pipeline.log"
    settled: dict[str, Any] = dict(keys) | {
        "output": output,
        "within": _within(keys, options, faults),
        "log": log if log.is_local else None,
        "summary": keys.summary or output / "summary.json",
        "prometheus": keys.prometheus or output / "metrics.prom",
    }
    name = os.path.splitext(os.path.basename(path))[0]
    job = JobFile.model_construct(
        **settled, name=name, home=home, options=options, reading=reading, resources=resources, shape=shape
    )
    faults += [*_conflicts(job), *_curation_conflicts(job)]
    if faults:
        raise refusal(path, "job file", faults)
    return job


def _own_keys(given: dict[str, Any], home: str, faults: list[str]) -> _JobKeys:
    """A faulty key has its default."""
    own = {key: value for key, value in given.items() if key not in _OPTION_KEYS}
    try:
        return _JobKeys.model_validate(own, context=home)
    except ValidationError as error:
        faults += faults_in(error, _JobKeys, _OPTION_KEYS)
        faulty = {fault["loc"][0] for fault in error.errors()}
    return _JobKeys.model_validate({key: own[key] for key in own.keys() - faulty}, context=home)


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
            if key == "model" and (str(value).startswith(".") or os.path.isdir(absolute(str(value), home))):
                value = absolute(str(value), home)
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


def _within(job: _JobKeys, options: Options, faults: list[str]) -> float | None:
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
        path = _path(value, home)
    except ValueError:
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
