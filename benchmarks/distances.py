"""Time, memory and quality without dense Euclidean coordinates: python -m benchmarks.distances [CASE ...]."""

import argparse
import json
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors, kneighbors_graph

import rsdask
from benchmarks.datasets import SHARED, workload
from benchmarks.distances_data import tfidf, write_matrix
from benchmarks.measure import measure
from rsdask.store.folder import Folder
from rsdask.store.store import open_run

COMMAND = [sys.executable, "-m", "rsdask"]
PEER_QUERIES = 500
Case = Callable[[Path, float], Iterator[str]]


def run(data: Path, *flags: str, memory: str = "2GB") -> tuple[Path, str]:
    """The store, and the run's figures beside those of its plan."""
    store, flags = data.with_name("store" + "".join(flags)), (*flags, "--memory", memory)
    planned = json.loads(measure([*COMMAND, "plan", str(data), *flags, "--json"]).output)["peak_bytes"]
    result = measure([*COMMAND, "run", str(data), str(store), *flags])
    return (
        store,
        f"{result.seconds:.0f} s, peak {result.peak_bytes / 1e9:.2f} GB (planned {planned / 1e9:.2f}) of {memory}",
    )


def against_brute_force(rows: np.ndarray | sparse.csr_array, metric: str) -> str:
    """scikit-learn's time for the first level's search alone, from a sample of the queries."""
    search = NearestNeighbors(n_neighbors=2, algorithm="brute", metric=metric, n_jobs=-1).fit(rows)
    started = time.perf_counter()
    search.kneighbors(rows[:PEER_QUERIES])
    seconds = (time.perf_counter() - started) * rows.shape[0] / PEER_QUERIES
    return f"scikit-learn's brute-force search {seconds:.0f} s (extrapolated from {PEER_QUERIES} queries)"


def matrix(folder: Path, scale: float) -> Iterator[str]:
    rows = workload("plane", int(40_000 * scale)).rows
    write_matrix(folder / "matrix.npy", rows)
    store, figures = run(folder / "matrix.npy", "--metric", "precomputed", "--linkage", "midpoint")
    tree, expected = rsdask.open(store), rsdask.cluster(rows, linkage="midpoint")
    levels = range(1, min(len(tree.n_clusters), len(expected.n_clusters)) + 1)
    agreement = min(adjusted_rand_score(tree.labels(level=at), expected.labels(level=at)) for at in levels)
    yield f"{len(rows):,} x {len(rows):,} float32: {figures}; least ARI with the coordinates' levels {agreement:.4f}"


def knn_graph(folder: Path, scale: float) -> Iterator[str]:
    data = workload("plane", int(500_000 * scale))
    sparse.save_npz(folder / "graph.npz", kneighbors_graph(data.rows, 15, mode="distance"), compressed=False)
    for linkage in ("midpoint", "graph"):
        store, figures = run(folder / "graph.npz", "--metric", "precomputed", "--linkage", linkage)
        parts = open_run(Folder.at(store)).record()["n_parts"]
        score = adjusted_rand_score(data.classes, rsdask.open(store).labels(n_clusters=data.n_classes))
        yield f"15 neighbours of {len(data.rows):,} rows, {linkage}: {figures}; {parts:,} parts; ARI {score:.2f}"


def documents(n_rows: int, length: int, memory: str, *variants: str) -> Case:
    """length : the words in a typical document. Each variant is a linkage and a search."""

    def case(folder: Path, scale: float) -> Iterator[str]:
        rows, topics = tfidf(int(n_rows * scale), 50_000, length=length)
        sparse.save_npz(folder / "tfidf.npz", rows, compressed=False)
        yield f"{rows.shape[0]:,} x {rows.shape[1]:,} with {rows.nnz:,} entries"
        del rows
        for variant in variants:
            linkage, search = variant.split()
            flags = "--metric", "cosine", "--linkage", linkage, "--search", search
            store, figures = run(folder / "tfidf.npz", *flags, memory=memory)
            yield f"{variant}: {figures}; {quality(rsdask.open(store), topics)}"
            shutil.rmtree(store)

    return case


def quality(tree: rsdask.Hierarchy, classes: np.ndarray) -> str:
    about, score = tree.info(), adjusted_rand_score(classes, tree.labels(n_clusters=len(np.unique(classes))))
    seconds = sum(sum(stage.values()) for stage in about["stage_cpu_seconds"].values())
    scratch = about["peak_scratch_bytes"] / 1e9
    return f"{seconds:.0f} s of CPU, {scratch:.2f} GB of scratch; recall {about['recall']:.3f}; ARI {score:.3f}"


def real_texts(folder: Path, scale: float) -> Iterator[str]:
    """Both sets together are too few for an approximate search, so it is forced."""
    import pyarrow.parquet as pq

    tables = [pq.read_table(SHARED / f"data/embeddings/{name}.parquet") for name in ("banking77", "clinc150")]
    rows = TfidfVectorizer().fit_transform([text for table in tables for text in table["text"].to_pylist()])
    classes = np.array([f"{at} {label}" for at, table in enumerate(tables) for label in table["label"].to_pylist()])
    worded = np.diff(rows.indptr) > 0
    for name, most in (("exact", len(classes)), ("approximate", 1000)):
        with mock.patch("rsdask.spaces.sparse.search.EXACT_NODES", most):
            tree = rsdask.cluster(rows[worded], folder / name, metric="cosine", linkage="graph")
        yield f"{worded.sum():,} texts, graph, {name}: {quality(tree, classes[worded])}"


def under_metric(name: str, n_rows: int, metric: str) -> Case:
    def case(folder: Path, scale: float) -> Iterator[str]:
        rows = workload(name, int(n_rows * scale)).rows
        np.save(folder / "rows.npy", rows)
        store, figures = run(folder / "rows.npy", "--metric", metric, "--linkage", "midpoint", memory="1GB")
        stored = open_run(Folder.at(store))
        recalls = [round(stored.level_record(at + 1)["recall"], 3) for at in range(min(3, stored.n_levels()))]
        peer = against_brute_force(rows.astype(np.float32), metric)
        yield f"{name}, {len(rows):,} x {rows.shape[1]}: {figures}; recall by level {recalls}; {peer}"

    return case


CASES: dict[str, Case] = {
    "matrix": matrix,
    "knn-graph": knn_graph,
    "tfidf": documents(
        100_000, 150, "2GB", "graph auto", "graph exact", "midpoint auto", "midpoint exact", "ward auto"
    ),
    "tfidf-million": documents(1_000_000, 60, "2GB", "graph auto"),
    "texts": real_texts,
    "manhattan": under_metric("mix", 200_000, "manhattan"),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.distances", description=__doc__)
    parser.add_argument(
        "cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all, which needs 14 GB of disk"
    )
    parser.add_argument("--scale", type=float, default=1.0, help="multiply the number of rows by this")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    for name in options.cases or CASES:
        with tempfile.TemporaryDirectory(prefix="rsdask-benchmark-") as folder:
            for line in CASES[name](Path(folder), options.scale):
                print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
