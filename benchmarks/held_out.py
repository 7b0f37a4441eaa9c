"""Do rows that were held out and then assigned score as well as those that were clustered?

    python -m benchmarks.held_out

Graph linkage, cut at the true number of classes. Each fold is held out in turn; the figures are means over folds.
"""

import argparse

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import StratifiedKFold

import rsdask
from benchmarks import datasets


def fold_scores(data: datasets.Labelled, kept: np.ndarray, held: np.ndarray) -> tuple[float, float, bool]:
    """ARI of the clustered rows, ARI of the assigned ones, and whether stored rows got their own labels back."""
    tree = rsdask.cluster(data.rows[kept], linkage="graph", metric=data.metric)
    clustered = adjusted_rand_score(data.classes[kept], tree.labels(n_clusters=data.n_classes))
    assigned = adjusted_rand_score(data.classes[held], tree.assign(data.rows[held], n_clusters=data.n_classes))
    return clustered, assigned, np.array_equal(tree.assign(data.rows[kept], level=1), tree.labels(level=1))


def report(data: datasets.Labelled, n_folds: int, n_used: int) -> None:
    folds = list(StratifiedKFold(n_folds, shuffle=True, random_state=0).split(data.rows, data.classes))[:n_used]
    clustered, assigned, own = np.mean([fold_scores(data, *fold) for fold in folds], axis=0)
    print(f"| {data.name} | {clustered:.3f} | {assigned:.3f} | {assigned - clustered:+.3f} | {own == 1} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="only the UCI sets")
    arguments = parser.parse_args()
    print("| Set | Clustered | Held out | Difference | Own labels back |\n| --- | --- | --- | --- | --- |")
    for data in datasets.uci_sets():
        report(data, 5, 5)
    if not arguments.small:
        report(datasets.workload("fashion", 70_000), 7, 1)


if __name__ == "__main__":
    main()
