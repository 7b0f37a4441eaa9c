"""Agreement with known classes when nobody gives the count: the suggested cut beside Leiden's and EVoC's defaults.

    python -m benchmarks.quality_unaided [GROUP ...] [--no-peers]

Also what polishing adds at the true count, and how well strength tells the misplaced rows. All under graph linkage.
"""

import argparse
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.metrics.cluster import contingency_matrix

import rsdask
from benchmarks.datasets import EMBEDDINGS, Labelled, embedding, labelled, uci_sets, workload
from benchmarks.quality import other_real_sets
from benchmarks.quality_peers import DEFAULT_PEERS, as_points
from benchmarks.quality_shapes import shapes

OWN = ("suggested", "suggested, polished", "true K", "true K, polished", "strength AUC", "noise share")


def embeddings() -> Iterator[Labelled]:
    return map(embedding, EMBEDDINGS)


def few_classes() -> Iterator[Labelled]:
    """Random subsets of the classes, under a seed that was not used to choose any constant."""
    rng = np.random.default_rng(101)
    for data in embeddings():
        for count in (4, 8, 16) if data.n_classes > 16 else (4, 7):
            kept = np.isin(data.classes, rng.choice(data.n_classes, count, replace=False))
            yield labelled(f"{count} of {data.name}", data.rows[kept], data.classes[kept], data.metric)


def small_classes() -> Iterator[Labelled]:
    """A few random rows of each class, likewise; then classes of very unequal size."""
    rng = np.random.default_rng(102)
    for data in embeddings():
        members = [rng.permutation(np.flatnonzero(data.classes == one)) for one in range(data.n_classes)]
        for name, counts in (("5", [5]), ("20", [20]), ("3 to 100", [3, 6, 12, 25, 50, 100])):
            kept = np.concatenate([rows[: counts[at % len(counts)]] for at, rows in enumerate(members)])
            yield labelled(f"{name} each of {data.name}", data.rows[kept], data.classes[kept], data.metric)


def fashion_sample() -> Labelled:
    """Fashion-MNIST's test images."""
    data = workload("fashion", 70_000)
    return labelled("fashion, 10,000", data.rows[60_000:], data.classes[60_000:])


GROUPS: dict[str, Callable[[], Iterable[Labelled]]] = {
    "embeddings": embeddings,
    "few": few_classes,
    "small": small_classes,
    "real": lambda: [*other_real_sets(), fashion_sample()],
    "uci": uci_sets,
    "shapes": shapes,
    "fresh-shapes": lambda: shapes(103),
}


def own_scores(data: Labelled) -> tuple[list[int], list[float]]:
    tree = rsdask.cluster(data.rows, linkage="graph", metric=data.metric, scale="none")
    labels, strength = tree.labels(n_clusters=data.n_classes, strength=True)
    cuts = tree.labels(), tree.labels(polish=True), labels, tree.labels(n_clusters=data.n_classes, polish=True)
    # A row is misplaced if its class is not the commonest of its cluster.
    is_placed = contingency_matrix(labels, data.classes).argmax(axis=1)[labels] == data.classes
    auc = np.nan if is_placed.all() else roc_auc_score(is_placed, strength)
    return tree.suggested_cuts, [
        *(adjusted_rand_score(data.classes, cut) for cut in cuts),
        auc,
        np.mean(strength < 0.5),
    ]


def show(*cells: object) -> None:
    print("|", " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"{', '.join(GROUPS)}; by default all")
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no group is called {min(unknown)}")
    peers = {} if arguments.no_peers else DEFAULT_PEERS
    show("Set", "Suggested cuts", *OWN, *peers)
    show(*["---"] * (2 + len(OWN) + len(peers)))
    for group in arguments.groups or GROUPS:
        rows = []
        for data in GROUPS[group]():
            cuts, scores = own_scores(data)
            rows.append(
                [*scores, *(adjusted_rand_score(data.classes, peer(as_points(data))) for peer in peers.values())]
            )
            show(data.name, ", ".join(map(str, cuts)), *rows[-1])
        show(f"**{group}, mean**", "", *np.nanmean(rows, axis=0))


if __name__ == "__main__":
    main()
