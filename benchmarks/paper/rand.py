"""Rand index against K on the eight UCI sets, beside the paper's baselines."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.metrics import rand_score

import rsdask
from benchmarks.datasets import UCI_SCALING, Labelled, uci_sets
from benchmarks.paper import baselines
from benchmarks.paper.page import COLOURS, picture, table, verdict

COUNTS = range(2, 31)
READING_ERROR = 0.01
# K and Rand index at the level that the paper's Figure 3 marks, read from the plot.
PUBLISHED = {
    "iris": (3, 0.958),
    "wine": (5, 0.734),
    "ecoli": (3, 0.876),
    "dermatology": (6, 0.913),
    "glass": (14, 0.727),
    "mfeat-fourier": (10, 0.896),
    "optdigits": (18, 0.948),
    "synthetic-control": (11, 0.903),
}
Curve = dict[int, float]


def curve(data: Labelled, labellings: list[np.ndarray]) -> Curve:
    return dict(sorted((len(np.unique(labels)), rand_score(data.classes, labels)) for labels in labellings))


def measure(data: Labelled) -> tuple[Curve, dict[str, Curve]]:
    """The Rand index of our levels, and of every method by K."""
    tree = rsdask.cluster(data.rows, search="exact", linkage="midpoint")
    levels = curve(data, [tree.labels(level=level) for level in range(1, len(tree.n_clusters) + 1)])
    curves = {"RS": curve(data, [tree.labels(n_clusters=count) for count in COUNTS])}
    return levels, curves | {name: curve(data, run(data.rows, COUNTS)) for name, run in baselines.BASELINES.items()}


def plot(results: dict[str, tuple[Curve, dict[str, Curve]]]) -> Figure:
    figure = Figure(figsize=(12, 6), layout="constrained")
    for axes, (name, (levels, curves)) in zip(figure.subplots(2, 4).flat, results.items(), strict=True):
        for method, scores in curves.items():
            width = 2 if method == "RS" else 1
            axes.plot(list(scores), list(scores.values()), color=COLOURS[method], linewidth=width, label=method)
        shown = {count: score for count, score in levels.items() if count in COUNTS}
        axes.plot(list(shown), list(shown.values()), "o", color=COLOURS["RS"], label="RS levels")
        axes.plot(*PUBLISHED[name], "k+", markersize=14, label="the paper's RS level")
        best = max(max(scores.values(), default=0) for scores in curves.values())
        axes.set(title=name, ylim=(best - 0.3, min(1, best + 0.03)))
    figure.supxlabel("clusters, K")
    figure.supylabel("Rand index")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    return figure


def level_row(name: str, levels: Curve) -> list[str]:
    count, score = PUBLISHED[name]
    ours = min(levels, key=lambda k: abs(k - count))
    met = abs(ours - count) <= 1 and levels[ours] >= score - READING_ERROR
    return [name, UCI_SCALING[name], f"{count}, {score:.3f}", f"{ours}, {levels[ours]:.3f}", verdict(met)]


def best_row(name: str, curves: dict[str, Curve]) -> list[str]:
    best = [max(((score, count) for count, score in scores.items()), default=(0, 0)) for scores in curves.values()]
    cells = [f"{score:.3f} ({count})" if count else "none" for score, count in best]
    return [name, *(f"**{cell}**" if pair == max(best) else cell for cell, pair in zip(cells, best, strict=True))]


def section(images: Path) -> str:
    results = {data.name: measure(data) for data in uci_sets()}
    wins = sum(best_row(name, curves)[1].startswith("**") for name, (_, curves) in results.items())
    return f"""## Rand index against K

The paper marks one level of each set. Ours is the level with the nearest K; it counts as met if K is within one
and the Rand index is at most {READING_ERROR} lower. The paper does not say how it scaled the features, so each set has
the scaling that comes closest, which favours RS; every method gets the same rows.

{table(["Set", "Scaling", "Paper: K, Rand", "rsdask: K, Rand", ""], (level_row(n, r[0]) for n, r in results.items()))}

{picture(plot(results), images / "paper-rand.png", "Rand index against K on eight sets, for five methods")}

The best Rand index of each method from K = {COUNTS[0]} to {COUNTS[-1]}, with its K. RS is the best on {wins} of the \
{len(results)} sets.

{table(["Set", *COLOURS], (best_row(name, curves) for name, (_, curves) in results.items()))}

The paper's settings for the baselines are not known. Ours are the same on every set:

- Group average is SciPy's.
- CURE has {baselines.CURE_POINTS} representatives and shrinks them by {baselines.CURE_SHRINK}, without outlier removal.
  That leaves it one giant cluster on the two sets of digits.
  It is written here, because pyclustering's needs a whole run for each K.
- Affinity propagation is scikit-learn's, at {len(baselines.AFFINITY_PREFERENCES)} preferences, so it has fewer values \
of K to choose from.
  On larger sets its exemplars come from {baselines.AFFINITY_ROWS:,} sampled rows.
- Density peaks is pydpc's, with {baselines.PEAK_NEIGHBOURS:.0%} of the rows as neighbours.
"""
