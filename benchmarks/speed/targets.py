"""The comparisons. Each yields its targets as (what, measured, most allowed)."""

import subprocess
import tempfile
from collections.abc import Iterator

from benchmarks.speed.bench import RSDASK, Bench, Result

Target = tuple[str, float, float]
MILLION = 10**6
# The most that a run may take of FINCH's time, and the least ARI that it may have.
FINCH_RATIOS = {
    ("phrases", MILLION): 1.0,
    ("words", 342_918): 0.7,
    ("fashion", 70_000): 0.26,
    ("mix", MILLION): 0.63,
    ("embed", 500_000): 0.69,
}
_LEAST_ARI = {("fashion", 70_000): 0.49, ("mix", MILLION): 0.99, ("embed", 500_000): 0.99}
_RECALL, _FURTHER_RECALL = 0.97, 0.9


def _misses(name: str, result: Result) -> Iterator[Target]:
    yield f"{name}: nearest neighbours missed", 1 - result.recall, 1 - _RECALL
    yield f"{name}: of the 15 nearest, missed", 1 - result.further, 1 - _FURTHER_RECALL


def peers(bench: Bench) -> Iterator[Target]:
    """Beside the chosen peers, on the chosen workloads."""
    for workload in bench.workloads:
        path = bench.workload(*workload)
        runs = {note: bench.ours(path, note=note, **environment) for note, environment in bench.machines.items()}
        theirs = {name: bench.peer(path, name) for name in bench.peers}
        for note, ours in runs.items():
            name = f"{path.stem} {note}".strip()
            yield from _misses(name, ours)
            if workload in _LEAST_ARI:
                yield f"{name}: 1 - ARI", 1 - ours.ari, 1 - _LEAST_ARI[workload]
            if workload in FINCH_RATIOS and "FINCH" in theirs:
                yield f"{name} / FINCH", ours.seconds / theirs["FINCH"].seconds, FINCH_RATIOS[workload]


def descent(bench: Bench) -> Iterator[Target]:
    """Our whole run beside pynndescent's search alone, with the shorter lists if they reach the recall."""
    path = bench.workload("phrases", MILLION)
    name = "pynndescent" if bench.peer(path, "pynndescent").recall >= _RECALL else "pynndescent-20"
    for note, environment in bench.machines.items():
        ours = bench.ours(path, note=note, **environment)
        yield f"phrases {note} / {name}", ours.seconds / bench.peer(path, name).seconds, 0.8


def evoc(bench: Bench) -> Iterator[Target]:
    for workload in bench.workloads[:2]:
        path = bench.workload(*workload)
        yield f"{path.stem} / EVoC", bench.ours(path).seconds / bench.peer(path, "EVoC").seconds, 1.0


def memory(bench: Bench) -> Iterator[Target]:
    path, quarter = (bench.workload("phrases", n_rows) for n_rows in (MILLION, MILLION // 4))
    for note, environment in bench.machines.items():
        small, large = (bench.ours(rows, "--memory", "2GB", note=note, **environment) for rows in (quarter, path))
        tight, free = (bench.ours(path, *flags, note=note, **environment) for flags in (("--memory", "1GB"), ()))
        yield f"in 2GB {note}: 1M / 250k", large.seconds / small.seconds, 5
        yield f"in 2GB {note}: bytes moved / input", large.moved_bytes / path.stat().st_size, 6
        yield f"in 2GB {note}: scratch / input", large.info["peak_scratch_bytes"] / path.stat().st_size, 1
        yield f"in 1GB {note} / unlimited", tight.seconds / free.seconds, 1.5
        for gigabytes, result in ((2, large), (1, tight)):
            name, plan = f"in {gigabytes}GB {note}".strip(), result.plan
            yield f"{name}: peak / budget", result.peak_bytes / gigabytes / 1e9, 1
            yield f"{name}: plan's error on bytes", abs(plan["traffic_bytes"] / result.moved_bytes - 1), 0.3
            yield f"{name}: on scratch", abs(plan["scratch_bytes"] / result.info["peak_scratch_bytes"] - 1), 0.3
            yield from _misses(name, result)


def blocks(bench: Bench) -> Iterator[Target]:
    """As many blocks as a billion rows would have."""
    path = bench.workload("phrases", MILLION)
    whole, cut = bench.ours(path), bench.ours(path, "--block-rows", "18000")
    name = f"in {cut.level_one['blocks']} blocks"
    yield from _misses(name, cut)
    yield f"{name} / in one: products a row", cut.level_one["pairs"] / whole.level_one["pairs"], 1.5
    yield f"{name} / in one: CPU time", cut.cpu_seconds / whole.cpu_seconds, 1.5


def cluster(bench: Bench) -> Iterator[Target]:
    """Two worker processes of 1.5 GB on a standing Dask cluster, whose memory is not counted."""
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50, "memory_limit": "1.5GB"}
    path, small = bench.workload("phrases", MILLION), bench.workload("phrases", 20_000)
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as workers, tempfile.TemporaryDirectory() as folder:
        # A standing cluster has its libraries loaded.
        job = [str(small), folder, "--block-rows", "5000", "--scheduler", workers.scheduler_address]
        subprocess.run([*RSDASK, "run", *job], check=True, capture_output=True)
        result = bench.ours(path, note="(Dask)", scheduler=workers.scheduler_address)
    yield from _misses("on Dask", result)
    yield "on Dask / on threads", result.seconds / bench.ours(path).seconds, 1.5


def plane(bench: Bench) -> Iterator[Target]:
    """In few dimensions. Ward and Birch take too long on many rows."""
    for n_rows, names in ((20_000, ("Ward", "Birch")), (MILLION, ("genieclust",))):
        path = bench.workload("plane", n_rows)
        for name in names:
            yield f"{path.stem} / {name}", bench.ours(path).seconds / bench.peer(path, name).seconds, 1.0


COMPARISONS = {run.__name__: run for run in (peers, descent, evoc, memory, blocks, cluster, plane)}
RUN_ONCE = (evoc, blocks, cluster, plane)
