"""Trials in which a pipeline is killed, or runs out of room, while it replaces a published version."""

import json
import os
import shutil
import signal
from collections import Counter
from functools import cache
from pathlib import Path
from random import Random

from benchmarks.faults.commands import Outcome, disk_full_from, expect, rsdask
from benchmarks.faults.interruptions import interrupt
from benchmarks.faults.workloads import blobs, write_table
from rsdask.cli import main

_JOB = """\
input: incoming
output: results
id_column: id
exports: [labels.csv, clusters.csv]
incremental: true
keep: 1
"""
# Rows in the file that arrives: few enough for an update, or enough for a rebuild.
ARRIVALS = {"update": 40, "rebuild": 500}


def _published(home: Path) -> tuple[bytes, ...]:
    return tuple((home / "results/latest" / name).read_bytes() for name in ("labels.csv", "clusters.csv"))


def _copy(source: Path, home: Path) -> None:
    shutil.rmtree(home, ignore_errors=True)
    shutil.copytree(source, home, symlinks=True)


@cache
def _prepare(root: Path, arrival: str) -> tuple[Path, int, tuple[bytes, ...]]:
    """A job with one version and a new file waiting; the steps of its next run; what that run publishes."""
    waiting, done = root / f"{arrival}-waiting", root / f"{arrival}-done"
    (waiting / "incoming").mkdir(parents=True)
    (waiting / "job.yaml").write_text(_JOB)
    write_table(waiting / "incoming/day-1.csv", blobs(1, 400, 4), "a")
    expect(main(["pipeline", str(waiting / "job.yaml")]) == 0, "the first run failed")
    write_table(waiting / "incoming/day-2.csv", blobs(2, ARRIVALS[arrival], 4), "b")
    # Once in this process, so that every fork finds the imports done and the kernels loaded.
    _copy(waiting, done)
    expect(main(["pipeline", str(done / "job.yaml")]) == 0, "the second run failed")
    _copy(waiting, done)
    steps = rsdask("pipeline", done / "job.yaml").expect(0).steps
    expect(json.loads((done / "results/summary.json").read_text())["mode"] == arrival, f"the run was no {arrival}")
    return waiting, steps, _published(done)


def _recover(home: Path, before: tuple[bytes, ...], after: tuple[bytes, ...]) -> Counter[str]:
    seen = _published(home)
    expect(seen in (before, after), "`latest` is neither the earlier result nor the new one")
    rsdask("verify", home / "results").expect(0)
    expect(rsdask("pipeline", home / "job.yaml").expect(0).text == "", "the next run was not quiet")
    rsdask("verify", home / "results").expect(0)
    expect(_published(home) == after, "the result differs from that of the undisturbed run")
    needed = {(home / "results" / path).resolve().parent.name for path in ("latest/store", "latest/labels.csv")}
    expect(set(os.listdir(home / "results/versions")) == needed, "versions were left behind")
    expect(not list((home / "results").glob("*.partial")), "half-written files were left behind")
    return Counter({"`latest` was the earlier result" if seen == before else "`latest` was the new result": 1})


def pipeline_killed(root: Path, arrival: str, home: Path, random: Random) -> Counter[str]:
    waiting, steps, after = _prepare(root, arrival)

    def command(**keywords: object) -> Outcome:
        return rsdask("pipeline", home / "job.yaml", **keywords)

    interrupt(command, lambda: _copy(waiting, home), steps, signal.SIGKILL, random)
    return _recover(home, _published(waiting), after)


def pipeline_disk_full(root: Path, arrival: str, home: Path, random: Random) -> Counter[str]:
    waiting, limit, after = _prepare(root, arrival)
    while True:
        _copy(waiting, home)
        limit = random.randrange(limit)
        # Steps include deletions, so the last write may come before the limit.
        if (outcome := rsdask("pipeline", home / "job.yaml", fault=disk_full_from(limit))).status:
            outcome.expect(1, "disk is full")
            return _recover(home, _published(waiting), after)
