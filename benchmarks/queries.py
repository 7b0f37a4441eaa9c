"""Time and memory of the commands that read a tree.

    python -m benchmarks.queries assign     # 100,000 new rows against a million stored, and the cluster table
    python -m benchmarks.queries index      # 1,000 new rows against ten million stored, with an index and without
    python -m benchmarks.queries labels     # labels from a store of 100 million rows

Each figure is a whole process, with compiled kernels and the files in the page cache.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import rsdask
from benchmarks import datasets
from benchmarks.measure import Measured, measure
from benchmarks.regular_store import write_regular_store
from benchmarks.workloads import mix

PEER_ROWS = 2000
FEW_ROWS = 1000


def timed(*arguments: object) -> Measured:
    words = [str(argument) for argument in arguments]
    found = measure([sys.executable, "-m", "rsdask", *words])
    shown = " ".join(Path(word).name for word in words)
    print(f"{shown}: {found.seconds:.1f} s, {found.peak_bytes / 1e6:,.0f} MB", flush=True)
    return found


def assigning(folder: Path, n_stored: int) -> None:
    n_new, store, stored, new = n_stored // 10, folder / "tree.zarr", folder / "stored.npy", folder / "new.npy"
    data = datasets.workload("mix", n_stored + n_new)
    np.save(stored, data.rows[:n_stored])
    np.save(new, data.rows[n_stored:])
    tree, output = rsdask.cluster(stored, store, linkage="graph"), folder / "assigned.parquet"
    tree.assign(data.rows[-5000:], n_clusters=100)
    tree.representatives(n_clusters=1)

    timed("clusters", store, "--clusters", 100, "-o", folder / "clusters.csv")
    timed("clusters", store, "--level", 1, "--memory", "600MB", "-o", folder / "clusters.csv")
    timed("assign", store, new, "--clusters", 100, "--memory", "600MB", "-o", output)
    seconds = timed("assign", store, new, "--clusters", 100, "-o", output).seconds
    assigned = pq.read_table(output)
    clustered = adjusted_rand_score(data.classes[:n_stored], tree.labels(n_clusters=100))
    held_out = adjusted_rand_score(data.classes[n_stored:], assigned["cluster"].to_numpy())
    print(f"ARI: {clustered:.4f} clustered, {held_out:.4f} held out")

    started = time.perf_counter()
    peer = NearestNeighbors(n_neighbors=1, algorithm="brute").fit(data.rows[:n_stored])
    distances = peer.kneighbors(data.rows[n_stored:][:PEER_ROWS])[0][:, 0]
    peer_seconds = (time.perf_counter() - started) * n_new / len(distances)
    recall = np.mean(assigned["distance"].to_numpy()[:PEER_ROWS] <= distances * (1 + 1e-5))
    print(f"scikit-learn's exact search, extrapolated from {len(distances):,} rows: {peer_seconds:.0f} s")
    print(f"assign takes {seconds / peer_seconds:.3f} of that, with a recall of {recall:.3f}")


def write_mix(stored: Path, new: Path, n_stored: int) -> None:
    """A batch at a time, since the rows need not fit in memory."""
    rows, start = np.lib.format.open_memmap(stored, "w+", np.float32, (n_stored, 128)), 0
    rest = []
    for batch, _ in mix(n_stored + FEW_ROWS):
        count = max(0, min(len(batch), n_stored - start))
        rows[start : start + count], start = batch[:count], start + count
        rest += [batch[count:]] if count < len(batch) else []
    rows.flush()
    np.save(new, np.concatenate(rest))


def indexing(folder: Path, n_stored: int) -> None:
    store, stored, new = folder / "tree.zarr", folder / "stored.npy", folder / "few.npy"
    if not new.exists():
        write_mix(stored, new, n_stored)
    if not store.exists() or not rsdask.open(store).complete:
        timed("run", stored, store, "--linkage", "graph")
    # Without an index, so few rows are searched exactly.
    timed("assign", store, new, "--search", "exact", "-o", folder / "exact.parquet")
    timed("index", store)
    size = sum(path.stat().st_size for path in store.glob("run-*/index/**/*"))
    print(f"The index takes {size / 1e6:,.0f} MB")
    tree, least = rsdask.open(store), pq.read_table(folder / "exact.parquet")["distance"].to_numpy()
    tree.assign(np.load(new)[:1])
    for effort, setting in tree.info()["index"]["efforts"].items():
        timed("assign", store, new, "--effort", effort, "-o", folder / "assigned.parquet")
        recall = np.mean(pq.read_table(folder / "assigned.parquet")["distance"].to_numpy() <= least)
        print(f"recall {recall:.3f}; the index records {setting['recall']:.3f}")


def labelling(folder: Path, n_rows: int) -> None:
    store = write_regular_store(folder / "regular.zarr", n_rows)
    for name in ("labels.npy", "labels.parquet", "labels.csv"):
        timed("labels", store, "--clusters", 100, "-o", folder / name)
        (folder / name).unlink()
    timed("labels", store, "--clusters", n_rows // 2, "-o", folder / "labels.npy")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=("assign", "index", "labels"))
    parser.add_argument("--rows", type=int, help="the stored rows")
    parser.add_argument("--folder", type=Path, help="keep the files here, so that the tree is built only once")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        if arguments.what == "assign":
            assigning(folder, arguments.rows or 10**6)
        elif arguments.what == "index":
            indexing(folder, arguments.rows or 10**7)
        else:
            labelling(folder, arguments.rows or 10**8)


if __name__ == "__main__":
    main()
