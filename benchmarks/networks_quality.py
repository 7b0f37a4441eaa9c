"""AMI at the true K on labelled networks, and the suggested cut's modularity, beside igraph's default Leiden."""

import random
from collections.abc import Iterator

import numpy as np
from sklearn.metrics import adjusted_mutual_info_score

import rsdask
from benchmarks.networks_data import as_igraph, large_lfr, lfr, real_classes, real_network
from benchmarks.paper.page import table
from rsdask.network.scores import score_partition

SEEDS = range(3)
COLUMNS = ("graph", "Leiden", "suggested cut", "written", "reversed", "modularity: suggested", "modularity: Leiden")


def labelled_networks() -> Iterator[tuple[str, list]]:
    """Each with a graph and its classes for every seed."""
    for name in ("football", "eu-core"):
        yield name, [(real_network(name), real_classes(name))] * len(SEEDS)
    for n_nodes, sizes in ((1000, (20, 100)), (3000, (100, 500))):
        for mixing in (0.1, 0.3, 0.5):
            yield f"LFR {n_nodes:,}, mu {mixing}", [lfr(n_nodes, mixing, sizes, 10 + seed) for seed in SEEDS]
    yield "LFR-like 4,000, mu 0.5", [large_lfr(40_000, 0.5, 10 + seed) for seed in SEEDS]


def scores(graph, classes: np.ndarray, seed: int) -> list[float]:
    def tree(**options):
        return rsdask.cluster(graph, network=True, seed=seed, **options)

    random.seed(seed)  # igraph draws from Python's generator
    leiden = np.array(as_igraph(graph).community_leiden("modularity").membership)
    linked, n_classes = tree(linkage="graph"), len(set(classes))
    papers = [
        tree(linkage="midpoint", commute_order=order).labels(n_clusters=n_classes) for order in ("written", "reversed")
    ]
    found = [linked.labels(n_clusters=n_classes), leiden, linked.labels(), *papers]
    modularities = [score_partition(graph, labels).modularity for labels in (linked.labels(), leiden)]
    return [adjusted_mutual_info_score(classes, labels) for labels in found] + modularities


def main() -> None:
    rows = {
        name: np.mean([scores(*case, seed) for case, seed in zip(cases, SEEDS, strict=True)], axis=0)
        for name, cases in labelled_networks()
    }
    rows["mean"] = np.mean(list(rows.values()), axis=0)
    print(table(["Network", *COLUMNS], ([name, *(f"{value:.3f}" for value in row)] for name, row in rows.items())))


if __name__ == "__main__":
    main()
