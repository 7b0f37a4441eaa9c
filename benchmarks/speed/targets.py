"""The comparisons. Each yields its targets as (what, measured, most allowed)."""

import contextlib
import platform
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.datasets import shared_file
from benchmarks.speed.bench import Bench, Result, metric_of

Target = tuple[str, float, float]
MILLION = 10**6
# The most that graph linkage may take of FINCH's time, and the least ARI that it may have.
FINCH_RATIOS = {("fashion", 70_000): 0.4, ("mix", MILLION): 0.9, ("embed", 500_000): 1.0}
_LEAST_ARI = {("fashion", 70_000): 0.49, ("mix", MILLION): 0.99, ("embed", 500_000): 0.99}


def _misses(name: str, result: Result, allowed: float = 0.02) -> Target:
    assert result.recall is not None
    return f"{name}: share of neighbours missed", 1 - result.recall, allowed


def _within(name: str, result: Result, gigabytes: int) -> Iterator[Target]:
    assert result.peak_bytes is not None
    yield f"{name}: peak / budget", result.peak_bytes / (gigabytes * 1e9), 1.0
    yield _misses(name, result)


def peers(bench: Bench) -> Iterator[Target]:
    """Graph linkage beside the chosen peers, on the chosen workloads."""
    for workload in bench.workloads:
        path = bench.workload(*workload)
        ours = bench.ours(path, "--linkage", "graph", "--metric", metric_of(path))
        theirs = {name: bench.peer(path, name) for name in bench.peers}
        yield _misses(f"{path.stem}, graph", ours)
        if workload in _LEAST_ARI:
            yield f"{path.stem}, graph: 1 - ARI", 1 - (ours.ari or 0), 1 - _LEAST_ARI[workload]
        if workload in FINCH_RATIOS and "FINCH" in theirs:
            yield f"{path.stem}, graph / FINCH", ours.seconds / theirs["FINCH"].seconds, FINCH_RATIOS[workload]


def first_runs(bench: Bench) -> Iterator[Target]:
    """With empty compile caches."""
    iris, fashion = shared_file("data/uci/iris.csv"), bench.workload("fashion", 70_000)
    with tempfile.TemporaryDirectory() as cache:
        yield "iris, first run: seconds", bench.ours(iris, note="(first run)", NUMBA_CACHE_DIR=f"{cache}/1").seconds, 15
        ours = bench.ours(fashion, note="(first run)", NUMBA_CACHE_DIR=f"{cache}/2")
        finch = bench.peer(fashion, "FINCH", "(first run)", NUMBA_CACHE_DIR=f"{cache}/3")
    yield "fashion, first run / FINCH's", ours.seconds / finch.seconds, 0.2


def small(bench: Bench) -> Iterator[Target]:
    yield "iris: seconds", bench.ours(shared_file("data/uci/iris.csv")).seconds, 2
    path = bench.workload("fashion", 70_000)
    ours = bench.ours(path)
    yield "fashion / FINCH", ours.seconds / bench.peer(path, "FINCH").seconds, 0.5
    yield _misses("fashion", ours)
    path = bench.workload("plane", MILLION)
    ours = bench.ours(path)
    yield "plane 1M / genieclust", ours.seconds / bench.peer(path, "genieclust").seconds, 1.0


def classics(bench: Bench) -> Iterator[Target]:
    """Ward needs memory for all pairs, so these run on few rows."""
    path = bench.workload("plane", 20_000)
    ours = bench.ours(path)
    for name in ("Ward", "Birch"):
        yield f"plane 20k / {name}", ours.seconds / bench.peer(path, name).seconds, 1.0


