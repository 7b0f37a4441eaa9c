"""Whether the default tree holds on data as it comes: with near copies, at any size, and cut into a few clusters.

    python -m benchmarks.quality_robustness [PART ...] [--data FOLDER]

Prints Markdown tables, each with its target. Large workloads are made in FOLDER, and kept there.
"""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

import rsdask
from benchmarks.datasets import EMBEDDINGS, Labelled, embedding, faces, uci, with_near_copies
from benchmarks.quality import print_table
from benchmarks.quality_unaided import fashion_sample
from benchmarks.workloads import save_workload

# The copies of each chosen row, and their noise as a share of the rows' deviation. A fifth more rows in all.
COPIES = ((30, 1e-6), (30, 1e-2), (30, 0.1), (4, 1e-3), (4, 0.1))
TILES = (15_000, 150_000, 1_500_000)


def scores(data: Labelled, rows: np.ndarray | Path) -> np.ndarray:
    """ARI of the suggested cut and at the true count, on the set's own rows, which come first; and the suggestion."""
    tree = rsdask.cluster(rows, metric=data.metric, linkage="graph")
    cuts = tree.labels(), tree.labels(n_clusters=data.n_classes)
    return np.array([*(adjusted_rand_score(data.classes, cut[: len(data.classes)]) for cut in cuts), cuts[0].max() + 1])


def real_sets() -> Iterator[Labelled]:
    yield from map(embedding, EMBEDDINGS)
    yield from (uci("optdigits"), uci("mfeat-fourier"), faces(), fashion_sample())


def near_copies(folder: Path) -> None:
    table, least = [], np.ones(2)
    for data in real_sets():
        # Always as floats, so that the copies alone differ.
        clean, cells = scores(data, data.rows.astype(np.float32))[:2], []
        for each, noise in COPIES:
            kept = scores(data, with_near_copies(data.rows, len(data.rows) // 5 // each, each, noise)[0])[:2] / clean
            cells.append("{:.2f}, {:.2f}".format(*kept))
            least = np.minimum(least, kept)
        table.append([data.name, "{:.2f}, {:.2f}".format(*clean), *cells])
    print("Share of the ARI kept with a fifth more rows as near copies: suggested cut, true count.\n")
    print_table(["Set", "ARI without", *(f"{each} each, noise {noise:g}" for each, noise in COPIES)], table)
    print("Least: {:.2f}, {:.2f}. Target: 0.9.\n".format(*least))


def saved(folder: Path, name: str, n_rows: int, stem: str) -> Path:
    if not (path := folder / f"{stem}.npy").with_suffix(".labels.npy").exists():
        save_workload(name, n_rows, path)
    return path


def sizes(folder: Path) -> None:
    table, one = [], embedding("clinc150")
    for n_rows in TILES:
        path = saved(folder, "tiles", n_rows, f"tiles{n_rows // 1000}")
        data = replace(one, classes=np.load(path.with_suffix(".labels.npy")))
        suggested, counted, count = scores(data, path)
        table.append([f"{n_rows:,}", f"{data.n_classes:,}", f"{count:,.0f}", f"{suggested:.3f}", f"{counted:.3f}"])
    print_table(["tiles", "Classes", "Suggested", "ARI there", "At the true count"], table)
    print("Target: every size within 0.02 of the first.\n")


def overview(folder: Path) -> None:
    domains, table = embedding("clinc150", "domain"), []
    for name, rows in (("clinc150", domains.rows), ("words", saved(folder, "words", 10**6, "words"))):
        labels = rsdask.cluster(rows, metric="cosine", linkage="graph").labels(n_clusters=10)
        agreement = f"{adjusted_mutual_info_score(domains.classes, labels):.2f}" if name == "clinc150" else "-"
        table.append([name, f"{np.bincount(labels).max() / len(labels):.0%}", agreement])
    print_table(["Ten clusters of", "Rows in the largest", "AMI with the domains"], table)
    print("Targets: under 40% of words; an AMI of 0.51, which is that of k-means.\n")


PARTS = {"copies": near_copies, "sizes": sizes, "overview": overview}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default all")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="by default a temporary one")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        for part in arguments.parts or PARTS:
            PARTS[part](arguments.data or Path(folder))


if __name__ == "__main__":
    main()
