"""The commands that start a run, by hand or from a job file, or project one."""

import contextlib
import json
import logging
import os
import re
import shlex
import sys
import time
from typing import Annotated, Any

import typer

from rsdask.cli.command import command, explain
from rsdask.cli.flags import INPUT_HELP, RUN, Input, Json, Store
from rsdask.cli.inspecting import closing_summary
from rsdask.cli.messages import columns, show_messages, show_progress
from rsdask.errors import InputError, without_credentials
from rsdask.options import format_size

log = logging.getLogger(__name__)


@command(RUN)
def run(
    data: Input,
    store: Store,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a store made from other data or options.")
    ] = False,
    **keywords: Any,
) -> None:
    """Cluster INPUT and keep the hierarchy in STORE.

    If STORE holds an unfinished run of the same job, it is resumed.

    Examples:
      rsdask run vectors.npy tree.zarr --memory 2GB
      rsdask run table.csv tree.zarr --exclude price
      rsdask run 'embeddings/*.parquet' tree.zarr --metric cosine
      rsdask run tickets.csv tree.zarr --text body
      rsdask run edges.tsv tree.zarr --network
    """
    _cluster(data, store, overwrite, keywords)
    log.info("Next: rsdask labels %s -o labels.csv", _as_argument(store))


def store_of_texts(data: str, text: str, overwrite: bool, keywords: dict[str, Any]) -> str:
    """For a command that starts from raw texts. The store is kept, so that the next one embeds nothing."""
    stem = re.match(r"\W*(\w[\w-]*)", os.path.basename(without_credentials(data).rstrip("/")))
    store = f"{stem[1] if stem else 'texts'}.rsdask"
    log.info("The tree is kept in %s", store)
    _cluster(data, store, overwrite, keywords | {"text": text})
    return store


def _cluster(data: str, store: str, overwrite: bool, keywords: dict[str, Any]) -> None:
    started = time.perf_counter()
    from rsdask.api import cluster_job, keywords_for, make_job

    keywords = keywords_for(store, overwrite, keywords)
    with show_progress() as progress:
        tree = cluster_job(make_job(data, **keywords), store, overwrite, progress)
    log.info("%s", closing_summary(tree.info(), time.perf_counter() - started))


def _as_argument(path: str) -> str:
    return shlex.quote(f"./{path}" if path.startswith("-") else without_credentials(path))


@command(RUN)
def plan(
    data: Annotated[str | None, typer.Argument(metavar="[INPUT]", help=INPUT_HELP)] = None,
    rows: Annotated[int | None, typer.Option(metavar="N", min=1, help="Plan for N rows instead of an INPUT.")] = None,
    features: Annotated[int | None, typer.Option(metavar="D", min=1, help="With --rows: values in a row.")] = None,
    dtype: Annotated[
        str | None, typer.Option(metavar="TYPE", help="With --rows: the type of the values. Default: float32.")
    ] = None,
    as_json: Json = False,
    **keywords: Any,
) -> None:
    """Project the blocks, memory and disk of a run.

    Takes the flags of `rsdask run`, computes nothing and writes nothing.

    Examples:
      rsdask plan vectors.npy --memory 2GB
      rsdask plan --rows 1000000000 --features 128 --memory 64GB --json
    """
    from rsdask.api import make_job, plan_shape
    from rsdask.runtime.plan import plan_job

    if data is not None and (rows, features, dtype) == (None, None, None):
        projection = plan_job(make_job(data, **keywords))
    elif data is None and rows is not None and features is not None:
        projection = plan_shape(rows, features, dtype or "float32", **keywords)
    else:
        raise InputError("Give either an INPUT or a shape (--rows N --features D).")
    if as_json:
        print(json.dumps(projection, indent=2))
    else:
        print(columns([_plan_row(*entry) for entry in projection.items() if entry[1] is not None], left=(0, 1)))


_PLAN_NAMES = {
    "task_peak_bytes": "memory of a task",
    "coordinator_bytes": "coordinator memory",
    "peak_bytes": "peak memory",
    "least_memory_bytes": "least --memory",
    "scratch_bytes": "scratch disk",
    "traffic_bytes": "read and written",
    "store_bytes": "store on disk",
}


def _plan_row(key: str, value: Any) -> tuple[str, str]:
    name = _PLAN_NAMES.get(key, key.removeprefix("n_").replace("_", " "))
    if "bytes" in key:
        return name, format_size(value)
    if isinstance(value, bool):
        return name, "yes" if value else "no"
    return name, f"{value:,}" if isinstance(value, int) else str(value)


@command()
def pipeline(
    path: Annotated[str, typer.Argument(metavar="JOB.yaml", help="The job file; its paths are relative to it.")],
    check: Annotated[bool, typer.Option("--check", help="Only validate the job file and its output folder.")] = False,
    rebuild: Annotated[bool, typer.Option("--rebuild", help="Build a new tree even if nothing calls for one.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the run's summary.")] = False,
) -> None:
    """Read, cluster, export and publish, unattended.

    Does nothing if the input is unchanged, and resumes if interrupted. Off a terminal it prints only errors.
    `rsdask init` writes ready job files.

    Examples:
      rsdask pipeline nightly.yaml --check
      rsdask pipeline nightly.yaml
    """
    from rsdask.jobs.jobfile import read_job_file
    from rsdask.jobs.output import check_output
    from rsdask.jobs.pipeline import run_pipeline

    job = read_job_file(path)
    if check:
        check_output(job.output, job.reports)
        log.info("%s is a valid job", path)
        return
    # cron mails whatever a job prints.
    watched = sys.stderr.isatty() or log.isEnabledFor(logging.DEBUG)
    with contextlib.nullcontext() if watched else show_messages(logging.ERROR), show_progress() as progress:
        summary = run_pipeline(job, rebuild, progress, explain)
    if as_json:
        print(json.dumps(summary, indent=2))