def mix(bench: Bench) -> Iterator[Target]:
    path = bench.workload("mix", MILLION)
    ours, low, finch = bench.ours(path), bench.ours(path, "--effort", "low"), bench.peer(path, "FINCH")
    yield "mix 1M / FINCH", ours.seconds / finch.seconds, 1.0
    yield _misses("mix 1M", ours)
    yield "mix 1M, low effort / FINCH", low.seconds / finch.seconds, 0.5
    yield _misses("mix 1M, low effort", low, 1 - (finch.recall or 0))
    yield "mix 1M / pynndescent k=12", ours.seconds / bench.peer(path, "pynndescent k=12").seconds, 1.0
    limited = bench.ours(path, "--memory", "1GB")
    yield "mix 1M in 1GB / unconstrained", limited.seconds / ours.seconds, 2.5
    yield from _within("mix 1M in 1GB", limited, 1)


def graph(bench: Bench) -> Iterator[Target]:
    path = bench.workload("mix", MILLION)
    ours, peer = bench.ours(path, "--linkage", "graph"), bench.peer(path, "pynndescent")
    yield "mix 1M, graph / pynndescent k=15", ours.seconds / peer.seconds, 1.3
    yield from _within("mix 1M, graph in 1GB", bench.ours(path, "--linkage", "graph", "--memory", "1GB"), 1)


def large_mix(bench: Bench) -> Iterator[Target]:
    base = bench.ours(bench.workload("mix", MILLION), "--memory", "1GB")
    large = bench.ours(bench.workload("mix", 10 * MILLION), "--memory", "2GB")
    yield "mix 10M in 2GB / 1M in 1GB", large.seconds / base.seconds, 13
    yield from _within("mix 10M in 2GB", large, 2)


def large_plane(bench: Bench) -> Iterator[Target]:
    base = bench.ours(bench.workload("plane", MILLION))
    large = bench.ours(bench.workload("plane", 100 * MILLION), "--memory", "6GB")
    yield "plane 100M in 6GB / 1M", large.seconds / base.seconds, 150
    yield from _within("plane 100M in 6GB", large, 6)


def avx2(bench: Bench) -> Iterator[Target]:
    """Both programs compiled as for a processor without AVX-512. Their first round compiles."""
    if platform.machine() == "x86_64":
        older = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma", "OPENBLAS_CORETYPE": "Haswell"}
        for name, n_rows, most in (("fashion", 70_000, 0.5), ("mix", MILLION, 1.0)):
            path = bench.workload(name, n_rows)
            ours, finch = bench.ours(path, note="(AVX2)", **older), bench.peer(path, "FINCH", "(AVX2)", **older)
            yield f"{name} / FINCH, with AVX2 alone", ours.seconds / finch.seconds, most


def blocks(bench: Bench) -> Iterator[Target]:
    """Block sizes that give about 8, 64 and 512 blocks."""
    for block_rows in (160_000, 26_000, 14_300):
        result = bench.ours(bench.workload("mix", MILLION), "--block-rows", str(block_rows))
        yield _misses(f"mix 1M in {result.level_one['blocks']} blocks", result)


@contextlib.contextmanager
def _cluster(n_workers: int) -> Iterator[str]:
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=n_workers, threads_per_worker=1, **local) as cluster, Client(cluster):
        # A standing cluster has its libraries loaded.
        with tempfile.TemporaryDirectory() as folder:
            job = [str(shared_file("data/uci/optdigits.csv")), folder, "--search", "cells", "--block-rows", "1000"]
            command = [sys.executable, "-m", "rsdask", "run", *job, "--scheduler", cluster.scheduler_address]
            subprocess.run(command, check=True, capture_output=True)
        yield cluster.scheduler_address


def workers(bench: Bench) -> Iterator[Target]:
    """One-core worker processes of a separate cluster, whose memory is not counted."""
    seconds = []
    for n_workers in (1, 2):
        with _cluster(n_workers) as address:
            path, note = bench.workload("mix", MILLION), f"(cluster of {n_workers})"
            seconds.append(bench.ours(path, "--block-rows", "50000", note=note, scheduler=address).seconds)
    yield "two workers / one", seconds[1] / seconds[0], 1 / 1.7


COMPARISONS = {
    run.__name__.replace("_", "-"): run
    for run in (peers, small, classics, mix, graph, blocks, workers, avx2, large_mix, large_plane, first_runs)
}
RUN_ONCE = (classics, blocks, large_mix, large_plane, first_runs)
