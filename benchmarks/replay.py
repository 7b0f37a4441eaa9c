"""Replays a run's trace on simulated workers, and projects larger runs from it.

    python -m benchmarks.replay check INPUT FOLDER [FLAGS OF rsdask run]
    python -m benchmarks.replay play TRACE [--rows N --project 1e9 [--smaller TRACE ROWS]]

`check` runs a job on one and on two real workers, leaves their traces in FOLDER, and holds the replay of the first
against both; it needs an idle machine, since it holds CPU time against the clock.
Any run writes a trace if RSDASK_TRACE names a file; on one warm worker its CPU times are the cleanest.

A trace is a sequence of steps with a barrier after each. In a step the coordinator moves its own bytes, and computes
while the workers take the tasks in order. A task costs its CPU time, its bytes over the bandwidth, the latency of each
request, and one dispatch. Requests come one after another, except those that the run overlaps on an object store.
"""

import argparse
import heapq
import itertools
import json
import math
import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from rsdask.overlap import CONNECTIONS
from rsdask.store.arrays import CHUNK_VALUES

WORKERS = (10, 100, 1000)
_CHUNK_BYTES = 8 * CHUNK_VALUES


class Work(NamedTuple):
    """Of the bytes and requests, the overlapped ones wait alongside others; see `rsdask.usage.Usage`."""

    cpu_seconds: float
    n_bytes: float
    requests: float
    overlapped_bytes: float = 0
    overlapped_requests: float = 0
    bursts: float = 0
    turns: float = 0

    def times(self, factors: "Work") -> "Work":
        return Work(*(amount * factor for amount, factor in zip(self, factors, strict=True)))


@dataclass(frozen=True)
class Step:
    """stage : its whole path. seconds : as measured. n_tasks : how many to run; `tasks` is repeated to give them."""

    stage: str
    seconds: float
    coordinator: Work
    tasks: list[Work]
    n_tasks: int


@dataclass(frozen=True)
class Cluster:
    """bandwidth : bytes a second for each connection; store_bandwidth : for all together.
    latency, dispatch : in seconds. connections : over which a process spreads the requests that it overlaps.
    """

    bandwidth: float = 100e6
    store_bandwidth: float = 12.5e9
    latency: float = 0.03
    dispatch: float = 0.005
    connections: float = CONNECTIONS

    def waiting(self, work: Work) -> float:
        """A burst shares the connections only as far as it has requests, and ends in a turn that is not full."""
        # In a projection, an array of one chunk has grown to many.
        overlapped = max(work.overlapped_requests, work.overlapped_bytes / _CHUNK_BYTES)
        turns = work.turns + (overlapped - work.overlapped_requests) / self.connections + work.bursts
        width = min(self.connections, max(1, overlapped / max(1, work.bursts)))
        n_bytes = max(0, work.n_bytes - work.overlapped_bytes) + work.overlapped_bytes / width
        requests = max(0, work.requests - work.overlapped_requests) + min(overlapped, turns)
        return n_bytes / self.bandwidth + requests * self.latency

    def parts(self, step: Step, n_workers: int) -> tuple[float, float]:
        """The seconds for which only the coordinator works, and those for which the workers do."""
        costs = [task.cpu_seconds + self.waiting(task) + self.dispatch for task in step.tasks]
        free_at = [0.0] * n_workers
        for cost in itertools.islice(itertools.cycle(costs), step.n_tasks):
            heapq.heapreplace(free_at, free_at[0] + cost)
        n_bytes = sum(task.n_bytes for task in step.tasks) * step.n_tasks / max(1, len(step.tasks))
        parallel = max(*free_at, n_bytes / self.store_bandwidth)
        return self.waiting(step.coordinator) + max(0.0, step.coordinator.cpu_seconds - parallel), parallel

    def seconds(self, steps: list[Step], n_workers: int) -> float:
        return sum(sum(self.parts(step, n_workers)) for step in steps)


# Copying from the page cache is CPU time, which the trace has already.
THIS_MACHINE = Cluster(math.inf, math.inf, 0.0)


def read_trace(path: Path) -> list[Step]:
    """The steps of the last run in the file."""

    def work(entry: dict) -> Work:
        overlapped = (entry["overlapped"].get(key, 0) for key in ("bytes", "requests", "bursts", "turns"))
        return Work(entry["cpu_seconds"], entry["read"] + entry["written"], entry["requests"], *overlapped)

    lines = [json.loads(line) for line in path.read_text().splitlines()]
    steps = []
    for line in lines:
        if line["run"] == lines[-1]["run"]:
            own, tasks = line["coordinator"], list(map(work, line["tasks"]))
            stage = re.sub(r"\d+-tasks/", "", line["stage"])
            steps.append(Step(stage, own["seconds"], work(own), tasks, len(tasks)))
    return steps


def _by_place(steps: list[Step]) -> dict[tuple[str, str, int], Step]:
    """The coordinator's steps between stages all have one name, so a step is also known by the one after it."""
    places, seen = {}, Counter()
    for step, following in itertools.zip_longest(steps, [step.stage for step in steps[1:]], fillvalue=""):
        seen[step.stage, following] += 1
        places[step.stage, following, seen[step.stage, following]] = step
    return places


