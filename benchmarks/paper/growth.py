"""CPU time against the number of random rows, with fitted exponents."""

import platform
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import rsdask
from benchmarks.paper import baselines
from benchmarks.paper.page import COLOURS, picture, table, verdict
from rsdask.runtime.machine import available_cores

PAPER_SIZES = (2000, 4000, 8000, 16000, 32000)
LARGE_SIZES = (32000, 64000, 128000, 256000, 512000, 1024000)
# Dimensions, effort, the larger sizes and the line's style.
RUNS = ((2, "normal", LARGE_SIZES, "o-"), (32, "normal", LARGE_SIZES[:4], "s--"), (32, "low", LARGE_SIZES[:4], "^:"))
BASELINE_SIZES = (500, 1000, 2000, 4000)
TARGET = 1.15
CPU_INFO = Path("/proc/cpuinfo")
Method = Callable[[np.ndarray], object]


def cpu_seconds(method: Method, sizes: Sequence[int], dimensions: int) -> dict[int, float]:
    """Short runs are repeated and the least time kept, which also leaves out imports and compilation."""
    times = {}
    for size in sizes:
        rows = np.random.default_rng(size).random((size, dimensions))
        runs: list[float] = []
        while len(runs) < (2 if size == sizes[0] else 1) or (sum(runs) < 1 and len(runs) < 5):
            start = time.process_time()
            method(rows)
            runs.append(time.process_time() - start)
        times[size] = min(runs)
    return times


def exponent(times: dict[int, float]) -> float:
    """The slope of the least-squares line through log time against log size."""
    return float(np.polyfit(np.log(list(times)), np.log(list(times.values())), 1)[0])


def hardware() -> str:
    names = re.findall(r"model name\s*: (.*)", CPU_INFO.read_text()) if CPU_INFO.exists() else []
    return f"{available_cores()} cores of {names[0] if names else platform.machine()}"


def row(name: str, times: dict[int, float], recall: float | None = None) -> list[str]:
    slope = exponent(times)
    ours = ["", ""] if recall is None else [f"{recall:.2f}", verdict(slope <= TARGET)]
    return [name, f"{min(times):,} to {max(times):,}", f"{times[max(times)]:.2f}", f"{slope:.2f}", *ours]


def time_rsdask(sizes: Sequence[int], dimensions: int, effort: str) -> tuple[dict[int, float], dict[int, float]]:
    """CPU seconds and sampled recall, by size."""
    trees = {}
    times = cpu_seconds(
        lambda rows: trees.update({len(rows): rsdask.cluster(rows, effort=effort, linkage="midpoint")}),
        sizes,
        dimensions,
    )
    return times, {size: tree.info()["recall"] for size, tree in trees.items()}


def section(images: Path) -> str:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    rows = [["The paper's RS", "up to 32,000", "about 200", "1.65", "", ""]]
    axes.loglog(PAPER_SIZES, 200 * (np.array(PAPER_SIZES) / 32000) ** 1.65, "k:", label="the paper's RS (its fit)")
    for dimensions, effort, large, style in RUNS:
        name = f"rsdask, {dimensions}-d" + f", effort {effort}" * (effort != "normal")
        times, recalls = time_rsdask(sorted({*PAPER_SIZES, *large}), dimensions, effort)
        axes.loglog(list(times), list(times.values()), style, color=COLOURS["RS"], label=name)
        rows += [row(name, {size: times[size] for size in sizes}, recalls[sizes[-1]]) for sizes in (PAPER_SIZES, large)]
    methods: dict[str, Method] = {
        name: lambda points, run=run: run(points, [10]) for name, run in baselines.BASELINES.items()
    }
    methods["affinity propagation"] = baselines.affinity_model
    for name, method in methods.items():
        times = cpu_seconds(method, BASELINE_SIZES[:-1] if name == "affinity propagation" else BASELINE_SIZES, 2)
        axes.loglog(list(times), list(times.values()), ".-", color=COLOURS[name], label=f"{name}, 2-d")
        rows.append(row(f"{name}, 2-d", times))
    axes.set(xlabel="rows", ylabel="CPU seconds")
    figure.legend(loc="outside right center", frameon=False)
    return f"""## CPU time against n

Uniform random rows; CPU time of all threads, without compilation, on {hardware()}. The paper's times come
from other hardware, so compare the exponents only. The aim is {TARGET} or less. Fixed costs flatten the curve at the
paper's sizes, so a second fit covers larger ones.

Uniform rows in 32 dimensions are our worst case. They have no structure for a neighbour search to use, so keeping
recall up takes more comparisons for each row as the rows grow. `--effort low` caps those, and recall falls instead.

{table(["Method", "Rows", "CPU seconds at the most rows", "Exponent", "Recall at the most rows", ""], rows)}

{picture(figure, images / "paper-time.png", "CPU time against rows on logarithmic axes")}
"""
