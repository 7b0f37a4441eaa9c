"""The plot of time and memory against rows."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.speed.bench import Bench

_SERIES = {
    "mix (128 features)": ("mix", {10**4: None, 10**5: None, 10**6: "1GB", 10**7: "2GB"}),
    "plane (2 features)": ("plane", {10**4: None, 10**5: None, 10**6: None, 10**7: None, 10**8: "6GB"}),
}


def plot_growth(bench: Bench, target: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    times, peaks = figure.subplots(1, 2)
    for label, (name, budgets) in _SERIES.items():
        results = [
            bench.ours(bench.workload(name, n_rows), *(("--memory", budget) if budget else ()))
            for n_rows, budget in budgets.items()
        ]
        times.loglog(list(budgets), [result.seconds for result in results], "o-", label=label)
        peaks.loglog(list(budgets), [(result.peak_bytes or 0) / 1e9 for result in results], "o-")
        for (n_rows, budget), result in zip(budgets.items(), results, strict=True):
            if budget:
                place = {"xytext": (-6, 4), "textcoords": "offset points", "ha": "right", "fontsize": 8}
                peaks.annotate(f"--memory {budget}", (n_rows, (result.peak_bytes or 0) / 1e9), **place)
    times.set(xlabel="rows", ylabel="seconds, whole process")
    peaks.set(xlabel="rows", ylabel="peak memory, GB")
    times.legend(frameon=False)
    figure.savefig(target, dpi=100)
