"""`rsdask pipeline`."""

import contextlib
import json
import logging
import sys
from typing import Annotated

import typer

from rsdask.cli.command import explain
from rsdask.cli.messages import show_messages

log = logging.getLogger(__name__)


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
    from rsdask.cli.progress import show_progress
    from rsdask.jobs.jobfile import read_job_file
    from rsdask.jobs.pipeline import check_job, run_pipeline

    job = read_job_file(path)
    if check:
        check_job(job)
        log.info("%s is a valid job", path)
        return
    # cron mails whatever a job prints.
    watched = sys.stderr.isatty() or log.isEnabledFor(logging.DEBUG)
    with contextlib.nullcontext() if watched else show_messages(logging.ERROR), show_progress() as progress:
        summary = run_pipeline(job, rebuild, progress, explain)
    if as_json:
        print(json.dumps(summary, indent=2))
