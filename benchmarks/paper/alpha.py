"""Sensitivity to alpha: the best Rand index over the levels."""

from pathlib import Path

from matplotlib.figure import Figure
from sklearn.metrics import rand_score

import rsdask
from benchmarks.datasets import Labelled, uci_sets
from benchmarks.paper.page import picture, table, verdict

ALPHAS = (1.1, 1.3, 1.5, 1.7, 2.0, 2.5, 3.0, 4.0)
DEFAULT = 1.5
NEARLY = 0.01


def best_level(data: Labelled, alpha: float) -> float:
    tree = rsdask.cluster(data.rows, alpha=alpha, search="exact", linkage="midpoint")
    return max(rand_score(data.classes, tree.labels(level=level)) for level in range(1, len(tree.n_clusters) + 1))


def row(name: str, scores: dict[float, float]) -> list[str]:
    best = max(scores, key=lambda alpha: (scores[alpha], alpha == DEFAULT))
    met = scores[DEFAULT] >= scores[best] - NEARLY
    return [name, f"{scores[DEFAULT]:.3f}", f"{scores[best]:.3f} ({best})", f"{min(scores.values()):.3f}", verdict(met)]


def section(images: Path) -> str:
    results = {data.name: {alpha: best_level(data, alpha) for alpha in ALPHAS} for data in uci_sets()}
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    axes.axvline(DEFAULT, color="0.7", linestyle=":")
    for name, scores in results.items():
        axes.plot(ALPHAS, list(scores.values()), "o-", markersize=4, label=name)
    axes.set(xlabel="alpha", ylabel="best Rand index over the levels")
    figure.legend(loc="outside right center", frameon=False)
    return f"""## Sensitivity to alpha

The paper finds {DEFAULT} best or nearly so on all eight sets. Here "nearly" means within {NEARLY} of the best alpha
from {ALPHAS[0]} to {ALPHAS[-1]}.

{table(["Set", f"Rand at {DEFAULT}", "Best (alpha)", "Worst", ""], (row(*result) for result in results.items()))}

{picture(figure, images / "paper-alpha.png", "Best Rand index against alpha on eight sets")}
"""
