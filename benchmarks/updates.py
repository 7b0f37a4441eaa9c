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
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

import rsdask
from benchmarks.measure import measure

NIGHTS, TOPICS, TOPIC_ROWS = 30, 10, 100


def _timed(arguments: list[object], before: str = "") -> tuple[float, float]:
    """The CPU seconds and the seconds of a whole command."""
    started, program = sum(os.times()[2:4]), f"{before}from rsdask.cli import main; raise SystemExit(main())"
    seconds = measure([sys.executable, "-c", program, *map(str, arguments)]).seconds
    return sum(os.times()[2:4]) - started, seconds


def time_updates(path: str, metric: str, folder: Path) -> None:
    """The rebuild is the run on 97% of the rows. Each update follows the last. Run it twice if it compiles."""
    rows, random = np.load(path, mmap_mode="r"), np.random.default_rng(0)
    night, store = random.integers(100, size=len(rows)), folder / "0"
    for name, taken in {"old": night > 2, "new": night == 0, "next": night == 1, "later": night == 2}.items():
        np.save(folder / f"{name}.npy", rows[taken])
    np.savetxt(folder / "gone.txt", random.choice(np.count_nonzero(night > 2), len(rows) // 100, replace=False), "%d")
    print("| Command | Seconds | Of a rebuild's | CPU seconds | Of a rebuild's | Dearest stages |\n|" + " --- |" * 6)
    whole = _timed(["run", folder / "old.npy", store, "--metric", metric])

    def show(name: str, cpu: float, seconds: float) -> None:
        stages = {stage: sum(spent.values()) for stage, spent in rsdask.open(store).info()["stage_cpu_seconds"].items()}
        dearest = ", ".join(f"{stage} {spent:.1f}" for stage, spent in Counter(stages).most_common(5))
        print(f"| {name} | {seconds:.1f} | {seconds / whole[1]:.2f} | {cpu:.1f} | {cpu / whole[0]:.2f} | {dearest} |")

    show("rebuild", *whole)
    due = "import rsdask.updates.work as work; work.MOST_GRAFTED = 0; "
    for name, arguments, before in [
        ("add 1%, copying the input", [folder / "new.npy"], ""),
        ("add 1%", [folder / "next.npy"], ""),
        ("delete 1%", ["--delete", folder / "gone.txt"], ""),
        ("add 1%, with the linkage due", [folder / "later.npy"], due),
    ]:
        show(name, *_timed(["update", store, *arguments], before))
        if "copying" in name:
            vectors, n_old = rows[np.append(np.flatnonzero(night > 2), np.flatnonzero(night == 0))], np.sum(night > 2)
            old, new = (random.integers(*span, 200) for span in ((0, n_old), (n_old, len(vectors))))
            found = recalls(rsdask.open(store), vectors, np.append(old, new), metric).reshape(2, -1).mean(axis=1)
            del vectors
    print("\nRecall of 15 neighbours after the first update: {:.3f} for old rows, {:.3f} for new".format(*found))


def recalls(tree: rsdask.Hierarchy, vectors: np.ndarray, rows: np.ndarray, metric: str = "cosine") -> np.ndarray:
    """Of the 15 nearest of each of these rows."""
    graph, search = tree.neighbours(), NearestNeighbors(n_neighbors=16, algorithm="brute")
    points = normalize(vectors, copy=False) if metric == "cosine" else vectors
    radii = search.fit(points).kneighbors(points[rows])[0][:, -1] * (1 + 1e-4)
    lengths = (np.linalg.norm(points[graph[[row]].indices] - points[row], axis=1) for row in rows)
    return np.array([np.sum(own <= radius) for own, radius in zip(lengths, radii, strict=True)]) / 15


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
        " / ".join(f"{recalls(one, vectors, np.arange(0, len(held), 10)).mean():.4f}" for one in trees),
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
    parser.add_argument("--folder", help="where the stores go; it needs four times the rows' size")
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
