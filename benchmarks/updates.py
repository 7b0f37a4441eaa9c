"""How updates compare with rebuilds.

    python -m benchmarks.updates time ROWS.npy [--metric cosine] [--folder SCRATCH]
    python -m benchmarks.updates nights TABLE.parquet ...
    python -m benchmarks.updates births TABLE.parquet ...

A table has the columns id, label and embedding. `python -m benchmarks.faults --only kill-update` has the kills.
"""

import argparse
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from sklearn.metrics import adjusted_rand_score

import rsdask
from benchmarks.measure import measure

NIGHTS, TOPICS, TOPIC_ROWS = 30, 10, 100


def time_updates(path: str, metric: str, folder: Path) -> None:
    """Whole commands, with the kernels compiled. The rebuild is the run on 99% of the rows, with a copy of them."""
    rows, random = np.load(path, mmap_mode="r"), np.random.default_rng(0)
    is_new, store = random.random(len(rows)) < 0.01, folder / "tree"
    np.save(folder / "old.npy", rows[~is_new]), np.save(folder / "new.npy", rows[is_new])
    np.savetxt(folder / "gone.txt", random.choice(len(rows), len(rows) // 100, replace=False), "%d")
    print("| Command | Seconds | CPU seconds | Of a rebuild's | Slowest stages, CPU seconds |\n|" + " --- |" * 5)
    rebuild = None
    for name, arguments in {
        "rebuild": ["run", folder / "old.npy", store, "--metric", metric, "--copy-input"],
        "add 1%": ["update", store, folder / "new.npy"],
        "delete 1%": ["update", store, "--delete", folder / "gone.txt"],
    }.items():
        before = sum(os.times()[2:4])
        seconds = measure([sys.executable, "-m", "rsdask", *map(str, arguments)]).seconds
        cpu = sum(os.times()[2:4]) - before
        rebuild = rebuild or cpu
        stages = {stage: sum(spent.values()) for stage, spent in rsdask.open(store).info()["stage_cpu_seconds"].items()}
        slowest = ", ".join(f"{stage} {spent:.1f}" for stage, spent in Counter(stages).most_common(10))
        print(f"| {name} | {seconds:.1f} | {cpu:.1f} | {cpu / rebuild:.2f} | {slowest} |", flush=True)


def recall(tree: rsdask.Hierarchy, vectors: np.ndarray) -> float:
    """Of the 15 nearest, for 1,000 rows."""
    points = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    graph, rows = tree.neighbours(), np.random.default_rng(0).choice(len(points), 1000, replace=False)
    distances = 1 - points[rows] @ points.T
    radii = np.sort(distances, axis=1)[:, 15] + 1e-5
    return (
        np.mean([np.sum(own[graph[row].indices] <= r) for row, own, r in zip(rows, distances, radii, strict=True)]) / 15
    )


def nights(table: object, name: str) -> None:
    """From half of the rows to all, while a tenth of all are deleted."""
    random, labels = np.random.default_rng(1), table["label"].to_numpy()
    order, rows = random.permutation(len(table)), table.select(["id", "embedding"])
    held, moved = order[: len(order) // 2], []
    tree = rsdask.cluster(rows.take(held), metric="cosine")
    for new in np.array_split(order[len(held) :], NIGHTS):
        stays = np.ones(len(held), bool)
        stays[random.choice(len(held), len(order) // 10 // NIGHTS, replace=False)] = False
        before, tree = tree.labels()[stays], tree.update(rows.take(new), tree.ids()[~stays])
        held = np.append(held[stays], new)
        moved.append(np.mean(before != tree.labels()[: len(before)]))
    trees = tree, rsdask.cluster(rows.take(held), metric="cosine")
    vectors = np.stack(table["embedding"].take(held).to_numpy()).astype(np.float32)
    cells = [
        " / ".join(f"{adjusted_rand_score(labels[held], one.labels()):.3f}" for one in trees),
        " / ".join(f"{recall(one, vectors):.4f}" for one in trees),
        " / ".join(str(one.suggested_clusters) for one in trees),
        *(f"{figure(moved):.2%}" for figure in (np.median, np.mean, max)),
        str(sum(share < 0.01 for share in moved)),
    ]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def births(table: object, name: str) -> None:
    """Each night brings one held-out label's rows, and twice as many others. Half of them must be in a new cluster."""
    random, labels = np.random.default_rng(1), np.unique(table["label"].to_numpy(), return_inverse=True)[1]
    order, rows = random.permutation(len(table)), table.select(["id", "embedding"])
    topics = random.choice(np.flatnonzero(np.bincount(labels) >= TOPIC_ROWS), TOPICS, replace=False)
    first, *others = np.split(order[~np.isin(labels[order], topics)], -2 * TOPIC_ROWS * np.arange(TOPICS, 0, -1))
    tree, n_born, n_false = rsdask.cluster(rows.take(first), metric="cosine"), 0, 0
    for topic, usual in zip(topics, others, strict=True):
        tree = tree.update(rows.take(np.append(usual, order[labels[order] == topic][:TOPIC_ROWS])))
        shares = [np.mean(tree.labels()[-TOPIC_ROWS:] == born["cluster"]) for born in tree.changes["born"]]
        n_born, n_false = n_born + (max(shares, default=0) >= 0.5), n_false + shares.count(0)
    print(f"| {name} | {n_born} of {TOPICS} | {n_false} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("test", choices=("time", "nights", "births"))
    parser.add_argument("paths", nargs="+")
    parser.add_argument("--metric", default="cosine")
    parser.add_argument("--folder", help="where the stores go; it needs three times the rows' size")
    arguments = parser.parse_args()
    headings = {
        "nights": "ARI / rebuild's | Recall / rebuild's | Clusters / rebuild's | Moved: median | mean | most | Quiet",
        "births": "Born that night | Born without a row of the topic",
    }
    if heading := headings.get(arguments.test):
        print(f"| Data | {heading} |\n|{' --- |' * (heading.count('|') + 2)}")
    for path in arguments.paths:
        if heading:
            (nights if arguments.test == "nights" else births)(pq.read_table(path), Path(path).stem)
            continue
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            time_updates(path, arguments.metric, Path(folder))


if __name__ == "__main__":
    main()