def projected(steps: list[Step], scale: float, smaller: list[Step] | None = None, share: float = 0.0) -> list[Step]:
    """The run on `scale` times the rows: more tasks of the same size, and more work for the coordinator.

    smaller : the trace of the same job on a `share` of the rows. With it, the coordinator's work in each step follows
        the line through both runs, so that fixed costs stay fixed, but never grows faster than the rows. A step that
        has as many tasks in both keeps them. All else grows as the rows do. The barriers stay as recorded.
    """
    earlier, larger = _by_place(smaller or []), []
    for place, step in _by_place(steps).items():
        if like := earlier.get(place):
            pairs = zip(step.coordinator, like.coordinator, strict=True)
            slopes = [min(1, max(0, (1 - small / large) / (1 - share))) if large else 0 for large, small in pairs]
            growth = Work(*(1 + slope * (scale - 1) for slope in slopes))
        elif smaller:
            # A further round of merges. More rows make its arrays longer, not its records more.
            growth = Work(scale, scale, 1, scale, 1, 1, 1)
        else:
            growth = Work(*[scale] * len(Work._fields))
        n_tasks = step.n_tasks if like and like.n_tasks == step.n_tasks else round(scale * step.n_tasks)
        larger.append(replace(step, coordinator=step.coordinator.times(growth), n_tasks=n_tasks))
    return larger


def table(steps: list[Step], cluster: Cluster) -> Iterator[str]:
    alone = cluster.seconds(steps, 1)
    yield "| Workers | Seconds | Efficiency | Coordinator alone, seconds | Longest stages |\n|" + " --- |" * 5
    for n_workers in (1, *WORKERS):
        serial, stages = 0.0, Counter()
        for step in steps:
            parts = cluster.parts(step, n_workers)
            serial += parts[0]
            stages[step.stage.rsplit("/", 1)[-1]] += sum(parts)
        longest = ", ".join(f"{stage} {seconds / stages.total():.0%}" for stage, seconds in stages.most_common(3))
        efficiency = alone / (n_workers * stages.total())
        yield f"| {n_workers:,} | {stages.total():,.0f} | {efficiency:.0%} | {serial:,.0f} | {longest} |"


def record(source: str, flags: list[str], n_workers: int, trace: Path) -> None:
    """On workers that have run the job once, so that the trace holds no imports and no compiling."""
    from distributed import LocalCluster

    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=n_workers, threads_per_worker=1, memory_limit=0, **places) as cluster:
        for _ in range(2):
            trace.unlink(missing_ok=True)
            with tempfile.TemporaryDirectory(dir=trace.parent) as store:
                command = [sys.executable, "-m", "rsdask", "run", source, store, "-q", *flags]
                command += ["--scheduler", cluster.scheduler_address]
                subprocess.run(command, env=os.environ | {"RSDASK_TRACE": str(trace)}, check=True, stdout=sys.stderr)


def check(source: str, folder: Path, flags: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    print("| Workers | Measured seconds | Replayed | Error |\n| --- | --- | --- | --- |")
    for n_workers in (1, 2):
        record(source, flags, n_workers, trace := folder / f"workers-{n_workers}.jsonl")
        measured = sum(step.seconds for step in read_trace(trace))
        replayed = THIS_MACHINE.seconds(read_trace(folder / "workers-1.jsonl"), n_workers)
        print(f"| {n_workers} | {measured:.1f} | {replayed:.1f} | {replayed / measured - 1:+.0%} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    checking, playing = commands.add_parser("check"), commands.add_parser("play")
    checking.add_argument("input")
    checking.add_argument("folder", type=Path)
    checking.add_argument("flags", nargs=argparse.REMAINDER)
    playing.add_argument("trace", type=Path)
    playing.add_argument("--rows", type=float, help="of the recorded run")
    playing.add_argument("--project", type=float, metavar="ROWS")
    playing.add_argument("--smaller", nargs=2, metavar=("TRACE", "ROWS"), help="the same job on fewer rows")
    for name, default in vars(Cluster()).items():
        playing.add_argument(f"--{name.replace('_', '-')}", type=float, default=default, help=f"default {default:g}")
    given = parser.parse_args()
    if given.command == "check":
        return check(given.input, given.folder, given.flags)
    if given.project and not given.rows:
        parser.error("--project needs --rows")
    steps, cluster = read_trace(given.trace), Cluster(*(getattr(given, name) for name in vars(Cluster())))
    print(
        f"Simulated: {cluster.bandwidth / 1e6:g} MB/s a connection, {cluster.store_bandwidth / 1e9:g} GB/s in all, "
        f"{cluster.latency * 1000:g} ms for a request and {cluster.dispatch * 1000:g} ms for a dispatch.\n"
    )
    print("The recorded run, replayed:\n", *table(steps, cluster), sep="\n")
    if given.project:
        smaller = (read_trace(Path(given.smaller[0])), float(given.smaller[1]) / given.rows) if given.smaller else ()
        larger = projected(steps, given.project / given.rows, *smaller)
        heading = f"\nA projection, not a measurement, from {given.rows:,.0f} to {given.project:,.0f} rows:\n"
        print(heading, *table(larger, cluster), sep="\n")


if __name__ == "__main__":
    main()
